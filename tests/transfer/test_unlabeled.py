"""Adapting without outcomes, on data that follow the model of proxies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from fairm_stats import FAIRM, FAIRMWarning, compare, datasets, erm, fairm, load
from fairm_stats.results.base import record_of
from fairm_stats.results.unlabeled import without_outcomes
from tests.helpers import hospitals, sites
from tests.numerical import respond, seeded

LINKS = (0.3, 1.5, 0.9, 0.6, 1.2, 0.8)
both_families = pytest.mark.parametrize("family", ["gaussian", "binomial"])


def site(link, n=1000, family="gaussian", *, level=0.0, mu=0.0, kappa=0.5, slope=1.0, seed=99):
    """a and b cause y, and s = mu + link * y + kappa * b + noise. A binary y counts twice."""
    rng = seeded(seed)
    a, b, noise = rng.normal(size=(3, n))
    y = respond(family, level + slope * (a - 0.7 * b), rng)
    s = mu + link * y * (2 if family == "binomial" else 1) + kappa * b + noise
    return pd.DataFrame({"y": y, "a": a, "b": b, "s": s})


def study(links=LINKS, family="gaussian", levels=(0,) * 6, **how):
    parts = [
        site(link, family=family, level=level, seed=e, **how).assign(e=e)
        for e, (link, level) in enumerate(zip(links, levels, strict=True))
    ]
    return pd.concat(parts, ignore_index=True)


def fitted(links=LINKS, family="gaussian", levels=(0,) * 6, slope=1.0, **options):
    data = study(links, family, levels, slope=slope)
    return fairm("y ~ .", data, "e", family=family, **({"proxies": ["s"]} | options))


@pytest.fixture(scope="module")
def res():
    return fitted()


def link_here(res, rows):
    """Return the link and its error, in the data's own units."""
    record = record_of(res)
    links = without_outcomes(record, record.encoder.labelled(rows, grouped=False).sample).links
    unit = record.baseline.scale[0] / record.baseline.scale[-1]
    return unit * links.mean[0], unit * np.sqrt(links.variance[0])


def risk(fit, rows):
    return np.mean((rows.y - fit.predict(rows)) ** 2)


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("link", [-1.0, 0.0, 2.5])
@pytest.mark.parametrize("options", [{}, {"proxies": (), "shift": 1}, {"proxies": (), "keep": "s"}])
def test_a_linear_fit_reaches_the_best_rule_whether_the_proxy_was_in_or_out(link, options):
    """With unit noises, E(y | x) = y_hat + w (s - 0.5 b - link y_hat)."""
    w = link / (1 + link**2)
    best = [0, 1 - w * link, -0.7 * (1 - w * link) - 0.5 * w, w]
    adapted = fitted(**options).adapt(unlabeled=site(link, 20_000))
    assert_allclose(adapted.params, best, atol=0.06)


@pytest.mark.parametrize("link", [-0.8, 1.0])
def test_a_logistic_fit_reaches_the_sites_own_regression(link):
    rows = site(link, 30_000, "binomial")
    adapted = fitted(family="binomial").adapt(unlabeled=rows)
    own = smf.logit("y ~ a + b + s", rows).fit(disp=0)
    assert_allclose(adapted.params, own.params, rtol=0.1, atol=0.15)


@both_families
def test_an_offset_is_respected(family):
    def draw(link, seed):
        rng = seeded(seed)
        a, o, noise = rng.normal(size=(3, 4000))
        y = respond(family, a + o - 1, rng)
        s = 2 * link * (y if family == "binomial" else y - o) + noise
        return pd.DataFrame({"y": y, "a": a, "o": o, "s": s, "e": seed})

    data, rows = pd.concat(map(draw, LINKS, range(6)), ignore_index=True), draw(-1, 9)
    res = fairm("y ~ a + s", data, "e", family=family, offset="o", proxies="s")
    own = erm("y ~ a + s", rows, rows.index % 2, family=family, offset="o", alpha=0)
    assert risk(res.adapt(unlabeled=rows), rows) < 1.05 * risk(own, rows)


def test_an_offset_gets_its_own_caveat_and_cannot_be_one_array_for_both_kinds():
    rows = site(1, 50)
    assert "less its offset" in words(fitted(offset="b").adapt(unlabeled=rows))
    rows = site(1, 50, "binomial")
    with pytest.raises(ValueError, match="cannot be one array"):
        fitted(family="binomial").adapt(rows, unlabeled=rows, offset=np.zeros(50))


