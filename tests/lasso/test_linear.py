import celer
import numpy as np
import pytest

from fairm_stats import ConvergenceWarning, erm, fairm
from fairm_stats.lasso.lasso import Lasso, Objective
from tests.numerical import (
    assert_optimal,
    frame,
    moments_of,
    regression,
    rule,
    seeded,
    sklearn_lasso,
)

SHAPES = {
    "tall": (1000, 8, 0.0),
    "correlated": (150, 40, 0.7),
    "wide": (50, 120, 0.2),
    "very wide": (60, 700, 0.0),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("alpha", [0.2, 0.04])
def test_fixed_penalty_is_optimal_and_matches_scikit_learn(shape, intercept, alpha):
    n, p, correlation = SHAPES[shape]
    X, y, env = regression(n, p, correlation=correlation)
    res = erm("y ~ ." if intercept else "y ~ . - 1", frame(X, y, env), "e", alpha=alpha)
    scale = X.std(axis=0)
    assert_optimal(X / scale, res.resid.to_numpy(), rule(res)[1:] * scale, alpha)
    expected = sklearn_lasso(X, y, alpha, intercept=intercept)
    np.testing.assert_allclose(rule(res), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.1, 0.005])
def test_collinear_columns_give_the_one_optimal_prediction(alpha):
    X, y, env = regression(120, 6)
    X = np.column_stack([X, X[:, 0] + X[:, 1], X[:, 0] - X[:, 1], 3 - 2 * X[:, 2]])
    res = erm("y ~ .", frame(X, y, env), "e", alpha=alpha)
    scale, expected = X.std(axis=0), sklearn_lasso(X, y, alpha)
    assert_optimal(X / scale, res.resid.to_numpy(), rule(res)[1:] * scale, alpha)
    np.testing.assert_allclose(res.fittedvalues, expected[0] + X @ expected[1:], atol=1e-6)


def test_the_first_column_enters_at_the_largest_covariance():
    X, y, env = regression(100, 5)
    covariances = np.abs((y - y.mean()) @ X / X.std(axis=0)) / len(y)
    above, below = (
        erm("y ~ .", frame(X, y, env), "e", alpha=covariances.max() * factor)
        for factor in (1.0001, 0.9999)
    )
    assert above.selected == []
    assert above.params["Intercept"] == pytest.approx(y.mean())
    assert below.selected == [f"x{covariances.argmax()}"]


def refit(X, y, scale, alpha, relaxation):
    """Return the Lasso, moved part of the way to least squares on its support."""
    lasso = sklearn_lasso(X, y, alpha, scale=scale)
    used, plain = lasso != 0, np.zeros(len(lasso))
    plain[used] = np.linalg.lstsq(np.column_stack([np.ones(len(y)), X])[:, used], y, rcond=None)[0]
    return lasso + relaxation * (plain - lasso)


def held_out_risk(X, y, fold, alpha, relaxation):
    errors = np.empty(len(y))
    for f in range(5):
        b = refit(X[fold != f], y[fold != f], X.std(axis=0), alpha, relaxation)
        errors[fold == f] = y[fold == f] - b[0] - X[fold == f] @ b[1:]
    return np.mean(errors**2)


@pytest.mark.parametrize(("n", "p"), [(200, 1), (1000, 8), (150, 40), (120, 600)])
@pytest.mark.parametrize("relax", [False, True])
def test_cross_validation_equals_a_plain_refit_in_each_fold(n, p, relax):
    X, y, env = regression(n, p, correlation=0.3)
    fold = seeded(1).integers(5, size=n)
    moments = moments_of(X, y, env, fold)
    fit = Lasso(moments, Objective()).fit(np.arange(p), relax=relax)

    assert len(fit.support) >= min(p, 3)
    assert relax or fit.relaxation == 0
    assert fit.risk == pytest.approx(held_out_risk(X, y, fold, fit.alpha, fit.relaxation), rel=1e-3)
    expected = refit(X, y, X.std(axis=0), fit.alpha, fit.relaxation)
    np.testing.assert_allclose(np.append(*fit.on_data_scale(moments.scaling)), expected, atol=1e-6)
    rivals = [held_out_risk(X, y, fold, fit.alpha * factor, 0) for factor in (0.5, 1, 2, 4)]
    assert fit.risk <= 1.02 * min(rivals)


def test_the_theoretical_penalty_follows_the_noise_level():
    X, y, env = regression(2000, 30)
    res = erm("y ~ .", frame(X, 10 * y, env), "e", alpha="theory")
    expected = 10 * np.sqrt(2 * np.log(30) / 2000)
    assert res.tuning.loc["alpha", "value"] == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("fit", [erm, fairm])
def test_a_solver_that_stops_short_warns(fit, monkeypatch):
    solve = celer.celer_path

    def with_a_large_gap(*args, **kwargs):
        alphas, coefs, gaps = solve(*args, **kwargs)
        return alphas, coefs, gaps + 1

    monkeypatch.setattr(celer, "celer_path", with_a_large_gap)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = fit("y ~ .", frame(*regression(90, 5)), "e", alpha=0.05)
    assert not res.converged
