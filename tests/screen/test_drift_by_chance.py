"""Drift that is not there must not be found."""

import numpy as np
import pytest

from fairm_stats.screen.drift import _Residuals, _root_mean_square_variance, drift_of
from tests.numerical import environments, respond, seeded
from tests.screen.tables import working_for


def drift(X, y, env, family="gaussian", **more):
    return drift_of(*working_for(X, y, env, family, **more))


def independent_rows(rng):
    env = environments(*[30] * 10)
    x, noise = rng.normal(size=(2, len(env)))
    return drift(x[:, None], x + noise, env)


def clustered_rows(rng):
    env = environments(*[50] * 30)
    person = np.arange(len(env)) // 5
    x, own = rng.normal(size=(2, len(env)))[:, person]
    return drift(x[:, None], x + own + 0.3 * rng.normal(size=len(env)), env, cluster=person)


def weights_where_the_noise_is(rng):
    env = environments(*[100] * 10)
    x, noise = rng.normal(size=(2, len(env)))
    heavy = np.arange(len(env)) % 4 == 0
    return drift(x[:, None], x + (1 + 3 * heavy) * noise, env, weights=1.0 + 2 * heavy)


def drawn_from_more_rows(rng):
    env = environments(*[100] * 4)
    x = rng.normal(size=(len(env), 1))
    copies = np.full(len(env), 20.0)
    y = respond("binomial", x[:, 0], rng)
    return drift(x, y, env, "binomial", weights=copies, copies=copies)


def separable_classes(rng):
    env = environments(*[50] * 4)
    x = rng.normal(size=(len(env), 1))
    return drift(x, x[:, 0] > 0, env, "binomial")


@pytest.mark.parametrize(
    "draw",
    [
        independent_rows,
        clustered_rows,
        weights_where_the_noise_is,
        drawn_from_more_rows,
        separable_classes,
    ],
)
def test_one_regression_everywhere_seldom_drifts(draw):
    rng = seeded()
    assert sum(draw(rng).total > 0 for _ in range(50)) <= 5


def test_copies_in_a_cluster_give_the_drift_and_the_risk_of_one_row():
    rng, env = seeded(), environments(*[200] * 4)
    X = rng.normal(size=(len(env), 20))
    y = (1 + env) * X[:, 0] + env + rng.normal(size=len(env))
    person = np.repeat(np.arange(len(env)), 5)
    once, often = drift(X, y, env), drift(X[person], y[person], env[person], cluster=person)
    assert often.rows == pytest.approx(once.rows, rel=0.1)
    assert often.of_slopes == pytest.approx(once.of_slopes, rel=0.1)
    assert often.of_levels == pytest.approx(once.of_levels, rel=0.1)


def test_small_noisy_environments_beside_a_large_quiet_one_seldom_make_slopes_drift():
    rng, env, alarms = seeded(), environments(2000, 30, 30), 0
    for _ in range(80):
        x, noise = rng.normal(size=(2, len(env)))
        alarms += drift(x[:, None], x + np.where(env, 3, 1) * noise, env).of_slopes > 0
    assert alarms <= 16


def test_different_slopes_are_not_read_as_different_levels():
    rng, env, alarms = seeded(), environments(*[50] * 4), 0
    for _ in range(50):
        x, noise = rng.normal(size=(2, len(env)))
        alarms += drift(x[:, None], (-1) ** env * x + 0.1 * noise, env).of_levels > 0
    assert alarms <= 5


def test_the_noise_of_many_tiny_environments_is_their_variance():
    df = np.full(5000, 2.0)
    found = _root_mean_square_variance(_Residuals(3 * seeded().chisquare(df), df))
    assert found == pytest.approx(3, rel=0.1)


def test_a_response_that_is_constant_in_each_environment_fails_chows_test():
    env = environments(64, 64)
    assert drift(seeded().normal(size=(len(env), 1)), env, env).p_value < 1e-6


def test_environments_too_small_for_their_own_fits_show_no_slope_drift_and_pass_no_test():
    rng, env = seeded(), environments(*[3] * 40)
    X = rng.normal(size=(len(env), 4))
    found = drift(X, X[:, 0] + rng.normal(size=len(env)), env)
    assert (found.of_slopes, found.p_value) == (0, 0)
