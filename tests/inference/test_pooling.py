import numpy as np
import pytest

from fairm_stats.inference.pooling import error_of_pooling
from tests.inference.helpers import step_of
from tests.numerical import environments, respond, seeded


def error_of_intercept(step):
    return (error_of_pooling(step) @ next(step.blocks_of_directions(step.columns[:0]))).item()


@pytest.mark.parametrize(("level", "slope"), [(0.1, 0), (0, 0.1)])
def test_the_error_is_the_pooled_intercepts_distance_from_the_average_sites(level, slope):
    """Four sites show 3/4 of the variance of those that they were drawn from."""
    env = environments(*[200] * 4)
    x = np.tile(seeded().normal(size=200), 4)
    sign = np.array([1, -1, 1, -1])[env]
    y = np.exp(level * sign + (0.3 + slope * sign) * x)
    step = step_of(x[:, None], y, env, "poisson")
    distance = step.intercept @ step.start
    assert error_of_intercept(step) == pytest.approx(distance * 4 / 3, rel=0.05)


def test_the_noise_of_small_sites_is_not_taken_for_differences():
    """Two coefficients fitted to 20 events would by their noise alone give 2 / 20 / 2."""
    rng = seeded()
    x = rng.normal(size=2000)
    y = respond("poisson", 0.3 * x, rng)
    assert abs(error_of_intercept(step_of(x[:, None], y, np.arange(2000) // 20, "poisson"))) < 0.02
