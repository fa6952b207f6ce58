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
from fairm_stats.inference.cr2 import CR2, MAX_UNSEEN
from fairm_stats.inference.directions import squared_lengths
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments
from fairm_stats.numerics.ratio import ratio_or_zero

# The level of the test that environments differ at all, in level or in a slope. Without it,
# intervals would be far wider where a few environments are alike.
_MAY_DIFFER = 0.1
CLEARLY_DIFFERS = 0.05  # the level at which an estimate is said to differ; that changes no number
_NORMAL_FROM = 30  # effective rows or events; beyond them t is within 5% of the normal
_MAX_LEVERAGE = 0.999  # a row that is fitted exactly would give 0 / 0
_ROUNDING = 1e-9  # as a share of a variance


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

    @classmethod
    def joined(cls, spreads: list["Spread"]) -> "Spread":
        """Put the estimates of several side by side."""
        return cls(*(np.hstack(field) for field in zip(*spreads, strict=True)))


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
        The weighted residuals, and the kurtosis of each under the model.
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
        """The column r_i / (1 - h_i), so that HC3 is the sum of squares of z times it.

        A drawn row that stands for c rows has c times the leverage h of each, and c**2 times the
        square, where their sum has c times.
        """
        copies = self.moments.copies
        leverage = np.minimum(squared_lengths(self.basis.T) / copies, _MAX_LEVERAGE)
        return (self.residuals / (1 - leverage) / np.sqrt(copies))[:, None]

    def heterogeneity(self, z: Floats) -> Floats:
        """Return the p-value of Cochran's test that all environments give the same estimate.

        Environment e holds a share s_e of sum(z**2), and a score u_e = sum(z r) with variance v_e.
        Its own estimate lies u_e / s_e from the pooled one. So Q = sum((u_e - s_e c)**2 / v_e), for
        the precision-weighted mean c of those, on one df less than there are environments.
        """
        env = self.moments.env
        shares = _shares(clusters.totals(z * z, env))
        informed = shares > _ROUNDING
        scores = clusters.totals(z * self.residuals[:, None], env)
        # Under the hypothesis the residuals have a mean of 0, so they are not centred again.
        own = clusters.variance_of_sum(z * self._hc3, self.moments.unit, env, fitted=0)
        # A small environment's own variance can be far too low, as when it has no event.
        variances = np.maximum(own, shares * own.sum(axis=0))
        precision = np.where(informed, ratio_or_zero(1, variances), 0)
        common = ratio_or_zero(
            (precision * shares * scores).sum(axis=0), (precision * shares**2).sum(axis=0)
        )
        statistic = (precision * (scores - common * shares) ** 2).sum(axis=0)
        return special.chdtrc(np.maximum(informed.sum(axis=0) - 1, 1), statistic)

    def environments_differ(self, level: Floats, slopes: Floats) -> bool:
        """Test the level and the slopes together."""
        p_values = self.heterogeneity(np.column_stack([level, slopes]))
        return may_differ(p_values[0], p_values[1:])

    def spread(self, z: Floats, pooling: Floats | None) -> Spread:
        """Describe the estimates whose weights on the rows are the columns of `z`.

        `pooling` is None where the environments are alike. Otherwise ``pooling @ z`` is how far
        the estimates lie from the average environment's, and its square joins the variance.
        """
        alike = self._if_alike(z)
        if pooling is None:
            return alike
        by_env = self._by_env.influence(z, self.residuals)
        variance = squared_lengths(by_env)
        excess = variance - squared_lengths(alike.robust)
        is_larger = excess > _ROUNDING * variance  # never, if the clusters are the environments
        share_between = np.where(is_larger, ratio_or_zero(excess, variance), 0)
        return alike._replace(
            robust=np.vstack([alike.robust, pooling @ z]),
            between=by_env * np.sqrt(share_between),
            df_between=self._by_env.df(z),
            clearly_differs=is_larger & (self.heterogeneity(z) < CLEARLY_DIFFERS),
        )

    def _if_alike(self, z: Floats) -> Spread:
        """Return HC3 or CR2, with no part between environments."""
        m = z.shape[1]
        rows = self._effective_rows(z)
        cr2 = self.by_cluster
        if cr2 is None:
            robust = z * self._hc3
            df = np.where(rows > _NORMAL_FROM, np.inf, np.maximum(rows - 1, 1))
            on_single_clusters = np.zeros(m, dtype=bool)
        else:
            robust = cr2.influence(z, self.residuals)
            df = cr2.df(z)
            on_single_clusters = squared_lengths(cr2.unseen(z)) > MAX_UNSEEN * squared_lengths(z)
        return Spread(
            robust=robust,
            between=np.zeros((0, m)),
            df_robust=df,
            df_between=np.full(m, np.inf),
            rows=rows,
            on_single_clusters=on_single_clusters,
            clearly_differs=np.zeros(m, dtype=bool),
        )

    def _effective_rows(self, z: Floats) -> Floats:
        """Return Satterthwaite's 2 E(V)**2 / var(V), for the sandwich variance V of each estimate.

        If row i has a share s_i of E(V), that is 2 / sum((kurtosis_i - 1) s_i**2): n for the mean
        of n normal rows. A weight is taken to leave a row's variance as it is, as in a survey.
        """
        copies = self.moments.copies
        shares = _shares(z * z * (self.moments.mass / copies)[:, None])
        return ratio_or_zero(2, ((self.kurtosis - 1) / copies) @ shares**2)


def _shares(values: Floats) -> Floats:
    """Divide each column by its sum; one of zeros stays so."""
    return ratio_or_zero(values, values.sum(axis=0))


def may_differ(p_level: float, p_slopes: Floats) -> bool:
    """Combine by Fisher's rule the tests of the level and, by Bonferroni's, of the slopes.

    Fisher's statistic for two p-values is -2 log(p1 p2), which is chi-squared on 4 df.
    """
    p_slope = min(min(p_slopes) * len(p_slopes), 1) if len(p_slopes) else 1
    product = p_level * p_slope
    return bool(product == 0 or special.chdtrc(4, -2 * np.log(product)) < _MAY_DIFFER)
