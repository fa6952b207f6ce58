"""The cross-validated linear Lasso, computed from moments."""

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.path import Fit, entrants, has_turned_up, penalty_grid
from fairm_stats.lasso.solver import on_support, solve_lasso
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import Moments, leave_out
from fairm_stats.moments.sums import Y
from fairm_stats.progress import track

_DEPTH = 1e-4
_FEW_COLUMNS = 500  # up to here, one Gram matrix of all columns is cheaper than a working set
_BATCH = 2  # penalties between checks of the working set
_PATH_TOLERANCE = 1e-6
_FINAL_TOLERANCE = 1e-12
_RELAXATIONS = np.linspace(0, 1, 5)


def linear_lasso(
    moments: Moments, columns: Ints, *, intercept: bool, alpha: float | None, relax: bool
) -> Fit:
    """Minimise ``|y - a - Z b|**2 / (2 N) + alpha * |b|_1`` over standardised `columns`.

    With ``alpha=None`` the penalty is chosen by cross-validation. With `relax` the fit is a mix
    of the Lasso and least squares on its support, and the mix is cross-validated with the penalty.
    """
    unit = float(np.sqrt(moments.scaling.variance[-1]))
    path = _Path(moments, columns, intercept)
    grid = penalty_grid(path.largest_penalty, _DEPTH, None if alpha is None else alpha / unit)
    relaxations = _RELAXATIONS if relax else _RELAXATIONS[:1]

    risks = np.empty((0, len(relaxations)))
    starts: list[Floats] = []
    batch = len(grid) if len(columns) == 1 else _BATCH
    for first in track(range(0, len(grid), batch), "Lasso path"):
        coefs = path.solve(grid[first : first + batch], _PATH_TOLERANCE)
        risks = np.vstack([risks, path.held_out_risk(coefs, relaxations)])
        starts.extend(coefs[-1].T)
        if alpha is None and has_turned_up(risks[:, 0], moments.n):
            break
    if alpha is None:
        # The relaxed risk is flat while the support stays the same: ties go to the first.
        step, mix = np.unravel_index(np.argmax(risks <= risks.min() * (1 + 1e-9)), risks.shape)
    else:
        step, mix = np.intp(len(grid) - 1), np.intp(0)

    coef, level, converged = path.finish(grid[step], starts[step], relaxations[mix])
    return Fit(
        coef=coef * unit,
        intercept=moments.scaling.mean[-1] + level * unit,
        alpha=grid[step] * unit if alpha is None else alpha,
        relaxation=relaxations[mix],
        risk=risks[step, mix] * unit**2,
        converged=converged,
    )


