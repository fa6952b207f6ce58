from math import log

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from fairm_stats.diagnostics.calibration import calibration_curve, scores, scores_from_moments
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import in_memory
from tests.numerical import regression, seeded


def test_linear_scores_by_hand():
    first, second = scores(
        np.array([1.0, 5, 2, 3, 6]), np.array([0.0, 7, 2, 1, 6]), np.array([0, 1, 0, 0, 1]), False
    )
    assert first == pytest.approx({"n": 3, "risk": 5 / 3, "bias": 1, "calibration": 1})
    assert second == pytest.approx({"n": 2, "risk": 2, "bias": -1, "calibration": 1})


def test_binary_scores_by_hand():
    eta = logit([0.8, 0.4, 0.1, 0.9])
    [row] = scores(np.array([1.0, 1, 0, 1]), eta, np.zeros(4, dtype=int), True)
    assert row == pytest.approx(
        {
            "n": 4,
            "risk": (0.04 + 0.36 + 0.01 + 0.01) / 4,
            "bias": 0.2,
            "calibration": 0.2,
            "log_loss": -log(0.8 * 0.4 * 0.9 * 0.9) / 4,
            "error_rate": 0.25,
        }
    )


def test_bins_reveal_errors_that_cancel_in_the_bias():
    predicted = seeded().permutation(np.arange(150.0))
    y = predicted + np.array([1, 2, -3])[(predicted // 50).astype(int)]
    assert_allclose(calibration_curve(y, predicted), [[24.5, 74.5, 124.5], [25.5, 76.5, 121.5]])
    [row] = scores(y, predicted, np.zeros(150, dtype=int), False)
    assert (row["bias"], row["calibration"]) == pytest.approx((0, 3))


@pytest.mark.parametrize(("n", "bins"), [(1, 1), (99, 1), (100, 2), (249, 4), (5000, 10)])
def test_there_are_up_to_ten_bins_of_fifty_rows_or_more(n, bins):
    predicted = np.arange(float(n))
    assert len(calibration_curve(predicted, predicted)[0]) == bins


@pytest.mark.parametrize(
    ("counts", "means"),
    [([500], [0]), ([499, 1], [0.002]), ([400, 100], [0, 1]), ([220, 40, 240], [0, 520 / 280])],
)
def test_tied_predictions_share_a_bin_and_leave_none_short(counts, means):
    predicted = np.repeat(np.arange(float(len(counts))), counts)
    assert_allclose(calibration_curve(predicted, predicted)[0], means)


def test_scores_from_moments_equal_those_from_rows():
    X, y, env = regression(200, 4)
    coef = np.array([1.0, 0, -0.5, 0])
    residuals = y - 0.3 - (X - X.mean(axis=0)) / X.std(axis=0) @ coef
    moments = in_memory([X, y[:, None]], env, np.arange(200) % 5)
    for e, row in enumerate(scores_from_moments(moments, Fit(coef, 0.3))):
        own = residuals[env == e]
        assert_allclose(
            [row["n"], row["risk"], row["bias"]], [len(own), own @ own / len(own), own.mean()]
        )
