import numpy as np
import pandas as pd
import pytest

from fairm_stats import datasets, erm, fairm
from tests.helpers import sites
from tests.numerical import environments, frame, seeded

ENV = environments(*[400] * 4)


@pytest.mark.parametrize("design", [1, 2])
def test_on_the_papers_simulation_it_is_strict_and_beats_pooling(design):
    same, risks, pooled = [], [], []
    for stream in range(5):
        sim = datasets.simulate(design, 12, p=60, rng=seeded(stream))
        res, strict = (fairm("y ~ .", sim.data, "e", method=m) for m in ("auto", "strict"))
        same.append(res.params.equals(strict.params))
        risks.append(sim.risk(res.params).max())
        pooled.append(sim.risk(erm("y ~ .", sim.data, "e").params).max())
        assert not set(res.selected) & set(sim.spurious)
    assert sum(same) >= 4  # they part where a false alarm drops a cause
    assert np.median(risks) < 1.1 < np.median(pooled)


def shifted(gamma, *, mean=0, sd=1, binary=False, stream=0):
    """Return data in which x0 and x1 cause y, x1 has this mean and sd, and x3 is y's effect."""
    rng = seeded(stream)
    X = rng.normal(size=(len(ENV), 4))
    X[:, 1] = mean + sd * X[:, 1]
    eta = X[:, 0] + X[:, 1]
    y = 2 * eta + rng.logistic(size=len(ENV)) > 0 if binary else eta + rng.normal(size=len(ENV))
    X[:, 3] += np.array(gamma)[ENV] * (y - y.mean()) / y.std()
    return frame(X, y, ENV)


@pytest.mark.parametrize("shift", [{"mean": ENV - 1.5}, {"sd": 1 + ENV / 2}], ids=["mean", "sd"])
def test_a_shifted_cause_is_readmitted_and_an_effect_is_not(shift):
    right = 0
    for stream in range(15):
        res = fairm("y ~ .", shifted([2, -2, 1, 0], **shift, stream=stream), "e", sig_level=1e-4)
        statuses = list(res.screening.loc[["x0", "x1", "x3"], "status"])
        right += statuses == ["invariant", "re-admitted", "dropped"] and "x1" in res.selected
    assert right >= 12


def test_a_shifted_cause_of_a_binary_response_is_readmitted():
    right = 0
    for stream in range(6):
        data = shifted([2, -2, 1, 0], mean=ENV - 1.5, binary=True, stream=stream)
        res = fairm("y ~ .", data, "e", family="binomial", sig_level=1e-4)
        right += np.allclose(res.params[["x0", "x1", "x3"]], [2, 2, 0], atol=0.5)
    assert right >= 5


@pytest.mark.parametrize("intercept_sd", [1, 2])
def test_effects_are_not_readmitted_to_explain_a_varying_intercept(intercept_sd):
    fooled = 0
    for stream in range(10):
        sim = datasets.simulate(
            p=30, gamma_mean=-0.6, intercept_sd=intercept_sd, rng=seeded(stream)
        )
        fooled += bool(set(fairm("y ~ .", sim.data, "e").selected) & set(sim.spurious))
    assert fooled <= 2


def test_an_effect_stays_out_though_its_sign_agrees_in_all_environments():
    data = shifted([0.5, 1.0, 1.7, 2.5])
    assert "x3" in erm("y ~ .", data, "e").selected
    assert fairm("y ~ .", data, "e", sig_level=1e-4).invariant_set == ["x0", "x1", "x2"]


def test_where_no_model_is_invariant_it_does_as_well_as_pooling():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 3)) + ENV[:, None]
    y = (1 + 0.2 * ENV) * X.sum(axis=1) + rng.normal(size=len(ENV))
    res, pooled = (fit("y ~ .", frame(X, y, ENV), "e") for fit in (fairm, erm))
    assert set(res.screening["status"]) == {"re-admitted"}
    np.testing.assert_allclose(res.params, pooled.params, atol=0.05)


def test_a_weak_invariant_set_does_not_displace_strong_causes_that_drift_a_little():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 2))
    X[:, 1] += ENV - 1.5
    y = 0.9 * X[:, 0] + (1.5 + 0.6 * (ENV - 1.5)) * X[:, 1] + rng.normal(size=len(ENV))
    assert fairm("y ~ .", frame(X, y, ENV), "e").selected == ["x0", "x1"]


def test_a_column_that_all_but_determines_y_is_not_lost_to_a_slight_drift():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 2))
    X[:, 1] *= 1 + 0.1 * ENV
    y = 0.7 * X[:, 0] + (1 + 0.005 * ENV) * X[:, 1] + 0.01 * rng.normal(size=len(ENV))
    assert fairm("y ~ .", frame(X, y, ENV), "e").selected == ["x0", "x1"]


