"""Degenerate shapes, missing values and new data, from the formula through to the summary."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from fairm_stats import DataWarning, cmi, erm, fairm, maximin
from tests.helpers import clinics

FITS = {
    "auto": fairm,
    "strict": partial(fairm, method="strict"),
    "paper": partial(fairm, method="paper", c0=20),  # the default suits hundreds of columns
    "erm": erm,
    "mix": maximin,
    "worst": partial(maximin, rule="worst"),
    "cmi": cmi,
}


@pytest.fixture(params=FITS)
def fit(request):
    return partial(FITS[request.param], env="e", alpha=0.02)


@pytest.fixture
def data():
    return clinics().drop(columns="s")


def assert_sound(res, data):
    """Check that the fit is about as good as the true rule, and that its summary is complete."""
    assert np.mean((data.y - res.predict(data)) ** 2) < 1.3
    assert not {"nan", "inf"} & set(str(res.summary(full=True)).split())


def test_a_constant_column_changes_nothing(fit, data):
    res = fit("y ~ .", data.assign(k=3.0))
    assert res.params["k"] == 0
    assert_allclose(res.params.drop("k"), fit("y ~ .", data).params, atol=1e-4)
    assert_sound(res, data.assign(k=3.0))


def test_a_repeated_column_changes_no_prediction(fit, data):
    twice = data.assign(again=1 - 2 * data.a)
    res = fit("y ~ .", twice)
    assert_allclose(res.fittedvalues, fit("y ~ .", data).fittedvalues, atol=1e-3)
    assert_sound(res, twice)


def test_the_summary_names_constant_and_repeated_columns(data):
    res = fairm("y ~ .", data.assign(k=3.0, again=-data.a), "e")
    assert res.screening.loc[["k", "again"], "status"].tolist() == ["constant", "duplicate"]
    assert "takes one value" in str(res.summary())
    assert "repeats a" in str(res.summary())
    with pytest.raises(ValueError, match=r"'k' is constant.*Remove '- 1'"):
        fairm("y ~ a + k - 1", data.assign(k=3.0), "e")


@pytest.mark.parametrize(
    "column",
    [
        pytest.param(lambda d: d.a + d.b, id="collinear"),
        pytest.param(lambda d: d.c.where(d.e != "north", 0), id="constant in one environment"),
        pytest.param(lambda d: d.index == 7, id="constant in all folds but one"),
        pytest.param(
            lambda d: np.where((d.e == "west") & (d.c > 1), "rare", "usual"),
            id="a level in one environment",
        ),
    ],
)
def test_a_useless_awkward_column(fit, data, column):
    data = data.assign(k=column)
    assert_sound(fit("y ~ .", data), data)


def test_a_copy_of_the_environment(fit, data):
    with pytest.warns(DataWarning, match="'k' has one value for each 'e'"):
        assert_sound(fit("y ~ .", data.assign(k=data.e)), data.assign(k=data.e))


def test_one_predictor(fit, data):
    res = fit("y ~ a", data)
    assert res.params["a"] == pytest.approx(np.polyfit(data.a, data.y, 1)[0], abs=0.2)
    assert "1 / 1" in str(res.summary())


@pytest.mark.parametrize("name", FITS)
def test_more_columns_than_rows(name):
    rng = np.random.default_rng(1)
    wide = pd.DataFrame(rng.normal(size=(90, 120))).add_prefix("x")
    wide = wide.assign(y=3 * wide.x0 + rng.normal(size=90) / 2, e=np.arange(90) % 2)
    res = FITS[name]("y ~ .", wide, "e", alpha=0.2)
    assert res.params.abs().idxmax() == "x0"
    assert_sound(res, wide)


@pytest.mark.parametrize("name", FITS)
def test_environments_of_one_or_two_rows(data, name):
    data["e"] = ["one", "two", "two", *data.e[3:]]
    with pytest.warns(DataWarning, match="one or two rows.*'one', 'two'"):
        if name == "mix":
            with pytest.raises(ValueError, match="'one', 'two' have under 5 rows"):
                maximin("y ~ .", data, "e")
            return
        res = FITS[name]("y ~ .", data, "e")
    with pytest.warns(DataWarning, match="No calibration slope for 'one', 'two'"):
        assert res.evaluate()["n"].tolist() == [199, 1, 199, 2, 199]
    assert res.params["a"] == pytest.approx(2, abs=0.5)
    assert "1 to 199" in str(res.summary())


def test_labels_that_look_alike(fit, data):
    data.loc[data.index % 6 == 0, "e"] = "North "
    with pytest.warns(DataWarning, match="'North '"):
        assert len(fit("y ~ .", data).evaluate()) == 4


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ .", {"y": 2.0}, "'y'.*constant"),
        ("y ~ .", {"e": lambda d: d.c}, "'e' looks continuous"),
        ("y ~ .", {"a": lambda d: d.a.where(d.index > 0, np.inf)}, "'a'.*infinit"),
        ("y ~ a + np.log(k)", {"k": lambda d: d.index}, r"np\.log\(k\).*infinit"),
    ],
)
def test_refusals_name_the_column(fit, data, formula, change, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, data.assign(**change))


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_values_that_cannot_be_squared(fit, data, unit):
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="'b' are too large or too"):
        fit("y ~ .", data.assign(b=data.b * unit))


def test_missing_values_give_the_fit_of_the_complete_rows(fit, data):
    for row, name in enumerate(["y", "a", "g", "e", "c"]):  # the formula does not use c
        data.loc[row, name] = None
    data.index = data.index % 7
    formula = "y ~ standardize(a) + b + g"
    res, expected = fit(formula, data), fit(formula, data.iloc[4:])
    assert_series_equal(res.params, expected.params)
    assert_series_equal(res.resid, expected.resid)
    assert "596 (4 dropped as missing)" in str(res.summary())
    predicted = res.predict(data)
    assert predicted.index.equals(data.index)
    assert np.flatnonzero(predicted.isna()).tolist() == [1, 2]
    assert_allclose(predicted.iloc[4:], res.fittedvalues)
    with pytest.raises(ValueError, match=r"4 row\(s\) have missing values"):
        fit(formula, data, missing="raise")


def test_prediction(fit, data):
    res, b = fit("y ~ a + b + g", data), data.b
    new = pd.DataFrame({"g": ["top", "low"], "b": [1, 0], "a": [0, 2]}, index=["p", "q"])
    by_hand = [res.params[["b", "g[T.top]"]].sum(), 2 * res.params["a"]] + res.params["Intercept"]
    assert_series_equal(res.predict(new), pd.Series(by_hand, new.index))
    assert res.predict(new[:0]).empty
    with pytest.raises(ValueError, match=r"'g'.*'peak'"):
        res.predict(new.assign(g="peak"))
    with pytest.raises(ValueError, match="'b'"):  # although the caller has a variable b
        res.predict(data.drop(columns=b.name))


def test_the_callers_frame_is_neither_changed_nor_watched(fit, data):
    before = data.copy(deep=True)
    res, expected = fit("y ~ .", data), fit("y ~ .", before.copy(deep=True))
    res.evaluate(data)
    assert_frame_equal(data, before)
    data.loc[:, ["y", "a", "b"]] = 0.0
    data.loc[:, "e"] = "north"
    data.index.name = "changed"
    assert_series_equal(res.resid, expected.resid)
    assert str(res.summary()) == str(expected.summary())
