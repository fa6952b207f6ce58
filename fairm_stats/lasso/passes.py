"""Carry a GLM's Lasso from a sample of the rows to all of them, by Newton steps over partitions.

The fit on the sample is the pilot. A pass gives the exact gradient and Hessian there, by fold. On
that quadratic expansion of the deviance the penalty is cross-validated, and the Lasso is solved as
a linear one is. A second pass, or rarely more, converges at that penalty.

The same passes maximise the likelihood without a penalty, which is where inference starts.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Anchor, Fit, FoldLassos, fit_path
from fairm_stats.lasso.solver import EXACT
from fairm_stats.moments.folds import N_FOLDS, lots_by_content
from fairm_stats.moments.moments import leave_out
from fairm_stats.moments.partitions import Each, Partitions, View
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import group_rows, row_chunks
from fairm_stats.numerics.linalg import least_squares

USUAL_PASSES = 2
MAX_PASSES = 5
_TOLERANCE = 0.05  # standard errors
_PATH_TOLERANCE = 1e-9  # of the duality gap; the risks of many rows differ in late digits


@dataclass(frozen=True)
class Expansion:
    """The deviance about one point, on a constant and m standardised columns.

    Attributes
    ----------
    mass, deviance : ndarray, shape (folds,)
        The sum of the weights, and the deviance.
    gradient, hessian : ndarray, shapes (folds, 1 + m) and (folds, 1 + m, 1 + m)
        Those of the log-likelihood, the second with its sign turned.
    env_gradient, env_hessian : ndarray
        The same by environment.
    env_bends : ndarray, shape (3, K, 1 + m)
        As `Anchor` describes them.
    """

    mass: Floats
    deviance: Floats
    gradient: Floats
    hessian: Floats
    env_gradient: Floats
    env_hessian: Floats
    env_bends: Floats

    @classmethod
    def of(
        cls, table: Floats, rows: Sample, fold: Ints, point: Floats, family: Family, n_envs: int
    ) -> "Expansion":
        """Expand the deviance of some rows, whose standardised columns are in `table`."""
        w = np.ones(len(fold)) if rows.weights is None else rows.weights
        eta = table @ point
        with_offset = eta if rows.offset is None else eta + rows.offset
        each = family.linearise(rows.y, with_offset)
        residuals = w * each.score
        curvature = w * each.information
        bend = curvature * family.relative_bend(each.mean)
        terms = np.array([residuals, bend, bend * eta, bend * eta**2])
        root = table * np.sqrt(curvature)[:, None]
        width = len(point)

        gradient = np.zeros((N_FOLDS, width))
        hessian = np.zeros((N_FOLDS, width, width))
        env_sums = np.zeros((4, n_envs, width))
        env_hessian = np.zeros((n_envs, width, width))
        for cell, at in group_rows(_cells(rows.env, fold)):  # one product serves both
            e, f = divmod(cell, N_FOLDS)
            sums = terms[:, at] @ table[at]
            gram = root[at].T @ root[at]
            gradient[f] += sums[0]
            hessian[f] += gram
            env_sums[:, e] += sums
            env_hessian[e] += gram
        return cls(
            mass=np.bincount(fold, w, N_FOLDS),
            deviance=np.bincount(fold, w * family.deviance(rows.y, with_offset), N_FOLDS),
            gradient=gradient,
            hessian=hessian,
            env_gradient=env_sums[0],
            env_hessian=env_hessian,
            env_bends=env_sums[1:],
        )

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


def on_all_rows(lasso: Lasso, pilot: Fit, columns: Ints, parts: Partitions, view: View) -> Fit:
    """Return the Lasso on `columns` for all rows, from the `pilot` on those that `lasso` holds.

    It keeps the pilot's held-out risk, so that it compares with other fits on the sample.
    """
    moments = lasso.moments
    table = lasso.table(columns)
    start = lasso.coordinates(pilot, columns)
    alpha = None if lasso.objective.alpha == "cv" else float(np.nan_to_num(pilot.alpha))
    # The Lasso and, if the data affords it, the maximum of the likelihood share the passes.
    iterates = [_Iterate(start, alpha)]
    if lasso.affords(columns):
        free = np.append(lasso.objective.intercept, np.ones(len(columns), dtype=bool))
        iterates.append(_Iterate(lasso.maximum_likelihood(columns, start, free), 0.0))

    origin = moments.origin(columns, lasso.objective.intercept)
    scale = moments.scaling.scale[columns]
    read = partial(_table, columns, moments.scaling.mean[columns] + origin * scale, scale)
    for passes in range(1, MAX_PASSES + 1):
        points = [iterate.point for iterate in iterates]
        expand = partial(
            _expansions, read, view, lasso.family, len(moments.sizes), points, parts.seed
        )
        expansions = parts.total(expand, "a Newton step")
        iterates = [
            _advanced(iterate, expansion, lasso, columns, table)
            for iterate, expansion in zip(iterates, expansions, strict=True)
        ]
        converged = all(iterate.error < _TOLERANCE for iterate in iterates)
        if converged and passes >= USUAL_PASSES:
            break

    found = iterates[0]
    coef = np.zeros(len(pilot.coef))
    coef[columns] = found.point[1:]
    return replace(
        pilot,
        coef=coef,
        intercept=float(found.point[0] - origin @ coef[columns]),
        alpha=np.nan if np.isnan(pilot.alpha) or found.alpha is None else found.alpha,
        converged=pilot.converged and converged,
        anchor=_anchor(lasso, table, points[-1], expansions[-1]),
    )


class _Iterate(NamedTuple):
    """A point, its penalty (None until chosen), and a bound on its error in standard errors."""

    point: Floats
    alpha: float | None
    error: float = np.inf


def _advanced(
    iterate: _Iterate, expansion: Expansion, lasso: Lasso, columns: Ints, table: Floats
) -> _Iterate:
    """Take a Newton step, given the expansion about the iterate's point."""
    goal = _solve(lasso, columns, expansion, iterate.point, iterate.alpha)
    step, error = _safe_step(lasso, table, iterate.point, goal.coef - iterate.point)
    point = goal.coef if error < _TOLERANCE else iterate.point + step
    return _Iterate(point, goal.alpha, error)


