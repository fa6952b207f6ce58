"""Weights, offsets and kept terms in the Lasso of each family."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import celer
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from sklearn.linear_model import LassoLars
from sklearn.metrics import mean_poisson_deviance

from fairm_stats import FAIRM, cmi, erm, fairm, maximin
from fairm_stats.lasso.families import POISSON
from fairm_stats.lasso.lasso import Lasso, Objective
from tests.helpers import sites
from tests.numerical import assert_optimal, frame, moments_of, regression, respond, seeded

# From glmnet 4.1-6, which scales the penalty factors to sum to 5:
#   i <- 1:120; x <- outer(i, 1:5, function(i, j) j * sin(i^2 * j / 7) + cos(i))
#   s <- x[, 1] - x[, 2] / 2 + x[, 3] / 6 + 2 * sin(i^2 / 3)
#   ys <- list(gaussian = s, binomial = as.numeric(s > 0.5), poisson = floor(exp(s / 2)))
#   coef(glmnet(x, ys[[f]], f, weights = 1 + i %% 4, offset = cos(i / 3) / 2,
#               penalty.factor = c(1, 1, 1, 1, 0), lambda = 0.06 * 4 / 5, thresh = 1e-20))
GLMNET = {
    "gaussian": [-0.03442923, 1.03716725, -0.45939827, 0.09873718, 0.00230780, 0.07419535],
    "binomial": [-0.48023278, 0.56993738, -0.11061715, 0.00000000, 0.00000000, 0.10255441],
    "poisson": [-0.31848931, 0.73059676, -0.25774402, 0.04772648, 0.00000000, 0.02676458],
}
every_family = pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])


def weighted(family):
    data, rng = sites(family), seeded()
    return data.assign(k=rng.uniform(0.5, 3, len(data)), o=rng.normal(0, 0.3, len(data)))


@every_family
def test_matches_glmnet(family):
    i, j = np.arange(1, 121), np.arange(1, 6)
    X = j * np.sin(i[:, None] ** 2 * j / 7) + np.cos(i[:, None])
    s = X[:, 0] - X[:, 1] / 2 + X[:, 2] / 6 + 2 * np.sin(i**2 / 3)
    y = {"gaussian": s, "binomial": s > 0.5, "poisson": np.floor(np.exp(s / 2))}[family]
    options = {"weights": 1 + i % 4, "offset": np.cos(i / 3) / 2, "keep": ["x4"], "alpha": 0.06}
    res = erm("y ~ .", frame(X, y, i % 3), "e", family=family, **options)
    assert_allclose(res.params, GLMNET[family], rtol=0, atol=1e-6)


@every_family
@pytest.mark.parametrize("alpha", [0, "cv"])
@pytest.mark.parametrize("fit", [fairm, erm, cmi])
def test_all_terms_kept_give_statsmodels_fit(family, alpha, fit):
    data = weighted(family)
    res = fit(
        "y ~ .",
        data,
        "e",
        family=family,
        weights="k",
        offset="o",
        keep=["x", "z", "w"],
        alpha=alpha,
    )
    options = {"family": getattr(sm.families, family.capitalize())(), "offset": data.o}
    expected = sm.GLM(
        data.y,
        sm.add_constant(data[["x", "z", "w"]]),
        var_weights=data.k / data.k.mean(),
        **options,
    ).fit()
    assert_allclose(res.params, expected.params, atol=1e-7)
    assert_allclose(res.predict(data), expected.fittedvalues, atol=1e-6)
    assert_allclose(res.predict(data, which="linear"), expected.predict(which="linear"), atol=1e-6)
    assert res.deviance == pytest.approx(expected.deviance)
    if family == "gaussian":
        wls = sm.WLS(data.y - data.o, expected.model.exog, data.k).fit()
        assert (res.rsquared, res.llf) == pytest.approx((wls.rsquared, wls.llf))
    else:
        assert res.rsquared == pytest.approx(1 - expected.deviance / expected.null_deviance)
        if family == "poisson":
            assert res.llf == pytest.approx(expected.llf)


@every_family
@pytest.mark.parametrize(
    "fit", [fairm, maximin, lambda *a, **k: fairm(*a, method="paper", c0=20, **k)]
)
def test_only_relative_weights_matter(family, fit):
    data = weighted(family)

    def params(**options):
        return fit("y ~ x + z + w", data, "e", family=family, **options).params

    assert_series_equal(params(weights=1e6 * data.k), params(weights="k"), atol=1e-6)
    assert_series_equal(params(weights=np.full(len(data), 0.3)), params(), atol=1e-9)
    assert not np.allclose(params(weights="k"), params(), atol=1e-3)


def test_rows_of_weight_zero_or_with_a_gap_are_left_out():
    data = weighted("gaussian")
    data.loc[:9, "k"], data.loc[10, "k"], data.loc[11, "o"] = 0, np.nan, np.nan
    res, expected = (
        fairm("y ~ .", rows, "e", weights="k", offset="o") for rows in (data, data[12:])
    )
    assert_series_equal(res.params, expected.params)
    assert "1,188 (2 dropped as missing)" in str(res.summary())
    assert list(np.flatnonzero(res.predict(data).isna())) == [11]


def test_every_way_to_give_an_exposure_agrees():
    data = sites("poisson", follow_up=True)
    res = fairm("y ~ .", data, "e", family="poisson", exposure="t")
    assert res.params.to_dict() == pytest.approx(
        {"Intercept": 0.3, "x": 0.6, "z": -0.4, "w": 0}, abs=0.06
    )
    in_formula = fairm("y ~ . + offset(log(t))", data, "e", family=sm.families.Poisson())
    assert_allclose(in_formula.predict(data), res.predict(data))
    assert_allclose(
        in_formula.predict(data.drop(columns="t"), offset=0), res.predict(data, exposure=1)
    )
    assert_allclose(res.predict(data, exposure=2 * data.t), 2 * res.fittedvalues)

    X = data[["x", "z", "w"]].to_numpy()
    arrays = FAIRM(data.y, X, data.e, family="poisson", offset=np.log(data.t.to_numpy())).fit()
    assert_allclose(arrays.params, res.params)
    with pytest.raises(ValueError, match="offset came as an array"):
        arrays.predict(X)
    with pytest.raises(ValueError, match="exposure is the column 't'"):
        res.evaluate(data.drop(columns="t"))


def test_a_kept_treatment_survives_the_screen_and_the_penalty():
    data, rng = sites(), seeded()
    data["arm"] = np.where(rng.random(len(data)) < 0.2 + 0.1 * data.e, "drug", "placebo")
    data["y"] += 0.05 * (data.arm == "drug")
    options = {"env": "e", "method": "strict", "alpha": 0.2}
    assert fairm("y ~ .", data, **options).screening.loc["arm[T.placebo]", "status"] == "dropped"
    for formula in ("y ~ .", "y ~ x + z + C(arm, Sum)"):
        res = fairm(formula, data, keep="arm", **options)
        assert res.screening["status"].iloc[-1] == "kept"
        assert res.screening["p_value"].iloc[-1] < 0.001
        assert_allclose(
            res.resid.groupby(data.arm).mean(), 0, atol=1e-9
        )  # as only no penalty gives


def test_a_kept_column_outranks_its_twin():
    data = sites().assign(again=lambda d: 2 * d.x)
    res = fairm("y ~ .", data, "e", keep=["again"])
    assert res.screening.loc[["x", "again"], "status"].tolist() == ["duplicate", "kept"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"weights": "z"}, "weights 'z' is negative in"),
        ("y ~ x", {"weights": np.full(1200, np.inf)}, "weights.*infinite"),
        ("y ~ x", {"weights": np.zeros(1200)}, "0 in every row"),
        ("y ~ x", {"weights": [1, 2]}, "2 values, but the data has 1,200"),
        ("y ~ x", {"weights": ["a"] * 1200}, "weights must hold numbers"),
        ("y ~ x", {"offset": "tt"}, "no column 'tt'"),
        ("y ~ x", {"exposure": "e"}, "exposure 'e' is zero or negative in 200"),
        ("y ~ x", {"exposure": "t", "family": "gaussian"}, "family='poisson' only"),
        ("x ~ z", {}, "'x' is negative in"),
        ("y ~ x + z", {"keep": ["zz"]}, "keep names 'zz'.*Did you mean 'z'"),
        ("y ~ x", {"keep": 3}, "keep must be a list"),
        ("y ~ x:offset(t)", {}, "offset.. cannot be part of an interaction"),
        ("cbind(y, e) ~ x", {}, "two rows, one with y = 1"),
        ("y ~ x", {"cluster": np.ones(1200)}, "cluster has one value"),
        ("y ~ x", {"cluster": "e", "method": "paper"}, "cluster has no meaning"),
        ("y ~ x", {"shift": 0.5}, "shift must be a number from 1"),
        ("y ~ x", {"shift": 2, "method": "strict"}, "shift does not apply"),
    ],
)
def test_bad_input_names_its_cause(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fairm(formula, sites("poisson", follow_up=True), "e", **{"family": "poisson"} | options)


def test_cross_validation_of_counts_equals_a_plain_refit_in_each_fold():
    X, _, env = regression(300, 6)
    Z, fold = (X - X.mean(axis=0)) / X.std(axis=0), seeded(1).integers(5, size=300)
    y = respond("poisson", 0.5 * Z[:, 0] - 0.3 * Z[:, 1], seeded(2))
    fit = Lasso(moments_of(X, y, env, fold), Objective(family=POISSON)).fit(np.arange(6))
    assert_optimal(Z, y - np.exp(fit.intercept + Z @ fit.coef), fit.coef, fit.alpha)
    design, predicted = sm.add_constant(Z), np.empty(300)
    for f in range(5):
        model = sm.GLM(y[fold != f], design[fold != f], family=sm.families.Poisson())
        b = model.fit_regularized(alpha=np.r_[0, [fit.alpha] * 6]).params
        predicted[fold == f] = np.exp(design[fold == f] @ b)
    assert fit.risk == pytest.approx(mean_poisson_deviance(y, predicted), rel=5e-3)


def test_smooth_curves_converge_to_the_solution_of_lars():
    rng, grid = seeded(), np.linspace(0, 1, 150)
    X = rng.normal(size=(90, 12)) @ np.exp(-((grid - rng.random((12, 1))) ** 2) / 0.05)
    X += 1e-3 * rng.normal(size=X.shape)
    y = X[:, 40] - X[:, 60] + 0.02 * rng.normal(size=90)
    res, Z = erm("y ~ .", frame(X, y, np.arange(90) % 3), "e"), X / X.std(axis=0)
    assert res.converged
    expected = LassoLars(res.tuning.loc["alpha", "value"], max_iter=5000).fit(Z, y)
    assert_allclose(res.fittedvalues, expected.predict(Z), atol=1e-4)


def test_celer_solves_the_whole_path_of_all_folds_in_one_call(monkeypatch):
    solve, calls = celer.celer_path, []

    def watched(*args, **kwargs):
        found = solve(*args, **kwargs)
        calls.append((found[1].shape, np.count_nonzero(found[1][:, -1] != kwargs["coef_init"])))
        return found

    monkeypatch.setattr(celer, "celer_path", watched)
    erm("y ~ .", frame(*regression(500, 8)), "e")
    assert len(calls) == 2  # the path, and the final fit
    assert calls[0] == ((6 * 8, 42), 6 * 8)


def test_threads_leave_the_warning_filters_alone():
    def fit(seed):
        return fairm("y ~ .", sites("binomial", seed=seed), "e", family="binomial").params

    expected, before = fit(3), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert_series_equal(list(pool.map(fit, range(12)))[3], expected)
    assert warnings.filters == before
