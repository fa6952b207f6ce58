from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from fairm_stats import EmptyInvariantSetWarning, cmi
from tests.numerical import environments, frame, seeded


def causes_and_effects(n, p, shift):
    """Return data in which x0 to x2 cause y and shift in mean, and x3 to x5 are its effects."""
    rng, env = seeded(), environments(n, n, n)
    X = rng.normal(size=(len(env), p))
    X[:, :3] += shift * env[:, None]
    y = X[:, :3].sum(axis=1) + rng.normal(size=len(env))
    X[:, 3:6] += np.array([[2, 0.3, 1], [1, 1, 3], [0.2, 2, 1]])[env] * y[:, None]
    return X, y, env


def chow(X, y, env):
    """Return the p-value of Chow's test, and the pooled residual variance."""
    design = np.column_stack([np.ones(len(y)), X])
    pooled = sm.OLS(y, design).fit()
    separate = sm.OLS(y, np.hstack([design * (env == e)[:, None] for e in range(3)])).fit()
    f, _, freedom = separate.compare_f_test(pooled)
    return stats.f.sf(f, freedom, separate.df_resid), pooled.scale


@pytest.mark.filterwarnings("ignore::fairm_stats.EmptyInvariantSetWarning")
@pytest.mark.parametrize(("n", "sig_level"), [(15, 0.05), (30, 0.2), (200, 0.01)])
def test_the_exact_search_equals_brute_force(n, sig_level):
    X, y, env = causes_and_effects(n, 6, 0.2)
    tests = {s: chow(X[:, s], y, env) for k in range(7) for s in combinations(range(6), k)}
    best = min((s for s in tests if tests[s][0] > sig_level), key=lambda s: tests[s][1], default=())
    res = cmi("y ~ .", frame(X, y, env), "e", sig_level=sig_level)
    assert res.invariant_set == [f"x{j}" for j in best]
    assert res.tuning.loc["p_value", "value"] == pytest.approx(tests[best][0], rel=1e-3)


@pytest.mark.parametrize(("p", "search"), [(8, "all sets"), (20, "greedy search")])
@pytest.mark.parametrize("shift", [0, 1])
def test_it_keeps_the_causes_and_drops_the_effects(p, search, shift):
    res = cmi("y ~ .", frame(*causes_and_effects(2000, p, shift)), "e", sig_level=1e-4)
    assert search in res.tuning.loc["p_value", "how"]
    assert set(res.invariant_set) & {f"x{j}" for j in range(6)} == {"x0", "x1", "x2"}
    np.testing.assert_allclose(res.params.iloc[1:4], 1, atol=0.1)


@pytest.mark.parametrize("p", [6, 20])
def test_when_no_set_passes_the_fit_is_the_mean(p):
    X, y, env = causes_and_effects(200, p, 0)
    with pytest.warns(EmptyInvariantSetWarning):
        res = cmi("y ~ .", frame(X, y + 5 * env, env), "e")
    np.testing.assert_allclose(res.fittedvalues, y.mean() + 5)


def test_the_greedy_search_takes_the_50_heaviest_terms():
    rng, env = seeded(), environments(500, 500)
    X = rng.normal(size=(len(env), 55))
    y = X @ np.r_[[0.3] * 5, [1] * 50] + rng.normal(size=len(env))
    res = cmi("y ~ .", frame(X, y, env), "e", sig_level=1e-6, alpha=0.01)
    assert res.invariant_set == [f"x{j}" for j in range(5, 55)]


def stretched_causes(seed, shift, stretch, effects):
    """Return data in which x0 to x3 cause y and vary in spread, and the next are its effects."""
    rng, env = np.random.default_rng(seed), environments(200, 200, 200)
    X = rng.normal(size=15 * len(env))[: 14 * len(env)].reshape(-1, 14)
    X[:, :4] *= np.exp(stretch * rng.normal(size=(3, 4)))[env]
    X[:, :4] += shift * rng.normal(size=(3, 4))[env]
    y = X[:, :4] @ [1, -1, 1, 0.5] + rng.normal(size=len(env))
    X[:, 4 : 4 + effects] += rng.normal(0.5, 0.5, (3, effects))[env] * y[:, None]
    return X, y, env


# The starts seldom part, so these are fixed draws in which only one leads to a good set.
@pytest.mark.parametrize(
    "draw", [(0, 1, 0.3, 3), (16, 1, 0.3, 3), (24, 0, 0.7, 6)], ids=["all", "all again", "none"]
)
def test_the_greedy_search_does_as_well_as_the_exact_one_on_the_first_columns(draw):
    X, y, env = stretched_causes(*draw)

    def variance(columns):
        chosen = cmi("y ~ .", frame(columns, y, env), "e", sig_level=0.01).invariant_set
        return chow(X[:, [int(name[1:]) for name in chosen]], y, env)[1]

    assert variance(X) < 1.02 * variance(X[:, :8])
