"""Cox's partial likelihood, its derivatives, and its maximum with or without an L1 penalty.

statsmodels' PHReg ignores weights, loops over the event times, and has no Lasso for wide data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.glm import step_halving
from fairm_stats.lasso.solver import Solver
from fairm_stats.moments.clusters import totals
from fairm_stats.numerics.ratio import ratio_or_zero

_MAX_STEPS = 30
_TOLERANCE = 1e-11  # of a step's gain in the mean log-likelihood
_LOWEST = -600  # a log hazard below the highest; beyond it the hazard would be 0


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each time.

    Attributes
    ----------
    times : ndarray, shape (T,)
        The distinct times of the events, in order.
    passed : ndarray, shape (n,)
        How many of those each row was at risk at.
    event, weights : ndarray, shape (n,)
    last : float
        The end of follow-up.
    """

    times: Floats
    passed: Ints
    event: Floats
    weights: Floats
    last: float

    @classmethod
    def of(cls, time: Floats, event: Floats, weights: Floats) -> RiskSets:
        """Order some rows. One that is censored at an event's time is still at risk then."""
        times = np.unique(time[event > 0])
        return cls(times, np.searchsorted(times, time, "right"), event, weights, float(time.max()))

    def ending(self, values: Floats) -> Floats:
        """Add up, for each event time, the values of the rows whose last one it is."""
        return totals(values, self.passed)[1:]

    def at_risk(self, values: Floats) -> Floats:
        """Add up, for each event time, the values of the rows at risk."""
        return np.cumsum(self.ending(values)[::-1], axis=0)[::-1]

    def so_far(self, values: Floats) -> Floats:
        """Add up, for each row, the values of the event times at which it was at risk."""
        return np.insert(np.cumsum(values, axis=0), 0, 0, axis=0)[self.passed]

    def at_own_time(self, values: Floats) -> Floats:
        """Give each row the value of its last event time; 0 if it left before the first."""
        return np.insert(values, 0, 0, axis=0)[self.passed]

    @cached_property
    def events(self) -> Floats:
        """The weight of the events at each time."""
        return self.ending(self.weights * self.event)

    def survival(self) -> Floats:
        """Return Kaplan and Meier's estimate after each event time."""
        return np.cumprod(1 - ratio_or_zero(self.events, self.at_risk(self.weights)))


class Likelihood:
    """The partial likelihood at a linear predictor.

    Attributes
    ----------
    jumps : ndarray, shape (T,)
        Breslow's baseline hazard at each event time, for a row whose predictor is `origin`.
    expected : ndarray, shape (n,)
        Each row's cumulative hazard at its own time. The event less this is its martingale
        residual.
    """

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self.sets = sets
        self.origin = float(eta.max())
        self._eta = np.maximum(eta - self.origin, _LOWEST)
        self._hazard = np.exp(self._eta)
        self._total = sets.at_risk(sets.weights * self._hazard)
        self.jumps = sets.events / self._total
        self.expected = self._hazard * sets.so_far(self.jumps)

    @property
    def log(self) -> float:
        """The log-likelihood."""
        sets = self.sets
        return float((sets.weights * sets.event) @ self._eta - sets.events @ np.log(self._total))

    def means(self, X: Floats) -> Floats:
        """Return the columns' means over each risk set, weighted by the hazard."""
        weighted = (self.sets.weights * self._hazard)[:, None] * X
        return self.sets.at_risk(weighted) / self._total[:, None]

    def score(self, X: Floats) -> Floats:
        """Return the gradient in the slopes of some columns."""
        return (self.sets.weights * (self.sets.event - self.expected)) @ X

    def information(self, X: Floats, Z: Floats | None = None, by: Floats | float = 1) -> Floats:
        """Return the sum over events of the risk set's covariance of X and Z, times `by`."""
        sets = self.sets
        of_x = self.means(X)
        Z, of_z = (X, of_x) if Z is None else (Z, self.means(Z))
        mass = sets.weights * self._hazard * sets.so_far(by * self.jumps)
        return (X.T * mass) @ Z - (of_x.T * (by * sets.events)) @ of_z

    def variances(self, X: Floats) -> Floats:
        """Return the diagonal of the information."""
        return (self.sets.weights * self.expected) @ X**2 - self.sets.events @ self.means(X) ** 2

    def score_residuals(self, X: Floats, by: Floats | float = 1) -> Floats:
        """Return each row's part in the score: its weight times the sum of `by` (x - mean) dM."""
        sets = self.sets
        means = self.means(X)
        by = np.broadcast_to(by, self.jumps.shape)
        at_event = (sets.event * sets.at_own_time(by))[:, None] * (X - sets.at_own_time(means))
        jumps = by * self.jumps
        in_risk_sets = sets.so_far(jumps)[:, None] * X - sets.so_far(jumps[:, None] * means)
        return sets.weights[:, None] * (at_event - self._hazard[:, None] * in_risk_sets)


def maximise(
    sets: RiskSets, X: Floats, start: Floats, alpha: float = 0.0, free: int = 0
) -> tuple[Floats, bool]:
    """Minimise ``-log-likelihood / n + alpha * |b[free:]|_1``; return b, and whether it converged.

    Each proximal Newton step is on the columns that are in use or break the optimality conditions.
    """
    n = sets.weights.sum()
    penalised = np.arange(X.shape[1]) >= free

    def objective(b: Floats, step: Floats, length: Floats) -> Floats:
        b = b + length * step
        return np.asarray(-Likelihood(sets, X @ b).log / n + alpha * np.abs(b[penalised]).sum())

    b = start
    solver = Solver(free)
    for _ in range(_MAX_STEPS):
        here = Likelihood(sets, X @ b)
        score = here.score(X) / n
        active = ~penalised | (b != 0) | (np.abs(score) > alpha)
        if not active.any():
            return b, True
        gram = here.information(X[:, active]) / n
        cross = score[active] + gram @ b[active]
        goal = solver.solve(gram[None], cross[None], np.array([alpha]), b[None, active], _TOLERANCE)
        step = np.zeros(len(b))
        step[active] = goal[0, :, 0] - b[active]
        along = partial(objective, b, step)
        before = along(np.zeros(()))
        length, after = step_halving(along, before)
        b = b + length * step
        if not before - after > _TOLERANCE:
            return b, True
    return b, False
