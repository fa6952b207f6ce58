import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from fairm_stats import FAIRM, DataWarning, cmi, cross_validate, erm, fairm, load, maximin
from fairm_stats.moments import partitions
from fairm_stats.moments.folds import lots_by_content
from fairm_stats.results.base import record_of
from tests.helpers import clinics, correlated, hospitals, punctured

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module", autouse=True)
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as local, distributed.Client(local):
        yield


@pytest.fixture(scope="module")
def data():
    """Sorted, so that each partition lacks factor levels and environments."""
    return clinics(6000).sort_values(["e", "g"], ignore_index=True)


@pytest.fixture(scope="module")
def ddf(data):
    return dd.from_pandas(data, npartitions=7)


@pytest.fixture(scope="module")
def res(ddf):
    return fairm("y ~ .", ddf, "e")


@pytest.fixture
def same_folds(monkeypatch):
    """Give rows in memory the folds that Dask's have."""

    def by_content(sample, seed, stratified):
        return lots_by_content(sample, seed).fold

    monkeypatch.setattr("fairm_stats.lasso.lasso.folds_by_rank", by_content)


def logged(data, n_parts, log):
    """Return a Dask frame that adds a character to the file `log` for each partition read."""

    def read(rows):
        with open(log, "a") as file:
            file.write(".")
        return data.iloc[rows]

    log.write_text("")
    return dd.from_map(read, np.array_split(np.arange(len(data)), n_parts), meta=data[:0])


@pytest.mark.parametrize("fit", [fairm, erm])
@pytest.mark.parametrize("alpha", [0.01, "cv"])
@pytest.mark.usefixtures("same_folds")
def test_params_equal_those_in_memory(data, ddf, fit, alpha):
    lazy, eager = (fit("y ~ .", frame, "e", alpha=alpha) for frame in (ddf, data))
    assert_series_equal(lazy.params, eager.params, atol=1e-6, rtol=0)
    assert {"a", "b", "g[T.top]"} <= set(lazy.selected)
    assert ("s" in lazy.selected) == (fit is erm)


@pytest.mark.parametrize("fit", [fairm, erm])
def test_columns_far_from_zero(data, fit):
    far = data.assign(y=data.y + 1e9, a=data.a + 1e9, s=data.s + 1e9)
    lazy = fit("y ~ .", dd.from_pandas(far, npartitions=7), "e", alpha=0.01).params
    # The intercept is of the order of 1e9, so only its relative error can be small.
    assert_allclose(lazy, fit("y ~ .", far, "e", alpha=0.01).params, atol=1e-6, rtol=1e-9)
    assert_allclose(lazy[1:], fit("y ~ .", data, "e", alpha=0.01).params[1:], atol=1e-6)


def test_transforms_and_missing_values_give_least_squares(data):
    gappy = data.copy()
    gappy.loc[:999, "a"] = np.nan  # the whole first partition
    gappy.loc[3000, "e"] = None
    formula = "y ~ bs(a, df=4) + standardize(b) * g"
    lazy = erm(formula, dd.from_pandas(gappy, npartitions=6), "e", alpha=0)
    ols = smf.ols(formula, gappy.dropna()).fit()
    assert lazy.nobs == 4999
    assert_allclose(lazy.params, ols.params[lazy.params.index], atol=1e-6)


@pytest.mark.usefixtures("same_folds")
def test_tables_and_summary_equal_those_in_memory(data, res):
    eager = fairm("y ~ .", data, "e")
    assert_frame_equal(res.screening, eager.screening)
    assert_frame_equal(res.conf_int(), eager.conf_int())
    assert_frame_equal(res.evaluate(), eager.evaluate().assign(calibration=np.nan))
    assert res.summary().tables[1:] == eager.summary().tables[1:]
    assert (res.rsquared, res.llf) == pytest.approx((eager.rsquared, eager.llf))


def test_a_small_sample_of_rows_changes_only_the_standard_errors(data, monkeypatch):
    rare = data.copy()
    rare.loc[:3, "e"] = "tiny"  # too small to be sure of a place in the sample
    eager = fairm("y ~ .", rare, "e", alpha=0.01)
    monkeypatch.setattr(partitions, "_SAMPLE_CELLS", 10_000)
    lazy = fairm("y ~ .", dd.from_pandas(rare, npartitions=3), "e", alpha=0.01)
    assert_allclose(lazy.params, eager.params, atol=1e-6)
    assert_allclose(lazy.bse, eager.bse, rtol=0.15)
    assert not np.allclose(lazy.bse.dropna(), eager.bse.dropna(), rtol=1e-4)
    assert lazy.diversity.verdict == eager.diversity.verdict


