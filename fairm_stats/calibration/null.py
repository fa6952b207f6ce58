"""The residuals of a calibrated model: their variance, and random draws of them."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.calibration.outcomes import Outcomes, held_inside
from fairm_stats.numerics.ratio import ratio_or_zero

_NO_EXCESS = 1e-8  # a negative binomial with a smaller k is Poisson's


class Null(Protocol):
    """The distribution of each row's residual.

    Attributes
    ----------
    variance, third : ndarray
        Its second and third cumulants.
    studentised : bool
        Whether a statistic takes its variance from the squared residuals, and not from `variance`.
    """

    variance: Floats
    third: Floats
    studentised: bool

    def draw(self, rng: np.random.Generator, rows: Ints, count: int) -> Floats:
        """Return `count` residuals for each of some rows."""


def null_of(outcomes: Outcomes) -> Null:
    """Choose by the response. Rates that are no whole numbers count as measurements."""
    family = outcomes.family
    mean = held_inside(outcomes.mean, family)
    if family.is_binary:
        return _Bernoulli(mean)
    if family.has_events and not (outcomes.y % 1).any():
        return _NegativeBinomial(outcomes, mean)
    return _Resampled(outcomes.residuals)


class _Bernoulli:
    studentised = False

    def __init__(self, p: Floats) -> None:
        self._p = p
        self.variance = p * (1 - p)
        self.third = self.variance * (1 - 2 * p)

    def draw(self, rng: np.random.Generator, rows: Ints, count: int) -> Floats:
        p = self._p[rows, None]
        return (rng.random((len(rows), count)) < p) - p


class _NegativeBinomial:
    """Counts of variance mu + k mu**2. Resampling fails for them where the groups' rates differ."""

    studentised = False

    def __init__(self, outcomes: Outcomes, mu: Floats) -> None:
        excess = outcomes.residuals**2 - outcomes.y
        self._k = max(float(excess.sum() / (mu @ mu)), 0) * outcomes.family.has_dispersion
        self._mu = mu
        self.variance = mu + self._k * mu**2
        self.third = self.variance * (1 + 2 * self._k * mu)

    def draw(self, rng: np.random.Generator, rows: Ints, count: int) -> Floats:
        mu = self._mu[rows, None]
        shape = len(rows), count
        frailty: Any = 1 if self._k < _NO_EXCESS else rng.gamma(1 / self._k, self._k, shape)
        return rng.poisson(mu * frailty, shape) - mu


class _Resampled:
    """The centred residuals themselves, which keeps their skew; flipping signs would not."""

    studentised = True

    def __init__(self, residuals: Floats) -> None:
        self._pool = residuals - residuals.mean()
        self.variance = np.full(len(residuals), np.mean(self._pool**2))
        self.third = np.full(len(residuals), np.mean(self._pool**3))

    def draw(self, rng: np.random.Generator, rows: Ints, count: int) -> Floats:
        return rng.choice(self._pool, (len(rows), count))


def draw_sums(rng: np.random.Generator, variance: Floats, third: Floats, count: int) -> Floats:
    """Draw sums of many residuals, as shifted and scaled Poisson counts with the same cumulants.

    A normal would understate the upper tail of a sum that holds few events.
    """
    skew = ratio_or_zero(third, variance**1.5)[:, None]
    events = 1 / np.maximum(skew**2, _NO_EXCESS)
    standard = (rng.poisson(events, (len(events), count)) - events) / np.sqrt(events)
    return np.where(skew < 0, -1, 1) * np.sqrt(variance)[:, None] * standard
