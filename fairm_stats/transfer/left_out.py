"""Refit the columns in use without each environment, and within environments.

About the fit's coefficients b0, half the deviance is ``d' H d / 2 - g' d`` to second order in
d = b - b0, with the information H and the score g. Both are sums over environments, so leaving one
out is a subtraction. Each refit is a Lasso on that quadratic at the fit's penalty, which is exact
for a linear model and one Newton step otherwise.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.solver import Solver
from fairm_stats.moments.sums import group_rows
from fairm_stats.numerics.linalg import on_support

_BATCH_CELLS = 100_000  # of the Gram matrices in one call of the solver, since calls cost most
_TOLERANCE = 1e-10  # of the solver
_ROUNDING = 1e-9  # of a column's information: what the subtraction leaves where there is none


class LeftOut(NamedTuple):
    """What the refits show, for m standardised columns in use.

    Attributes
    ----------
    eta : ndarray, shape (n,)
        Each row's linear predictor, from the refit without its environment.
    within : ndarray, shape (m,)
        How the slopes change when each environment has a level of its own.
    information : ndarray, shape (1 + m, 1 + m)
        H, for the level and the slopes, at a dispersion of 1.
    """

    eta: Floats
    within: Floats
    information: Floats


def leave_one_out(lasso: Lasso, fit: Fit, table: Floats) -> LeftOut:
    """Refit on a `table` of a constant and the columns in use, ordered by `Lasso.ordered`.

    Without environment e, the quadratic has ``H - H_e`` and ``g - g_e``. Within environments, their
    levels are integrated out. With h_e for the first row of H_e, that takes the sum of
    ``h_e h_e' / (h_e0 + c)`` from H, and of ``h_e g_e0 / (h_e0 + c)`` from g. c is the information
    in one event or row. As a prior on the levels, it lets a trait of environments keep its slope.
    """
    moments = lasso.moments
    eta = lasso.eta(fit)
    quadratic = _Quadratic(lasso, fit, table, eta)
    information = quadratic.information
    score = quadratic.score
    on_all_rows = quadratic.change(information, score)  # 0, unless the fit was made another way
    level_prior = lasso.family.one_event(moments.y)

    information_between = np.zeros(information.shape)
    score_between = np.zeros(score.shape)
    envs = [rows for _, rows in group_rows(moments.env)]
    batch_size = max(_BATCH_CELLS // information.size, 1)
    for first in range(0, len(envs), batch_size):
        batch = slice(first, first + batch_size)
        informations = np.array([quadratic.information_in(rows) for rows in envs[batch]])
        scores = np.array([quadratic.score_in(rows) for rows in envs[batch]])
        sizes = moments.sizes[batch]
        changes = quadratic.changes(information - informations, score - scores, moments.n - sizes)
        for rows, change in zip(envs[batch], changes, strict=True):
            eta[rows] += table[rows] @ (change - on_all_rows)

        totals = informations[:, 0]  # h_e
        means = totals / (totals[:, :1] + level_prior)
        information_between += means.T @ totals
        score_between += scores[:, 0] @ means

    within = quadratic.change(information - information_between, score - score_between)
    return LeftOut(eta, (within - on_all_rows)[1:], information)


class _Quadratic:
    """The deviance to second order about a fit, and the Lasso on it."""

    def __init__(self, lasso: Lasso, fit: Fit, table: Floats, eta: Floats) -> None:
        moments = lasso.moments
        each = lasso.family.linearise(moments.y, eta)
        columns, kept = lasso.ordered(fit.support)
        self._table = table
        self._row_information = moments.mass * each.information
        self._row_scores = moments.mass * each.score
        self._n = moments.n
        self._start = np.append(0, fit.coef[columns])  # b0; the level counts from the fit's
        self._solver = Solver(free=1 + kept)
        self._alphas = np.nan_to_num([fit.alpha])
        self._relaxation = fit.relaxation
        self.information = self.information_in(slice(None))
        self.score = self.score_in(slice(None))

    def information_in(self, rows: Ints | slice) -> Floats:
        """Return the part of H from some rows."""
        table = self._table[rows]
        return (table.T * self._row_information[rows]) @ table

    def score_in(self, rows: Ints | slice) -> Floats:
        """Return the part of g from some rows."""
        return self._row_scores[rows] @ self._table[rows]

    def changes(self, informations: Floats, scores: Floats, sizes: Floats) -> Floats:
        """Return the d that minimises ``(d' H d / 2 - g' d) / n + alpha |b0 + d|``, for a stack.

        Each is then relaxed towards least squares on its support, as far as the fit was.
        """
        present = informations.diagonal(axis1=1, axis2=2) > _ROUNDING * self.information.diagonal()
        both_present = present[:, :, None] & present[:, None]
        grams = np.where(both_present, informations / sizes[:, None, None], 0)
        cross = np.where(present, scores / sizes[:, None], 0) + grams @ self._start
        starts = np.tile(self._start, (len(grams), 1))
        coefs = self._solver.solve(grams, cross, self._alphas, starts, _TOLERANCE)[:, :, 0]
        if self._relaxation:
            for b, gram, own in zip(coefs, grams, cross, strict=True):
                b += self._relaxation * (on_support(gram, own, np.flatnonzero(b)) - b)
        return coefs - self._start

    def change(self, information: Floats, score: Floats) -> Floats:
        """Return d for one problem that has all the rows."""
        return self.changes(information[None], score[None], np.array([self._n]))[0]
