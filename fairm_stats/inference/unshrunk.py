"""The point from which the debiasing step starts, and the columns that it adjusts for.

In a linear model one step from any point is exact. In any other, a step from the shrunken Lasso
falls short. So the columns that clearly matter, or all if they are few, are first fitted by maximum
likelihood. That can have no maximum, which is called separation.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.inference.directions import squared_lengths
from fairm_stats.inference.step import NewtonStep
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.separation import separating

# Of choosing the columns that clearly matter, and refitting them. The first choice is made at the
# shrunken fit, where weaker columns look smaller than they are.
_ROUNDS = 2
_ROWS_PER_BASE_COLUMN = 2  # with fewer, least squares on all columns leaves few residuals


class Unshrunk(NamedTuple):
    """A step, and which coefficients are separated; the first is the data's intercept."""

    step: NewtonStep
    separated: Mask


def unshrunk_step(lasso: Lasso, fit: Fit, columns: Ints) -> Unshrunk:
    """Return the step on `columns` from a point that the penalty has not shrunk."""
    start = lasso.coordinates(fit, columns)
    base = _base(lasso, columns, start)
    if lasso.family.is_linear:
        step = NewtonStep(lasso, columns, start, base, None)
        return Unshrunk(step, np.zeros(len(base), dtype=bool))
    if not lasso.affords(columns):
        return _from_clear_columns(NewtonStep(lasso, columns, start, base, fit.anchor))
    if fit.anchor is None:
        start = lasso.maximum_likelihood(columns, start, base)
    else:
        start = fit.anchor.point  # the maximum on all rows, of which only a sample is at hand
    step = NewtonStep(lasso, columns, start, base, fit.anchor)
    return Unshrunk(step, _separated(step, base))


def adjusts_for_all(lasso: Lasso, columns: Ints) -> bool:
    """Say whether the columns are few enough for every estimate to be adjusted for them all."""
    return lasso.affords(columns) and len(lasso.moments.y) > _ROWS_PER_BASE_COLUMN * len(columns)


def _base(lasso: Lasso, columns: Ints, start: Floats) -> Mask:
    """Mark what every estimate is adjusted for: all columns if they are few, else those in use."""
    if adjusts_for_all(lasso, columns):
        return _with_unpenalised(lasso, columns, np.ones(len(columns), dtype=bool))
    return _with_unpenalised(lasso, columns, start[1:] != 0)


def _with_unpenalised(lasso: Lasso, columns: Ints, chosen: Mask) -> Mask:
    """Mark among the constant and the columns those `chosen`, those kept, and any intercept."""
    kept = np.isin(columns, lasso.objective.kept)
    return np.append(lasso.objective.intercept, chosen | kept)


def _from_clear_columns(step: NewtonStep) -> Unshrunk:
    """Move a step's start to the maximum likelihood on the columns that clearly matter."""
    lasso = step.lasso
    columns = step.columns
    separated = np.zeros(len(step.start), dtype=bool)
    for _ in range(_ROUNDS):
        # A separated column has a Wald statistic near 0, however much it matters.
        free = _with_unpenalised(lasso, columns, _clearly_not_zero(step) | separated[1:])
        start = lasso.maximum_likelihood(columns, step.start, free)
        step = NewtonStep(lasso, columns, start, step.in_base | free, step.anchor)
        separated = _separated(step, free)
    if lasso.family.has_events:
        separated[1:] |= separates_alone(lasso, columns)
    return Unshrunk(step, separated)


def _clearly_not_zero(step: NewtonStep) -> Mask:
    """Mark the columns whose estimate after the step has a Wald statistic over 2 log(p).

    That is about the largest of p by chance. The variance is the model's own. A column that others
    determine has no direction, and so is marked if it is in use: its effect must stay in the fit.
    """
    p = len(step.start)
    z = step.directions.of_columns(np.arange(1, p))
    estimates = step.start[1:] + step.residuals @ z
    variances = step.dispersion * squared_lengths(z)
    return estimates**2 > 2 * np.log(p) * variances


def _separated(step: NewtonStep, free: Mask) -> Mask:
    """Mark those of the `free` coefficients along which the likelihood has no maximum."""
    lasso = step.lasso
    table = lasso.table(step.columns)[:, free]
    contrasts = np.eye(table.shape[1])
    if lasso.objective.intercept:
        contrasts[0] = step.intercept[free]
    separated = np.zeros(len(free), dtype=bool)
    separated[free] = separating(table, lasso.moments.y, step.mu, lasso.family, contrasts)
    return separated


def separates_alone(lasso: Lasso, columns: Ints) -> Mask:
    """Mark the columns that are at one end of their range in all events, or in all non-events.

    A factor's level with no event is one. Its likelihood has no maximum, whether or not the column
    was refitted, and its residuals are all alike, so that a robust variance would be far too small.
    """
    table = lasso.table(columns)[:, 1:]
    events = lasso.moments.y > 0
    classes = [events, ~events] if lasso.family.is_binary else [events]
    separates = np.zeros(len(columns), dtype=bool)
    for rows in classes:
        for end in (table.min(axis=0), table.max(axis=0)):
            at_end = (table[rows] == end).all(axis=0)
            if not lasso.objective.intercept:  # nothing would make up for a shift of all rows
                at_end &= np.isclose(end, 0)
            separates |= at_end
    return separates & (np.ptp(table, axis=0) > 0)
