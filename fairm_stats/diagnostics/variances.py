"""Variances of estimates that are sums over rows: robust, and between environments.

The robust variance is HC3 or, with clusters, CR2. Where environments may differ, an estimate gets
the larger of that and CR2 with the environments for clusters. A test of each estimate would often
miss a real difference among a few environments, and leave the interval far too narrow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Mask
from fairm_stats.diagnostics.cr2 import CR2, MOSTLY_SEEN
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments

# The level of the test that environments differ at all, in level or in a slope. Without it,
# intervals would be far wider where a few environments are alike.
_GATE = 0.1
_CLEARLY = 0.05  # the level at which an estimate is said to differ; that changes no number
_NORMAL_FROM = 30  # rows or events


class Spread(NamedTuple):
    """The uncertainty of m estimates.

    Attributes
    ----------
    robust, between : ndarray, shapes (units, m) and (K, m)
        The cross-products of each are one part of the covariance matrix.
    df_robust, df_between : ndarray
        The degrees of freedom of each part; infinite where the normal distribution serves.
    rows : ndarray
        The effective number of rows, or events, on which each estimate rests.
    on_single_clusters, clearly_differs : ndarray of bool
        Whether it rests on clusters that are fitted exactly; and clearly differs by environment.
    """

    robust: Floats
    between: Floats
    df_robust: Floats
    df_between: Floats
    rows: Floats
    on_single_clusters: Mask
    clearly_differs: Mask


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
    def by_cluster(self) -> CR2 | None:
        """The adjustment for the clusters, if there are any."""
        return None if self.moments.cluster is None else CR2(self.basis, self.moments.cluster)

    @cached_property
    def _by_env(self) -> CR2:
        return CR2(self.basis, self.moments.env)

    @cached_property
    def _hc3(self) -> Floats:
        """The residuals, as a column, over one less their leverage."""
        copies = self.moments.copies
        leverage = np.einsum("ij,ij->i", self.basis, self.basis) / copies
        return (self.residuals / np.maximum(1 - leverage, 1e-3) / np.sqrt(copies))[:, None]

    def heterogeneity(self, z: Floats) -> Floats:
        """Return the p-value of Cochran's test that all environments give the same estimate."""
        env = self.moments.env
        shares = _shares(clusters.totals(z * z, env))
        informed = shares > 1e-9
        scores = clusters.totals(z * self.residuals[:, None], env)
        # Under the hypothesis the residuals have a mean of 0, so they are not centred again.
        own = clusters.variance_of_sum(z * self._hc3, self.moments.unit, env, fitted=0)
        variances = np.maximum(own, shares * own.sum(axis=0))
        precision = 1 / np.where(informed & (variances > 0), variances, np.inf)
        information = (precision * shares**2).sum(axis=0)
        common = (precision * shares * scores).sum(axis=0) / np.where(
            information > 0, information, 1
        )
        statistic = (precision * (scores - common * shares) ** 2).sum(axis=0)
        return special.chdtrc(np.maximum(informed.sum(axis=0) - 1, 1), statistic)

    def environments_differ(self, level: Floats, slopes: Floats) -> bool:
        """Combine by Fisher's rule the tests of the level and, by Bonferroni's, of the slopes."""
        p_level, *p_slopes = self.heterogeneity(np.column_stack([level, slopes]))
        p_slope = min(min(p_slopes) * len(p_slopes), 1) if p_slopes else 1
        both = max(p_level * p_slope, np.finfo(float).tiny)
        return bool(special.chdtrc(4, -2 * np.log(both)) < _GATE)

    def spread(self, z: Floats, pooling: Floats | None) -> Spread:
        """Describe the estimates whose weights on the rows are the columns of `z`.

        `pooling` is None where the environments are alike. Otherwise ``pooling @ z`` is how far
        the estimates lie from the average environment's, and its square joins the variance.
        """
        moments, m = self.moments, z.shape[1]
        parts = _shares(z * z * (moments.mass / moments.copies)[:, None])
        concentration = (self.kurtosis / moments.copies) @ parts**2
        rows = 2 / np.where(concentration > 0, concentration, np.inf)  # by Satterthwaite's rule

        on_single_clusters = np.zeros(m, dtype=bool)
        if (cr2 := self.by_cluster) is None:
            robust = z * self._hc3
            df_robust = np.where(rows > _NORMAL_FROM, np.inf, np.maximum(rows - 1, 1))
        else:
            robust = self._influence(cr2, z)
            df_robust = cr2.df(z)
            on_single_clusters = (cr2.unseen(z) ** 2).sum(axis=0) > MOSTLY_SEEN * (z * z).sum(
                axis=0
            )

        between, df_between = np.zeros((0, m)), np.full(m, np.inf)
        clearly_differs = np.zeros(m, dtype=bool)
        if pooling is not None:
            whole = self._influence(self._by_env, z)
            variance = (whole**2).sum(axis=0)
            excess = variance - (robust**2).sum(axis=0)
            beyond = excess > 1e-9 * variance  # if the clusters are the environments, none is
            between = whole * np.sqrt(np.where(beyond, excess, 0) / np.where(beyond, variance, 1))
            df_between = self._by_env.df(z)
            clearly_differs = beyond & (self.heterogeneity(z) < _CLEARLY)
            robust = np.vstack([robust, pooling @ z])
        return Spread(
            robust, between, df_robust, df_between, rows, on_single_clusters, clearly_differs
        )

    def _influence(self, cr2: CR2, z: Floats) -> Floats:
        return clusters.totals(z * cr2.adjusted(self.residuals[:, None]), cr2.cluster)


def _shares(values: Floats) -> Floats:
    """Divide each column by its sum; one of zeros stays so."""
    total = values.sum(axis=0)
    return values / np.where(total > 0, total, 1)
