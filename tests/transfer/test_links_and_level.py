"""The steps of adapting without outcomes: the baseline, the links, the weights and the level."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from fairm_stats import fairm
from fairm_stats.results.base import record_of
from fairm_stats.results.unlabeled import without_outcomes
from fairm_stats.transfer.unlabeled import _steps, corrected
from tests.numerical import seeded
from tests.transfer.test_unlabeled import fitted, link_here, site, study

LEVELS = (-1, 1, 0.5, -0.5, 0.8, -0.8)


@pytest.fixture(scope="module")
def res():
    return fitted()


@pytest.fixture(scope="module")
def with_levels():
    return fitted(levels=LEVELS)


def correction(res, rows, **of_rows):
    record = record_of(res)
    sample = record.encoder.labelled(rows, grouped=False).sample
    return without_outcomes(record, replace(sample, **of_rows))


def test_the_calibration_is_the_slope_within_environments():
    data = study().eval("a = a + e")
    base = record_of(fairm("y ~ .", data, "e", proxies="s", shift=1)).baseline
    data["y_hat"] = data[["a", "b", "s"]] @ base.slopes
    assert base.calibration == pytest.approx(
        smf.ols("y ~ y_hat + C(e)", data).fit().params["y_hat"]
    )


def test_a_baseline_without_slopes_has_a_calibration_of_1():
    assert record_of(fitted(slope=0, alpha=0.2)).baseline.calibration == 1


def test_a_proxy_that_follows_the_level_of_y_has_no_levels_of_its_own(with_levels):
    assert np.sqrt(record_of(with_levels).baseline.level_variance) < 0.05


def test_the_baselines_noise_includes_what_the_proxy_would_explain(res):
    assert record_of(res).baseline.differences.dispersion == pytest.approx(1, abs=0.08)


def test_a_linear_models_offset_moves_no_link(res):
    rows = site(-1)
    beside_offset = correction(res, rows, offset=rows.a.to_numpy())
    assert_allclose(beside_offset.params, correction(res, rows).params)


def test_clusters_of_unrelated_rows_hardly_widen_a_links_error(res):
    rows = site(-1)
    clustered = correction(res, rows, cluster=np.arange(1000) // 20)
    assert clustered.links.variance < 2 * correction(res, rows).links.variance


def test_a_links_error_is_never_below_that_of_least_squares(res):
    """With 400 rows that is sqrt((1 + link**2) / (400 var(a - 0.7 b)))."""
    errors = [link_here(res, site(-1, 400, seed=100 + i))[1] for i in range(10)]
    assert min(errors) > 0.8 * np.sqrt(2 / (400 * 1.49))


def test_six_rows_are_too_few_to_judge_the_lack_of_fit(res):
    base, rows = record_of(res).baseline, site(1, 6, kappa=20)
    z = (rows[["s", "a", "b"]].to_numpy() - base.centre[:-1]) / base.scale[:-1]
    rows["u"] = z[:, :1] - z[:, 1:] @ base.model.kappa
    rows["v"] = base.calibration * rows[["a", "b", "s"]] @ base.slopes / base.scale[-1]
    expected = smf.ols("u ~ v", rows).fit().bse["v"] ** 2 * 4 / 5
    assert correction(res, rows).links.sampling_variance == pytest.approx(expected)


def kept_correction(res, rows):
    """Correct as if the fit had used the proxy."""
    record = record_of(res)
    sample = record.encoder.labelled(rows, grouped=False).sample
    return corrected(record.baseline, sample, record.family, left_out=np.array([False]))


def test_a_constant_proxy_shows_no_link(res):
    rows = site(-1, 6).assign(s=3.0)
    assert_allclose(correction(res, rows).links.mean, 0, atol=1e-6)
    usual = record_of(res).baseline.model.mean_link
    assert_allclose(kept_correction(res, rows).links.mean, usual, rtol=1e-3)


def test_a_link_that_never_varied_is_not_moved_by_chance():
    res = fitted(links=[1.0] * 6)
    links = [kept_correction(res, site(1, 30, seed=100 + i)).links.mean for i in range(25)]
    errors = links / record_of(res).baseline.model.mean_link - 1
    assert np.quantile(np.abs(errors), 0.85) < 0.1  # an estimate from 30 rows has an error of 0.21


def test_a_proxy_that_is_noisier_here_gets_the_weight_that_suits_that(res):
    rows = site(1, 10_000)
    rows["s"] += seeded(1).normal(0, 3, len(rows))
    assert res.adapt(unlabeled=rows).params["s"] == pytest.approx(1 / (1 + 10), rel=0.15)


def test_a_doubtful_link_gets_no_more_than_the_weight_that_is_best_on_average(res):
    """With unit noises, that is E(link) / (1 + E(link**2))."""
    for seed in range(100, 110):
        rows = site(1, 3, seed=seed)
        link, error = link_here(res, rows)
        assert abs(correction(res, rows).params[-1]) <= 1.08 * abs(link) / (1 + link**2 + error**2)


def test_one_labelled_row_leaves_the_doubt_about_a_link(res):
    rows = site(-1, 4)
    before, after = (res.adapt(labelled, unlabeled=rows) for labelled in (None, rows[:1]))
    errors = [fit.summary_frame().loc["a", "std_err"] for fit in (before, after)]
    assert errors[1] > 0.3 * errors[0]


def test_the_level_is_the_best_linear_prediction_from_the_proxys_mean():
    data = study(levels=LEVELS).eval("s = s + 0.1 * (e % 2)")
    res = fairm("y ~ .", data, "e", proxies="s")
    base, rows = record_of(res).baseline, site(1, 12).eval("a = a + 1").eval("s = s + 1")
    z = (rows[["s", "a", "b"]].to_numpy() - base.centre[:-1]) / base.scale[:-1]
    u = z[:, 0] - z[:, 1:] @ base.model.kappa[:, 0]
    y_hat = (base.intercept + rows[["a", "b", "s"]] @ base.slopes - base.centre[-1]) / base.scale[
        -1
    ]

    copies = pd.concat([rows] * 3, ignore_index=True)
    found = correction(res, copies, cluster=np.arange(36) % 12)
    link, doubt, sigma2 = found.links.mean.item(), found.links.variance.item(), base.model.sigma2
    r = u - link * y_hat
    of_a_row = max(np.var(r) * 36 / 35, base.model.noise.item() + sigma2 * link**2) + sigma2 * doubt
    variance = (
        base.tau2 * link**2
        + of_a_row / 12
        + 9 * base.level_variance.item()
        + doubt * (base.tau2 + y_hat.mean() ** 2)
    )
    gap = r.mean() - base.mean_level.item()
    expected = base.tau2 * link * gap / max(variance, gap**2)
    assert found.level == pytest.approx(expected * base.scale[-1])


def test_the_proxy_reveals_how_common_events_are():
    res = fitted([1.0] * 6, "binomial", LEVELS)
    rows = site(1, 10_000, "binomial", level=0.7)
    before, after = (fit.evaluate(rows)["bias"].item() for fit in (res, res.adapt(unlabeled=rows)))
    assert abs(after) < 0.4 * before


def test_many_links_share_twenty_steps_in_which_each_moves_once():
    errors = seeded().uniform(1, 2, 900)
    assert_allclose(_steps(errors[:5]), np.diag(errors[:5]))
    steps = _steps(errors)
    assert steps.shape == (20, 900)
    assert_allclose(np.abs(steps).sum(axis=0), errors)
    assert np.sum(steps.sum(axis=1) ** 2) == pytest.approx(errors @ errors, rel=0.7)
