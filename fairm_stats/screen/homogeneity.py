"""The test that a quantity has one mean in all environments.

For a quantity u with pooled mean m and variance v, the statistic is
``sum_e n_e (mean_e(u) - m)**2 / v``: N times the share of u's variance that lies between
environments. For normal u that share has a beta distribution, and the statistic is close to
chi-squared on K - 1 degrees of freedom.

Products of columns are far from normal, and a few extreme rows in a small environment can inflate
the statistic without limit. So a statistic over its threshold must be confirmed by the saddlepoint
statistic of Robinson, Ronchetti and Young (2003), which has the same reference distribution but
takes its tail from the observed values of u.
"""

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import group_sums
from fairm_stats.numerics.ratio import ratio_or_zero

CONSTANT = 1e-10  # a variance below this, of a quantity made from standardised columns, is rounding
_TILTS = 0.025 * 2.0 ** np.arange(9)  # in units of 1 / sd(u); each is twice the last
_LEAST_EXPONENT = -700  # exp() of less is subnormal, which is slow
_LEAST_WEIGHT = 1e-100  # and the square of this is not
_SERIES_BELOW = 1e-4  # Bennett's function loses its digits below this, and is x**2 / 2


def threshold(level: float, sizes: Ints) -> float:
    """Return the value that the statistic exceeds with probability `level`."""
    between, within = _degrees_of_freedom(sizes)
    return float(sizes.sum() * special.betainccinv(between / 2, within / 2, level))


def p_value(statistic: Floats, sizes: Ints) -> Floats:
    """Return the probability of a statistic at least this large."""
    between, within = _degrees_of_freedom(sizes)
    share_within = np.clip(1 - statistic / sizes.sum(), 0, 1)
    return special.betainc(within / 2, between / 2, share_within)


def _degrees_of_freedom(sizes: Ints) -> tuple[int, float]:
    """Return those between and within environments."""
    return len(sizes) - 1, max(sizes.sum() - len(sizes), 1)


def standardised(distance: Floats, variance: Floats) -> Floats:
    """Return a distance in standard deviations; 0 for a quantity that is constant."""
    return distance / np.sqrt(np.where(variance > CONSTANT, variance, np.inf))


def standard_gaps(env_means: Floats, variance: Floats, sizes: Ints) -> Floats:
    """Return each environment's distance from the pooled mean, in standard deviations of u."""
    return standardised(env_means - sizes @ env_means / sizes.sum(), variance)


def rescaled(centred: Floats, moments: Moments) -> Floats:
    """Give rows that are centred within environments the variance that centring took away."""
    return centred * np.sqrt(moments.sizes / _df(moments))[moments.env, None]


def covariance_gaps(sums: Floats, variance: Floats, moments: Moments) -> Floats:
    """Return `standard_gaps` for each environment's sums of products about its own means.

    A covariance rests on max(n_e - 1, 1) degrees of freedom. Its gap is scaled so that the
    statistic weighs it by those. Weighing by n_e would double it in environments of two rows.
    """
    df = _df(moments)
    return standard_gaps(sums / df[:, None], variance, df) * np.sqrt(df / moments.sizes)[:, None]


def _df(moments: Moments) -> Ints:
    return np.maximum(moments.sizes - 1, 1)


def gaps_and_reach(
    sums: Floats, squares: Floats, bound: Floats, sizes: Ints
) -> tuple[Floats, Floats]:
    """From sums of u and u**2 and a bound on |u|, return the standard gaps and u's reach."""
    mean = sums.sum(axis=0) / sizes.sum()
    variance = squares / sizes.sum() - mean**2
    gaps = standard_gaps(sums / sizes[:, None], variance, sizes)
    return gaps, standardised(bound + np.abs(mean), variance)


def surely_exceeds(statistic: Floats, reach: Floats, limit: float, sizes: Ints) -> Floats:
    """Say where Bennett's inequality puts the saddlepoint statistic over `limit`.

    `reach` bounds the distance of u from its mean, in standard deviations. With x the reach times
    the largest possible gap, the saddlepoint statistic is at least ``2 h(x) / x**2`` of the plain
    one, where h(x) = (1 + x) log(1 + x) - x. This spares the rows if the evidence is overwhelming.
    """
    x = np.maximum(reach * np.sqrt(statistic / sizes.min()), _SERIES_BELOW)
    return statistic * 2 * ((1 + x) * np.log1p(x) - x) / x**2 > limit


