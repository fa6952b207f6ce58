import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

from fairm_stats import FAIRM, FAIRMWarning, erm, fairm, load
from fairm_stats.transfer import prior
from tests.helpers import clinics, sites
from tests.numerical import environments, frame, respond, seeded

every_family = pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])


def new_site(family, n, level=1.0, slope=0.2, seed=1):
    data = sites(k=1, n=n, seed=seed).drop(columns="e")
    eta = level + slope * data.x - 0.4 * data.z + 0.3 * data.w
    return data.assign(y=respond(family, eta.to_numpy(), seeded(seed + 50)))


def test_the_evidence_is_the_normal_marginal_likelihood():
    rng = seeded()
    table, y = sm.add_constant(rng.normal(size=(12, 3))), rng.normal(1, 2, 12)
    direction, used = np.array([0.8, -0.6, 0]), np.array([True, True, False])
    own = prior.Likelihood(table, y, 0, 0)
    found = prior.evidence(own, 3.0, 1.5, direction, used)

    def direct(i, j, a, b):
        spreads = np.append(
            prior._LEVELS[a], prior._COLUMNS[j] * np.where(used, 1, prior._UNUSED[i])
        )
        root = 1.5 * np.column_stack([table * spreads, prior._SLOPES[b] * table[:, 1:] @ direction])
        return stats.multivariate_normal(cov=root @ root.T + 3 * np.eye(12)).logpdf(y)

    for point in [(0, 1, 2, 3), (1, 7, 8, 0), (1, 4, 0, 4)]:
        assert found[point] - found[0, 0, 0, 0] == pytest.approx(
            direct(*point) - direct(0, 0, 0, 0)
        )


@every_family
@pytest.mark.parametrize("level", [0, 0.5])
@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_with_many_rows_it_approaches_the_sites_own_regression(family, level):
    res, rows = (
        fairm("y ~ .", sites(family, level=level), "e", family=family),
        new_site(family, 5000),
    )
    before, adapted = res.params.copy(), res.adapt(rows)
    own = sm.GLM(
        rows.y,
        sm.add_constant(rows[["x", "z", "w"]]),
        family=getattr(sm.families, family.capitalize())(),
    ).fit()
    assert_allclose(adapted.params, own.params, atol=0.06)
    assert_allclose(
        adapted.get_prediction(rows[:50]).se_mean,
        own.get_prediction(own.model.exog[:50]).se_mean,
        rtol=0.3,
    )
    assert_series_equal(res.params, before)
    assert re.search(r"Clearly: the level, .*w", str(adapted.summary()))


@every_family
def test_one_row_or_one_class_stays_near_the_fit(family):
    res, rows = (
        erm("y ~ .", sites(family, k=10, level=0.1), "e", family=family),
        new_site(family, 40, 0.3, 0.6),
    )
    for few in (rows[:1], rows.iloc[0], rows.nsmallest(3, "y")):
        assert (res.adapt(few).params - res.params).abs().max() < 0.3


def test_twenty_rows_beat_a_new_intercept_and_no_update():
    risks = []
    for seed in range(12):
        data = sites(k=9, level=0.7, slope=0.5, seed=seed)
        res, few, rest = fairm("y ~ .", data[:1600], "e"), data[1600:1620], data[1620:]
        errors = rest.y - res.predict(rest)
        all_three = (
            errors,
            errors - (few.y - res.predict(few)).mean(),
            rest.y - res.adapt(few).predict(rest),
        )
        risks.append(np.mean(np.square(all_three), axis=1))
    none, intercept, adapted = np.mean(risks, axis=0)
    assert adapted < 0.96 * intercept < 0.9 * none


def test_a_dropped_column_may_be_used_once_the_site_has_labels():
    res, rows = fairm("y ~ .", clinics(), "e"), clinics(3000, seed=4).query("e == 'north'")
    assert res.params["s"] == 0
    assert res.adapt(rows).params["s"] == pytest.approx(
        erm("y ~ . - e", rows, rows.index % 2, alpha=0).params["s"], abs=0.05
    )


