"""Summaries of a chunk of rows that add across chunks.

A table is read twice: `Scaling` finds the centre and spread of each column, then `Sums` collects
products of the standardised columns. Standardising first keeps the products exact for a column
whose mean dwarfs its spread.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.folds import N_FOLDS

# A standardised table ends in two copies of the response, after the predictors.
Y = -2  # centred at the pooled mean
Y_WITHIN = -1  # centred within each environment

_CHUNK_CELLS = 500_000


def join(blocks: list[Floats], rows: Ints | slice) -> Floats:
    """Copy `rows` of blocks of columns into one column-major table."""
    parts = [b.T[:, rows] if isinstance(rows, slice) else b.T.take(rows, axis=1) for b in blocks]
    return np.asfortranarray(np.concatenate(parts).T)


def row_chunks(count: int, width: int) -> Iterator[slice]:
    """Split `count` rows into runs that are small enough to copy freely."""
    step = max(_CHUNK_CELLS // width, 2_000)
    return (slice(start, start + step) for start in range(0, count, step))


def chunks(blocks: list[Floats]) -> Iterator[tuple[slice, Floats]]:
    """Yield consecutive rows of blocks of columns, each run as one table."""
    for rows in row_chunks(len(blocks[0]), sum(block.shape[1] for block in blocks)):
        yield rows, join(blocks, rows)


def _part(weights: Floats | None, rows: Ints | slice) -> Floats | None:
    return None if weights is None else weights[rows]


def group_sums(values: Floats, group: Ints, n_groups: int, weights: Floats | None = None) -> Floats:
    """Sum the rows of `values` within each group."""
    n = len(group)
    weights = np.ones(n) if weights is None else weights
    member = sparse.csc_array((weights, group, np.arange(n + 1)), shape=(n_groups, n))
    if n_groups <= 32:
        return member.toarray() @ values
    return member @ values


def group_rows(group: Ints) -> Iterator[tuple[int, Ints | slice]]:
    """Yield each group that occurs with its rows, as a slice where they are adjacent."""
    order = np.argsort(group, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        if len(rows):
            adjacent = rows[-1] - rows[0] == len(rows) - 1
            yield int(group[rows[0]]), slice(rows[0], rows[-1] + 1) if adjacent else rows


def _take(z: Floats, rows: Ints | slice) -> Floats:
    return z[rows] if isinstance(rows, slice) else z.T.take(rows, axis=1).T


def group_grams(z: Floats, group: Ints, n_groups: int) -> Floats:
    """Return ``z.T @ z`` within each group."""
    grams = np.zeros((n_groups, z.shape[1], z.shape[1]))
    for g, rows in group_rows(group):
        part = _take(z, rows)
        np.matmul(part.T, part, out=grams[g])
    return grams


def group_scatters(z: Floats, group: Ints, weights: Floats) -> Iterator[Floats]:
    """Yield each group's weighted products about its own means."""
    for _, rows in group_rows(group):
        part = _take(z, rows)
        own = weights[rows]
        part = (part - own @ part / own.sum()) * np.sqrt(own[:, None])
        yield part.T @ part


