"""What must not fool the screen: follow-up, overdispersion, weights and clusters."""

import numpy as np
import pytest
from scipy import stats

from fairm_stats import fairm
from tests.helpers import sites
from tests.numerical import respond, seeded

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
