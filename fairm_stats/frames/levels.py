"""Find, order and look up the labels of a factor or an environment.

pandas' Categorical turns an unseen label into NaN, and keeps no order across partitions.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.frames.values import TRUTH_VALUES
from fairm_stats.wording import listing

UNKNOWN = -1  # the code of a gap, or of a label that is taken for one
# Terminal colour codes, spaces, and control and zero-width characters.
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\s\x00-\x1f\u200b-\u200f\ufeff]")


def plain(label: Any) -> Any:
    """Return a label as a Python scalar; dates, intervals and the like become their text."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    return label if type(label) in (bool, int, float, str) else str(label)


def factorize(values: pd.Series, name: str) -> tuple[Ints, list[Any]]:
    """Split values into codes and the distinct values that occur."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise ValueError(
            f"{name!r} holds lists or other containers. Give each row a single value."
        ) from error
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} gives no label to {(codes < 0).sum():,} complete row(s). "
            "Make it cover every value, or leave those rows out."
        )
    return codes, distinct.tolist()


@dataclass(frozen=True)
class DistinctValues:
    """The distinct values in some rows, and the order that their dtype declares, if any."""

    values: list[Any]
    categories: list[Any] | None

    @classmethod
    def of(cls, column: pd.Series, values: list[Any]) -> DistinctValues:
        """Pair a column's distinct values with its category order."""
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        return cls(values, column.cat.categories.tolist() if declared else None)


def ordered(parts: Sequence[DistinctValues]) -> list[Any]:
    """Merge the values seen, in category order where all parts agree on one, else sorted."""
    values = dict.fromkeys(value for part in parts for value in part.values)
    categories = parts[0].categories
    if categories is not None and all(part.categories == categories for part in parts):
        return [value for value in categories if value in values]
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=lambda value: (str(value), type(value).__name__))


def encode(values: pd.Series, levels: Sequence[Any], name: str, *, strict: bool = True) -> Ints:
    """Return each value's position among `levels`. Any other is an error if `strict`."""
    codes, distinct = factorize(values, name)
    positions = {level: position for position, level in enumerate(levels)}
    labels = [_as_in_training(plain(value), positions) for value in distinct]
    unseen = [label for label in labels if label not in positions]
    if unseen and strict:
        raise ValueError(
            f"{name!r} has the unseen level(s) {listing(unseen)}; the model knows "
            f"{listing(levels)}. Recode those rows, or set them to NaN."
        )
    return np.array([positions.get(label, UNKNOWN) for label in labels], dtype=np.intp)[codes]


def _as_in_training(label: Any, known: Collection[Any]) -> Any:
    """Match a label with the level that is the same but for being text, if it has no other.

    A file without the class '3+' is read as numbers, where training had text. True and False
    may be text on either side.
    """
    if label in known:
        return label
    if isinstance(label, str):
        other: Any = TRUTH_VALUES.get(label, label)
    else:
        other = str(label).removesuffix(".0")
    return other if other in known else label


def warn_of_lookalikes(labels: Iterable[Any], name: str) -> None:
    """Warn of labels that are blank, or that a reader would take for the same."""
    groups = defaultdict(list)
    for label in labels:
        text = _UNSEEN.sub("", unicodedata.normalize("NFKC", str(label))).casefold()
        groups[text.rstrip(".") or text].append(label)
    alike = [label for group in groups.values() if len(group) > 1 for label in group]
    if alike:
        warn(
            f"{name!r} has labels that differ only in case or spaces, a final period or the "
            f"form of their characters: {listing(alike)}. They count as different. If they are "
            "the same, clean them, as with .str.normalize('NFKC').str.strip(' .').str.lower().",
            DataWarning,
        )
    if "" in groups:
        warn(
            f"{name!r} has a blank label, which counts as a label of its own. "
            "If it means missing, replace it with NaN.",
            DataWarning,
        )
