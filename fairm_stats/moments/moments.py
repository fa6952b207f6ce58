"""The moments of standardised data, by environment and by fold.

Everything downstream asks its questions through `Moments`. Wide data answers most from its rows,
a block at a time; tall or partitioned data answers from sums collected beforehand.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.memory import check_memory
from fairm_stats.moments import clusters
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import (
    Y_WITHIN,
    Scaling,
    Sums,
    Y,
    group_grams,
    group_scatters,
    group_sums,
    join,
)

_SINGLE_PRECISION_FROM = 1_000  # columns; halves the time of the pair statistics
# Up to this many columns, the folds' Gram matrices take 10 MB at most. Every Lasso on the table
# then reads them, where it would go through the rows at each step of its path.
FOLD_GRAMS_KEPT_UP_TO = 512


class Moments(ABC):
    """Moments of the table ``z`` = (standardised predictors, ``Y``, ``Y_WITHIN``).

    Attributes
    ----------
    scaling : Scaling
        The centres and scales behind ``z``.
    env, fold, y, offset, weights, cluster, time : ndarray
        Those of each row that `rows` returns; the last two may be None. Every sum is weighted.
    gaps : ndarray of bool, or None
        The predictors that were filled in each of those.
    copies : ndarray
        How many rows each of those stands for, which is a factor of its weight.
    sampled : bool
        Whether they were drawn from more, so that this is not just 1.
    needs_robust_variances : bool
        Whether tests must allow for rows of unequal precision, or for clusters.
    env_sums, env_squares : ndarray, shape (K, columns)
        Sums of ``z`` and of ``z**2`` in each environment.
    fourth_powers : ndarray, shape (columns,)
        Sums of ``z**4``.
    fold_sizes, fold_sums : ndarray
        The number of rows, and the sums of ``z``, in each fold.
    """

    scaling: Scaling
    env_sums: Floats
    env_squares: Floats
    fourth_powers: Floats
    fold_sizes: Ints
    fold_sums: Floats

    def __init__(
        self, sample: Sample, fold: Ints, order: Ints | slice, needs_robust_variances: bool
    ) -> None:
        self.env = sample.env[order]
        self.fold = fold[order]
        self.y = sample.y[order]
        self.offset = np.zeros(len(self.y)) if sample.offset is None else sample.offset[order]
        self.weights = None if sample.weights is None else sample.weights[order]
        self.cluster = None if sample.cluster is None else sample.cluster[order]
        self.time = None if sample.time is None else sample.time[order]
        self.gaps = None if sample.gaps is None else sample.gaps[order]
        self.sampled = sample.copies is not None
        self.copies = np.ones(len(self.y)) if sample.copies is None else sample.copies[order]
        self.needs_robust_variances = needs_robust_variances

    def as_drawn(self) -> "Moments":
        """Return these moments for statistics of the rows alone, which are as noisy as a sample."""
        if not self.sampled:
            return self
        drawn = copy(self)
        drawn.copies = np.ones(len(self.y))
        drawn.needs_robust_variances = True
        return drawn

    @cached_property
    def mass(self) -> Floats:
        """The weight of each row, 1 if there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @cached_property
    def unit(self) -> Ints:
        """The independent unit of each row, within its environment."""
        return clusters.units(self.cluster, self.env)

    @property
    def sizes(self) -> Ints:
        """The number of rows, or the sum of their weights, in each environment."""
        return self.scaling.sizes

    @cached_property
    def n(self) -> float:
        """The sum of `sizes`."""
        return float(self.sizes.sum())

    @cached_property
    def correlations(self) -> Floats:
        """The pooled correlation of every column with the response."""
        ones = np.ones((N_FOLDS + 1, 1, 1))
        return self.training_products(np.array([Y]), ones)[-1, :, 0] / self.n

    def independent_weights(self, rows: Ints | slice, within: float) -> Floats:
        """Scale some rows' weights to what they are worth, given a correlation within clusters."""
        mass = self.mass[rows]
        if self.sampled:  # such rows have no clusters
            return mass * mass.sum() / (mass @ (mass / self.copies[rows]))
        return clusters.independent(mass, self.unit[rows], within)

    def variance_of(self, values: Floats) -> Floats:
        """Return the variance of each column of values for the rows that `rows` returns."""
        shares = self.mass / self.mass.sum()
        return shares @ (values - shares @ values) ** 2

    def origin(self, columns: Ints, intercept: bool) -> Floats:
        """Return where a fit is anchored: the pooled means or, with no intercept, the data's 0."""
        if intercept:
            return np.zeros(len(columns))
        return -(self.scaling.mean / self.scaling.scale)[columns]

    def env_means(self, a: Ints) -> Floats:
        """Return each environment's means of columns `a`."""
        return self.env_sums[:, a] / self.sizes[:, None]

    def env_scatter(self, a: Ints) -> tuple[Floats, Floats]:
        """Return each environment's means of columns `a`, and its products about those means."""
        means = self.env_means(a)
        return means, self.env_grams(a) - means[:, :, None] * self.env_sums[:, None, a]

    def within_scatter(self, a: Ints) -> Floats:
        """Return the sum of `env_scatter` over the environments, without holding each."""
        sums = self.env_sums[:, a]
        return self.fold_grams(a).sum(axis=0) - (sums.T / self.sizes) @ sums

    @abstractmethod
    def each_env_scatter(self, a: Ints) -> Iterator[Floats]:
        """Yield the matrices of `env_scatter` one by one, since all may be too many to hold."""

    @abstractmethod
    def rows(self, a: Ints, at: Ints | slice = slice(None)) -> Floats:
        """Return a copy of columns `a`, from all rows in memory or a sample of partitioned data."""

    @abstractmethod
    def env_grams(self, a: Ints) -> Floats:
        """Return ``z[:, a].T @ z[:, a]`` for each environment."""

    @abstractmethod
    def fold_grams(self, a: Ints) -> Floats:
        """Return ``z[:, a].T @ z[:, a]`` for each fold."""

    @abstractmethod
    def training_products(self, a: Ints, v: Floats) -> Floats:
        """Return ``z.T @ z[:, a] @ v[f]`` over the rows outside fold f; the last f has all rows."""

    @abstractmethod
    def product_sums(self, j: int, b: Ints) -> tuple[Floats, Floats]:
        """Sum ``u = z[:, j] * z[:, b]`` in each environment, and ``u**2`` over all rows."""

    @abstractmethod
    def pair_sums(self, a: Ints, b: Ints) -> tuple[Floats, Floats, Floats]:
        """For ``u = z[:, j] * z[:, k]``, return sum(u), sum_e(n_e mean_e(u)**2) and sum(u**2)."""