@pytest.mark.parametrize(
    ("right", "n_parts", "passes"), [(".", 2, 3), (".", 9, 3), ("center(a) + b", 2, 4)]
)
def test_number_of_passes(data, tmp_path, right, n_parts, passes):
    log = tmp_path / "reads"
    fairm(f"y ~ {right}", logged(data, n_parts, log), "e").summary()
    assert len(log.read_text()) == passes * n_parts


def test_a_sample_of_rows_keeps_rare_and_skewed_causes_and_site_effects(monkeypatch):
    rng, n = np.random.default_rng(0), 40_000
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "skewed": rng.lognormal(0, 2, n), "e": rng.integers(4, size=n)}
    )
    data["rare"] = 1.0 * (rng.permutation(n) < 12)
    data["y"] = data.x + 3 * data.rare + data.skewed / 30 + data.e / 10 + rng.normal(size=n)
    eager = fairm("y ~ .", data, "e", method="strict", alpha=1e-4)
    monkeypatch.setattr(partitions, "_SAMPLE_CELLS", 10_000)  # one row in twenty
    lazy = fairm("y ~ .", dd.from_pandas(data, npartitions=3), "e", method="strict", alpha=1e-4)
    assert lazy.selected == eager.selected == ["x", "skewed", "rare"]
    assert_allclose(lazy.bse, eager.bse, rtol=0.15)
    assert lazy.summary_frame().loc["Intercept", "df"] == pytest.approx(3, abs=0.2)


def test_offsets_kept_terms_and_a_new_site(data, ddf):
    options = {"env": "e", "offset": "c", "keep": ["s"], "alpha": 0.05}
    lazy, eager = (fairm("y ~ . + offset(b)", frame, **options) for frame in (ddf, data))
    assert list(lazy.params.index) == ["Intercept", "a", "s", "g[T.mid]", "g[T.top]"]
    assert_allclose(lazy.params, eager.params, atol=1e-6)
    assert_allclose(lazy.predict(ddf).compute(), eager.fittedvalues, atol=1e-5)
    assert_allclose(lazy.adapt(data[:30]).params, eager.adapt(data[:30]).params, atol=1e-4)
    assert_frame_equal(
        *(fit.check_shift(data[:300]).drop(columns="reason") for fit in (lazy, eager))
    )


def test_predict_is_lazy(data, res, tmp_path):
    log, new = tmp_path / "reads", data.drop(columns=["y", "e"]).set_axis(data.index[::-1])
    predicted = res.predict(logged(new, 3, log))
    assert log.read_text() == ""
    assert_series_equal(predicted.compute(), res.predict(new))


def test_parquet_with_a_progress_bar(data, res, tmp_path, capsys):
    dd.from_pandas(data, npartitions=3).to_parquet(tmp_path)
    stored = fairm("y ~ .", dd.read_parquet(tmp_path), "e", progress=True)
    assert_allclose(stored.params, res.params, atol=1e-6)
    shown = capsys.readouterr().err
    assert all(name in shown for name in ("levels", "means and spreads", "cross-products"))


def test_saving_and_pickling(data, res, tmp_path):
    res.save(tmp_path / "model.json")
    for copy in (load(tmp_path / "model.json"), pickle.loads(pickle.dumps(res))):
        assert_series_equal(copy.predict(data), res.predict(data))
        assert str(copy.summary()) == str(res.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ddf: fairm("y ~ .", ddf, "e", method="paper"), "paper.*in memory"),
        (lambda ddf: fairm("y ~ .", ddf, "e", cluster="g"), "cluster.*in memory"),
        (lambda ddf: fairm("y ~ .", ddf, "e", offset=ddf.c), "offset must be a column"),
        (lambda ddf: maximin("y ~ .", ddf, "e"), "maximin.*in memory"),
        (lambda ddf: cmi("y ~ .", ddf, "e"), "cmi.*in memory"),
        (lambda ddf: cross_validate("y ~ .", ddf, "e"), "cross_validate.*in memory"),
        (lambda ddf: fairm("y ~ .", ddf, "e", subset=ddf.a > 0), r"data\[condition\]"),
        (lambda ddf: fairm("y ~ .", ddf, ddf.e), "env must be a column name"),
        (lambda ddf: fairm("y ~ .", ddf[ddf.a > 100], "e"), "no rows"),
        (lambda ddf: FAIRM(ddf.y, ddf[["a"]], ddf.e), "needs a formula"),
    ],
)
def test_what_cannot_be_fitted(ddf, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ddf)


