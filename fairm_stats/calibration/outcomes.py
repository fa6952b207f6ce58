"""Outcomes beside their predictions, from any model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family, log_rates
from fairm_stats.moments import clusters
from fairm_stats.moments.sample import Sample

_EDGE = 1e-6  # no prediction is certain, or one surprise would decide everything


def held_inside(predicted: Floats, family: Family) -> Floats:
    """Keep probabilities from 0 and 1, and expected counts from 0."""
    if family.is_binary:
        return np.clip(predicted, _EDGE, 1 - _EDGE)
    return np.where(predicted == 0, _EDGE, predicted) if family.has_events else predicted


@dataclass(frozen=True)
class Outcomes:
    """Rows with a response and a prediction.

    Attributes
    ----------
    y, mean : ndarray
        The response and its prediction.
    rate : ndarray
        The prediction for one unit of any exposure, and else `mean`. Rows are ranked by it, since
        a time at risk can depend on the outcome. A hazard is relative to the average of these rows.
    weights : ndarray
        With a mean of 1.
    cluster : ndarray or None
    """

    y: Floats
    mean: Floats
    rate: Floats
    weights: Floats
    cluster: Ints | None
    family: Family

    @classmethod
    def of(cls, sample: Sample, eta: Floats, family: Family) -> Outcomes:
        """Pair rows with their linear predictor, which includes any offset."""
        mean = rate = family.mean(eta)
        if family.is_multiplicative and sample.offset is not None:
            log_rate = log_rates(eta, sample.offset)
            rate = family.mean(log_rate - log_rate.mean() if family.is_censored else log_rate)
        weights = sample.row_weights / sample.row_weights.mean()
        return cls(sample.y, mean, rate, weights, sample.cluster, family)

    def take(self, rows: Ints) -> Outcomes:
        """Keep some rows."""
        cluster = None if self.cluster is None else self.cluster[rows]
        parts = (values[rows] for values in (self.y, self.mean, self.rate, self.weights))
        y, mean, rate, weights = parts
        return Outcomes(y, mean, rate, weights, cluster, self.family)

    @property
    def residuals(self) -> Floats:
        """The response less its prediction."""
        return self.y - self.mean

    @property
    def has_rates(self) -> bool:
        """Whether the predictions are counts with an exposure."""
        return not np.array_equal(self.rate, self.mean)

    @property
    def rate_label(self) -> str:
        """What `rate` is, if it is not the prediction."""
        if not self.has_rates:
            return ""
        return "relative hazard" if self.family.is_censored else "rate"

    def design_effects(self, values: Floats, group: Ints) -> tuple[Floats, Ints]:
        """Return by how much clusters raise the variance of each group's sum, and its units.

        That is max(1, sum of squared cluster totals / sum of squares), for weighted `values`.
        """
        if self.cluster is None:
            return np.ones(group.max() + 1), np.bincount(group)
        unit = clusters.units(self.cluster, group)
        owner = clusters.group_of_each(unit, group)
        of_rows = np.bincount(group, values**2)
        of_units = np.bincount(owner, np.bincount(unit, values) ** 2)
        return np.maximum(of_units / np.where(of_rows > 0, of_rows, np.inf), 1), np.bincount(owner)
