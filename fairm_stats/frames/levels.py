"""Find, order and look up the labels of a factor or an environment.

pandas' Categorical turns an unseen label into NaN, and keeps no order across partitions.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.frames.values import LONGEST_EXACT, TRUTH_VALUES
from fairm_stats.wording import listing

UNKNOWN = -1  # the code of a gap, or of a label that is taken for one
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")  # as Python prints one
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
    """Merge the values seen: in category order if all parts have categories, and else sorted."""
    values = dict.fromkeys(value for part in parts for value in part.values)
    declared = [part.categories for part in parts if part.categories is not None]
    if len(declared) < len(parts):
        return _sorted(values)
    return [value for value in in_one_order(declared) if value in values]


def in_one_order(orders: Sequence[Sequence[Any]]) -> list[Any]:
    """Merge lists of categories, of which each may lack some, so that all keep their order.

    What they leave open is sorted, and so is everything if they contradict each other.
    """
    distinct = list(dict.fromkeys(map(tuple, orders)))
    if len(distinct) == 1:
        return list(distinct[0])
    labels = _sorted({label for order in distinct for label in order})
    rank = {label: place for place, label in enumerate(labels)}
    graph: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(rank.values(), ()))
    for order in distinct:
        for earlier, later in pairwise(order):
            graph.add(rank[later], rank[earlier])
    try:
        graph.prepare()
    except CycleError:
        return labels
    ready: list[int] = []
    merged = []
    while graph.is_active():
        ready = sorted([*ready, *graph.get_ready()], reverse=True)
        merged.append(ready.pop())
        graph.done(merged[-1])
    return [labels[place] for place in merged]


def _sorted(values: Collection[Any]) -> list[Any]:
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=lambda value: (str(value), type(value).__name__))


def encode(values: pd.Series, levels: Sequence[Any], name: str, *, strict: bool = True) -> Ints:
    """Return each value's position among `levels`. Any other is an error if `strict`."""
    codes, distinct = factorize(values, name)
    positions = {level: position for position, level in enumerate(levels)}
    labels = [as_in_training(plain(value), positions) for value in distinct]
    unseen = [label for label in labels if label not in positions]
    if unseen and strict:
        raise ValueError(
            f"{name!r} has the unseen level(s) {listing(unseen)}; the model knows "
            f"{listing(levels)}. Recode those rows, or set them to NaN."
        )
    return np.array([positions.get(label, UNKNOWN) for label in labels], dtype=np.intp)[codes]


def as_in_training(label: Any, known: Collection[Any]) -> Any:
    """Match a label with the level that is the same but for its type, if it has no other.

    A file without the class '3+' is read as numbers, where training had text. Dask makes text of
    numbers and bools. And a fraction may have been held in single precision on either side.
    """
    if label in known:
        return label
    others: list[Any] = [str(label).removesuffix(".0")]
    if isinstance(label, str):
        others = [TRUTH_VALUES.get(label, label)]
        if _PLAIN_NUMBER.fullmatch(label):
            others.append(float(label) if "." in label else int(label))
    elif isinstance(label, float) and not label.is_integer():
        others += [float(np.float32(label)), float(str(np.float32(label)))]
    return next((other for other in others if other in known), label)


def warn_of_rounded(labels: Collection[Any], name: str) -> None:
    """Warn of identifiers that are floats, and too long for those."""
    if any(isinstance(label, float) and LONGEST_EXACT < abs(label) < np.inf for label in labels):
        warn(
            f"{name!r} holds long numbers as floats, which keep 15 digits, so different ones may "
            "have merged. Read the column as text, or with dtype='Int64'.",
            DataWarning,
        )


def warn_of_lookalikes(labels: Collection[Any], name: str) -> None:
    """Warn of labels that are blank or rounded, or that a reader would take for the same."""
    warn_of_rounded(labels, name)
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
