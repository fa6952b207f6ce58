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

_TILTS = 0.025 * 2.0 ** np.arange(9)  # in units of 1 / sd(u)


def threshold(level: float, sizes: Ints) -> float:
    """Return the value that the statistic exceeds with probability `level`."""
    n, n_envs = sizes.sum(), len(sizes)
    return float(n * special.betainccinv((n_envs - 1) / 2, max(n - n_envs, 1) / 2, level))


def p_value(statistic: Floats, sizes: Ints) -> Floats:
    """Return the probability of a statistic at least this large."""
    n, n_envs = sizes.sum(), len(sizes)
    return special.betainc(
        max(n - n_envs, 1) / 2, (n_envs - 1) / 2, np.clip(1 - statistic / n, 0, 1)
    )


def standard_gaps(env_means: Floats, variance: Floats, sizes: Ints) -> Floats:
    """Return each environment's distance from the pooled mean, in standard deviations of u."""
    gaps = env_means - sizes @ env_means / sizes.sum()
    return gaps / np.sqrt(np.where(variance > 1e-10, variance, np.inf))


def gaps_and_reach(
    sums: Floats, squares: Floats, bound: Floats, sizes: Ints
) -> tuple[Floats, Floats]:
    """From sums of u and u**2 and a bound on |u|, return the standard gaps and u's reach."""
    mean = sums.sum(axis=0) / sizes.sum()
    variance = squares / sizes.sum() - mean**2
    gaps = standard_gaps(sums / sizes[:, None], variance, sizes)
    return gaps, (bound + np.abs(mean)) / np.sqrt(np.maximum(variance, 1e-10))


def surely_exceeds(statistic: Floats, reach: Floats, limit: float, sizes: Ints) -> Floats:
    """Say where Bennett's inequality puts the saddlepoint statistic over `limit`.

    `reach` bounds the distance of u from its mean, in standard deviations. This spares the rows
    wherever the evidence is overwhelming.
    """
    x = np.maximum(reach * np.sqrt(statistic / sizes.min()), 1e-4)
    return statistic * 2 * ((1 + x) * np.log1p(x) - x) / x**2 > limit


def confirmed_statistic(u: Floats, gaps: Floats, moments: Moments) -> Floats:
    """Return the smaller of the plain and the saddlepoint statistic.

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
        # No environment counts as more precise than all do together, or than independent rows.
        own = variances_of_totals(u, moments)
        sizes = sizes / np.maximum(own / sizes, np.maximum(own.sum(axis=0) / moments.n, 1))
        gaps = gaps - (sizes * gaps).sum(axis=0) / sizes.sum(axis=0)
    rate = np.where(gaps > 0, _rate(u, shares, np.abs(gaps)), _rate(-u, shares, np.abs(gaps)))
    plain = (sizes * gaps**2).sum(axis=0)
    return np.where(spread > 0, np.minimum(plain, 2 * (sizes * rate).sum(axis=0)), plain)


def variances_of_totals(u: Floats, moments: Moments) -> Floats:
    """Return the variance of each environment's total of u, from its clusters or its rows."""
    env, sizes = moments.env, moments.sizes
    means = group_sums(u, env, len(sizes), moments.weights) / sizes[:, None]
    centred = (u - means[env]) * (moments.mass / np.sqrt(moments.copies))[:, None]
    return np.nan_to_num(clusters.variance_of_sum(centred, moments.unit, env))


def _rate(u: Floats, shares: Floats, gaps: Floats) -> Floats:
    """Evaluate the Legendre transform of u's cumulant generating function at positive `gaps`.

    The transform is known, with its slope, at the mean of each tilted distribution. Its square
    root is nearly straight between those points, so a few tilts suffice.
    """
    top = u.max(axis=0)
    below = u - top
    weights = np.exp(np.maximum(_TILTS[0] * below, -700))
    below *= shares[:, None]
    means, rates = np.zeros((2, len(_TILTS) + 1, u.shape[1]))
    for i, tilt in enumerate(_TILTS, start=1):
        total = shares @ weights
        shortfall = np.einsum("ij,ij->j", weights, below) / total
        means[i], rates[i] = top + shortfall, tilt * shortfall - np.log(total)
        weights += 1e-100  # keeps clear of slow subnormal numbers
        weights *= weights
    roots = np.sqrt(np.maximum(rates, 0))
    left = np.minimum((gaps[None] >= means[1:, None]).sum(axis=0), len(_TILTS) - 1)
    x0, x1, y0, y1 = (np.take_along_axis(a, left + i, 0) for a in (means, roots) for i in (0, 1))
    inside = (y0 + (y1 - y0) * (gaps - x0) / np.maximum(x1 - x0, 1e-12)) ** 2
    return np.where(gaps > means[-1], rates[-1] + _TILTS[-1] * (gaps - means[-1]), inside)
