"""Choose the columns that a fill reads."""

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.gaps.fill import Fill
from fairm_stats.numerics.ratio import ratio_or_zero

# A row's time grows with the cube of its gaps among the sources, and a file with their square.
MAX_SOURCES = 200
_MAX_FOLLOWERS = 400


def learn_fill(X: Floats, weights: Floats, terms: Ints, allowed: Mask, in_use: Ints) -> Fill:
    """Learn a fill that reads none but the `allowed` design columns.

    Parameters
    ----------
    X : ndarray
        The design columns and then any indicators, with NaN for gaps.
    weights, terms : ndarray
        The weight of each row, and the term of each of those columns.
    allowed : ndarray of bool
        The design columns that a fit may use. The others follow, so that a term that is left out
        cannot come back through the gaps of others.
    in_use : ndarray
        The columns that an earlier fit used, heaviest first. They matter only in wide data.
    """
    sources = np.flatnonzero(allowed)
    if len(sources) > MAX_SOURCES:
        sources = _with_neighbours(X[:, : len(allowed)], weights, allowed, in_use)
    only_by_mean = np.setdiff1d(terms[np.flatnonzero(allowed)], terms[sources])
    followers = np.setdiff1d(np.flatnonzero(~np.isin(terms, only_by_mean)), sources)
    return Fill.learn(X, weights, sources, followers[:_MAX_FOLLOWERS])


def _with_neighbours(X: Floats, weights: Floats, allowed: Mask, in_use: Ints) -> Ints:
    """Return the columns in use and, while there is room, those most correlated with one of them.

    A squared correlation counts above 2 log(pairs) / n, about the largest that chance gives.
    """
    in_use = in_use[allowed[in_use]][:MAX_SOURCES]
    if not len(in_use):
        return in_use
    means = Fill.learn(X, weights)
    z = np.nan_to_num(ratio_or_zero(X - means.mean, means.scale), copy=False)
    shares = weights / weights.sum()
    nearness = (((z[:, in_use].T * shares) @ z) ** 2).max(axis=0)
    by_chance = 2 * np.log(len(in_use) * allowed.sum()) * (shares @ shares)
    others = np.setdiff1d(np.flatnonzero(allowed & (nearness > by_chance)), in_use)
    others = others[np.argsort(-nearness[others], kind="stable")]
    return np.sort(np.append(in_use, others)[:MAX_SOURCES])
