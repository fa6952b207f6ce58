"""Risk, calibration and discrimination of predictions, each with its standard error.

A standard error comes from the rows' influence on the score, summed within clusters. scikit-learn
and statsmodels have the scores, but not those.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.separation import separating
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Y, group_rows
from fairm_stats.numerics.linalg import matrix_power
from fairm_stats.numerics.ratio import ratio_or_zero

_ROWS_PER_BIN = 50
_MAX_BINS = 10
_UNKNOWN = np.nan, np.nan

Estimate = tuple[float, float]  # a value and its standard error


class Group(NamedTuple):
    """The rows of one environment: `eta` includes the offset, and `shares` sum to 1."""

    y: Floats
    eta: Floats
    offset: Floats
    shares: Floats
    unit: Ints

    def mean(self, values: Floats) -> Estimate:
        """Return the weighted mean of some values."""
        mean = float(self.shares @ values)
        return mean, self.error(values - mean)

    def error(self, influence: Floats, fitted: int = 1) -> float:
        """Return the standard error of a weighted mean of values that average 0."""
        together = np.zeros_like(self.unit)
        variance = clusters.variance_of_sum(self.shares * influence, self.unit, together, fitted)
        return float(np.sqrt(variance[0]))


def groups(sample: Sample, eta: Floats) -> list[Group]:
    """Split rows and their linear predictor by environment."""
    weights, found = sample.row_weights, []
    offset = np.zeros(len(eta)) if sample.offset is None else sample.offset
    units = clusters.units(sample.cluster, sample.env)
    for _, rows in group_rows(sample.env):
        shares = weights[rows] / weights[rows].sum()
        unit = np.unique(units[rows], return_inverse=True)[1]
        found.append(Group(sample.y[rows], eta[rows], offset[rows], shares, unit))
    return found


def row_scores(y: Floats, eta: Floats, family: Family) -> dict[str, Floats]:
    """Return each row's part in the scores that are means over rows."""
    residuals = y - family.mean(eta)
    found = {"risk": residuals**2, "bias": residuals}
    if family.loss_column:
        found[family.loss_column] = family.loss(y, eta)
    if family.is_binary:
        found["error_rate"] = 1.0 * ((eta > 0) != y)
    return found


def scores(group: Group, family: Family) -> dict[str, Estimate]:
    """Score one environment."""
    means = {name: group.mean(v) for name, v in row_scores(group.y, group.eta, family).items()}
    row = {name: means.pop(name) for name in ("risk", "bias")}
    row |= {"calibration": _largest_gap(group, family), **means}
    row["calibration_intercept"], row["calibration_slope"] = _recalibration(group, family)
    return row | (
        {"auc": _auc(group)} if family.is_binary else {"rsquared": _explained(group, family)}
    )


