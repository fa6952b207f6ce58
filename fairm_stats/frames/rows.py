"""Decide which rows are used: the subset, and of those the complete ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats.frames.levels import plain
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import from_arrow

_MAX_TRACED = 50  # columns whose gaps are counted by environment


class NoRows(ValueError):
    """No row can be used. That is no error in one partition of many."""


@dataclass(frozen=True)
class Missingness:
    """How many rows are complete, how many are not, and which columns lack values.

    `by_environment` counts the gaps for each environment's labels and column.
    """

    n_complete: int
    n_missing: int
    by_column: Counter[str]
    by_environment: Counter[tuple[tuple[Any, ...], str]]

    def __add__(self, other: Missingness) -> Missingness:
        return Missingness(
            self.n_complete + other.n_complete,
            self.n_missing + other.n_missing,
            self.by_column + other.by_column,
            self.by_environment + other.by_environment,
        )

    def check(self, missing: str) -> None:
        """Apply the `missing` option, and insist on at least one row."""
        if missing not in ("drop", "raise"):
            raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        worst = ", ".join(f"{name!r} ({count:,})" for name, count in self.by_column.most_common(5))
        if self.n_missing and missing == "raise":
            raise ValueError(
                f"{self.n_missing:,} row(s) have missing values, most in {worst}. "
                "Fill them in, or pass missing='drop'."
            )
        if self.n_missing and not self.n_complete:
            raise NoRows(
                f"No rows are left: all {self.n_missing:,} have missing values, most in {worst}. "
                "Fill those columns in, or leave them out of the formula."
            )
        if not self.n_complete:
            raise NoRows("There are no rows: the data, or the subset of it, is empty.")


def complete_rows(
    table: Table, names: Sequence[str], env: Sequence[str] = ()
) -> tuple[Table, Missingness]:
    """Keep the rows that have a value in each of these columns."""
    incomplete, by_column = table.find_missing(names)
    n_missing = int(incomplete.sum())
    gaps = Missingness(len(table) - n_missing, n_missing, by_column, Counter())
    if n_missing and env:
        lost = table.take(incomplete)
        lost = lost.take(~lost.find_missing(env)[0])
        labels = pd.DataFrame({i: lost.column(name) for i, name in enumerate(env)})
        for name, _ in by_column.most_common(_MAX_TRACED):
            for key, count in labels[lost.column(name).isna()].value_counts(sort=False).items():
                if count:
                    gaps.by_environment[tuple(map(plain, key)), name] += count
    return (table.take(~incomplete) if n_missing else table), gaps


def select_rows(table: Table, subset: Any) -> Table:
    """Keep the rows of ``data.loc[subset]``."""
    if subset is None:
        return table
    advice = "subset must be one True or False per row, or a list of index labels"
    if not isinstance(subset, slice):
        if np.ndim(subset) != 1:
            raise TypeError(f"{advice}, not {subset!r:.60}.")
        values = np.asarray(subset)
        flags = values.dtype.kind in "iuf" and np.isin(values, (0, 1)).all()
        if flags and len(values) == len(table) > 2:
            raise ValueError(f"{advice}, but it holds 0 and 1. Convert it with .astype(bool).")
    positions = pd.Series(np.arange(len(table)), index=table.frame.index)
    try:
        return table.take(positions.loc[subset].to_numpy())
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(f"{advice}: {error!s:.200}") from error


def check_aligned(index: pd.Index, values: Any, name: str) -> None:
    """Refuse a pandas object whose rows are labelled differently from the data's."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if labelled and len(values) == len(index) and not values.index.equals(index):
        raise ValueError(
            f"The index of {name} differs from that of the other data. Align them with "
            f".reindex(), or pass {name}.to_numpy() to match rows by position."
        )


def as_series(values: Any, name: str) -> pd.Series:
    """Turn one value per row into a Series, keeping any category order."""
    if hasattr(values, "__dask_graph__"):
        raise TypeError(f"{name} is a Dask collection. Make it a column of the data instead.")
    return pd.Series(from_arrow(values) if hasattr(values, "to_pandas") else values)


def name_of(values: Any, default: str) -> str:
    """Return the name of a Series, or `default` if it has none."""
    name = getattr(values, "name", None)
    return default if name is None or name == "" else str(name)


def attach_values(table: Table, values: Any, role: str) -> str:
    """Make a column of one value per row, and return its name."""
    check_aligned(table.frame.index, values, role)
    name = name_of(values, role)
    series = as_series(values, role)
    # data["e"] is the column e, which '.' leaves out.
    named = name in table.positions and hasattr(values, "name")
    if named and table.frame.iloc[:, table.positions[name]].equals(series):
        return name
    return table.attach(series, name)