class _Path:
    """Lasso problems for each training fold and, last, for all rows, on one working set."""

    def __init__(self, moments: Moments, columns: Ints, intercept: bool) -> None:
        self.moments, self.columns = moments, columns
        self.sizes = np.maximum(leave_out(moments.fold_sizes), 1)
        self.means = leave_out(moments.fold_sums) / self.sizes[:, None]
        # The point that each fit passes through: its training means, or the data's own zero.
        zero = np.append(-moments.scaling.mean / moments.scaling.scale, 0.0)
        self.pivots = self.means if intercept else np.broadcast_to(zero, self.means.shape)
        self.working = np.empty(0, dtype=np.intp)  # places in `columns`
        self.last = np.empty((N_FOLDS + 1, 0))
        self._enlarge(self.working)
        self.slopes = self._gradients(self.last[:, :, None])[:, :, 0]
        self.largest_penalty = max(self.slopes[-1].max(initial=0.0), 1e-12)
        if len(columns) <= _FEW_COLUMNS:
            # Strongest first, as in a working set, so that the data's column order plays no part.
            self._enlarge(np.argsort(-self.slopes[-1], kind="stable"))

    def _enlarge(self, new: Ints) -> None:
        self.working = np.append(self.working, new)
        self.last = np.pad(self.last, ((0, 0), (0, len(new))))
        self.index = a = np.append(self.columns[self.working], Y)
        self.held_out = self.moments.fold_grams(a)
        means, gaps = self.means[:, a], (self.means - self.pivots)[:, a]
        self.grams = leave_out(self.held_out)
        for gram, size, mean, gap in zip(self.grams, self.sizes, means, gaps, strict=True):
            gram /= size
            gram += np.column_stack([gap, -mean]) @ np.vstack([gap, mean])

    def _problem(self, f: int) -> tuple[Floats, Floats]:
        return self.grams[f, :-1, :-1], self.grams[f, :-1, -1]

    def _gradients(self, coefs: Floats) -> Floats:
        """Return the absolute covariance of each column with the residuals."""
        v = _residual_weights(coefs)
        products = self.moments.training_products(self.index, v)[:, self.columns]
        products /= self.sizes[:, None, None]
        for sign, centre in ((-1, self.means), (1, self.means - self.pivots)):
            products += sign * centre[:, self.columns, None] * (centre[:, None, self.index] @ v)
        return np.abs(products)

    def solve(self, alphas: Floats, tol: float) -> Floats:
        """Return coefficients on the working set, with shape (folds + 1, working, alphas)."""
        if len(self.columns) == 1:  # Algorithm 1 can have p such paths, and they have a closed form
            variance, cross = self.grams[:, :1, :1], self.grams[:, :1, 1:]
            shrunk = np.sign(cross) * np.maximum(np.abs(cross) - alphas, 0)
            return shrunk / np.where(variance > 1e-11, variance, np.inf)
        new = entrants(self.slopes.max(axis=0) / max(alphas[-1], 1e-300), self.working)
        while True:
            if len(new):
                self._enlarge(new)
            coefs = np.empty((*self.last.shape, len(alphas)))
            for f, b in enumerate(self.last):
                for i, alpha in enumerate(alphas):
                    b = coefs[f, :, i] = solve_lasso(*self._problem(f), alpha, b, tol)[0]
            if len(self.working) == len(self.columns):
                break
            gradients = self._gradients(coefs)
            self.slopes = gradients[:, :, -1]
            new = entrants((gradients / np.maximum(alphas, 1e-12)).max(axis=(0, 2)), self.working)
            if not len(new):
                break
            self.last = coefs[:, :, 0]
        self.last = coefs[:, :, -1]
        return coefs

    def held_out_risk(self, coefs: Floats, relaxations: Floats) -> Floats:
        """Return the cross-validated risk, with shape (alphas, relaxations)."""
        total = np.zeros(coefs.shape[2] * len(relaxations))
        for f in range(N_FOLDS):
            lasso = coefs[f][:, :, None]
            if len(relaxations) > 1:
                refit = np.array([on_support(*self._problem(f), b) for b in coefs[f].T])
                lasso = lasso + relaxations * (refit.T[:, :, None] - lasso)
            v = _residual_weights(lasso.reshape(len(lasso), len(total)))
            level = self.pivots[f, self.index] @ v
            used = np.flatnonzero(v.any(axis=1))
            total += ((self.held_out[f, used] @ v) * v[used]).sum(axis=0)
            total -= 2 * level * (self.moments.fold_sums[f, self.index] @ v)
            total += self.moments.fold_sizes[f] * level**2
        return np.maximum(total / self.moments.n, 1e-14).reshape(-1, len(relaxations))

    def finish(self, alpha: float, start: Floats, relaxation: float) -> tuple[Floats, float, bool]:
        """Solve precisely on all rows; return every coefficient, the intercept and success."""
        b = np.pad(start, (0, len(self.working) - len(start)))
        while True:
            b, converged = solve_lasso(*self._problem(-1), alpha, b, _FINAL_TOLERANCE)
            gradients = self._gradients(np.tile(b[:, None], (N_FOLDS + 1, 1, 1)))[-1, :, 0]
            new = entrants(gradients / max(alpha, 1e-12), self.working)
            if not len(new):
                break
            self._enlarge(new)
            b = np.pad(b, (0, len(new)))
        if relaxation:
            b = b + relaxation * (on_support(*self._problem(-1), b) - b)
        coef = np.zeros(self.means.shape[1] - 2)
        coef[self.index[:-1]] = b
        return coef, float(self.pivots[-1, self.index] @ np.append(-b, 1)), converged


def _residual_weights(coefs: Floats) -> Floats:
    """Turn coefficients into weights on (columns, response) that give the residual."""
    return np.concatenate([-coefs, np.ones((*coefs.shape[:-2], 1, coefs.shape[-1]))], axis=-2)
