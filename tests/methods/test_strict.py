import numpy as np
import pytest
from scipy import stats

from fairm_stats import EmptyInvariantSetWarning, fairm
from tests.helpers import sites
from tests.numerical import environments, frame, seeded

ENV = environments(*[400] * 4)
ODD = ENV == 2


def strict(data, formula="y ~ .", sig_level=1e-4, **options):
    """Fit at a level so low that an innocent column is all but never dropped."""
    return fairm(formula, data, "e", method="strict", sig_level=sig_level, **options)


def steady():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 5))
    return X, X[:, 0] - X[:, 1] + rng.normal(size=len(ENV))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    ("test", "reason", "spoil"),
    [
        ("link", "covariance with y is low", lambda x, y: x + np.where(ODD, -0.5, 0.5) * y),
        ("mean", "mean is high", lambda x, y: x + ODD),
        ("variance", "variance is high", lambda x, y: x * (1 + ODD)),
    ],
)
def test_a_varying_column_is_dropped_for_the_right_reason(family, test, reason, spoil):
    X, y = steady()
    X[:, 4] = spoil(X[:, 4], y)
    res = strict(frame(X, y > 0 if family == "binomial" else y, ENV), family=family)
    assert res.invariant_set == ["x0", "x1", "x2", "x3"]
    row = res.screening.loc["x4"]
    assert (row["status"], row["test"], row["reason"]) == ("dropped", test, f"{reason} in e = 2")
    assert row["p_value"] < 1e-4
    assert res.params["x4"] == 0


def test_of_a_varying_pair_the_more_useful_column_stays():
    X, y = steady()
    X[:, 4] = np.where(ODD, -0.7, 0.7) * X[:, 3] + 0.7 * X[:, 4]
    # x4 has no covariance with y in any environment, so only its pair with x3 can vary.
    y += X[:, 3] - np.where(ODD, -0.7, 0.7) / 0.98 * X[:, 4]
    res = strict(frame(X, y, ENV))
    assert res.invariant_set == ["x0", "x1", "x2", "x3"]
    assert res.screening.loc["x4", "reason"] == "covariance with x3 is low in e = 2"
    assert sorted(c[-1] for c in res.candidates["columns"]) == ["x3", "x4"]


def test_many_varying_pairs_cost_one_column_each():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 16))
    y = X[:, 0] - X[:, 1] + rng.normal(size=len(ENV))
    X[:, 9:] = np.where(ODD, -0.7, 0.7)[:, None] * X[:, 2:9] + 0.7 * X[:, 9:]
    kept = (strict(frame(X, y, ENV)).screening["status"] == "invariant").to_numpy()
    assert kept[:2].all()
    assert (kept[2:9] != kept[9:]).all()


def test_statistics_of_columns_equal_their_definition():
    X, y = steady()
    z, within = stats.zscore(X), y - (np.bincount(ENV, y) / 400)[ENV]
    quantities = {"link": z * within[:, None], "mean": z, "variance": z**2}
    table = [400 * u.reshape(4, 400, 5).mean(1).var(0) * 4 / u.var(0) for u in quantities.values()]
    screening = strict(frame(X, y, ENV)).screening
    np.testing.assert_allclose(screening["statistic"], np.max(table, axis=0))
    assert list(screening["test"]) == [list(quantities)[i] for i in np.argmax(table, axis=0)]


def test_a_level_or_noise_of_y_that_varies_drops_no_cause():
    X, y = steady()
    y += 3 * ENV + ODD * seeded(1).normal(size=len(y))
    assert len(strict(frame(X, y, ENV)).invariant_set) == 5


def test_a_shift_hidden_by_a_common_factor_is_caught_among_the_columns_in_use():
    X, y = steady()
    X[:, 4] = 20 * X[:, 3] + X[:, 4] + np.where(ODD, 0.2, 1) * y
    res = strict(frame(X, y, ENV), alpha=1e-4)
    # The harm is in x4 - 20 x3, and dropping either column ends it.
    dropped = res.screening.query("status == 'dropped'")
    assert dropped["test"].to_dict() in ({"x3": "partial link"}, {"x4": "partial link"})
    assert {"x0", "x1"} <= set(res.selected)


def test_when_everything_varies_the_fit_is_the_mean():
    X, y = steady()
    with pytest.warns(EmptyInvariantSetWarning):
        res = strict(frame(X + 2 * ODD[:, None], y, ENV))
    np.testing.assert_allclose(res.params, [y.mean(), 0, 0, 0, 0, 0])


def test_constant_and_repeated_columns_are_set_aside():
    X, y = steady()
    res = strict(frame(X, y, ENV, flat=7.0, twin=32 - 1.8 * X[:, 0]))
    assert list(res.screening["status"].iloc[-2:]) == ["constant", "duplicate"]
    np.testing.assert_allclose(res.params.iloc[:-2], strict(frame(X, y, ENV)).params, atol=1e-6)


DRAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy-tailed": lambda rng, shape: rng.standard_t(3, shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "rare": lambda rng, shape: 1.0 * (rng.random(shape) < 0.03),
}


@pytest.mark.parametrize("sizes", [(100,) * 4, (500, 500, 15, 10), (10,) * 50], ids=len)
@pytest.mark.parametrize("kind", DRAWS)
def test_false_alarms_are_rare_when_nothing_varies(kind, sizes):
    rng, env, alarms = seeded(), environments(*sizes), 0
    for _ in range(25):
        X = DRAWS[kind](rng, (len(env), 12))
        y = X[:, :3].sum(axis=1) / X.std() + rng.normal(size=len(env))
        res = strict(frame(X, y, env), sig_level=0.05, alpha=0.1)
        alarms += (res.screening["status"] == "dropped").any()
    assert alarms <= stats.binom.isf(1e-3, 25, 0.05)


def test_keeping_a_treatment_whose_effect_varies_drops_no_cause():
    lost = 0
    for seed in range(10):
        data = sites(n=500, seed=seed)
        data["t"] = seeded(seed).integers(2, size=len(data))
        data["y"] += 0.5 * data.x + 0.4 * data.e * data.t
        lost += not {"x", "z"} <= set(fairm("y ~ .", data, "e", method="strict", keep="t").selected)
    assert lost <= 1
