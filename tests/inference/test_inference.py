import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from fairm_stats import DataWarning, erm, fairm
from tests.helpers import sites
from tests.numerical import frame, regression, seeded


def fit(X, y, env, formula="y ~ .", **options):
    return fairm(formula, frame(X, y, env), "e", method="strict", sig_level=1e-6, **options)


@pytest.mark.parametrize("alpha", [0, 0.3, "cv"])
@pytest.mark.parametrize("intercept", [True, False])
def test_with_few_columns_it_is_least_squares_with_hc3_errors(alpha, intercept):
    X, y, env = regression(300, 6, correlation=0.5)
    y += np.abs(X[:, 3] / X[:, 3].std()) * seeded(1).normal(size=300)
    res = fit(X, y, env, "y ~ ." if intercept else "y ~ . - 1", alpha=alpha)
    expected = sm.OLS(y, sm.add_constant(X) if intercept else X).fit(cov_type="HC3")
    assert_allclose(res.bse, expected.bse, rtol=1e-6)
    assert_allclose(res.tvalues, expected.tvalues, atol=1e-6)
    assert_allclose(res.pvalues, expected.pvalues, atol=1e-6)
    assert_allclose(res.conf_int(0.1), expected.conf_int(0.1), atol=1e-6)


def test_unpenalised_logistic_inference_is_the_hc3_sandwich():
    X, y, env = regression(600, 4, correlation=0.3, binary=True)
    res, design = fit(X, y, env, family="binomial", alpha=0), sm.add_constant(X)
    mle = sm.Logit(y, design).fit(disp=0)
    # statsmodels' Logit ignores leverage, so take HC3 from the last weighted regression.
    eta = design @ mle.params
    weights = expit(eta) * expit(-eta)
    expected = sm.WLS(eta + (y - expit(eta)) / weights, design, weights).fit(cov_type="HC3")
    assert_allclose(res.bse, expected.bse, rtol=1e-5)
    assert_allclose(res.conf_int().mean(axis=1), mle.params, atol=1e-5)
    assert_allclose(res.bse, sm.Logit(y, design).fit(disp=0, cov_type="HC0").bse, rtol=0.05)


def test_debiasing_undoes_most_of_the_logistic_shrinkage():
    X, y, env = regression(1500, 4, binary=True)
    res = fit(X, y, env, family="binomial", alpha=0.01)
    mle = sm.Logit(y, sm.add_constant(X)).fit(disp=0).params
    before, after = (np.abs(b - mle).iloc[1:4] for b in (res.params, res.conf_int().mean(axis=1)))
    assert (after < 0.3 * before).all()


def test_dropped_columns_have_no_inference_and_no_say_in_that_of_others():
    X, y, env = regression(600, 5)
    X[:, 3] += 5 * (env - 1) * y
    res = fit(X, y, env)
    table = res.conf_int().assign(bse=res.bse, t=res.tvalues, p=res.pvalues)
    assert table.loc["x3"].isna().all()
    expected = sm.OLS(y, sm.add_constant(np.delete(X, 3, axis=1))).fit(cov_type="HC3")
    assert_allclose(res.tvalues.drop("x3"), expected.tvalues, atol=1e-6)


def test_collinear_columns_have_no_inference_and_the_others_keep_theirs():
    X, y, env = regression(300, 4)
    res = fit(np.column_stack([X, X[:, 0] + X[:, 1]]), y, env)
    assert list(res.bse.index[res.bse.isna()]) == ["x0", "x1", "x4"]
    expected = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC3")
    assert_allclose(res.bse[["x2", "x3"]], expected.bse[3:], rtol=1e-3)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_intervals_cover_with_more_columns_than_rows(correlation):
    covered = []
    for stream in range(12):
        rng = seeded(stream)
        X = np.sqrt(1 - correlation) * rng.normal(size=(200, 250))
        X += np.sqrt(correlation) * rng.normal(size=(200, 1))
        beta = np.r_[1.5, -1.5, 1, -1, 1, np.zeros(245)]
        limits = fit(X, X @ beta + rng.normal(size=200), np.arange(200) % 2).conf_int().iloc[1:]
        covered.append((limits[0] < beta) & (beta < limits[1]))
    assert 0.92 < np.mean(covered) < 0.98
    assert np.mean(np.array(covered)[:, :5]) > 0.8


def kept(data, formula="y ~ x + z + w", **options):
    return fairm(formula, data, "e", keep=formula.split(" ~ ")[1].split(" + "), alpha=0, **options)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("clustered", [False, True])
