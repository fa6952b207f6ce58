"""Relations that must hold whichever options meet, on live and on loaded results."""

import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fairm_stats import FAIRMResults, FAIRMWarning, cmi, erm, fairm, load, maximin
from tests.helpers import hospitals
from tests.numerical import seeded

pytestmark = pytest.mark.filterwarnings("ignore:No standard error", "ignore:There are too few")

FORMULA = "y ~ a + b + c + g + s"
FAMILIES = ["gaussian", "binomial", "poisson"]
METHODS = {
    **{name: partial(fairm, method=name) for name in ("auto", "strict", "paper")},
    **{"erm": erm, "maximin": maximin, "cmi": cmi},
}


def drawn(family, method, number):
    """Draw data and a set of options. Each pair of a family and a method gets every cluster."""
    rng = seeded(100 * FAMILIES.index(family) + 10 * [*METHODS].index(method) + number)
    data = hospitals(family, k=5, n=120, seed=int(rng.integers(1000)))
    data["g"] = rng.choice([*"uvw"], len(data))
    data["w"], data["t"] = rng.uniform(0.5, 2, (2, len(data)))
    data["o"], data["person"] = rng.normal(0, 0.2, len(data)), data.index // 3
    optional = {"weights": "w", "offset": "o", "keep": ["b"]}
    if family == "poisson":
        optional["exposure"] = "t"
    if method in ("auto", "strict"):
        optional["proxies"] = ["c"]
    options = {name: value for name, value in optional.items() if rng.random() < 0.5}
    if method != "paper":
        options["cluster"] = [None, "person", "e"][number]
    return data, options | {"family": family}