def test_weights_offsets_and_clusters_of_the_new_rows():
    data, rows = sites(level=0.5), new_site("gaussian", 30)
    res = erm("y ~ .", data, "e")
    plain = res.adapt(rows)
    assert_series_equal(res.adapt(rows, weights=np.full(30, 9.0)).params, plain.params)
    assert_series_equal(res.adapt(rows.assign(y=rows.y + 2), offset=2).params, plain.params)
    assert_allclose(
        res.adapt(rows, weights=1.0 * (rows.index < 10)).params, res.adapt(rows[:10]).params
    )
    spoilt = rows.assign(y=rows.y + 5 * (rows.index >= 10))
    slight = res.adapt(spoilt, weights=(rows.index < 10) + 1e-12)
    assert_allclose(slight.params, res.adapt(rows[:10]).params, atol=0.06)

    copies = data.loc[data.index.repeat(4)].assign(person=lambda d: d.index)
    res, rows = erm("y ~ .", copies, "e", cluster="person"), rows.assign(person=rows.index)
    assert_allclose(
        res.adapt(rows.loc[rows.index.repeat(4)]).params, res.adapt(rows).params, atol=0.02
    )


def test_arrays_and_a_model_without_an_intercept():
    data, rows = sites(level=1), new_site("gaussian", 200)
    X = ["x", "z", "w"]
    from_arrays = FAIRM(data.y.to_numpy(), data[X].to_numpy(), data.e.to_numpy()).fit()
    expected = fairm("y ~ .", data, "e").adapt(rows).params
    assert_allclose(from_arrays.adapt((rows.y, rows[X].to_numpy())).params, expected)
    assert fairm("y ~ . - 1", data, "e").adapt(rows).params["Intercept"] == pytest.approx(
        1, abs=0.2
    )


def test_errors():
    data = sites()
    res = fairm("y ~ .", data, "e")
    with pytest.raises(ValueError, match="one environment, but the rows come from 0, 1"):
        res.adapt(data[190:210])
    with pytest.raises(ValueError, match="no column 'y'"):
        res.adapt(data.drop(columns="y")[:5])
    with pytest.raises(ValueError, match="no rows"):
        res.adapt(data[:0])
    with pytest.raises(ValueError, match="already adapted"):
        res.adapt(data[:5]).adapt(data[5:9])


@every_family
def test_a_new_site_needs_only_the_file(family, tmp_path):
    res, rows, path = (
        fairm("y ~ .", sites(family, level=0.4), "e", family=family),
        new_site(family, 40),
        tmp_path / "m.json",
    )
    res.save(path)
    loaded = load(path)
    loaded.adapt(rows).save(path)
    for found, expected in ((loaded, res), (load(path), res.adapt(rows))):
        assert_frame_equal(
            found.get_prediction(rows).summary_frame(),
            expected.get_prediction(rows).summary_frame(),
        )
        assert_frame_equal(found.check_shift(rows), expected.check_shift(rows))
        assert_frame_equal(found.summary_frame(), expected.summary_frame())
        assert str(found.summary()) == str(expected.summary())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_intervals_cover_in_new_environments_and_narrow_after_adapting(family):
    found = []
    for seed in range(10):
        data = sites(family, k=20, n=100, level=0.7, slope=0.1, seed=seed)
        res, new = fairm("y ~ .", data[:1000], "e", family=family), data[1000:]
        for fit, rows in ((res, new), (res.adapt(new[:40]), new[40:100])):
            table = fit.get_prediction(rows).summary_frame(0.1)
            inside = rows.y.between(table["obs_ci_lower"], table["obs_ci_upper"])
            found.append([inside.mean(), table["mean_se"].median()])
    before, after = np.mean(found[::2], axis=0), np.mean(found[1::2], axis=0)
    assert 0.86 < before[0] < (0.99 if family == "poisson" else 0.96)  # no limit shuts out 0
    assert 0.86 < after[0] < 0.97
    assert after[1] < 0.5 * before[1]


def test_the_means_interval_covers_a_new_sites_mean():
    covered = []
    for seed in range(20):
        data = sites(k=8, level=0.7, seed=seed)
        low, high = fairm("y ~ .", data, "e").get_prediction({"x": 0, "z": 0, "w": 0}).conf_int()[0]
        covered.append(np.diff(stats.norm(0.3, 0.7).cdf([low, high])))
    assert 0.92 < np.mean(covered) < 0.99


