"""A smooth calibration curve, and its band.

The response and the prediction are averaged with one normal kernel in the ranks of the predictions.
So a calibrated model lies on the diagonal whatever the bandwidth, which lowess does not give; nor
does it take weights or clusters.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.calibration.outcomes import Outcomes

_STEPS = 200  # of the ranks, in which rows are first added up
_POINTS = 41
_BANDWIDTH = 0.35  # times n**-0.2, as a share of the rows
_NORMAL_95 = 1.96


class Curve(NamedTuple):
    """The mean prediction, and the mean response with its pointwise 95% limits; rates, if any."""

    expected: Floats
    observed: Floats
    lower: Floats
    upper: Floats

    @property
    def excess(self) -> float:
        """How far the band lies from the diagonal at most; negative if it always holds it."""
        return float(np.maximum(self.lower - self.expected, self.expected - self.upper).max())


def smooth_curve(outcomes: Outcomes) -> Curve:
    """Compare the response with the predictions."""
    n = len(outcomes.y)
    family = outcomes.family
    w = outcomes.weights
    ranks = pd.Series(outcomes.rate).rank().to_numpy()
    step = (_STEPS * (ranks - 0.5) / n).astype(np.intp)
    distances = np.linspace(step.min(), step.max(), _POINTS)[:, None] - np.arange(step.max() + 1)
    kernel = np.exp(-0.5 * (distances / (_STEPS * _BANDWIDTH * n**-0.2)) ** 2)

    def smoothed(values: Floats, power: int = 1) -> Floats:
        return kernel**power @ np.bincount(step, w**power * values)

    exposure = smoothed(outcomes.mean / outcomes.rate if outcomes.has_rates else np.ones(n))
    centred = outcomes.residuals - np.average(outcomes.residuals, weights=w)
    variance = smoothed(centred**2, 2)
    if family.has_events:  # rows without events show no spread of their own
        variance = np.maximum(variance, smoothed(family.variance(outcomes.mean), 2))
    variance *= outcomes.design_effects(w * centred, np.zeros(n, dtype=np.intp))[0]
    observed = smoothed(outcomes.y) / exposure
    margin = _NORMAL_95 * np.sqrt(variance) / exposure
    least, most = family.bounds
    limits = np.clip([observed - margin, observed + margin], least, most)
    return Curve(smoothed(outcomes.mean) / exposure, observed, *limits)