@pytest.mark.parametrize("n", [1, 2, 500])
@pytest.mark.parametrize("move", [-60, 60])
def test_rows_that_are_all_but_certain_stay_so(n, move):
    rows = site(-1, n, "binomial").eval(f"a = a + {move}")
    eta = fitted(family="binomial").adapt(unlabeled=rows).predict(rows, which="linear")
    assert (eta * np.sign(move) > 30).all()


def test_the_links_error_is_its_sampling_error(res):
    found = np.array([link_here(res, site(-1, 400, seed=100 + i)) for i in range(150)])
    assert found[:, 0].mean() == pytest.approx(-1, abs=0.08)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.25)


def mean_link(res, n):
    return np.mean([link_here(res, site(-1, n, seed=100 + i))[0] for i in range(30)])


def test_a_kept_proxys_link_shrinks_towards_the_training_mean_as_far_as_it_is_uncertain():
    res = fitted(proxies=None, keep="s")
    assert mean_link(res, 1) == pytest.approx(np.mean(LINKS), abs=0.05)
    assert mean_link(res, 1) > mean_link(res, 2) > mean_link(res, 8) > mean_link(res, 200) > -1.1


def test_a_proxy_that_was_left_out_comes_back_as_far_as_the_rows_reveal_its_link(res):
    assert mean_link(res, 1) == pytest.approx(0, abs=1e-6)
    assert 0 >= mean_link(res, 2) > mean_link(res, 8) > mean_link(res, 200) > -1.1


@both_families
def test_where_the_other_predictors_say_nothing_a_proxy_stays_out(family):
    res, rows = fitted(family=family, slope=0.02), site(-1, family=family, slope=0.02)
    risks = [
        fit.predict(rows).sub(rows.y).pow(2).mean() for fit in (res, res.adapt(unlabeled=rows))
    ]
    assert risks[1] < 1.1 * risks[0]


def test_a_link_that_the_rows_could_not_tell_from_none_gives_a_left_out_proxy_no_weight(res):
    weights = [res.adapt(unlabeled=site(-1, 2, seed=100 + i)).params["s"] for i in range(20)]
    assert np.mean(np.equal(weights, 0)) > 0.6


def test_two_rows_on_a_line_are_not_taken_for_certainty(res):
    assert min(link_here(res, site(-1, 2, seed=i))[1] for i in range(20)) > 0.25


def test_a_link_that_never_varied_can_still_be_seen_to_turn():
    assert link_here(fitted(links=[1.0] * 6), site(-1, 100))[0] < -0.6


def test_a_large_penalty_does_not_inflate_the_link():
    assert link_here(fitted(alpha=0.4), site(-1, 5000))[0] == pytest.approx(-1, abs=0.1)


def test_a_changed_kappa_widens_the_error(res):
    assert link_here(res, site(1, kappa=-0.5))[1] > 5 * link_here(res, site(1))[1]


def test_repeated_rows_in_clusters_add_nothing():
    data = study().assign(person=lambda d: d.index)
    res, rows = fairm("y ~ a + b + s", data, "e", proxies="s", cluster="person"), site(-1, 100)
    repeated = pd.concat([rows.assign(person=rows.index)] * 9, ignore_index=True)
    assert_allclose(link_here(res, repeated), link_here(res, rows), rtol=1e-6)


def test_weights_count(res):
    rows = pd.concat([site(-1, 3000), site(2, 3000, seed=7)], ignore_index=True)
    weighted = res.adapt(unlabeled=rows, weights=np.repeat([1, 1e-9], 3000))
    assert_allclose(weighted.params, res.adapt(unlabeled=rows[:3000]).params, atol=1e-3)


@both_families
@pytest.mark.parametrize("options", [{}, {"proxies": (), "shift": 1}])
def test_a_constant_proxy_gets_no_weight(family, options):
    res, rows = fitted(family=family, **options), site(1, family=family)
    for unlabeled in (rows.assign(s=3.0), rows[:1]):
        adapted = res.adapt(unlabeled=unlabeled)
        assert_allclose(adapted.params, fitted(family=family).params, atol=0.02)
        assert adapted.params["s"] == 0
        assert "constant here: no weight" in words(adapted)


@both_families
def test_where_levels_were_alike_the_mean_prediction_stays(family):
    res, rows = fitted(family=family), site(1, family=family, mu=0.3)
    assert res.adapt(unlabeled=rows).predict(rows).mean() == pytest.approx(res.predict(rows).mean())


