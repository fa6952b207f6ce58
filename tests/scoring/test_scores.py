from math import log

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn import metrics

from fairm_stats.lasso.families import BINOMIAL, FAMILIES, GAUSSIAN, POISSON
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.sample import Sample
from fairm_stats.scoring.scores import calibration_curve, groups, scores, scores_from_moments
from tests.numerical import moments_of, regression, respond, seeded


def group(y, eta, **more):
    y = np.asarray(y, dtype=float)
    none = np.empty((len(y), 0))
    return groups(Sample(none, none, y, np.zeros(len(y), int), **more), np.asarray(eta, float))[0]


def values(y, eta, family=GAUSSIAN, **more):
    return {name: pair[0] for name, pair in scores(group(y, eta, **more), family).items()}


def test_linear_scores_by_hand():
    row = values([1, 2, 3], [0, 2, 1])
    expected = {"risk": 5 / 3, "bias": 1, "calibration": 2 / 3, "rsquared": -1.5}
    expected |= {"calibration_intercept": 1, "calibration_slope": np.nan}
    assert row == pytest.approx(expected, nan_ok=True)
    assert values([1, 2, 3] * 4, [0, 2, 1] * 4)["calibration_slope"] == pytest.approx(0.5)


def test_binary_scores_by_hand():
    row = values([1, 1, 0, 1], logit([0.8, 0.4, 0.1, 0.9]), BINOMIAL)
    expected = {
        "risk": (0.04 + 0.36 + 0.01 + 0.01) / 4,
        "bias": 0.2,
        "log_loss": -log(0.8 * 0.4 * 0.9 * 0.9) / 4,
        "error_rate": 0.25,
        "auc": 1,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    assert np.isnan(row["calibration_slope"])  # the predictions separate the classes


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson"])
def test_weighted_scores_equal_scikit_learns_and_statsmodels(name):
    rng, family = seeded(), FAMILIES[name]
    own, offset, w = rng.normal(size=500).round(1), rng.normal(0, 0.3, 500), rng.uniform(1, 4, 500)
    y, eta = respond(name, 0.3 + 0.7 * own + offset, rng), own + offset
    found = scores(group(y, eta, weights=w, offset=offset), family)
    options = {"family": getattr(sm.families, name.capitalize())(), "var_weights": w}
    level = sm.GLM(y, np.ones(500), offset=eta, **options).fit(cov_type="HC0")
    line = sm.GLM(y, sm.add_constant(own), offset=offset, **options).fit(cov_type="HC0")
    assert_allclose(found["calibration_intercept"], [level.params[0], level.bse[0]], rtol=3e-3)
    assert_allclose(found["calibration_slope"], [line.params[1], line.bse[1]], rtol=3e-3)

    found, mean = values(y, own, family, weights=w), family.mean(own)
    assert found["risk"] == pytest.approx(metrics.mean_squared_error(y, mean, sample_weight=w))
    if name == "binomial":
        assert found["auc"] == pytest.approx(metrics.roc_auc_score(y, mean, sample_weight=w))
    else:
        expected = metrics.d2_tweedie_score(y, mean, sample_weight=w, power=int(name == "poisson"))
        assert found["rsquared"] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["gaussian", "binomial"])
def test_standard_errors_match_the_spread_over_clustered_samples(name):
    rng, cluster, draws = seeded(), np.arange(600) // 6, []
    for _ in range(200):
        eta = rng.normal(size=100)[cluster] + rng.normal(0, 0.5, 600)
        y = respond(name, eta + rng.normal(size=100)[cluster], rng)
        found = scores(group(y, eta, cluster=cluster), FAMILIES[name])
        draws.append([pair for score, pair in found.items() if score != "calibration"])
    estimates, errors = np.transpose(draws, (2, 0, 1))
    assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.2)