@dataclass(frozen=True)
class Scaling:
    """Location and spread of the predictors and, in the last place, the response."""

    sizes: Ints
    mean: Floats
    variance: Floats
    low: Floats
    high: Floats
    response_means: Floats

    @classmethod
    def of(cls, table: Floats, env: Ints, n_envs: int, weights: Floats | None = None) -> "Scaling":
        """Summarise a chunk that has at least one row."""
        sizes = np.bincount(env, weights, n_envs)
        shares = (np.ones(len(env)) if weights is None else weights) / sizes.sum()
        shifted = table - table[0]
        shift = shares @ shifted
        by_env = np.bincount(env, shares * shifted[:, -1], n_envs) * sizes.sum()
        by_env /= np.where(sizes > 0, sizes, 1)
        shifted -= shift
        shifted *= shifted
        return cls(
            sizes=sizes,
            mean=table[0] + shift,
            variance=shares @ shifted,
            low=table.min(axis=0),
            high=table.max(axis=0),
            response_means=table[0, -1] + by_env,
        )

    @classmethod
    def over(
        cls, blocks: list[Floats], env: Ints, n_envs: int, weights: Floats | None = None
    ) -> "Scaling":
        """Summarise blocks of columns, a chunk at a time."""
        parts = (
            cls.of(table, env[rows], n_envs, _part(weights, rows)) for rows, table in chunks(blocks)
        )
        return reduce(add, parts)

    def __add__(self, other: "Scaling") -> "Scaling":
        sizes = self.sizes + other.sizes
        share = other.sizes.sum() / sizes.sum()
        env_share = other.sizes / np.where(sizes > 0, sizes, 1)
        gap = other.mean - self.mean
        return Scaling(
            sizes=sizes,
            mean=self.mean + share * gap,
            variance=(1 - share) * (self.variance + share * gap**2) + share * other.variance,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            response_means=(1 - env_share) * self.response_means + env_share * other.response_means,
        )

    @cached_property
    def constant(self) -> Mask:
        """Columns whose values differ by no more than rounding."""
        return self.high - self.low <= 4 * np.finfo(float).eps * np.abs(self.mean)

    @cached_property
    def scale(self) -> Floats:
        """Pooled standard deviations; infinite for constants, which thus standardise to 0."""
        return np.where(self.constant, np.inf, np.sqrt(self.variance))

    @cached_property
    def peak(self) -> Floats:
        """The largest absolute value of each standardised column."""
        return np.maximum(self.high - self.mean, self.mean - self.low) / self.scale

    def within(self, y: Floats, env: Ints) -> Floats:
        """Standardise the response about the mean of each row's environment."""
        return (y - self.response_means[env]) / self.scale[-1]

    def standardise(self, table: Floats, env: Ints) -> Floats:
        """Return the standardised predictors followed by the columns `Y` and `Y_WITHIN`."""
        z = np.empty((len(table), table.shape[1] + 1), order="F")
        np.subtract(table, self.mean, out=z[:, :-1])
        z[:, :-1] /= self.scale
        z[:, Y_WITHIN] = self.within(table[:, -1], env)
        return z


@dataclass(frozen=True)
class Sums:
    """Sums and cross-products of a standardised table, by environment and by fold."""

    env_sums: Floats
    env_grams: Floats
    fold_sizes: Ints
    fold_sums: Floats
    fold_grams: Floats
    square_gram: Floats

    @classmethod
    def of(cls, z: Floats, env: Ints, fold: Ints, n_envs: int, weights: Floats | None) -> "Sums":
        """Summarise one chunk."""
        width = z.shape[1]
        env_sums = np.zeros((n_envs, width))
        env_grams = np.zeros((n_envs, width, width))
        fold_sums = np.zeros((N_FOLDS, width))
        fold_grams = np.zeros((N_FOLDS, width, width))
        # One product for each environment and fold serves both.
        for cell, rows in group_rows(env * N_FOLDS + fold):
            e, f = divmod(cell, N_FOLDS)
            part = _take(z, rows)
            weighted = part if weights is None else part * weights[rows, None]
            total = weighted.sum(axis=0)
            gram = weighted.T @ part
            env_sums[e] += total
            env_grams[e] += gram
            fold_sums[f] += total
            fold_grams[f] += gram
        fold_sizes = np.bincount(fold, weights, N_FOLDS)
        squares = z * z
        if weights is not None:
            squares *= np.sqrt(weights[:, None])
        return cls(env_sums, env_grams, fold_sizes, fold_sums, fold_grams, squares.T @ squares)

    @classmethod
    def over(
        cls,
        blocks: list[Floats],
        env: Ints,
        fold: Ints,
        scaling: Scaling,
        weights: Floats | None = None,
    ) -> "Sums":
        """Standardise and summarise raw blocks of columns, a chunk at a time."""
        n_envs = len(scaling.sizes)
        parts = (
            cls.of(
                scaling.standardise(table, env[rows]),
                env[rows],
                fold[rows],
                n_envs,
                _part(weights, rows),
            )
            for rows, table in chunks(blocks)
        )
        return reduce(add, parts)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
