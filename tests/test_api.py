import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.linear_model import Lasso
from statsmodels.genmod import families
from statsmodels.iolib.summary2 import summary_col

import fairm_stats
from fairm_stats import (
    FAIRM,
    ConvergenceWarning,
    DataWarning,
    EmptyInvariantSetWarning,
    cmi,
    cross_validate,
    erm,
    fairm,
    maximin,
)
from tests.helpers import clinics

METHODS = ["auto", "strict", "paper"]


@pytest.fixture
def data():
    return clinics()


def test_public_names():
    assert set(fairm_stats.__all__) == {
        *("fairm", "erm", "maximin", "cmi", "compare", "cross_validate", "load", "datasets"),
        "audit",
        *("FAIRM", "FAIRMResults", "RivalResults", "__version__"),
        *("FAIRMWarning", "ConvergenceWarning", "DataWarning", "EmptyInvariantSetWarning"),
    }
    assert fairm_stats.sklearn.FAIRMRegressor.__name__ == "FAIRMRegressor"
    assert not hasattr(fairm_stats, "fairmm")


@pytest.mark.parametrize("method", ["auto", "strict"])
def test_finds_the_causes(data, method):
    res = fairm("y ~ .", data, "e", method=method)
    truth = {"Intercept": 1, "a": 2, "b": -1, "c": 0, "s": 0, "g[T.mid]": 0, "g[T.top]": 1.5}
    assert res.params.to_dict() == pytest.approx(truth, abs=0.15)
    assert res.invariant_set == ["a", "b", "c", "g[T.mid]", "g[T.top]"]
    assert res.screening.loc["s", "status"] == "dropped"
    assert res.candidates.query("chosen")["columns"].tolist() == [res.invariant_set]
    assert_allclose(res.fittedvalues, res.model.exog @ res.params)
    assert_allclose(res.resid, data.y - res.predict(data))


def test_alpha_is_the_penalty_on_standardised_columns(data):
    X = data[["a", "b", "c"]] * [100, 1, 0.01]
    expected = Lasso(0.2, tol=1e-12).fit(X / X.std(ddof=0), data.y).coef_ / X.std(ddof=0)
    res = FAIRM(data.y, X, data.e).fit(alpha=0.2)
    assert_allclose(res.params[1:], expected, atol=1e-6)
    assert res.selected == ["a", "b"]
    assert res.tuning.loc["alpha", "value"] == pytest.approx(0.2)


@pytest.mark.parametrize("method", METHODS)
def test_arrays_give_the_formulas_fit(data, method):
    expected = fairm("y ~ a + b + c + s", data, "e", method=method)
    X = data[["a", "b", "c", "s"]]
    assert_series_equal(FAIRM(data.y, X, data.e).fit(method).params, expected.params)
    plain = FAIRM(data.y.to_numpy(), X.to_numpy(), data.e.to_numpy()).fit(method)
    assert_allclose(plain.predict(X.to_numpy()), expected.fittedvalues)
    assert_allclose(plain.evaluate((data.y, X.to_numpy()), env=data.e), expected.evaluate())
    assert expected.selected


@pytest.mark.parametrize("formula", ["y ~ a + b - 1", "y ~ g + a - 1", "y ~ g + a + b"])
@pytest.mark.parametrize("binary", [False, True])
def test_no_penalty_gives_statsmodels_fit(formula, binary):
    data = clinics(binary=binary)
    res = fairm(formula, data, "e", alpha=0, family="binomial" if binary else "gaussian")
    expected = smf.logit(formula, data).fit(disp=0) if binary else smf.ols(formula, data).fit()
    assert_series_equal(res.params, expected.params, atol=1e-5)
    assert_series_equal(res.predict(data), expected.predict(data), atol=1e-5)


def test_inference_is_robust_least_squares(data):
    res = fairm("y ~ g + a + b + c + s", data, "e")
    ols = smf.ols("y ~ g + a + b + c", data).fit(cov_type="HC3")
    for name in ("bse", "tvalues", "pvalues"):
        assert_allclose(getattr(res, name).drop("s"), getattr(ols, name), rtol=1e-4, atol=1e-9)
    assert_allclose(res.conf_int(0.1).drop("s"), ols.conf_int(0.1), rtol=1e-4)
    assert res.conf_int().loc["s"].isna().all()
    with pytest.raises(ValueError, match=r"Use 0\.05 for 95%"):
        res.conf_int(95)


def test_summary_col_beside_least_squares(data):
    res, ols = fairm("y ~ .", data, "e"), smf.ols("y ~ a + s", data).fit()
    table = summary_col([res, ols], model_names=["FAIRM", "OLS"], stars=True).tables[0]
    row = list(table.index).index("a")
    assert list(table.iloc[row]) == [f"{fit.params['a']:.4f}***" for fit in (res, ols)]
    assert list(table.iloc[row + 1]) == [f"({fit.bse['a']:.4f})" for fit in (res, ols)]
    assert table.loc["s", "FAIRM"] == "0.0000"


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: y + 1, "2"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: pd.Categorical.from_codes(y, ["well", "ill"]), "ill"),
    ],
)
def test_binary_responses(recode, event):
    data = clinics(binary=True)
    expected = fairm("y ~ .", data, "e", family="binomial", alpha=0.01)
    recoded = data.assign(y=recode(data.y))
    res = fairm("y ~ .", recoded, "e", family=families.Binomial(), alpha=0.01)
    assert_series_equal(res.params, expected.params)
    assert res.params["a"] > 1
    assert_frame_equal(res.evaluate(recoded), expected.evaluate())
    assert f"event = {event}" in str(res.summary())


