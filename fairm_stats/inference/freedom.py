"""The degrees of freedom of tests on several coefficients.

A covariance matrix here is a robust part plus a part between environments. Each is taken to have
a Wishart distribution, and so is their sum, with the df that match its total variance. For one
contrast that is Satterthwaite's rule, with one change. His rule gives a share s of the variance,
known on nu df, the weight s**2 / nu. But the share between environments is itself estimated, and
an interval fails just when it comes out too small. So here its weight is sqrt(s) / nu.
"""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.inference.cr2 import Geometry, inverse_root

_ROUNDING = 1e-12  # of a share; its fourth root would not be small


@dataclass(frozen=True)
class Freedom:
    """What the variances of m coefficients rest on.

    Attributes
    ----------
    df_robust, df_between : ndarray, shape (m,)
        The degrees of freedom of each part of each variance.
    between : ndarray, shape (K, m)
        Its cross-products are the part between environments. It has no rows if that is 0.
    geometry : Geometry or None
        For a few clusters, what gives the robust part's df exactly.
    unseen : ndarray of shape (m, m), or None
        A quadratic form that is positive for the contrasts that rest on single clusters. A
        difference of two coefficients can do so although neither does.
    """

    df_robust: Floats
    df_between: Floats
    between: Floats
    geometry: Geometry | None = None
    unseen: Floats | None = None

    def on_single_clusters(self, contrasts: Floats) -> bool:
        """Say whether any combination of the `contrasts` rests on single clusters."""
        if self.unseen is None:
            return False
        return bool(np.linalg.eigvalsh(contrasts @ self.unseen @ contrasts.T).max() > 0)

    def of(self, contrasts: Floats, covariance: Floats) -> float:
        """Return the df for independent `contrasts`; 0 if their covariance matrix is singular.

        With q contrasts whitened, and B the part of their covariance I between environments,
        q (q + 1) / df = v(I - B) / df_robust + v(B**(1/4)) / df_between, for `_wishart_variance` v.
        v is quadratic, so the fourth root makes that `combined_df` for q = 1.
        """
        q = len(contrasts)
        whiten = inverse_root(contrasts @ covariance @ contrasts.T)
        if whiten.shape[1] < q:
            return 0.0
        white = whiten.T @ contrasts
        by_env = white @ self.between.T
        between = by_env @ by_env.T

        # A part's df are those of the coefficients, averaged by how much each adds to it.
        weights = (white**2).sum(axis=0)
        of_whole = weights * covariance.diagonal()
        of_between = weights * (self.between**2).sum(axis=0)
        df_between = _harmonic_mean(self.df_between, of_between)
        if self.geometry is None:
            df_robust = _harmonic_mean(self.df_robust, np.maximum(of_whole - of_between, 0))
        else:
            df_robust = self.geometry.hotelling_df(contrasts)

        total = _wishart_variance(np.eye(q) - between) / df_robust
        total += _variance_between(between, of_between.sum() / of_whole.sum()) / df_between
        return q * (q + 1) / total if total > 0 else np.inf


def combined_df(share: Floats, df_robust: Floats, df_between: Floats) -> Floats:
    """Return the df of variances of which a `share` lies between environments."""
    with np.errstate(divide="ignore"):
        return 1 / ((1 - share) ** 2 / df_robust + np.sqrt(share) / df_between)


def _variance_between(between: Floats, mean_share: float) -> float:
    """Return v(B**(1/4)), but no less than if every direction had the coefficients' `mean_share`.

    K environments show only K - 1 directions. The others are taken to differ as much.
    """
    shares = np.linalg.eigvalsh(between)
    shares[shares < _ROUNDING] = 0
    as_seen = _wishart_variance(np.diag(shares**0.25))
    if_even = _wishart_variance(mean_share**0.25 * np.eye(len(between)))
    return max(as_seen, if_even)


def _wishart_variance(mean: Floats) -> float:
    """Return tr(M)**2 + tr(M M): the entries' summed variances, in a Wishart of mean M on 1 df."""
    return float(np.trace(mean) ** 2 + np.sum(mean**2))


def _harmonic_mean(df: Floats, weights: Floats) -> float:
    total = weights @ (1 / df)
    return float(weights.sum() / total) if total > 0 else np.inf
