"""The two rules that go by the name Maximin."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from fairm_stats._typing import Floats
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.newton import Newton
from fairm_stats.lasso.path import ALL_ROWS, Fit
from fairm_stats.moments.sample import Sample
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.progress import track
from fairm_stats.screen.terms import Terms

_LEAST_WEIGHT = 1e-6  # keeps every environment's columns in the weighted problem


def mix(lasso: Lasso, terms: Terms, sample: Sample, seed: int) -> tuple[Fit, Floats]:
    """Return the convex mix of per-environment Lassos with the least variance, and its weights."""
    moments, scaling = lasso.moments, lasso.moments.scaling
    columns = np.flatnonzero(terms.fitted)
    rules, converged = [], True
    for env in track(range(len(moments.sizes)), "environments"):
        local = Lasso.of(sample.take(sample.env == env), lasso.objective, seed)
        own = local.moments.scaling
        fit = local.fit(columns[~own.constant[columns]])
        level, slopes = fit.on_data_scale(own)
        rules.append(
            np.append(slopes * np.sqrt(scaling.variance[:-1]), level + slopes @ scaling.mean[:-1])
        )
        converged &= fit.converged
    coefs, intercepts = np.array(rules)[:, :-1], np.array(rules)[:, -1]

    used = np.flatnonzero(coefs.any(axis=0))
    z = moments.rows(used) - moments.origin(used, lasso.objective.intercept)
    z *= np.sqrt(moments.mass[:, None])
    root = np.asarray(np.linalg.qr(z @ coefs[:, used].T, mode="r"))
    root = ratio_or_zero(root, np.abs(root).max())
    # Non-negative least squares with the sum as a further row is exact up to rescaling.
    weights = optimize.nnls(np.vstack([root, np.ones(len(rules))]), np.eye(len(root) + 1)[-1])[0]
    weights /= weights.sum()
    recentre = lasso.objective.intercept and lasso.family.is_linear
    intercept = scaling.mean[-1] if recentre else weights @ intercepts
    return Fit(weights @ coefs, intercept, converged=converged), weights


def least_worst(lasso: Lasso, terms: Terms) -> tuple[Fit, Floats]:
    """Minimise the worst environment's penalised training risk; also return the dual weights.

    The dual is concave in the environments' weights. Its value is that of a weighted Lasso, and
    its gradient is that Lasso's risk in each environment.
    """
    moments, columns = lasso.moments, np.flatnonzero(terms.fitted)
    pooled = lasso.fit(columns)
    alphas = np.nan_to_num([pooled.alpha])
    setting = *lasso.ordered(columns), lasso.objective.intercept, lasso.family
    problem = Newton(moments, *setting, moments.mass[None])

    def negative_dual(weights: Floats) -> tuple[float, Floats]:
        problem.reweigh(moments.mass * (weights / moments.sizes)[moments.env])
        b = problem.solve(alphas, ALL_ROWS, final=True)[0, :, 0]
        losses = moments.mass * problem.evaluate(b[None]).deviance[0] / 2
        risks = np.bincount(moments.env, losses) / moments.sizes
        return -(weights @ risks + alphas[0] * np.abs(b[problem.solver.free :]).sum()), -risks

    weights, found = _minimise_on_simplex(negative_dual, moments.sizes / moments.n)
    negative_dual(weights)
    fit = problem.fit(alphas[0], 0.0, np.nan)
    return replace(fit, alpha=pooled.alpha, converged=found and fit.converged), weights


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
