import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.special import expit

from fairm_stats import maximin
from tests.numerical import environments, frame, rule, seeded, sklearn_lasso

ENV = environments(150, 100, 60)
SLOPES = np.array([[1.5, 1.0, 0, 0], [1.0, -1.0, 0.5, 0], [1.2, 0.2, -1.0, 0]])


def differing(binary=False):
    rng = seeded()
    X = rng.normal(size=(len(ENV), 4))
    eta = 0.5 + (X * SLOPES[ENV]).sum(axis=1)
    y = rng.random(len(ENV)) < expit(eta) if binary else eta + rng.normal(size=len(ENV))
    return X * [1, 2, 0.5, 3] + 0.3, 1.0 * y


def minimise(objective, start, **constraints):
    options = {"ftol": 1e-13, "maxiter": 1000}
    return optimize.minimize(objective, start, method="SLSQP", options=options, **constraints).x


@pytest.mark.parametrize("intercept", [True, False])
def test_the_mix_is_that_of_least_variance_among_the_lassos(intercept):
    X, y = differing()
    lassos = [sklearn_lasso(X[e == ENV], y[e == ENV], 0.05, intercept=intercept) for e in range(3)]
    B, centre = np.array(lassos)[:, 1:], X.mean(axis=0) * intercept
    weights = minimise(
        lambda w: np.mean(((X - centre) @ (w @ B)) ** 2),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert (weights > 0.01).sum() > 1
    res = maximin("y ~ ." if intercept else "y ~ . - 1", frame(X, y, ENV), "e", alpha=0.05)
    expected = [y.mean() * intercept - centre @ (weights @ B), *(weights @ B)]
    np.testing.assert_allclose(rule(res), expected, rtol=0, atol=1e-5)


def test_slopes_of_opposite_sign_mix_to_zero():
    x = np.tile(seeded().normal(size=50), 2)
    env = environments(50, 50)
    res = maximin("y ~ .", frame(x[:, None], np.where(env, -1, 3) * x, env), "e", alpha=0)
    assert res.params["x0"] == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(res.tuning["value"], [0.25, 0.75])


def least_worst(X, y, alpha, binary, intercept):
    """Minimise t + alpha * sum(plus + minus), where no environment's loss exceeds t."""
    scale = X.std(axis=0)

    def coefficients(v):
        return np.append(v[1] * intercept, (v[2:6] - v[6:]) / scale)

    def slack(v):
        eta = coefficients(v)[0] + X @ coefficients(v)[1:]
        losses = np.logaddexp(0, eta) - y * eta if binary else (y - eta) ** 2 / 2
        return v[0] - np.bincount(ENV, losses) / np.bincount(ENV)

    solution = minimise(
        lambda v: v[0] + alpha * v[2:].sum(),
        np.r_[5.0, np.zeros(9)],
        bounds=[(None, None)] * 2 + [(0, None)] * 8,
        constraints={"type": "ineq", "fun": slack},
    )
    return coefficients(solution)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(("alpha", "intercept"), [(0, True), (0.03, True), (0.03, False)])
def test_the_worst_rule_solves_the_primal_problem(family, alpha, intercept):
    X, y = differing(family == "binomial")
    formula = "y ~ ." if intercept else "y ~ . - 1"
    res = maximin(formula, frame(X, y, ENV), "e", rule="worst", family=family, alpha=alpha)
    assert "x0" in res.selected
    expected = least_worst(X, y, alpha, family == "binomial", intercept)
    np.testing.assert_allclose(rule(res), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("size", "origin"), [(1e-4, 0), (1, 1e9)])
def test_the_worst_rule_is_as_exact_for_a_close_fit_or_a_large_mean(size, origin):
    X, y = differing()
    data = frame(X, origin + X.sum(axis=1) + size * y, ENV)
    slopes = maximin("y ~ .", data, "e", rule="worst", alpha=0).params.iloc[1:]
    expected = least_worst(X, y, 0, False, True)[1:]
    np.testing.assert_allclose((slopes - 1) / size, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("alpha", [0, "cv"])
def test_the_worst_rule_recovers_a_noiseless_relation(alpha):
    X, _ = differing()
    res = maximin("y ~ .", frame(X, 2 + X.sum(axis=1), ENV), "e", rule="worst", alpha=alpha)
    np.testing.assert_allclose(res.params, [2, 1, 1, 1, 1], atol=0.01)


def test_without_usable_columns_the_worst_rule_splits_the_difference():
    data = frame(np.ones((len(ENV), 1)), np.array([0.0, 1.0, 6.0])[ENV], ENV)
    assert maximin("y ~ .", data, "e", rule="worst").params["Intercept"] == pytest.approx(3, 1e-4)


def test_a_binary_mix_mixes_the_intercepts_too():
    X, y = differing(binary=True)
    res = maximin("y ~ .", frame(X, y, ENV), "e", family="binomial", alpha=0)
    own = [sm.Logit(y[e == ENV], sm.add_constant(X[e == ENV])).fit(disp=0).params for e in range(3)]
    weights = [res.tuning["value"].get(f"weight of e = {e}", 0) for e in range(3)]
    np.testing.assert_allclose(res.params, weights @ np.array(own), atol=1e-3)


@pytest.mark.parametrize("how", ["mix", "worst"])
def test_weights_count_as_copies(how):
    X, y = differing()
    data, copies = frame(X, y, ENV), 1 + 3 * (X[:, 1] * X[:, 2] > 0)
    weighted = maximin("y ~ .", data, "e", rule=how, alpha=0.05, weights=copies)
    copied = maximin("y ~ .", data.loc[data.index.repeat(copies)], "e", rule=how, alpha=0.05)
    np.testing.assert_allclose(weighted.params, copied.params, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_mix_is_free_of_the_unit_of_y(unit):
    X, y = differing()
    own, scaled = (maximin("y ~ .", frame(X, c * y, ENV), "e", alpha=0).params for c in (1, unit))
    np.testing.assert_allclose(scaled / unit, own, atol=1e-6)


def test_columns_that_are_constant_in_an_environment_do_not_raise_its_penalty():
    X, y = differing()
    wider = np.hstack([X, seeded(1).normal(size=(3, 20))[ENV]])
    own, found = (maximin("y ~ .", frame(Z, y, ENV), "e", alpha="theory") for Z in (X, wider))
    np.testing.assert_allclose(found.params.iloc[:5], own.params, atol=1e-6)


def test_the_worst_rule_still_fits_a_column_that_only_an_easy_environment_has():
    rng, env = seeded(), environments(100, 100)
    X = rng.normal(size=(200, 2))
    X[env == 0, 1] = 0
    y = X.sum(axis=1) + np.where(env, 0.1, 3) * rng.normal(size=200)
    res = maximin("y ~ .", frame(X, y, env), "e", rule="worst", alpha=0)
    assert res.params["x1"] == pytest.approx(1, abs=0.3)