def test_bins_reveal_errors_that_cancel_in_the_bias():
    predicted = seeded().permutation(np.arange(150.0))
    y = predicted + np.array([1, 2, -3])[(predicted // 50).astype(int)]
    curve = calibration_curve(group(y, predicted), GAUSSIAN)
    assert_allclose(curve[:2], [[24.5, 74.5, 124.5], [25.5, 76.5, 121.5]])
    row = values(y, predicted)
    assert (row["bias"], row["calibration"]) == pytest.approx((0, 3))


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson"])
def test_a_calibrated_model_scores_near_zero(name):
    rng, family = seeded(), FAMILIES[name]

    def score(slope):
        etas = rng.normal(size=(60, 400))
        return np.mean(
            [values(respond(name, slope * e, rng), e, family)["calibration"] for e in etas]
        )

    assert score(1) < 0.35 * score(0.5)


@pytest.mark.parametrize(("n", "bins"), [(1, 1), (99, 1), (100, 2), (249, 4), (5000, 10)])
def test_there_are_up_to_ten_bins_of_fifty_rows_or_more(n, bins):
    assert len(calibration_curve(group(range(n), range(n)), GAUSSIAN)[0]) == bins


@pytest.mark.parametrize(
    ("counts", "means"),
    [([500], [0]), ([499, 1], [0.002]), ([400, 100], [0, 1]), ([220, 40, 240], [0, 520 / 280])],
)
def test_tied_predictions_share_a_bin_and_leave_none_short(counts, means):
    predicted = np.repeat(np.arange(float(len(counts))), counts)
    assert_allclose(calibration_curve(group(predicted, predicted), GAUSSIAN)[0], means)


def test_scores_from_moments_equal_those_from_rows():
    X, y, env = regression(200, 4)
    coef = np.array([1.0, 0, -0.5, 0])
    eta = 0.3 + (X - X.mean(axis=0)) / X.std(axis=0) @ coef
    moments = moments_of(X, y, env, np.arange(200) % 5)
    for e, row in enumerate(scores_from_moments(moments, Fit(coef, 0.3))):
        expected = values(y[env == e], eta[env == e]) | {
            "n": (env == e).sum(),
            "calibration": np.nan,
        }
        assert row == pytest.approx(expected, nan_ok=True)


def test_a_bins_mean_is_weighted_and_its_error_allows_for_clusters():
    rng = seeded()
    y, w = rng.normal(size=60), rng.uniform(1, 5, 60)
    cluster = np.arange(60) // 5
    curve = calibration_curve(group(y, np.zeros(60), weights=w, cluster=cluster), GAUSSIAN)
    mean = sm.WLS(y, np.ones(60), w).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    assert_allclose([curve.observed, curve.errors], [mean.params, mean.bse])


def test_a_bin_without_events_has_the_binomial_error():
    curve = calibration_curve(group(np.zeros(80), np.full(80, logit(0.02))), BINOMIAL)
    assert curve.errors == pytest.approx(np.sqrt(0.02 * 0.98 / 80))


def test_gaps_within_their_noise_give_no_calibration_error():
    assert values(np.tile([1.1, -1], 30), np.zeros(60))["calibration"] == 0


@pytest.mark.parametrize(("family", "fit"), [(BINOMIAL, "auc"), (POISSON, "rsquared")])
def test_a_site_without_events_has_no_calibration_line_and_no_discrimination(family, fit):
    row = values(np.zeros(50), seeded().normal(size=50), family)
    assert np.isnan([row["calibration_intercept"], row["calibration_slope"], row[fit]]).all()


def test_predictions_that_are_all_the_offsets_have_no_slope():
    offset, y = seeded().normal(size=(2, 50))
    assert np.isnan(values(y, offset + 0.1, offset=offset)["calibration_slope"])


def test_the_offset_earns_no_share_of_what_is_explained():
    offset, noise = seeded().normal(size=(2, 50))
    row = values(offset + noise, offset + noise.mean(), offset=offset)
    assert row["rsquared"] == pytest.approx(0)


def test_a_response_that_the_offset_gives_exactly_has_nothing_to_explain():
    y = np.arange(8.0)
    assert np.isnan(values(y, y + 1, offset=y)["rsquared"])


def test_the_calibration_slope_of_a_few_rows_has_the_hc1_error():
    y, eta = seeded().normal(size=(2, 10))
    line = sm.OLS(y, sm.add_constant(eta)).fit(cov_type="HC1")
    assert_allclose(
        scores(group(y, eta), GAUSSIAN)["calibration_slope"], [line.params[1], line.bse[1]]
    )


@pytest.mark.parametrize(
    ("family", "y", "known"),
    [
        (GAUSSIAN, range(9), False),
        (GAUSSIAN, range(10), True),
        (BINOMIAL, ([1] + [0] * 9) * 4, False),
        (BINOMIAL, ([0] + [1] * 9) * 4, False),
        (BINOMIAL, ([1] + [0] * 9) * 5, True),
        (POISSON, ([9] + [0] * 9) * 4, False),
        (POISSON, ([9] + [0] * 9) * 5, True),
    ],
)
def test_a_calibration_slope_needs_ten_rows_and_five_events(family, y, known):
    slope = values(y, seeded().normal(size=len(y)), family)["calibration_slope"]
    assert np.isfinite(slope) == known


def test_counts_are_binned_by_rate_since_the_time_at_risk_depends_on_the_outcome():
    rng = seeded()
    log_rate = rng.normal(-2.5, 0.7, 20_000)
    time = rng.exponential(np.exp(-log_rate))
    offset = np.log(np.minimum(time, 10))
    rows = group(time < 10, log_rate + offset, offset=offset)
    assert scores(rows, POISSON)["calibration"][0] < 0.03


def test_rows_of_one_rate_share_a_bin_whatever_their_offsets():
    offset = seeded().normal(size=500)
    rows = group(np.ones(500), 0.3 + offset, offset=offset)
    assert len(calibration_curve(rows, POISSON)[0]) == 1
