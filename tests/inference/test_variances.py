"""The tests that environments differ, and the degrees of freedom of robust variances."""

from copy import copy

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from fairm_stats.inference.cr2 import CR2
from fairm_stats.inference.debiasing import BETWEEN
from fairm_stats.inference.variances import Noise
from tests.inference.helpers import fitted, inference_of, twice
from tests.numerical import environments, seeded


def moments_for(env, **more):
    """Return moments whose rows are in the order of a sorted `env`."""
    x, y = seeded().normal(size=(2, len(env)))
    return fitted(x[:, None], y, env, **more)[0].moments


def about_the_mean(moments, y):
    n = len(y)
    return Noise(moments, np.full((n, 1), n**-0.5), y - y.mean(), np.full(n, 3.0))


def test_the_test_of_heterogeneity_is_cochrans_among_the_sites_that_inform_an_estimate():
    moments = moments_for(environments(*[400] * 6))
    env = moments.env
    y = np.where(np.arange(2400) % 2, 1, -1) + np.array([0.1, -0.1, 0, 0, 0, 0])[env]
    z = np.where(env < 3, 1, 1e-9)[:, None]
    expected = combine_effects(np.array([0.1, -0.1, 0]), np.full(3, 1 / 400)).test_homogeneity()
    assert about_the_mean(moments, y).heterogeneity(z) == pytest.approx(expected.pvalue, rel=0.1)


def false_alarms(moments, draw):
    ones = np.ones((len(moments.y), 1))
    p_values = [about_the_mean(moments, draw()).heterogeneity(ones) for _ in range(60)]
    return np.mean(np.array(p_values) < 0.1)


def test_small_sites_without_an_event_do_not_look_different():
    rng = seeded()
    moments = moments_for(environments(*[30] * 20))
    assert false_alarms(moments, lambda: 1.0 * (rng.random(600) < 0.05)) < 0.2


