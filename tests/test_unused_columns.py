"""New rows need only the columns that a fit uses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.linear_model import LinearRegression

from fairm_stats import DataWarning, compare, erm, fairm, load
from tests.helpers import ROOT, hospitals

SPOILED = {
    "absent": lambda d: d.drop(columns=["s", "g"]),
    "gaps": lambda d: d.assign(s=d.s.where(d.index % 2 == 0), g=None),
    "unreadable": lambda d: d.assign(s="n/a", g="unseen"),
    "infinite": lambda d: d.assign(s=np.inf),
}


def table(**options):
    data = hospitals(**options)
    return data.assign(g=np.resize(["u", "v", "w"], len(data)))


@pytest.fixture(scope="module")
def res():
    found = fairm("y ~ a + b + c + d + s + g", table(), "e", proxies=["s"], alpha=0.05)
    assert found.selected == ["a", "b", "c"]
    return found


@pytest.fixture
def site():
    return table(links=(-1, -1), seed=1).query("e == 0")


@pytest.mark.parametrize("how", SPOILED)
def test_unused_columns_are_not_read(res, site, how):
    new = SPOILED[how](site)
    expected = res.params["Intercept"] + site[res.selected] @ res.params[res.selected]
    assert_allclose(res.predict(new), expected)
    assert_frame_equal(res.evaluate(new), res.evaluate(site))
    assert_frame_equal(res.check_shift(new), res.check_shift(site))
    limits = res.get_prediction(new).summary_frame()
    assert_allclose(limits["mean"], expected)
    assert_allclose(limits["mean_se"].mean(), res.get_prediction(site).se_mean.mean(), rtol=0.1)


def test_nor_are_they_on_dask(res, site):
    new = pytest.importorskip("dask.dataframe").from_pandas(site[[*"abcye"]], npartitions=2)
    assert_allclose(res.predict(new).compute(), res.predict(site))
    assert_allclose(res.evaluate(new)["risk"], res.evaluate(site)["risk"])


@pytest.mark.parametrize(("number", "name"), [(1, "gaussian"), (2, "binomial"), (3, "gaussian")])
def test_nor_by_a_model_from_an_old_file(number, name):
    folder = ROOT / "tests" / "results" / f"format_{number}"
    new = pd.read_csv(folder / "predictions.csv")
    predicted = load(folder / f"{name}.json").predict(new.drop(columns="z" if number == 2 else "s"))
    assert_allclose(predicted, new[name], rtol=1e-10)


def test_a_column_in_use_is_still_needed(res, site):
    for call in (res.predict, res.evaluate, res.get_prediction, res.check_shift, res.adapt):
        with pytest.raises(ValueError, match="no column 'a'"):
            call(site.drop(columns="a"))
    new = site.assign(a=site.a.where(site.index != 3))
    assert list(np.flatnonzero(res.predict(new).isna())) == [3]
    assert res.get_prediction(new).summary_frame().loc[3].isna().all()


def test_an_interval_is_the_mean_over_the_values_that_an_unused_column_may_have(res, site):
    s = table().s
    row = site.iloc[[0, 0]].assign(s=s.mean() + s.std(ddof=0) * np.array([-1, 1]))
    variance = res.get_prediction(row.drop(columns="s")).se_mean.iloc[0] ** 2
    assert variance == pytest.approx((res.get_prediction(row).se_mean ** 2).mean(), rel=0.03)


def test_an_unseen_level_of_an_unused_factor_spoils_no_other_row(res, site):
    odd = res.get_prediction(site.assign(g=site.g.where(site.index != 0, "unseen")))
    assert_series_equal(odd.se_mean[1:], res.get_prediction(site).se_mean[1:])


@pytest.mark.parametrize("kinds", [["rows"], ["unlabeled"], ["rows", "unlabeled"]])
@pytest.mark.parametrize("name", ["s", "d"])
def test_adapt_does_without_an_unused_column_and_says_so(res, site, kinds, name):
    new = site.drop(columns=name)
    with pytest.warns(DataWarning, match=f"Could not adapt '{name}'"):
        adapted = res.adapt(**dict.fromkeys(kinds, new))
    assert f"Could not adapt '{name}'" in str(adapted.summary())
    assert adapted.params[name] == adapted.summary_frame().loc[name, "std_err"] == 0
    # It is as if every row had the training mean.
    held = site.assign(**{name: table()[name].mean()})
    assert_allclose(adapted.predict(new), res.adapt(**dict.fromkeys(kinds, held)).predict(held))


def test_adapt_drops_a_few_rows_for_an_unused_column_but_not_many(res, site):
    few = site.assign(s=site.s.where(site.index % 10 > 0))
    assert_series_equal(res.adapt(few).params, res.adapt(few.dropna()).params)
    assert "60 dropped as missing" in str(res.adapt(few).summary())
    with pytest.warns(DataWarning, match="Could not adapt 'd':"):
        adapted = res.adapt(few.assign(d=site.d.where(site.index % 2 == 0)))
    assert (adapted.nobs, adapted.params["d"]) == (540, 0)
    assert adapted.params["s"] < 0


def test_compare_scores_all_fits_on_the_rows_that_all_can_predict():
    data = table()
    fits = {
        "a": erm("y ~ a", data, "e"),
        "b": erm("y ~ b", data, "e"),
        "statsmodels": smf.ols("y ~ c", data).fit(),
        "scikit-learn": LinearRegression().fit(data[["d"]], data.y),
    }
    new = table(seed=1)
    for place, name in enumerate("abcds"):
        new[name] = new[name].where(new.index % 9 != place)
    new.index = new.index // 2
    assert_frame_equal(compare(fits, new), compare(fits, new.dropna(subset=[*"abcd"])))


def test_and_on_the_training_rows_that_all_have():
    data = table().assign(a=lambda d: d.a.where(d.index % 9 > 0))
    data["c"] = data.c.where(data.index % 7 > 0)
    fits = {"a": erm("y ~ a", data, "e"), "b": erm("y ~ b", data, "e")}
    fits["statsmodels"] = smf.ols("y ~ c", data).fit()
    assert_frame_equal(compare(fits), compare(fits, data.dropna()))
