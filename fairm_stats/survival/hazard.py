"""The baseline hazard, and what follows from it for rows with a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context

import numpy as np
from scipy import special

from fairm_stats._typing import Floats
from fairm_stats.moments.sample import Sample
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.survival.partial_likelihood import Likelihood, RiskSets

_MOST_STEPS = 500  # of the grid
_MANY_EVENTS = 5  # at one time, which is then a visit's or a round one, and singles out nobody
_MOST_SHARED = 100
_END = Context(prec=4, rounding=ROUND_CEILING)  # digits in the end of the grid
_BEFORE_ANY = 0.5  # the share of the first jump that a row has had if it left before that
_TINY = 1e-100  # stands for a hazard of 0, where the score has a limit
_MOST_HAZARD = 500  # beyond it exp overflows, and exp(L) E1(L) is next to 0


@dataclass(frozen=True)
class Hazard:
    """A cumulative baseline hazard.

    Attributes
    ----------
    times, cumulative : ndarray
        Its values, for a row whose linear predictor is `origin`. The last time ends the follow-up.
    is_grid : bool
        Whether it is linear between those times. Otherwise they are the events', and it jumps
        there.
    shared : ndarray or None
        The times that many events share, whose jumps a grid keeps.
    """

    times: Floats
    cumulative: Floats
    origin: float
    is_grid: bool = False
    shared: Floats | None = None

    @classmethod
    def of(cls, sets: RiskSets, eta: Floats) -> Hazard:
        """Return Breslow's estimate; Nelson and Aalen's, if `eta` is 0."""
        here = Likelihood(sets, eta)
        cumulative = np.cumsum(np.append(here.jumps, 0))
        counts = sets.ending(sets.event)
        commonest = np.argsort(-counts, kind="stable")[:_MOST_SHARED]
        shared = sets.times[commonest[counts[commonest] >= _MANY_EVENTS]]
        return cls(np.append(sets.times, sets.last), cumulative, here.origin, False, shared)

    @property
    def last(self) -> float:
        """The end of follow-up."""
        return float(self.times[-1])

    def at(self, times: Floats) -> Floats:
        """Return it at some times; beyond the follow-up, its last value."""
        if self.is_grid:
            return np.interp(times, self.times, self.cumulative)
        return np.append(0, self.cumulative)[np.searchsorted(self.times, times, "right")]

    def risk(self, eta: Floats, times: Floats) -> Floats:
        """Return each row's probability of the event by each time; NaN beyond the follow-up."""
        with np.errstate(divide="ignore", over="ignore"):
            cumulative = np.exp(np.add.outer(eta - self.origin, np.log(self.at(times))))
        return np.where(times > self.last, np.nan, -np.expm1(-cumulative))

    def as_counts(self, sample: Sample) -> Sample:
        """Give rows the offset log H(time). Those followed for longer than H are censored then."""
        assert sample.time is not None
        least = _BEFORE_ANY * self.cumulative[self.cumulative > 0][0]
        offset = np.log(np.maximum(self.at(sample.time), least)) - self.origin
        return replace(sample, y=sample.y * (sample.time <= self.last), offset=offset)

    def on_a_grid(self) -> Hazard:
        """Keep its values at round times only, as the events' own times can identify patients.

        The steps are 1, 2 or 5 times a power of ten. The first hundred are divided further, since
        a hazard is often steepest at the start.
        """
        if self.is_grid:
            return self
        end = float(_END.create_decimal(repr(self.last)))
        exponent = int(np.floor(np.log10(end / _MOST_STEPS))) if end else 0
        factor = next(f for f in (1, 2, 5, 10) if end <= _MOST_STEPS * f * 10.0**exponent)
        # Written as decimals, so that 0.3 is the float that a user's 0.3 is.
        grid = [float(f"{k * factor}e{exponent}") for k in range(_MOST_STEPS)]
        grid += [float(f"{k}e{exponent - less}") for less in (1, 0) for k in range(100)]
        if self.shared is not None:
            grid += [*self.shared, *np.nextafter(self.shared, 0)]
        times = np.unique(np.minimum([*grid, end], end))
        return Hazard(times, self.at(times), self.origin, True)


def risk_sets(sample: Sample) -> RiskSets:
    """Return those of some rows."""
    assert sample.time is not None
    return RiskSets.of(sample.time, sample.y, sample.row_weights)


def log_time_score(sample: Sample, eta: Floats) -> Floats:
    """Return -log H(time), with H scaled to each environment's own rate; high for an early event.

    H is the baseline of a fit whose predictor is `eta`. The score is then eta plus noise, as the
    model of proxies needs. A censored row gets its expectation beyond the time, -log H - exp(L)
    E1(L), for its own cumulative hazard L = H exp(eta). An event counts as halfway up the jump at
    its time, which matters where there are ties.
    """
    assert sample.time is not None
    hazard = Hazard.of(risk_sets(sample), eta)
    relative = np.exp(np.maximum(eta - hazard.origin, np.log(_TINY)))
    H = hazard.at(sample.time)
    observed, expected = (
        np.bincount(sample.env, sample.row_weights * values) for values in (sample.y, H * relative)
    )
    H = np.where(sample.y > 0, (hazard.at(np.nextafter(sample.time, -np.inf)) + H) / 2, H)
    H = np.maximum(H * ratio_or_zero(observed, expected)[sample.env], _TINY)
    own = np.minimum(H * relative, _MOST_HAZARD)
    return -np.log(H) - (1 - sample.y) * np.exp(own) * special.exp1(own)
