import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.genmod import families

from fairm_stats import DataWarning, cmi, compare, cross_validate, erm, fairm, maximin
from tests.helpers import clinics, sites


def by_hand(res, data, env="e"):
    """Score groups whose size is a multiple of 50."""
    rows = {}
    for label, group in data.groupby(env):
        predicted = res.predict(group)
        residuals = group.y - predicted
        bins = pd.qcut(predicted, len(group) // 50, labels=False)
        gaps, noise = residuals.groupby(bins).mean(), residuals.groupby(bins).sem() ** 2
        signal = max((gaps**2 - noise).mean(), 0)
        rows[label] = {
            "n": len(group),
            "risk": metrics.mean_squared_error(group.y, predicted),
            "bias": residuals.mean(),
            "calibration": (gaps * signal / (signal + noise)).abs().max(),
        }
        if data.y.nunique() == 2:
            rows[label]["log_loss"] = metrics.log_loss(group.y, predicted)
            rows[label]["error_rate"] = metrics.zero_one_loss(group.y, predicted > 0.5)
            rows[label]["auc"] = metrics.roc_auc_score(group.y, predicted)
            del rows[label]["calibration"]  # bins without events have a rule of their own
        else:
            rows[label]["rsquared"] = metrics.r2_score(group.y, predicted)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(env)


def assert_agrees(table, expected):
    assert_frame_equal(table[expected.columns], expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_evaluate(family):
    train, test = (clinics(binary=family == "binomial", seed=seed) for seed in (2, 3))
    test = test.assign(e=test.e.str.upper(), half=test.index // 300)
    res = fairm("y ~ .", train, "e", family=family)
    assert_agrees(res.evaluate(), by_hand(res, train))
    assert_agrees(res.evaluate(test), by_hand(res, test))
    assert_agrees(res.evaluate(test, env="half"), by_hand(res, test, "half"))
    with pytest.raises(ValueError, match="Pass data too"):
        res.evaluate(env="g")


def test_compare():
    train, test = clinics(), clinics(seed=3)
    test["s"] *= -5
    fits = {"FAIRM": fairm("y ~ .", train, "e"), "ERM": erm("y ~ .", train, "e")}
    table = compare(fits, test)
    assert list(table) == ["worst_risk", "mean_risk", "worst_bias", "worst_calibration"]
    for name, res in fits.items():
        _, risk, bias, calibration, _ = by_hand(res, test).to_numpy().T
        expected = [risk.max(), risk.mean(), np.abs(bias).max(), calibration.max()]
        assert_allclose(table.loc[name], expected)
    assert table.worst_risk["FAIRM"] < table.worst_risk["ERM"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_compare_takes_any_fit_with_predict(family):
    binary = family == "binomial"
    train, test = clinics(binary=binary), clinics(binary=binary, seed=3)
    test.loc[5, "a"], test.index = np.nan, test.index % 7
    other = LogisticRegression(C=1e9, tol=1e-10) if binary else LinearRegression()
    fits = {
        "statsmodels": (smf.logit if binary else smf.ols)("y ~ a + b", train).fit(disp=0),
        "own": erm("y ~ a + b", train, "e", family=family, alpha=0),
        "scikit-learn": other.fit(train[["a", "b"]], train.y),
    }
    table = compare(fits, test)
    assert_allclose(table, table.loc[["own"] * 3], atol=1e-4)
    alone = compare({"own": fits.pop("statsmodels")}, test.dropna(), env="e")
    assert_allclose(alone, table.loc[["own"]], atol=1e-4)
    with pytest.raises(ValueError, match="Pass data"):
        compare(fits)


def test_compare_gives_statsmodels_the_exposure():
    data = sites("poisson", follow_up=True)
    fits = {
        "own": erm("y ~ x + z", data, "e", family="poisson", exposure="t", alpha=0),
        "glm": smf.glm("y ~ x + z", data, family=families.Poisson(), exposure=data.t).fit(),
    }
    for table in (compare(fits), compare(fits, data[::2])):
        assert "worst_deviance" in table
        assert_allclose(table.loc["own"], table.loc["glm"], atol=1e-6)


def test_compare_refuses_what_is_not_comparable():
    data = clinics()
    fits = {"a": erm("y ~ a", data, "e"), "b": erm("y ~ b", data, "e")}
    with pytest.raises(ValueError, match="'a' and 'b' would be scored on different rows"):
        compare(fits | {"b": erm("y ~ b", clinics(300), "e")})
    with pytest.raises(ValueError, match="No row can be predicted by all"):
        compare(fits, data.assign(a=data.a.where(data.index < 9), b=data.b.where(data.index > 9)))
    with pytest.raises(ValueError, match="different responses, 'y' and 'c'"):
        compare({"a": fits["a"], "c": erm("c ~ a", data, "e")})
    for wrong in (list(fits.values()), {}, {"a": fits["a"].params}):
        with pytest.raises(TypeError, match="dict of fits"):
            compare(wrong)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_cross_validate_equals_a_loop(family):
    data, options = clinics(binary=family == "binomial"), {"family": family, "alpha": 0.02}
    fits = {"fairm": fairm, "auto": fairm, "erm": erm, "maximin": maximin, "cmi": cmi}
    table = cross_validate("y ~ .", data, "e", methods=list(fits), by_env=True, **options)
    for name, fit in fits.items():
        for label, group in data.groupby("e"):
            res = fit("y ~ .", data[data.e != label], "e", **options)
            assert_agrees(table.loc[name].loc[[label]], by_hand(res, group))
    worst = cross_validate("y ~ .", data, "e", methods="erm", **options)
    assert worst.loc["erm", "worst_risk"] == table.loc["erm", "risk"].max()


def test_cross_validate_needs_three_environments():
    with pytest.raises(ValueError, match="three environments or more"):
        cross_validate("y ~ .", clinics().query("e != 'west'"), "e")


def with_one_wide_site():
    data = sites(k=4).assign(g=lambda d: np.array([*"abc"])[d.index % 3])
    return data.assign(x=data.x.where(data.e < 3, 3 * data.x + 1))


@pytest.mark.parametrize(
    "right", ["w + bs(x, df=5) + z", "g * ns(center(x), df=3) + w", "scale(x):z + poly(x, 2)"]
)
def test_refits_learn_transforms_without_the_environment_left_out(right):
    data, formula = with_one_wide_site(), f"y ~ {right}"
    data.loc[7, "x"] = np.nan
    fits = {e: erm(formula, data[data.e != e], "e", alpha=0.02) for e in range(4)}
    expected = [fits[e].evaluate(rows).risk.item() for e, rows in data.groupby("e")]
    table = cross_validate(formula, data, "e", methods="erm", alpha=0.02, by_env=True)
    assert_allclose(table.risk, expected, rtol=1e-6)

    res = erm(formula, data, "e", alpha=0.02)
    before, new = res.predict(data), data.copy()
    data["x"] = 0.0
    for fit in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(fit.validate().scores.risk, expected, rtol=1e-6)
    res.remove_data()
    assert_allclose(res.predict(new), before)
    assert new.x.to_numpy()[100:110].tobytes() not in pickle.dumps(res)


def test_refits_keep_one_scale_for_the_response():
    data, options = with_one_wide_site(), {"methods": "erm", "alpha": 0, "by_env": True}
    scaled, plain = (
        cross_validate(f"{left} ~ center(x)", data, "e", **options)
        for left in ("standardize(y)", "y")
    )
    assert_allclose(scaled.risk, plain.risk / data.y.var(ddof=0))


def test_a_knot_that_only_one_environment_reaches_is_kept_with_a_warning():
    res = erm("y ~ bs(x, knots=[5])", with_one_wide_site(), "e", alpha=0.02)
    with pytest.warns(DataWarning, match="takes it from all rows"):
        assert res.validate().predictions.notna().all()


@pytest.fixture
def weighted():
    data = sites()
    return data.assign(u=np.where(data.y > 0, 9.0, 1.0), v=1.0 + data.index % 5)


def assert_scored_with(weights, fits, data, /, *args, **options):
    for order in (list(fits), list(fits)[::-1]):
        table = compare({name: fits[name] for name in order}, *args, **options)
        assert list(table.index) == order
        for name, fit in fits.items():
            losses = weights * (data.y - fit.predict(data)) ** 2
            risks = losses.groupby(data.e).sum() / weights.groupby(data.e).sum()
            assert table.mean_risk[name] == pytest.approx(risks.mean())


@pytest.mark.parametrize("with_data", [False, True])
def test_compare_gives_all_fits_the_same_weights(weighted, with_data):
    data, args = weighted, [weighted] * with_data
    fits = {
        "plain": erm("y ~ x", data, "e"),
        "ols": smf.ols("y ~ x", data).fit(),
        "u": erm("y ~ x", data, "e", weights="u"),
    }
    assert_scored_with(data.u, fits, data, *args)
    fits["v"] = erm("y ~ x", data, "e", weights="v")
    with pytest.warns(DataWarning, match="different weights"):
        assert_scored_with(data.u**0, fits, data, *args)
    assert_scored_with(data.v, fits, data, data, weights="v")


def test_compare_tells_arrays_of_weights_apart_by_their_values(weighted):
    data = weighted
    fits = {k: erm("y ~ x", data, "e", weights=k * data.u.to_numpy()) for k in (1, 2)}
    assert_scored_with(data.u, fits, data)
    fits[3] = erm("y ~ x", data, "e", weights=data.v.to_numpy())
    with pytest.warns(DataWarning, match="different weights"):
        assert_scored_with(data.u**0, fits, data)


def test_compare_does_not_lend_weights_to_rows_in_another_order(weighted):
    data = weighted
    fits = {step: erm("y ~ x", data[::step], "e", weights="u") for step in (1, -1)}
    assert_scored_with(data.u, fits, data)
    with pytest.warns(DataWarning, match="without any"):
        assert_scored_with(data.u**0, fits | {-1: erm("y ~ x", data[::-1], "e")}, data)


def test_compare_warns_of_fits_without_rows_that_were_weighted_differently(weighted):
    data = weighted
    fits = {right: erm(f"y ~ {right}", data, "e", weights="u") for right in "xz"}
    fits["z"].remove_data()
    assert_scored_with(data.u, fits, data)
    assert_scored_with(data.u, fits | {"ols": smf.ols("y ~ x", data).fit()}, data)
    with pytest.warns(DataWarning, match="not comparable"):
        compare(fits | {"plain": erm("y ~ x", data, "e")})


def test_compare_gives_an_exposure_to_the_fits_that_have_one():
    data, options = sites("poisson", follow_up=True), {"family": "poisson", "alpha": 0}
    fits = {
        "none": erm("y ~ x", data, "e", **options),
        "glm": smf.glm("y ~ x", data, family=families.Poisson(), exposure=data.t).fit(),
        "array": erm("y ~ x", data, "e", exposure=data.t.to_numpy(), **options),
        "formula": erm("y ~ x + offset(log(t))", data, "e", **options),
    }
    assert_frame_equal(compare(fits, data, exposure="t"), compare(fits))
    alone = compare({"glm": fits["glm"]}, data, env="e", exposure="t")
    assert_frame_equal(alone, compare(fits).loc[["glm"]])


@pytest.mark.parametrize("response", ["status", "I(status == 'ill')", "ill"])
def test_a_rivals_probability_is_that_of_the_event(response):
    data = sites("binomial").eval("ill = y == 1")
    data["status"] = pd.Categorical.from_codes(data.ill.astype(int), ["well", "ill"])
    fits = {
        "own": erm(f"{response} ~ x", data, "e", family="binomial", alpha=0),
        "labels": LogisticRegression(C=1e9).fit(data[["x"]], data.status),
        "numbers": LogisticRegression(C=1e9).fit(data[["x"]], data.y),
        "glm of labels": smf.glm("status ~ x", data, family=families.Binomial()).fit(),
        "glm of bools": smf.glm("ill ~ x", data, family=families.Binomial()).fit(),
    }
    if response == "ill":
        del fits["glm of labels"]
        with pytest.warns(DataWarning, match="'well' is taken for the event"):
            compare(fits, data)
        del fits["labels"]
    risks = compare(fits, data)["mean_risk"]
    assert_allclose(risks, risks["own"], rtol=1e-4)


def test_a_rival_whose_event_could_be_either_class_gives_a_warning():
    data = sites("binomial")
    own = erm("I(y == 0) ~ x", data, "e", family="binomial")
    with pytest.warns(DataWarning, match="not clear which class of 'rival'"):
        compare({"own": own, "rival": LogisticRegression().fit(data[["x"]], data.y)}, data)
