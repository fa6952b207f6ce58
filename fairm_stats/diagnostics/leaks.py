"""Terms that give away the response, or the environment."""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.moments import Moments
from fairm_stats.screen.terms import Terms

_FIRST_ROWS = 40  # these rule out nearly all columns, at little cost
_MOST_ROWS = 5_000
_FEWEST_ROWS = 30  # in fewer, a strong predictor can follow the order of y by chance
_MAX_TURNS = 2  # of a transform that is not monotone, such as a square
_SMOOTH = 0.5  # a column that moves in more than this share of its steps is no rare indicator
# A rare column may by chance, or by a strong effect, mark the few highest responses. So one that
# moves in few steps must leave each of its end values in this many rows, and this share of them.
_FEWEST_AWAY = 5
_LEAST_SHARE_AWAY = 0.05
_ROUNDING = 1e-12  # of a standardised column


class _AlongResponse(NamedTuple):
    """Some columns in the order of y: their values, the sign of each step, and where y is tied."""

    values: Floats
    steps: Floats
    tied: Mask

    @classmethod
    def of(cls, moments: Moments, columns: Ints, most_rows: int) -> "_AlongResponse":
        n = len(moments.y)
        rows = np.linspace(0, n - 1, min(most_rows, n)).astype(np.intp)
        rows = rows[np.argsort(moments.y[rows], kind="stable")]
        values = moments.rows(columns, rows)
        steps = np.diff(values, axis=0)
        signs = np.where(np.abs(steps) > _ROUNDING, np.sign(steps), 0)
        return cls(values, signs, np.diff(moments.y[rows]) == 0)

    def may_be_function(self) -> Mask:
        """Mark the columns that stay put where y does, and seldom turn between two steps."""
        turns = (self.steps[1:] * self.steps[:-1] < 0).sum(axis=0)
        return ~self.steps[self.tied].any(axis=0) & (turns <= _MAX_TURNS)

    def is_beyond_chance(self) -> Mask:
        """Mark the columns that move in most steps, or are monotone and not rare."""
        values, steps, tied = self
        smooth = (steps != 0).mean(axis=0) > _SMOOTH
        monotone = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
        away = np.minimum((values != values[0]).sum(axis=0), (values != values[-1]).sum(axis=0))
        # Where y is mostly tied, as a rare event is, a copy of it is rare too.
        untied_rows = len(values) * (~tied).mean()
        common = away >= max(_FEWEST_AWAY, _LEAST_SHARE_AWAY * untied_rows)
        return smooth | (monotone & common)


def copies_of_response(moments: Moments, terms: Terms) -> Mask:
    """Mark the terms with a column that is a simple function of the response."""
    if len(moments.y) < _FEWEST_ROWS:
        return terms.mark([])
    columns = np.flatnonzero(terms.fitted)
    columns = columns[_AlongResponse.of(moments, columns, _FIRST_ROWS).may_be_function()]
    if not len(columns):
        return terms.mark([])
    along = _AlongResponse.of(moments, columns, _MOST_ROWS)
    return terms.holding(columns[along.may_be_function() & along.is_beyond_chance()])


def recodes_of_environment(moments: Moments, terms: Terms) -> Mask:
    """Mark the factors and whole numbers that have one value in each environment, and its own."""
    found = terms.mark([])
    for term in np.flatnonzero(terms.of_environments).tolist():
        columns = np.flatnonzero(terms.of == term)
        means = moments.env_means(columns)
        values = means * np.sqrt(moments.scaling.variance[columns]) + moments.scaling.mean[columns]
        whole = np.allclose(values, values.round(), rtol=1e-12, atol=1e-6)
        distinct = len(np.unique(values.round(), axis=0)) == len(values)
        found[term] = whole and distinct
    return found