def test_the_frame_of_intervals():
    data = sites("binomial", k=3)
    res = fairm("y ~ .", data, "e", family="binomial")
    new = data[:5].assign(x=[0, 1, np.nan, 3, 40]).set_axis(list("abcde"))
    with pytest.warns(FAIRMWarning, match="3 training environments differ. So few say little"):
        table = res.get_prediction(new).summary_frame()
    assert list(table) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert_series_equal(table["mean"], res.predict(new), check_names=False)
    assert table.loc["c"].isna().all()
    assert table.dropna().eval("0 <= mean_ci_lower <= mean <= mean_ci_upper <= 1").all()


def test_intervals_for_rare_counts_hold_their_zeros():
    data = sites("poisson", level=0.3).assign(
        y=lambda d: np.random.default_rng(0).binomial(d.y, 0.1)
    )
    site = data.query("e == 0")
    res = fairm("y ~ .", data.query("e > 0"), "e", family="poisson").adapt(site[:20])
    low, high = res.get_prediction(site).conf_int(obs=True, alpha=0.1).T
    assert site.y.between(low, high).mean() > 0.88


def test_a_rows_interval_grows_where_the_sites_slopes_differ():
    res = erm("y ~ x + z", sites(k=12, slope=0.5), "e")
    low, high = res.get_prediction({"x": [0, 4], "z": [0, 0]}).conf_int(obs=True).T
    assert high[1] - low[1] > 1.5 * (high[0] - low[0])


@pytest.mark.parametrize("level", [0, 0.3])
def test_counts_are_covered_at_a_long_exposure(level):
    data = sites("poisson", k=12, level=level).assign(t=1.0)
    res, rng = erm("y ~ x + z", data, "e", family="poisson", exposure="t"), seeded()
    y = rng.poisson(200 * np.exp(0.3 + rng.normal(0, level, 2000)))
    low, high = res.get_prediction({"x": 0, "z": 0, "t": 200}).conf_int(obs=True)[0]
    assert np.mean((low <= y) & (y <= high)) > 0.85
    assert high / low < (1.6 if level == 0 else 6)


def test_the_prior_is_scaled_to_the_left_out_residuals_where_columns_are_collinear():
    data = sites(k=5, slope=0.3)
    for j in range(15):
        data[f"x{j}"] = data.x + 0.05 * seeded(j).normal(size=len(data))
    res = erm("y ~ .", data, "e")
    low, high = res.get_prediction(data).conf_int(obs=True, alpha=0.1).T
    assert 0.88 < data.y.between(low, high).mean() < 0.95


def test_the_unit_of_a_rate_changes_neither_intervals_nor_adapting():
    data, found = sites("poisson", n=60, level=0.5, slope=0.2), []
    for unit in (1, 1e-5):
        rates = data.assign(y=unit * data.y)
        res = erm("y ~ .", rates, "e", family="poisson")
        limits = res.get_prediction(rates[:5]).summary_frame() / unit
        found.append(np.append(limits, res.adapt(rates[:30]).params.iloc[1:]))
    assert_allclose(*found, rtol=1e-3, atol=1e-5)


@pytest.fixture(scope="module")
def alike():
    """Return a fit on many sites that do not differ."""
    return erm("y ~ .", sites(k=30), "e", alpha=0)


@pytest.fixture(scope="module")
def confounded():
    """Return a fit whose slope of x is 0.6 within sites, and near 0.1 over all of them."""
    return erm("y ~ x + z", sites(k=8).eval("x = x + e - 3.5"), "e", alpha=0)


@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_three_rows_show_a_level_that_no_training_site_had(alike):
    rows = pd.DataFrame({"x": [-1, 0, 1], "z": 0, "w": 0}).eval("y = 3.3 + 0.6 * x")
    assert alike.adapt(rows).params["Intercept"] > 2.5


@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_a_site_can_show_a_slope_that_no_training_site_had(alike):
    rows = new_site("gaussian", 60, level=0.3, slope=0.6).eval("y = y + 1.7 * w")
    assert alike.adapt(rows).params["w"] == pytest.approx(2, abs=0.5)


def test_a_few_rows_show_a_strength_that_all_the_slopes_share():
    rng, env = seeded(), environments(*[100] * 8, 15)
    X = rng.normal(size=(len(env), 20))
    strength = np.append(np.linspace(0.7, 1.3, 8), 1.5)
    data = frame(X, strength[env] * X.sum(axis=1) / 2 + rng.normal(size=len(env)), env)
    slopes = erm("y ~ .", data[:800], "e", alpha=0).adapt(data[800:]).params.iloc[1:]
    assert np.sqrt(np.mean((slopes - 0.75) ** 2)) < 0.15


