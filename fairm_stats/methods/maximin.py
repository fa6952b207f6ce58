"""The two rules that go by the name Maximin."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from fairm_stats._typing import Floats
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.logistic import LogisticFits
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.solver import solve_lasso
from fairm_stats.moments.sample import Sample
from fairm_stats.progress import track
from fairm_stats.screen.terms import Terms

_LEAST_WEIGHT = 1e-6  # keeps every environment's columns in the weighted problem


def mix(lasso: Lasso, terms: Terms, sample: Sample, seed: int) -> tuple[Fit, Floats]:
    """Return the convex mix of per-environment Lassos with the least variance, and its weights."""
    moments, scaling = lasso.moments, lasso.moments.scaling
    columns = np.flatnonzero(terms.fitted)
    rules, converged = [], True
    for env in track(range(len(moments.sizes)), "environments"):
        local = Lasso(
            sample.take(sample.env == env).moments(seed, lasso.penalty.binomial), lasso.penalty
        )
        own = local.moments.scaling
        fit = local.fit(columns[~own.constant[columns]])
        level, slopes = fit.on_data_scale(own)
        rules.append(
            np.append(slopes * np.sqrt(scaling.variance[:-1]), level + slopes @ scaling.mean[:-1])
        )
        converged &= fit.converged
    coefs, intercepts = np.array(rules)[:, :-1], np.array(rules)[:, -1]

    used = np.flatnonzero(coefs.any(axis=0))
    z = moments.rows(used) - moments.origin(used, lasso.penalty.intercept)
    root = np.asarray(np.linalg.qr(z @ coefs[:, used].T, mode="r"))
    root /= max(np.abs(root).max(), 1e-300)
    # Non-negative least squares with the sum as a further row is exact up to rescaling.
    weights = optimize.nnls(np.vstack([root, np.ones(len(rules))]), np.eye(len(root) + 1)[-1])[0]
    weights /= weights.sum()
    recentre = lasso.penalty.intercept and not lasso.penalty.binomial
    intercept = scaling.mean[-1] if recentre else weights @ intercepts
    return Fit(weights @ coefs, intercept, converged=converged), weights


def least_worst(lasso: Lasso, terms: Terms) -> tuple[Fit, Floats]:
    """Minimise the worst environment's penalised training risk; also return the dual weights.

    The dual is concave in the environments' weights. Its value is that of a weighted Lasso, and
    its gradient is that Lasso's risk in each environment.
    """
    moments, intercept, binomial = lasso.moments, lasso.penalty.intercept, lasso.penalty.binomial
    columns = np.flatnonzero(terms.fitted)
    origin = moments.origin(columns, intercept)
    z, y = moments.rows(columns) - origin, moments.response()
    unit = 1.0 if binomial else float(np.sqrt(moments.scaling.variance[-1]))
    centre = moments.scaling.mean[-1] if intercept and not binomial else 0.0
    pooled = lasso.fit(columns)
    alpha = pooled.alpha / unit if len(columns) else 0.0
    y, b = (y - centre) / unit, pooled.coef[columns] / unit
    level, solved = 0.0, True

    def negative_dual(weights: Floats) -> tuple[float, Floats]:
        nonlocal level, b, solved
        row_weights = (weights / moments.sizes)[moments.env] / weights.sum()
        level, b, solved = _weighted_lasso(z, y, row_weights, alpha, b, lasso)
        losses = lasso.losses(y, level + z @ b) / (1 if binomial else 2)
        risks = np.bincount(moments.env, losses) / moments.sizes
        return -(weights @ risks + alpha * np.abs(b).sum()), -risks

    weights, found = _minimise_on_simplex(negative_dual, moments.sizes / moments.n)
    negative_dual(weights)
    coef = np.zeros(len(pooled.coef))
    coef[columns] = b * unit
    at_means = centre + float(level - origin @ b) * unit
    return Fit(coef, at_means, pooled.alpha, converged=found and solved), weights


def _weighted_lasso(
    z: Floats, y: Floats, weights: Floats, alpha: float, start: Floats, lasso: Lasso
) -> tuple[float, Floats, bool]:
    intercept = lasso.penalty.intercept
    if lasso.penalty.binomial:
        fits = LogisticFits(z, y.round(), weights[None], intercept)
        fits.coefs[0, 1:] = start
        converged = fits.solve(alpha, 1e-6, range(1))
        return fits.coefs[0, 0], fits.coefs[0, 1:], converged
    centre, level = weights @ z * intercept, weights @ y * intercept
    root = (z - centre) * np.sqrt(weights[:, None])
    cross = root.T @ ((y - level) * np.sqrt(weights))
    b, converged = solve_lasso(root.T @ root, cross, alpha, start, 1e-12)
    return level - centre @ b, b, converged


def _minimise_on_simplex(
    objective: Callable[[Floats], tuple[float, Floats]], start: Floats
) -> tuple[Floats, bool]:
    # The optimiser's tolerance is absolute, and a close fit has tiny risks.
    size = max(abs(objective(start)[0]), 1e-16)
    result = optimize.minimize(
        lambda weights: tuple(part / size for part in objective(weights)),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(_LEAST_WEIGHT, 1)] * len(start),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    return result.x, bool(result.success)