def test_where_levels_differed_the_proxy_reveals_this_one_unless_it_is_far_out():
    res = fitted(levels=[-1, 1, 0.5, -0.5, 0.8, -0.8])
    rows = site(1, 5000, level=0.8)
    adapted = res.adapt(unlabeled=rows)
    assert abs(adapted.evaluate(rows)["bias"].item()) < 0.15
    assert "Level:" in words(adapted)
    rows = site(1, 5000, mu=10)
    assert abs(res.adapt(unlabeled=rows).evaluate(rows)["bias"].item()) < 0.15


def test_a_term_that_the_screen_dropped_is_not_brought_back():
    data = study()
    data["c"] = data.s + 3 * data.e + seeded(50).normal(size=len(data))
    res = fairm("y ~ .", data.assign(c=data.c - data.s), "e", method="strict", proxies="s")
    assert "c" not in {*res.invariant_set, *res.proxies.index}
    assert res.adapt(unlabeled=site(-1).assign(c=0.0)).params["c"] == 0


def test_the_papers_design_goes_below_any_invariant_model():
    sim = datasets.simulate(p=300, rng=3)
    res = fairm("y ~ .", sim.data, "e")
    for e, rows in sim.sample(200, rng=1).query("e > 8").groupby("e"):
        adapted = res.adapt(unlabeled=rows)
        assert sim.risk(adapted.params)[e] < 0.9
        assert not adapted.check_shift(rows)["reason"].str.startswith("not compared").any()


def test_intervals_cover_narrow_with_the_proxy_and_carry_the_doubt(res):
    rows = site(-1.5, 4000)
    limits = res.adapt(unlabeled=rows).get_prediction(rows).conf_int(obs=True, alpha=0.1)
    assert 0.87 < rows.y.between(*limits.T).mean() < 0.94
    errors = [res.adapt(unlabeled=rows[:n]).get_prediction(rows).se_mean.mean() for n in (15, 4000)]
    assert errors[0] > 1.5 * errors[1]


def test_intervals_from_few_environments_still_warn():
    rows = site(-1)
    adapted = fitted(LINKS[:3], levels=[0] * 3).adapt(unlabeled=rows)
    with pytest.warns(FAIRMWarning, match="3 training environments"):
        adapted.get_prediction(rows)


@both_families
def test_with_labelled_rows_it_beats_those_alone_and_keeps_the_gain(family):
    res, risks = fitted(family=family), []
    for seed in range(100, 110):
        rows = site(-1, 1500, family, seed=seed)
        fits = res.adapt(rows[:20]), res.adapt(unlabeled=rows), res.adapt(rows[:20], unlabeled=rows)
        risks.append([risk(fit, rows[20:]) for fit in fits])
    labelled, unlabelled, both = np.mean(risks, axis=0)
    assert both < labelled
    assert both < 1.02 * unlabelled


@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_labelled_rows_mend_what_the_assumption_gets_wrong(res):
    rows = site(-1, 5000, slope=-1, level=2)
    adapted = res.adapt(rows, unlabeled=rows)
    assert_allclose(adapted.params, smf.ols("y ~ a + b + s", rows).fit().params, atol=0.03)
    assert_series_equal(adapted.summary_frame()["before"], res.params, check_names=False)


def test_the_summary_says_what_the_rows_show(res):
    turned, usual, few = (
        words(res.adapt(unlabeled=rows)) for rows in (site(-1), site(1), site(1, 3))
    )
    assert "CHANGED SIGN for s" in turned
    assert "cannot be checked without outcomes" in usual
    assert "changed sign" not in usual.lower()
    assert "too little" not in usual + turned
    assert "These rows say too little" in few
    assert "other predictors say too little" in words(fitted(slope=0.1).adapt(unlabeled=site(1)))
    row = res.adapt(unlabeled=site(-1)).summary().tables[1].rows[0]
    low, high = res.proxies.loc["s", ["lowest_link", "highest_link"]]
    assert row[3] == f"{low:.2f} to {high:.2f}"


@both_families
def test_with_no_proxies_nothing_changes(family):
    data = sites(family)
    res, rows = fairm("y ~ .", data, "e", family=family), data[data.e == 0]
    adapted = res.adapt(unlabeled=rows)
    assert_series_equal(adapted.predict(data), res.predict(data))
    assert_frame_equal(*(fit.get_prediction(rows).summary_frame() for fit in (adapted, res)))
    assert "has no proxies" in words(adapted)
    assert_series_equal(res.adapt(rows[:9], unlabeled=rows).params, res.adapt(rows[:9]).params)