def test_errors_are_statsmodels_with_weights_offsets_and_clusters(family, clustered):
    data = sites(family).assign(o=lambda d: d.w / 5, k=lambda d: 1 + d.index % 3)
    person = data.index.to_numpy() % 100  # each is seen in every environment
    res = kept(data, family=family, weights="k", offset="o", cluster=person if clustered else None)
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": person}}
        if clustered
        else {"cov_type": "HC0"}
    )
    options = {
        "family": getattr(sm.families, family.capitalize())(),
        "offset": data.o,
        "var_weights": data.k,
    }
    expected = sm.GLM(data.y, res.model.exog, **options).fit(**robust)
    assert_allclose(res.debiased.params, expected.params, atol=1e-7)
    assert_allclose(res.bse, expected.bse, rtol=0.005 if clustered else 0.03)
    assert_allclose(res.cov_params(), expected.cov_params(), atol=0.06 * expected.bse.max() ** 2)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_site_effects_widen_the_intervals_that_they_affect(family):
    covered, widened = [], []
    for seed in range(25):
        data = sites(family, k=8, level=0.8, slope=0.4, seed=seed)
        data["altitude"] = seeded(seed + 100).normal(size=8)[data.e]
        table = kept(data, "y ~ x + z + altitude", family=family).summary_frame()
        truth = table.index.map({"Intercept": 0.3, "x": 0.6, "z": -0.4, "altitude": 0})
        covered.append((table["ci_lower"] < truth) & (truth < table["ci_upper"]))
        widened.append(table["note"] != "")
    assert (np.mean(covered, axis=0)[[0, 1, 3]] >= 0.8).all()
    assert (np.mean(widened, axis=0) > 0.5).tolist() == [True, True, False, True]


def test_in_a_balanced_design_the_intercepts_interval_is_that_of_the_site_means():
    data = sites(level=1).assign(x=lambda d: d.x - d.groupby("e").x.transform("mean"))
    expected = stats.ttest_1samp(data.groupby("e").y.mean(), 0).confidence_interval()
    assert_allclose(kept(data, "y ~ x").conf_int().loc["Intercept"], expected, rtol=0.02)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("alpha", ["theory", 0.1])
def test_the_penalty_does_not_bias_the_debiased_estimate(family, alpha):
    data = sites(family)
    res, expected = erm("y ~ .", data, "e", family=family, alpha=alpha), kept(data, family=family)
    assert abs(res.params["x"]) < 0.95 * expected.params["x"]
    assert_allclose(res.conf_int(), expected.conf_int(), atol=1e-6)


@pytest.mark.parametrize(
    ("family", "change", "lost", "reason"),
    [
        ("gaussian", {"w": lambda d: d.index == 3}, ["w"], "one row"),
        ("binomial", {"y": lambda d: d.index < 3}, ["Intercept", "x", "z", "w"], "under 5 events"),
        ("binomial", {"w": lambda d: (d.y == 1) & (d.w > 1)}, ["w"], "separation"),
        ("poisson", {"w": lambda d: (d.y == 0) & (d.w > 1)}, ["w"], "separation"),
        ("binomial", {"y": lambda d: d.w > 0}, ["x", "z", "w"], "separation"),
    ],
)
def test_too_little_information_gives_nan_and_the_reason(family, change, lost, reason):
    data = sites(family).sample(frac=1, random_state=0, ignore_index=True).assign(**change)
    res = erm("y ~ .", data, "e", family=family, alpha=1e-3)
    with pytest.warns(DataWarning, match=reason):
        p_values = res.pvalues
    assert (
        set(lost)
        <= set(p_values.index[p_values.isna()])
        <= {*lost, *["Intercept"] * (len(lost) > 1)}
    )
    assert reason in " ".join(str(res.summary()).split())


def test_a_level_seen_in_three_rows_gets_few_degrees_of_freedom():
    table = kept(sites().assign(w=lambda d: d.index % 400 == 0)).summary_frame()
    assert table.loc["w", "df"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_level_with_no_event_gets_no_error_even_among_many_columns(family):
    """One Newton step would give it -1, with a standard error near 0.1."""
    rng = seeded()
    data = frame(rng.normal(size=(2000, 20)), 1.0 * (rng.random(2000) < 0.04), np.arange(2000) % 4)
    data["level"] = (1 - data.y) * (rng.random(2000) < 0.03)
    res = erm("y ~ .", data, "e", family=family)
    with pytest.warns(DataWarning, match="'level': separation"):
        assert res.bse.index[res.bse.isna()].tolist() == ["level"]


def test_an_intercept_beside_an_indicator_of_every_level_has_no_inference():
    """Any value fits as well, so its estimate would depend on the penalty."""
    data = sites().assign(a=lambda d: 1.0 * (d.w > 1), b=lambda d: 1.0 * (d.w < 0))
    data["c"] = 1 - data.a - data.b
    res = erm("y ~ x + a + b + c", data, "e", alpha=0.01)
    assert res.bse.index[res.bse.notna()].tolist() == ["x"]
    assert res.summary_frame().loc["Intercept", "note"] == "other columns determine it"
    assert np.isfinite(res.get_prediction(data).summary_frame()).all(axis=None)
    assert "Intercept" in str(res.summary())
