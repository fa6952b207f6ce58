from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm

from fairm_stats.lasso.families import FAMILIES, GAUSSIAN
from fairm_stats.screen.drift import drift_of
from fairm_stats.screen.subsets import Regressions
from fairm_stats.screen.working import Working
from tests.numerical import environments, moments_of, respond, seeded

TERMS = {7: np.array([1]), 3: np.array([2, 3]), 5: np.array([4])}


def test_each_set_and_its_neighbours_equal_three_plain_regressions():
    rng, env = seeded(), environments(150, 100, 4)  # the last has fewer rows than columns
    X = rng.normal(size=(len(env), 5))
    X[env == 0, 4] = 1
    y = X[:, 0] + env * (X[:, 1] + 1) + X[:, 3] + rng.normal(size=len(env))
    y, n = y / y.std(), len(env)
    fits = Regressions(
        Working.of(moments_of(X, y, env, env), GAUSSIAN, np.arange(5)), np.array([0]), TERMS
    )

    def variance(design):
        left = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
        return left @ left / (n - np.linalg.matrix_rank(design))

    for start in (frozenset(s) for k in range(4) for s in combinations(TERMS, k)):
        near = fits.additions(start) | fits.removals(start)
        for chosen, found in [*((start ^ {t}, near[t]) for t in TERMS), (start, fits.of(start))]:
            own = sm.add_constant(X[:, np.concatenate([[0], *map(TERMS.get, chosen)])])
            levels = np.column_stack([np.eye(3)[env], own[:, 1:]])
            R, W, V = map(
                variance, (own, levels, np.hstack([own * (env == e)[:, None] for e in range(3)]))
            )
            price = 1 + (own.shape[1] - 1) / n
            assert (found.risk, found.risk_within) == pytest.approx(
                (R * price, W * price), rel=1e-4
            )
            assert found.raw_slopes == pytest.approx(
                (W - V) * (n - 2 - own.shape[1]) / (n - 1), abs=1e-4
            )
            assert (found.of_slopes > 0) == (7 in chosen)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_different_share_of_events_is_not_read_as_different_slopes(family):
    rng, env = seeded(), environments(*[5000] * 4)
    X = rng.normal(size=(len(env), 2))

    def drift(slopes):
        moments = moments_of(X, respond(family, env - 3 + slopes * X[:, 0], rng), env, env)
        return drift_of(Working.of(moments, FAMILIES[family], np.arange(2)), np.arange(2))

    same = drift(1.0)
    assert same.of_slopes < 1e-3 < same.of_levels
    assert drift(env / 2).of_slopes > 0.01
