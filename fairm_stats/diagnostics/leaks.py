"""Terms that give away the response, or the environment."""

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.moments.moments import Moments
from fairm_stats.screen.terms import Terms

_GLANCE, _LOOK = 40, 5_000  # rows
_FEWEST_ROWS = 30
_MAX_TURNS = 2  # of a transform that is not monotone, such as a square


def copies_of_response(moments: Moments, terms: Terms) -> Mask:
    """Mark the terms with a column that is a simple function of the response."""
    columns, n = np.flatnonzero(terms.fitted), len(moments.y)
    if n < _FEWEST_ROWS:
        return terms.mark([])
    for count in (_GLANCE, _LOOK):  # a glance rules out nearly all
        rows = np.linspace(0, n - 1, min(count, n)).astype(np.intp)
        rows = rows[np.argsort(moments.y[rows], kind="stable")]
        z = moments.rows(columns, rows)
        steps = np.diff(z, axis=0)
        steps = np.sign(steps) * (np.abs(steps) > 1e-12)
        tied = np.diff(moments.y[rows]) == 0
        turns = (steps[1:] * steps[:-1] < 0).sum(axis=0)
        possible = ~steps[tied].any(axis=0) & (turns <= _MAX_TURNS)
        columns = columns[possible]
        if not len(columns):
            return terms.mark([])
    steps, z = steps[:, possible], z[:, possible]
    monotone = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    smooth = (steps != 0).mean(axis=0) > 0.5
    # A rare column may by chance, or by a strong effect, mark the few highest responses.
    varied = np.minimum((z != z[0]).sum(axis=0), (z != z[-1]).sum(axis=0)) >= max(
        5, 0.05 * len(z) * (~tied).mean()
    )
    return terms.holding(columns[(monotone & varied) | smooth])


def recodes_of_environment(moments: Moments, terms: Terms) -> Mask:
    """Mark the factors and whole numbers that have one value in each environment, and its own."""
    found = terms.mark([])
    for term in np.flatnonzero(terms.of_environments).tolist():
        columns = np.flatnonzero(terms.of == term)
        means = moments.env_means(columns)
        values = means * np.sqrt(moments.scaling.variance[columns]) + moments.scaling.mean[columns]
        whole = np.allclose(values, values.round(), rtol=1e-12, atol=1e-6)
        found[term] = whole and len(np.unique(values.round(), axis=0)) == len(values)
    return found