def _cells(env: Ints, fold: Ints) -> Ints:
    return env * N_FOLDS + fold


def _table(columns: Ints, centre: Floats, scale: Floats, X: Floats) -> Floats:
    table = np.ones((len(X), 1 + len(columns)))
    np.subtract(X[:, columns], centre, out=table[:, 1:])
    table[:, 1:] /= scale
    return table


def _expansions(
    read: Callable[[Floats], Floats],
    view: View,
    family: Family,
    n_envs: int,
    points: list[Floats],
    seed: int,
    part: Sample,
) -> Each:
    """Expand a partition's deviance about each of some points, a chunk of rows at a time."""
    folds = lots_by_content(part, seed).fold
    part = view(part)

    def of_chunk(chunk: slice) -> Each:
        at = chunk.start + np.argsort(_cells(part.env[chunk], folds[chunk]), kind="stable")
        rows = part.rows(at)  # sorted, so that each cell's rows are a slice
        table = read(rows.X)
        return Each(Expansion.of(table, rows, folds[at], b, family, n_envs) for b in points)

    return reduce(add, map(of_chunk, row_chunks(*part.X.shape)))


def _solve(
    lasso: Lasso, columns: Ints, expansion: Expansion, point: Floats, alpha: float | None
) -> Fit:
    """Solve the Lasso on an expansion; the result's `coef` are on the expansion's own table."""
    if alpha == 0:
        return _plain_newton_step(expansion, point, lasso.objective.intercept)
    ordered, kept = lasso.ordered(columns)
    places = 1 + np.searchsorted(columns, ordered)
    if lasso.objective.intercept:
        places = np.append(0, places)
        kept = kept + 1
    return fit_path(_Expanded(expansion, point, places, kept), lasso.moments.n, alpha, False)


