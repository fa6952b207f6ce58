"""How much a regression differs among environments.

Least squares is fitted three ways: with all coefficients for each environment ("separate"), with
common slopes and an intercept for each ("within"), and pooled. Slope drift compares the first two,
and level drift the last two. The response is standardised, so both are shares of its variance.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.numerics.linalg import RIDGE, ridge_solve
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.screen.working import DesignEffects, Working

SIGNIFICANT = 3  # standard errors; less than that is taken for chance
_ENOUGH_DF = 30  # an environment with this many counts in full towards the noise
_EXACT_FIT = 1e-8  # a residual variance below this is rounding


class Drift(NamedTuple):
    """The three regressions on one set of columns or, in arrays, on several.

    Attributes
    ----------
    risk, risk_within
        The residual variances of the pooled and the within fit, times 1 + columns / rows. That is
        what new rows would give, as by Mallows' Cp.
    of_slopes, of_levels
        What each drift has beyond three standard errors.
    raw_slopes
        The slope drift itself, which may be negative.
    columns
        The rank of the set.
    p_value
        Of Chow's test for one regression everywhere.
    variance
        The residual variance of the pooled fit.
    rows
        The number of independent rows.
    """

    risk: Any
    risk_within: Any
    of_slopes: Any
    of_levels: Any
    raw_slopes: Any
    columns: Any
    p_value: Any
    variance: Any
    rows: Any

    @property
    def total(self) -> Any:
        """Both kinds of drift together."""
        return self.of_slopes + self.of_levels


class Fits(NamedTuple):
    """Residual sums of squares and ranks.

    The last axis has each environment's own regression, then the within fit, then the pooled one.
    """

    rss: Floats
    rank: Floats


class Ridge(NamedTuple):
    """Regressions on the columns S of a scatter matrix G, or of each in a stack.

    Attributes
    ----------
    inverse : ndarray
        A = (G_SS + RIDGE I)^-1.
    slopes : ndarray
        A times the cross products of S with each response.
    """

    inverse: Floats
    slopes: Floats

    @classmethod
    def of(cls, grams: Floats, cross: Floats) -> "Ridge":
        """Solve for both at once. Slopes from a nearly singular inverse would be poor."""
        k = grams.shape[-1]
        identity = np.broadcast_to(np.eye(k), grams.shape)
        both = ridge_solve(grams, np.concatenate([identity, cross], axis=-1))
        return cls(both[..., :k], both[..., k:])

    @property
    def rank(self) -> Floats:
        """The trace of the hat matrix, |S| - RIDGE tr(A)."""
        return self.inverse.shape[-1] - RIDGE * np.einsum("...jj->...", self.inverse)


def drift_of(working: Working, columns: Ints) -> Drift:
    """Describe the regressions on one set of columns, holding one environment's at a time."""
    within = np.zeros((len(columns) + 1, len(columns) + 1))
    fits = []
    for scatter in working.scatters(columns):
        within += scatter
        fits.append(_rss_and_rank(scatter))
    fits.append(_rss_and_rank(within))
    fits.append(_rss_and_rank(within + working.scatter_between(columns)))
    return describe(Fits(*np.array(fits).T), working, working.design_effects(columns))


def _rss_and_rank(scatter: Floats) -> tuple[float, float]:
    """Regress the last column on the others. Constant ones add nothing, and are skipped."""
    used = np.flatnonzero(scatter.diagonal()[:-1] > RIDGE**2)
    cross = scatter[used, -1]
    fit = Ridge.of(scatter[used][:, used], cross[:, None])
    return scatter[-1, -1] - cross @ fit.slopes[:, 0], float(fit.rank)


class _Residuals(NamedTuple):
    """A residual sum of squares, and its degrees of freedom."""

    rss: Floats
    df: Floats

    @property
    def variance(self) -> Floats:
        return self.rss / np.maximum(self.df, 1)


