import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

from fairm_stats import erm, fairm, load, maximin
from fairm_stats.results import record
from tests.helpers import clinics, sites


@pytest.fixture(scope="module")
def res():
    return fairm("y ~ g + a + b + c + s", clinics(), "e")


@pytest.fixture(scope="module")
def ols():
    return smf.ols("y ~ g + a + b + c", clinics()).fit(cov_type="HC3")


def test_it_is_statsmodels_robust_fit_without_the_dropped_column(res, ols):
    found = res.debiased
    assert isinstance(found, LikelihoodModelResults)
    assert list(found.params.index) == list(ols.params.index)
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(found, name), getattr(ols, name), rtol=1e-5, atol=1e-9)
    assert_allclose(found.conf_int(0.1), ols.conf_int(0.1), rtol=1e-5)
    assert_allclose(res.cov_params(), ols.cov_params(), atol=1e-9)
    assert_allclose(res.cov_params(column=[1, 2]), ols.cov_params().iloc[1:3, 1:3], atol=1e-9)
    table = summary_col([found, ols], stars=True, include_r2=False).tables[0]
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()
    assert "g[T.top]" in str(found.summary())


@pytest.mark.parametrize("hypotheses", ["a = 2", "a + 2 * b = 0, g[T.mid] = 0", np.eye(6)[4:]])
def test_linear_hypotheses(res, ols, hypotheses):
    assert_allclose(
        res.t_test(hypotheses).summary_frame(), ols.t_test(hypotheses).summary_frame(), atol=1e-5
    )
    assert res.wald_test(hypotheses).pvalue == pytest.approx(
        ols.wald_test(hypotheses, scalar=True).pvalue, rel=1e-4
    )


def test_terms_are_tested_whole(res, ols):
    for options in ({}, {"skip_single": True, "combine_terms": ["a"]}):
        found, expected = (fit.wald_test_terms(**options, scalar=True).table for fit in (res, ols))
        assert list(found.index) == list(expected.index)
        assert_allclose(found, expected, rtol=1e-4, atol=1e-12)


def test_hypotheses_on_what_has_no_estimate(res):
    assert res.t_test(np.eye(7)[3]).effect == res.debiased.params["a"]
    with pytest.raises(ValueError, match="Cannot test 's': it was dropped"):
        res.t_test("s = a")
    with pytest.raises(ValueError, match="Cannot read the hypotheses"):
        res.wald_test("nothing = 0")
    assert not hasattr(maximin("y ~ a", clinics(), "e"), "bse")


def test_a_test_has_the_degrees_of_freedom_of_its_coefficients():
    res = erm("y ~ .", sites(level=1), "e")
    table = res.summary_frame()
    assert table["df"].iloc[0] == pytest.approx(5, abs=0.05)
    assert (table["df"].iloc[1:] > 6).all()
    assert_allclose(res.t_test(np.eye(4)).pvalue, res.pvalues)
    for name in ("Intercept", "w"):
        assert res.t_test(f"{name} = 0").pvalue == pytest.approx(table.loc[name, "p_value"])
        assert res.wald_test_terms().table.loc[name, "pvalue"] == pytest.approx(
            table.loc[name, "p_value"]
        )
    assert_allclose(res.debiased.conf_int(), table[["ci_lower", "ci_upper"]])


def test_beyond_the_limit_only_the_columns_in_use_have_a_covariance(monkeypatch, tmp_path):
    monkeypatch.setattr(record, "MAX_JOINT", 2)
    erm("y ~ .", sites(), "e", alpha=0.2).save(tmp_path / "model.json")
    res = load(tmp_path / "model.json")
    assert list(res.cov_params()) == ["Intercept", "x", "z"]
    assert_allclose(np.sqrt(np.diag(res.cov_params())), res.bse.drop("w"))
    assert res.bse["w"] > 0


@pytest.mark.parametrize("formula", ["y ~ a + b", "y ~ a + b - 1", "y ~ g + a - 1"])
def test_measures_of_fit(formula):
    res, ols = erm(formula, clinics(), "e", alpha=0), smf.ols(formula, clinics()).fit()
    assert (res.rsquared, res.llf, res.deviance) == pytest.approx((ols.rsquared, ols.llf, ols.ssr))


def test_labelled_hypotheses_are_read_by_label(res):
    expected = res.t_test("a - 2 * b = 0")
    row = pd.Series({"b": -2, "a": 1})
    for hypothesis in (row, row.to_frame().T, (row, 0), row.reindex(res.params.index[::-1])):
        assert res.t_test(hypothesis).effect == pytest.approx(expected.effect)
    assert res.cov_params(row) == pytest.approx(expected.sd.item() ** 2)
    with pytest.raises(ValueError, match="name 'nothing'"):
        res.t_test(pd.Series({"nothing": 1}))


def test_an_f_test_on_infinite_degrees_of_freedom_is_the_chi_squared_test(res):
    as_f, as_chi2 = res.debiased.f_test("c = 0, g[T.mid] = 0"), res.wald_test("c = 0, g[T.mid] = 0")
    assert as_f.pvalue == pytest.approx(as_chi2.pvalue, abs=1e-6)
    assert as_f.df_denom == 1e7  # older SciPy is wrong beyond that


def test_inherited_methods_say_what_to_use(res):
    found = res.debiased
    found.remove_data()
    assert not hasattr(found, "llf")
    for call, advice in ((found.predict, "the fit's predict"), (found.t_test_pairwise, "t_test")):
        with pytest.raises(NotImplementedError, match=advice):
            call("g")


def test_names_stay_text_in_html():
    summary = erm("y ~ .", sites().rename(columns={"x": "<b>x"}), "e").debiased.summary()
    assert "&lt;b&gt;x" in summary._repr_html_()
    assert "<b>x" in summary.as_text()