def fitted(method, data, options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No (column passed|useful set)", FAIRMWarning)
        return METHODS[method](FORMULA, data, "e", **options)


@pytest.fixture(
    scope="module",
    params=[(f, m, n) for f in FAMILIES for m in METHODS for n in range(3)],
    ids=lambda case: "-".join(map(str, case)),
)
def case(request, tmp_path_factory):
    family, method, number = request.param
    data, options = drawn(family, method, number)
    res, path = fitted(method, data, options), tmp_path_factory.mktemp("models") / "model.json"
    res.save(path)
    return data, options, res, load(path)


def test_predictions_scores_and_measures_agree(case):
    data, options, live, loaded = case
    weights = data.w if "weights" in options else pd.Series(1.0, data.index)
    risks = (weights * live.resid**2).groupby(data.e).sum() / weights.groupby(data.e).sum()
    for res in (live, loaded):
        assert_allclose(res.predict(data), live.fittedvalues)
        assert_allclose(res.evaluate(data)["risk"], risks)
        assert_allclose(res.evaluate(), res.evaluate(data), atol=1e-6)
        known = res.evaluate().drop(columns=[] if res.selected else "calibration_slope")
        assert np.isfinite(known).all(axis=None)
        assert np.isfinite([res.llf, res.rsquared]).all()
        if options["family"] == "gaussian":
            assert res.deviance == pytest.approx(weights @ live.resid**2 / weights.mean())
        assert not {"nan", "inf"} & set(str(res.summary()).split())
    assert not set(options.get("proxies", ())) & set(live.selected)
    assert set(options.get("keep", ())) <= set(live.selected)


def test_tests_agree_and_no_nan_is_unexplained(case):
    *_, live, loaded = case
    if live.method == "maximin":
        assert not hasattr(live, "bse")
        return
    for res in (live, loaded):
        table = res.summary_frame().loc[["Intercept", *res.invariant_set]]
        assert (table["note"][table["std_err"].isna()] != "").all()
        found = res.debiased
        assert_allclose(found.t_test(np.eye(len(found.params))).pvalue, found.pvalues, rtol=1e-5)
        assert_allclose(np.sqrt(np.diag(res.cov_params())), found.bse)
        alone = found.params.index.intersection([*"abcs"])
        terms = res.wald_test_terms().table["pvalue"].astype(float)
        assert_allclose(terms[alone], found.pvalues[alone], atol=1e-6)
    assert_allclose(*(res.wald_test_terms().table.astype(float) for res in (live, loaded)))


def test_a_rows_interval_holds_its_means_also_after_adapting(case):
    data, options, live, loaded = case
    site, tables = data[data.e == 0], []
    for res in (live, loaded, live.adapt(site[:30]), loaded.adapt(site[:30])):
        table = res.get_prediction(site).summary_frame()
        assert np.isfinite(table).all(axis=None)
        assert_allclose(table["mean"], res.predict(site))
        assert table["mean"].between(table["mean_ci_lower"], table["mean_ci_upper"]).all()
        if options["family"] != "binomial":
            assert (table["obs_ci_lower"] <= table["mean_ci_lower"]).all()
            assert (table["obs_ci_upper"] >= table["mean_ci_upper"]).all()
        if "a" in res.selected:
            assert res.check_shift(site.assign(a=100 * site.a)).loc["a", "flagged"]
        tables.append(table)
    assert_allclose(tables[::2], tables[1::2])


def test_unlabelled_rows_work_live_and_loaded_or_are_refused(case):
    data, options, live, loaded = case
    site = data[data.e == 0]
    if not isinstance(live, FAIRMResults) or options["family"] == "poisson":
        with pytest.raises(ValueError, match="unlabeled"):
            loaded.adapt(unlabeled=site)
        return
    for rows in (None, site[:10]):
        fits = [res.adapt(rows, unlabeled=site.drop(columns="y")) for res in (live, loaded)]
        tables = [fit.get_prediction(site).summary_frame() for fit in fits]
        assert np.isfinite(tables[0]).all(axis=None)
        assert_allclose(*tables)
        assert not {"nan", "inf"} & set(str(fits[1].summary()).split())


def test_units_change_nothing(case):
    data, options, res, _ = case
    unit = 1 if options["family"] == "binomial" else 1000
    other = data.assign(a=1e4 * data.a, s=5 + data.s / 100, w=7 * data.w, y=unit * data.y)
    if options["family"] == "gaussian":
        other["o"] *= unit
    again = fitted(res.method, other, options)
    assert_allclose(again.fittedvalues / unit, res.fittedvalues, rtol=1e-3, atol=1e-4)
    if res.method != "maximin":
        assert_allclose(again.pvalues.iloc[1:], res.pvalues.iloc[1:], atol=1e-3)
    if isinstance(res, FAIRMResults) and options["family"] != "poisson":
        adapted = again.adapt(unlabeled=other[:99]).predict(other) / unit
        assert_allclose(adapted, res.adapt(unlabeled=data[:99]).predict(data), atol=1e-3)
    limits = (
        fit.get_prediction(rows[:9]).conf_int() for fit, rows in ((again, other), (res, data))
    )
    assert_allclose(next(limits) / unit, next(limits), rtol=0.02, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("number", range(3))
def test_validation_has_no_nan(family, number):
    data, options = drawn(family, "auto", number)
    found = fitted("auto", data, options).validate()
    assert np.isfinite(found.overall).all(axis=None)
    assert np.isfinite(found.scores).all(axis=None)


def spoil(value):
    """Change a returned value in place, as far as it allows."""
    if isinstance(value, pd.DataFrame | pd.Series):
        for cell in np.ravel(value):
            spoil(cell)
        value.index.name = "spoilt"
        if len(value):
            value.iloc[0] = value.iloc[-1]
        value.index = value.index[::-1]
    elif isinstance(value, list):
        value.clear()


@pytest.mark.parametrize("saved", [False, True])
def test_changing_what_was_returned_leaves_the_model_alone(saved, tmp_path):
    data, paths = hospitals(n=200), [tmp_path / "before.json", tmp_path / "after.json"]
    res = fairm("y ~ .", data, "e")
    res.save(paths[0])
    res = load(paths[0]) if saved else res
    for name, member in (vars(type(res).__mro__[1]) | vars(FAIRMResults)).items():
        if isinstance(member, property) and not (saved and name in ("fittedvalues", "resid")):
            spoil(getattr(res, name))
    for value in (res.params, res.evaluate(), res.summary_frame(), res.cov_params()):
        spoil(value)
    spoil(res.diversity.clearly_varying)
    spoil(res.summary().tables)
    res.save(paths[1])
    before, after = (json.loads(path.read_text())["results"] for path in paths)
    assert after == before
