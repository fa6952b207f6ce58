"""Read the `env` argument, and label the environments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.frames import levels
from fairm_stats.frames.limits import MAX_ENVIRONMENTS
from fairm_stats.frames.rows import attach_values, check_aligned
from fairm_stats.frames.table import Table

# More distinct fractions than this are a measurement, not labels such as 0.1, 0.2 and 0.9.
_MAX_FRACTIONAL_LABELS = 30


def env_columns(table: Table, env: Any) -> tuple[str, ...]:
    """Return the columns that define the environments, attaching `env` if it holds labels."""
    if env is None or (isinstance(env, list | tuple) and not env):
        raise ValueError("env is required: a column name, a list of names, or a label per row.")
    if pd.api.types.is_scalar(env):
        env = [env]
        table.require([str(env[0])])
    if isinstance(env, list | tuple | pd.Index):
        names = tuple(dict.fromkeys(map(str, env)))
        distinct = len(names) == len(env)
        known = [table.in_frame(name) for name in names]
        text = all(isinstance(name, str) for name in env)
        if distinct and (all(known) or (text and len(env) != len(table))):
            table.require(names)
            return names
    check_aligned(table.frame.index, env, "env")
    if isinstance(env, pd.DataFrame):
        return tuple(name for _, part in env.items() for name in env_columns(table, part))
    if getattr(env, "ndim", 1) == 2:
        return tuple(table.attach(pd.Series(part), "env") for part in np.asarray(env).T)
    return (attach_values(table, env, "env"),)


@dataclass(frozen=True)
class EnvironmentCounts:
    """The combinations of labels in some rows, with the number of rows of each."""

    columns: list[levels.DistinctValues]
    counts: dict[tuple[Any, ...], int]


def count_environments(table: Table, names: Sequence[str]) -> tuple[Ints, EnvironmentCounts]:
    """Count the environments, and give each row its position in ``EnvironmentCounts.counts``."""
    groups = np.zeros(len(table), dtype=np.intp)
    keys: list[tuple[Any, ...]] = [()]
    seen = []
    for name in names:
        column = table.column(name)
        codes, distinct = levels.factorize(column, name)
        groups, pairs = pd.factorize(groups * len(distinct) + codes)
        if len(pairs) > MAX_ENVIRONMENTS:
            raise _too_many(names, f"more than {MAX_ENVIRONMENTS:,} distinct values, the limit")
        labels = [levels.plain(value) for value in distinct]
        keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
        seen.append(levels.DistinctValues.of(column, distinct))
    return groups, EnvironmentCounts(
        seen, dict(zip(keys, np.bincount(groups).tolist(), strict=True))
    )


@dataclass(frozen=True)
class Environments:
    """The environments in order: for each, its value in each of the columns `names`."""

    names: tuple[str, ...]
    keys: tuple[tuple[Any, ...], ...]

    @classmethod
    def merge(cls, names: tuple[str, ...], parts: Sequence[EnvironmentCounts]) -> Environments:
        """Order the environments found in any part of the data."""
        ranks = []
        for position, name in enumerate(names):
            seen = [part.columns[position] for part in parts]
            labels = [levels.plain(value) for value in levels.ordered(seen)]
            fractions = sum(isinstance(label, float) and not label.is_integer() for label in labels)
            if fractions > _MAX_FRACTIONAL_LABELS and seen[0].categories is None:
                raise _too_many([name], f"{len(labels):,} distinct values, with fractions")
            levels.warn_of_lookalikes(labels, name)
            ranks.append({label: rank for rank, label in enumerate(labels)})
        keys = sorted(
            {key for part in parts for key in part.counts},
            key=lambda key: [rank[label] for rank, label in zip(ranks, key, strict=True)],
        )
        return cls(names, tuple(keys))

    @property
    def labels(self) -> tuple[Any, ...]:
        """One distinct label for each environment."""
        if len(self.names) == 1:
            return tuple(key[0] for key in self.keys)
        joined = tuple(", ".join(map(str, key)) for key in self.keys)
        if len(set(joined)) == len(joined):
            return joined
        return tuple(", ".join(map(repr, key)) for key in self.keys)

    def check_trainable(self, n_rows: int) -> None:
        """Insist on at least two environments, and on rows that share them."""
        count = len(self.keys)
        if count == 1:
            raise ValueError(
                f"env {', '.join(self.names)!r} has only one environment, {self.labels[0]!r}, in "
                "the rows used. At least two environments are needed: choose a column that varies."
            )
        if count == n_rows or count > min(max(10, n_rows / 2), MAX_ENVIRONMENTS):
            raise _too_many(self.names, f"{count:,} distinct values in {n_rows:,} rows")

    def codes(self, table: Table) -> Ints:
        """Give each row the position of its environment."""
        groups, env_counts = count_environments(table, self.names)
        positions = {key: position for position, key in enumerate(self.keys)}
        return np.array([positions[key] for key in env_counts.counts], dtype=np.intp)[groups]


def _too_many(names: Sequence[str], evidence: str) -> ValueError:
    return ValueError(
        f"env {', '.join(names)!r} looks continuous or like an identifier: it has {evidence}. "
        "Group it into a few environments, for example with pd.qcut(values, 5)."
    )
