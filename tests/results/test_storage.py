import json
import os
import pickle
import tracemalloc
from dataclasses import fields, make_dataclass
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from fairm_stats import FAIRM, FAIRMResults, cmi, erm, fairm, load, maximin
from fairm_stats.results import saved_keys, storage
from tests.helpers import clinics, cube, hospitals, run_python

# Written by past releases. Never write these again: add a folder for a new format.
FORMAT_1 = Path(__file__).with_name("format_1")
FORMAT_2 = Path(__file__).with_name("format_2")
FORMAT_3 = Path(__file__).with_name("format_3")
FORMAT_4 = Path(__file__).with_name("format_4")
FORMULA = "y ~ bs(a, df=4) + standardize(b) + cube(c) + s + g"
FITS = {
    "auto": partial(fairm, FORMULA),
    "paper": partial(fairm, FORMULA, method="paper", c0=20),
    "binomial": partial(fairm, "I(y > 1) ~ center(a) + g + s", family="binomial", alpha=0.02),
    "erm": partial(erm, FORMULA),
    "maximin": partial(maximin, FORMULA, alpha=0.02),
    "cmi": partial(cmi, FORMULA),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture(scope="module")
def res():
    return fairm(FORMULA, clinics(), "e")


def saved(res, path):
    res.save(path)
    return load(path)


def through_joblib(res, path):
    joblib.dump(res, path)
    return joblib.load(path)


def stripped(res, path):
    res.remove_data()
    return pickle.loads(pickle.dumps(res))


def assert_same(copy, res):
    new = clinics(60, seed=5)
    assert type(copy) is type(res)
    assert_series_equal(copy.predict(new), res.predict(new), check_exact=True)
    assert_frame_equal(copy.evaluate(new), res.evaluate(new))
    assert_frame_equal(copy.evaluate(), res.evaluate())
    assert_frame_equal(copy.tuning, res.tuning)
    assert (copy.nobs, copy.selected) == (res.nobs, res.selected)
    assert copy.invariant_set == res.invariant_set
    for full in (False, True):
        assert copy.summary(full=full).as_html() == res.summary(full=full).as_html()
    if isinstance(res, FAIRMResults):
        for name in ("screening", "candidates", "rates", "proxies"):
            assert_frame_equal(getattr(copy, name), getattr(res, name))
        assert_frame_equal(copy.conf_int(), res.conf_int())
        assert_frame_equal(copy.cov_params(), res.cov_params())
        assert (copy.stability, copy.llf) == (res.stability, res.llf)
        assert copy.diversity == res.diversity


@pytest.mark.parametrize("trip", [saved, through_joblib, stripped])
@pytest.mark.parametrize("name", FITS)
def test_round_trip(name, trip, path):
    assert_same(trip(FITS[name](clinics(), "e"), path), FITS[name](clinics(), "e"))


def test_a_loaded_model_can_be_saved_again(res, path):
    loaded = saved(res, path)
    text = path.read_text()
    assert_same(saved(loaded, path), res)
    assert path.read_text() == text


@pytest.mark.parametrize("more", [0, 60])
def test_a_covariance_matrix_is_restored_exactly_whatever_its_names(path, more):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)) * [1, 1e-30, 1e30, 1])
    data = data.set_axis(["y", 'a "b"', "größe", "c\\d"], axis=1).assign(e=np.arange(200) % 3)
    data = data.join(
        pd.DataFrame(np.random.default_rng(1).normal(size=(200, more))).add_prefix("x")
    )
    res = erm("y ~ .", data, "e")
    res.save(path)
    assert_frame_equal(load(path).cov_params(), res.cov_params(), check_exact=True)


def test_a_model_of_arrays(path):
    data = clinics()
    X = data[["a", "b", "s"]].to_numpy()
    res = FAIRM(data.y.to_numpy(), X, data.e.to_numpy()).fit()
    assert_allclose(saved(res, path).predict(X), res.fittedvalues)


@pytest.mark.parametrize(
    "labels",
    [
        lambda d: pd.qcut(d.c, 3),
        lambda d: pd.date_range("2020-01-01", periods=3).repeat(200),
        lambda d: d.e == "west",
        lambda d: [1, "é", 2.5] * 200,
    ],
)
def test_any_environment_labels(labels, path):
    data = clinics().assign(e=labels)
    res = erm("y ~ a", data, "e")
    assert_frame_equal(saved(res, path).evaluate(), res.evaluate(data))