def _plain_newton_step(expansion: Expansion, point: Floats, intercept: bool) -> Fit:
    """Solve for the step, so that a coefficient stays put where the likelihood is flat.

    Solving for the coefficient would send it to 0, and hide that it separates the rows.
    """
    free = slice(0 if intercept else 1, None)
    hessian = expansion.hessian.sum(axis=0)
    gradient = expansion.gradient.sum(axis=0)
    moved = point.copy()
    moved[free] += least_squares(hessian[free, free], gradient[free])
    return Fit(moved, 0.0, 0.0, 0.0, np.nan, True)


class _Expanded(FoldLassos):
    """The Lasso on the `places` of an expansion about `point`; the first `free` have no penalty.

    With gradient g and Hessian H, the deviance at b is that at the point b0, plus
    (b - b0) H (b - b0) - 2 g (b - b0). So H is the Gram matrix, and g + H b0 the cross-product.
    """

    depth = deepest = 1e-5

    def __init__(self, expansion: Expansion, point: Floats, places: Ints, free: int) -> None:
        self.expansion = expansion
        self.point = point
        self.places = places
        mass = leave_out(expansion.mass)
        hessians = leave_out(expansion.hessian)
        cross = leave_out(expansion.gradient) + hessians @ point
        self.grams = hessians[:, places][:, :, places] / mass[:, None, None]
        self.cross = cross[:, places] / mass[:, None]
        super().__init__(N_FOLDS + 1, len(places), free)

    def descend(self, alphas: Floats, which: slice, final: bool) -> Floats:
        at = self.working
        tol = EXACT if final else _PATH_TOLERANCE
        grams = self.grams[which][:, at][:, :, at]
        cross = self.cross[which][:, at]
        return self.solver.solve(grams, cross, alphas, self.coefs[which], tol)

    def gradients(self, coefs: Floats, which: slice) -> Floats:
        return np.abs(self.cross[which, :, None] - self.grams[which][:, :, self.working] @ coefs)

    def _on_table(self, coefs: Floats) -> Floats:
        b = np.zeros(len(self.point))
        b[self.places[self.working]] = coefs
        return b

    def held_out_risk(self, coefs: Floats, relaxations: Floats) -> Floats:
        own = self.expansion
        deviance = self.expansion.deviance.sum()
        for f in range(N_FOLDS):
            step = self._on_table(coefs[f, :, 0]) - self.point
            deviance += step @ own.hessian[f] @ step - 2 * own.gradient[f] @ step
        return np.full((1, 1), deviance / own.mass.sum())

    def fit(self, alpha: float, relaxation: float, risk: float) -> Fit:
        return Fit(self._on_table(self.coefs[-1]), 0.0, alpha, 0.0, risk, self.solver.converged)


def _safe_step(lasso: Lasso, table: Floats, point: Floats, step: Floats) -> tuple[Floats, float]:
    """Shorten a Newton step if need be; also bound the error that a full one leaves.

    Where a step moves a row's predictor by d, the expansion misses about v d**2 / 2 of its mean,
    for its variance v. In standard errors, that leaves at most sqrt(sum v d**4 / dispersion) / 2.
    The expansion is no guide beyond a typical |d| of 1.
    """
    moments = lasso.moments
    family = lasso.family
    rows = family.linearise(moments.y, table @ point + moments.offset)
    curvature = moments.mass * rows.information
    d = table @ step
    second = curvature @ d**2
    fourth = curvature @ d**4
    if fourth == 0:
        return step, 0.0
    dispersion = moments.mass @ rows.score**2 / curvature.sum()
    typical_change = np.sqrt(fourth / second)
    error = np.sqrt(fourth / dispersion) / 2
    return step / max(typical_change, 1), float(error)


def _anchor(lasso: Lasso, table: Floats, point: Floats, exact: Expansion) -> Anchor:
    m = lasso.moments
    rows = Sample(table, table[:, :0], m.y, m.env, m.mass, m.offset)
    drawn = Expansion.of(table, rows, m.fold, point, lasso.family, len(m.sizes))
    return Anchor(
        point=point,
        missing_gradients=exact.env_gradient - drawn.env_gradient,
        missing_hessians=exact.env_hessian - drawn.env_hessian,
        missing_bends=exact.env_bends - drawn.env_bends,
    )
