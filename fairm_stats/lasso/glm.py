"""Small regressions without an L1 penalty, by Newton's method.

statsmodels' GLM takes no normal prior, raises on separation, and is slow to call in a loop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family
from fairm_stats.moments.sums import group_sums
from fairm_stats.numerics.linalg import least_squares

_MAX_STEPS = 40
_MAX_HALVINGS = 40
_NO_WORSE = 1e-14  # the share by which rounding alone can raise an objective


def fit_glm(
    table: Floats,
    y: Floats,
    offset: Floats,
    weights: Floats,
    family: Family,
    precision: float = 0.0,
    groups: Ints | None = None,
    tol: float = 1e-10,
) -> tuple[Floats, Floats]:
    """Minimise ``weights @ deviance / 2 + precision * |b|**2 / 2``; return b and the predictor.

    Each of any `groups` gets an intercept of its own, under the same prior. Newton's method starts
    from the `offset`, and stops when a step gains less than `tol`.
    """
    model = _Model(table, y, weights, family, precision, groups)
    n_groups = 0 if groups is None else groups.max() + 1
    point = _Point(np.zeros(table.shape[1]), np.zeros(n_groups), offset)
    value = model.objective(point)
    for _ in range(_MAX_STEPS):
        step = model.newton_step(point)
        length, after = step_halving(partial(model.along, point, step), value)
        point = point.moved(step, length)
        gain = value - after
        value = after
        if not gain > tol:
            break
    return point.slopes, point.eta


def step_halving(objective: Callable[[Floats], Floats], before: Floats) -> tuple[Floats, Floats]:
    """Halve a step until it does no harm; return its length, and the objective there.

    `objective` takes the length, and is `before` at 0. With an array, each problem gets its own.
    After `_MAX_HALVINGS` next to nothing is left of a step, and it is taken as it is.
    """
    length = np.ones(np.shape(before))
    after = objective(length)
    for _ in range(_MAX_HALVINGS):
        no_worse = after <= before + _NO_WORSE * np.abs(before)
        if no_worse.all():
            break
        length = np.where(no_worse, length, length / 2)
        after = objective(length)
    return length, after


class _Point(NamedTuple):
    """The slopes, the groups' intercepts and the predictor; or a step in all three."""

    slopes: Floats
    levels: Floats
    eta: Floats

    def moved(self, step: "_Point", length: Floats) -> "_Point":
        return _Point(*(own + length * change for own, change in zip(self, step, strict=True)))


@dataclass(frozen=True)
class _Model:
    table: Floats
    y: Floats
    weights: Floats
    family: Family
    precision: float
    groups: Ints | None

    def objective(self, point: _Point) -> Floats:
        deviance = self.weights @ self.family.deviance(self.y, point.eta)
        prior = self.precision * (point.slopes @ point.slopes + point.levels @ point.levels)
        return (deviance + prior) / 2

    def along(self, point: _Point, step: _Point, length: Floats) -> Floats:
        return self.objective(point.moved(step, length))

    def newton_step(self, point: _Point) -> _Point:
        """Solve ``hessian @ step = gradient``.

        The groups' block of the Hessian is diagonal, so they are eliminated first. That centres the
        columns within groups, as in a fixed-effects regression.
        """
        rows = self.family.linearise(self.y, point.eta)
        information = self.weights * rows.information
        score = self.weights * rows.score
        root = self.table * np.sqrt(information[:, None])
        hessian = root.T @ root + self.precision * np.eye(len(point.slopes))
        gradient = score @ self.table - self.precision * point.slopes
        if self.groups is None:
            slopes = least_squares(hessian, gradient)
            return _Point(slopes, np.zeros(0), self.table @ slopes)

        group_hessian = np.bincount(self.groups, information) + self.precision
        group_gradient = np.bincount(self.groups, score) - self.precision * point.levels
        sums = group_sums(self.table, self.groups, len(point.levels), information)
        means = sums / group_hessian[:, None]
        slopes = least_squares(hessian - sums.T @ means, gradient - group_gradient @ means)
        levels = group_gradient / group_hessian - means @ slopes
        return _Point(slopes, levels, self.table @ slopes + levels[self.groups])