def test_a_new_process(res, path):
    res.save(path)
    path.with_suffix(".pickle").write_bytes(pickle.dumps(res))
    code = """
import json, pathlib, pickle, sys
from fairm_stats import load
path = pathlib.Path(sys.argv[1])
new = {"a": [0.5], "b": [1], "c": [2], "s": [0], "g": ["top"]}
copies = load(path), pickle.loads(path.with_suffix(".pickle").read_bytes())
print(json.dumps([[res.predict(new).item(), str(res.summary())] for res in copies]))
"""
    expected = res.predict({"a": [0.5], "b": [1], "c": [2], "s": [0], "g": ["top"]}).item()
    for predicted, summary in json.loads(run_python(code, path)):
        assert predicted == pytest.approx(expected, rel=1e-12)
        assert summary == str(res.summary())
    assert cube.__module__ in path.read_text()


def test_no_rows_remain(path):
    data = clinics(12_000)
    data.index = data.index.map("patient {}".format)
    res = fairm("y ~ .", data, "e")
    traces = [b"patient", data.a.iloc[9].tobytes(), data.y.iloc[9].tobytes()]
    assert all(trace in pickle.dumps(res) for trace in traces)
    loaded = saved(res, path)
    res.remove_data()
    for copy in (res, loaded):
        assert not any(trace in pickle.dumps(copy) for trace in traces)
        assert len(pickle.dumps(copy)) < data.y.nbytes / 2
        for call in (copy.predict, copy.plot_moments, copy.model.fit):
            with pytest.raises(ValueError, match="needs the training rows"):
                call()


def test_a_failed_write_leaves_the_old_file(res, path, monkeypatch):
    def disk_full(_):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        res.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_replaced_file_keeps_its_permissions(res, path):
    path.touch(0o600)
    mode = path.stat().st_mode
    res.save(str(path))
    assert path.stat().st_mode == mode
    assert list(path.parent.iterdir()) == [path]


def test_paths_that_cannot_be_used(res, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"folder .* is absent"):
        res.save(tmp_path / "no" / "model.json")
    with pytest.raises(IsADirectoryError, match="Name a file"):
        res.save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"none\.json"):
        load(tmp_path / "none.json")


def test_a_function_that_cannot_be_restored(path):
    def double(x):
        return 2 * x

    res = fairm("y ~ double(a)", clinics(), "e")
    with pytest.raises(ValueError, match=r"'double'.*could not be restored"):
        res.save(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    ("damage", "error", "message"),
    [
        (lambda text: text[: len(text) // 2], ValueError, "truncated"),
        (lambda text: b"", ValueError, "truncated"),
        (lambda text: pickle.dumps(np.ones(3)), ValueError, "pickle.load"),
        (lambda text: b"[1]", ValueError, "not a model"),
        (lambda text: text.replace(b'"version": 4', b'"version": 5', 1), ValueError, "Upgrade"),
        (lambda text: text.replace(b'"params"', b'"p"'), ValueError, "damaged"),
        (lambda text: text.replace(b"tests.helpers", b"gone"), ImportError, "gone.cube"),
    ],
)
def test_files_that_cannot_be_read(res, path, damage, error, message):
    res.save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(error, match=message):
        load(path)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "maximin"])
def test_opens_format_1(name):
    res, new = load(FORMAT_1 / f"{name}.json"), pd.read_csv(FORMAT_1 / "predictions.csv")
    assert_allclose(res.predict(new), new[name], rtol=1e-10)
    assert res.evaluate()["n"].to_dict() == {"north": 200, "south": 200, "west": 200}
    assert "3 by e" in str(res.summary())
    assert "g[T.top]" in res.summary(full=True).as_html()
    assert "alpha" in res.tuning.index or name == "maximin"
    if name != "maximin":
        assert res.screening.loc["s", "status"] == "dropped"
        assert res.diversity.clearly_varying == ["s"]
        assert res.pvalues["g[T.top]"] < 0.001
        assert res.candidates["chosen"].sum() == 1
        assert res.rates.loc["choice of set", "value"] == pytest.approx(600**-0.5)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "maximin"])
def test_format_1_says_to_refit_for_what_it_lacks_and_can_be_saved_again(name, path):
    res, new = saved(load(FORMAT_1 / f"{name}.json"), path), clinics(binary=name == "binomial")[:1]
    expected = pd.read_csv(FORMAT_1 / "predictions.csv")
    assert_allclose(res.predict(expected), expected[name], rtol=1e-10)
    for call in (res.get_prediction, res.check_shift, res.adapt, lambda _: res.llf):
        with pytest.raises(ValueError, match=r"format 1.*refit"):
            call(new)
    if name != "maximin":
        assert res.stability == "invariant"
        assert res.summary_frame().loc["g[T.top]", "ci_lower"] > 0
        for call in (res.cov_params, res.plot_tradeoff):
            with pytest.raises(ValueError, match=r"format 1.*refit"):
                call()


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "adapted"])
@pytest.mark.filterwarnings("ignore:These rows are beyond")
def test_opens_format_2(name):
    res, new = load(FORMAT_2 / f"{name}.json"), pd.read_csv(FORMAT_2 / "predictions.csv")
    assert_allclose(res.predict(new), new[name], rtol=1e-10)
    upper = res.get_prediction(new).summary_frame()["mean_ci_upper"]
    assert_allclose(upper, new[f"{name}_upper"], rtol=1e-8)
    assert res.check_shift(new.drop(columns="e").assign(x=new.x + 20))["flagged"].any()
    assert "results" in str(res.summary())
    if name != "adapted":
        assert_allclose(np.sqrt(np.diag(res.cov_params())), res.bse.dropna())
        high = new.drop(columns="e").assign(y=1 if name == "binomial" else 50)
        assert res.adapt(high).predict(new).mean() > new[name].mean()


