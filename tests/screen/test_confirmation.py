"""The confirmed statistic, with and without weights and clusters."""

import numpy as np
import pytest
from scipy import special, stats

from fairm_stats.screen import homogeneity
from fairm_stats.screen.columns import column_statistics
from fairm_stats.screen.findings import Bonferroni
from tests.numerical import environments, seeded
from tests.screen.tables import moments_for_screen


def plain_and_confirmed(u, env, **more):
    moments = moments_for_screen(u, np.arange(len(env)), env, **more)
    gaps = moments.env_means(np.arange(u.shape[1]))
    return moments.sizes @ gaps**2, homogeneity.confirmed_statistic(u, gaps, moments)


def test_for_a_rare_event_it_is_the_g_statistic_or_pearsons_if_that_is_less():
    sizes = np.array([2000, 100])
    env = environments(*sizes)
    events = np.array([[100, 100], [20, 0]])
    u = 1.0 * (np.r_[np.arange(2000), np.arange(100)][:, None] < events[env])
    too_many, too_few = (np.column_stack([own, sizes - own]) for own in events.T)
    g = stats.chi2_contingency(too_many, correction=False, lambda_=0)[0]
    pearson = stats.chi2_contingency(too_few, correction=False)[0]
    np.testing.assert_allclose(plain_and_confirmed(u, env)[1], [g, pearson], rtol=0.05)


def test_the_sign_of_a_quantity_does_not_matter():
    env = environments(300, 10)
    u = seeded().exponential(size=(len(env), 1)) * (1 + 4 * env[:, None])
    confirmed = plain_and_confirmed(np.hstack([u, -u]), env)[1]
    assert confirmed[0] == pytest.approx(confirmed[1])


def test_a_gap_beyond_every_tilt_is_judged_by_chernoffs_bound():
    z = stats.zscore(np.linspace(0, 1, 300))
    gap = z[-5:].mean()
    # Chernoff's bound holds for any tilt. The largest that is tried gives the best.
    expected = 6.4 * gap - special.logsumexp(6.4 * z, b=1 / 300)
    found = homogeneity._rate(z[:, None], np.full(300, 1 / 300), np.array([[gap]]))
    assert found.item() == pytest.approx(expected, rel=1e-6)


def test_one_outlier_does_not_pass_for_overwhelming_evidence():
    env = environments(1000, 5)
    X = seeded().normal(size=(len(env), 1))
    X[-1] = 100
    moments = moments_for_screen(X, np.arange(len(env)), env)
    tests = Bonferroni(moments, 1e-4, 1.0, 1)
    statistics, gaps = column_statistics(moments, np.array([0]), "mean", tests)
    assert statistics < tests.threshold < moments.sizes @ gaps**2 / 2


def test_a_quantity_that_is_constant_in_the_rows_drawn_keeps_the_statistic_of_all_rows():
    env = environments(50, 50)
    moments = moments_for_screen(seeded().normal(size=(100, 1)), np.arange(100), env)
    found = homogeneity.confirmed_statistic(np.zeros((100, 1)), np.array([[0.0], [20]]), moments)
    assert found == 50 * 20**2


def test_equal_covariances_have_no_gaps_whatever_the_sizes():
    env = environments(2, 5, 100)
    moments = moments_for_screen(seeded().normal(size=(len(env), 1)), np.arange(len(env)), env)
    sums = 0.7 * (moments.sizes[:, None] - 1)
    assert homogeneity.covariance_gaps(sums, np.ones(1), moments) == pytest.approx(0)


def test_rounding_in_a_constant_quantity_is_no_gap():
    gaps = homogeneity.standard_gaps(np.array([[0], [1e-15]]), np.array([1e-31]), np.array([5, 5]))
    assert not gaps.any()


def test_environments_of_one_row_each_have_a_threshold():
    assert 0 < homogeneity.threshold(0.05, np.ones(10, dtype=int)) <= 10


def test_clusters_in_one_environment_leave_the_statistic_chi_squared():
    env = environments(600, 600, 600)
    unit = np.unique(np.where(env, np.arange(1800), np.arange(1800) // 10), return_inverse=True)[1]
    u = seeded().normal(size=(unit.max() + 1, 400))[unit]
    confirmed = plain_and_confirmed(u, env, cluster=unit)[1]
    assert 0.9 < confirmed.mean() < 2.2  # on 2 degrees of freedom, and on the safe side
    assert (confirmed > stats.chi2.isf(0.01, 2)).mean() < 0.02


def test_a_heavily_clustered_environment_does_not_move_the_mean_that_others_are_held_to():
    env = environments(1500, 100, 100)
    unit = np.unique(np.where(env, np.arange(1700), np.arange(1700) // 5), return_inverse=True)[1]
    u = seeded().normal(size=(unit.max() + 1, 1))[unit] + 0.5 * (env[:, None] == 0)
    moments = moments_for_screen(u, np.arange(1700), env, cluster=unit)
    gaps = moments.env_means(np.array([0]))
    first, second = (homogeneity.confirmed_statistic(u, gaps + c, moments) for c in (0, 0.3))
    assert first == pytest.approx(second)


def test_environments_of_two_clusters_do_not_seem_precise_by_chance():
    env = environments(*[20] * 20)
    unit = np.arange(len(env)) // 10
    u = seeded().normal(size=(40, 300))[unit]
    confirmed = plain_and_confirmed(u, env, cluster=unit)[1]
    assert (confirmed > stats.chi2.isf(0.01, 19)).mean() < 0.12


def test_clusters_never_raise_a_statistic():
    env = environments(100, 100)
    u = np.tile([-1.0, 1], 100)[:, None] + 0.1 * seeded().normal(size=(200, 1)) + env[:, None] / 5
    plain, confirmed = plain_and_confirmed(u, env, cluster=np.arange(200) // 2)
    assert confirmed == pytest.approx(plain, rel=0.05)


def test_overwhelming_evidence_from_rows_is_none_from_a_few_clusters():
    env, unit = environments(2000, 2000), np.arange(4000) // 500
    X = np.array([-1.0, 1, -1, 0, 1, -1, 1, 0])[unit, None]
    moments = moments_for_screen(X, np.arange(4000), env, cluster=unit)
    tests = Bonferroni(moments, 0.05, 1.0, 1)
    assert column_statistics(moments, np.array([0]), "mean", tests)[0] < tests.threshold


def test_a_drawn_row_adds_the_variance_of_as_many_independent_rows_as_it_stands_for():
    env, copies = environments(100, 100), np.full(200, 7.0)
    u = seeded().normal(size=(200, 1))
    moments = moments_for_screen(u, np.arange(200), env, weights=copies, copies=copies)
    expected = 700 * u.reshape(2, 100).var(axis=1, ddof=1)
    np.testing.assert_allclose(homogeneity.variances_of_totals(u, moments)[:, 0], expected)


def test_an_environment_of_one_row_does_not_hide_a_shift_among_clusters():
    env = environments(100, 100, 1)
    u = seeded().normal(size=(201, 1)) + 2 * env[:, None]
    assert plain_and_confirmed(u, env, cluster=np.arange(201) // 2)[1] > 30
