"""The screen of single columns, and the level that all tests share."""

import numpy as np
import pytest
from scipy import stats

from fairm_stats import fairm
from fairm_stats.screen import homogeneity
from fairm_stats.screen.columns import screen_columns
from fairm_stats.screen.findings import column_tests
from tests.numerical import environments, frame, seeded
from tests.screen.tables import moments_for_screen, terms_for

ENV = environments(300, 300, 60)


def screened(X, of):
    moments = moments_for_screen(X, seeded(1).normal(size=len(ENV)), ENV)
    terms = terms_for(moments, of)
    return screen_columns(moments, terms, column_tests(moments, terms, 0.05))


def test_the_three_steps_spend_the_level_between_them():
    X = seeded().normal(size=(len(ENV), 4))
    res = fairm("y ~ .", frame(X, X.sum(axis=1), ENV), "e", method="strict", sig_level=1e-3)
    limits = res.tuning.loc[["column threshold", "pair threshold", "second threshold"], "value"]
    spent = homogeneity.p_value(limits.to_numpy(), np.bincount(ENV)) * [3 * 4, 6, 2 * 4]
    np.testing.assert_allclose(spent, 1e-3 * np.array([0.3, 0.2, 0.5]))


def test_a_p_value_is_the_least_level_at_which_its_column_fails():
    X = seeded().normal(size=(len(ENV), 3))
    X[:, 0] = X[:, 0] - (np.bincount(ENV, X[:, 0]) / np.bincount(ENV))[ENV] + 0.35 * (ENV == 0)
    anova = stats.f_oneway(*(X[e == ENV, 0] for e in range(3))).pvalue
    found = screened(X, range(3))[0]
    assert found.p_value == pytest.approx(anova * 9 / 0.3, rel=0.3)


def test_a_term_fails_if_one_of_its_columns_does():
    X = seeded().normal(size=(len(ENV), 3))
    X[:, 1] += ENV
    found = screened(X, [0, 0, 0])[0]
    assert (found.fails, found.column) == (True, 1)


def test_a_shift_in_mean_is_not_blamed_on_the_variance():
    X = seeded().normal(size=(len(ENV), 20))
    X[ENV == 2] = 0.1 * X[ENV == 2] + 4
    assert {found.test for found in screened(X, range(20)).values()} == {"mean"}


def test_a_column_with_two_values_is_never_judged_by_its_variance():
    X = 1.0 * (seeded().random((len(ENV), 40)) < 0.3)
    assert "variance" not in {found.test for found in screened(X, range(40)).values()}
