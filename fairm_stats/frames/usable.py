"""Decide which rows are used, in training and in new data, and count what they lack."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.frames.environments import count_environments
from fairm_stats.frames.roles import Roles, with_weight
from fairm_stats.frames.rows import NoRows
from fairm_stats.frames.table import Table
from fairm_stats.moments.sums import group_rows

Key = tuple[Any, ...]  # an environment's labels


class Needs(NamedTuple):
    """The columns that are read. A row must have a value in each, but for those it `may_lack`.

    The `essential` ones are behind the response, the environment and the roles.
    """

    essential: Sequence[str]
    predictors: Sequence[str]
    may_lack: frozenset[str] = frozenset()

    @property
    def columns(self) -> list[str]:
        """All of them, each once."""
        return list(dict.fromkeys([*self.essential, *self.predictors]))


@dataclass(frozen=True)
class Missingness:
    """How many rows are used and how many are not, and why.

    Attributes
    ----------
    by_column : Counter
        The gaps in each column that a row must have.
    by_environment : Counter
        The gaps for each environment's labels and column. Those of a predictor count only in the
        rows that have all that is essential.
    dropped : Counter
        For each environment's labels, the rows that lack predictors only, and are not used.
    """

    n_complete: int
    n_missing: int
    by_column: Counter[str]
    by_environment: Counter[tuple[Key, str]]
    dropped: Counter[Key]

    def __add__(self, other: Missingness) -> Missingness:
        return Missingness(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def check(self, missing: str) -> None:
        """Apply the `missing` option, and insist on at least one row."""
        if missing not in ("drop", "raise", "impute"):
            raise ValueError(f"missing must be 'drop', 'impute' or 'raise', not {missing!r}.")
        worst = ", ".join(f"{name!r} ({count:,})" for name, count in self.by_column.most_common(5))
        if self.n_missing and missing == "raise":
            raise ValueError(
                f"{self.n_missing:,} row(s) have missing values, most in {worst}. "
                "Fill them in, or pass missing='drop' or missing='impute'."
            )
        if self.n_missing and not self.n_complete:
            raise NoRows(
                f"No rows are left: all {self.n_missing:,} have missing values, most in {worst}. "
                "Fill those columns in or, if they are predictors, fit with missing='impute'."
            )
        if not self.n_complete:
            raise NoRows("There are no rows: the data, or the subset of it, is empty.")


def usable_rows(
    table: Table, needs: Needs, roles: Roles, env: Sequence[str] = ()
) -> tuple[Table, Missingness]:
    """Keep the rows whose weight is not 0, and that have what they need.

    The gaps are counted by environment only if `env` names its columns.
    """
    table = with_weight(table, roles)
    names, gaps = table.gaps(needs.columns)
    required = np.array([name not in needs.may_lack for name in names], dtype=bool)
    required_names = [name for name in names if name not in needs.may_lack]
    rows = table.having(required_names)
    by_column = Counter(dict(zip(required_names, gaps.sum(axis=0)[required].tolist(), strict=True)))
    found = Missingness(len(rows), len(table) - len(rows), by_column, Counter(), Counter())
    if env and names:
        essential = required & np.isin(names, list(needs.essential))
        _count_by_environment(found, table, env, names, gaps, essential, required)
    return rows, found


def _count_by_environment(
    found: Missingness,
    table: Table,
    env: Sequence[str],
    names: list[str],
    gaps: Mask,
    essential: Mask,
    required: Mask,
) -> None:
    """Add to `found` the `gaps` of some columns, of which some are `essential` or `required`."""
    has_essentials = gaps[:, essential].sum(axis=1) == 0
    dropped = has_essentials & (gaps[:, required].sum(axis=1) > 0)
    labelled = ~gaps[:, np.isin(names, list(env))].any(axis=1)
    gaps = gaps & (essential | has_essentials[:, None])
    at = np.flatnonzero(labelled & gaps.any(axis=1))
    groups, environments = count_environments(table.take(at), env)
    for key, (_, rows) in zip(environments.counts, group_rows(groups), strict=True):
        counts = gaps[at[rows]].sum(axis=0)
        for j in np.flatnonzero(counts):
            found.by_environment[key, names[j]] = int(counts[j])
        if count := int(dropped[at[rows]].sum()):
            found.dropped[key] = count
