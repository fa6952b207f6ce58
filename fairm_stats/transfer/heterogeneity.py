"""How environments differ from a fit, as a saved model holds it.

`variance_components` estimates it. Adapting, and the intervals for a new environment, read it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.transfer.prior import prior_root

LEVELS = (np.arange(200) + 0.5) / 200  # of the quantiles of residuals; saved files rely on them


@dataclass(frozen=True)
class Heterogeneity:
    """How the training environments differ from the fit. It holds no rows.

    Attributes
    ----------
    columns, used, centre, scale : ndarray
        The design columns that may adapt, which of them the fit uses, and their means and units.
    direction, within : ndarray
        On those standardised columns: the fit's slopes, scaled to give a variance of 1; and what
        they lack of the slopes within environments.
    strength : ndarray
        Turns a change of those slopes into the share by which the fit's predictions stretch.
    evidence : ndarray
        The log-likelihood of the prior's variances.
    unit, dispersion, correlation : float
        The unit of the prior; Pearson's dispersion within environments; and the correlation of
        residuals within a cluster.
    covariance : ndarray
        Of the level and the slopes in use, from sampling alone.
    quantiles_within : ndarray
        Of the Pearson residuals within environments, over their spread.
    n_envs : int
        The number of environments.
    usual_count, smallest_count : float
        For counts, the mean response and the least above 0.
    prior_share : float
        The variance that the left-out residuals show, over the prior's.
    median_gap : float
        On the link's scale, how far the median environment's mean lies from the fit's.
    extra_df : int
        What is added to the K - 1 degrees of freedom of the limits. A file of format 2
        lacks these last five.
    overlap : float
        What a variance of 1 in each column's slope adds to that of the slope on the fit's
        standardised predictor. Files before format 4 have 0, and so keep their intervals.
    """

    columns: Ints
    used: Mask
    centre: Floats
    scale: Floats
    direction: Floats
    within: Floats
    strength: Floats
    evidence: Floats
    unit: float
    dispersion: float
    correlation: float
    covariance: Floats
    quantiles_within: Floats
    n_envs: int
    usual_count: float = np.inf
    smallest_count: float = 1.0
    prior_share: float = 1.0
    median_gap: float = 0.0
    extra_df: int = 0
    overlap: float = 0.0

    def table(self, X: Floats) -> Floats:
        """Return a constant and the standardised columns."""
        return np.column_stack([np.ones(len(X)), (X[:, self.columns] - self.centre) / self.scale])

    def to_data(self) -> Floats:
        """Return the matrix that puts coefficients on `table` onto the data's own scale."""
        matrix = np.diag(np.append(1, 1 / self.scale))
        matrix[0, 1:] = -self.centre / self.scale
        return matrix

    def including(self, columns: Ints, centre: Floats, scale: Floats) -> "Heterogeneity":
        """Let some more columns adapt, as unused ones. Those already here stay as they are."""
        new = ~np.isin(columns, self.columns)
        zeros = np.zeros(new.sum())
        return replace(
            self,
            columns=np.append(self.columns, columns[new]),
            used=np.append(self.used, zeros.astype(bool)),
            centre=np.append(self.centre, centre[new]),
            scale=np.append(self.scale, scale[new]),
            direction=np.append(self.direction, zeros),
            within=np.append(self.within, zeros),
            strength=np.append(self.strength, zeros),
        )

    def prior_root(self, more: Floats | float = 0.0) -> Floats:
        """Return a root of the prior's covariance, given any `more` evidence."""
        return prior_root(self.evidence + more, self.unit, self.direction, self.used, self.overlap)

    def covariance_in_a_new_environment(self) -> Floats:
        """Return that of its coefficients on `table`: the prior's, plus sampling error."""
        root = self.prior_root()
        in_use = slice(len(self.covariance))
        covariance = self.prior_share * root @ root.T
        covariance[in_use, in_use] += self.covariance
        return covariance

    def noise_limits(self, mean: Floats, tail: float) -> Floats:
        """Return a lower and an upper quantile of the standardised noise at each `mean`.

        Beyond the last quantile, the tails are taken as normal. The skew of a count falls with the
        root of its mean, so above `usual_count` the quantiles move towards the normal's.
        """
        stretch = max(special.ndtri(tail) / special.ndtri(LEVELS[0]), 1)
        seen = np.interp([tail, 1 - tail], LEVELS, self.quantiles_within) * stretch
        if np.isinf(self.usual_count):
            return seen
        normal = special.ndtri([tail, 1 - tail])
        skew_left = 1 / np.sqrt(np.maximum(mean / self.usual_count, 1))
        return normal + skew_left * (seen - normal)