def test_the_three_kinds_of_fit_and_their_candidates():
    kinds = {
        "invariant": shifted([0.5, 1.0, 1.7, 2.5]),
        "stable": shifted([0.5, 1.0, 1.7, 2.5], mean=ENV - 1.5),
        "pooled": shifted([0] * 4, mean=ENV).eval("y = y + 2 * (1 + e / 2) * x1"),
    }
    for kind, data in kinds.items():
        res = fairm("y ~ .", data, "e", sig_level=1e-4)
        assert res.stability == kind
        chosen, pooled = (
            res.candidates.query("chosen"),
            res.candidates.query("origin == 'pooled set'"),
        )
        assert pooled["break_even"].item() == 1
        assert pooled["drift"].item() > 0
        if kind != "pooled":
            assert chosen["drift"].item() == 0
            assert 1 < chosen["break_even"].item() < 5.5


def test_shift_is_the_dial_between_pooling_and_a_stable_set():
    data = shifted([0.5, 1.0, 1.7, 2.5], mean=ENV - 1.5)
    break_even = fairm("y ~ .", data, "e").candidates.query("chosen")["break_even"].item()
    assert fairm("y ~ .", data, "e", shift=break_even + 0.01).stability == "stable"
    assert fairm("y ~ .", data, "e", shift=break_even - 0.01).stability == "pooled"
    assert fairm("y ~ .", data, "e", shift=1).params.equals(erm("y ~ .", data, "e").params)


def test_effects_that_differ_only_in_their_means_stay_out():
    fooled = 0
    for stream in range(8):
        data, rng = shifted([0] * 4, stream=stream), seeded(stream + 50)
        for name in ("u", "v"):
            data[name] = 0.5 * data.y + rng.uniform(-1, 1, 4)[ENV] + rng.normal(size=len(ENV))
        fooled += bool({"u", "v"} & set(fairm("y ~ .", data, "e").selected))
    assert fooled <= 1


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_unequal_rates_do_not_push_it_to_pool(family):
    right = 0
    for seed in range(6):
        data = sites(family, n=800, level=0.7, seed=seed)
        own = data.groupby("e").y.transform(lambda y: (y - y.mean()) / y.std())
        data["w"] += np.where(data.e % 3, 0.6, -0.4) * own
        right += fairm("y ~ .", data, "e", family=family).selected == ["x", "z"]
    assert right >= 5


def test_a_strict_fit_that_is_merely_as_good_is_not_trusted():
    data = shifted([0] * 4).assign(x2=lambda d: d.x2 + ENV)
    assert fairm("y ~ .", data, "e", sig_level=1e-4).stability == "stable"


def test_it_is_trusted_where_nearly_all_columns_pass():
    data = shifted([0] * 4).assign(x2=lambda d: d.x2 + ENV)
    noise = pd.DataFrame(seeded(9).normal(size=(len(ENV), 10))).add_prefix("n")
    assert fairm("y ~ .", data.join(noise), "e", sig_level=1e-4).stability == "invariant"


def test_a_trusted_strict_fit_is_refused_if_it_lacks_a_cause_that_is_spread_differently():
    data = shifted([0] * 4, sd=0.3 + 0.3 * ENV).eval("y = y + x0")
    noise = pd.DataFrame(seeded(9).normal(size=(len(ENV), 10))).add_prefix("n")
    assert "x1" in fairm("y ~ .", data.join(noise), "e", sig_level=1e-4).selected


def test_proxies_whose_links_cancel_in_training_stay_out():
    """With more proxies than environments, some mix of them is stable here by construction."""
    clean = 0
    for stream in range(6):
        rng, e = seeded(stream), np.repeat(np.arange(3), 600)
        side = rng.choice([-1, 1], (len(e), 1))
        X = side * np.hstack([np.ones((3, 5)), rng.normal(0, 10, (3, 5))])[e]
        data = frame(X + rng.normal(size=X.shape), side[:, 0] > 0, e)
        res = fairm("y ~ .", data, "e", family="binomial", sig_level=1e-4, shift=1.5)
        clean += set(res.selected) <= {f"x{j}" for j in range(5)}
    assert clean >= 4


def test_a_stable_fit_without_its_proxies_is_relaxed():
    res = fairm("y ~ .", datasets.simulate(p=100, scale_sd=0.3, rng=seeded(3)).data, "e")
    assert res.stability == "stable"
    assert res.tuning.loc["relaxation", "value"] > 0
