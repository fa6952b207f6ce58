"""The debiased Lasso, with variances that allow any pattern of noise.

Coefficient j is corrected by one Newton step along a direction z_j: the residual of column j on
the other columns that could confound it. With few columns those are all of them. With many, they
are the Lasso's support and the columns that stay clearly correlated with j given that support.
"""

import numpy as np
from scipy.special import expit

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.solver import least_squares
from fairm_stats.moments.sums import Y

_ROWS_PER_COLUMN = 10  # rows, or rows of the rarer class, that make a column cheap to adjust for
_MAX_NEIGHBOURS = 20
_BLOCK = 256
_RIDGE = 1e-11
_UNIDENTIFIED = 1e-8  # the share of a column that the others leave unexplained


def debias(lasso: Lasso, fit: Fit, columns: Ints, targets: Ints) -> tuple[Floats, Floats]:
    """Return estimates and standard errors on the data's scale: the intercept's, then `targets`'.

    `columns` are all that the fit could use. What cannot be identified is NaN.
    """
    places = 1 + np.searchsorted(columns, targets)

    def step_from(start: Fit) -> Floats:
        step = _NewtonStep(lasso, start, columns)
        blocks = [step.of_slopes(places[i : i + _BLOCK]) for i in range(0, len(places), _BLOCK)]
        return np.hstack([step.of_intercept(), *blocks])

    shifts, errors = step_from(fit)
    if lasso.penalty.binomial:
        # Shrunken log-odds overstate the information in each row, and give intervals too narrow.
        errors = step_from(_unshrunk(lasso, fit))[1]
    scaling = lasso.moments.scaling
    level, slopes = fit.on_data_scale(scaling)
    scale = np.append(1, scaling.scale[targets])
    return np.append(level, slopes[targets]) + shifts / scale, errors / scale


def _unshrunk(lasso: Lasso, fit: Fit) -> Fit:
    """Take one unpenalised Newton step on the columns in use."""
    table, _ = _weighted_table(lasso, fit, fit.support)
    table[:, 0] *= lasso.penalty.intercept
    change = least_squares(table[:-1].T @ table[:-1], table[-1])
    coef = fit.coef.copy()
    coef[fit.support] += change[1:]
    origin = lasso.moments.origin(fit.support, lasso.penalty.intercept)
    return Fit(coef, fit.intercept + change[0] - origin @ change[1:])


class _NewtonStep:
    """Weighted least squares of the fit's residuals, with the base columns partialled out.

    The table holds a constant and the columns, times the root of the working weights. Its last row
    is the gradient of the loss, which thereby follows every linear operation on the columns.
    """

    def __init__(self, lasso: Lasso, fit: Fit, columns: Ints) -> None:
        moments, self.intercept = lasso.moments, lasso.penalty.intercept
        table, residuals = _weighted_table(lasso, fit, columns)
        self.n = n = len(residuals)
        self.sampled = n / moments.n
        self.zero = np.append(1.0, moments.origin(columns, intercept=False))
        rate = moments.scaling.mean[-1]
        evidence = n * min(rate, 1 - rate) if lasso.penalty.binomial else n
        self.few = len(columns) * _ROWS_PER_COLUMN <= evidence
        self.in_base = np.append(self.intercept, self.few | (fit.coef[columns] != 0))

        base = table[:, self.in_base]
        gram = base[:n].T @ base[:n]
        self.inverse = np.linalg.inv(gram + _RIDGE * np.diag(gram.diagonal()))
        self.duals = base @ self.inverse
        self.loadings = base[:n].T @ table[:n]
        self.lengths = _squared_lengths(table[:n])
        table -= self.duals @ self.loadings
        self.rest, self.rest_lengths = table, _squared_lengths(table[:n])

        leverage = np.einsum("ij,ij->i", self.duals[:n], base[:n])
        residuals = residuals - self.duals[:n] @ (base[:n].T @ residuals)
        self.noise = (residuals / np.maximum(1 - leverage, 1e-3)) ** 2  # as in HC3

    def _along(self, z: Floats) -> Floats:
        return np.array([z[self.n], np.sqrt(self.sampled * self.noise @ z[: self.n] ** 2)])

    def of_intercept(self) -> Floats:
        """Return the correction and the standard error of the intercept on the data's scale."""
        if not self.intercept:
            return np.full((2, 1), np.nan)
        return self._along(self.duals @ self.zero[self.in_base, None])

    def of_slopes(self, places: Ints) -> Floats:
        """Return the corrections and the standard errors of columns of the table."""
        own = self.in_base[places]
        among_base = (np.cumsum(self.in_base) - 1)[places[own]]
        z = self.rest[:, places]
        z[:, own] = self.duals[:, among_base] / self.inverse.diagonal()[among_base]
        if not self.few:
            # Each column's coefficient on the target, in its regression on the base.
            slopes = np.zeros((len(places), self.rest.shape[1]))
            slopes[own] = self.inverse[among_base] @ self.loadings
            self._adjust_for_neighbours(z, places, slopes)
        lengths = _squared_lengths(z[: self.n])
        lengths[lengths <= _UNIDENTIFIED * self.lengths[places]] = np.nan
        return self._along(z / lengths)

    def _adjust_for_neighbours(self, z: Floats, places: Ints, slopes: Floats) -> None:
        """Regress out of each direction the columns whose partial correlation exceeds chance."""
        n, lengths = self.n, _squared_lengths(z[: self.n])[:, None]
        covariances = z[:n].T @ self.rest[:n] + slopes * lengths
        variances = self.rest_lengths + slopes**2 * lengths
        squares = covariances**2 / (lengths * variances + 1e-300)
        squares[:, self.in_base] = 0
        squares[:, 0] = 0  # the constant, in a model that has none
        squares[np.arange(len(places)), places] = 0
        limit = 2 * np.log(len(self.in_base)) / n
        for i in np.flatnonzero(squares.max(axis=1) > limit):
            near = np.argsort(-squares[i])[: min(_MAX_NEIGHBOURS, n // _ROWS_PER_COLUMN)]
            near = near[squares[i, near] > limit]
            others = self.rest[:, near] + np.outer(z[:, i], slopes[i, near])
            z[:, i] -= others @ least_squares(others[:n].T @ others[:n], others[:n].T @ z[:n, i])


def _weighted_table(lasso: Lasso, fit: Fit, columns: Ints) -> tuple[Floats, Floats]:
    """Return the table that `_NewtonStep` describes, and the Pearson residuals."""
    moments = lasso.moments
    y, z = moments.response(), moments.rows(columns)
    n, eta = len(y), fit.intercept + z @ fit.coef[columns]
    origin = moments.origin(columns, lasso.penalty.intercept)
    table = np.ones((n + 1, len(columns) + 1), order="F")
    np.subtract(z, origin, out=table[:n, 1:])
    if lasso.penalty.binomial:
        mu = expit(eta)
        root = np.sqrt(np.maximum(mu * (1 - mu), 1e-10))
        table[:n] *= root[:, None]
        residuals = (y - mu) / root
    else:
        residuals = y - eta
    if n == moments.n:
        table[n] = residuals @ table[:n]
    else:  # the rows are a sample, but the moments give the gradient of all
        v = np.append(-fit.coef[columns], np.sqrt(moments.scaling.variance[-1]))
        covariances = moments.fold_grams(np.append(columns, Y)).sum(axis=0)[:-1] @ v / moments.n
        bias = moments.scaling.mean[-1] - fit.intercept
        table[n] = n * np.append(bias, covariances - origin * bias)
    return table, residuals


def _squared_lengths(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
