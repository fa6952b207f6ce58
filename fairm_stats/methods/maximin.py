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
_LEAST_RISK = 1e-16  # of a standardised response; less is rounding
_SLSQP_OPTIONS = {"ftol": 1e-11, "maxiter": 500}


def mix(lasso: Lasso, terms: Terms, sample: Sample, seed: int) -> tuple[Fit, Floats]:
    """Return the convex mix of per-environment Lassos with the least variance, and its weights."""
    moments = lasso.moments
    fits = [
        _fit_alone(lasso, terms, sample.take(sample.env == env), seed)
        for env in track(range(len(moments.sizes)), "environments")
    ]
    coefs = np.array([fit.coef for fit in fits])
    used = np.flatnonzero(coefs.any(axis=0))
    z = moments.rows(used) - moments.origin(used, lasso.objective.intercept)
    z *= np.sqrt(moments.mass[:, None])
    weights = _shortest_mix(z @ coefs[:, used].T)

    if lasso.objective.intercept and lasso.family.is_linear:
        intercept = moments.scaling.mean[-1]
    else:
        intercept = weights @ [fit.intercept for fit in fits]
    return Fit(weights @ coefs, intercept, converged=all(fit.converged for fit in fits)), weights


def _fit_alone(lasso: Lasso, terms: Terms, rows: Sample, seed: int) -> Fit:
    """Fit one environment's `rows`, and express that for the columns as `lasso` scales them."""
    local = Lasso.of(rows, lasso.objective, seed)
    columns = np.flatnonzero(terms.fitted)
    fit = local.fit(columns[~local.moments.scaling.constant[columns]])
    level, slopes = fit.on_data_scale(local.moments.scaling)
    pooled = lasso.moments.scaling
    coef = slopes * np.sqrt(pooled.variance[:-1])
    return Fit(coef, level + slopes @ pooled.mean[:-1], converged=fit.converged)


def _shortest_mix(predictions: Floats) -> Floats:
    """Return the w on the simplex that minimises ``|predictions @ w|``.

    Up to a factor, it is the w >= 0 that minimises ``|R w|**2 + (sum(w) - 1)**2``, for any multiple
    R of the predictions' triangular factor. That is non-negative least squares.
    """
    root = np.asarray(np.linalg.qr(predictions, mode="r"))
    root = ratio_or_zero(root, np.abs(root).max())
    design = np.vstack([root, np.ones(root.shape[1])])
    weights, _ = optimize.nnls(design, np.append(np.zeros(len(root)), 1))
    return weights / weights.sum()


def least_worst(lasso: Lasso, terms: Terms) -> tuple[Fit, Floats]:
    """Minimise the worst environment's penalised training risk; also return the dual weights.

    The dual is concave in the environments' weights. Its value is that of a weighted Lasso, and
    its gradient is that Lasso's risk in each environment.
    """
    moments = lasso.moments
    columns = np.flatnonzero(terms.fitted)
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
    negative_dual(weights)  # leaves the solver at the optimum
    fit = problem.fit(alphas[0], 0.0, np.nan)
    return replace(fit, alpha=pooled.alpha, converged=found and fit.converged), weights


def _minimise_on_simplex(
    objective: Callable[[Floats], tuple[float, Floats]], start: Floats
) -> tuple[Floats, bool]:
    # The optimiser's tolerance is absolute, and a close fit has tiny risks.
    size = max(abs(objective(start)[0]), _LEAST_RISK)
    result = optimize.minimize(
        lambda weights: tuple(part / size for part in objective(weights)),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(_LEAST_WEIGHT, 1)] * len(start),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options=_SLSQP_OPTIONS,
    )
    return result.x, bool(result.success)