def from_rows(sample: Sample, fold: Ints, needs_robust_variances: bool = False) -> Moments:
    """Return the moments of a sample's design columns, indicators and response."""
    blocks = sample.blocks
    env = sample.env
    n_envs = int(sample.env.max()) + 1
    width = sum(block.shape[1] for block in blocks)
    if sample.weights is not None or len(env) < (n_envs + N_FOLDS) * width:
        return _RowMoments(sample, fold, needs_robust_variances)
    scaling = Scaling.over(blocks, env, n_envs)  # the sums are smaller than the rows
    return _SummedMoments(
        scaling, Sums.over(blocks, env, fold, scaling), sample, fold, needs_robust_variances
    )


def from_sums(
    scaling: Scaling, sums: Sums, sample: Sample, fold: Ints, needs_robust_variances: bool
) -> Moments:
    """Return the moments given by `sums`, with all their rows or a weighted sample of them."""
    return _SummedMoments(scaling, sums, sample, fold, needs_robust_variances)


class _RowMoments(Moments):
    """Moments computed on demand from a standardised table that is sorted by environment."""

    def __init__(self, sample: Sample, fold: Ints, needs_robust_variances: bool) -> None:
        n = len(fold)
        width = sum(block.shape[1] for block in sample.blocks)
        check_memory(16 * n * width, f"Standardising {n:,} rows by {width:,} columns")
        order = np.argsort(sample.env, kind="stable")
        super().__init__(sample, fold, order, needs_robust_variances)
        counts = np.bincount(self.env)
        table = join(sample.blocks, order)
        self.scaling = Scaling.of(table, self.env, len(counts), self.weights)
        self._z = z = self.scaling.standardise(table, self.env)
        del table
        self._slices = [slice(*ends) for ends in pairwise(np.r_[0, np.cumsum(counts)])]
        self.env_sums = group_sums(z, self.env, len(counts), self.weights)
        self.fold_sizes = np.bincount(self.fold, self.weights, N_FOLDS)
        self.fold_sums = group_sums(z, self.fold, N_FOLDS, self.weights)
        squares = z * z
        self.env_squares = group_sums(squares, self.env, len(counts), self.weights)
        self.fourth_powers = self.mass @ np.square(squares, out=squares)

    def _weighted(self, values: Floats, power: float = 1) -> Floats:
        if self.weights is None:
            return values
        return values * (self.weights**power).astype(values.dtype)[:, None]

    def rows(self, a: Ints, at: Ints | slice = slice(None)) -> Floats:
        return self._z[:, a] if isinstance(at, slice) else self._z[np.ix_(at, a)]

    def env_grams(self, a: Ints) -> Floats:
        return group_grams(self._weighted(self.rows(a), 0.5), self.env, len(self.sizes))

    def each_env_scatter(self, a: Ints) -> Iterator[Floats]:
        return group_scatters(self.rows(a), self.env, self.mass)

    @cached_property
    def correlations(self) -> Floats:
        return (self.mass * self._z[:, Y]) @ self._z / self.n

    @cached_property
    def _kept_fold_grams(self) -> Floats | None:
        if self._z.shape[1] > FOLD_GRAMS_KEPT_UP_TO:
            return None
        return group_grams(self._weighted(self._z, 0.5), self.fold, N_FOLDS)

    def fold_grams(self, a: Ints) -> Floats:
        if self._kept_fold_grams is not None:
            return _blocks_of(self._kept_fold_grams, a)
        return group_grams(self._weighted(self.rows(a), 0.5), self.fold, N_FOLDS)

    def training_products(self, a: Ints, v: Floats) -> Floats:
        if self._kept_fold_grams is not None:
            return _training_products(self._kept_fold_grams, a, v)
        n = len(self.env)
        fitted = self._weighted(self.rows(a) @ np.hstack(list(v))).reshape(n, len(v), -1)
        fitted[np.arange(n), self.fold] = 0
        products = fitted.reshape(n, -1).T @ self._z
        return products.reshape(len(v), v.shape[2], -1).transpose(0, 2, 1)

    def product_sums(self, j: int, b: Ints) -> tuple[Floats, Floats]:
        u = self.rows(b)
        u *= self._z[:, j, None]
        weighted = self._weighted(u)
        starts = [s.start for s in self._slices]
        return np.add.reduceat(weighted, starts), np.einsum("ij,ij->j", weighted, u)

    @cached_property
    def _for_pairs(self) -> Floats:
        wide = self._z.shape[1] > _SINGLE_PRECISION_FROM
        return self._z.astype(np.float32) if wide else self._z

    def pair_sums(self, a: Ints, b: Ints) -> tuple[Floats, Floats, Floats]:
        left = self._for_pairs[:, a]
        right = left if b is a else self._for_pairs[:, b]
        weighted = self._weighted(left)
        total, between, gram = np.zeros((3, len(a), len(b)), dtype=left.dtype)
        for rows, size in zip(self._slices, self.sizes, strict=True):
            np.matmul(weighted[rows].T, right[rows], out=gram)
            total += gram
            gram *= gram
            gram *= 1 / float(size)
            between += gram
        left *= left
        if right is not left:
            right *= right
        return total, between, self._weighted(left).T @ right


