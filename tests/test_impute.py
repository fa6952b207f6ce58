"""missing="impute", from the formula to the saved file."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from fairm_stats import (
    FAIRM,
    DataWarning,
    cmi,
    compare,
    cross_validate,
    datasets,
    erm,
    fairm,
    imputing,
    load,
    maximin,
)
from fairm_stats.results.base import record_of
from tests.helpers import correlated, hospitals, punctured

impute = partial(fairm, env="e", missing="impute")
FORMULA = "y ~ ns(a, df=3) + b * g + np.exp(c) + flag + I(~flag):d"
METHODS = {
    "auto": fairm,
    "strict": partial(fairm, method="strict"),
    "paper": partial(fairm, method="paper", c0=30),
    "erm": erm,
    "maximin": maximin,
    "cmi": cmi,
}


def mixed(family="gaussian", seed=0):
    """Return numbers, text and bools, a tenth of each missing, and columns for the roles."""
    data = correlated(family, seed=seed)
    rng, n = np.random.default_rng(seed), len(data)
    data["g"] = np.array(["u", "v", "w"])[np.digitize(data.a + rng.normal(size=n), [-1, 1])]
    data["flag"] = (rng.random(n) < 0.5).astype(object)
    data = punctured(data, 0.1, seed)
    return data.assign(k=1 + data.index % 3, t=rng.normal(0, 0.1, n), person=data.index // 2)


def words(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_family_predicts_each_row_alone(method, family, tmp_path):
    data, new = mixed(family), mixed(family, seed=1)[:40]
    roles = {"weights": "k", "offset": "t", "cluster": None if method == "paper" else "person"}
    formula = FORMULA.replace("I(~flag):d", "d")
    res = METHODS[method](formula, data, "e", family=family, missing="impute", keep=["b"], **roles)
    assert res.nobs == len(data)
    assert res.params["b"] < -0.2
    assert_allclose(res.predict(data), res.fittedvalues)
    assert_frame_equal(res.evaluate(data), res.evaluate())
    predicted = res.predict(new)
    assert predicted.notna().all()
    assert_allclose([res.predict(new[i : i + 1]).item() for i in range(8)], predicted[:8])
    res.save(tmp_path / "model.json")
    for copy in (load(tmp_path / "model.json"), pickle.loads(pickle.dumps(res))):
        assert_series_equal(copy.predict(new), predicted)
        assert_series_equal(copy.get_prediction(new).se_mean, res.get_prediction(new).se_mean)
        assert_frame_equal(copy.gaps, res.gaps)
    assert_allclose(res.get_prediction(new).predicted_mean, predicted)


def test_terms_are_learned_and_computed_on_the_rows_that_have_their_variables():
    data = mixed()
    model = FAIRM.from_formula("y ~ center(a) + b:g + I(~flag)", data, "e", missing="impute")
    exog = pd.DataFrame(model.exog, columns=model.exog_names)
    assert_allclose(exog["center(a)"], data.a - data.a.mean())
    assert_allclose(exog["b:g[v]"], (data.b * (data.g == "v")).where(data.g.notna()))
    assert_allclose(exog.iloc[:, -1], 1 - data.flag.astype(float))


def test_one_column_with_gaps_gets_its_regression_on_the_others():
    data = correlated(n=1000)
    data["a"] = data.a.mask(data.b > 0.5)
    filled = data.fillna({"a": smf.ols("a ~ b + c + d", data).fit().predict(data)})
    expected = smf.ols("y ~ a + b + c + d", filled).fit().params
    assert_allclose(erm("y ~ .", data, "e", missing="impute", alpha=0).params, expected, atol=0.02)
    assert_allclose(expected[1:], [0.8, -0.6, 0.5, 0], atol=0.06)


def test_the_response_has_no_part_in_the_fill():
    data = punctured(correlated(), 0.2)
    one, two = (erm("y ~ .", d, "e", missing="impute") for d in (data, data.assign(y=-(data.y**3))))
    assert_allclose(*(record_of(res).design("").sample.X for res in (one, two)))


def test_a_table_without_gaps_gives_the_usual_fit_and_can_still_fill():
    data = correlated()
    res, usual = impute("y ~ .", data), fairm("y ~ .", data, "e")
    assert_series_equal(res.params, usual.params, check_exact=True)
    assert str(res.summary()) == str(usual.summary())
    new = correlated(seed=1)
    filled = new.assign(a=smf.ols("a ~ b + c + d", data).fit().predict(new))
    assert_allclose(res.predict(new.assign(a=np.nan)), usual.predict(filled), atol=0.02)


def test_a_row_needs_its_response_environment_and_roles():
    data = mixed().astype({"e": float, "k": float, "person": float})
    for row, name in enumerate(["y", "e", "k", "t", "person"]):
        data.loc[row, name] = np.nan
    res = impute("y ~ a + b", data, weights="k", offset="t", cluster="person")
    assert list(res.fittedvalues.index) == list(data.index[5:])
    assert list(np.flatnonzero(res.predict(data).isna())) == [3]


@pytest.mark.parametrize("named", [None, ["s"]])
def test_a_proxy_that_is_left_out_fills_nothing(named):
    data = punctured(hospitals(), 0.2)
    res, without = impute("y ~ .", data, proxies=named), impute("y ~ . - s", data, shift=1)
    assert list(res.proxies.index) == ["s"]
    assert_allclose(res.params.drop("s"), without.params, atol=1e-6)
    assert_series_equal(res.predict(data.assign(s=-data.s)), res.predict(data.drop(columns="s")))


def test_the_final_fill_reads_what_the_second_choice_allows(monkeypatch):
    """The first choice is made to leave out a cause too, which the second takes back."""
    data, choose = punctured(hospitals(), 0.2), imputing.choose
    expected, rounds = impute("y ~ .", data), []

    def first_without_a(design, options):
        rounds.append(options)
        named = ("a",) if len(rounds) == 1 else ()
        return choose(design, imputing.replace(options, proxies=named))

    monkeypatch.setattr(imputing, "choose", first_without_a)
    assert_allclose(impute("y ~ .", data).params, expected.params, atol=1e-6)
    assert len(rounds) == 2


@pytest.mark.parametrize("p", [30, 300])
def test_the_default_keeps_a_cause_that_a_site_never_measured(p):
    sim = datasets.simulate(p=p)
    data = sim.data.assign(x3=sim.data.x3.mask(sim.data.e == sim.data.e.min()))
    res = impute("y ~ .", data)
    assert res.params["x3"] == pytest.approx(0.55, abs=0.15)
    assert not set(res.invariant_set) & set(sim.spurious)
    with pytest.warns(DataWarning, match="'x3' failed the screen, but has more gaps in some"):
        assert impute("y ~ .", data, method="strict").params["x3"] == 0


def test_in_wide_data_a_cause_is_filled_from_its_neighbour():
    data = datasets.simulate(p=300).data
    rng = np.random.default_rng(0)
    data["twin"] = data.x1 + 0.2 * rng.normal(size=len(data))
    res = impute("y ~ .", punctured(data, 0.01))
    change = res.predict(data.assign(x1=np.nan)) - res.predict(data)
    assert change.std() < 0.3 * res.params["x1"]


def test_counts_allow_for_the_doubt_about_their_gaps():
    data = correlated("poisson", n=3000)
    gaps = data.assign(a=data.a.mask(data.d > 0))
    res = impute("y ~ .", gaps, family="poisson")
    assert_allclose(res.params[1:], [0.8, -0.6, 0.5, 0], atol=0.03)
    for model in (res, impute("y ~ .", data, family="poisson")):
        assert model.predict(data.assign(a=np.nan)).mean() == pytest.approx(data.y.mean(), rel=0.05)


def test_an_absent_column_in_use_counts_as_missing():
    data = mixed()
    res = impute("y ~ a + b + g", data, keep=["g"])
    for call in (res.predict, res.evaluate, lambda new: res.get_prediction(new).se_mean):
        with pytest.warns(DataWarning, match="'a', 'g' is in use, but is not a column") as caught:
            found = call(data.drop(columns=["a", "g"]))
        assert len(caught) == 1
        assert_allclose(found, call(data.assign(a=np.nan, g=None)))
    with pytest.raises(ValueError, match="unseen level"):
        res.predict(data.assign(g="other"))


def test_an_interval_grows_by_the_doubt_about_a_gap():
    data, new = correlated(n=1000), correlated(seed=1)
    res = impute("y ~ .", data)
    whole, gap = (res.get_prediction(rows) for rows in (new, new.assign(a=np.nan)))
    left = smf.ols("a ~ b + c + d", data).fit().scale
    assert_allclose(gap.se_mean**2 - whole.se_mean**2, left * res.params["a"] ** 2, rtol=0.05)
    limits = gap.summary_frame(0.1)
    covered = new.y.between(limits["obs_ci_lower"], limits["obs_ci_upper"])
    assert covered.mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.filterwarnings("ignore:In .*, the bool")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_validation_learns_the_fill_without_the_site(family):
    data = mixed(family).assign(c=lambda d: d.c.where(d.e == 0), b=lambda d: d.b + 0.2 * d.e)
    options = {"family": family, "missing": "impute", "alpha": 0.01}
    formula = FORMULA.replace("np.exp(c)", "center(c)")
    validation = fairm(formula, data, "e", **options).validate()
    with pytest.warns(DataWarning, match="'c' is missing in every row"):
        without = fairm(formula, data[data.e != 0], "e", **options)
    assert_allclose(validation.predictions[data.e == 0], without.predict(data[data.e == 0]))
    table = cross_validate(formula, data, "e", methods="auto", by_env=True, **options)
    assert_allclose(table["risk"], validation.scores["risk"])


def test_compare_uses_the_rows_that_the_fit_without_a_fill_has():
    data = punctured(correlated(), 0.05)
    fits = {"impute": impute("y ~ .", data), "drop": fairm("y ~ .", data, "e", alpha=0)}
    for table in (compare(fits), compare(fits, data)):
        assert_frame_equal(table, compare(fits, data.dropna()))


@pytest.mark.parametrize("term", ["z", "bs(z, df=4)", "C(z)", "z:g"])
@pytest.mark.parametrize("empty", [np.nan, None])
def test_a_column_that_is_missing_everywhere_is_set_aside(term, empty, tmp_path):
    data = mixed().assign(z=empty)
    with pytest.warns(DataWarning, match="'z' is missing in every row, so it is set aside"):
        res = impute(f"y ~ a + b + {term}", data)
    res.save(tmp_path / "model.json")
    predicted = load(tmp_path / "model.json").predict(data.assign(z="anything"))
    assert_allclose(predicted, impute("y ~ a + b", data).fittedvalues, atol=1e-6)


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_gaps_and_the_summary_say_what_is_missing_where(missing):
    data = correlated().assign(a=lambda d: d.a.mask(d.e == 5), b=lambda d: d.b.mask(d.index < 30))
    data.loc[data.index[-10:], "y"] = np.nan
    if missing == "drop":
        with pytest.warns(DataWarning, match="Pass missing='impute'"):
            res = fairm("y ~ .", data, "e")
        assert '220 rows dropped for gaps in a, b; missing="impute" would use them' in words(res)
    else:
        res = impute("y ~ .", data)
        assert "220 of the predictors' 4,760 values (5%) were filled" in words(res)
    assert "Never measured: a in 5." in words(res)
    rows = data.dropna(subset="y")
    assert_frame_equal(res.gaps, rows[[*"abcd"]].isna().groupby(rows.e).mean())


@pytest.mark.parametrize("missing", ["drop", "raise", "impute"])
def test_is_na_marks_the_gaps_and_costs_no_row(missing, tmp_path):
    data = correlated()
    data["c"] = data.c.mask(data.y + data.d > 1)
    res = erm("y ~ a + is.na(c) + ifelse(is.na(c), 0, c)", data, "e", missing=missing, alpha=0)
    expected = smf.ols("y ~ a + I(1 * c.isna()) + c.fillna(0)", data).fit()
    assert list(res.params.index[:3]) == ["Intercept", "a", "is.na(c)"]
    assert_allclose(res.params, expected.params)
    res.save(tmp_path / "model.json")
    assert_allclose(load(tmp_path / "model.json").predict(data), expected.fittedvalues)
    assert "Gaps:" not in words(res)


def test_being_missing_is_screened_like_any_term():
    data = hospitals().drop(columns="s")
    rng = np.random.default_rng(0)
    habit = np.linspace(-1, 3, 6)[data.e]  # how far a test is ordered for the sickest
    data["d"] = data.d.where(habit * data.y + rng.logistic(size=len(data)) > 0)
    res = impute("y ~ . + is.na(d)", data)
    assert list(res.proxies.index) == ["is.na(d)"]
    assert res.params["is.na(d)"] == 0


def test_arrays():
    data = punctured(correlated(), 0.2)
    X = data[[*"abcd"]].to_numpy()
    res = FAIRM(data.y.to_numpy(), X, data.e.to_numpy(), missing="impute").fit()
    assert_allclose(res.predict(X), impute("y ~ .", data).fittedvalues)


def test_text_in_a_column_that_only_fills_spoils_no_other_row():
    data = correlated()
    res, new = impute("y ~ .", data, alpha=0.1), data[:5].assign(a=np.nan)
    assert res.params["d"] == 0
    found = res.predict(new.assign(d=new.d.astype(object).mask(new.index == 0, "<0.1")))
    assert_series_equal(found, res.predict(new.assign(d=new.d.mask(new.index == 0))))
