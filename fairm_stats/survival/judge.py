"""Score the predictions of a Cox model, overall and at a horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.lasso.families import BINOMIAL, COX
from fairm_stats.moments.clusters import effective_rows
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import group_rows
from fairm_stats.scoring.scores import (
    FEWEST_EVENTS,
    FEWEST_ROWS,
    Estimate,
    Group,
    groups,
    too_few_for_a_slope,
)
from fairm_stats.survival.concordance import concordance
from fairm_stats.survival.hazard import Hazard
from fairm_stats.survival.partial_likelihood import Likelihood, RiskSets, maximise
from fairm_stats.transfer import meta
from fairm_stats.transfer.judge import Judge
from fairm_stats.transfer.overall import on_working_scale

_UNKNOWN = Estimate(np.nan, np.nan)
_NO_MAXIMUM = 1e-4  # the share of the information at a slope of 0 that separation leaves
_ROUNDING = 1e-9
_HEAVY = 10  # the weight for censoring at which a few rows would decide a whole curve


class Forecast(NamedTuple):
    """The columns of a row's prediction.

    They are its linear predictor; its event and its expected events, as far as the baseline
    reaches; its risk by the horizon; and its hazard relative to the average training row.
    """

    eta: Floats
    observed: Floats
    expected: Floats
    risk: Floats
    relative: Floats


@dataclass(frozen=True)
class CoxJudge(Judge):
    """The scores of a Cox model with some baseline `hazard`, and a mean predictor of `centre`."""

    hazard: Hazard
    centre: float = np.nan  # only a validation needs it

    compared = "concordance"

    @property
    def discrimination(self) -> str:
        """Harrell's concordance."""
        return "concordance"

    def predicted(self, sample: Sample, eta: Floats) -> Floats:
        """Return a row of `Forecast` for each."""
        counts = self.hazard.as_counts(sample)
        horizon = np.array([np.nan if self.horizon is None else self.horizon])
        risk = self.hazard.risk(eta, horizon)[:, 0]
        expected = self.family.mean(eta + counts.offset)
        relative = self.family.mean(eta - self.centre)
        return np.column_stack(Forecast(eta, counts.y, expected, risk, relative))

    def means(self, predicted: Floats) -> Floats:
        """Return the risks, or else the relative hazards. Either compares across refits."""
        own = Forecast(*predicted.T)
        return own.relative if self.horizon is None else own.risk

    def scores(self, sample: Sample, predicted: Floats) -> list[dict[str, Estimate]]:
        """Score each environment."""
        found = []
        for group, time, own in _parts(sample, predicted):
            value, influence = concordance(time, group.y, own.eta, group.shares)
            row = {
                "concordance": Estimate(value, group.error(influence)),
                "calibration_slope": _calibration_slope(group, time),
                "observed_over_expected": group.ratio(own.observed, own.expected),
            }
            if self.horizon is not None:
                happened, weights = _by_the_horizon(group, time, self.horizon)
                row["brier"] = group.mean(weights * (happened - own.risk) ** 2)
                row["predicted_risk"] = group.mean(own.risk)
                row["observed_risk"] = _observed_risk(group, time, self.horizon, happened * weights)
            found.append(row)
        return found

    def against(
        self, sample: Sample, own: Floats, other: Floats
    ) -> list[tuple[Estimate, Estimate]]:
        """Return the other fit's concordance, and this one's less that."""
        found = []
        for (group, time, mine), (_, _, theirs) in zip(
            _parts(sample, own), _parts(sample, other), strict=True
        ):
            (a, of_a), (b, of_b) = (
                concordance(time, group.y, each.eta, group.shares) for each in (mine, theirs)
            )
            found.append(
                (Estimate(b, group.error(of_b)), Estimate(a - b, group.error(of_a - of_b)))
            )
        return found

    def overall(
        self, scores: Mapping[str, tuple[Floats, Floats]], sample: Sample, predicted: Floats
    ) -> dict[str, meta.Overall]:
        """Combine each score with weights from the expected events, and not from its own error."""
        parts = _parts(sample, predicted)
        rows = np.array([effective_rows(group.shares) for group, _, _ in parts])
        events = rows * [group.shares @ own.expected for group, _, own in parts]
        found = {}
        for name, (values, errors) in scores.items():
            if name.endswith("_difference"):
                known = np.isfinite(values)
                found[name] = meta.mean_difference(values[known], errors[known], 1)
            else:
                sizes = rows if name == "brier" else events
                small = events < 2 * FEWEST_EVENTS
                found[name] = on_working_scale(meta.scale_of(name), values, errors, sizes, small)
        return found

    def uncensored(self, sample: Sample, predicted: Floats) -> tuple[Sample, Floats]:
        """Return the rows whose outcome by the horizon is known, weighted for censoring.

        An environment is left out if under ten rows reach it, and each stands for over ten.
        """
        if self.horizon is None:
            raise ValueError(
                "For a Cox model this needs a time. Pass horizon=; for a validation, to validate()."
            )
        risk = Forecast(*predicted.T).risk
        happened, weights = np.zeros((2, len(risk)))
        for (_, rows), (group, time, _) in zip(
            group_rows(sample.env), _parts(sample, predicted), strict=True
        ):
            happened[rows], weights[rows] = _by_the_horizon(group, time, self.horizon)
            if (time >= self.horizon).sum() < FEWEST_ROWS and weights[rows].max() > _HEAVY:
                weights[rows] = 0
        known = (weights > 0) & np.isfinite(risk)
        if not known.any():
            raise ValueError(
                f"The horizon {self.horizon:g} lies beyond all or nearly all follow-up, in each "
                "environment or in the rows that its model was fitted to. Lower it."
            )
        binary = replace(sample, y=happened, weights=weights * sample.row_weights).rows(known)
        return binary, BINOMIAL.link(risk[known].clip(_ROUNDING, 1 - _ROUNDING))


