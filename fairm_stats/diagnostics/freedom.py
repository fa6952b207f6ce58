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
from fairm_stats.diagnostics.cr2 import Geometry, inverse_root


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
        """Return the df for independent `contrasts`; 0 if their covariance matrix is singular."""
        q = len(contrasts)
        whiten = inverse_root(contrasts @ covariance @ contrasts.T)
        if whiten.shape[1] < q:
            return 0.0
        white = whiten.T @ contrasts  # these have the identity for their covariance
        between = (white @ self.between.T) @ (white @ self.between.T).T
        # How much each coefficient adds to each part.
        weights = (white**2).sum(axis=0)
        of_between = weights * (self.between**2).sum(axis=0)
        of_robust = np.maximum(weights * covariance.diagonal() - of_between, 0)

        df_robust = _harmonic_mean(self.df_robust, of_robust)
        if self.geometry is not None:
            df_robust = self.geometry.hotelling_df(contrasts)
        # K environments show only K - 1 directions. The others are taken to differ as much.
        share = of_between.sum() / (weights @ covariance.diagonal())
        shares = np.maximum(np.linalg.eigvalsh(between), 0)
        shares[shares < 1e-12] = 0
        spread_between = max(_spread(np.diag(shares**0.25)), _spread(share**0.25 * np.eye(q)))
        total = _spread(np.eye(q) - between) / df_robust
        total += spread_between / _harmonic_mean(self.df_between, of_between)
        return q * (q + 1) / total if total > 0 else np.inf


def combined_df(share: Floats, df_robust: Floats, df_between: Floats) -> Floats:
    """Return the df of variances of which a `share` lies between environments."""
    with np.errstate(divide="ignore"):
        return 1 / ((1 - share) ** 2 / df_robust + np.sqrt(share) / df_between)


def _spread(mean: Floats) -> float:
    """Return the summed variances of the entries of a Wishart matrix with this mean and 1 df."""
    return float(np.trace(mean) ** 2 + np.sum(mean**2))


def _harmonic_mean(df: Floats, weights: Floats) -> float:
    total = weights @ (1 / df)
    return float(weights.sum() / total) if total > 0 else np.inf
