import numpy as np
import pytest
from scipy import stats

from fairm_stats import EmptyInvariantSetWarning, fairm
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
