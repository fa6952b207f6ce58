"""Variances of estimates that are sums over rows: robust, by cluster, and by environment.

statsmodels' sandwiches serve whole regressions, and cannot tell which coefficients sites affect.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Mask
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import group_rows, group_sums

_GATE = 0.01  # the level of the tests that environments differ at all
_AFFECTED = 0.05  # and then that they affect one coefficient
_NORMAL_FROM = 30  # degrees of freedom


class Spread(NamedTuple):
    """The uncertainty of some estimates.

    Attributes
    ----------
    influence : ndarray, shape (units, estimates)
        Its cross-products are their covariance matrix.
    df : ndarray
        Degrees of freedom; infinite where the normal distribution serves.
    units : ndarray
        The effective number of rows, events or clusters on which each estimate rests.
    between : ndarray of bool
        Whether its variance carries the differences among environments.
    """

    influence: Floats
    df: Floats
    units: Floats
    between: Mask


@dataclass(frozen=True)
class Noise:
    """The residuals of a weighted regression, from which the variance of ``z @ y`` follows.

    Attributes
    ----------
    moments : Moments
        Gives the rows' environments, clusters and weights.
    basis : ndarray
        An orthonormal basis of the weighted columns that were fitted.
    residuals, kurtosis : ndarray
        The weighted residuals, and the variance of each one's square relative to its mean's square.
    """

    moments: Moments
    basis: Floats
    residuals: Floats
    kurtosis: Floats

    @cached_property
    def _copies(self) -> Floats:
        """How many rows each stands for."""
        return self.moments.mass if self.moments.sampled else np.ones(len(self.residuals))

    @cached_property
    def _errors(self) -> Floats:
        """The residuals as HC3 scales them or, with clusters, as statsmodels does."""
        (n, k), cluster = self.basis.shape, self.moments.cluster
        if cluster is not None:
            count = max(cluster.max() + 1, 2)
            return self.residuals * np.sqrt(count / (count - 1) * (n - 1) / max(n - k, 1))
        leverage = np.einsum("ij,ij->i", self.basis, self.basis) / self._copies
        return self.residuals / np.maximum(1 - leverage, 1e-3) / np.sqrt(self._copies)

    @cached_property
    def _errors_by_env(self) -> Floats:
        """The residuals as Bell and McCaffrey scale them, with environments for clusters."""
        errors = self.residuals.copy()
        for _, rows in group_rows(self.moments.env):
            own = self.basis[rows]
            leverages, axes = np.linalg.eigh(own.T @ own)
            root = np.sqrt(np.maximum(1 - leverages, 1e-12))
            stretch = (root > 1e-3) / (root * (1 + root))
            errors[rows] += own @ (axes @ (stretch * (errors[rows] @ own @ axes)))
        return errors

    def _by_env(self, values: Floats) -> Floats:
        return group_sums(values, self.moments.env, len(self.moments.sizes))

    def heterogeneity(self, z: Floats) -> Floats:
        """Return the p-value of Cochran's test that all environments give the same estimate."""
        env, cluster, count = self.moments.env, self.moments.cluster, len(self.moments.sizes)
        shares, influence = self._by_env(z * z), z * self._errors[:, None]
        shares /= shares.sum(axis=0) + 1e-300
        if cluster is not None:
            cells, cell = np.unique(cluster * count + env, return_inverse=True)
            influence, env = group_sums(influence, cell, len(cells)), cells % count
        own = group_sums(influence**2, env, count)
        precision = (shares > 1e-9) / (np.maximum(own, shares * own.sum(axis=0)) + 1e-200)
        totals = self._by_env(z * self.residuals[:, None])
        centre = (precision * shares * totals).sum(axis=0) / (
            (precision * shares**2).sum(axis=0) + 1e-200
        )
        statistic = (precision * (totals - centre * shares) ** 2).sum(axis=0)
        return special.chdtrc(np.maximum((shares > 1e-9).sum(axis=0) - 1, 1), statistic)

    def environments_differ(self, level: Floats, slopes: Floats) -> bool:
        """Test the direction of the level, and by Bonferroni's rule those of the slopes in use."""
        p_values = self.heterogeneity(np.column_stack([level, slopes]))
        return bool(p_values[0] < _GATE or (p_values[1:] * slopes.shape[1] < _GATE).any())

    def spread(self, z: Floats, differ: bool) -> Spread:
        """Describe the estimates whose weights on the rows are the columns of `z`."""
        moments = self.moments
        influence = z * self._errors[:, None]
        parts = z * z * (moments.mass / self._copies)[:, None]
        parts /= parts.sum(axis=0) + 1e-300
        units = 2 / ((self.kurtosis / self._copies) @ parts**2 + 1e-300)  # Satterthwaite's
        if moments.cluster is not None:
            count = moments.cluster.max() + 1
            influence = group_sums(influence, moments.cluster, count)
            units = np.minimum(
                units, 1 / ((group_sums(parts, moments.cluster, count) ** 2).sum(axis=0) + 1e-300)
            )
        df = np.where(units > _NORMAL_FROM, np.inf, np.maximum(units - 1, 1))
        between, extra = np.zeros(len(df), dtype=bool), np.zeros((len(moments.sizes), len(df)))
        if differ:
            between = self.heterogeneity(z) < _AFFECTED
            totals = self._by_env(z * self._errors_by_env[:, None])
            lacking = 1 - (influence**2).sum(axis=0) / ((totals**2).sum(axis=0) + 1e-300)
            extra = totals * np.sqrt(np.maximum(lacking, 0)) * between
            sites = 1 / ((self._by_env(parts) ** 2).sum(axis=0) + 1e-300)
            df = np.where(between, np.minimum(df, np.maximum(sites - 1, 1)), df)
        return Spread(np.vstack([influence, extra]), df, units, between)
