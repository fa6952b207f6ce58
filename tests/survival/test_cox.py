import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from fairm_stats import FAIRM, DataWarning, audit, cmi, compare, cross_validate, erm, fairm, load
from fairm_stats.moments.sample import Sample
from fairm_stats.survival.concordance import concordance
from fairm_stats.survival.hazard import log_time_score

FORMULA = "Surv(time, event) ~ ."


def centres(k=6, n=200, *, levels=0.0, events=0.65, proxy=False, seed=0):
    """Exponential times of log hazard 0.7 a - 0.5 b, and sites that differ in follow-up."""
    rng = np.random.default_rng(seed)
    e = np.repeat(np.arange(k), n)
    data = pd.DataFrame(rng.normal(size=(len(e), 3)), columns=list("abc"))
    eta = 0.7 * data.a - 0.5 * data.b + (levels * np.linspace(-1, 1, k))[e]
    ends = 100 * rng.exponential(size=len(e)) / np.exp(eta)
    follow_up = rng.uniform(0.3, 1, len(e)) * rng.permutation(np.linspace(0.6, 1.6, k))[e]
    follow_up *= np.quantile(ends / follow_up, events)
    if proxy:
        data["s"] = np.linspace(0.3, 1.5, k)[e] * stats.zscore(np.log(ends)) + rng.normal(
            size=len(e)
        )
    return data.assign(time=np.minimum(ends, follow_up), event=ends <= follow_up, e=e)


def words(results):
    return " ".join(str(results.summary()).split())


@pytest.fixture(scope="module")
def data():
    return centres()


@pytest.fixture(scope="module")
def res(data):
    return fairm(FORMULA, data, "e")


def test_the_lasso_meets_its_optimality_conditions(data):
    res = erm(FORMULA, data, "e", alpha=0.08, keep="b")
    X = data[list("abc")]
    score = PHReg(data.time, X, data.event).score(res.params.values) / len(X) / X.std(ddof=0)
    assert_allclose(score[:2], [0.08, 0], atol=1e-6)
    assert (res.selected, abs(score["c"]) < 0.08) == (["a", "b"], True)


