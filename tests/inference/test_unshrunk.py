"""Where the debiasing step starts, above all with too many columns to refit them all."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from fairm_stats.inference.debiasing import COLLINEAR, SEPARATED
from tests.inference.helpers import inference_of, step_of
from tests.numerical import respond, seeded


def sparse(family, slopes, n=800, p=60):
    rng = seeded()
    X = rng.normal(size=(n, p))
    return X, respond(family, X[:, : len(slopes)] @ slopes, rng)


def distance_from_the_oracle(X, y, found, causes):
    """Return how many standard errors the causes' estimates lie from a logit on them alone."""
    oracle = sm.Logit(y, sm.add_constant(X[:, :causes])).fit(disp=0)
    return np.abs((found.estimate[: causes + 1] - oracle.params) / oracle.bse)[1:]


@pytest.mark.parametrize("alpha", [0.05, 1])
def test_among_many_columns_logistic_estimates_are_near_those_on_the_causes_alone(alpha):
    X, y = sparse("binomial", [3, -2, 1, 0.8, -0.8], p=120)
    found = inference_of(X, y, family="binomial", alpha=alpha)
    assert distance_from_the_oracle(X, y, found, 5).max() < 1


def test_a_second_round_finds_the_causes_that_a_strong_one_hid():
    X, y = sparse("binomial", [8, 0.9, -0.9, 0.9, -0.9], n=1000)
    assert step_of(X, y, family="binomial", alpha=0.3).start[1:6].all()


def test_a_kept_column_is_refitted_however_weak():
    X, y = sparse("binomial", [1])
    step = step_of(X, y, family="binomial", alpha=0.1, kept=(7,))
    used = np.flatnonzero(step.start)
    expected = sm.Logit(step.lasso.moments.y, step.lasso.table(step.columns)[:, used]).fit(disp=0)
    assert 1 + 7 in used
    assert_allclose(step.start[used], expected.params, atol=1e-5)


def test_among_many_columns_the_unit_of_a_rate_changes_no_slope():
    X, y = sparse("poisson", [0.6, -0.5], n=400)
    counts, rates = (inference_of(X, k * y, family="poisson", alpha=k * 0.2) for k in (1, 1000))
    assert_allclose(rates.estimate[1:], counts.estimate[1:], atol=1e-5)


def test_ten_columns_in_eleven_rows_are_not_all_adjusted_for():
    """Least squares would leave no residual, and so report errors of 0 for a noise of 1."""
    X, y = sparse("gaussian", [10], n=11, p=10)
    assert 0.1 < inference_of(X, y, alpha=3).error[1] < 3


def rare_level(family, y_in_level):
    """Return 20 columns and 40 events or non-events. The first marks 3% of the rows."""
    rng = seeded()
    X = rng.normal(size=(1000, 20))
    X[:, 0] = np.arange(1000) < 30
    y = np.where(np.arange(1000) < 960, y_in_level, 1 - y_in_level)
    return X, y, None, family


def separated(found):
    return np.flatnonzero(found.note[1:] == SEPARATED).tolist()


@pytest.mark.parametrize("y_in_level", [0, 1])
def test_a_level_with_one_class_only_is_separated_though_it_was_not_refitted(y_in_level):
    assert separated(inference_of(*rare_level("binomial", y_in_level), alpha=0.1)) == [0]


def test_a_level_of_counts_with_no_zero_is_not_separated():
    X, y, _, _ = rare_level("poisson", 1)
    X = np.column_stack([X, seeded(1).normal(size=(1000, 90))])
    assert separated(inference_of(X, y, family="poisson", alpha=0.1)) == []


@pytest.mark.parametrize(("coding", "expected"), [(0, [0]), (1, [])])
def test_without_an_intercept_a_level_separates_only_if_the_others_are_at_0(coding, expected):
    X, *rest = rare_level("binomial", 0)
    X[:, 0] += coding
    assert separated(inference_of(X, *rest, alpha=2, intercept=False)) == expected


def test_a_constant_column_is_collinear_and_not_separated():
    X, *rest = rare_level("binomial", 0)
    X[:, 0] = 0
    assert inference_of(X, *rest, alpha=0.1).note[1] == COLLINEAR


def test_refitted_columns_are_adjusted_for_though_the_lasso_used_none():
    """Then the noise of their refit moves no other estimate."""
    step = step_of(*sparse("binomial", [1, -1]), family="binomial", alpha=1)
    refitted = step.lasso.table(step.columns)[:, 1:3] * step.root[:, None]
    assert_allclose(step.directions.of_columns(np.arange(3, 20)).T @ refitted, 0, atol=1e-8)


def test_the_shrinkage_of_the_columns_in_use_does_not_widen_the_intervals():
    X, y = sparse("gaussian", [5] * 5, n=200)
    oracle = sm.OLS(y, sm.add_constant(X[:, :5])).fit(cov_type="HC3")
    errors = inference_of(X, y, alpha=1).error[1:6]
    assert np.median(errors / oracle.bse[1:]) == pytest.approx(1, abs=0.2)


def test_a_strong_cause_that_is_there_twice_does_not_bias_the_others():
    X, y = sparse("binomial", [3, 1, -1])
    X[:, -1] = X[:, 0]
    found = inference_of(X, y, family="binomial", alpha=0.03)
    assert found.note[1] == COLLINEAR
    assert distance_from_the_oracle(X, y, found, 3)[1:].max() < 1


@pytest.mark.parametrize("causes", [1, 2])
def test_continuous_columns_among_many_can_separate(causes):
    X = seeded().normal(size=(300, 20))
    found = inference_of(X, X[:, :causes].sum(axis=1) > 0.5, family="binomial", alpha=0.05)
    assert set(range(causes)) <= set(separated(found))
