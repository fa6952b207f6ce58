"""Decide which rows are used, in training and in new data, and count those that are not."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats.frames.levels import plain
from fairm_stats.frames.roles import Roles, with_weight
from fairm_stats.frames.rows import NoRows
from fairm_stats.frames.table import Table

_MAX_TRACED = 50  # columns whose gaps are counted by environment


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


def usable_rows(
    table: Table, names: Sequence[str], roles: Roles, env: Sequence[str] = ()
) -> tuple[Table, Missingness]:
    """Keep the rows whose weight is not 0, and that have a value in each of these columns."""
    table = with_weight(table, roles)
    columns, cells = table.gaps(names)
    incomplete = cells.any(axis=1)
    by_column = Counter(dict(zip(columns, cells.sum(axis=0).tolist(), strict=True)))
    n_missing = int(incomplete.sum())
    gaps = Missingness(len(table) - n_missing, n_missing, by_column, Counter())
    if n_missing and env:
        lost = table.take(np.flatnonzero(incomplete)).having(env)
        labels = pd.DataFrame({i: lost.column(name) for i, name in enumerate(env)})
        for name, _ in by_column.most_common(_MAX_TRACED):
            for key, count in labels[lost.column(name).isna()].value_counts(sort=False).items():
                if count:
                    gaps.by_environment[tuple(map(plain, key)), name] += count
    return table.having(names), gaps
