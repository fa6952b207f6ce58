"""Optional progress bars for the long loops of a fit."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_Item = TypeVar("_Item")
_shown = ContextVar("progress", default=False)


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Turn progress bars on or off within a block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def announce(label: str) -> Iterator[None]:
    """Show a bar of one step while a block runs, if bars are on."""
    for _ in track(range(1), label):
        yield


def track(items: Iterable[_Item], label: str) -> Iterable[_Item]:
    """Iterate over `items`, with a bar on standard error if bars are on."""
    if not _shown.get():
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=label, leave=False)