def test_clusters_within_sites_do_not_make_the_sites_look_different():
    rng = seeded()
    moments = moments_for(environments(*[200] * 4), cluster=np.arange(800) // 10)
    assert false_alarms(moments, lambda: rng.normal(size=80)[moments.cluster]) < 0.25


@pytest.mark.parametrize(
    ("level", "slope", "low", "high"), [(0, 0, 0, 0.25), (0.3, 0, 0.9, 1), (0, 0.4, 0.9, 1)]
)
def test_sites_differ_by_level_or_by_one_of_twenty_slopes_and_seldom_by_chance(
    level, slope, low, high
):
    rng = seeded()
    moments = moments_for(environments(*[100] * 4))
    X = rng.normal(size=(400, 20))
    mean = np.array([1, -1, 1, -1])[moments.env] * (level + slope * X[:, 0])
    found = [
        about_the_mean(moments, mean + rng.normal(size=400)).environments_differ(np.ones(400), X)
        for _ in range(50)
    ]
    assert low <= np.mean(found) <= high


def test_a_row_that_is_fitted_exactly_adds_nothing_to_the_variance_of_other_estimates():
    moments = moments_for(environments(5, 5))
    basis = np.eye(10)[:, :1]
    others = 1 - basis
    spread = Noise(moments, basis, others[:, 0], np.full(10, 3.0)).spread(others, None)
    assert (spread.robust**2).sum() == pytest.approx(9)


def with_a_level(y_in_level, y_elsewhere):
    y = np.append(y_in_level, y_elsewhere)
    return twice((np.arange(len(y)) < len(y_in_level))[:, None] * 1.0, y)


def test_a_level_with_few_events_has_two_degrees_of_freedom_for_each():
    """Its variance is about 1 / events, and a Poisson count k has 2 k**2 / var(k) = 2 k."""
    data = with_a_level(np.arange(300) < 3, np.arange(1000) < 300)
    assert inference_of(*data, "binomial").df[1] == pytest.approx(2 * 6 - 1, rel=0.1)


def test_a_rate_has_the_degrees_of_freedom_of_its_events_whatever_its_exposure():
    rng = seeded()
    exposure = np.where(np.arange(1200) < 200, 0.02, 1)
    counts = np.append(np.arange(200) < 3, rng.poisson(2, 1000))
    X, y, weights, env = twice((exposure < 1)[:, None] * 1.0, counts / exposure, exposure)
    found = inference_of(X, y, env, "poisson", weights=weights)
    assert found.df[1] == pytest.approx(2 * 6 - 1, rel=0.5)


def test_a_small_level_with_half_events_has_no_more_degrees_of_freedom_than_rows():
    data = with_a_level([0, 1], np.arange(1000) % 2)
    assert inference_of(*data, "binomial").df[1] == pytest.approx(3, abs=0.1)


def test_a_few_heavy_weights_leave_few_degrees_of_freedom():
    x, y = seeded().normal(size=(2, 200))
    x[:2] = 1, -1
    X, y, w, env = twice(x[:, None], y, np.where(np.arange(200) < 2, 20.0, 1))
    satterthwaite = (w**2).sum() ** 2 / (w**4).sum()
    assert inference_of(X, y, env, weights=w).df[0] == pytest.approx(satterthwaite - 1, rel=0.1)


def test_two_unequal_rows_have_one_degree_of_freedom():
    z = np.append([1, 0.7], np.zeros(8))[:, None]
    noise = about_the_mean(moments_for(environments(5, 5)), np.arange(10.0))
    assert noise.spread(z, None).df_robust == 1


@pytest.mark.parametrize("count", [20, 120])
def test_the_mean_of_equal_clusters_has_students_interval(count):
    cluster = np.arange(4 * count) // 4
    y = seeded().normal(size=4 * count)
    x = np.tile([1.0, 1, -1, -1], count)
    y[1::2] = y[::2]  # the two sites are alike
    found = inference_of(x[:, None], y, cluster=cluster)
    assert found.df[0] == pytest.approx(count - 1)
    assert found.error[0] == pytest.approx(stats.sem(y.reshape(count, 4).mean(axis=1)))


def test_one_huge_cluster_among_many_leaves_one_degree_of_freedom():
    cluster = np.maximum(np.arange(600) - 480, 0)
    constant = np.full((600, 1), 600**-0.5)
    assert CR2(constant, cluster).df(constant) == 1


@pytest.mark.parametrize(("clustered", "note"), [(False, BETWEEN), (True, "")])
def test_sites_that_are_the_clusters_add_nothing_to_the_variance(clustered, note):
    env = environments(*[100] * 5)
    x, y = seeded().normal(size=(2, 500))
    assert (
        inference_of(x[:, None], y + env, env, cluster=env if clustered else None).note[0] == note
    )


@pytest.mark.parametrize(("clusters", "columns"), [(101, 2), (60, 40)])
def test_the_exact_df_of_joint_tests_are_not_stored_for_many_clusters_or_columns(clusters, columns):
    table = seeded().normal(size=(400, columns + 1))
    found = inference_of(table[:, 1:], table[:, 0], cluster=np.arange(400) % clusters)
    assert found.freedom.geometry is None


def test_only_an_estimate_that_clearly_differs_is_noted():
    """The sites' means have a Cochran's Q of 6 on 3 df: more than expected, at p = 0.11."""
    moments = moments_for(environments(*[100] * 4))
    y = (
        np.where(np.arange(400) % 2, 1, -1)
        + np.sqrt(6 / 400) * np.array([1, -1, 1, -1])[moments.env]
    )
    spread = about_the_mean(moments, y).spread(np.ones((400, 1)), pooling=np.zeros(400))
    assert spread.between.any()
    assert not spread.clearly_differs.any()


def test_sites_that_differ_give_the_larger_of_the_two_variances_and_not_their_sum():
    env = environments(*[100] * 5)
    x, y = (np.tile(values, 5) for values in seeded().normal(size=(2, 100)))
    data = x[:, None], y + 0.15 * env, env
    assert inference_of(*data).error[0] == pytest.approx(inference_of(*data, cluster=env).error[0])


def test_a_drawn_row_has_the_variance_and_the_df_of_its_copies():
    copies = 3
    moments = copy(moments_for(environments(4, 4), weights=np.ones(8)))
    moments.copies = moments.mass = np.full(8, float(copies))
    y = seeded().normal(size=8)
    basis = np.full((8, 1), 8**-0.5)
    noise = Noise(moments, basis, np.sqrt(copies) * (y - y.mean()), np.full(8, 3.0))
    spread = noise.spread(basis / np.sqrt(8 * copies), None)
    expected = sm.OLS(np.repeat(y, copies), np.ones(8 * copies)).fit(cov_type="HC3")
    assert np.linalg.norm(spread.robust) == pytest.approx(expected.bse[0])
    assert spread.df_robust == pytest.approx(expected.df_resid)
