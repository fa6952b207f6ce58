"""What the training environments say of the next one: the prior, and the noise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

from fairm_stats import DataWarning, FAIRMWarning, erm
from fairm_stats.lasso.families import GAUSSIAN, POISSON
from fairm_stats.results.base import record_of
from fairm_stats.transfer import prior
from fairm_stats.transfer.heterogeneity import LEVELS
from fairm_stats.transfer.prior import Likelihood
from fairm_stats.transfer.variance_components import estimate_heterogeneity
from tests.helpers import sites
from tests.numerical import environments, frame, seeded


def estimated(data, formula="y ~ x + z", changes=None, **options):
    """Return the heterogeneity about an unpenalised fit, after any `changes` to that."""
    training = record_of(erm(formula, data, "e", **({"alpha": 0} | options))).training
    fit = replace(training.fit, **(changes or {}))
    return estimate_heterogeneity(training.problem.lasso, training.problem.terms, fit)


def prior_spreads(known):
    return np.linalg.norm(known.prior_root(), axis=1)


def assert_quantiles(known, distribution, atol):
    expected = (distribution.ppf([0.05, 0.95]) - distribution.mean()) / distribution.std()
    assert_allclose(known.noise_limits(np.ones(1), 0.05), expected, atol=atol)


def test_in_wide_data_the_200_columns_most_correlated_with_y_adapt():
    rng = seeded()
    X = rng.normal(size=(40, 230))
    data = frame(X, X[:, -1] + rng.normal(size=40), environments(20, 20))
    heaviest = np.argsort(-np.abs(np.corrcoef(data.y, X.T)[0, 1:]))[:200]
    assert set(estimated(data, "y ~ .", alpha=0.4).columns) == set(heaviest)


def test_only_a_heavy_tailed_column_has_a_unit_wider_than_its_standard_deviation():
    data = sites().assign(x=lambda d: np.exp(d.x), z=lambda d: 1.0 * (d.z > 0))
    widening = np.sqrt(stats.kurtosis(data.x, fisher=False) / 3)
    assert_allclose(estimated(data).scale, data[["x", "z"]].std(ddof=0) * [widening, 1])


def test_the_prior_follows_the_unit_of_y():
    data = sites(level=0.5, slope=0.2)
    in_grams = estimated(data.assign(y=1000 * data.y))
    assert_allclose(prior_spreads(in_grams), 1000 * prior_spreads(estimated(data)), rtol=1e-4)


def test_copies_in_a_cluster_are_no_further_evidence():
    data = sites(n=30).assign(person=lambda d: d.index)
    copies = estimated(data.loc[data.index.repeat(9)], cluster="person")
    assert_allclose(prior_spreads(copies), prior_spreads(estimated(data)), rtol=0.1)


def test_rows_without_weight_are_no_evidence():
    data = sites(level=0.5, slope=0.2)
    real = data.index % 2 == 0
    spoilt = estimated(data.assign(y=data.y.where(real, 9 * data.w)), weights=real + 1e-12)
    known = estimated(data[real])
    assert spoilt.dispersion == pytest.approx(known.dispersion, rel=0.03)
    assert_allclose(prior_spreads(spoilt), prior_spreads(known), rtol=0.05)


def test_a_noisy_environment_is_not_taken_for_one_that_differs():
    data = sites(k=12, n=100)
    noise = 10 * np.tile([1, -1], 600)
    known = estimated(data.assign(y=data.y + noise * (data.e == 0)))
    assert prior_spreads(known).max() < 0.35


def test_columns_out_of_use_may_vary_less_than_those_in_use():
    rng, env = seeded(), environments(*[200] * 10)
    X = rng.normal(size=(2000, 6))
    y = (X[:, :3] * rng.normal(1.5, 0.3, (10, 3))[env]).sum(axis=1) + rng.normal(size=2000)
    known = estimated(frame(X, y, env), "y ~ .", alpha=0.2)
    assert known.used.sum() == 3
    assert prior_spreads(known)[-1] < 0.12


def test_environments_with_no_rows_to_spare_still_show_the_dispersion():
    assert 0.4 < estimated(sites(k=40, n=3)).dispersion < 1.5


def test_a_fit_that_leaves_no_noise_still_adapts():
    data = sites(k=4, n=16).assign(y=lambda d: 3.0 * d.e)
    res = erm("y ~ x", data, "e", alpha=100)
    assert_allclose(res.adapt(data[:5]).predict(data[:5]), 0, atol=4.6)
    assert np.isfinite(res.adapt(data[:5]).get_prediction(data).summary_frame()).all(axis=None)


def test_the_sampling_error_is_that_of_least_squares():
    data = sites()
    known = replace(estimated(data), prior_share=0.0)
    covariance = known.to_data() @ known.covariance_in_a_new_environment() @ known.to_data().T
    expected = smf.ols("y ~ x + z", data).fit().bse
    assert_allclose(np.sqrt(covariance.diagonal()), expected, rtol=0.03)


def test_two_copies_of_a_column_in_use_have_the_sampling_error_of_one():
    data = sites().eval("copy = x")
    known = estimated(data, "y ~ x + copy", {"coef": np.array([0.3, 0.3])})
    assert np.abs(known.covariance).max() < 1
    assert known.covariance[1:, 1:].sum() == pytest.approx(known.dispersion / len(data), rel=0.05)


def test_the_noise_keeps_its_shape_where_levels_differ_and_mislead_the_slopes():
    data = sites(k=5, n=600)
    data["y"] = data.x - 2 * data.e + seeded().exponential(1, len(data))
    assert_quantiles(estimated(data.eval("x = x + e")), stats.expon, atol=0.2)


def test_the_noise_keeps_its_shape_where_its_size_differs():
    data = sites(k=5, n=600)
    data["y"] = data.x + 2.0**data.e * seeded().uniform(-1, 1, len(data))
    assert_quantiles(estimated(data), stats.uniform, atol=0.08)


def test_a_large_environment_counts_as_one_in_the_shape_of_the_noise():
    rng, env = seeded(), environments(20_000, *[400] * 9)
    y = np.where(env == 0, rng.choice([-1, 1], len(env)), rng.normal(size=len(env)))
    assert_quantiles(
        estimated(frame(rng.normal(size=(len(y), 1)), y, env), "y ~ x0"), stats.norm, 0.2
    )


def test_beyond_the_last_quantile_the_noise_has_normal_tails():
    known = replace(estimated(sites()), quantiles_within=stats.norm.ppf(LEVELS))
    assert_allclose(known.noise_limits(np.ones(1), 1e-5), stats.norm.ppf([1e-5, 1 - 1e-5]))


def test_the_skew_of_a_count_falls_with_its_mean_and_never_rises():
    """A gamma variable has the mean and variance of a count, and no steps in its quantiles."""

    def standardised(mean, levels):
        return (stats.gamma(mean).ppf(levels) - mean) / np.sqrt(mean)

    known = replace(estimated(sites()), quantiles_within=standardised(4, LEVELS), usual_count=4.0)
    large, small = known.noise_limits(np.array([[100], [0.01]]), 0.025)
    assert_allclose(large, standardised(100, [0.025, 0.975]), atol=0.02)
    assert_allclose(small, standardised(4, [0.025, 0.975]), atol=0.02)


def share_by_the_formula(data, known, risk):
    residuals = pd.concat(
        rows.y - smf.ols("y ~ x + z", data[data.e != e]).fit().predict(rows)
        for e, rows in data.groupby("e")
    )
    residuals *= np.sqrt(max(risk / np.mean(residuals**2), 1))
    means = residuals.groupby(data.e).transform("mean")
    seen = np.mean((residuals - means) ** 2 + (1 + 2 / data.e.nunique()) * means**2)
    root = known.table(data[["x", "z"]].to_numpy()) @ known.prior_root()
    return (seen - known.dispersion) / np.mean(np.sum(root**2, axis=1))


def test_the_prior_is_scaled_to_the_stretched_left_out_residuals():
    data = sites(k=6, n=100, slope=0.4, seed=5).eval("z = z / 5 + x")
    shares = []
    for risk in (np.nan, 1.26, 9.0):
        known = estimated(data, changes={"risk": risk})
        shares.append(share_by_the_formula(data, known, np.nan_to_num(risk)))
        assert known.prior_share == pytest.approx(shares[-1], rel=1e-6 if shares[-1] < 1 else 0.01)
    assert 0.25 < shares[0] < shares[1] < 1 < shares[2]


def test_environments_that_look_alike_by_chance_leave_a_quarter_of_the_prior():
    copies = pd.concat([sites(k=1).assign(e=e) for e in range(4)], ignore_index=True)
    assert estimated(copies, changes={"risk": np.nan}).prior_share == 0.25


def test_a_binary_response_keeps_its_prior_since_its_residuals_cannot_show_an_excess():
    copies = pd.concat([sites("binomial", k=1).assign(e=e) for e in range(4)], ignore_index=True)
    assert estimated(copies, family="binomial").prior_share == 1


def test_two_environments_give_limits_on_three_degrees_of_freedom():
    with pytest.warns(FAIRMWarning, match="2 training environments"):
        found = erm("y ~ x", sites(k=2), "e", alpha=0).get_prediction({"x": 0})
    assert np.ptp(found.conf_int()) / found.se_mean.item() == pytest.approx(
        2 * stats.t(3).isf(0.025)
    )


def test_the_limits_for_a_rate_are_centred_on_the_median_environment():
    env = environments(*[30] * 20)
    rng, levels = seeded(), stats.norm.ppf((np.arange(20) + 0.5) / 20)
    data = frame(rng.normal(size=(600, 1)), rng.poisson(10 * np.exp(levels[env])), env)
    found = erm("y ~ x0", data, "e", family="poisson", alpha=0).get_prediction({"x0": 0})
    assert found.predicted_mean.item() > 14
    assert stats.gmean(found.conf_int()[0]) == pytest.approx(10, rel=0.2)


def test_a_linear_likelihood_leaves_the_residuals_of_least_squares():
    rng = seeded()
    table, y = sm.add_constant(rng.normal(size=(12, 3))), rng.normal(size=12)
    own, expected = (
        Likelihood.of(table, y, np.zeros(12), np.ones(12), GAUSSIAN, 1),
        sm.OLS(y, table).fit(),
    )
    assert_allclose([own.rss, own.df], [expected.ssr, expected.df_resid])


def test_the_likelihood_of_a_far_level_peaks_at_it():
    own = Likelihood.of(np.ones((50, 1)), np.full(50, 20.0), np.zeros(50), np.ones(50), POISSON, 1)
    assert own.target[0] / own.root[0, 0] == pytest.approx(np.log(20), rel=1e-3)


def test_an_environment_without_events_still_has_information_on_its_level():
    """The mode under a standard normal prior has n exp(a) = -a, which is Lambert's W(n)."""
    own = Likelihood.of(np.ones((50, 1)), np.zeros(50), np.zeros(50), np.ones(50), POISSON, 1)
    assert np.sum(own.root**2) == pytest.approx(special.lambertw(50).real, rel=0.02)


