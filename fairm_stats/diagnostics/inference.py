"""The debiased Lasso.

Coefficient j is corrected by a Newton step along a direction z_j: the residual of column j on the
other columns that could confound it. With few columns those are all of them. With many, they are
the Lasso's support and the columns that stay clearly correlated with j given that support.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.diagnostics import drawn
from fairm_stats.diagnostics.cr2 import CR2, FEW_CLUSTERS, MOSTLY_SEEN
from fairm_stats.diagnostics.freedom import Freedom, combined_df
from fairm_stats.diagnostics.variances import Noise, Spread
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.lasso.lasso import ROWS_PER_COLUMN, Lasso
from fairm_stats.lasso.path import Anchor, Fit
from fairm_stats.lasso.separation import separating
from fairm_stats.moments.sums import group_rows
from fairm_stats.numerics.linalg import ROUNDING, least_squares
from fairm_stats.numerics.ratio import ratio_or_zero

_ROUNDS = 2  # of choosing the columns that clearly matter, and refitting them
_MAX_NEIGHBOURS = 20
_BLOCK_CELLS = 2_000_000
_UNIDENTIFIED = 1e-8  # the share of a column that the others leave unexplained
_FEWEST_EVENTS = 5
_FEWEST_ROWS = 1.5
_GEOMETRY_CELLS = 100_000  # that a saved file may hold

COLLINEAR = "other columns determine it"
FEW_ROWS = "it rests on one row or event"
SINGLE_CLUSTERS = "it rests on single clusters, which show nothing of how clusters vary"
FEW_EVENTS = f"there are under {_FEWEST_EVENTS} events, or non-events"
SEPARATED = "separation: it predicts some rows perfectly"
BETWEEN = "carries the differences among environments"


class Inference(NamedTuple):
    """Debiased estimates on the data's scale: the intercept's, then those of some columns.

    `note` says why an estimate is NaN, or that it clearly differs among environments. `covariance`
    and `freedom` are for those that have an estimate, and None unless they were asked for.
    """

    estimate: Floats
    error: Floats
    df: Floats
    note: Floats
    covariance: Floats | None
    freedom: Freedom | None


def debias(lasso: Lasso, fit: Fit, columns: Ints, targets: Ints, joint: bool) -> Inference:
    """Make inference on `targets`, among all the `columns` that the fit could use."""
    step = _unshrunk_step(lasso, fit, columns)
    in_use = step.directions(1 + np.searchsorted(columns, fit.support))
    differ = step.noise.environments_differ(step.root, in_use)
    pooling = step.error_of_pooling() if differ else None
    places = 1 + np.searchsorted(columns, targets)
    scale = np.append(1, lasso.moments.scaling.scale[targets])

    changes, identified, variances, spreads = [], [], [], []
    for z in step.blocks_of_directions(places):
        spread = step.noise.spread(z, pooling)
        changes.append(step.residuals @ z)
        identified.append(z.any(axis=0))
        variances.append(_squared_lengths(spread.robust) + _squared_lengths(spread.between))
        # The robust part has a row for each unit, which only a covariance matrix needs.
        spreads.append(spread if joint else spread._replace(robust=spread.robust[:0]))
    spread = Spread(*map(np.hstack, zip(*spreads, strict=True)))
    variance = np.concatenate(variances)
    estimate = np.append(step.zero @ step.start, step.start[places]) + np.concatenate(changes)
    share = _squared_lengths(spread.between) / np.where(variance > 0, variance, np.inf)
    df = combined_df(share, spread.df_robust, spread.df_between)

    reasons = {
        FEW_EVENTS: np.full(
            len(scale), lasso.family.has_events and lasso.evidence < _FEWEST_EVENTS
        ),
        SEPARATED: np.append(step.separated[0], step.separated[places]),
        COLLINEAR: ~np.concatenate(identified),
        FEW_ROWS: spread.rows < _FEWEST_ROWS,
        SINGLE_CLUSTERS: spread.on_single_clusters,
    }
    known = ~np.any([*reasons.values()], axis=0)
    note = np.select([*reasons.values(), spread.clearly_differs], [*reasons, BETWEEN], "")
    covariance = freedom = None
    if joint:
        between = (spread.between / scale)[:, known]
        robust = (spread.robust / scale)[:, known]
        covariance = robust.T @ robust + between.T @ between
        freedom = Freedom(spread.df_robust[known], spread.df_between[known], between)
        if step.noise.by_cluster is not None:
            z = np.hstack(list(step.blocks_of_directions(places)))
            freedom = _with_clusters(freedom, step.noise.by_cluster, (z / scale)[:, known])
    blank = np.where(known, 1, np.nan)
    error = np.sqrt(variance)
    return Inference(
        estimate / scale * blank, error / scale * blank, df * blank, note, covariance, freedom
    )


def _with_clusters(freedom: Freedom, cr2: CR2, z: Floats) -> Freedom:
    """Add how the estimates with the directions `z` rest on the clusters."""
    m = z.shape[1]
    if cr2.count <= FEW_CLUSTERS and cr2.count * m * (m + cr2.basis.shape[1]) <= _GEOMETRY_CELLS:
        freedom = replace(freedom, geometry=cr2.geometry(z))
    if len(unseen := cr2.unseen(z)):
        freedom = replace(freedom, unseen=unseen.T @ unseen - MOSTLY_SEEN * z.T @ z)
    return freedom


def _unshrunk_step(lasso: Lasso, fit: Fit, columns: Ints) -> "_NewtonStep":
    """Return the step from a point that the penalty has not shrunk.

    In a linear model any point will do. Otherwise one step is too short, so the columns that
    clearly matter, or all if they are few, are first fitted by maximum likelihood.
    """
    start, few = lasso.coordinates(fit, columns), lasso.affords(columns)
    kept = np.isin(columns, lasso.objective.kept)
    base = np.append(lasso.objective.intercept, (start[1:] != 0) | kept)
    if few and len(columns) < len(lasso.moments.y) / 2:
        base[1:] = True
    if few and fit.anchor is not None:  # the likelihood was maximised on all rows
        return _NewtonStep(lasso, columns, fit.anchor.point, base, fit.anchor).checked(base)
    step = _NewtonStep(lasso, columns, start, base, fit.anchor)
    if lasso.family.is_linear:
        return step
    if few:
        return step.refitted(base, base)
    for _ in range(_ROUNDS):
        free = np.append(lasso.objective.intercept, step.clearly_not_zero() | kept)
        base = base | free
        step = step.refitted(free, base)
    if lasso.family.has_events:
        step.separated[1:] |= _separates_alone(lasso, columns)
    return step


def _separates_alone(lasso: Lasso, columns: Ints) -> Mask:
    """Mark the columns that are at one end of their range in all events, or in all non-events.

    A factor's level with no event is one. Its likelihood has no maximum, whether or not the column
    was refitted, and its residuals are all alike, so that a robust variance would be far too small.
    """
    table = lasso.table(columns)[:, 1:]
    events = lasso.moments.y > 0
    separates = np.zeros(len(columns), dtype=bool)
    for rows in [events, ~events] if lasso.family.is_binary else [events]:
        for end in (table.min(axis=0), table.max(axis=0)):
            at_end = (table[rows] == end).all(axis=0)
            if not lasso.objective.intercept:  # nothing would make up for a shift of all rows
                at_end &= np.isclose(end, 0)
            separates |= at_end
    return separates & (np.ptp(table, axis=0) > 0)


class _NewtonStep:
    """Weighted least squares of the residuals at `start`, with the `base` columns partialled out.

    The table holds a constant and the columns, times the root of the working weights.
    """

    def __init__(
        self, lasso: Lasso, columns: Ints, start: Floats, base: Mask, anchor: Anchor | None
    ) -> None:
        moments, family = lasso.moments, lasso.family
        self.lasso, self.columns, self.anchor = lasso, columns, anchor
        self.start, self.in_base = start, base
        self.zero = np.append(1.0, moments.origin(columns, intercept=False))
        self.separated = np.zeros(len(base), dtype=bool)
        table = lasso.table(columns)
        self.eta = table @ start
        rows = family.linearise(moments.y, self.eta + moments.offset)
        rows = rows.floored(1e-10 * family.information(moments.y.mean()))
        self.mu = rows.mean
        self.root = np.sqrt(moments.mass * rows.information)
        table *= self.root[:, None]
        self.residuals = rows.residuals * self.root
        if moments.sampled:
            table = self._matched(table)
            self.matched_table = table.copy()

        fitted = table if base.all() else table[:, base]
        gram = fitted.T @ fitted
        values, axes = np.linalg.eigh(gram + ROUNDING * np.diag(gram.diagonal()))
        whiten = axes / np.sqrt(np.maximum(values, 1e-16 * values.max(initial=0.0)))
        basis = fitted @ whiten
        self.whiten, self.inverse = whiten, whiten @ whiten.T
        self.lengths = _squared_lengths(table)
        if not base[1:].all():  # what the base leaves of the other columns
            self.loadings = fitted.T @ table
            table -= (self.loadings.T @ whiten @ basis.T).T  # in the table's own memory order
            self.rest, self.rest_lengths = table, _squared_lengths(table)
        left = self.residuals - basis @ (self.residuals @ basis)
        self.dispersion = family.dispersion(left @ left / moments.copies.sum())
        kurtosis = family.kurtosis(
            rows.information, self.dispersion * moments.copies / moments.mass
        )
        self.noise = Noise(moments, basis, left, np.maximum(kurtosis, 3) - 1)

    def clearly_not_zero(self) -> Mask:
        """Mark the columns whose estimate, after this step, has z**2 > 2 log(p)."""
        z = self.directions(np.arange(1, len(self.start)))
        estimates, lengths = self.start[1:] + self.residuals @ z, _squared_lengths(z)
        limit = 2 * np.log(len(self.start)) * lengths * self.dispersion
        return (estimates**2 > limit) & (lengths > 0)

    def refitted(self, free: Mask, base: Mask) -> "_NewtonStep":
        """Return the step from the maximum likelihood on the columns `free`."""
        moments, family = self.lasso.moments, self.lasso.family
        table, start = self.lasso.table(self.columns)[:, free], self.start * free
        eta = table @ start[free] + moments.offset
        start[free] += fit_glm(table, moments.y, eta, moments.mass, family)[0]
        return _NewtonStep(self.lasso, self.columns, start, base, self.anchor).checked(free)

    def checked(self, free: Mask) -> "_NewtonStep":
        """Mark those of the columns `free` along which the likelihood has no maximum."""
        table = self.lasso.table(self.columns)[:, free]
        contrasts = np.eye(table.shape[1])
        if free[0]:
            contrasts[0] = self.zero[free]
        y, family = self.lasso.moments.y, self.lasso.family
        self.separated[free] = separating(table, y, self.mu, family, contrasts)
        return self

    def _matched(self, table: Floats) -> Floats:
        """Move the table and the residuals of sampled rows, to give the sums of all rows."""
        env = self.lasso.moments.env
        grams, gradients = drawn.exact_sums(
            self.lasso, self.columns, self.start, self.anchor, table, self.residuals
        )
        table = drawn.with_grams(table, env, grams)
        for e, rows in group_rows(env):
            own = self.residuals[rows]
            self.residuals[rows] = drawn.with_products(own, table[rows], gradients[e])
        return table

    def error_of_pooling(self) -> Floats:
        """Return what differences among environments add to each weighted residual's mean.

        If an environment's predictor is eta + d, the pooled mean is mu + mu'' E(d**2) / 2. So a
        pooled GLM is not the average environment's: counts get a higher intercept, and log-odds
        shrink. Here d is each environment's regression on eta, and its noise is taken off d**2.
        """
        family, env = self.lasso.family, self.lasso.moments.env
        if family.is_linear:
            return np.zeros(len(env))
        count = len(self.lasso.moments.sizes)
        halves = np.zeros((3, count))  # the coefficients of d**2 / 2 on 1, eta and eta**2
        for e, rows in group_rows(env):
            table = np.column_stack([np.ones(len(self.eta[rows])), self.eta[rows]])
            weights = np.linalg.pinv(table * self.root[rows, None], 1e-8)
            d = weights @ self.noise.residuals[rows]
            square = np.outer(d, d) - self.dispersion * weights @ weights.T
            halves[:, e] = square[0, 0] / 2, square[0, 1], square[1, 1] / 2
        halves *= count / (count - 1)
        half_square = halves[0, env] + halves[1, env] * self.eta + halves[2, env] * self.eta**2
        errors = (
            self.root
            * ratio_or_zero(family.mean_bend(self.mu), family.mean_slope(self.mu))
            * half_square
        )
        if self.anchor is None:
            return errors
        exact = (errors * self.root) @ self.lasso.table(self.columns)
        exact += np.tensordot(halves, self.anchor.missing_bends, axes=2)
        return drawn.with_products(errors, self.matched_table, exact)

    def blocks_of_directions(self, places: Ints) -> Iterator[Floats]:
        """Yield the direction of the intercept on the data's scale, and then those of `places`."""
        yield self._duals(self.zero[None, self.in_base]) * self.in_base[0]
        size = max(_BLOCK_CELLS // len(self.root), 8)
        for start in range(0, len(places), size):
            yield self.directions(places[start : start + size])

    def directions(self, places: Ints) -> Floats:
        """Return the directions of columns of the table; 0 for any that is not identified."""
        own = self.in_base[places]
        among_base = (np.cumsum(self.in_base) - 1)[places[own]]
        contrasts = np.eye(len(self.inverse))[among_base]
        z = self._duals(contrasts / self.inverse.diagonal())
        if not self.in_base[1:].all():
            of_own, z = z, self.rest[:, places]
            z[:, own] = of_own
            # Each column's coefficient on the target, in its regression on the base.
            slopes = np.zeros((len(places), self.rest.shape[1]))
            slopes[own] = self.inverse[among_base] @ self.loadings
            self._adjust_for_neighbours(z, places, slopes)
        lengths = _squared_lengths(z)
        return z / np.where(lengths > _UNIDENTIFIED * self.lengths[places], lengths, np.inf)

    def _duals(self, contrasts: Floats) -> Floats:
        """Return the rows' weights in each contrast of the base's least-squares coefficients."""
        return (contrasts @ self.whiten @ self.noise.basis.T).T

    def _adjust_for_neighbours(self, z: Floats, places: Ints, slopes: Floats) -> None:
        """Regress out of each direction the columns whose partial correlation exceeds chance."""
        n, lengths = len(z), _squared_lengths(z)[:, None]
        covariances = z.T @ self.rest + slopes * lengths
        variances = self.rest_lengths + slopes**2 * lengths
        squares = ratio_or_zero(covariances**2, lengths * variances)
        squares[:, self.in_base] = 0
        squares[:, 0] = 0  # the constant, in a model that has none
        squares[np.arange(len(places)), places] = 0
        limit = 2 * np.log(len(self.in_base)) / n
        for i in np.flatnonzero(squares.max(axis=1) > limit):
            near = np.argsort(-squares[i])[: min(_MAX_NEIGHBOURS, n // ROWS_PER_COLUMN)]
            near = near[squares[i, near] > limit]
            others = self.rest[:, near] + np.outer(z[:, i], slopes[i, near])
            z[:, i] -= others @ least_squares(others.T @ others, others.T @ z[:, i])


def _squared_lengths(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
