import numpy as np
import pytest

from fairm_stats.screen.columns import screen_columns
from fairm_stats.screen.findings import column_tests, second_tests
from fairm_stats.screen.retest import retest
from tests.numerical import environments, seeded
from tests.screen.tables import moments_for_screen, terms_for

ENV = environments(*[300] * 4)
ODD = ENV == 2


def failures(X, y, env=ENV, of=None, sig_level=1e-3):
    """Return the test that each term fails, with all terms in use."""
    moments = moments_for_screen(X, y, env)
    terms = terms_for(moments, range(X.shape[1]) if of is None else of)
    first = screen_columns(moments, terms, column_tests(moments, terms, sig_level))
    tests = second_tests(moments, terms, terms.usable, sig_level)
    found = retest(moments, terms, terms.usable, tests, first)
    return {term: finding.test for term, finding in found.items() if finding.fails}


def test_a_cause_passes_where_the_noise_of_y_varies():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 2))
    assert not failures(X, X @ [3, 1] + (0.3 + 2 * ODD) * rng.normal(size=len(ENV)))


def test_causes_pass_where_many_environments_have_two_rows():
    rng, env, alarms = seeded(), environments(200, *[2] * 150), 0
    for _ in range(20):
        X = rng.normal(size=(len(env), 1))
        alarms += bool(failures(X, X[:, 0] + rng.normal(size=len(env)), env, sig_level=0.01))
    assert alarms <= 5


def test_a_shift_in_mean_that_a_common_factor_hides_is_found():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 2)) + 20 * rng.normal(size=(len(ENV), 1))
    X[:, 1] += ODD
    assert list(failures(X, rng.normal(size=len(ENV))).values()) == ["partial mean"]


def test_a_cause_does_not_fail_with_the_effect_beside_it():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 2))
    y = X[:, 0] + rng.normal(size=len(ENV))
    X[:, 1] += np.where(ODD, -1, 2) * y
    assert list(failures(X, y)) == [1]


def same_draws():
    """Return four variables that repeat in each environment, so that only planted shifts differ."""
    return np.tile(seeded().normal(size=(4, 300)), 4)


def test_of_near_copies_that_fail_together_those_that_vary_alone_are_blamed():
    x, a, b, y = same_draws()
    X = np.column_stack([x, x + 0.05 * a + 0.3 * ODD, x + 0.05 * b + 0.25 * (ENV > 1)])
    X[:, 0] += 0.01 * seeded(1).normal(size=len(ENV))
    assert set(failures(X, y, sig_level=1e-6)) == {1, 2}


def test_terms_that_failed_the_first_screen_go_before_one_that_they_disturb():
    x, a, b, y = same_draws()
    x += 0.2 * (ENV == 0)  # within chance
    shifted = x + 0.5 * a + 0.8 * ODD
    # Each of the two shifted columns explains the other, so both pass the second test at first.
    assert 0 not in failures(np.column_stack([x, shifted, shifted + 0.01 * b]), y)


@pytest.mark.parametrize("mixing", [[[1, 0], [0, 1]], [[1, 1], [0, 0.01]]])
def test_the_columns_of_one_term_are_not_adjusted_for_each_other(mixing):
    rng = seeded()
    X = rng.normal(size=(len(ENV), 2))
    X[:, 1] += ODD
    found = failures(X @ mixing, rng.normal(size=len(ENV)), of=[0, 0])
    assert found == ({0: "mean"} if mixing[1][1] == 1 else {})