class _SummedMoments(Moments):
    """Moments looked up in sums."""

    def __init__(
        self, scaling: Scaling, sums: Sums, sample: Sample, fold: Ints, needs_robust_variances: bool
    ) -> None:
        super().__init__(sample, fold, slice(None), needs_robust_variances)
        self.scaling = scaling
        self._sums = sums
        self._blocks = sample.blocks
        self.env_sums = sums.env_sums
        self.env_squares = np.einsum("ejj->ej", sums.env_grams)
        self.fourth_powers = np.diag(sums.square_gram)
        self.fold_sizes = sums.fold_sizes
        self.fold_sums = sums.fold_sums

    def rows(self, a: Ints, at: Ints | slice = slice(None)) -> Floats:
        z = np.empty((len(self.env[at]), len(a)), order="F")
        raw = [column for block in self._blocks for column in block.T]
        for place, j in enumerate(np.where(a < 0, len(raw) - 1, a)):
            if a[place] == Y_WITHIN:
                z[:, place] = self.scaling.within(raw[j][at], self.env[at])
            else:
                np.subtract(raw[j][at], self.scaling.mean[j], out=z[:, place])
                z[:, place] /= self.scaling.scale[j]
        return z

    def env_grams(self, a: Ints) -> Floats:
        return self._sums.env_grams[:, a[:, None], a]

    def each_env_scatter(self, a: Ints) -> Iterator[Floats]:
        return iter(self.env_scatter(a)[1])  # the sums hold them all already

    def fold_grams(self, a: Ints) -> Floats:
        return _blocks_of(self._sums.fold_grams, a)

    def training_products(self, a: Ints, v: Floats) -> Floats:
        return _training_products(self._sums.fold_grams, a, v)

    def product_sums(self, j: int, b: Ints) -> tuple[Floats, Floats]:
        return self._sums.env_grams[:, j, b], self._sums.square_gram[j, b]

    def pair_sums(self, a: Ints, b: Ints) -> tuple[Floats, Floats, Floats]:
        grams = self._sums.env_grams[:, a[:, None], b]
        between = np.einsum("ejk,ejk,e->jk", grams, grams, 1 / self.sizes)
        return grams.sum(axis=0), between, self._sums.square_gram[a[:, None], b]


def _blocks_of(grams: Floats, a: Ints) -> Floats:
    """Return the rows and the columns `a` of each Gram matrix."""
    return grams.take(a, axis=1).take(a, axis=2)


def _training_products(fold_grams: Floats, a: Ints, v: Floats) -> Floats:
    """Answer `Moments.training_products` from the folds' Gram matrices."""
    rows = fold_grams.take(a, axis=1)
    products = rows.sum(axis=0).T @ v
    products[:N_FOLDS] -= rows.transpose(0, 2, 1) @ v[:N_FOLDS]
    return products


def leave_out(parts: Floats) -> Floats:
    """From sums by fold, return the sum over all folds but one, for each, and then over all."""
    sums = np.empty((len(parts) + 1, *parts.shape[1:]), dtype=parts.dtype)
    sums[-1] = parts.sum(axis=0)
    np.subtract(sums[-1], parts, out=sums[:-1])
    return sums
