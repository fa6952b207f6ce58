"""Signs that a table is not what its owner thinks. Each gives a sentence with the cure."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from fairm_stats.frames.usable import Missingness
from fairm_stats.wording import each_of, listing

_MUCH = 0.3  # of the rows
_NEARLY_EMPTY = 0.9


def lost_rows(
    gaps: Missingness, response: Collection[str], found: Collection[tuple[Any, ...]]
) -> list[str]:
    """Name the columns whose missing values cost a whole environment, or much of the data."""
    cure = "Fill its gaps, or do without it."
    if gaps.dropped:
        cure = "Pass missing='impute' to use those rows, or leave the column out of the formula."
    blamed: dict[tuple[Any, ...], str] = {}
    for (key, name), _ in gaps.by_environment.most_common():
        if key not in found and name in gaps.by_column:
            blamed.setdefault(key, name)
    notes = []
    for name in dict.fromkeys(blamed.values()):
        labels = [key[0] if len(key) == 1 else key for key in blamed if blamed[key] == name]
        advice = "Check that this is intended." if name in response else cure
        notes.append(
            f"Missing values in {name!r} leave no row of the environment(s) {listing(labels)}. "
            f"{advice}"
        )
    total = gaps.n_complete + gaps.n_missing
    counts = Counter(
        {name: count for name, count in gaps.by_column.items() if name not in response}
    )
    unlabelled = max((gaps.by_column[name] for name in response), default=0)
    if gaps.n_missing - unlabelled > _MUCH * (total - unlabelled):
        (name, count), *others = counts.most_common(3)
        if name not in blamed.values():
            rest = "".join(f", {other!r} in {n:,}" for other, n in others if n > count / 4)
            notes.append(
                f"Only {gaps.n_complete:,} of {total:,} rows are complete: {name!r} is missing in "
                f"{count:,}{rest}. {cure}"
            )
    return notes


def empty_columns(names: Sequence[str]) -> list[str]:
    """Name the predictors that no row has."""
    if not names:
        return []
    return [f"{each_of(names)} is missing in every row, so it is set aside. Check how it was read."]


def stray_columns(names: Iterable[str], share_missing: Callable[[str], float]) -> dict[str, str]:
    """Find the nearly empty columns without a header, which '.' leaves out; give each its note."""
    return {
        name: f"The column {name!r} has no header and is nearly empty, as a stray remark or "
        "separator "
        "in a file makes it. It is left out of '.'; drop it from the data."
        for name in names
        if re.fullmatch(r"Unnamed: \d+", name) and share_missing(name) > _NEARLY_EMPTY
    }


def labelled_numbers(name: str, levels: Sequence[Any]) -> list[str]:
    """Notice a number of which a few values carry labels, as Stata and SPSS files give."""
    words = [level for level in levels if not re.fullmatch(r"-?\d+(\.\d*)?", str(level))]
    if not words or len(levels) - len(words) < max(12, 3 * len(words)):
        return []
    return [
        f"{name!r} holds numbers but for {listing(words, 3)}, so it became a factor of "
        f"{len(levels):,} levels. Convert it with pd.to_numeric(column.astype(object), "
        "errors='coerce'), or wrap it in C() if that is meant."
    ]