def test_concordance_is_a_count_of_pairs():
    rng = np.random.default_rng(0)
    time, event, eta = rng.integers(0, [[9], [2], [40]], (3, 150)).astype(float)
    w = rng.uniform(1, 3, 150)
    first = (event[:, None] > 0) & (
        (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    )
    pairs = first * np.outer(w, w)
    expected = np.sum(pairs * (1 + np.sign(eta[:, None] - eta)) / 2) / pairs.sum()
    assert concordance(time, event, eta, w)[0] == pytest.approx(expected)


def test_the_brier_score_is_weighted_for_censoring(data, res):
    site = data.query("e == 1")
    followed = SurvfuncRight(site.time, ~site.event)
    G = np.append(1, followed.surv_prob)[
        np.searchsorted(followed.surv_times, site.time.clip(0, 90))
    ]
    risk = res.predict_risk(site, 90)[90]
    losses = np.where(site.time > 90, risk**2, site.event * (1 - risk) ** 2)
    found = res.evaluate(site, horizon=90).iloc[0]
    assert (found.brier, found.predicted_risk) == pytest.approx((np.mean(losses / G), risk.mean()))


def test_a_site_whose_follow_up_ends_at_or_before_the_horizon(data, res):
    site = data.assign(event=data.event & (data.time < 20), time=data.time.clip(upper=20), e=0)
    assert res.evaluate(site, horizon=20).observed_risk[0] == pytest.approx(site.event.mean())
    assert res.evaluate(site, horizon=21)[["brier", "observed_risk"]].isna().all(axis=None)


def test_a_censored_rows_score_is_its_expectation():
    none = np.empty((3, 0))
    rows = Sample(none, none, np.array([1.0, 0, 0]), np.zeros(3, int), time=np.array([1.0, 1, 0]))
    scores = log_time_score(rows, np.log([0.75, 0.25, 1]))  # so H is 1 from the time 1
    beyond = integrate.quad(lambda h: -np.log(h) * np.exp((1 - h) / 4) / 4, 1, np.inf)[0]
    assert_allclose(scores, [-np.log(0.5), beyond, np.euler_gamma])


def test_a_proxy_is_left_out_also_beside_a_site_without_events():
    for seed in range(3):
        data = centres(8, 400, proxy=True, seed=seed)
        data.loc[data.e == 3, "event"] &= seed > 0
        res = fairm(FORMULA, data, "e")
        assert (list(res.proxies.index), res.nobs) == (["s"], 3200)
        assert {"a", "b"} <= set(res.selected) <= {"a", "b", "c"}


def test_intervals_allow_for_one_baseline_shrinking_the_slopes():
    res = fairm(FORMULA, centres(n=1000, levels=1), "e")
    assert res.params["a"] < 0.64
    assert res.conf_int().loc["a", 1] > 0.7
    assert "baselines differ much" in words(res)


def test_the_summary(res, data):
    text = words(res)
    assert f"Events by e: {data.event[:200].sum()} in 0," in text
    assert f"{np.exp(res.debiased.params['a']):.4g}" in text
    assert "NOTE" not in text
    assert "too few for the search" in words(fairm(FORMULA, centres(events=0.2), "e"))
    early = data.assign(c=data.c + 2 * (data.time < 30))
    assert "CHANGES with time for c" in words(erm(FORMULA, early, "e"))


@pytest.mark.parametrize(
    "response",
    [
        "Surv(time, code)",
        "Surv(time, code == 2)",
        "survival::Surv(event=label == 'dead', time=`time`)",
        "Surv(stay, 1 * event)",
        "Surv(end - start, event, type='right')",
    ],
)
def test_ways_to_write_the_response(data, res, response, tmp_path):
    rows = data.assign(code=1 + data.event, label=np.where(data.event, "dead", "alive"))
    rows = rows.assign(stay=pd.to_timedelta(data.time, unit="D"), start=pd.Timestamp("2020-01-01"))
    rows["end"] = rows.start + rows.stay
    own = fairm(f"{response} ~ a + b + c - 1", rows, "e")
    assert_allclose(own.predict_risk(rows, [50]), res.predict_risk(data, [50]), atol=1e-6)
    own.save(tmp_path / "model.json")
    assert_frame_equal(load(tmp_path / "model.json").evaluate(rows), res.evaluate(), atol=0.01)
    if "stay" in response:
        assert_allclose(own.predict_risk(rows, pd.Timedelta(days=50)), own.predict_risk(rows, 50))


def test_all_events_a_time_of_zero_and_large_columns(data):
    rows = data.assign(event=True, time=data.time.mask(data.index < 3, 0), a=data.a + 1e4)
    res = fairm(FORMULA, rows, "e", alpha=0, shift=1)
    assert_allclose(res.params, PHReg(rows.time, data[list("abc")]).fit().params, atol=1e-6)
    assert res.predict_risk(rows, 50)[50].mean() == pytest.approx((rows.time < 50).mean(), abs=0.02)


def test_columns_without_an_estimate(data):
    rows = data.assign(none=(data.index % 9 == 0) & ~data.event, total=data.a + data.b)
    notes = erm(FORMULA, rows, "e").summary_frame()["note"]
    assert ("separation" in notes["none"], "determine" in notes["total"]) == (True, True)
    assert np.isfinite(erm(FORMULA, rows, "e").summary_frame().loc["c", "std_err"])


def test_inference_among_many_columns(data):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(data), 150))).add_prefix("z")
    table = erm(FORMULA, data.join(noise), "e").summary_frame()
    few = erm(FORMULA, data, "e").summary_frame()
    assert_allclose(table.debiased[:2], few.debiased[:2], atol=0.04)
    assert table["t"][3:].std() == pytest.approx(1, abs=0.15)


def test_a_saved_model_holds_a_grid_and_no_patients_time(res, data, tmp_path):
    res.save(tmp_path / "model.json")
    saved = json.loads((tmp_path / "model.json").read_text())["results"]["baseline_hazard"]
    assert set(saved["fields"]["times"]["array"]).isdisjoint(data.time)
    model = load(tmp_path / "model.json")
    assert_allclose(model.predict_risk(data, [0, 3, 100]), res.predict_risk(data, [0, 3, 100]))
    assert_allclose(model.predict_risk(data, 77.77), res.predict_risk(data, 77.77), atol=2e-3)
    assert words(model) == words(res) == words(pickle.loads(pickle.dumps(res)))
    with pytest.warns(DataWarning, match="last follow-up"):
        assert model.predict_risk(data, [10, 1e4]).isna().mean().tolist() == [0, 1]


