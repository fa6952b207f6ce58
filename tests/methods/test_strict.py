import numpy as np
import pytest
from scipy import stats

from fairm_stats import EmptyInvariantSetWarning, erm, fairm
from fairm_stats.methods import strict as method
from tests.helpers import sites
from tests.methods.worlds import training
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


def with_a_varying_pair():
    """Return data in which the covariance of x3 and x4 varies, and neither bears on y."""
    X, y = steady()
    X[:, 4] = np.where(ODD, -0.7, 0.7) * X[:, 3] + 0.7 * X[:, 4]
    return frame(X, y, ENV)


def test_a_term_in_conflict_with_a_kept_one_is_dropped():
    res = strict(with_a_varying_pair(), keep="x3")
    assert res.invariant_set == ["x0", "x1", "x2", "x3"]


def test_a_conflict_between_kept_terms_is_reported():
    screening = strict(with_a_varying_pair(), keep=["x3", "x4"]).screening
    assert list(screening.loc[["x3", "x4"], "test"]) == ["pair", "pair"]


def test_a_term_whose_own_columns_conflict_is_dropped():
    res = strict(with_a_varying_pair(), "y ~ x0 + x1 + np.column_stack([x3, x4])")
    assert res.invariant_set == ["x0", "x1"]


def test_a_cause_that_was_blamed_for_a_spurious_term_comes_back_if_it_passes_with_ease():
    # Every environment has the same draws, so that only the planted shifts differ.
    rng = seeded()
    base = np.linalg.qr(np.column_stack([np.ones(400), rng.normal(size=(400, 4))]))[0][:, 1:]
    x0, x1, own, noise = np.tile(20 * base, (4, 1)).T
    sign = (-1.0) ** ENV

    def selected(statistic):
        """x0 differs by chance, and more than x2 does, whose shift x0 and x1 hide."""
        cause = x0 + sign * np.sqrt(statistic / len(ENV))
        x2 = 5 * cause + 20 * x1 + own + 1.3 * np.where(ENV < 2, 1, -1)
        data = frame(np.column_stack([cause, x1, x2]), x0 + x1 + 0.1 * own + noise, ENV)
        res = strict(data, sig_level=1e-6, alpha=0)
        return res.selected, res.tuning.loc["second threshold", "value"]

    found, threshold = selected(12)
    assert found == ["x0", "x1"]
    assert selected(0.75 * threshold)[0] == ["x1"]


def best_set(X, y, pairs):
    """Return the winner among sets without the conflicting `pairs`."""
    problem = training(frame(X, y, ENV)).problem
    conflicts = np.zeros((X.shape[1],) * 2, dtype=bool)
    for j, k in pairs:
        conflicts[j, k] = conflicts[k, j] = True
    candidates = method._candidates(problem.lasso, problem.terms, conflicts, problem.terms.usable)
    winner = method._best(candidates, problem.lasso, problem.terms)
    return list(np.flatnonzero(winner.terms[:3])), winner.origin


MANY_PAIRS = [(j, j + 1) for j in range(3, 13, 2)]


@pytest.mark.parametrize(("more", "origin"), [([], "maximal"), (MANY_PAIRS, "greedy")])
def test_a_term_that_predicts_only_beside_another_beats_one_that_adds_nothing(more, origin):
    X = seeded().normal(size=(len(ENV), 13))
    y = X[:, 0] + 0.5 * seeded(1).normal(size=len(ENV))
    X[:, 0] += X[:, 1]
    X[:, 2] += X[:, 0]
    assert best_set(X, y, [(1, 2), *more]) == ([0, 1], f"{origin} invariant set")


def test_a_greedy_set_is_not_built_on_terms_that_predict_only_together_and_conflict():
    X = seeded().normal(size=(len(ENV), 13))
    y = X[:, 1] + X[:, 2]
    X[:, 1] += 5 * X[:, 0]
    assert best_set(X, y, [(0, 1), (0, 2), (1, 2), *MANY_PAIRS])[0] == [2]


def test_strong_causes_among_many_columns_are_not_shrunk():
    rng = seeded()
    X = rng.normal(size=(200, 80))
    data = frame(X, X[:, :4].sum(axis=1) + rng.normal(size=200), np.arange(200) % 2)
    assert strict(data).params.iloc[1:5].mean() > erm("y ~ .", data, "e").params.iloc[1:5].mean()


def test_rho_is_the_excess_of_a_threshold_over_chance_for_each_row():
    rho = strict(frame(*steady(), ENV)).tuning.loc["rho_m", "value"]
    assert rho == pytest.approx((stats.chi2.isf(0.3e-4 / 15, 3) - 3) / len(ENV), rel=0.02)
