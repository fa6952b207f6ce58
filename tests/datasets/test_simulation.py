import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fairm_stats.datasets import simulate

BETA = [0.85, 0.7, 0.55, 0.4, 0.25, 0.1, -0.05, -0.2, -0.35, -0.5]


def test_defaults_are_the_papers():
    sim = simulate()
    assert list(sim.data) == ["y", "e", *(f"x{j}" for j in range(1, 401))]
    assert sim.data["e"].value_counts().to_dict() == dict.fromkeys(range(1, 9), 100)
    assert_allclose(sim.beta, BETA + [0] * 390)
    assert sim.causes == [f"x{j}" for j in range(1, 11)]
    assert sim.gamma.shape == (11, 5)
    assert sorted(sim.invariant + sim.spurious) == sorted(sim.beta.index)
    assert set(sim.causes) < set(sim.invariant)
    assert "800 rows, 400 predictors, 8 training environments" in repr(sim)


@pytest.mark.parametrize(("design", "correlation"), [(1, 0.0), (2, 0.7)])
def test_rows_follow_the_structural_equations(design, correlation):
    sim = simulate(design, 2, n=20_000, p=16)
    for env, rows in sim.data.groupby("e"):
        z = rows[sim.beta.index].copy()
        z[sim.spurious] -= np.outer(rows["y"], sim.gamma.loc[env])
        z["noise"] = rows["y"] - rows[sim.causes] @ BETA
        expected = np.eye(17)
        expected[:16, :16] = correlation + (1 - correlation) * np.eye(16)
        assert_allclose(z.T @ z / len(z), expected, atol=0.04)


@pytest.mark.parametrize(("design", "delta"), [(1, 0.6), (2, 0.4)])
def test_gamma_has_the_papers_spread_and_shifts_in_training_only(design, delta):
    plain = simulate(design, 1000, n=1, p=15).gamma
    shifted = simulate(design, 1000, n=1, p=15, gamma_mean=-2).gamma
    assert plain.to_numpy().std() == pytest.approx(delta, rel=0.04)
    assert_allclose((shifted - plain).loc[:1000], -2)
    assert_allclose((shifted - plain).loc[1001:], 0)


def test_intercepts_and_scales_have_the_requested_spread():
    sim = simulate(1, 300, n=200, p=15, intercept_sd=2, scale_sd=0.5)
    by_env = sim.data.groupby("e")
    assert by_env["y"].mean().std() == pytest.approx(2, rel=0.15)
    assert np.log(by_env[sim.causes].std()).to_numpy().std() == pytest.approx(0.5, rel=0.05)
    assert_allclose(sim.risk(sim.beta) - sim.bias(sim.beta) ** 2, 1)


@pytest.mark.parametrize("design", [1, 2])
def test_risk_and_bias_match_monte_carlo(design):
    sim = simulate(design, 2, p=17, gamma_mean=-0.5, intercept_sd=1.5, scale_sd=0.5, rng=3)
    params = np.random.default_rng(1).normal(0, 0.4, 18)
    rows = sim.sample(40_000)
    resid = rows["y"] - params[0] - rows[sim.beta.index] @ params[1:]
    for exact, values in ((sim.bias(params), resid), (sim.risk(params), resid**2)):
        by_env = values.groupby(rows["e"])
        assert list(exact.index) == [1, 2, 3, 4, 5]
        assert ((by_env.mean() - exact).abs() < 4 * by_env.sem()).all()


@pytest.mark.parametrize(("design", "var_y"), [(1, 3.1625), (2, 1 + 0.3 * 2.1625 + 0.7 * 1.75**2)])
def test_closed_forms(design, var_y):
    sim = simulate(design, 3, p=20)
    assert_allclose(sim.risk(sim.beta), 1)
    assert_allclose(sim.risk(np.zeros(20)), var_y)
    assert_allclose(sim.risk(pd.Series({"Intercept": 2})), var_y + 4)
    assert_allclose(sim.bias(pd.Series({"Intercept": 2})), -2)


def test_coefficients_are_matched_by_name():
    sim = simulate(p=15)
    assert_allclose(sim.risk(pd.Series({"x3": 2, "x1": 1})), sim.risk([1, 0, 2] + [0] * 12))


def test_seeds_repeat_and_samples_share_nothing_with_the_training_rows():
    sim = simulate(p=15, rng=7)
    pd.testing.assert_frame_equal(sim.data, simulate(p=15, rng=np.random.default_rng(7)).data)
    pd.testing.assert_frame_equal(sim.sample(rng=7), pickle.loads(pickle.dumps(sim)).sample(rng=7))
    for other in (sim.data, sim.sample(rng=8), simulate(p=15, rng=8).sample(rng=7)):
        assert not np.isin(sim.sample(rng=7)[sim.causes], other).any()


def test_editing_the_returned_truth_changes_no_risk():
    sim = simulate(p=15)
    before = sim.risk(np.ones(15))
    beta, gamma = sim.beta, sim.gamma
    beta.iloc[:] = 0
    gamma.iloc[:] = 0
    assert_allclose(sim.risk(np.ones(15)), before)


def test_wide_data_takes_little_more_memory_than_its_values():
    tracemalloc.start()
    sim = simulate(2, 2, p=20_000)
    sim.risk(sim.beta)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * 200 * 20_000 * 8


@pytest.mark.parametrize(
    ("name", "value"),
    [("design", 3), ("n_envs", 0), ("n", 2.5), ("p", 14), ("delta", -1), ("gamma_mean", np.nan)],
)
def test_invalid_options_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name}="):
        simulate(**{name: value})


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (pd.Series({"x1": 1, "x16": 1}), "x16"),
        (pd.Series([1, 2], index=["x2", "x2"]), "x2"),
        (np.zeros(3), "15 predictors"),
    ],
)
def test_invalid_coefficients_are_explained(params, message):
    with pytest.raises(ValueError, match=message):
        simulate(p=15).risk(params)
