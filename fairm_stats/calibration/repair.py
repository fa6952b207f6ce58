"""Repair the calibration of any predictions, in all subgroups at once.

With t the standardised linear prediction, each subgroup adds a + b t on the link's scale, and
everyone a curve: the sum of c_k |t - k| over a few knots. The a of everyone, of each attribute and
of each pair have one normal prior, and so have their b, and the c. Each prior's variance is set to

    sum(coefficient**2) / (effective degrees of freedom + 1),

which is MacKay's rule but for the 1. That sends it to 0 where the rows show nothing, and so keeps
small samples from harm. Predictions that are grossly off are first given a new level and slope.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.calibration.outcomes import Outcomes, held_inside
from fairm_stats.calibration.subgroups import Subgroups
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm, step_halving
from fairm_stats.moments import clusters
from fairm_stats.moments.sums import group_sums

KNOTS = np.array([-1, -0.5, 0, 0.5, 1])
_REACH = 2.5  # of t; beyond it the curve is flat, as few rows lie there
_FIRST_VARIANCE = 0.01
_NO_VARIANCE = 1e-8  # a prior this narrow holds its coefficients at 0
_MAX_STEPS = 20
_UPDATES = 4  # of the variances, for each Newton step
_TOLERANCE = 1e-3  # of a step in the linear predictor, as a root mean square
_GROSS = 50  # a fall in the deviance, over the dispersion, that chance never gives
_LEAST_DISPERSION = 1e-9  # of var(y), since a repair may leave no error at all
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Repair:
    """What is added to a linear prediction. It holds no rows.

    Attributes
    ----------
    definitions : ndarray, shape (G, attributes)
        The subgroups.
    levels, slopes, curve : ndarray
        a and b for each subgroup, and c for each knot.
    centre, scale : float
        What standardises the linear prediction.
    """

    definitions: Ints
    levels: Floats
    slopes: Floats
    curve: Floats
    centre: float
    scale: float

    def change(self, eta: Floats, codes: Ints) -> Floats:
        """Return it for rows with some attributes; `eta` is of a rate, if there is an exposure."""
        terms = _Terms(Subgroups.defined(self.definitions, codes), (eta - self.centre) / self.scale)
        return terms.times(np.concatenate([self.levels, self.slopes, self.curve]))


def linear_prediction(predicted: Floats, family: Family) -> Floats:
    """Put predictions on the link's scale."""
    return family.link(held_inside(predicted, family))


def fit_repair(outcomes: Outcomes, subgroups: Subgroups) -> Repair:
    """Find the posterior mode by Newton's method, and update the priors between its steps."""
    family = outcomes.family
    y = outcomes.y
    weights = _independent_weights(outcomes, subgroups.cell)
    eta = linear_prediction(outcomes.mean, family)
    of_rate = linear_prediction(outcomes.rate, family)
    centre = float(np.average(of_rate, weights=weights))
    scale = float(np.sqrt(np.average((of_rate - centre) ** 2, weights=weights)))
    if scale <= _ROUNDING * abs(centre):  # constant predictions have t = 0
        centre, scale = float(of_rate[0]), 1.0
    t = (of_rate - centre) / scale
    terms = _Terms(subgroups, t)
    level, slope = _gross_change(outcomes, eta, t, weights) or (0.0, 0.0)
    eta = eta + level + slope * t

    # Coefficients are in units of the noise of a measurement, so that its own unit does not matter.
    unit = np.sqrt(_dispersion(outcomes, eta, weights)) if family.is_linear else 1.0
    prior = terms.priors()
    variances = np.full(prior.max() + 1, _FIRST_VARIANCE)
    theta = np.zeros(len(prior))

    def objective(eta: Floats, theta: Floats, w: Floats, step: Floats, length: Floats) -> Floats:
        deviance = w @ family.deviance(y, eta + length * unit * terms.times(step))
        return deviance + np.sum((theta + length * step) ** 2 / variances[prior])

    for _ in range(_MAX_STEPS):
        w = weights / _dispersion(outcomes, eta, weights)
        rows = family.linearise(y, eta)
        hessian = unit**2 * terms.gram(w * rows.information)
        target = unit * terms.transposed(w * rows.score) + hessian @ theta
        for _ in range(_UPDATES):
            variances = _updated(prior, *_posterior(hessian, target, variances[prior]))
        step = _posterior(hessian, target, variances[prior])[0] - theta
        along = partial(objective, eta, theta, w, step)
        length, _ = step_halving(along, along(np.zeros(())))
        theta = theta + length * step
        moved = length * terms.times(step)
        eta = eta + unit * moved
        if np.sqrt(np.mean(moved**2)) < _TOLERANCE:
            break
    levels, slopes, curve = terms.split(unit * theta)
    levels[0] += level  # the first subgroup is everyone
    slopes[0] += slope
    return Repair(subgroups.definitions, levels, slopes, curve, centre, scale)


