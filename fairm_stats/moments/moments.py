"""The moments of standardised data, by environment and by fold.

Everything downstream asks its questions through `Moments`. Wide data answers them from its rows,
a block at a time; tall or partitioned data answers from sums collected beforehand.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.sums import Y_WITHIN, Scaling, Sums, Y, group_grams, group_sums, join

_SINGLE_PRECISION_FROM = 1_000  # columns; halves the time of the pair statistics


class Moments(ABC):
    """Moments of the table ``z`` = (standardised predictors, ``Y``, ``Y_WITHIN``).

    Attributes
    ----------
    scaling : Scaling
        The centres and scales behind ``z``.
    env, fold : ndarray
        The environment and the fold of each row that `rows` returns.
    env_sums, env_squares : ndarray, shape (K, columns)
        Sums of ``z`` and of ``z**2`` in each environment.
    fourth_powers : ndarray, shape (columns,)
        Sums of ``z**4``.
    fold_sizes, fold_sums : ndarray
        The number of rows, and the sums of ``z``, in each fold.
    """

    scaling: Scaling
    env: Ints
    fold: Ints
    env_sums: Floats
    env_squares: Floats
    fourth_powers: Floats
    fold_sizes: Ints
    fold_sums: Floats

    @property
    def sizes(self) -> Ints:
        """The number of rows in each environment."""
        return self.scaling.sizes

    @cached_property
    def n(self) -> int:
        """The number of rows."""
        return int(self.sizes.sum())

    @cached_property
    def correlations(self) -> Floats:
        """The pooled correlation of every column with the response."""
        ones = np.ones((N_FOLDS + 1, 1, 1))
        return self.training_products(np.array([Y]), ones)[-1, :, 0] / self.n

    def response(self) -> Floats:
        """Return the response on its own scale, for the rows that `rows` returns."""
        return (
            self.scaling.mean[-1]
            + np.sqrt(self.scaling.variance[-1]) * self.rows(np.array([Y]))[:, 0]
        )

    def origin(self, columns: Ints, intercept: bool) -> Floats:
        """Return where a fit is anchored: the pooled means or, with no intercept, the data's 0."""
        return -(self.scaling.mean / self.scaling.scale)[columns] * (not intercept)

    def env_scatter(self, a: Ints) -> tuple[Floats, Floats]:
        """Return each environment's means of columns `a`, and its products about those means."""
        means = self.env_sums[:, a] / self.sizes[:, None]
        return means, self.env_grams(a) - means[:, :, None] * self.env_sums[:, None, a]

    @abstractmethod
    def rows(self, a: Ints) -> Floats:
        """Return a copy of columns `a`: all rows in memory, a sample of partitioned data."""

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


def in_memory(blocks: list[Floats], env: Ints, fold: Ints) -> Moments:
    """Return the moments of `blocks` of columns set side by side, the last being the response."""
    n, n_envs = len(env), int(env.max()) + 1
    width = sum(block.shape[1] for block in blocks)
    if n >= 4 * (n_envs + N_FOLDS) * width:  # the sums are much smaller than the rows
        scaling = Scaling.over(blocks, env, n_envs)
        return from_sums(scaling, Sums.over(blocks, env, fold, scaling), blocks, env, fold)
    order = np.argsort(env, kind="stable")
    table, env = join(blocks, order), env[order]
    scaling = Scaling.of(table, env, n_envs)
    return _RowMoments(scaling, scaling.standardise(table, env), env, fold[order])


def from_sums(scaling: Scaling, sums: Sums, blocks: list[Floats], env: Ints, fold: Ints) -> Moments:
    """Return the moments given by `sums`; `blocks` hold the rows, or a random sample of them."""
    return _SummedMoments(scaling, sums, blocks, env, fold)


