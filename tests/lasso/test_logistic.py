import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from fairm_stats import ConvergenceWarning, erm, fairm
from fairm_stats.lasso.families import BINOMIAL
from fairm_stats.lasso.lasso import Lasso, Objective
from tests.numerical import assert_optimal, frame, moments_of, regression, rule, seeded

# From glmnet 4.1-6, for each (intercept, lambda):
#   x <- outer(1:120, 1:8, function(i, j) j * sin(i^2 * j / 7) + cos(i))
#   y <- as.numeric(x[, 1] - x[, 2] / 2 + x[, 3] / 6 + 2 * sin((1:120)^2 / 3) > 0.5)
#   coef(glmnet(x, y, "binomial", lambda = lambda, intercept = intercept, thresh = 1e-20))
# fmt: off
GLMNET = {
    (True, 0.05): [-0.33715870, 0.65246352, -0.15950018, 0.01528405, -0.00349662,
                   0.00449056, 0, 0, 0],
    (True, 0.005): [-0.43031447, 1.03692762, -0.44041212, 0.16240446, -0.11247028,
                    0.07555318, -0.00851653, 0.01870174, 0.03640852],
    (False, 0.05): [0, 0.56470258, -0.14048692, 0.02365091, -0.01698897,
                    0, 0, 0.00060123, 0.00192071],
    (False, 0.005): [0, 0.90945858, -0.40503964, 0.16655003, -0.12081939,
                     0.06150140, -0.00063152, 0.01936452, 0.04120852],
}
# fmt: on


def pooled(X, y, alpha, formula="y ~ ."):
    return erm(formula, frame(X, y, np.arange(len(y)) % 3), "e", family="binomial", alpha=alpha)


def sklearn_logistic(Z, y, alpha):
    options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-10, "max_iter": 100_000}
    if LogisticRegression().get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        options["penalty"] = "elasticnet"
    model = LogisticRegression(C=1 / (alpha * len(y)), **options)
    return model.set_params(random_state=0).fit(Z, y)


@pytest.mark.parametrize(("intercept", "alpha"), GLMNET)
def test_matches_glmnet(intercept, alpha):
    i, j = np.arange(1, 121)[:, None], np.arange(1, 9)
    X = j * np.sin(i**2 * j / 7) + np.cos(i)
    y = X[:, 0] - X[:, 1] / 2 + X[:, 2] / 6 + 2 * np.sin(i[:, 0] ** 2 / 3) > 0.5
    res = pooled(X, y, alpha, "y ~ ." if intercept else "y ~ . - 1")
    np.testing.assert_allclose(rule(res), GLMNET[intercept, alpha], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("n", "p", "alpha"), [(400, 8, 0.002), (200, 20, 0.02), (60, 100, 0.06)])
def test_is_optimal_and_matches_scikit_learn(n, p, alpha):
    X, y, _ = regression(n, p, correlation=0.3, binary=True)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    res, expected = pooled(X, y, alpha), sklearn_logistic(Z, y, alpha)
    b = rule(res)[1:] * X.std(axis=0)
    assert_optimal(Z, res.resid.to_numpy(), b, alpha)
    assert res.resid.mean() == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(b, expected.coef_[0], rtol=0, atol=1e-5)
    np.testing.assert_allclose(res.fittedvalues, expected.predict_proba(Z)[:, 1], atol=1e-5)


def test_cross_validation_equals_a_plain_refit_in_each_fold():
    X, y, env = regression(300, 12, binary=True)
    Z, fold = (X - X.mean(axis=0)) / X.std(axis=0), seeded(1).integers(5, size=300)
    fit = Lasso(moments_of(X, y, env, fold), Objective(family=BINOMIAL)).fit(np.arange(12))

    def held_out_risk(alpha):
        predicted = np.empty(len(y))
        for f in range(5):
            model = sklearn_logistic(Z[fold != f], y[fold != f], alpha)
            predicted[fold == f] = model.predict_proba(Z[fold == f])[:, 1]
        return log_loss(y, predicted)

    assert_optimal(Z, y - expit(fit.intercept + Z @ fit.coef), fit.coef, fit.alpha)
    assert fit.risk == pytest.approx(held_out_risk(fit.alpha), rel=2e-3)
    assert fit.risk <= 1.005 * min(held_out_risk(fit.alpha * factor) for factor in (0.4, 2.5))


def test_no_penalty_gives_maximum_likelihood_even_if_a_row_is_fitted_with_certainty():
    X, y, _ = regression(300, 4, binary=True)
    X[0, 0], y[0] = 150, 1
    res = pooled(X, y, 0)
    assert res.converged
    expected = sm.Logit(y, sm.add_constant(X)).fit(disp=0).params
    np.testing.assert_allclose(res.params, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("complete", [True, False])
def test_no_penalty_on_separable_data_warns(complete):
    X, y, _ = regression(5000, 4, binary=True)
    X[:, 3] = y + seeded(1).random(5000) / 2 if complete else np.arange(len(y)) == y.argmax()
    with pytest.warns(ConvergenceWarning, match="separable"):
        res = pooled(X, y, 0)
    assert np.isfinite(res.params).all()


@pytest.mark.parametrize("method", ["auto", "strict", "paper"])
def test_separable_data_ends_in_a_finite_fit_that_separates_it(method):
    X, _, env = regression(50, 4)
    X, y = np.tile(X, (3, 1)), np.tile(X[:, 0] > np.median(X[:, 0]), 3)
    options = {"c0": 20} if method == "paper" else {}
    data = frame(X, y, np.repeat(np.unique(env), 50))
    res = fairm("y ~ .", data, "e", family="binomial", method=method, **options)
    assert np.isfinite(res.params).all()
    assert np.mean((res.predict() > 0.5) == y) > 0.9


@pytest.mark.filterwarnings("ignore::fairm_stats.EmptyInvariantSetWarning")
@pytest.mark.parametrize("method", ["auto", "strict", "paper"])
@pytest.mark.parametrize("events", [3, 8])
def test_rare_events_end_in_a_finite_fit_with_the_right_rate(method, events):
    X, score, env = regression(300, 10)
    y = score >= np.sort(score)[-events]
    options = {"split": 0} if method == "paper" else {}
    res = fairm("y ~ .", frame(X, y, env), "e", family="binomial", method=method, **options)
    assert np.isfinite(res.params).all()
    assert res.predict().mean() == pytest.approx(events / 300, rel=1e-4)


def test_a_single_event_leaves_a_fold_without_any_and_still_fits():
    X, score, _ = regression(100, 4)
    res = pooled(X, score == score.max(), "cv")
    assert res.predict().mean() == pytest.approx(0.01, rel=1e-4)


def test_the_path_goes_on_while_the_held_out_risk_is_falling():
    """The class is the difference of two all but equal columns, which needs a tiny penalty."""
    rng = seeded()
    side = rng.choice([-1, 1], 1500)
    bold = side * rng.choice([1, -1], 1500, p=[0.95, 0.05]) + rng.normal(0, 0.3, 1500)
    X = np.column_stack([bold + 0.015 * (side + rng.normal(0, 0.3, 1500)), bold])
    assert np.mean(pooled(X, side > 0, "cv").resid ** 2) < 0.005


def test_the_path_ends_once_separable_data_has_next_to_no_risk():
    X, _, _ = regression(600, 3)
    y = X[:, 0] > np.median(X[:, 0])
    X[:, 0] += 5 * y
    res = pooled(X, y, "cv")
    assert res.converged
    assert 1e-5 < res.tuning.loc["alpha", "value"] < 1e-3
