"""Seeded data, and plain references for the numerical tests."""

import os

import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso

from fairm_stats.moments.moments import from_rows
from fairm_stats.moments.sample import Sample


def seeded(stream=0):
    """Return a generator. Set TEST_SEED to check that a test does not lean on its draws."""
    return np.random.default_rng([stream, int(os.environ.get("TEST_SEED", "0"))])


def environments(*sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def frame(X, y, env, **more):
    """Name the columns x0, x1, ..., the response y and the environment e."""
    columns = {f"x{j}": column for j, column in enumerate(X.T)}
    return pd.DataFrame({"y": y, "e": env, **columns, **more})


def regression(n, p, *, correlation=0.0, binary=False, stream=0):
    """Return X in assorted units, a y that its first three columns cause, and three groups."""
    rng = seeded(stream)
    z = np.sqrt(1 - correlation) * rng.normal(size=(n, p))
    z += np.sqrt(correlation) * rng.normal(size=(n, 1))
    eta = 0.5 + z[:, :3] @ [1.5, -1.0, 0.7][:p]
    y = (eta + rng.logistic(size=n) > 0).astype(float) if binary else eta + rng.normal(size=n)
    return z * rng.uniform(0.5, 4, p) + rng.uniform(-2, 2, p), y, np.arange(n) % 3


def sklearn_lasso(X, y, alpha, *, intercept=True, scale=None):
    """Return the intercept and slopes of the Lasso that penalises X / scale."""
    scale = X.std(axis=0) if scale is None else scale
    fit = Lasso(alpha, fit_intercept=intercept, tol=1e-13, max_iter=200_000).fit(X / scale, y)
    return np.append(fit.intercept_, fit.coef_ / scale)


def rule(results):
    """Return the intercept, 0 if there is none, and the slopes."""
    params = results.params
    return params.to_numpy() if "Intercept" in params else np.append(0.0, params)


def assert_optimal(Z, residuals, b, alpha, tol=1e-6):
    """Check the Karush-Kuhn-Tucker conditions of a Lasso whose solution is not zero."""
    gradient, used = Z.T @ residuals / len(Z), b != 0
    assert used.any()
    np.testing.assert_allclose(gradient[used], alpha * np.sign(b[used]), rtol=0, atol=tol)
    assert np.abs(gradient).max() <= alpha + tol


def moments_of(X, y, env, fold, weights=None):
    return from_rows(Sample(X, X[:, :0], y, env, weights), fold)


def respond(family, eta, rng):
    """Draw a response of the named family."""
    if family == "poisson":
        return 1.0 * rng.poisson(np.exp(eta))
    if family == "binomial":
        return 1.0 * (eta + rng.logistic(size=len(eta)) > 0)
    return eta + rng.normal(size=len(eta))
