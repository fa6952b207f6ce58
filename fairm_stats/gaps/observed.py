"""Weighted moments of the observed values of columns with NaN for gaps. Without any, they are NaN.

pandas has them without weights only.
"""

import numpy as np

from fairm_stats._typing import Floats

_ROUNDING = 1e-12


def means(z: Floats, weights: Floats) -> Floats:
    """Return the mean of each column."""
    gaps = np.isnan(z)
    return weights @ np.where(gaps, 0, z) / _or_nan(weights @ ~gaps)


def variances(centred: Floats, weights: Floats) -> Floats:
    """Return the variance of each centred column, over (n - 1) / n for Kish's effective n."""
    seen = ~np.isnan(centred)
    shares = weights / weights.sum()
    bessel = 1 - shares**2 @ seen / _or_nan(shares @ seen) ** 2
    return means(centred**2, weights) / np.maximum(bessel, _ROUNDING)


def mean_products(a: Floats, b: Floats, weights: Floats) -> Floats:
    """Return the mean of a_j b_k over the rows that have both."""
    in_a = ~np.isnan(a)
    in_b = ~np.isnan(b)
    totals = weights.sum() if in_a.all() and in_b.all() else _or_nan((in_a.T * weights) @ in_b)
    return (np.where(in_a, a, 0).T * weights) @ np.where(in_b, b, 0) / totals


def correlations(centred: Floats, weights: Floats, least_spread: float) -> Floats:
    """Correlate each pair of columns in the rows that have both; NaN if one is constant there."""
    present = np.where(np.isnan(centred), np.nan, 1)
    mean = mean_products(centred, present, weights)  # of column j, where column k is observed too
    variance = mean_products(centred**2, present, weights) - mean**2
    variance[variance <= least_spread**2] = np.nan
    covariance = mean_products(centred, centred, weights) - mean * mean.T
    return covariance / np.sqrt(variance * variance.T)


def _or_nan(totals: Floats) -> Floats:
    return np.where(totals > 0, totals, np.nan)
