"""Risk, calibration and discrimination of predictions, each with its standard error.

A standard error comes from the rows' influence on the score, summed within clusters. scikit-learn
and statsmodels have the scores, but not those.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family, log_rates
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.separation import separating
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Y, group_rows
from fairm_stats.numerics.ratio import ratio_or_zero

_ROWS_PER_BIN = 50  # fewer leave a bin's mean too noisy to show a gap
_MAX_BINS = 10  # deciles, as is usual
# With fewer, a calibration slope is mostly noise, and often absurd.
FEWEST_ROWS = 10
FEWEST_EVENTS = 5
_ROUNDING = 1e-12  # a range of predictions, as a share of their size
_TOLERANCE = 1e-14  # of the fit of the calibration line, as a share of var(y)


class Estimate(NamedTuple):
    """A score and its standard error."""

    value: float
    error: float


_UNKNOWN = Estimate(np.nan, np.nan)


class Curve(NamedTuple):
    """For each bin: the mean prediction, the mean response, and the standard error of their gap."""

    expected: Floats
    observed: Floats
    errors: Floats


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
        return Estimate(mean, self.error(values - mean))

    def ratio(self, observed: Floats, expected: Floats) -> Estimate:
        """Return the ratio of two weighted sums."""
        total = self.shares @ expected
        ratio = float(self.shares @ observed / total)
        return Estimate(ratio, self.error((observed - ratio * expected) / total))

    def error(self, influence: Floats, fitted: int = 1) -> float:
        """Return the standard error of a weighted mean of values that average 0."""
        together = np.zeros_like(self.unit)
        variance = clusters.variance_of_sum(self.shares * influence, self.unit, together, fitted)
        return float(np.sqrt(variance[0]))


def groups(sample: Sample, eta: Floats) -> list[Group]:
    """Split rows and their linear predictor by environment."""
    weights = sample.row_weights
    offset = np.zeros(len(eta)) if sample.offset is None else sample.offset
    units = clusters.units(sample.cluster, sample.env)
    found = []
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
        found["error_rate"] = ((eta > 0) != y).astype(float)
    return found


def scores(group: Group, family: Family) -> dict[str, Estimate]:
    """Score one environment, in the order of the tables' columns."""
    means = {name: group.mean(v) for name, v in row_scores(group.y, group.eta, family).items()}
    row = {
        "risk": means.pop("risk"),
        "bias": means.pop("bias"),
        "calibration": _largest_gap(group, family),
        **means,
        "calibration_intercept": _calibration_intercept(group, family),
        "calibration_slope": _calibration_slope(group, family),
    }
    if family.is_binary:
        row["auc"] = _auc(group)
    else:
        row["rsquared"] = _explained(group, family)
    return row


def calibration_curve(group: Group, family: Family) -> Curve:
    """Compare the mean response with the mean prediction, in bins of the predictions.

    Counts go by their predicted rate, since a time at risk can depend on the outcome.
    """
    predicted = family.mean(group.eta)
    bins = _quantile_bins(
        log_rates(group.eta, group.offset) if family.is_multiplicative else predicted
    )
    shares = group.shares / np.bincount(bins, group.shares)[bins]
    expected = np.bincount(bins, shares * predicted)
    observed = np.bincount(bins, shares * group.y)
    centred = shares * (group.y - predicted - (observed - expected)[bins])
    variance = clusters.variance_of_sum(centred, clusters.units(group.unit, bins), bins)
    if family.has_events:  # a bin without events shows no spread of its own
        under_model = np.bincount(bins, shares**2 * family.variance(predicted))
        variance = np.where(family.at_edge(observed), under_model, variance)
    return Curve(expected, observed, np.sqrt(variance))


