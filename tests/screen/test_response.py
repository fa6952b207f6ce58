"""What must not fool the screen: follow-up, overdispersion, weights and clusters."""

import numpy as np
import pytest
from scipy import special, stats

from fairm_stats import fairm
from fairm_stats.lasso.families import BINOMIAL, GAUSSIAN, POISSON
from fairm_stats.lasso.lasso import Lasso, Objective
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Y
from fairm_stats.screen.response import screened_moments
from tests.helpers import sites
from tests.numerical import environments, respond, seeded

DRAWS = 20


def follow_up(data, rng):
    t = rng.uniform(0.5, 1.5, len(data)) * 3.0 ** (data.e - 3)
    return data.assign(y=rng.poisson(t * np.exp(0.6 * data.x))), {
        "family": "poisson",
        "exposure": t,
    }


def overdispersed_at_unequal_rates(data, rng):
    mean = np.exp(0.6 * data.x + data.e / 2) * rng.gamma(1, size=len(data))
    return data.assign(y=rng.poisson(mean)), {"family": "poisson"}


def binary_with_an_offset(data, rng):
    offset = data.e / 3 - 2
    y = respond("binomial", 0.6 * data.x.to_numpy() + offset, rng)
    return data.assign(y=y), {"family": "binomial", "offset": offset}


def weights_that_follow_a_column(data, rng):
    return data, {"weights": np.exp(0.6 * data.x) * (1 + data.e) ** 3}


def repeated_measurements(data, rng):
    person = data.index // 10
    x, own = rng.normal(size=(2, len(data)))[:, person]
    return data.assign(x=x, y=data.y + x + own), {"cluster": person}


@pytest.mark.filterwarnings("ignore::fairm_stats.EmptyInvariantSetWarning")
@pytest.mark.parametrize(
    "change",
    [
        follow_up,
        overdispersed_at_unequal_rates,
        binary_with_an_offset,
        weights_that_follow_a_column,
        repeated_measurements,
    ],
)
def test_true_causes_pass_and_an_effect_does_not(change):
    alarms = caught = 0
    for seed in range(DRAWS):
        data, options = change(sites(n=300, seed=seed), seeded(seed + 100))
        own = data.groupby("e").y.transform(lambda y: (y - y.mean()) / y.std())
        data["effect"] = data.pop("w") + np.where(data.e % 2, 1, -1) * own
        status = fairm("y ~ .", data, "e", method="strict", alpha=0.02, **options).screening[
            "status"
        ]
        alarms += (status[["x", "z"]] == "dropped").any()
        caught += status["effect"] == "dropped"
    assert alarms <= stats.binom.isf(1e-3, DRAWS, 0.05)
    assert caught >= DRAWS - 2


def screened(family, y, env, **more):
    """Return the screen's moments for a single column."""
    X = seeded().normal(size=(len(y), 1))
    sample = Sample(X, X[:, :0], 1.0 * y, env, **more)
    return screened_moments(sample, Lasso.of(sample, Objective(0.1, family, True, ()), 0))


def response_of(moments):
    return moments.rows(np.array([Y]))[:, 0]


def test_each_environment_has_the_effective_size_of_its_own_weights():
    env = environments(100, 100)
    weights = np.where(env, 50.0, np.tile([1, 3], 100))
    moments = screened(GAUSSIAN, np.arange(200), env, weights=weights)
    np.testing.assert_allclose(moments.sizes, [80, 100])


def test_a_weighted_linear_screen_sees_y_less_its_offset():
    y, offset, log_weights = seeded(1).normal(size=(3, 100))
    moments = screened(
        GAUSSIAN, y + offset, environments(50, 50), offset=offset, weights=np.exp(log_weights)
    )
    assert np.corrcoef(response_of(moments), y)[0, 1] == pytest.approx(1)


def test_a_binary_response_with_an_offset_is_screened_by_its_working_residual():
    y, offset = np.tile([0, 1, 0, 1], 25), np.tile([-2.0, -2, 2, 2], 25)
    mu = special.expit(offset)  # by symmetry the level is 0
    moments = screened(BINOMIAL, y, environments(48, 52), offset=offset)
    np.testing.assert_allclose(response_of(moments), stats.zscore((y - mu) / (mu * (1 - mu))))


def test_an_offset_that_makes_a_class_certain_leaves_the_residual_finite():
    y = np.tile([0, 1], 50)
    moments = screened(BINOMIAL, y, environments(50, 50), offset=50.0 * (np.arange(100) == 1))
    assert np.isfinite(response_of(moments)).all()


def test_the_working_count_keeps_the_log_rate_of_each_environment():
    env = environments(200, 200, 200)
    moments = screened(POISSON, np.array([1, 2, 8])[env] * np.tile([1, 3], 300), env)
    levels = moments.env_means(np.array([Y]))[:, 0] * moments.scaling.scale[-1]
    np.testing.assert_allclose(np.diff(levels), np.log([2, 4]), atol=0.01)


def test_an_environment_without_events_has_a_finite_working_count():
    env = environments(50, 50)
    assert np.isfinite(response_of(screened(POISSON, env * np.arange(100), env))).all()
