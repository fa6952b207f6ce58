"""A multivariate normal distribution for rows with gaps.

Let z have mean 0 and the precision matrix P. Given a row's observed values z_o, its gaps m have

    mean  -(P_mm)^-1 P_mo z_o      and covariance  (P_mm)^-1.

scikit-learn's IterativeImputer fits a regression for each column in every round, which takes far
longer, and it could neither be saved nor say how sure it is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.sums import group_rows

# EM ends once no mean or covariance moves by more than the tolerance. It is slow where half of a
# column is missing at one end of another, and twelve steps would leave the slopes biased there.
_MAX_ITERATIONS = 30
_TOLERANCE = 1e-3
_BATCH_CELLS = 1_000_000  # of the covariance matrices that are held at a time


class _Batch(NamedTuple):
    """Some `rows` with g gaps each. Each has the `pattern` that is that row of `columns`."""

    rows: Ints
    pattern: Ints
    columns: Ints

    def covariances(self, precision: Floats) -> Floats:
        """Return (P_mm)^-1 for each pattern."""
        return np.linalg.inv(precision[self.columns[:, :, None], self.columns[:, None, :]])

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The places of the rows' gaps in the table, in shape (rows, g)."""
        return self.rows[:, None], self.columns[self.pattern]

    def times(self, covariances: Floats, table: Floats) -> Floats:
        """Multiply each row's values of `table` at its gaps by the matrix of its pattern."""
        return np.einsum("rjk,rk->rj", covariances[self.pattern], table[self.cells])


def _batches(gaps: Mask) -> Iterator[_Batch]:
    """Group the rows that have equally many gaps, so that numpy solves for them in one call."""
    for count, at in group_rows(gaps.sum(axis=1)):
        rows = np.arange(len(gaps))[at]
        size = max(_BATCH_CELLS // max(count, 1) ** 2, 1)
        for start in range(0, len(rows) if count else 0, size):
            own = rows[start : start + size]
            columns = np.nonzero(gaps[own])[1].reshape(len(own), count)
            patterns, pattern = np.unique(columns, axis=0, return_inverse=True)
            yield _Batch(own, pattern.ravel(), patterns)


def conditional_means(z: Floats, covariance: Floats) -> Floats:
    """Replace each NaN in columns of mean 0 by its mean given the rest of its row."""
    gaps = np.isnan(z)
    precision = np.linalg.inv(covariance)
    filled = np.where(gaps, 0, z)
    pull = filled @ precision  # P_mo z_o, at the gaps
    for batch in _batches(gaps):
        filled[batch.cells] = -batch.times(batch.covariances(precision), pull)
    return filled


def conditional_variances(gaps: Mask, covariance: Floats, slopes: Floats) -> Floats:
    """Return the variance of ``z @ slopes`` in each row, given its observed values."""
    precision = np.linalg.inv(covariance)
    table = np.broadcast_to(slopes, gaps.shape)
    variances = np.zeros(len(gaps))
    for batch in _batches(gaps):
        products = batch.times(batch.covariances(precision), table)
        variances[batch.rows] = (table[batch.cells] * products).sum(axis=1)
    return variances


def estimate(z: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of p standardised columns with NaN for gaps, by EM.

    The `weights` sum to the number of rows that they are worth. A prior adds p rows whose
    covariance is the identity. It keeps the estimate invertible, and a fill from few rows modest.
    """
    gaps = np.isnan(z)
    p = z.shape[1]
    n = weights.sum()
    batches = list(_batches(gaps))
    mean = np.zeros(p)
    covariance = np.eye(p)
    for _ in range(_MAX_ITERATIONS if batches else 1):
        # The E step: each row's expected values, and the sum of the covariances that remain.
        precision = np.linalg.inv(covariance)
        filled = np.where(gaps, 0, z - mean)
        pull = filled @ precision
        remaining = np.zeros(p * p)
        for batch in batches:
            covariances = batch.covariances(precision)
            filled[batch.cells] = -batch.times(covariances, pull)
            covariances *= np.bincount(batch.pattern, weights[batch.rows])[:, None, None]
            places = batch.columns[:, :, None] * p + batch.columns[:, None, :]
            remaining += np.bincount(places.ravel(), covariances.ravel(), p * p)

        # The M step.
        step = weights @ filled / n
        root = (filled - step) * np.sqrt(weights)[:, None]
        updated = (root.T @ root + remaining.reshape(p, p) + p * np.eye(p)) / (n + p)
        moved = np.abs(np.append(updated - covariance, step)).max(initial=0.0)
        mean = mean + step
        covariance = updated
        if moved < _TOLERANCE:
            break
    return mean, covariance