def test_the_response_is_never_read(res):
    rows = site(-1, 200)
    expected = res.adapt(unlabeled=rows.drop(columns="y"))
    for y in (rows.y, np.nan, "pending", np.inf):
        adapted = res.adapt(unlabeled=rows.assign(y=y))
        assert_series_equal(adapted.params, expected.params)
        assert words(adapted) == words(expected)
    with pytest.raises(ValueError, match="without outcomes"):
        expected.evaluate()
    with pytest.raises(ValueError, match="without outcomes"):
        compare({"before": res, "after": expected})


def test_incomplete_rows_are_counted(res):
    rows = site(-1, 50)
    rows.loc[:4, "a"] = np.nan
    adapted = res.adapt(unlabeled=rows)
    assert adapted.nobs == 45
    assert "45 unlabelled rows (5 dropped as missing)" in words(adapted)


def test_a_model_fitted_on_arrays_takes_an_array(res):
    data, rows = study(), site(-1)
    model = FAIRM(data.y.to_numpy(), data[[*"abs"]].to_numpy(), data.e.to_numpy())
    adapted = model.fit(proxies="x3").adapt(unlabeled=rows[[*"abs"]].to_numpy())
    assert_allclose(adapted.params, res.adapt(unlabeled=rows).params)


@both_families
def test_it_survives_saving_before_and_after(family, tmp_path):
    res, rows, path = fitted(family=family), site(-1, family=family), tmp_path / "model.json"
    live = res.adapt(unlabeled=rows)
    res.save(path)
    load(path).adapt(unlabeled=rows).save(path)
    again = load(path)
    assert_frame_equal(*(fit.get_prediction(rows).summary_frame() for fit in (again, live)))
    assert_frame_equal(again.check_shift(rows), live.check_shift(rows))
    assert words(again) == words(live)


def test_refusals(res):
    rows = site(1, 40)
    for error, match, options in [
        (ValueError, "one environment", {"unlabeled": rows.assign(e=rows.index % 2)}),
        (ValueError, "one environment", {"rows": rows.assign(e=7), "unlabeled": rows.assign(e=8)}),
        (ValueError, "no column", {"unlabeled": rows[["s"]]}),
        (ValueError, "no rows", {"unlabeled": rows[:0]}),
        (TypeError, "predictors", {"unlabeled": True}),
        (TypeError, "unlabeled=", {}),
    ]:
        with pytest.raises(error, match=match):
            res.adapt(**options)
    res.adapt(rows.assign(e=7), unlabeled=rows)
    with pytest.raises(ValueError, match="already adapted"):
        res.adapt(unlabeled=rows).adapt(unlabeled=rows)
    counts = fairm("y ~ .", hospitals("poisson"), "e", family="poisson")
    for fit, match in ((erm("y ~ .", study(), "e"), "erm has none"), (counts, "counts")):
        with pytest.raises(ValueError, match=match):
            fit.adapt(unlabeled=rows)
        with pytest.raises(ValueError, match=match):
            fit.validate(unlabeled=True)
    with pytest.raises(TypeError, match="True or False"):
        res.validate(unlabeled=rows)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_file_without_the_baseline_says_to_refit(number):
    with pytest.raises(ValueError, match="refit"):
        load(Path(__file__).parents[1] / f"results/format_{number}/gaussian.json").adapt(
            unlabeled=site(1)
        )


@pytest.mark.parametrize("max_fits", [30, 3])
def test_validation_adapts_to_each_environment_left_out(max_fits):
    data = study()
    res = fairm("y ~ .", data, "e", proxies="s")
    found = res.validate(unlabeled=True, max_fits=max_fits)
    refit = fairm("y ~ .", data[~data.e.isin(range(0, 6, max_fits))], "e", proxies="s")
    rows = data[data.e == 0]
    assert_allclose(found.predictions[rows.index], refit.adapt(unlabeled=rows).predict(rows))
    assert_allclose(found.scores["unadapted_risk"], res.validate(max_fits=max_fits).scores["risk"])
    assert found.overall.loc["adapting_difference", "ci_upper"] < 0
    assert "lowered it in 6 of 6" in words(found)


def test_validation_says_when_there_was_nothing_to_adapt():
    assert "changed nothing" in words(fairm("y ~ .", sites(), "e").validate(unlabeled=True))