def test_what_the_results_cannot_do(ddf, res):
    for call in (
        res.predict,
        res.validate,
        res.plot_moments,
        res.plot_calibration,
        lambda: res.resid,
    ):
        with pytest.raises(ValueError, match="needs the rows in memory"):
            call()
    with pytest.raises(TypeError, match="adapt needs data in memory"):
        res.adapt(unlabeled=ddf)


def test_sums_too_large_for_a_worker_are_refused():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 400))).add_prefix("x")
    wide["e"] = np.arange(600) % 200
    with pytest.raises(ValueError, match="399 columns in 200 environments are too many"):
        erm("x0 ~ .", dd.from_pandas(wide, npartitions=1), "e")


@pytest.mark.parametrize("term", ["flag", "C(flag)"])
def test_a_flag_with_gaps_means_the_same_in_dask_and_in_memory(data, term):
    data = data.assign(flag=(data.b > 0).astype(object).where(data.index % 40 > 0))
    frames = [data, dd.from_pandas(data, npartitions=3)]
    fits = [fairm(f"y ~ a + {term}", frame, "e", keep=["a", term]) for frame in frames]
    expected = fits[0].fittedvalues.reindex(data.index)
    for res in fits:
        assert_allclose(res.predict(frames[0]), expected)
        assert_allclose(res.predict(frames[1]).compute(), expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.usefixtures("same_folds")
def test_gaps_are_filled_as_in_memory_in_one_more_pass(family, tmp_path):
    whole = hospitals(family).assign(g=np.resize(["u", "v", "w"], 3600))
    data = punctured(whole, 0.1)
    data.loc[:1199, ["a", "g"]] = np.nan  # all of the first partition
    options = {"family": family, "missing": "impute", "proxies": ["s"], "alpha": 0.01}
    formula, log = "y ~ center(a) + b + c + g + s + is.na(d)", tmp_path / "log"
    fairm(formula, logged(whole, 3, log), "e", **options)
    passes = len(log.read_text()) / 3
    lazy = fairm(formula, logged(data, 3, log), "e", **options)
    assert len(log.read_text()) / 3 == passes + 1

    eager = fairm(formula, data, "e", **options)
    assert_allclose(lazy.params, eager.params, atol=1e-4)
    assert_frame_equal(lazy.gaps, eager.gaps)
    assert_allclose(lazy.evaluate()["risk"], eager.evaluate()["risk"], rtol=1e-3)
    assert_frame_equal(lazy.check_shift(data), eager.check_shift(data), atol=1e-3)
    new = dd.from_pandas(data, npartitions=3)
    assert_allclose(lazy.predict(new).compute(), lazy.predict(data))
    assert_allclose(lazy.evaluate(new)["risk"], lazy.evaluate(data)["risk"])
    with pytest.warns(DataWarning, match="'b' is in use, but is not a column"):
        predicted = lazy.predict(new.drop(columns="b"))
    assert_allclose(predicted.compute(), lazy.predict(data.assign(b=np.nan)))


def test_the_sample_for_a_fill_has_every_environment_and_column(monkeypatch):
    monkeypatch.setattr(partitions, "_SAMPLE_CELLS", 4000)
    data = punctured(correlated(n=3000), 0.2)[:15_005]
    data["rare"] = pd.Series({77: 100.0, 9000: 102.0})
    options = {"missing": "impute", "alpha": 0}
    lazy = erm("y ~ .", dd.from_pandas(data, npartitions=3), "e", **options)
    assert_allclose(lazy.params[[*"abcd"]], [0.8, -0.6, 0.5, 0], atol=0.08)
    assert record_of(lazy).fill.mean[-1] == pytest.approx(101, abs=1)


def test_a_term_that_only_all_rows_leave_out_fills_no_new_row(monkeypatch):
    monkeypatch.setattr(partitions, "_SAMPLE_CELLS", 100)
    data = correlated(n=3000).assign(d=lambda d: d.d + 0.03 * d.e)
    data["a"] = data.a.mask(data.index % 5 == 0)
    with pytest.warns(DataWarning, match="leaves out 'd', which a sample of the rows did not"):
        res = fairm("y ~ .", dd.from_pandas(data, 3), "e", method="strict", missing="impute")
    assert_series_equal(res.predict(data.assign(d=9.0)), res.predict(data))
