"""Refuse work that cannot fit in the memory that this process may have."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path

ADVICE = "Use fewer terms, interactions or rows, or give the process more memory."
_TRIVIAL = 50e6  # bytes that are not worth a look at the limits


def check_memory(size: float, what: str) -> None:
    """Raise if `size` more bytes cannot be had. Callers give the least that they will take."""
    if size > _TRIVIAL and size > (room := _room()):
        raise ValueError(
            f"{what} would take {size / 1e9:.1f} GB of memory, but this process can have only "
            f"{max(room, 0) / 1e9:.1f} GB more. {ADVICE}"
        )


def _room() -> float:
    """Return what the process's limits, its container and the machine leave. Only Linux says."""
    if sys.platform != "linux":
        return math.inf
    import resource

    try:
        own = _kilobytes("/proc/self/status")
        machine = _kilobytes("/proc/meminfo")
        total = machine["MemTotal"]
        for file in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                total = min(total, int(Path("/sys/fs/cgroup", file).read_text()))
        rooms = [total + machine.get("SwapTotal", 0) - own.get("RssAnon", 0)]
        for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                rooms.append(most - own.get(used, 0))
    except (OSError, KeyError):
        return math.inf
    return min(rooms)


def _kilobytes(path: str) -> dict[str, int]:
    lines = (line.split() for line in Path(path).read_text().splitlines() if line.endswith(" kB"))
    return {name.rstrip(":"): 1024 * int(value) for name, value, *_ in lines}


@contextlib.contextmanager
def explaining_shortage() -> Iterator[None]:
    """Give the same kind of error where memory runs out although no check foresaw it."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(
            f"The fit needs more memory than this process can have. {ADVICE}"
        ) from error
