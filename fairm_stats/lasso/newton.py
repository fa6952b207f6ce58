"""The Lasso problems of any family, computed from rows by proximal Newton steps."""

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.path import ALL_ROWS, FEW_COLUMNS, Fit, FoldLassos
from fairm_stats.lasso.solver import EXACT
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import Moments
from fairm_stats.numerics.linalg import matrix_power
from fairm_stats.numerics.ratio import ratio_or_zero

_PATH_TOLERANCE = 3e-2  # of the optimality conditions, relative to the penalty
_FINAL_TOLERANCE = 1e-7
_MAX_STEPS = 100
_CERTAIN = 1e-5  # a row whose variance is this share of the average holds no coefficient in place


class Newton(FoldLassos):
    """The deviance on standardised `columns`, of which the first `free` are not penalised.

    There is a problem for each row of `weights`; by default, the training folds and all rows.
    """

    def __init__(
        self,
        moments: Moments,
        columns: Ints,
        free: int,
        intercept: bool,
        family: Family,
        weights: Floats | None = None,
    ) -> None:
        self.moments, self.columns, self.intercept, self.family = (
            moments,
            columns,
            intercept,
            family,
        )
        # A linear response is centred, so that a large mean costs no digits.
        self.centre = moments.scaling.mean[-1] if intercept and family.is_linear else 0.0
        self.y = moments.y - self.centre
        self.origin = moments.origin(columns, intercept)
        self.table = np.ones((len(moments.y), intercept + len(columns)), order="F")
        np.subtract(moments.rows(columns), self.origin, out=self.table[:, intercept:])
        if weights is None:
            weights = moments.mass * (moments.fold != np.arange(N_FOLDS + 1)[:, None])
        self.weights = ratio_or_zero(weights, weights.sum(axis=1, keepdims=True))
        self.rounding = 1e-10 * np.sqrt(moments.scaling.variance[-1])
        # Rows with one class, or no event, have no optimum: they keep their first intercept.
        rates = self.weights @ moments.y
        self.stuck = family.at_edge(rates)
        self.converged, self._at = True, (np.empty(0), np.empty(0), np.empty(0))
        super().__init__(len(weights), self.table.shape[1], intercept + free)

    def start(self) -> None:
        """Begin from the intercept alone."""
        if self.intercept:
            y, offset = self.y, self.moments.offset
            self.coefs[:, 0] = [
                self.family.level(y, offset, w if w.any() else self.weights[-1])
                for w in self.weights
            ]
        super().start()

    def reweigh(self, weights: Floats) -> None:
        """Give the last problem other weights."""
        self.weights[-1], self._hessians = weights / weights.sum(), np.empty(0)

    def enlarge(self, new: Ints) -> None:
        """Also copy out the working columns."""
        super().enlarge(new)
        self.z, self._hessians = self.table[:, self.working], np.empty(0)

    def evaluate(self, coefs: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean and deviance in each problem. A path asks thrice for each."""
        if not np.array_equal(coefs, self._at[0]):
            eta = coefs @ self.z.T + self.moments.offset
            self._at = coefs.copy(), self.family.mean(eta), self.family.deviance(self.y, eta)
        return self._at[1:]

    def _objective(self, coefs: Floats, weights: Floats, alpha: float) -> Floats:
        loss = np.einsum("fi,fi->f", weights, self.evaluate(coefs)[1]) / 2
        return loss + alpha * np.abs(coefs[:, self.solver.free :]).sum(axis=1)

    def _curvature(self, mu: Floats, weights: Floats, live: Ints, final: bool) -> Floats:
        """Return the Hessians. Rows fitted with near certainty, or held out, add nothing."""
        hessians = []
        for w, at in zip(
            weights * np.maximum(self.family.information(mu), 1e-14), live, strict=True
        ):
            root, rows = self.z.T[at], w > (1e-12 if final else 1e-3) * w.mean()
            if rows.mean() < 0.7:
                root, w = root.compress(rows, axis=1), w[rows]
            root *= np.sqrt(w)
            hessians.append(root @ root.T)
        return np.array(hessians)

    def _live(self, b: Floats, excess: Floats) -> Ints:
        """Choose as many columns for each problem: all if few, else those in use or pulled in."""
        if b.shape[1] <= FEW_COLUMNS:
            return np.broadcast_to(np.arange(b.shape[1]), b.shape)
        need = np.where((b != 0) | (np.arange(b.shape[1]) < self.solver.free), np.inf, excess)
        return np.sort(np.argsort(-need, axis=1)[:, : (need > 0).sum(axis=1).max()], axis=1)

    def descend(self, alphas: Floats, which: slice, final: bool) -> Floats:
        """Take Newton steps, each of them a Lasso, until the optimality conditions hold."""
        (alpha,), b, weights = alphas, self.coefs[which], self.weights[which]
        penalty = alpha * (np.arange(b.shape[1]) >= self.solver.free)
        limit = (_FINAL_TOLERANCE if final else _PATH_TOLERANCE) * alpha + self.rounding
        value, falling = self._objective(b, weights, alpha), True
        for number in range(_MAX_STEPS):
            mu = self.evaluate(b)[0]
            slope = (weights * self.family.score(self.y, mu)) @ self.z
            error = np.where(b == 0, np.abs(slope) - penalty, np.abs(slope - penalty * np.sign(b)))
            error = error.max(axis=1, initial=0.0) * ~self.stuck[which]
            if error.max() <= limit or not falling:
                break
            live = self._live(b, np.abs(slope) - penalty)
            # With few columns, the Hessians of the last penalty serve for one step.
            if number or len(self._hessians) != len(b) or b.shape[1] > FEW_COLUMNS:
                self._hessians = self._curvature(mu, weights, live, final)
            at, step = (np.arange(len(b))[:, None], live), np.zeros(b.shape)
            cross = slope[at] + np.einsum("fjk,fk->fj", self._hessians, b[at])
            tol = (
                EXACT if final else 1e-4 * min(1, 10 * alpha / self.largest_penalty) if alpha else 0
            )
            step[at] = self.solver.solve(self._hessians, cross, alphas, b[at], tol)[:, :, 0] - b[at]
            step[self.stuck[which]] = 0
            for _ in range(40):
                trial = self._objective(b + step, weights, alpha)
                worse = trial > value + 1e-14 * np.abs(value)
                if not worse.any():
                    break
                step[worse] /= 2
            falling = not number or bool((value - trial > 1e-15 * np.abs(value)).any())
            b, value = b + step, trial
        self.converged = bool(error.max() <= limit + 1e4 * self.rounding)
        return b[:, :, None]

    def gradients(self, coefs: Floats, which: slice) -> Floats:
        """Return the absolute covariance of each column with the residuals."""
        residuals = self.weights[which] * self.family.score(
            self.y, self.evaluate(coefs[:, :, 0])[0]
        )
        return np.abs(residuals @ self.table * ~self.stuck[which, None])[:, :, None]

    def held_out_risk(self, coefs: Floats, relaxations: Floats) -> Floats:
        """Return the mean loss of each row in the problem that lacks it."""
        fold, weights = self.moments.fold, self.weights[-1]
        deviance = weights @ self.evaluate(coefs[:, :, 0])[1][fold, np.arange(len(fold))]
        return np.full((1, 1), self.family.loss_per_deviance * deviance)

    def fit(self, alpha: float, relaxation: float, risk: float) -> Fit:
        """Also check that the columns without a penalty have an optimum."""
        b = np.zeros(self.width)
        b[self.working] = self.coefs[-1]
        slopes, level = b[self.intercept :], self.centre + b[: self.intercept].sum()
        coef = np.zeros(len(self.moments.scaling.mean) - 1)
        coef[self.columns] = slopes
        free = self.table[:, : self.solver.free if alpha else None]
        converged = self.converged
        if free.shape[1] > self.intercept and self.family.has_events:
            mu = self.evaluate(self.coefs[ALL_ROWS])[0][0]
            converged &= not separating(free, self.y, mu, self.family).any()
        return Fit(coef, level - self.origin @ slopes, alpha, 0.0, risk, converged)


def separating(
    table: Floats, y: Floats, mu: Floats, family: Family, contrasts: Floats | None = None
) -> Mask:
    """Mark the coefficients, or `contrasts` of them, that rest on rows fitted with near certainty.

    Along those the unpenalised likelihood flattens out without having a maximum.
    """
    contrasts = np.eye(table.shape[1]) if contrasts is None else contrasts
    certain = family.information(mu) < _CERTAIN * np.minimum(family.information(y.mean()), 1)
    if not certain.any():
        return np.zeros(len(contrasts), dtype=bool)
    before = matrix_power(table.T @ table, 0)
    after = matrix_power(table[~certain].T @ table[~certain], 0)
    return np.einsum("ij,ij->i", contrasts @ (before - after), contrasts) > 1e-6