def test_a_site_with_its_own_level_gets_the_slopes_within_sites(confounded):
    rows = new_site("gaussian", 15, slope=0.6)
    assert confounded.params["x"] < 0.2
    assert confounded.adapt(rows).params["x"] == pytest.approx(0.6, abs=0.15)


def test_one_row_makes_a_third_of_that_move_and_a_perfect_one_keeps_its_prediction(confounded):
    row = pd.DataFrame({"x": [4.0], "z": 0.0})
    adapted = confounded.adapt(row.assign(y=confounded.predict(row)))
    before = confounded.params["x"]
    assert adapted.params["x"] == pytest.approx(before + (0.6 - before) / 3, abs=0.03)
    assert adapted.predict(row).item() == pytest.approx(confounded.predict(row).item())


def test_a_few_counts_do_not_multiply_the_prediction_for_an_extreme_row():
    """Sites differ in slope and this one does not, so what its ten rows suggest is chance."""
    res = erm("y ~ x + z", sites("poisson", k=10, slope=0.3), "e", family="poisson", alpha=0)
    extreme, ratios = pd.DataFrame({"x": [6.0], "z": 0.0}), []
    for seed in range(8):
        rows = sites(k=1, n=10, seed=100 + seed)
        rows["y"] = seeded(seed).poisson(res.predict(rows))
        ratios.append(res.adapt(rows).predict(extreme) / res.predict(extreme))
    assert np.abs(np.log(ratios)).max() < np.log(1.6)


def test_the_intervals_take_a_noisy_sites_own_dispersion(alike):
    rows = new_site("gaussian", 1200)
    rows["y"] += seeded(7).normal(0, 3, 1200)
    limits = alike.adapt(rows[:200]).get_prediction(rows).conf_int(obs=True, alpha=0.1)
    assert 0.83 < rows.y.between(*limits.T).mean() < 0.96


def test_a_few_rows_that_fit_by_chance_do_not_narrow_the_intervals(alike):
    rows = new_site("gaussian", 5)
    rows["y"] = alike.predict(rows) + seeded(7).normal(0, 0.01, 5)
    limits = alike.adapt(rows).get_prediction(rows).conf_int(obs=True)
    assert np.ptp(limits, axis=1).min() > 0.85 * 2 * 1.96


def test_a_row_that_is_predicted_with_certainty_says_nothing_of_the_slopes():
    res = erm("y ~ x + z", sites("binomial", level=0.5), "e", family="binomial", alpha=0)
    rows = new_site("binomial", 30)
    rows.loc[0, ["x", "y"]] = 500, 1
    assert_allclose(res.adapt(rows).params.iloc[1:], res.adapt(rows[1:]).params.iloc[1:], atol=0.01)


def test_one_row_of_counts_shows_no_clear_change_in_a_slope():
    res = erm(
        "y ~ .", sites("poisson", level=0.5, slope=0.2).eval("x = x + e / 3"), "e", family="poisson"
    )
    adapted = res.adapt(sites("poisson", k=1, n=1).drop(columns="e"))
    assert "Nothing clearly" in str(adapted.summary())
    assert adapted.summary_frame().loc["x", "std_err"] > 0.02


def test_an_adapted_model_says_that_it_never_had_training_rows(alike):
    with pytest.raises(ValueError, match="an adapted model keeps none"):
        alike.adapt(new_site("gaussian", 1, level=0.3)).predict()


@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_a_slope_of_counts_that_is_held_back_has_an_error_to_match():
    def in_years(data):
        return data.assign(t=20.0, y=seeded().poisson(20 * np.exp(data["slope"] * data["x"])))

    data = sites(k=10).eval("slope = 0.3 + 0.07 * (e - 4.5)")
    res = erm("y ~ x", in_years(data), "e", family="poisson", exposure="t")
    rows = in_years(data[:30].assign(slope=0.7).drop(columns="e"))
    found = res.adapt(rows).summary_frame().loc["x"]
    assert 0.1 < 0.7 - found["after"] < 2 * found["std_err"]