def calibration_curve(
    group: Group, family: Family, rows_per_bin: int = _ROWS_PER_BIN
) -> tuple[Floats, Floats, Floats]:
    """Return the mean prediction, the mean response and the gap's standard error, in quantile bins.

    Equal predictions share a bin, and a bin that this leaves short of rows joins its neighbour.
    """
    n, predicted = len(group.y), family.mean(group.eta)
    n_bins = min(max(n // rows_per_bin, 1), _MAX_BINS)
    ordered = np.sort(predicted)
    edges, start = [], 0
    for edge in ordered[np.arange(1, n_bins) * n // n_bins - 1]:
        stop = int(np.searchsorted(ordered, edge, side="right"))
        if min(stop - start, n - stop) >= rows_per_bin:
            edges.append(edge)
            start = stop
    bins = np.searchsorted(edges, predicted)
    shares = group.shares / np.bincount(bins, group.shares)[bins]
    expected, observed = np.bincount(bins, shares * predicted), np.bincount(bins, shares * group.y)
    centred = shares * (group.y - predicted - (observed - expected)[bins])
    variance = clusters.variance_of_sum(centred, clusters.units(group.unit, bins), bins)
    if family.has_events:  # a bin without events shows no spread of its own
        least = np.bincount(bins, shares**2 * family.variance(predicted))
        variance = np.where(family.at_edge(observed), least, variance)
    return expected, observed, np.sqrt(variance)


def _largest_gap(group: Group, family: Family) -> Estimate:
    """Return the largest gap of a bin, after shrinking each by the share of it that is noise."""
    expected, observed, errors = calibration_curve(group, family)
    gaps = observed - expected
    signal = max(np.mean(gaps**2 - errors**2), 0)
    shrunk = np.abs(gaps) * ratio_or_zero(signal, signal + errors**2)
    return float(shrunk.max()), float(errors[np.abs(gaps).argmax()])


def _recalibration(group: Group, family: Family) -> tuple[Estimate, Estimate]:
    """Return the intercept that the predictions lack, and the slope of y on their predictor."""
    y, shares, own = group.y, group.shares, group.eta - group.offset
    if family.at_edge(shares @ y):
        return _UNKNOWN, _UNKNOWN
    level = family.level(y, group.eta, shares)
    rows = family.linearise(y, group.eta + level)
    intercept = level, group.error(ratio_or_zero(rows.score, shares @ rows.information))
    if np.ptp(own) <= 1e-12 * np.abs(group.eta).max():
        return intercept, _UNKNOWN
    table = np.column_stack([np.ones(len(y)), (own - own.mean()) / own.std()])
    start = group.offset + family.level(y, group.offset, shares)
    b, eta = fit_glm(table, y, start, shares, family, tol=1e-14 * y.var())
    rows = family.linearise(y, eta)
    if family.has_events and separating(table, y, rows.mean, family).any():
        return intercept, _UNKNOWN
    direction = table @ matrix_power((table.T * shares * rows.information) @ table, -1)[1]
    return intercept, (b[1] / own.std(), group.error(direction * rows.score, 2) / own.std())


def _auc(group: Group) -> Estimate:
    """Return the area under the ROC curve, with DeLong's standard error."""
    y, rate = group.y, group.shares @ group.y
    if np.ptp(y) == 0:
        return _UNKNOWN
    rank = np.unique(group.eta, return_inverse=True)[1]
    events, others = (
        np.bincount(rank, group.shares * part) for part in (y / rate, (1 - y) / (1 - rate))
    )
    below, above = np.cumsum(others) - others / 2, 1 - np.cumsum(events) + events / 2
    auc = float(events @ below)
    return auc, group.error(
        np.where(y, (below[rank] - auc) / rate, (above[rank] - auc) / (1 - rate))
    )


def _explained(group: Group, family: Family) -> Estimate:
    """Return the share of deviance that is explained, against the environment's own mean."""
    y, shares = group.y, group.shares
    null = family.deviance(y, group.offset + family.level(y, group.offset, shares))
    if np.ptp(y) == 0 or shares @ null <= 0:
        return _UNKNOWN
    own = family.deviance(y, group.eta)
    ratio = float(shares @ own / (shares @ null))
    return 1 - ratio, group.error((own - ratio * null) / (shares @ null))


def scores_from_moments(moments: Moments, fit: Fit) -> list[dict[str, float]]:
    """Score a linear fit on its training data without the rows, so without binning."""
    unit = np.sqrt(moments.scaling.variance[-1])
    fitted, residual = np.append(fit.coef[fit.support], 0), np.append(-fit.coef[fit.support], unit)
    means, scatter = moments.env_scatter(np.append(fit.support, Y))
    biases = means @ residual + moments.scaling.mean[-1] - fit.intercept
    risks = scatter @ residual @ residual / moments.sizes + biases**2
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "n": moments.sizes,
            "risk": risks,
            "bias": biases,
            "calibration": np.nan * risks,
            "calibration_intercept": biases,
            "calibration_slope": unit * scatter[:, -1] @ fitted / (scatter @ fitted @ fitted),
            "rsquared": 1 - risks * moments.sizes / (unit**2 * scatter[:, -1, -1]),
        }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