def test_separable_classes(data):
    separable = data.assign(y=data.a > 0)
    res = fairm("y ~ a + b", separable, "e", family="binomial")
    assert np.isfinite(res.params).all()
    with pytest.warns(DataWarning, match="non-events that overlap"):
        assert res.evaluate()["error_rate"].max() < 0.03
    with pytest.warns(ConvergenceWarning, match="larger alpha"):
        res = fairm("y ~ a + b", separable, "e", family="binomial", alpha=0)
    assert "NOTE: the solver did not converge" in str(res.summary())


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_invariant_set(data, method):
    data["s"] = np.where(data.e == "north", 1, np.where(data.e == "south", -1, 0)) * data.y + data.c
    with pytest.warns(EmptyInvariantSetWarning, match="No column passed") as caught:
        res = fairm("y ~ s", data, "e", method=method, **{"split": 0} if method == "paper" else {})
    assert caught[0].filename == __file__
    assert res.invariant_set == res.selected == []
    assert_allclose(res.predict(data), data.y.mean())
    assert res.diversity.verdict == "infeasible"
    assert "NOTE: no column passed the screen" in str(res.summary())


def test_subset_and_several_env_columns(data):
    rows = data.c > -1
    res = fairm("y ~ a + b", data, ["e", "g"], subset=rows)
    expected = fairm("y ~ a + b", data[rows], (data.e + ", " + data.g)[rows])
    assert_series_equal(res.fittedvalues, expected.fittedvalues)
    assert res.evaluate()["n"].tolist() == data[rows].groupby(["e", "g"]).size().tolist()


def test_rng_decides_the_fit(data):
    def params(rng):
        return fairm("y ~ .", data, "e", method="paper", rng=rng).params

    assert params(1).equals(params(np.random.default_rng(1)))
    assert not params(1).equals(params(2))


@pytest.mark.parametrize("fit", [fairm, erm, maximin, cmi, cross_validate])
def test_progress_bars_show_on_request_only(data, fit, capsys):
    fit("y ~ a + s", data, "e", progress=True)
    out, err = capsys.readouterr()
    assert "%|" in err
    assert out == ""
    fit("y ~ a + s", data, "e")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("fit", [fairm, erm, maximin, cmi, cross_validate])
@pytest.mark.parametrize(
    ("change", "env", "message"),
    [
        (lambda d: d.assign(e="north"), "e", "only one environment, 'north'"),
        (lambda d: d, "site", "'site'"),
        (lambda d: d.drop(columns="a"), "e", "'a'"),
        (lambda d: d[:0], "e", "no rows"),
        (lambda d: d[:4], "e", "only 4 complete rows"),
        (lambda d: d.assign(a=np.nan), "e", "No rows are left.*'a'"),
    ],
)
def test_data_that_cannot_be_fitted(data, fit, change, env, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ a + b", change(data), env)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (fairm, {"method": "lasso"}, "method must be one of 'auto', 'strict', 'paper'"),
        (fairm, {"family": "gamma"}, "family must be one of"),
        (fairm, {"family": families.Gamma()}, "not Gamma with the inverse"),
        (fairm, {"family": families.Binomial(families.links.Probit())}, "probit link"),
        (fairm, {"family": "binomial"}, "two classes, but 'y' has"),
        (fairm, {"missing": "none"}, "missing must be"),
        *((fairm, {"sig_level": v}, "sig_level must be") for v in (0, 5, "0.05", np.nan)),
        *((fairm, {"alpha": v}, "alpha must be") for v in (-1, "aic", np.inf, True, None)),
        *((fairm, {"rng": v}, "rng must be") for v in (-1, 0.5, "a")),
        *((fairm, {k: 0.5}, f"{k} does not apply") for k in ("c0", "rho_m", "rho_d", "split")),
        (fairm, {"method": "paper", "sig_level": 0.05}, "sig_level does not apply"),
        (fairm, {"method": "paper", "c0": 0}, "c0 must be above 0"),
        (fairm, {"method": "paper", "rho_m": -1}, "rho_m must be"),
        (fairm, {"method": "paper", "split": 1}, "split must be"),
        (fairm, {"method": "paper", "split": 1e-6}, "leaves no rows for step 3"),
        (fairm, {"method": "paper", "c0": 1, "rho_m": 1, "rho_d": 1}, "c0 has no effect"),
        (erm, {"alpha": -1}, "alpha must be"),
        (maximin, {"rule": "best"}, "rule must be one of"),
        (cmi, {"sig_level": 2}, "sig_level must be"),
        (cross_validate, {"methods": ["ols"]}, "methods must be one of"),
        (cross_validate, {"methods": []}, "methods must be one of"),
    ],
)
def test_invalid_options(data, fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ .", data, "e", **options)
