"""Binary responses, counts and weights on Dask, against the same fits in memory."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from fairm_stats import ConvergenceWarning, DataWarning, erm, fairm, load
from fairm_stats.lasso import passes
from fairm_stats.moments import partitions
from fairm_stats.scoring import tally
from tests.numerical import respond, seeded
from tests.test_partitions import cluster, dd, logged, same_folds  # noqa: F401

FORMULA = "y ~ a + b + c + d + g + s"
CASES = {
    "binary": ("binomial", 0, {}),
    "rare": ("binomial", -6.6, {}),
    "binary with all": ("binomial", -1, {"weights": "w", "offset": "o", "keep": ["c"]}),
    "counts": ("poisson", -1, {"exposure": "t"}),
    "counts with all": ("poisson", -1, {"exposure": "t", "offset": "o", "weights": "w"}),
    "weighted": ("gaussian", 0, {"weights": "w", "offset": "o"}),
}


def table(case, n=40_000):
    """Sorted by site, with weights that differ by site, and a proxy s."""
    (family, level, options), rng = CASES[case], seeded()
    n *= 3 if case == "rare" else 1  # about one event in 500
    e = np.sort(rng.integers(6, size=n))
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=[*"abcd"])
    data = data.assign(e=e, g=rng.choice([*"uvw"], n), w=rng.lognormal(0, 0.5, n) * (1 + e))
    data = data.assign(t=rng.uniform(0.2, 2, n), o=rng.normal(0, 0.4, n))
    eta = level + 0.7 * data.a - 0.5 * data.b + 0.05 * data.c + 0.4 * (data.g == "w")
    eta += data.o if "offset" in options else 0
    eta += np.log(data.t) if "exposure" in options else 0
    y = respond(family, eta.to_numpy(), rng)
    s = np.linspace(0, 1, 6)[e] * (y if family != "gaussian" else y - data.o) + rng.normal(size=n)
    return data.assign(y=y, s=s), options | {"family": family}


@pytest.fixture
def small_sample(monkeypatch):
    """Leave about 10,000 rows to the client."""
    monkeypatch.setattr(partitions, "_SAMPLE_CELLS", 120_000)


def assert_within_a_tenth(lazy, eager):
    errors = eager.bse.fillna(np.inf)
    assert ((lazy.params - eager.params).abs() < errors / 10).all()
    assert ((lazy.debiased.params - eager.debiased.params).abs() / errors).max() < 0.1
    assert_allclose(lazy.bse, eager.bse, rtol=0.1)


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("fit", [fairm, erm])
def test_coefficients_rest_on_all_rows(case, fit):
    data, options = table(case)
    options["alpha"] = 1e-4 if case == "rare" else 3e-3
    lazy, eager = (fit(FORMULA, d, "e", **options) for d in (dd.from_pandas(data, 5), data))
    assert lazy.invariant_set == eager.invariant_set
    assert_within_a_tenth(lazy, eager)
    assert (lazy.llf, lazy.deviance) == pytest.approx((eager.llf, eager.deviance), abs=0.1)
    assert lazy.rsquared == pytest.approx(eager.rsquared, abs=1e-3)
    columns = eager.evaluate().columns.drop("calibration")
    assert_frame_equal(lazy.evaluate()[columns], eager.evaluate()[columns], atol=1e-3)
    if fit is fairm:
        assert (lazy.stability, lazy.diversity.verdict) == (
            eager.stability,
            eager.diversity.verdict,
        )
        links = ["lowest_link", "highest_link"]
        assert_frame_equal(lazy.proxies[links], eager.proxies[links], atol=1e-4)


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("formula", ["y ~ a + b + g - 1", "y ~ a + b + g + offset(o)"])
@pytest.mark.parametrize("alpha", [0, 0.03, "theory"])
def test_other_formulas_and_penalties(formula, alpha):
    data, options = table("binary")
    frames = dd.from_pandas(data, 3), data
    assert_within_a_tenth(*(erm(formula, d, "e", alpha=alpha, **options) for d in frames))


@pytest.mark.usefixtures("small_sample")
def test_separation_is_found_as_in_memory():
    data, options = table("binary")
    data["z"] = 1.0 * (seeded(1).random(len(data)) < 0.01)
    ddf = dd.from_pandas(data.assign(y=data.y * (1 - data.z)), 4)
    res = erm("y ~ a + b + z", ddf, "e", alpha=1e-3, **options)
    with pytest.warns(DataWarning, match="'z': separation"):
        assert res.bse.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_the_weights_does_not_matter(unit):
    data, options = table("counts with all", 3000)
    plain, scaled = (
        fairm(FORMULA, dd.from_pandas(data.assign(w=data.w * k), 3), "e", **options)
        for k in (1, unit)
    )
    assert_frame_equal(scaled.summary_frame(), plain.summary_frame(), rtol=1e-4)
    assert_frame_equal(scaled.evaluate(), plain.evaluate(), rtol=1e-4)


@pytest.mark.usefixtures("small_sample", "same_folds")
def test_the_penalty_is_cross_validated_on_all_rows():
    data, options = table("binary")
    noise = pd.DataFrame(seeded(1).normal(size=(len(data), 20))).add_prefix("x")
    data = data[[*"yeabcg"]].join(noise)
    lazy, eager = (erm("y ~ .", d, "e", **options) for d in (dd.from_pandas(data, 3), data))
    alphas = [res.tuning.loc["alpha", "value"] for res in (lazy, eager)]
    assert alphas[0] == pytest.approx(alphas[1], rel=0.3)
    assert_allclose(
        lazy.params, erm("y ~ .", data, "e", alpha=alphas[0], **options).params, atol=1e-4
    )


@pytest.mark.usefixtures("same_folds")
@pytest.mark.parametrize("case", ["binary with all", "counts with all", "weighted"])
def test_when_the_sample_is_all_rows_the_screen_and_the_fit_are_those_in_memory(case):
    data, options = table(case, 3000)
    data.loc[:999, "w"] *= data.e[:1000] > 1  # the whole first partition has no weight
    data["y"] = data.y.map({0: "no", 1: "yes"}) if options["family"] == "binomial" else data.y
    lazy, eager = (fairm(FORMULA, d, "e", **options) for d in (dd.from_pandas(data, 4), data))
    assert lazy.nobs == eager.nobs < 3000
    assert_frame_equal(lazy.screening, eager.screening, rtol=1e-3)
    assert_frame_equal(lazy.summary_frame(), eager.summary_frame(), rtol=1e-3)


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(
    ("case", "expected"), [("binary", 6), ("binary with all", 7), ("counts", 7), ("weighted", 4)]
)
def test_number_of_passes(case, expected, tmp_path, capsys):
    (data, options), log = table(case), tmp_path / "reads"
    res = fairm(FORMULA, logged(data, 3, log), "e", progress=True, **options)
    res.summary()
    res.save(tmp_path / "model.json")
    assert len(log.read_text()) == 3 * expected
    assert "passes over the data" in capsys.readouterr().err
    assert_series_equal(load(tmp_path / "model.json").predict(data[:9]), res.predict(data[:9]))


@pytest.mark.usefixtures("small_sample")
def test_running_out_of_passes_gives_a_warning(monkeypatch):
    monkeypatch.setattr(passes, "MAX_PASSES", 1)
    monkeypatch.setattr(partitions, "_SAMPLE_CELLS", 2_000)
    data, options = table("binary")
    with pytest.warns(ConvergenceWarning):
        assert not erm(FORMULA, dd.from_pandas(data, 2), "e", **options).converged


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("at_read", [8, 14])
def test_a_lost_worker_changes_nothing(tmp_path, at_read):
    """The worker dies in the pass that draws the sample, or in a Newton step."""
    (data, options), log, lost = table("binary"), tmp_path / "reads", tmp_path / "lost"

    def read(rows):
        with open(log, "a") as file:
            file.write(".")
        if len(Path(log).read_text()) >= at_read:
            try:
                lost.touch(exist_ok=False)
            except FileExistsError:
                return data.iloc[rows]
            os._exit(1)
        return data.iloc[rows]

    ddf = dd.from_map(read, np.array_split(np.arange(len(data)), 3), meta=data[:0])
    first = fairm(FORMULA, ddf, "e", **options)
    assert lost.exists()
    assert_frame_equal(first.summary_frame(), fairm(FORMULA, ddf, "e", **options).summary_frame())


@pytest.mark.usefixtures("small_sample")
def test_a_new_site_gets_what_it_would_from_a_fit_in_memory():
    data, options = table("binary")
    site = data[data.e == 5][:500]
    fits = [fairm(FORMULA, d, "e", proxies="s", **options) for d in (dd.from_pandas(data, 3), data)]
    assert_allclose(*(res.adapt(unlabeled=site).predict(site) for res in fits), atol=0.02)
    assert not fits[0].check_shift(site)["flagged"].any()


def test_an_unlogged_offset_is_noticed():
    data, _ = table("counts", 4000)
    with pytest.warns(DataWarning, match="lacks a logarithm"):
        res = erm(
            "y ~ a + b",
            dd.from_pandas(data.eval("t = 3 * t"), 2),
            "e",
            family="poisson",
            offset="t",
        )
    assert "lacks a logarithm" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("case", ["binary with all", "counts with all", "weighted"])
def test_evaluate_equals_that_in_memory(case, tmp_path):
    data, options = table(case, 3000)
    res = erm(FORMULA, data, "e", **options)
    data.loc[:749, "a"] = np.nan  # the whole first partition
    data["e"] = data.e.where(data.index < 2250) + 10  # and the last has no labels
    ddf = logged(data, 4, tmp_path / "reads")
    assert_frame_equal(res.evaluate(ddf), res.evaluate(data), rtol=1e-5)
    assert len((tmp_path / "reads").read_text()) == 4
    for how in ({"env": "g"}, {"offset": 0.5, "weights": "t"}):
        assert_frame_equal(res.evaluate(ddf, **how), res.evaluate(data, **how), rtol=1e-5)
    alone = res.evaluate(ddf.drop(columns=["e", "w"]))
    assert_frame_equal(alone, res.evaluate(data.drop(columns=["e", "w"])), rtol=1e-5)


def test_beyond_its_sample_evaluate_keeps_the_means_exact_and_all_rare_events(monkeypatch):
    dask = pytest.importorskip("dask")
    data, options = table("rare")
    res = erm(FORMULA, data, "e", alpha=1e-4, **options)
    monkeypatch.setattr(tally, "_MOST_ROWS", 24_000)
    with dask.config.set(scheduler="synchronous"):  # workers would not see the lower limit
        lazy, eager = res.evaluate(dd.from_pandas(data.sample(frac=1), 7)), res.evaluate(data)
    exact = ["n", "risk", "bias", "log_loss", "error_rate"]
    assert_frame_equal(lazy[exact], eager[exact])
    assert 1e-6 < (lazy.auc - eager.auc).abs().max() < 0.02
    assert_allclose(lazy.calibration_intercept, eager.calibration_intercept, atol=0.15)


def test_clear_errors():
    data, options = table("counts", 600)
    ddf, res = dd.from_pandas(data, 2), erm(FORMULA, data, "e", **options)
    for call, message in [
        (lambda: erm(FORMULA, ddf.assign(w=0), "e", weights="w"), "weight above 0"),
        (lambda: erm(FORMULA, ddf, "e", weights="a"), "negative"),
        (lambda: erm(FORMULA, ddf, "e", weights=data.w), "weights must be a column"),
        (lambda: erm(FORMULA, ddf, "e", family="poisson", exposure="a"), "zero or negative"),
        (lambda: erm("a ~ b", ddf, "e", family="poisson"), "negative"),
        (lambda: erm("g ~ b", ddf, "e", family="binomial"), "'g'"),
        (lambda: res.evaluate(ddf, cluster="g"), "cluster.*in memory"),
        (lambda: res.evaluate(ddf, weights=data.w), "weights must be a column"),
        (lambda: res.evaluate(ddf.drop(columns="y")), "'y'"),
        (lambda: res.evaluate(ddf[ddf.a > 100]), "no complete rows"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