def test_the_dispersion_beside_a_site_without_events_does_not_depend_on_the_unit_of_a_rate():
    data = sites("poisson", n=60).assign(y=lambda d: d.y * (d.e > 0))
    counts, rates = (
        estimated(data.assign(y=unit * data.y), family="poisson") for unit in (1, 1e-5)
    )
    assert rates.dispersion / 1e-5 == pytest.approx(counts.dispersion, rel=1e-3)


def test_environments_of_one_row_have_no_say_in_the_shape_of_the_noise():
    singles = sites(k=150, n=1, level=3, seed=1).eval("e = e + 4")
    with pytest.warns(DataWarning, match="one or two rows"):
        known = estimated(pd.concat([sites(k=4, n=500), singles], ignore_index=True))
    assert_quantiles(known, stats.norm, atol=0.12)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + w"])
@pytest.mark.parametrize("spread", [0.8, 3])
def test_the_prior_has_the_spread_of_the_sites_own_slopes(formula, spread):
    data = sites(k=15, slope=spread).eval("y = y + 2 * x")
    slopes = [np.polyfit(rows.x, rows.y, 1)[0] for _, rows in data.groupby("e")]
    errors = erm(formula, data, "e").get_prediction({"x": [2.0], "w": [0.0]}).se_mean
    assert errors[0] / 2 == pytest.approx(np.std(slopes, ddof=1), rel=0.25)


def test_the_prior_of_counts_is_never_scaled_up():
    data = sites("poisson", level=0.2)
    data.loc[data.e == 0, "y"] *= 30
    assert estimated(data, family="poisson").prior_share <= 1


def test_a_slope_along_the_prediction_gets_what_the_columns_leave_of_their_sum():
    """The evidence is split between two accounts of one and the same spread."""
    axes = (prior._UNUSED, prior._COLUMNS, prior._LEVELS, prior._SLOPES)
    grid = np.full([len(axis) for axis in axes], -np.inf)
    grid[0, -1, 0, 0] = grid[0, 0, 0, -1] = 0
    overlap = (prior._SLOPES[-1] / prior._COLUMNS[-1]) ** 2
    _, slope, of_used, _ = prior._spreads(grid, overlap)
    assert np.hypot(slope, np.sqrt(overlap) * of_used) == pytest.approx(prior._SLOPES[-1], rel=0.05)


def test_a_small_noisy_site_is_not_taken_for_one_with_other_slopes():
    data = sites(k=8, n=1000).iloc[:-940]
    data.loc[data.e == 7, "y"] += 6 * seeded().normal(size=60)
    assert erm("y ~ x", data, "e").get_prediction({"x": [1.0]}).se_mean[0] < 0.15