def _quantile_bins(predicted: Floats) -> Ints:
    """Return each row's bin. Ties share one, and a bin left short of rows joins its neighbour."""
    n = len(predicted)
    n_bins = min(max(n // _ROWS_PER_BIN, 1), _MAX_BINS)
    ordered = np.sort(predicted)
    edges = []
    start = 0
    for edge in ordered[np.arange(1, n_bins) * n // n_bins - 1]:
        stop = int(np.searchsorted(ordered, edge, side="right"))
        if min(stop - start, n - stop) >= _ROWS_PER_BIN:
            edges.append(edge)
            start = stop
    return np.searchsorted(edges, predicted)


def _largest_gap(group: Group, family: Family) -> Estimate:
    """Return the largest gap of a bin, after shrinking each by the share of it that is noise.

    The factor is empirical Bayes' t / (t + error**2), where t = mean(gap**2 - error**2) estimates
    the mean square of the true gaps. The largest raw gap is far from 0 even for a calibrated model.
    """
    expected, observed, errors = calibration_curve(group, family)
    gaps = np.abs(observed - expected)
    signal = max(np.mean(gaps**2 - errors**2), 0)
    shrunk = gaps * ratio_or_zero(signal, signal + errors**2)
    return Estimate(float(shrunk.max()), float(errors[gaps.argmax()]))


def _calibration_intercept(group: Group, family: Family) -> Estimate:
    """Return the a of the GLM with the predictor a + eta, and its sandwich error."""
    if family.at_edge(group.shares @ group.y):
        return _UNKNOWN
    level = family.level(group.y, group.eta, group.shares)
    rows = family.linearise(group.y, group.eta + level)
    influence = ratio_or_zero(rows.score, group.shares @ rows.information)
    return Estimate(level, group.error(influence))


def too_few_for_a_slope(y: Floats, family: Family) -> bool:
    """Say whether an environment has too few rows, events or non-events for a calibration slope."""
    return len(y) < FEWEST_ROWS or family.evidence(y) < FEWEST_EVENTS


def _calibration_slope(group: Group, family: Family) -> Estimate:
    """Return the b of the GLM with the predictor offset + a + b (eta - offset), and its error."""
    y, eta, offset, shares, _ = group
    own = eta - offset
    is_constant = np.ptp(own) <= _ROUNDING * np.abs(eta).max()
    if is_constant or too_few_for_a_slope(y, family):
        return _UNKNOWN
    scale = own.std()
    table = np.column_stack([np.ones(len(y)), (own - own.mean()) / scale])
    start = offset + family.level(y, offset, shares)
    (_, slope), refitted = fit_glm(table, y, start, shares, family, tol=_TOLERANCE * y.var())
    rows = family.linearise(y, refitted)
    if family.has_events and separating(table, y, rows.mean, family).any():
        return _UNKNOWN
    # With x centred by the working weights w, a row's influence on b is x score / sum(w x**2).
    weights = shares * rows.information
    x = own - ratio_or_zero(weights @ own, weights.sum())
    influence = ratio_or_zero(x * rows.score, weights @ x**2)
    return Estimate(slope / scale, group.error(influence, fitted=2))


def _auc(group: Group) -> Estimate:
    """Return the area under the ROC curve, with DeLong's standard error.

    It is the chance that an event ranks above a non-event, with a tie as half. An event's influence
    is the share of non-events below it, less the area, over the share of events; and conversely.
    """
    y = group.y
    if np.ptp(y) == 0:
        return _UNKNOWN
    rate = group.shares @ y
    rank = np.unique(group.eta, return_inverse=True)[1]
    events = np.bincount(rank, group.shares * y / rate)
    others = np.bincount(rank, group.shares * (1 - y) / (1 - rate))
    others_below = np.cumsum(others) - others / 2
    events_above = 1 - np.cumsum(events) + events / 2
    auc = float(events @ others_below)
    if_event = (others_below[rank] - auc) / rate
    if_other = (events_above[rank] - auc) / (1 - rate)
    return Estimate(auc, group.error(np.where(y, if_event, if_other)))


def _explained(group: Group, family: Family) -> Estimate:
    """Return 1 - D / D0, with the delta method's error.

    D0 is the deviance of the offset and the environment's own level.
    """
    y, eta, offset, shares, _ = group
    null = family.deviance(y, offset + family.level(y, offset, shares))
    mean_null = shares @ null
    if np.ptp(y) == 0 or mean_null <= 0:
        return _UNKNOWN
    own = family.deviance(y, eta)
    ratio = float(shares @ own / mean_null)
    return Estimate(1 - ratio, group.error((own - ratio * null) / mean_null))


def scores_from_moments(moments: Moments, fit: Fit) -> list[dict[str, float]]:
    """Score a linear fit on its training data without the rows, so without binning."""
    # y, the fitted values and the residuals, as combinations of the standardised (support, y).
    y = np.append(np.zeros(len(fit.support)), np.sqrt(moments.scaling.variance[-1]))
    fitted = np.append(fit.coef[fit.support], 0)
    residual = y - fitted
    means, scatter = moments.env_scatter(np.append(fit.support, Y))
    biases = means @ residual + moments.scaling.mean[-1] - fit.intercept
    risks = scatter @ residual @ residual / moments.sizes + biases**2
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = (scatter @ y @ fitted) / (scatter @ fitted @ fitted)
        columns = {
            "n": moments.sizes,
            "risk": risks,
            "bias": biases,
            "calibration": np.full(len(risks), np.nan),
            "calibration_intercept": biases,
            "calibration_slope": np.where(np.bincount(moments.env) < FEWEST_ROWS, np.nan, slopes),
            "rsquared": 1 - risks * moments.sizes / (scatter @ y @ y),
        }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