class _RowMoments(Moments):
    """Moments computed on demand from a standardised table that is sorted by environment."""

    def __init__(self, scaling: Scaling, z: Floats, env: Ints, fold: Ints) -> None:
        self.scaling, self._z, self.env, self.fold = scaling, z, env, fold
        self._slices = [slice(*ends) for ends in pairwise(np.r_[0, np.cumsum(scaling.sizes)])]
        squares = z * z
        self.env_sums = group_sums(z, env, len(self.sizes))
        self.env_squares = group_sums(squares, env, len(self.sizes))
        self.fourth_powers = np.einsum("ij,ij->j", squares, squares)
        self.fold_sizes = np.bincount(fold, minlength=N_FOLDS)
        self.fold_sums = group_sums(z, fold, N_FOLDS)

    def rows(self, a: Ints) -> Floats:
        return self._z[:, a]

    def env_grams(self, a: Ints) -> Floats:
        return group_grams(self.rows(a), self.env, len(self.sizes))

    def fold_grams(self, a: Ints) -> Floats:
        return group_grams(self.rows(a), self.fold, N_FOLDS)

    def training_products(self, a: Ints, v: Floats) -> Floats:
        fitted = (self.rows(a) @ np.hstack(list(v))).reshape(self.n, len(v), -1)
        fitted[np.arange(self.n), self.fold] = 0
        products = fitted.reshape(self.n, -1).T @ self._z
        return products.reshape(len(v), v.shape[2], -1).transpose(0, 2, 1)

    def product_sums(self, j: int, b: Ints) -> tuple[Floats, Floats]:
        u = self.rows(b)
        u *= self._z[:, j, None]
        return np.add.reduceat(u, [s.start for s in self._slices]), np.einsum("ij,ij->j", u, u)

    @cached_property
    def _for_pairs(self) -> Floats:
        wide = self._z.shape[1] > _SINGLE_PRECISION_FROM
        return self._z.astype(np.float32) if wide else self._z

    def pair_sums(self, a: Ints, b: Ints) -> tuple[Floats, Floats, Floats]:
        left = self._for_pairs[:, a]
        right = left if b is a else self._for_pairs[:, b]
        total, between, gram = np.zeros((3, len(a), len(b)), dtype=left.dtype)
        for rows, size in zip(self._slices, self.sizes, strict=True):
            np.matmul(left[rows].T, right[rows], out=gram)
            total += gram
            gram *= gram
            gram *= 1 / float(size)
            between += gram
        left *= left
        if right is not left:
            right *= right
        return total, between, left.T @ right


class _SummedMoments(Moments):
    """Moments looked up in sums."""

    def __init__(
        self, scaling: Scaling, sums: Sums, blocks: list[Floats], env: Ints, fold: Ints
    ) -> None:
        self.scaling, self._sums, self._blocks, self.env, self.fold = (
            scaling,
            sums,
            blocks,
            env,
            fold,
        )
        self.env_sums = sums.env_sums
        self.env_squares = np.einsum("ejj->ej", sums.env_grams)
        self.fourth_powers = np.diag(sums.square_gram)
        self.fold_sizes, self.fold_sums = sums.fold_sizes, sums.fold_sums

    def rows(self, a: Ints) -> Floats:
        z = np.empty((len(self.env), len(a)), order="F")
        raw = [column for block in self._blocks for column in block.T]
        for place, j in enumerate(np.where(a < 0, len(raw) - 1, a)):
            if a[place] == Y_WITHIN:
                z[:, place] = self.scaling.within(raw[j], self.env)
            else:
                z[:, place] = (raw[j] - self.scaling.mean[j]) / self.scaling.scale[j]
        return z

    def env_grams(self, a: Ints) -> Floats:
        return self._sums.env_grams[:, a[:, None], a]

    def fold_grams(self, a: Ints) -> Floats:
        return self._sums.fold_grams[:, a[:, None], a]

    def training_products(self, a: Ints, v: Floats) -> Floats:
        return leave_out(self._sums.fold_grams[:, :, a]) @ v

    def product_sums(self, j: int, b: Ints) -> tuple[Floats, Floats]:
        return self._sums.env_grams[:, j, b], self._sums.square_gram[j, b]

    def pair_sums(self, a: Ints, b: Ints) -> tuple[Floats, Floats, Floats]:
        grams = self._sums.env_grams[:, a[:, None], b]
        between = np.einsum("ejk,ejk,e->jk", grams, grams, 1 / self.sizes)
        return grams.sum(axis=0), between, self._sums.square_gram[a[:, None], b]


def leave_out(parts: Floats) -> Floats:
    """From sums by fold, return the sum over all folds but one, for each, and then over all."""
    sums = np.empty((len(parts) + 1, *parts.shape[1:]), dtype=parts.dtype)
    sums[-1] = parts.sum(axis=0)
    np.subtract(sums[-1], parts, out=sums[:-1])
    return sums