def test_validation_is_evaluation_by_the_refits():
    data = centres(4, 150)
    data.loc[::7, "a"] = np.nan
    options = {"missing": "impute", "weights": 1 + data.e}
    found = fairm(FORMULA, data, "e", **options).validate(horizon=60)
    options["weights"] = options["weights"][150:]
    expected = fairm(FORMULA, data[150:], "e", **options).evaluate(data[:150], horizon=60)
    assert_frame_equal(found.scores[list(expected)][:1], expected, atol=1e-3)
    assert found.overall.loc["concordance", "estimate"] == pytest.approx(0.7, abs=0.04)
    assert "Expect a concordance of about" in words(found)


def test_compare_and_cross_validate(data, res):
    table = compare({"all": res, "a": erm("Surv(time, event) ~ a", data, "e")}, data, horizon=50)
    assert table.loc["all", "worst_concordance"] == res.evaluate()["concordance"].min()
    assert table["mean_brier"].is_monotonic_increasing
    table = cross_validate(FORMULA, data, "e", methods="erm")
    assert table["mean_concordance"].item() == pytest.approx(0.71, abs=0.03)


@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_adapting_moves_the_baseline_and_the_slopes(tmp_path):
    res = fairm(FORMULA, centres(levels=0.5), "e")
    site = centres(1, 3000, seed=1).eval("time = time / 1.6").eval("b = -b")
    adapted = res.adapt(site[:2000])
    adapted.save(tmp_path / "model.json")
    for model in (adapted, load(tmp_path / "model.json")):
        scores = model.evaluate(site[2000:], horizon=30).iloc[0]
        assert scores.predicted_risk == pytest.approx(scores.observed_risk, abs=0.04)
        assert list(model.params.index) == list("abc")
        assert model.params["b"] > 0.3
    assert res.check_shift(site.eval("a = 10 * a"))["flagged"]["a"]


def test_the_audit_compares_observed_and_expected_events(res):
    new = centres(seed=1).eval("old = c > 1")
    assert res.audit(new, "old").pvalue > 0.05
    new.loc[new.old, "time"] /= 2
    row = res.audit(new, "old").table.iloc[0]
    ratio = res.evaluate(new, env="old")["observed_over_expected"][True]
    assert (row.name, row.flagged) == ("old = True", True)
    assert row.observed / row.expected == pytest.approx(ratio)


def test_plots(res, data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    times, survival = res.plot_survival(data[:2]).axes[0].lines[1].get_data()
    assert_allclose(survival, 1 - res.predict_risk(data[1:2], times).iloc[0])
    x, y = res.plot_calibration(data.drop(columns="e"), horizon=60).axes[0].lines[0].get_data()
    assert_allclose(y, x, atol=0.08)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fairm(FORMULA, d.eval("time = time - 5"), "e"), "negative"),
        (lambda d: fairm(FORMULA, d.assign(event=0), "e"), "no events"),
        (lambda d: fairm(FORMULA, d.assign(event=d.e % 3), "e"), "Competing risks"),
        (
            lambda d: fairm(FORMULA, d.assign(event=d.event.map("{}!".format)), "e"),
            "Name the event",
        ),
        (lambda d: fairm("Surv(c, time, event) ~ a", d, "e"), r"Surv\(start, stop, event\)"),
        (lambda d: fairm("Surv(time, event) ~ a + strata(e)", d, "e"), "strata.. is not supported"),
        (lambda d: fairm(FORMULA, d, "e", method="paper"), "does not take Surv"),
        (lambda d: cmi(FORMULA, d, "e"), "does not take Surv"),
        (lambda d: fairm(FORMULA, d, "e", family="binomial"), "leave out family"),
        (lambda d: fairm(FORMULA, d, "e", offset="c"), "no offset"),
        (lambda d: fairm("event ~ a", d, "e", family="cox"), "needs a formula"),
        (lambda d: FAIRM(d.event, d[["a"]], d.e, family="cox"), "needs a formula"),
        (lambda d: audit(d.event, d.time, d.e, family="cox"), "needs a formula"),
        (lambda d: fairm(FORMULA, d, "e").adapt(unlabeled=d), "not offered for a Cox"),
        (lambda d: erm(FORMULA, d, "e").recalibrate(d, "e"), "not offered for a Cox"),
        (lambda d: erm(FORMULA, d, "e").get_prediction(d), "predict_risk"),
        (lambda d: erm(FORMULA, d, "e").plot_calibration(), "horizon="),
        (lambda d: erm(FORMULA, d, "e").predict_risk(d, -1), "from 0 up"),
        (lambda d: erm("a ~ b", d, "e").evaluate(horizon=1), "Cox model only"),
        (lambda d: erm("a ~ b", d, "e").predict_risk(d, 1), "for a Cox model"),
    ],
)
def test_what_is_not_supported_says_so(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(data)


def test_dask_is_refused(data):
    with pytest.raises(ValueError, match="A Cox model needs the rows in memory"):
        fairm(FORMULA, pytest.importorskip("dask.dataframe").from_pandas(data, 2), "e")


def test_yearly_visits_keep_their_jumps_in_a_file_and_get_a_note(data, tmp_path):
    rows = data.assign(time=np.ceil(data.time / 36.5) * 36.5)
    res = erm(FORMULA, rows, "e")
    res.save(tmp_path / "model.json")
    risks = (m.predict_risk(rows, [36.4, 36.5, 73]) for m in (res, load(tmp_path / "model.json")))
    assert_allclose(*risks)
    assert "risks that are too low" in words(res)


def test_copies_in_clusters_are_no_evidence_against_proportional_hazards(data):
    copies = data.loc[data.index.repeat(4)].reset_index()
    tests = erm(FORMULA, data, "e", alpha=0), erm(FORMULA, copies, "e", cluster="index", alpha=0)
    assert_allclose(*(res.proportional_hazards["statistic"] for res in tests), rtol=0.25)


def test_a_relative_hazard_that_overflows_gives_a_warning(data):
    with pytest.warns(DataWarning, match="which='linear'"):
        erm(FORMULA, data.eval("a = a + 2000"), "e").predict()


def test_few_clusters_do_not_hide_hazards_that_cross(data):
    rng = np.random.default_rng(0)
    crossing = data.assign(time=rng.weibull(np.where(data.a > 0, 3, 0.7)), event=True)
    assert "CHANGES with time for a," in words(erm(FORMULA, crossing, "e", cluster="e", alpha=0))


def test_copies_in_clusters_add_no_evidence_among_many_columns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(100, 11))).add_prefix("x")
    rows = X.assign(time=rng.exponential(np.exp(-0.3 * X.sum(axis=1))), event=True, e=X.x0 > 0)
    once, twice = (
        erm(FORMULA, rows.loc[rows.index.repeat(k)].reset_index(), "e", cluster="index", alpha=0)
        for k in (1, 2)
    )
    assert_frame_equal(once.proportional_hazards, twice.proportional_hazards, rtol=1e-4)


