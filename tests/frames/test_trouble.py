"""Data that looks wrong gets a warning and a line in the summary; ordinary data gets neither."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from fairm_stats import DataWarning, erm, fairm, memory
from tests.helpers import sites

YEARS = [*range(18, 60), "refused"]
TROUBLE = {
    "a site lost": (lambda d: d.w.mask(d.e == 2), r"'odd' leave no row of the environment\(s\) 2"),
    "most rows lost": (
        lambda d: d.w.mask(d.index % 5 > 0),
        "240 of 1,200 rows.*'odd' is missing in 960",
    ),
    "a low code": (lambda d: d.w.mask(d.index == 900, -999), "'odd' is -999 in 1 row"),
    "a high code": (lambda d: (d.w + 50).mask(d.w > 2, 9999), "'odd' is 9999 in"),
    "a code among incomes": (lambda d: (1e4 * np.exp(d.w)).mask(d.x > 2, -99), "'odd' is -99 in"),
    "three codes": (
        lambda d: (d.index % 90).where(d.index > 59, 997 + d.index % 3),
        "'odd' is 997 or 998 or 999 in 60 row",
    ),
    "sevens": (lambda d: (d.index % 900).where(d.index > 9, 7777), "'odd' is 7777 in 10 row"),
    "any far value that is repeated": (
        lambda d: (d.index % 7).where(d.index % 400 > 0, -(2**31)),
        "'odd' is -2147483648 in 3 row",
    ),
    "a copy": (lambda d: 3 - d.y, "'odd' is a copy or transform of the response"),
    "a rounded copy": (lambda d: d.y.round(), "'odd' is a copy"),
    "a square": (lambda d: d.y**2, "'odd' is a copy"),
    "classes of y": (lambda d: np.where(d.y > 1, "high", "low"), "'odd' is a copy"),
    "site names": (
        lambda d: d.e.map(dict(enumerate("uvwxyz"))),
        "'odd' has one value for each 'e'",
    ),
    "site numbers": (lambda d: 101 + d.e**2, "'odd' has one value for each 'e'"),
    "labelled numbers": (
        lambda d: pd.Categorical.from_codes(d.index % 43, [*map(str, YEARS)]),
        "'odd' holds numbers but for 'refused'",
    ),
}
HARMLESS = {
    "a few gaps": lambda d: d.w.mask(d.index % 10 == 0),
    "an age of 99": lambda d: np.minimum(d.index % 120, 99),
    "one outlier": lambda d: (d.index % 7).where(d.index > 0, 500),
    "doses that treble": lambda d: 10 * 3 ** (d.index % 5),
    "a close predictor": lambda d: d.y + d.w / 50,
    "the highest response": lambda d: d.y == d.y.max(),
    "a measurement of the site": lambda d: np.sqrt(d.e + 2),
    "a region": lambda d: np.where(d.e < 3, "north", "south"),
}


def in_partitions(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)


@pytest.mark.parametrize("form", [pd.DataFrame, in_partitions])
@pytest.mark.parametrize("name", TROUBLE)
def test_trouble_is_named(name, form):
    column, message = TROUBLE[name]
    with pytest.warns(DataWarning, match=message) as caught:
        res = fairm("y ~ .", form(sites().assign(odd=column)), "e", alpha=0.1)
    assert [note for note in res.summary().tables[1].notes if "WARNING" in note] == [
        f"WARNING: {w.message}" for w in caught
    ]
    assert len(caught) == 1


@pytest.mark.parametrize("name", HARMLESS)
def test_ordinary_columns_are_not(name):
    assert "WARNING" not in str(
        fairm("y ~ .", sites().assign(odd=HARMLESS[name]), "e", alpha=0.1).summary()
    )


def test_a_code_for_missing_in_new_data_is_named():
    data = sites()
    res = fairm("y ~ .", data, "e")
    with pytest.warns(DataWarning, match="'x' is -999 in 2 row"):
        res.predict(data.assign(x=data.x.mask(data.index < 2, -999)))


@pytest.mark.parametrize("level", [0, 1])
def test_a_recode_of_the_environment_changes_neither_fit_nor_verdict(level):
    data = sites(level=level)
    with pytest.warns(DataWarning, match="recode"):
        res = fairm("y ~ .", data.assign(name="site " + data.e.astype(str)), "e")
    expected = fairm("y ~ .", data, "e")
    assert res.diversity.verdict == expected.diversity.verdict
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-8)
    assert res.screening["reason"].iloc[-1] == "only recodes e"


@pytest.mark.parametrize("form", [pd.DataFrame, in_partitions])
def test_a_nearly_empty_unnamed_column_is_left_out(form):
    data = sites().assign(**{"Unnamed: 5": lambda d: pd.Series({4: "check this"})})
    with pytest.warns(DataWarning, match="'Unnamed: 5' has no header"):
        assert fairm("y ~ .", form(data), "e").nobs == 1200


def test_gaps_that_leave_one_environment_are_blamed():
    with pytest.raises(
        ValueError, match=r"Missing values in 'w' leave no row.*only one environment"
    ):
        fairm("y ~ .", sites().assign(w=lambda d: d.w.where(d.e == 0)), "e")


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d.set_index("e"),
        lambda d: d.set_index("e", append=True),
        lambda d: in_partitions(d.set_index("e")),
    ],
)
def test_env_may_be_a_level_of_the_index(form):
    data = sites()
    res, expected = (
        fairm("y ~ .", form(data), "e", alpha=0.01),
        fairm("y ~ .", data, "e", alpha=0.01),
    )
    assert_series_equal(res.params, expected.params)
    assert_allclose(res.evaluate(data.set_index("e")), expected.evaluate(), atol=1e-7)


@pytest.mark.parametrize("top", ["3+", ">2", "3 or more", "3-5", "7p", "other"])
def test_counts_with_an_open_class_are_a_factor(top):
    data = sites().assign(children=lambda d: np.array(["0", "1", "2", top])[d.index % 4])
    res = erm("y ~ children", data, "e", alpha=0)
    assert_allclose(res.fittedvalues, data.groupby("children").y.transform("mean"))
    assert_allclose(res.predict({"children": [0, 1, 2]}), res.fittedvalues[:3])


def test_one_row_with_a_date_is_predicted_from_a_series():
    data = sites().assign(day=pd.date_range("2020", periods=1200))
    res = erm("y ~ x + day.dt.month", data, "e", alpha=0)
    assert res.predict(data.iloc[100]).item() == pytest.approx(res.fittedvalues[100])


@pytest.mark.parametrize(
    ("shape", "formula", "message"),
    [
        ((3000, 80), "y ~ .**2", r"design of 3,000 rows by 3,240 columns would take 0\.1 GB"),
        ((20, 9000), "y ~ .", "all pairs of 9,000 terms would take"),
    ],
)
def test_work_beyond_the_memory_is_refused_beforehand(monkeypatch, shape, formula, message):
    assert memory._room() > 1e8
    monkeypatch.setattr(memory, "_room", lambda: 6e7)
    values = np.random.default_rng(0).normal(size=(shape[0], shape[1] + 1))
    data = pd.DataFrame(values[:, 1:]).add_prefix("x").assign(y=values[:, 0])
    with pytest.raises(ValueError, match=message):
        fairm(formula, data, np.arange(len(data)) % 2)
