from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fairm_stats import EmptyInvariantSetWarning, fairm
from fairm_stats.diagnostics.diversity import check_diversity
from tests.numerical import environments, frame, seeded

N = 300
ENV = environments(*[N] * 4)
SIGN = np.array([1, -1, 1, -1])[ENV]


def alike():
    """Return the same rows in every environment, so that only what a test adds can vary."""
    rng = seeded()
    X = np.tile(rng.normal(size=(N, 4)), (4, 1))
    return X, X[:, 0] - X[:, 1] + np.tile(rng.normal(size=N), 4)


def with_an_effect():
    X, y = alike()
    X[:, 3] += SIGN * y
    return X, y


def check(X, y, **options):
    return fairm("y ~ .", frame(X, y, ENV), "e", **options).diversity


@pytest.mark.parametrize("method", ["auto", "strict", "paper"])
def test_no_variation(method):
    found = check(*alike(), method=method, **({"split": 0, "c0": 10} if method == "paper" else {}))
    assert found.verdict == "no variation"
    assert (found.clearly_varying, found.barely_varying, found.unequal_columns) == ([], [], 0)


@pytest.mark.parametrize("method", ["auto", "strict"])
def test_supported(method):
    X, y = with_an_effect()
    found = check(X, y, method=method)
    assert found.verdict == "supported"
    assert (found.clearly_varying, found.grey_zone, found.has_anchor) == (["x3"], [], True)
    r_squared = (
        1 - np.linalg.lstsq(np.c_[np.ones(len(y)), X[:, :2]], y, rcond=None)[1] / len(y) / y.var()
    )
    assert found.explained == pytest.approx(r_squared[0], abs=0.02)


def test_borderline_when_nothing_varies_by_a_clear_margin():
    X, y = alike()
    X[:, 3] += 0.14 * SIGN * X[:, 3].std()  # a statistic near 23
    found = check(X, y)
    assert found.verdict == "borderline"
    assert (found.clearly_varying, found.barely_varying, found.unequal_columns) == ([], ["x3"], 1)


def test_borderline_when_a_column_in_use_passes_narrowly():
    X, y = with_an_effect()
    X[:, 0] += 0.094 * SIGN * X[:, 0].std()  # a statistic near 10.5
    found = check(X, y)
    assert (found.verdict, found.grey_zone) == ("borderline", ["x0"])


def test_borderline_when_the_level_of_the_response_shifts():
    X, y = with_an_effect()
    found = check(X, y + 0.5 * (ENV == 0))
    assert found.verdict == "borderline"
    assert "level of the response" in found.advice
    assert found.residual_p_value < found.response_p_value


def test_not_supported_when_the_residuals_differ_in_spread():
    X, y = with_an_effect()
    X[:, 2] *= 1 + ENV
    found = check(X, y + 0.5 * X[:, 2], method="strict")
    assert found.verdict == "borderline"
    assert "residuals differ" in found.advice


def test_borderline_when_a_column_is_readmitted():
    X, y = alike()
    X[:, 1] += ENV
    found = check(X, y - ENV)
    assert found.verdict == "borderline"
    assert "failed the screen are in use" in found.advice


def test_infeasible_when_every_cause_varies():
    X, y = alike()
    X, y = X + np.outer(ENV, [2, 1, 1, 1]), y + ENV
    with pytest.warns(EmptyInvariantSetWarning):
        strict = check(X, y, method="strict")
    assert strict.verdict == check(X, y).verdict == "infeasible"
    assert strict.explained < 0.01
    assert strict.unequal_columns == 4


def test_the_test_of_the_response_is_an_analysis_of_variance():
    X, y = alike()
    y += 0.1 * SIGN
    expected = stats.f_oneway(*y.reshape(4, N)).pvalue
    assert check(X, y).response_p_value == pytest.approx(expected, rel=0.1)


def test_the_detectable_shift_is_that_of_condition_4_2():
    found = check(*with_an_effect(), method="paper", rho_m=0.08, rho_d=0.1)
    assert found.detectable_shift == pytest.approx(0.4)


def in_twelve_sites(statistic, **options):
    """Shift the mean of x0, which is in use, so that its test has about this statistic."""
    X, y = (np.concatenate([a] * 3) for a in with_an_effect())
    env = environments(*[N] * 12)
    X[:, 0] += np.sqrt(statistic / len(y)) * np.tile(SIGN, 3) * X[:, 0].std()
    return fairm("y ~ x0 + x1 + x3", frame(X, y, env), "e", method="strict", **options).diversity