def confirmed_statistic(u: Floats, gaps: Floats, moments: Moments) -> Floats:
    """Return the smaller of the plain and the saddlepoint statistic.

    They are ``sum_e n_e gap_e**2`` and ``2 sum_e n_e I(gap_e)``, with the rate function I of
    `_rate`. Weights and clusters divide each n_e by its design effect.

    Parameters
    ----------
    u : ndarray, shape (rows, m)
        The values of m quantities, on the rows of `moments`.
    gaps : ndarray, shape (K, m)
        Their `standard_gaps`.
    moments : Moments
        Gives the rows' weights, environments and clusters.
    """
    shares = moments.mass / moments.mass.sum()
    u = np.array(u, order="F")  # the sums below run down few, long columns
    u -= shares @ u
    spread = np.sqrt(shares @ (u * u))
    u /= np.where(spread > 0, spread, 1.0)
    sizes = moments.sizes[:, None]
    if moments.needs_robust_variances:
        sizes = sizes / _design_effects(u, moments)
        gaps = gaps - (sizes * gaps).sum(axis=0) / sizes.sum(axis=0)
    rate = np.where(gaps > 0, _rate(u, shares, np.abs(gaps)), _rate(-u, shares, np.abs(gaps)))
    plain = (sizes * gaps**2).sum(axis=0)
    return np.where(spread > 0, np.minimum(plain, 2 * (sizes * rate).sum(axis=0)), plain)


def _design_effects(u: Floats, moments: Moments) -> Floats:
    """Return each environment's design effect for each standardised column of u.

    Its own is noisy. So none counts as more precise than all do together, or than independent rows.
    """
    variances = variances_of_totals(u, moments)
    own = variances / moments.sizes[:, None]
    overall = np.maximum(variances.sum(axis=0) / moments.n, 1)
    return np.maximum(own, overall)


def variances_of_totals(u: Floats, moments: Moments) -> Floats:
    """Return the variance of each environment's total of u, from its clusters or its rows."""
    env = moments.env
    sizes = moments.sizes
    means = group_sums(u, env, len(sizes), moments.weights) / sizes[:, None]
    centred = (u - means[env]) * (moments.mass / np.sqrt(moments.copies))[:, None]
    return np.nan_to_num(clusters.variance_of_sum(centred, moments.unit, env))


def _rate(u: Floats, shares: Floats, gaps: Floats) -> Floats:
    """Evaluate ``I(x) = max_t (t x - log E exp(t u))`` at positive `gaps`.

    I is known, with its slope t, at the mean of each tilted distribution. Its square root is nearly
    straight between those points, so a few tilts suffice. Beyond the last it follows the tangent.
    """
    means, rates = _tilted(u, shares)
    roots = np.sqrt(np.maximum(rates, 0))
    left = np.minimum((gaps[None] >= means[1:, None]).sum(axis=0), len(_TILTS) - 1)
    x0, x1 = (np.take_along_axis(means, end, axis=0) for end in (left, left + 1))
    y0, y1 = (np.take_along_axis(roots, end, axis=0) for end in (left, left + 1))
    interpolated = (y0 + (y1 - y0) * ratio_or_zero(gaps - x0, x1 - x0)) ** 2
    tangent = rates[-1] + _TILTS[-1] * (gaps - means[-1])
    return np.where(gaps > means[-1], tangent, interpolated)


def _tilted(u: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return u's mean under the weights exp(t u), and I there, for t = 0 and each of the tilts."""
    top = u.max(axis=0)
    below = u - top  # so that no weight overflows
    weights = np.exp(np.maximum(_TILTS[0] * below, _LEAST_EXPONENT))
    below *= shares[:, None]
    means, rates = np.zeros((2, len(_TILTS) + 1, u.shape[1]))
    for i, tilt in enumerate(_TILTS, start=1):
        total = shares @ weights
        shortfall = np.einsum("ij,ij->j", weights, below) / total
        means[i] = top + shortfall
        rates[i] = tilt * shortfall - np.log(total)
        weights += _LEAST_WEIGHT
        weights *= weights  # doubles the tilt
    return means, rates