def test_clusters_are_referred_to_hotelling_and_must_outnumber_the_columns(data, tmp_path):
    tests = erm(FORMULA, data, "e", cluster="e", alpha=0).proportional_hazards
    statistic, df = tests["statistic"], tests["df"]
    F = (6 - df) / df * statistic / (6 - statistic)
    assert_allclose(tests["p_value"], stats.f.sf(F, df, 6 - df))
    erm(FORMULA, data[data.e < 3], "e", cluster="e", alpha=0).save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    assert list(model.proportional_hazards["p_value"].isna()) == [False, False, False, True]
    assert "for all terms in use: too few clusters to test." in words(model)


def test_held_out_predictions_share_a_scale(data):
    years = data.eval("a = a + 2000")
    res = erm(FORMULA, years, "e", alpha=0)
    rest, own = years[years.e != 0], years[years.e == 0]
    slopes = PHReg(rest.time, rest[list("abc")] - rest[list("abc")].mean(), rest.event).fit().params
    relative = np.exp((own[list("abc")] - rest[list("abc")].mean()) @ slopes)
    assert_allclose(res.validate().predictions[own.index], relative, rtol=1e-4)
    found = res.validate(horizon=40)
    risks = erm(FORMULA, rest, "e", alpha=0).predict_risk(own, 40)[40]
    assert_allclose(found.predictions[own.index], risks)
    assert "Risks are by time 40." in words(found)


def test_an_audit_gives_hazards_relative_to_the_average_row(data):
    years = data.eval("a = a + 2000")
    audits = [erm(FORMULA, rows, "e").audit().table for rows in (data, years)]
    assert_frame_equal(*audits, rtol=1e-4)
    assert audits[0]["worst_from"].min() < 1 < audits[0]["worst_to"].max()


def test_bools_are_not_read_as_the_1_of_1_and_2(data, tmp_path):
    res = erm(FORMULA, data.assign(event=data.event + 1), "e")
    res.save(tmp_path / "model.json")
    for model in (res, load(tmp_path / "model.json")):
        with pytest.raises(ValueError, match="'event' holds bools, but was 1 for censored"):
            model.evaluate(data[data.event])