def test_many_sites_leave_no_grey_zone():
    """On 11 df, one of four statistics passes 22 by chance in a tenth of fits."""
    assert in_twelve_sites(22).grey_zone == []


def test_a_lax_screen_does_not_earn_a_kinder_verdict():
    """A statistic of 30 fails at the usual level, though it is under three times its df."""
    found = in_twelve_sites(30, sig_level=1e-6)
    assert (found.verdict, found.grey_zone) == ("borderline", ["x0"])


def test_a_column_that_fails_only_the_second_test_is_variation():
    X, y = alike()
    X[:, 0] += 0.14 * SIGN * X[:, 0].std()
    assert check(X, y, method="strict", sig_level=1e-9).verdict == "borderline"


def test_a_kept_column_that_failed_did_not_pass_narrowly():
    X, y = with_an_effect()
    X[:, 0] += 0.5 * SIGN
    assert check(X, y, method="strict", keep="x0").grey_zone == []


def with_slopes_that_differ(along, statistic):
    """Vary the slope along a combination of x0 and x1, and keep the residuals' variance."""
    X, y = with_an_effect()
    noise = y - X[:, 0] + X[:, 1]
    design = np.column_stack([np.ones(len(y)), X[:, :2]])
    noise -= design @ np.linalg.lstsq(design, noise, rcond=None)[0]
    x = X[:, :2] @ along
    change = np.sqrt(statistic / len(y)) * SIGN * (x - x.mean()) / x.std()
    y = X[:, 0] - X[:, 1] + noise / noise.std() + change
    return check(X, y, method="strict", sig_level=1e-12)


def test_a_slope_on_the_fitted_values_that_differs_is_a_doubt():
    assert "residuals differ" in with_slopes_that_differ([1, -1], 15).advice


def test_slopes_that_differ_across_the_fitted_values_are_a_doubt():
    assert "residuals differ" in with_slopes_that_differ([1, 1], 45).advice


def test_a_level_that_differs_only_at_five_percent_is_no_doubt():
    X, y = with_an_effect()
    found = check(X, y + 0.088 * SIGN * (y - X[:, 0] + X[:, 1]).std())
    assert 0.01 < found.residual_p_value < 0.05
    assert found.verdict == "supported"


def test_a_column_whose_variance_alone_differs_is_unequal():
    X, y = alike()
    X[:, 2] = (X[:, 2] - X[:, 2].mean()) * (1 + ENV)
    assert check(X, y).unequal_columns == 1


@pytest.mark.parametrize(
    ("shift", "change", "verdict", "advice"),
    [
        (5.5, {"anchored": False}, "borderline", "rival set"),
        (5.5, {"stability": "pooled"}, "infeasible", "No set that passes"),
        (1, {"stability": "pooled"}, "supported", "clearly vary"),
    ],
)
def test_the_verdict_follows_what_the_method_chose(shift, change, verdict, advice):
    X, y = with_an_effect()
    training = fairm("y ~ .", frame(X, y, ENV), "e")._record.training
    constants = training.selection.constants
    constants = constants | {"shift": constants["shift"]._replace(value=shift)}
    selection = replace(training.selection, constants=constants, **change)
    found = check_diversity(training.problem, selection, [*"abcd"])
    assert found.verdict == verdict
    assert advice in found.advice


def test_causes_that_all_shift_without_drift_are_called_covariate_shift():
    X, y = alike()
    found = check(X + np.outer(ENV, [2, 1, 1, 1]), y + ENV)
    assert "distributed differently" in found.advice


def test_a_threshold_below_its_null_mean_asks_for_no_shift():
    X, y = with_an_effect()
    training = fairm("y ~ .", frame(X, y, ENV), "e")._record.training
    constants = training.selection.constants
    constants = constants | {"rho_m": constants["rho_m"]._replace(value=-1e-3)}
    selection = replace(training.selection, constants=constants)
    assert check_diversity(training.problem, selection, [*"abcd"]).detectable_shift == 0


def test_a_measurement_of_whole_sites_is_no_variation():
    X, y = alike()
    X[:, 3] = np.sqrt(ENV + 2)
    assert check(X, y).verdict == "no variation"
