"""Risk and calibration of predictions, by environment."""

import numpy as np
from scipy.special import expit

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.logistic import log_loss
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import Y, group_rows

_ROWS_PER_BIN = 50
_MAX_BINS = 10


def calibration_curve(
    y: Floats, predicted: Floats, rows_per_bin: int = _ROWS_PER_BIN
) -> tuple[Floats, Floats]:
    """Return the mean prediction and the mean response in quantile bins of the prediction.

    Equal predictions share a bin, and a bin that this leaves short of rows joins its neighbour.
    """
    n_bins = min(max(len(y) // rows_per_bin, 1), _MAX_BINS)
    ordered = np.sort(predicted)
    edges, start = [], 0
    for edge in ordered[np.arange(1, n_bins) * len(y) // n_bins - 1]:
        stop = int(np.searchsorted(ordered, edge, side="right"))
        if min(stop - start, len(y) - stop) >= rows_per_bin:
            edges.append(edge)
            start = stop
    bins = np.searchsorted(edges, predicted)
    counts = np.bincount(bins)
    return np.bincount(bins, predicted) / counts, np.bincount(bins, y) / counts


def scores(y: Floats, eta: Floats, env: Ints, binomial: bool) -> list[dict[str, float]]:
    """Score the linear predictor `eta` in each environment."""
    predicted = expit(eta) if binomial else eta
    table = []
    for _, rows in group_rows(env):
        residuals = y[rows] - predicted[rows]
        expected, observed = calibration_curve(y[rows], predicted[rows])
        row = {
            "n": len(residuals),
            "risk": np.mean(residuals**2),
            "bias": np.mean(residuals),
            "calibration": np.abs(observed - expected).max(),
        }
        if binomial:
            row["log_loss"] = log_loss(y[rows], eta[rows]).mean()
            row["error_rate"] = np.mean((eta[rows] > 0) != y[rows])
        table.append(row)
    return table


def scores_from_moments(moments: Moments, fit: Fit) -> list[dict[str, float]]:
    """Score a linear fit on its training data without the rows, so without binning."""
    unit = np.sqrt(moments.scaling.variance[-1])
    v = np.append(-fit.coef[fit.support], unit)
    means, scatter = moments.env_scatter(np.append(fit.support, Y))
    biases = means @ v + moments.scaling.mean[-1] - fit.intercept
    risks = scatter @ v @ v / moments.sizes + biases**2
    return [
        {"n": n, "risk": risk, "bias": bias, "calibration": np.nan}
        for n, risk, bias in zip(moments.sizes, risks, biases, strict=True)
    ]