def _gross_change(
    outcomes: Outcomes, eta: Floats, t: Floats, weights: Floats
) -> tuple[float, float] | None:
    """Return everyone's a and b by maximum likelihood, if the evidence for them is overwhelming.

    From so far off, the error would pass for noise, and the priors would close before it is mended.
    """
    family = outcomes.family
    y = outcomes.y
    table = np.column_stack([np.ones(len(t)), t])
    # Start from predictions that are all alike, as those given may be 0 and 1.
    undo = -np.linalg.lstsq(table, linear_prediction(outcomes.rate, family))[0]
    undo[0] += family.level(y, eta + table @ undo, weights)
    ridge = 0 if family.is_linear else _FIRST_VARIANCE  # keeps separated classes finite
    change, after = fit_glm(table, y, eta + table @ undo, weights, family, ridge)
    gain = weights @ (family.deviance(y, eta) - family.deviance(y, after))
    level, slope = undo + change
    return (level, slope) if gain > _GROSS * _dispersion(outcomes, after, weights) else None


def _independent_weights(outcomes: Outcomes, cell: Ints) -> Floats:
    """Scale the weights to the number of independent rows that they are worth within cells."""
    unit = clusters.units(outcomes.cluster, cell)
    residuals = outcomes.residuals
    residuals = residuals - (np.bincount(cell, residuals) / np.bincount(cell))[cell]
    return clusters.independent(
        outcomes.weights, unit, float(clusters.correlation(residuals, unit))
    )


def _dispersion(outcomes: Outcomes, eta: Floats, weights: Floats) -> float:
    """Return the squared residuals over their variance in the family; 1 if it has no dispersion.

    That is the lesser of two estimates. One tiny prediction inflates the first, and one huge
    prediction the second.
    """
    family = outcomes.family
    if not family.has_dispersion:
        return 1.0
    mean = held_inside(family.mean(eta), family)
    squares = weights * (outcomes.y - mean) ** 2
    variance = family.variance(mean)
    estimate = min(np.sum(squares / variance) / weights.sum(), squares.sum() / (weights @ variance))
    least = _LEAST_DISPERSION * np.var(outcomes.y) if family.is_linear else _LEAST_DISPERSION
    return max(estimate, least, _ROUNDING**3)


def _posterior(hessian: Floats, target: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return the mode of the quadratic under the prior, and each coefficient's effective df."""
    free = variances > _NO_VARIANCE
    sd = np.sqrt(variances[free])
    mode, df = np.zeros((2, len(target)))
    if free.any():
        precision = hessian[np.ix_(free, free)] * np.outer(sd, sd) + np.eye(len(sd))
        covariance = np.linalg.inv(precision)
        mode[free] = sd * (covariance @ (sd * target[free]))
        df[free] = 1 - covariance.diagonal()
    return mode, df


def _updated(prior: Ints, mode: Floats, df: Floats) -> Floats:
    return np.maximum(np.bincount(prior, mode**2) / (np.bincount(prior, df) + 1), _NO_VARIANCE)


class _Terms:
    """The design Z of the repair, which is never formed: columns for the a, the b and the c."""

    def __init__(self, subgroups: Subgroups, t: Floats) -> None:
        self._subgroups = subgroups
        self._t = t
        self._hinges = np.abs(t.clip(-_REACH, _REACH)[:, None] - KNOTS)

    def split(self, theta: Floats) -> list[Floats]:
        count = len(self._subgroups.definitions)
        return np.split(theta, [count, 2 * count])

    def priors(self) -> Ints:
        """Number the prior of each coefficient."""
        kind = np.empty(len(self._subgroups.definitions), dtype=np.intp)
        for number, (places, _) in enumerate(self._subgroups.kinds()):
            kind[places] = number
        count = kind.max() + 1
        return np.concatenate([kind, count + kind, np.full(len(KNOTS), 2 * count)])

    def times(self, theta: Floats) -> Floats:
        """Return Z theta."""
        levels, slopes, curve = self.split(theta)
        of_cell = self._subgroups.members.T
        cell = self._subgroups.cell
        return (of_cell @ levels)[cell] + (of_cell @ slopes)[cell] * self._t + self._hinges @ curve

    def transposed(self, values: Floats) -> Floats:
        """Return Z' values."""
        sums = self._subgroups.sums
        return np.concatenate([sums(values), sums(values * self._t), values @ self._hinges])

    def gram(self, w: Floats) -> Floats:
        """Return Z' diag(w) Z, from sums by cell."""
        members = self._subgroups.members
        cell = self._subgroups.cell
        powers = w, w * self._t, w * self._t**2
        aa, ab, bb = (((members * np.bincount(cell, p)) @ members.T).toarray() for p in powers)
        ac, bc = (members @ group_sums(self._hinges, cell, members.shape[1], p) for p in powers[:2])
        cc = (self._hinges.T * w) @ self._hinges
        return np.block([[aa, ab, ac], [ab, bb, bc], [ac.T, bc.T, cc]])
