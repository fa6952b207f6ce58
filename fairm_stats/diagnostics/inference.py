"""The debiased Lasso.

Coefficient j is corrected by a Newton step along a direction z_j: the residual of column j on the
other columns that could confound it. With few columns those are all of them. With many, they are
the Lasso's support and the columns that stay clearly correlated with j given that support.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.diagnostics.variances import Noise
from fairm_stats.lasso.families import BINOMIAL, GAUSSIAN
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.newton import separating
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.solver import least_squares
from fairm_stats.moments.sums import Y, group_rows

_ROWS_PER_COLUMN = 10  # rows, or events, that make a column cheap to adjust for
_MAX_NEIGHBOURS = 20
_BLOCK_CELLS = 2_000_000
_RIDGE = 1e-11
_UNIDENTIFIED = 1e-8  # the share of a column that the others leave unexplained
_FEWEST_EVENTS = 5
_FEWEST_UNITS = 1.5

COLLINEAR = "other columns determine it"
FEW_ROWS = "it rests on one row, event or cluster"
FEW_EVENTS = f"there are under {_FEWEST_EVENTS} events, or non-events"
SEPARATED = "separation: it predicts some rows perfectly"
BETWEEN = "carries the differences among environments"


class Inference(NamedTuple):
    """Debiased estimates on the data's scale: the intercept's, then those of some columns.

    `note` says why an estimate is NaN, or that its variance is between environments.
    """

    estimate: Floats
    error: Floats
    df: Floats
    note: Floats
    covariance: Floats | None


def debias(lasso: Lasso, fit: Fit, columns: Ints, targets: Ints, joint: bool) -> Inference:
    """Make inference on `targets`, among all the `columns` that the fit could use."""
    moments, step = lasso.moments, _unshrunk_step(lasso, fit, columns)
    in_use = step.directions(1 + np.searchsorted(columns, fit.support))
    differ = step.noise.environments_differ(step.root, in_use)
    places, size = 1 + np.searchsorted(columns, targets), max(_BLOCK_CELLS // len(step.root), 8)
    parts, influences = [], []
    for start in range(-size, len(places), size):
        z = step.directions(places[start : start + size]) if start >= 0 else step.of_intercept()
        spread = step.noise.spread(z, differ)
        parts.append([step.residuals @ z, np.sqrt(_squared_lengths(spread.influence)), *spread[1:]])
        influences += [spread.influence] * joint
    change, error, df, units, between = map(np.concatenate, zip(*parts, strict=True))

    scale = np.append(1, moments.scaling.scale[targets])
    estimate = (np.append(step.zero @ step.start, step.start[places]) + change) / scale
    separated = np.append(step.separated[0], step.separated[places])
    reasons = {
        FEW_EVENTS: np.full(len(scale), step.events < _FEWEST_EVENTS),
        SEPARATED: separated,
        COLLINEAR: units > 1e200,
        FEW_ROWS: units < _FEWEST_UNITS,
    }
    known = np.where(np.any([*reasons.values()], axis=0), np.nan, 1)
    note = np.select([*reasons.values(), between], [*reasons, BETWEEN], "")
    covariance = None
    if joint:
        influence = np.hstack(influences) / scale * known
        covariance = influence.T @ influence
    return Inference(estimate * known, error / scale * known, df * known, note, covariance)


def _unshrunk_step(lasso: Lasso, fit: Fit, columns: Ints) -> "_NewtonStep":
    """Return the step from a point that the penalty has not shrunk.

    In a linear model any point will do. Otherwise one step is too short, so the columns that
    clearly matter, or all if they are few, are first fitted by maximum likelihood.
    """
    moments, family = lasso.moments, lasso.family
    origin = moments.origin(columns, lasso.objective.intercept)
    start = np.append(fit.intercept + origin @ fit.coef[columns], fit.coef[columns])
    start[0] *= lasso.objective.intercept
    base = np.append(
        lasso.objective.intercept, (start[1:] != 0) | np.isin(columns, lasso.objective.kept)
    )
    events = min((moments.y != 0).sum(), (moments.y == 0).sum() if family is BINOMIAL else np.inf)
    evidence = len(moments.y) if family is GAUSSIAN else events
    few = (
        len(columns) * _ROWS_PER_COLUMN <= evidence
        or len(columns) <= _ROWS_PER_COLUMN
        or lasso.objective.alpha == 0
    )
    base[1:] |= few and len(columns) < len(moments.y) / 2
    if family is GAUSSIAN:
        return _NewtonStep(lasso, columns, start, base, np.inf)
    step, free = _NewtonStep(lasso, columns, start, base, events), base.copy()
    for _ in range(1 if few else 2):
        if not few:
            z = step.directions(np.arange(1, len(base)))
            clear = (step.start[1:] + step.residuals @ z) ** 2 > 2 * np.log(
                len(base)
            ) * _squared_lengths(z) * step.dispersion
            free[1:] = clear & _squared_lengths(z).astype(bool) | np.isin(
                columns, lasso.objective.kept
            )
            base |= free
        step = step.refitted(free, base)
    return step


class _NewtonStep:
    """Weighted least squares of the residuals at `start`, with the `base` columns partialled out.

    The table holds a constant and the columns, times the root of the working weights.
    """

    def __init__(
        self, lasso: Lasso, columns: Ints, start: Floats, base: Mask, events: float
    ) -> None:
        moments, family = lasso.moments, lasso.family
        self.lasso, self.columns, self.start, self.in_base, self.events = (
            lasso,
            columns,
            start,
            base,
            events,
        )
        self.zero = np.append(1.0, moments.origin(columns, intercept=False))
        self.separated = np.zeros(len(base), dtype=bool)
        table = self._table()
        mu = family.mean(table @ start + moments.offset)
        variance = np.maximum(family.variance(mu), 1e-10)
        self.root = np.sqrt(moments.mass * variance)
        table *= self.root[:, None]
        self.residuals = (moments.y - mu) / variance * self.root
        if moments.sampled:
            self._match_gradients(table)

        fitted = table[:, base]
        gram = fitted.T @ fitted
        values, axes = np.linalg.eigh(gram + _RIDGE * np.diag(gram.diagonal()))
        whiten = axes / np.sqrt(np.maximum(values, 1e-16 * values.max(initial=0.0)))
        basis, self.inverse = fitted @ whiten, whiten @ whiten.T
        self.duals, self.loadings = basis @ whiten.T, fitted.T @ table
        self.lengths = _squared_lengths(table)
        table -= (self.loadings.T @ self.duals.T).T  # in the table's own memory order
        self.rest, self.rest_lengths = table, _squared_lengths(table)
        left = self.residuals - basis @ (self.residuals @ basis)
        kurtosis = (
            1 / variance - 4 if family is BINOMIAL else 2 + (family is not GAUSSIAN) / variance
        )
        self.noise = Noise(moments, basis, left, np.maximum(kurtosis, 2))
        self.dispersion = 1.0 if family is BINOMIAL else np.mean(left**2)

    def _table(self) -> Floats:
        moments = self.lasso.moments
        table = np.ones((len(moments.y), len(self.start)), order="F")
        origin = moments.origin(self.columns, self.lasso.objective.intercept)
        np.subtract(moments.rows(self.columns), origin, out=table[:, 1:])
        return table

    def refitted(self, free: Mask, base: Mask) -> "_NewtonStep":
        """Return the step from the maximum likelihood on the columns `free`."""
        moments, family = self.lasso.moments, self.lasso.family
        table, start = self._table()[:, free], self.start * free
        change, eta = fit_glm(
            table, moments.y, table @ start[free] + moments.offset, moments.mass, family
        )
        start[free] += change
        step = _NewtonStep(self.lasso, self.columns, start, base, self.events)
        contrasts = np.eye(table.shape[1])
        contrasts[: int(free[0])] = self.zero[free]
        step.separated[free] = separating(table, moments.y, family.mean(eta), family, contrasts)
        return step

    def _match_gradients(self, table: Floats) -> None:
        """Move the residuals of sampled rows, so that each environment has its exact gradient."""
        moments, b = self.lasso.moments, self.start[1:]
        origin = moments.origin(self.columns, self.lasso.objective.intercept)
        index, v = np.append(self.columns, Y), np.append(-b, np.sqrt(moments.scaling.variance[-1]))
        bias, sums = (
            moments.scaling.mean[-1] - self.start[0] + origin @ b,
            moments.env_sums[:, index],
        )
        totals = sums @ v + bias * moments.sizes
        products = (moments.env_grams(index) @ v + bias * sums)[:, :-1] - np.outer(totals, origin)
        for e, rows in group_rows(moments.env):
            own = table[rows]
            gap = np.append(totals[e], products[e]) - self.residuals[rows] @ own
            self.residuals[rows] += own @ least_squares(own.T @ own, gap)

    def of_intercept(self) -> Floats:
        """Return the direction of the intercept on the data's scale; 0 if there is none."""
        return self.duals @ self.zero[self.in_base, None] * self.in_base[0]

    def directions(self, places: Ints) -> Floats:
        """Return the directions of columns of the table; 0 for any that is not identified."""
        own = self.in_base[places]
        among_base = (np.cumsum(self.in_base) - 1)[places[own]]
        z = self.rest[:, places]
        z[:, own] = self.duals[:, among_base] / self.inverse.diagonal()[among_base]
        if not self.in_base[1:].all():
            # Each column's coefficient on the target, in its regression on the base.
            slopes = np.zeros((len(places), self.rest.shape[1]))
            slopes[own] = self.inverse[among_base] @ self.loadings
            self._adjust_for_neighbours(z, places, slopes)
        lengths = _squared_lengths(z)
        return z / np.where(lengths > _UNIDENTIFIED * self.lengths[places], lengths, np.inf)

    def _adjust_for_neighbours(self, z: Floats, places: Ints, slopes: Floats) -> None:
        """Regress out of each direction the columns whose partial correlation exceeds chance."""
        n, lengths = len(z), _squared_lengths(z)[:, None]
        covariances = z.T @ self.rest + slopes * lengths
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
            z[:, i] -= others @ least_squares(others.T @ others, others.T @ z[:, i])


def _squared_lengths(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
