"""Offsets, exposures and environments in new rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from fairm_stats import DataWarning, compare, erm, load
from tests.helpers import sites

COUNTS = {"family": "poisson", "alpha": 0}


@pytest.fixture
def data():
    frame = sites("poisson", follow_up=True)
    return frame.assign(log_t=np.log(frame.t), a=np.sin(frame.index) / 5, b=frame.w / 9)


def offset_used(res, rows, **given):
    own = res.params["Intercept"] + res.params["x"] * rows.x
    return res.predict(rows, which="linear", **given) - own


@pytest.mark.parametrize(
    ("terms", "roles"),
    [
        ("+ offset(log(t))", {}),
        ("+ offset(log_t / 4) + offset(0.75 * log_t)", {}),
        ("", {"offset": "log_t"}),
        ("", {"exposure": "t"}),
    ],
)
@pytest.mark.parametrize("given", [{"exposure": "u"}, {"offset": "log_u"}])
@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_a_lone_offset_is_replaced_under_either_name(data, terms, roles, given, tmp_path):
    res = erm(f"y ~ x {terms}", data, "e", **roles, **COUNTS)
    res.save(tmp_path / "model.json")
    new = data[data.e == 4].assign(u=3 * data.t, log_u=np.log(3 * data.t))
    same = new.assign(t=new.u, log_t=new.log_u)
    for fit in (res, load(tmp_path / "model.json")):
        for rows in (new, new.drop(columns=["t", "log_t"])):
            assert_allclose(offset_used(fit, rows, **given), new.log_u)
            assert_allclose(fit.get_prediction(rows, **given).predicted_mean, fit.predict(same))
            assert_frame_equal(fit.evaluate(rows, **given), fit.evaluate(same))
            assert_series_equal(fit.adapt(rows, **given).params, fit.adapt(same).params)


@pytest.mark.parametrize(
    ("terms", "roles", "given", "expected"),
    [
        ("+ offset(a)", {"offset": "b"}, {"offset": 2}, "a + 2"),
        ("+ offset(a)", {"exposure": "t"}, {"offset": 2}, "2 + log_t"),
        ("+ offset(a)", {"exposure": "t"}, {"exposure": 1}, "a"),
        ("", {"offset": "b", "exposure": "t"}, {"offset": 2}, "2 + log_t"),
        ("", {"offset": "b", "exposure": "t"}, {"exposure": 1}, "b"),
        ("+ offset(a)", {"offset": "b", "exposure": "t"}, {"offset": 2, "exposure": 1}, "a + 2"),
        ("+ offset(a)", {"offset": "b", "exposure": "t"}, {}, "a + b + log_t"),
        ("", {"exposure": "t"}, {"offset": "a", "exposure": "t"}, "a + log_t"),
        ("", {}, {"offset": "a", "exposure": "t"}, "a + log_t"),
    ],
)
def test_each_value_replaces_its_own_part(data, terms, roles, given, expected):
    res = erm(f"y ~ x {terms}", data, "e", **roles, **COUNTS)
    assert_allclose(offset_used(res, data, **given), data.eval(expected), atol=1e-12)


def test_an_exposure_that_could_replace_either_part_is_refused(data):
    res = erm("y ~ x + offset(log_t)", data, "e", offset="b", **COUNTS)
    with pytest.raises(ValueError, match=r"not clear which.*pass offset="):
        res.predict(data, exposure=1)


def test_a_series_does_not_stand_in_for_another_part_by_its_name(data):
    res = erm("y ~ x", data, "e", offset="b", exposure="t", **COUNTS)
    with pytest.raises(ValueError, match="exposure is the column 't'"):
        res.predict(data.drop(columns="t"), offset=data.t)


def test_dask_predictions_match_the_offset_alike(data):
    dd = pytest.importorskip("dask.dataframe")
    res = erm("y ~ x + offset(log(t))", data, "e", **COUNTS)
    for rows in (data, data[["x"]]):
        lazy = res.predict(dd.from_pandas(rows, npartitions=2), exposure=2)
        assert_allclose(lazy.compute(), 2 * res.fittedvalues / data.t)


@pytest.mark.parametrize("cluster", [None, "e"])
def test_rows_without_labels_are_one_environment(cluster):
    res, site = erm("y ~ x", sites(), "e", cluster=cluster), sites(k=1, seed=1)
    risk = ((site.y - res.predict(site)) ** 2).mean()
    for rows in (site.drop(columns="e"), site.assign(e=None)):
        assert res.evaluate(rows).risk.to_dict() == {"all": pytest.approx(risk)}
        assert compare({"fit": res}, rows).worst_risk.item() == pytest.approx(risk)


def test_the_plots_take_rows_without_labels():
    pytest.importorskip("matplotlib").use("agg")
    res, site = erm("y ~ x", sites(), "e"), sites(k=1, seed=1).drop(columns="e")
    assert res.plot_environments(site).axes and res.plot_calibration(site).axes


@pytest.mark.parametrize("cluster", [None, "e"])
def test_one_site_with_gaps_in_its_labels_stays_whole(cluster):
    res, site = erm("y ~ x", sites(), "e", cluster=cluster), sites(k=1, seed=1)
    gaps, bare = site.assign(e=site.e.where(site.x > 0)), site.drop(columns="e")
    assert res.adapt(gaps).nobs == len(site)
    assert_frame_equal(res.check_shift(gaps), res.check_shift(bare))


def test_gaps_in_the_labels_do_not_merge_sites():
    res, new = erm("y ~ x", sites(), "e"), sites(k=3, seed=1)
    new = new.assign(x=new.x + 2 * (new.e - 1), e=new.e.where(new.index > 0))
    with pytest.raises(ValueError, match="one environment"):
        res.adapt(new)
    assert_frame_equal(res.check_shift(new), res.check_shift(new[1:]))


def test_the_columns_that_remain_still_tell_sites_apart():
    data = sites().assign(year=lambda d: d.index % 2)
    res = erm("y ~ x", data, ["e", "year"])
    assert list(res.evaluate(data.drop(columns="year")).index) == list(range(6))
    for rows in (data.drop(columns="year"), data.assign(year=np.where(data.e == 0, 1, np.nan))):
        with pytest.raises(ValueError, match="one environment"):
            res.adapt(rows)


def followed(low, high, seed=0):
    """Return counts at a rate of about one in the mean follow-up, `t`."""
    rng, data = np.random.default_rng(seed), sites()
    t = rng.uniform(low, high, len(data))
    return data.assign(t=t, y=rng.poisson(t / t.mean() * np.exp(0.5 * data.x)))


@pytest.mark.filterwarnings("ignore::fairm_stats.ConvergenceWarning")
@pytest.mark.parametrize("span", [(0.5, 5), (1, 20), (6, 60)])
@pytest.mark.parametrize(("terms", "roles"), [("+ offset(t)", {}), ("", {"offset": "t"})])
def test_an_unlogged_offset_is_pointed_out(span, terms, roles):
    with pytest.warns(DataWarning, match=r"offset 't' .* lacks a logarithm"):
        res = erm(f"y ~ x {terms}", followed(*span), "e", family="poisson", alpha=0.1, **roles)
    assert "lacks a logarithm" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("span", [(1, 3), (1, 1000), (1e3, 1e9)])
def test_a_logged_offset_is_not(span):
    erm("y ~ x + offset(log(t))", followed(*span), "e", **COUNTS)


@pytest.mark.parametrize("by", ["age", "e"])
def test_nor_is_one_that_is_least_where_rates_are_highest(by):
    rng, data = np.random.default_rng(0), sites().assign(age=lambda d: d.index % 6)
    years = 1e5 * 0.5 ** data[by] * rng.uniform(0.8, 1.2, len(data))
    deaths = rng.poisson(1e-4 * years * 1.7 ** data[by])
    erm("y ~ age", data.assign(y=deaths), "e", offset=np.log(years), **COUNTS)