def _parts(sample: Sample, predicted: Floats) -> list[tuple[Group, Floats, Forecast]]:
    assert sample.time is not None
    return [
        (group, sample.time[rows], Forecast(*predicted[rows].T))
        for (_, rows), group in zip(
            group_rows(sample.env), groups(sample, predicted[:, 0]), strict=True
        )
    ]


def _calibration_slope(group: Group, time: Floats) -> Estimate:
    """Return the slope of a Cox model on the linear predictor, with the group's own baseline."""
    scale = group.eta.std()
    if too_few_for_a_slope(group.y, COX) or scale <= _ROUNDING * np.abs(group.eta).max():
        return _UNKNOWN
    sets = RiskSets.of(time, group.y, group.shares)
    X = ((group.eta - group.eta.mean()) / scale)[:, None]
    slope, _ = maximise(sets, X, np.zeros(1))
    here = Likelihood(sets, X @ slope)
    information = here.variances(X)[0]
    if (
        information
        <= _NO_MAXIMUM * Likelihood(sets, np.zeros(len(time))).variances(X)[0] + _ROUNDING
    ):
        return _UNKNOWN
    influence = here.score_residuals(X)[:, 0] / (group.shares * information)
    return Estimate(slope[0] / scale, group.error(influence) / scale)


def _by_the_horizon(group: Group, time: Floats, horizon: float) -> tuple[Floats, Floats]:
    """Return whether each row had its event by then, and its weight for censoring.

    The weight is 1 over Kaplan and Meier's chance of being still followed, and 0 for a row that was
    censored before. It is NaN if the follow-up ends too early to tell.
    """
    happened = group.y * (time <= horizon)
    # Where all follow-up ends just at the horizon, those censored then have reached it.
    reached = (time > horizon) if time.max() > horizon else (time == horizon) & (group.y == 0)
    left = np.where(group.y > 0, np.nextafter(time, -np.inf), time)  # events come first
    censored = (1 - group.y) * (time <= horizon) * ~reached
    sets = RiskSets.of(left, censored, group.shares)
    followed = np.append(1, sets.survival())[sets.passed]
    weights = (happened + reached) / np.maximum(followed, _ROUNDING)
    return happened, weights if np.isclose(group.shares @ weights, 1) else weights * np.nan


def _observed_risk(group: Group, time: Floats, horizon: float, weighted: Floats) -> Estimate:
    """Return Kaplan and Meier's risk, the mean of the `weighted` events, with its error."""
    risk = float(group.shares @ weighted)
    sets = RiskSets.of(time, group.y * (time <= horizon), group.shares)
    here = Likelihood(sets, np.zeros(len(time)))
    # A row's influence on log S is the sum of its dM over those who stay at risk.
    staying = np.maximum(sets.at_risk(group.shares) - sets.events, _ROUNDING)
    on_log = sets.event * sets.at_own_time(1 / staying) - sets.so_far(here.jumps / staying)
    return Estimate(risk, (1 - risk) * group.error(on_log))
