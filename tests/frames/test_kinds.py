"""A column inside a term means in new data what it meant in training."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

from fairm_stats import DataWarning, erm, load
from fairm_stats.frames.levels import in_one_order

ORDER = ["low", "mid", "high"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    days = pd.to_timedelta(rng.integers(0, 900, 300), unit="D").as_unit("s")
    day = (pd.Timestamp("2020-01-01") + days).as_unit("s")
    return pd.DataFrame(
        {
            "y": rng.normal(size=300),
            "e": np.arange(300) % 3,
            "k": rng.integers(1, 4, 300),
            "flag": rng.random(300) < 0.5,
            "grade": pd.Categorical(rng.choice(ORDER, 300), ORDER, ordered=True),
            "code": rng.choice(["01", "02", "x"], 300),
            "dose": rng.choice([0.1, 0.2, 0.5], 300),
            "day": day,
            "zoned": day.tz_localize("UTC").tz_convert("Europe/Paris"),
            "date": day.date,
            "stay": days,
        }
    )


def as_text(column):
    return column.astype(str)


SAME = [
    ("I(k == 2)", "k", as_text),
    ("I(k * 2)", "k", lambda c: c.astype("category")),
    ("k.isin([1, 3])", "k", as_text),
    ("ifelse(flag, 1, 0)", "flag", as_text),
    ("I(~flag)", "flag", lambda c: c.astype(int)),
    ("I(grade >= 'mid')", "grade", as_text),
    ("grade.cat.codes", "grade", lambda c: c.cat.reorder_categories(sorted(ORDER))),
    ("I(code < '02')", "code", lambda c: pd.Categorical(c, ["x", "02", "01"], ordered=True)),
    ("I(dose == 0.2)", "dose", lambda c: c.astype("float32")),
    ("dose.isin([0.1, 0.5])", "dose", lambda c: c.astype("float32").astype(float)),
    ("C(dose)", "dose", lambda c: c.astype("float32")),
    ("C(k)", "k", as_text),
    ("k", "k", as_text),
    ("bs(day, df=4)", "day", lambda c: c.dt.as_unit("ns")),
    ("poly(stay, 2)", "stay", lambda c: c.dt.as_unit("ms")),
    ("stay.dt.days", "stay", as_text),
    ("I(day > '2021-1-5')", "day", as_text),
    ("day.dt.month", "day", lambda c: c.dt.date),
    ("zoned.dt.hour", "zoned", lambda c: c.dt.tz_convert("Asia/Tokyo")),
    ("zoned.dt.hour", "zoned", as_text),
    ("I(date.astype(str) > '2021')", "date", pd.to_datetime),
]


@pytest.mark.parametrize(("term", "name", "change"), SAME)
def test_the_same_values_in_another_type_predict_the_same(data, term, name, change, tmp_path):
    res = erm(f"y ~ {term}", data, "e", alpha=0)
    res.save(tmp_path / "model.json")
    new = data.assign(**{name: change(data[name])})
    assert res.predict(data).std() > 0
    for model in (res, load(tmp_path / "model.json"), pickle.loads(pickle.dumps(res))):
        assert_allclose(model.predict(new), res.predict(data))


def test_the_codes_of_categories_stay_when_a_level_is_absent(data):
    res = erm("y ~ grade.cat.codes", data, "e", alpha=0)
    new = pd.DataFrame({"grade": pd.Categorical(["high"])})
    assert res.predict(new).item() == pytest.approx(res.params @ [1, 2])


def test_numbers_find_the_text_that_spelled_them(data):
    res = erm("y ~ I(code == '02')", data, "e", alpha=0)
    assert_allclose(res.predict({"code": [1, 2]}), res.predict({"code": ["01", "02"]}))


def test_the_response_is_brought_to_its_kind_too(data):
    res = erm("I(k == 2) ~ y", data, "e", family="binomial", alpha=0)
    assert res.evaluate(data.assign(k=as_text(data.k))).equals(res.evaluate(data))


@pytest.mark.parametrize(
    ("term", "name", "value", "message"),
    [
        ("I(k == 2)", "k", "two", "'k' held numbers in training"),
        ("I(~flag)", "flag", 2, "'flag' held bools"),
        ("I(grade >= 'mid')", "grade", "top", "'grade' has the unseen level"),
        ("day.dt.month", "day", "01/02/2020", "'day' held dates.*pd.to_datetime"),
        ("bs(day, df=4)", "day", 20200102, "'day' held dates"),
        ("zoned.dt.hour", "zoned", pd.Timestamp("2020-01-01"), "time zone"),
        ("poly(stay, 2)", "stay", 5, "'stay' held durations"),
    ],
)
def test_what_cannot_be_brought_is_refused_by_name(data, term, name, value, message):
    with pytest.raises(ValueError, match=message):
        erm(f"y ~ {term}", data, "e", alpha=0).predict({name: [value]})


def test_a_new_category_is_no_error_where_its_order_is_not_read(data):
    res = erm("y ~ I((grade == 'mid') * (k > 1))", data, "e", alpha=0)
    assert res.predict({"grade": ["top", "low"], "k": [2, 2]}).nunique() == 1


def test_labels_that_are_all_new_give_a_warning(data):
    with pytest.warns(DataWarning, match="'code' holds 'one', and in training"):
        erm("y ~ I(code == '01')", data, "e", alpha=0).predict({"code": ["one"]})


@pytest.mark.parametrize(
    ("term", "name"),
    [("I(k == 2)", "k"), ("ifelse(flag, dose, 0)", "flag"), ("I((k == 2) & (code == 'x'))", "k")],
)
def test_text_that_spells_numbers_is_numbers_in_training_too(data, term, name):
    fits = [
        erm(f"y ~ {term}", rows, "e", alpha=0)
        for rows in (data, data.assign(**{name: as_text(data[name])}))
    ]
    assert_allclose(fits[0].params, fits[1].params)


@pytest.mark.parametrize(
    ("term", "columns"),
    [("C(k + k)", 2), ("I(k == '2')", 1), ("I(k == code.str[1:])", 1), ("k.map(len)", 0)],
)
def test_but_not_where_the_term_treats_it_as_text(data, term, columns):
    res = erm(f"y ~ {term}", data.assign(k=as_text(data.k)), "e", alpha=0)
    assert len(res.selected) == columns
    assert "[T.4]" not in str(res.selected)


def test_orders_of_categories_merge():
    assert in_one_order([["mid", "high"], ["low", "mid"]]) == ORDER
    assert in_one_order([["c"], ["a", "d"], ["b"]]) == ["a", "b", "c", "d"]
    assert in_one_order([["b", "a"], ["a", "b"]]) == ["a", "b"]


def test_long_polars_identifiers_with_a_null_stay_distinct(data):
    pl = pytest.importorskip("polars")
    ids = pd.array(10**17 + np.arange(300) // 2, dtype="Int64")
    ids[0] = pd.NA
    rows = data[["y", "dose"]].assign(
        person=ids, e=10**17 + data.e.astype("Int64").mask(ids.isna())
    )
    expected = erm("y ~ dose", rows, "e", cluster="person").bse
    frame = pl.from_pandas(rows)
    for cluster in ("person", frame["person"]):
        assert_allclose(erm("y ~ dose", frame, "e", cluster=cluster).bse, expected)
    with pytest.warns(DataWarning, match="'person' holds long numbers as floats"):
        erm("y ~ dose", rows.astype({"person": float}), "e", cluster="person")


def test_statas_missing_values_are_missing(data):
    gap = pd.io.stata.StataMissingValue(101)
    rows = data.assign(k=data.k.astype(object).mask(data.index < 9, gap))
    assert erm("y ~ k", rows, "e").nobs == 291


def test_the_advice_for_as_numeric_gives_one_column(data):
    with pytest.raises(ValueError, match=r"g\.map\(\{level: score\}\)\.astype\(float\)"):
        erm("y ~ as.numeric(grade)", data, "e")
    res = erm("y ~ grade.map({'low': 0, 'mid': 1, 'high': 3}).astype(float)", data, "e")
    assert len(res.params) == 2


@pytest.mark.parametrize("term", ["I(band == middle)", "I(band >= middle)", "band.cat.codes"])
def test_intervals_stay_intervals_when_some_are_absent(data, term):
    middle = pd.Interval(1, 2)
    rows = data.assign(band=pd.cut(data.k, [0, 1, 2, 3]))
    res = erm(f"y ~ {term}", rows, "e", alpha=0)
    new = pd.DataFrame({"band": pd.Categorical([middle])})
    assert res.predict(new).item() == pytest.approx(res.predict(rows)[data.k == 2].iloc[0])


def test_a_zone_that_is_only_an_offset(data):
    rows = data.assign(zoned=data.zoned.dt.tz_convert(tz.tzoffset(None, 7200)))
    res = erm("y ~ zoned.dt.day", rows, "e", alpha=0)
    assert_allclose(res.predict(data), res.predict(rows))
