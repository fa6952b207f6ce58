"""What an analyst publishes from: the summary's header and ratios, and the effects."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

from fairm_stats import erm, fairm, load
from fairm_stats.results.base import record_of
from fairm_stats.results.effects import effects_of
from tests.helpers import ROOT, clinics, hospitals, punctured, sites
from tests.results.test_summary import prose, rows_of
from tests.survival.test_cox import FORMULA, centres


@pytest.fixture(scope="module")
def binary():
    data = clinics(1500, binary=True)
    return data, fairm("y ~ a + b + g", data, "e", family="binomial")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_twenty_columns_fit_on_a_page(family):
    data = hospitals(family)
    noise = np.random.default_rng(0).normal(data.e.values[:, None], size=(len(data), 15))
    data = punctured(data.join(pd.DataFrame(noise).add_prefix("z")), 0.02)
    res = fairm("y ~ .", data, "e", family=family, missing="impute", alpha=0)
    assert len(res.params) == 21
    assert len(str(res.summary()).splitlines()) <= 70
    assert {"lambda", "column threshold"} <= rows_of(res.summary(full=True)).keys()


def test_the_header_has_the_auc_and_the_events(binary):
    data, res = binary
    expected = f"Events: {data.y.sum():,.0f} ({data.y.mean():.1%}) Training AUC: "
    assert f"{expected}{roc_auc_score(data.y, res.fittedvalues):.3f}" in prose(res.summary())
    assert "Predict with coef; report debiased" in prose(res.summary())


def test_ratios_are_those_of_a_logistic_regression_also_once_saved(binary, tmp_path):
    data, res = binary
    expected = np.exp(smf.logit("y ~ a + b + g", data).fit(disp=0).params)
    table = res.summary_frame(exponentiate=True)
    assert_allclose(table["debiased"], expected[table.index], rtol=1e-5)
    assert_allclose(table[["ci_lower", "ci_upper"]], np.exp(res.conf_int()))
    res.save(tmp_path / "model.json")
    for model in (res, load(tmp_path / "model.json")):
        summary = model.summary(exponentiate=True)
        assert "(odds ratios)" in prose(summary)
        shown = table.loc["a", ["coef", "debiased", "ci_lower", "ci_upper"]]
        assert_allclose([*map(float, rows_of(summary)["a"][:4])], shown.astype(float), rtol=1e-3)


def test_ratios_of_other_families_and_of_an_old_file():
    assert "hazard ratios" in prose(erm(FORMULA, centres(), "e").summary(exponentiate=True))
    for version, name, label in ((1, "binomial", "odds"), (2, "poisson", "rate")):
        old = load(ROOT / f"tests/results/format_{version}/{name}.json")
        assert f"{label} ratios" in prose(old.summary(exponentiate=True))
    with pytest.raises(ValueError, match="a linear model has none"):
        erm("y ~ x", sites(), "e").summary(exponentiate=True)


def test_a_factor_in_use_is_shown_whole():
    res = erm("y ~ a + g", clinics(), "e", alpha=0.2)
    levels = res.params.filter(like="g[")
    assert (levels == 0).any() and levels.any()
    assert set(levels.index) <= rows_of(res.summary()).keys()


def test_effects_are_contrasts_of_least_squares(monkeypatch):
    monkeypatch.setattr("fairm_stats.inference.variances._MAY_DIFFER", 0)
    data = sites().eval("y = y + x**2").assign(g=lambda d: np.resize(list("uvw"), len(d)))
    formula = "y ~ bs(x, df=4) + z + I(z**2) + C(g, Treatment('v')) + w:z"
    ols = smf.ols(formula, data).fit(cov_type="HC3")
    res = erm(formula, data, "e", alpha=0)
    effects = effects_of(record_of(res), res.debiased, None, None, 0.05)
    assert list(effects) == ["x", "z", "g", "w:z"]
    usual = {name: data[name].quantile(interpolation="nearest") for name in "xz"} | {
        "g": "v",
        "w": 0,
    }
    for name in "xzg":
        table = effects[name]
        rows = pd.DataFrame(usual | {name: [usual[name], *table.index]})
        X = np.asarray(patsy.dmatrix(patsy.dmatrix(formula[4:], data).design_info, rows))
        test = ols.t_test(X[1:] - X[0])
        assert_allclose(table[["coef", "debiased"]].T, [test.effect] * 2, atol=1e-8)
        reach = table["ci_upper"] - table["debiased"]  # on t, where a tail has few rows
        assert np.all((1.959 * test.sd - 1e-9 <= reach) & (reach <= 2.9 * test.sd + 1e-9))


def test_effects_are_plotted_on_the_variables_own_scale(binary, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    data, res = binary
    axes = res.plot_effects(exponentiate=True).axes
    assert [ax.get_xlabel() for ax in axes] == ["a", "b", "g"]
    assert len(axes[2].get_xticklabels()) == data.g.nunique()
    res.save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    x, y = model.plot_effects("a", data=data, ax=pyplot.subplots()[1]).axes[0].lines[1].get_data()
    assert_allclose(np.diff(y) / np.diff(x), res.params["a"])
    with pytest.raises(ValueError, match="Pass data="):
        model.plot_effects()
    pyplot.close("all")


def test_a_wide_factor_is_shown_and_a_very_wide_one_is_named():
    data = sites().assign(h=lambda d: d.index % 40, k=lambda d: d.index % 70).eval("y = y + h % 3")
    assert "C(h)[T.39]" in rows_of(erm("y ~ x + C(h)", data, "e").summary())
    assert "C(k) among them" in prose(erm("y ~ x + C(k)", data, "e", alpha=0).summary())


@pytest.mark.filterwarnings("ignore:The value of")
def test_effects_of_a_sparse_variable_a_term_of_all_rows_and_an_interaction():
    data = sites().assign(rare=lambda d: (10 - d.index).to_numpy().clip(0))
    res = erm("y ~ rare + I(x / np.max(x)) + z * w", data, "e", alpha=0)
    effects = effects_of(record_of(res), res.debiased, None, None, 0.05)
    assert effects["rare"]["coef"].iloc[-1] == pytest.approx(10 * res.params["rare"])
    slopes = np.diff(effects["x"]["coef"]) / np.diff(effects["x"].index)
    assert_allclose(slopes, res.params["I(x / np.max(x))"] / data.x.max())
    assert [name for name, table in effects.items() if table.attrs["interacts"]] == ["z", "w"]


def test_the_summary_names_the_unused_terms_that_the_estimates_adjust_for():
    data = clinics()
    data = data.assign(twin=data.b + np.random.default_rng(0).normal(size=len(data)))
    res = erm("y ~ a + b + twin", data, "e", alpha=0.2)
    assert res.selected == ["a", "b"]
    whole = smf.ols("y ~ a + b + twin", data).fit()
    assert res.debiased.params["b"] == pytest.approx(whole.params["b"])
    assert "adjust for unused terms too (twin)" in prose(res.summary())
    assert "unused" not in prose(erm("y ~ a + b", data, "e").summary())


def test_the_summary_names_no_unused_terms_where_they_are_too_many_to_adjust_for():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(150, 40))).add_prefix("x")
    data = X.assign(y=X.x0 + X.x1 + rng.normal(size=150), e=np.arange(150) % 4)
    res = erm("y ~ .", data, "e", alpha=0.4)
    assert res.selected == ["x0", "x1"]
    assert res.debiased.params["x0"] == pytest.approx(smf.ols("y ~ x0 + x1", data).fit().params.x0)
    assert "unused" not in prose(res.summary())
