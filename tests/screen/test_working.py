import numpy as np
import pytest
from scipy import stats

from fairm_stats.screen.drift import drift_of
from tests.numerical import environments, respond, seeded
from tests.screen.tables import working_for

ENV = environments(*[300] * 4)


def counts():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 1))
    return X, respond("poisson", (0.2 + ENV / 4) * X[:, 0] - 1, rng)


def test_an_environment_without_events_differs_in_level():
    env = environments(500, 500)
    X = seeded().normal(size=(len(env), 1))
    y = (env == 0) & (np.arange(len(env)) % 2 == 0)
    assert drift_of(*working_for(X, y, env, "binomial")).of_levels > 0


def test_the_unit_of_a_rate_changes_no_drift():
    X, y = counts()
    own, scaled = (drift_of(*working_for(X, unit * y, ENV, "poisson")) for unit in (1, 1e-6))
    assert own.of_slopes > 0
    np.testing.assert_allclose(scaled, own, rtol=1e-6)


def test_a_row_that_is_fitted_with_certainty_changes_no_drift():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 1))
    y = respond("binomial", (1 + ENV) * X[:, 0], rng)
    expected = drift_of(*working_for(X, y, ENV, "binomial"))
    X[-1], y[-1] = 30, 1
    found = drift_of(*working_for(X, y, ENV, "binomial"))
    assert found.raw_slopes == pytest.approx(expected.raw_slopes, rel=0.2)


def test_unequal_follow_up_is_no_difference_in_level():
    rng = seeded()
    X, offset = rng.normal(size=(len(ENV), 1)), 1.0 * ENV
    y = respond("poisson", 0.3 * X[:, 0] + offset, rng)
    assert drift_of(*working_for(X, y, ENV, "poisson", offset=offset)).of_levels < 0.01


def design_effects(*data, **more):
    working, columns = working_for(*data, **more)
    return working.design_effects(columns)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_copies_of_a_row_have_their_number_for_a_design_effect(family):
    rng = seeded()
    X = rng.normal(size=(len(ENV), 2))
    y, at = respond(family, X[:, 0], rng), np.repeat(np.arange(len(ENV)), 4)
    assert design_effects(X[at], y[at], ENV[at], family, cluster=at) == pytest.approx((4, 4), 0.25)


def test_a_cluster_effect_weighs_on_the_level_and_not_on_a_slope_within_clusters():
    rng, person = seeded(), np.arange(len(ENV)) // 4
    x = np.tile([-1.0, 1], len(ENV) // 2)
    y = x + rng.normal(size=len(ENV))[person]
    # The slope is more precise than from independent rows, which is not counted on.
    assert design_effects(x[:, None], y, ENV, cluster=person) == pytest.approx((1, 4), 0.05)


def pairs_beside_a_large_environment(rng):
    env = environments(200, *[2] * 100)
    x, noise = rng.normal(size=(2, len(env)))
    return working_for(x[:, None], x + noise, env)


def skewed_noise_in_small_environments(rng):
    env = environments(500, *[4] * 50)
    x = rng.normal(size=len(env))
    return working_for(x[:, None], x + rng.lognormal(size=len(env)), env)


@pytest.mark.parametrize(
    "draw", [pairs_beside_a_large_environment, skewed_noise_in_small_environments]
)
def test_residuals_with_one_variance_seldom_seem_to_have_several(draw):
    rng = seeded()
    tests = [w.residual_p_values(columns) for w, columns in (draw(rng) for _ in range(40))]
    assert sum(found.variance < 0.01 for found in tests) <= 4


def test_the_mean_residual_of_a_glm_has_a_uniform_p_value():
    rng, p_values = seeded(), []
    for _ in range(60):
        X = rng.normal(size=(len(ENV), 1))
        working, columns = working_for(X, respond("poisson", X[:, 0], rng), ENV, "poisson")
        p_values.append(working.residual_p_values(columns).mean)
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_separable_classes_do_not_seem_to_differ_in_level():
    rng, env, alarms = seeded(), environments(*[50] * 4), 0
    for _ in range(30):
        X = rng.normal(size=(len(env), 1))
        working, columns = working_for(X, X[:, 0] > 0, env, "binomial")
        alarms += working.residual_p_values(columns).mean < 0.01
    assert alarms <= 1
