"""Which rows count as independent, and the variance of a sum over them.

Rows of one cluster may be dependent. But one cluster alone says nothing of how clusters vary. So
within an environment that is a single cluster, as when the site is the cluster, the rows are the
units, and what follows is conditional on that cluster.
"""

import numpy as np
from scipy import sparse

from fairm_stats._typing import Floats, Ints


def renumbered(cluster: Ints) -> Ints | None:
    """Number the clusters of some rows from 0. A single one is none."""
    codes = np.unique(cluster, return_inverse=True)[1]
    return codes if codes.any() else None


def units(cluster: Ints | None, env: Ints) -> Ints:
    """Number the independent units within environments from 0, and return each row's."""
    rows = np.arange(len(env))
    if cluster is None:
        return rows
    cell = np.unique(cluster * (env.max() + 1) + env, return_inverse=True)[1]
    clusters_in_env = np.bincount(group_of_each(cell, env))
    own = np.where(clusters_in_env[env] > 1, cell, len(env) + rows)
    return np.unique(own, return_inverse=True)[1]


def totals(values: Floats, unit: Ints) -> Floats:
    """Sum the rows of `values` within each unit."""
    if values.ndim == 1:
        return np.bincount(unit, values)
    n = len(unit)
    return sparse.csc_array((np.ones(n), unit, np.arange(n + 1))) @ values


def variance_of_sum(values: Floats, unit: Ints, group: Ints, fitted: int = 1) -> Floats:
    """Return the variance of each group's sum of values that have been centred within it.

    With G units in a group, it is G / (G - `fitted`) times the sum of their squared totals, and
    NaN if no unit is spare. Each unit lies in one group.
    """
    owner = group_of_each(unit, group)
    count = np.bincount(owner)
    correction = count / np.where(count > fitted, count - fitted, np.nan)
    return (totals(totals(values, unit) ** 2, owner).T * correction).T


def correlation(values: Floats, unit: Ints) -> Floats:
    """Return the correlation within a unit, from 0 to 1, of each column of centred values."""
    sizes = np.bincount(unit)
    squares = (values**2).sum(axis=0)
    mean_product = ((totals(values, unit) ** 2).sum(axis=0) - squares) / max(sizes @ (sizes - 1), 1)
    variance = np.where(squares > 0, squares / len(unit), np.inf)
    return np.clip(mean_product / variance, 0, 1)


def effective_rows(weights: Floats, unit: Ints | None = None, within: Floats | float = 1) -> Floats:
    """Return Kish's effective number of rows, if those of a unit have the correlation `within`."""
    of_rows = weights @ weights
    of_units = of_rows if unit is None else (np.bincount(unit, weights) ** 2).sum()
    return weights.sum() ** 2 / (within * of_units + (1 - within) * of_rows)


def independent(weights: Floats, unit: Ints, within: float) -> Floats:
    """Scale weights so that they sum to the number of independent rows that they are worth."""
    weights = weights * effective_rows(weights) / weights.sum()
    return weights / (1 + within * (np.bincount(unit)[unit] - 1))


def group_of_each(unit: Ints, group: Ints) -> Ints:
    """Return the group in which each unit lies."""
    owner = np.zeros(unit.max() + 1, dtype=np.intp)
    owner[unit] = group
    return owner
