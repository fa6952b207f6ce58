"""A column means the same on Dask as in memory."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from fairm_stats import erm
from tests.helpers import sites

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def in_this_process():
    with dask.config.set(scheduler="sync"):
        yield


def from_parts(parts):
    return dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[0][:0], verify_meta=False)


@pytest.mark.parametrize("term", ["ifelse(h, x, 0)", "I(h == True)", "I(k == 2)", "log(k)", "C(k)"])
def test_objects_that_dask_turns_into_text(term):
    data = sites()
    data["h"] = (data.z > 0).astype(object).mask(data.index == 0, None)
    data["k"] = pd.Series(data.index % 3 + 1, dtype=object)
    ddf = dd.from_pandas(data, npartitions=3)
    eager, lazy = (erm(f"y ~ w + {term}", rows, "e", alpha=0) for rows in (data, ddf))
    assert_allclose(lazy.params, eager.params)
    assert_allclose(eager.predict(ddf).compute(), eager.predict(data))
    assert_allclose(lazy.predict(data), eager.predict(data))


def test_a_predictor_and_the_environment_may_be_the_index():
    for name in ("x", "e"):
        data = sites().set_index(name).sort_index()
        ddf = dd.from_pandas(data, npartitions=3)
        res = erm("y ~ x + I(x * z)", ddf, "e", alpha=0)
        assert_allclose(res.params, erm("y ~ x + I(x * z)", sites(), "e", alpha=0).params)
        assert_allclose(res.predict(ddf).compute(), res.predict(data))
        assert_allclose(res.evaluate(ddf)["risk"], res.evaluate(data)["risk"])


def test_a_variable_of_the_callers_comes_before_the_index():
    row = 2  # noqa: F841
    data = sites().rename_axis("row")
    assert_allclose(erm("y ~ I(x * row)", data, "e").params, erm("y ~ I(x * 2)", data, "e").params)


def test_a_file_that_lacks_a_category_changes_neither_the_event_nor_the_codes():
    data = sites("binomial")
    data["y"] = pd.Categorical.from_codes(data.y.astype(int) * (data.e > 0), ["well", "ill"])
    data["g"] = pd.Categorical.from_codes((data.e + (data.z > 0)) % 3, ["u", "b", "m"])
    data = data[(data.e < 2)]
    parts = [
        rows.assign(**{name: rows[name].cat.remove_unused_categories() for name in "yg"})
        for _, rows in data.groupby("e")
    ]
    fits = [
        erm("y ~ x + g.cat.codes", rows, "e", family="binomial", alpha=0)
        for rows in (data, from_parts(parts))
    ]
    assert_allclose(fits[1].params, fits[0].params, atol=1e-5)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_seeded_fit_does_not_depend_on_the_order_of_the_rows(discrete):
    data = sites().assign(weight=lambda d: 1 + d.w.abs())
    if discrete:
        data[["x", "z", "y"]] = data[["x", "z", "y"]] > 0
    fits = []
    for seed in range(3):
        parts = [rows.sample(frac=1, random_state=seed) for rows in (data[:700], data[700:])]
        fits.append(erm("y ~ center(x) + z", from_parts(parts), "e", weights="weight").params)
    assert_allclose(fits[1:], fits[:1] * 2, atol=1e-10)


@pytest.mark.parametrize("rows", range(6, 16))
def test_so_few_rows_that_a_fold_is_empty(rows):
    data = sites(k=2, n=20).iloc[20 - rows // 2 :][:rows]
    assert np.isfinite(erm("y ~ x", dd.from_pandas(data, npartitions=2), "e").params).all()


@pytest.mark.parametrize("change", [lambda d: d[:100], lambda d: d.assign(x=d.x + 1)])
def test_rows_that_change_between_passes_are_an_error(change):
    data, reads = sites(), itertools.count()
    read = dask.delayed(lambda: change(data) if next(reads) else data)
    with pytest.raises(ValueError, match="gave other rows when it was read again"):
        erm("y ~ x", dd.from_delayed([read()], meta=data[:0]), "e")


def test_rounding_between_passes_is_not():
    data, reads = sites(), itertools.count()
    read = dask.delayed(lambda: data.assign(x=data.x * (1 + 1e-12 * next(reads))))
    assert erm("y ~ x", dd.from_delayed([read()], meta=data[:0]), "e").nobs == len(data)


def test_without_an_intercept_the_null_deviance_is_about_zero():
    data = sites().eval("y = y + 3")
    res = erm("y ~ x - 1", dd.from_pandas(data, npartitions=3), "e", alpha=0)
    assert res.rsquared == pytest.approx(sm.OLS(data.y, data.x).fit().rsquared)