def describe(fits: Fits, working: Working, design_effects: DesignEffects) -> Drift:
    """Turn the sums of squares of one set, or of one in each row, into drifts and risks."""
    sizes = working.moments.sizes
    n = float(sizes.sum())
    rss = np.maximum(fits.rss, 0)
    df = np.maximum(np.r_[sizes - 1, n - len(sizes), n - 1] - fits.rank, 0)
    by_env = _Residuals(rss[..., :-2], df[..., :-2])
    separate = _Residuals(by_env.rss.sum(axis=-1), by_env.df.sum(axis=-1))
    within = _Residuals(rss[..., -2], df[..., -2])
    pooled = _Residuals(rss[..., -1], df[..., -1])

    # Separate fits that leave no degree of freedom show nothing of the slopes. They take the
    # within fit's variance, which makes the slope drift 0.
    testable = separate.df >= 1
    least = max(working.floor, _EXACT_FIT)
    within_variance = np.maximum(within.variance, least)
    separate_variance = np.where(testable, np.maximum(separate.variance, least), within_variance)
    noise = _root_mean_square_variance(by_env)
    slopes = _Gain.between(within, separate, design_effects.slopes)
    levels = _Gain.between(pooled, within, design_effects.levels)
    of_slopes = slopes.significant_excess(separate_variance, noise)
    of_levels = levels.significant_excess(within_variance, noise)
    p_value = _chow(slopes, levels, separate_variance, separate.df)

    rank = fits.rank[..., -1]
    independent_rows = n / max(design_effects)
    optimism = 1 + rank / independent_rows
    total_df = max(n - 1, 1)
    return Drift(
        risk=pooled.variance * optimism,
        risk_within=within.variance * optimism,
        of_slopes=of_slopes / total_df,
        of_levels=of_levels / total_df,
        raw_slopes=slopes.excess(separate_variance) / total_df,
        columns=rank,
        p_value=np.where(testable, p_value, 0),
        variance=pooled.variance,
        rows=np.full(rank.shape, independent_rows),
    )


class _Gain(NamedTuple):
    """The fall in the residual sum of squares that q more parameters bring.

    If they are needless, it is about ``d sigma**2`` times a chi-squared on q degrees of freedom,
    where d is the design effect. So its mean is ``d q sigma**2``, and its standard deviation is
    ``d sqrt(2 q) sigma**2``.
    """

    fall: Floats
    q: Floats
    design_effect: float

    @classmethod
    def between(cls, smaller: _Residuals, larger: _Residuals, design_effect: float) -> "_Gain":
        """Compare two nested models."""
        return cls(smaller.rss - larger.rss, np.maximum(smaller.df - larger.df, 0), design_effect)

    def by_chance(self, variance: Floats) -> Floats:
        """Return the mean fall from needless parameters."""
        return self.design_effect * self.q * variance

    def excess(self, variance: Floats) -> Floats:
        """Return the fall beyond that."""
        return self.fall - self.by_chance(variance)

    def significant_excess(self, variance: Floats, noise: Floats) -> Floats:
        """Return the excess beyond three standard errors, for the larger of two variances."""
        standard_error = self.design_effect * np.sqrt(2 * self.q) * np.maximum(noise, variance)
        return np.maximum(self.excess(variance) - SIGNIFICANT * standard_error, 0)


def _root_mean_square_variance(by_env: _Residuals) -> Floats:
    """Return the root mean square of the environments' residual variances.

    Where they differ, a gain's standard deviation follows this and not their mean: each environment
    has as many parameters, whatever its size. ``rss**2 / (df (df + 2))`` is unbiased for sigma**4.
    """
    weights = np.minimum(by_env.df, _ENOUGH_DF)
    squares = by_env.rss**2 / np.maximum(by_env.df * (by_env.df + 2), 1)
    return np.sqrt((weights * squares).sum(axis=-1) / np.maximum(weights.sum(axis=-1), 1))


def _chow(slopes: _Gain, levels: _Gain, variance: Floats, residual_df: Floats) -> Floats:
    """Return the p-value of Chow's F: both gains together, over their mean by chance."""
    fall = np.maximum(slopes.fall + levels.fall, 0)
    ratio = ratio_or_zero(fall, slopes.by_chance(variance) + levels.by_chance(variance))
    return np.where(ratio > 0, special.fdtrc(slopes.q + levels.q, residual_df, ratio), 1)