@pytest.mark.parametrize(("number", "folder"), [(1, FORMAT_1), (2, FORMAT_2)])
def test_older_formats_say_to_refit_for_proxies_also_when_saved_again(number, folder, path):
    old = load(folder / "gaussian.json")
    for res in (old, saved(old, path)):
        for call in (res.plot_proxies, partial(getattr, res, "proxies")):
            with pytest.raises(ValueError, match=rf"format {number}, which lacks the prox.*refit"):
                call()
        assert_frame_equal(res.candidates, old.candidates)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "pooled"])
def test_opens_format_3(name):
    res, new = load(FORMAT_3 / f"{name}.json"), pd.read_csv(FORMAT_3 / "predictions.csv")
    assert_allclose(res.predict(new), new[name], rtol=1e-10)
    assert list(res.proxies.index) == ([] if name == "pooled" else ["s"])
    assert res.proxies["left_out"].all()
    assert "Proxies:" in str(res.summary())


def test_format_3_says_to_refit_for_gaps_and_keeps_the_rest_when_saved_again(path):
    old = load(FORMAT_3 / "gaussian.json")
    new = pd.read_csv(FORMAT_3 / "predictions.csv").drop(columns="e")
    for res in (old, saved(old, path)):
        with pytest.raises(ValueError, match=r"format 3, which lacks the gaps.*refit"):
            _ = res.gaps
        assert res.wald_test("a = 0, b = 0").pvalue == old.wald_test("a = 0, b = 0").pvalue
        adapted = saved(res.adapt(new.assign(y=new.gaussian)), path)
        assert "not compared" not in " ".join(adapted.check_shift(new)["reason"])


@pytest.mark.parametrize("name", ["gaussian", "poisson", "adapted"])
def test_opens_format_4(name):
    res, new = load(FORMAT_4 / f"{name}.json"), pd.read_csv(FORMAT_4 / "predictions.csv")
    assert new.isna().any(axis=1).sum() > 5
    assert_allclose(res.predict(new), new[name], rtol=1e-10)
    assert_allclose(res.get_prediction(new).se_mean, new[f"{name}_se"], rtol=1e-8)
    assert res.check_shift(new.assign(b=np.nan)).loc["b", "flagged"]


def test_opens_a_cox_model_and_a_recalibrated_one_of_format_4():
    new = pd.read_csv(FORMAT_4 / "risks.csv")
    assert_allclose(load(FORMAT_4 / "cox.json").predict_risk(new, 50)[50], new["cox"])
    assert_allclose(load(FORMAT_4 / "recalibrated.json").predict(new), new["recalibrated"])


def test_proxies_keep_environments_of_any_type(path):
    data = hospitals()
    data["e"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.e, "D")
    assert saved(fairm("y ~ .", data, "e"), path).proxies.loc["s", "highest_env"] == str(
        data.e.max()
    )


def test_saving_takes_no_more_memory_for_more_environments(path):
    rng, peaks = np.random.default_rng(0), []
    data = pd.DataFrame({"x": rng.normal(size=3000), "g": rng.integers(100, size=3000)})
    data["y"] = data.x + rng.normal(size=3000)
    for count in (20, 200):
        res = fairm("y ~ x + C(g)", data, np.arange(3000) % count)
        tracemalloc.start()
        res.save(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


@pytest.mark.parametrize("name", saved_keys.CLASSES)
def test_every_attribute_of_a_saved_class_has_one_key(name):
    kind, attributes = saved_keys.CLASSES[name]
    assert sorted(attributes.values()) == sorted(field.name for field in fields(kind))


def test_renaming_an_attribute_leaves_the_file_as_it_is(monkeypatch):
    renamed = make_dataclass("Renamed", ["within", "between"])
    attributes = {"own": "within", "fitted": "between"}
    monkeypatch.setitem(saved_keys.CLASSES, "geometry", saved_keys.SavedClass(renamed, attributes))
    written = {"class": "geometry", "fields": {"own": 1, "fitted": 2}}
    assert storage._encode(renamed(1, 2)) == written
    assert storage._decode(written) == renamed(1, 2)
