import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from fairm_stats import fairm
from tests.numerical import frame, regression, seeded


def fit(X, y, env, formula="y ~ .", **options):
    return fairm(formula, frame(X, y, env), "e", method="strict", sig_level=1e-6, **options)


@pytest.mark.parametrize("alpha", [0, 0.3, "cv"])
@pytest.mark.parametrize("intercept", [True, False])
def test_with_few_columns_it_is_least_squares_with_hc3_errors(alpha, intercept):
    X, y, env = regression(300, 6, correlation=0.5)
    y += np.abs(X[:, 3] / X[:, 3].std()) * seeded(1).normal(size=300)
    res = fit(X, y, env, "y ~ ." if intercept else "y ~ . - 1", alpha=alpha)
    expected = sm.OLS(y, sm.add_constant(X) if intercept else X).fit(cov_type="HC3")
    assert_allclose(res.bse, expected.bse, rtol=1e-6)
    assert_allclose(res.tvalues, expected.tvalues, atol=1e-6)
    assert_allclose(res.pvalues, expected.pvalues, atol=1e-6)
    assert_allclose(res.conf_int(0.1), expected.conf_int(0.1), atol=1e-6)


def test_unpenalised_logistic_inference_is_the_hc3_sandwich():
    X, y, env = regression(600, 4, correlation=0.3, binary=True)
    res, design = fit(X, y, env, family="binomial", alpha=0), sm.add_constant(X)
    mle = sm.Logit(y, design).fit(disp=0)
    # statsmodels' Logit ignores leverage, so take HC3 from the last weighted regression.
    eta = design @ mle.params
    weights = expit(eta) * expit(-eta)
    expected = sm.WLS(eta + (y - expit(eta)) / weights, design, weights).fit(cov_type="HC3")
    assert_allclose(res.bse, expected.bse, rtol=1e-5)
    assert_allclose(res.conf_int().mean(axis=1), mle.params, atol=1e-5)
    assert_allclose(res.bse, sm.Logit(y, design).fit(disp=0, cov_type="HC0").bse, rtol=0.05)


def test_debiasing_undoes_most_of_the_logistic_shrinkage():
    X, y, env = regression(1500, 4, binary=True)
    res = fit(X, y, env, family="binomial", alpha=0.01)
    mle = sm.Logit(y, sm.add_constant(X)).fit(disp=0).params
    before, after = (np.abs(b - mle).iloc[1:4] for b in (res.params, res.conf_int().mean(axis=1)))
    assert (after < 0.3 * before).all()


def test_dropped_columns_have_no_inference_and_no_say_in_that_of_others():
    X, y, env = regression(600, 5)
    X[:, 3] += 5 * (env - 1) * y
    res = fit(X, y, env)
    table = res.conf_int().assign(bse=res.bse, t=res.tvalues, p=res.pvalues)
    assert table.loc["x3"].isna().all()
    expected = sm.OLS(y, sm.add_constant(np.delete(X, 3, axis=1))).fit(cov_type="HC3")
    assert_allclose(res.tvalues.drop("x3"), expected.tvalues, atol=1e-6)


def test_collinear_columns_have_no_inference_and_the_others_keep_theirs():
    X, y, env = regression(300, 4)
    res = fit(np.column_stack([X, X[:, 0] + X[:, 1]]), y, env)
    assert list(res.bse.index[res.bse.isna()]) == ["x0", "x1", "x4"]
    expected = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC3")
    assert_allclose(res.bse[["x2", "x3"]], expected.bse[3:], rtol=1e-3)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_intervals_cover_with_more_columns_than_rows(correlation):
    covered = []
    for stream in range(12):
        rng = seeded(stream)
        X = np.sqrt(1 - correlation) * rng.normal(size=(200, 250))
        X += np.sqrt(correlation) * rng.normal(size=(200, 1))
        beta = np.r_[1.5, -1.5, 1, -1, 1, np.zeros(245)]
        limits = fit(X, X @ beta + rng.normal(size=200), np.arange(200) % 2).conf_int().iloc[1:]
        covered.append((limits[0] < beta) & (beta < limits[1]))
    assert 0.92 < np.mean(covered) < 0.98
    assert np.mean(np.array(covered)[:, :5]) > 0.8
