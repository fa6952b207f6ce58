"""Small regressions without an L1 penalty.

statsmodels' GLM takes no normal prior, raises on separation, and is slow to call in a loop.
"""

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family
from fairm_stats.moments.sums import group_sums
from fairm_stats.numerics.linalg import least_squares

_MAX_STEPS = 40


def fit_glm(
    table: Floats,
    y: Floats,
    offset: Floats,
    weights: Floats,
    family: Family,
    precision: float = 0.0,
    groups: Ints | None = None,
    tol: float = 1e-10,
) -> tuple[Floats, Floats]:
    """Minimise ``weights @ deviance / 2 + precision * |b|**2 / 2``; return b and the predictor.

    Each of any `groups` gets an intercept of its own, under the same prior. Newton's method starts
    from the `offset`, and stops when a step gains less than `tol`.
    """
    b, eta = np.zeros(table.shape[1]), offset
    levels = np.zeros(0 if groups is None else groups.max() + 1)
    value = weights @ family.deviance(y, eta) / 2
    for _ in range(_MAX_STEPS):
        rows = family.linearise(y, eta)
        curvature, residuals = weights * rows.information, weights * rows.score
        root = table * np.sqrt(curvature[:, None])
        hessian = root.T @ root + precision * np.eye(len(b))
        slope = residuals @ table - precision * b
        if groups is None:
            step, rise = least_squares(hessian, slope), levels
            change = table @ step
        else:
            mass = np.bincount(groups, curvature) + precision
            means = group_sums(table, groups, len(mass), curvature) / mass[:, None]
            own = np.bincount(groups, residuals) - precision * levels
            step = least_squares(hessian - (means.T * mass) @ means, slope - own @ means)
            rise = own / mass - means @ step
            change = table @ step + rise[groups]
        for length in 0.5 ** np.arange(40):
            moved = b + length * step, levels + length * rise, eta + length * change
            prior = precision * (moved[0] @ moved[0] + moved[1] @ moved[1])
            trial = (weights @ family.deviance(y, moved[2]) + prior) / 2
            if trial <= value:
                break
        (b, levels, eta), gain, value = moved, value - trial, trial
        if not gain > tol:
            break
    return b, eta
