"""The Lasso of any family, computed from rows by proximal Newton steps.

The objective is ``weights @ deviance / 2 + alpha * |b|_1``. At b, let g be the log-likelihood's
gradient and H its information. A step solves the linear Lasso whose Gram matrix is H and whose
cross-product is g + H b, and is halved until it does no harm. The steps end once

    |g_j| <= alpha where b_j = 0,  and  g_j = alpha sign(b_j) elsewhere.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import step_halving
from fairm_stats.lasso.path import ALL_ROWS, FEW_COLUMNS, Fit, FoldLassos
from fairm_stats.lasso.separation import separating
from fairm_stats.lasso.solver import EXACT
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import Moments
from fairm_stats.numerics.ratio import ratio_or_zero

# Tolerances of those conditions. Along a path and for the final fit, they are shares of alpha. As
# alpha can be 0, a share of sd(y) is added: one to aim at, and one that still counts as converged.
_PATH_TOLERANCE = 3e-2
_FINAL_TOLERANCE = 1e-7
_ROUNDING = 1e-10
_CONVERGED = 1e-6
_NO_GAIN = 1e-15  # the share of the objective that a step must remove for another to follow
_MAX_STEPS = 100
# The duality gap of a step's Lasso on a path. It falls with alpha, below a tenth of the largest.
_STEP_GAP = 1e-4
_FINER_BELOW = 0.1

# H only steers the steps, so on a path it can do without the rows of little information: those
# with this share of the mean. They are left out if that pays for copying the others.
_NEGLIGIBLE_ON_PATH = 1e-3
_NEGLIGIBLE = 1e-12
_WORTH_COPYING = 0.7  # the share of the rows that remain
_LEAST_INFORMATION = 1e-14  # keeps H from being 0 where all rows are fitted with certainty


class Fitted(NamedTuple):
    """Each row's `mean` and `deviance` in each problem, at the coefficients `coefs`."""

    coefs: Floats
    mean: Floats
    deviance: Floats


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
        self.moments = moments
        self.columns = columns
        self.family = family
        self.first_slope = int(intercept)  # its place in the table
        # A linear response is centred, so that a large mean costs no digits.
        self.centre = moments.scaling.mean[-1] if intercept and family.is_linear else 0.0
        self.y = moments.y - self.centre
        self.sd_y = np.sqrt(moments.scaling.variance[-1])

        self.origin = moments.origin(columns, intercept)
        self.table = np.ones((len(moments.y), self.first_slope + len(columns)), order="F")
        np.subtract(moments.rows(columns), self.origin, out=self.table[:, self.first_slope :])

        if weights is None:
            in_training = moments.fold != np.arange(N_FOLDS + 1)[:, None]
            weights = moments.mass * in_training
        self.weights = ratio_or_zero(weights, weights.sum(axis=1, keepdims=True))
        # Rows with one class, or no event, have no optimum: they keep their first intercept.
        self.stuck = family.at_edge(self.weights @ moments.y)

        self.converged = True
        self._latest: Fitted | None = None
        self._hessians: Floats | None = None
        super().__init__(len(weights), self.table.shape[1], self.first_slope + free)

    def start(self) -> None:
        """Begin from the intercept alone; a problem without rows takes that of all rows."""
        if self.first_slope:
            for coefs, weights in zip(self.coefs, self.weights, strict=True):
                if not weights.any():
                    weights = self.weights[-1]
                coefs[0] = self.family.level(self.y, self.moments.offset, weights)
        super().start()

    def reweigh(self, weights: Floats) -> None:
        """Give the last problem other weights."""
        self.weights[-1] = weights / weights.sum()
        self._hessians = None

    def enlarge(self, new: Ints) -> None:
        """Also copy out the working columns."""
        super().enlarge(new)
        self.z = self.table[:, self.working]
        self._hessians = None

    def evaluate(self, coefs: Floats) -> Fitted:
        """Fit the rows. The latest answer is kept, since a path asks thrice for each."""
        if self._latest is None or not np.array_equal(coefs, self._latest.coefs):
            eta = coefs @ self.z.T + self.moments.offset
            deviance = self.family.deviance(self.y, eta)
            self._latest = Fitted(coefs.copy(), self.family.mean(eta), deviance)
        return self._latest

    def descend(self, alphas: Floats, which: slice, final: bool) -> Floats:
        """Take Newton steps, each of them a Lasso, until the optimality conditions hold."""
        (alpha,) = alphas
        b = self.coefs[which]
        tolerance = (_FINAL_TOLERANCE if final else _PATH_TOLERANCE) * alpha
        tolerance += _ROUNDING * self.sd_y
        value = self._objective(b, which, alpha)
        falling = True
        for number in range(_MAX_STEPS):
            gradient = self._scores(b, which) @ self.z
            violation = self._violation(b, gradient, alpha)
            if violation <= tolerance or not falling:
                break
            if number > 0:
                self._hessians = None  # those of the last penalty serve for the first step only
            step = self._newton_step(b, gradient, which, alpha, final)
            length, after = step_halving(partial(self._along, b, step, which, alpha), value)
            b = b + length[:, None] * step
            falling = number == 0 or bool((value - after > _NO_GAIN * np.abs(value)).any())
            value = after
        self.converged = bool(violation <= tolerance + _CONVERGED * self.sd_y)
        return b[:, :, None]

    def _objective(self, b: Floats, which: slice, alpha: float) -> Floats:
        loss = np.einsum("fi,fi->f", self.weights[which], self.evaluate(b).deviance) / 2
        return loss + alpha * np.abs(b[:, self.solver.free :]).sum(axis=1)

    def _along(self, b: Floats, step: Floats, which: slice, alpha: float, length: Floats) -> Floats:
        return self._objective(b + length[:, None] * step, which, alpha)

    def _scores(self, b: Floats, which: slice) -> Floats:
        """Return each row's weighted score in each problem; 0 in a problem that is stuck."""
        scores = self.weights[which] * self.family.score(self.y, self.evaluate(b).mean)
        scores[self.stuck[which]] = 0
        return scores

    def _violation(self, b: Floats, gradient: Floats, alpha: float) -> float:
        """Return the most by which any coefficient misses its optimality condition."""
        penalty = np.full(b.shape[1], alpha)
        penalty[: self.solver.free] = 0
        at_zero = np.abs(gradient) - penalty
        elsewhere = np.abs(gradient - penalty * np.sign(b))
        return float(np.where(b == 0, at_zero, elsewhere).max(initial=0.0))

    def _newton_step(
        self, b: Floats, gradient: Floats, which: slice, alpha: float, final: bool
    ) -> Floats:
        """Return the step to the Lasso on each problem's quadratic expansion about b."""
        live = self._live_columns(b, gradient, alpha)
        # Earlier Hessians can serve only if they are for the same problems and columns.
        if self._hessians is None or len(self._hessians) != len(b) or b.shape[1] > FEW_COLUMNS:
            self._hessians = self._information(b, which, live, final)
        at = np.arange(len(b))[:, None], live
        cross = gradient[at] + np.einsum("fjk,fk->fj", self._hessians, b[at])
        gap = EXACT
        if alpha > 0 and not final:
            gap = _STEP_GAP * min(alpha / (_FINER_BELOW * self.largest_penalty), 1)
        solved = self.solver.solve(self._hessians, cross, np.array([alpha]), b[at], gap)
        step = np.zeros(b.shape)
        step[at] = solved[:, :, 0] - b[at]
        step[self.stuck[which]] = 0
        return step

    def _live_columns(self, b: Floats, gradient: Floats, alpha: float) -> Ints:
        """Choose the columns that a step may move, as many for each problem.

        They are all, if those are few. Else they are the free ones, those in use, and those whose
        gradient exceeds alpha.
        """
        if b.shape[1] <= FEW_COLUMNS:
            return np.broadcast_to(np.arange(b.shape[1]), b.shape)
        need = np.abs(gradient) - alpha
        need[b != 0] = np.inf
        need[:, : self.solver.free] = np.inf
        count = (need > 0).sum(axis=1).max()
        return np.sort(np.argsort(-need, axis=1)[:, :count], axis=1)

    def _information(self, b: Floats, which: slice, live: Ints, final: bool) -> Floats:
        """Return H = Z' W Z on each problem's `live` columns, for the working weights W."""
        of_rows = np.maximum(self.family.information(self.evaluate(b).mean), _LEAST_INFORMATION)
        negligible = _NEGLIGIBLE if final else _NEGLIGIBLE_ON_PATH
        hessians = []
        for w, columns in zip(self.weights[which] * of_rows, live, strict=True):
            root = self.z.T[columns]
            matters = w > negligible * w.mean()
            if matters.mean() < _WORTH_COPYING:
                root = root.compress(matters, axis=1)
                w = w[matters]
            root *= np.sqrt(w)
            hessians.append(root @ root.T)
        return np.array(hessians)

    def gradients(self, coefs: Floats, which: slice) -> Floats:
        """Return the absolute covariance of each column with the scores."""
        return np.abs(self._scores(coefs[:, :, 0], which) @ self.table)[:, :, None]

    def held_out_risk(self, coefs: Floats, relaxations: Floats) -> Floats:
        """Return the mean loss of each row in the problem that lacks it."""
        fold = self.moments.fold
        deviances = self.evaluate(coefs[:, :, 0]).deviance[fold, np.arange(len(fold))]
        return np.full((1, 1), self.family.loss_per_deviance * (self.weights[-1] @ deviances))

    def fit(self, alpha: float, relaxation: float, risk: float) -> Fit:
        """Describe the solution on all rows, which has not converged if it has no optimum."""
        b = np.zeros(self.width)
        b[self.working] = self.coefs[-1]
        slopes = b[self.first_slope :]
        level = self.centre + b[0] if self.first_slope else 0.0
        coef = np.zeros(len(self.moments.scaling.mean) - 1)
        coef[self.columns] = slopes
        converged = self.converged and not self._separates(alpha)
        return Fit(coef, float(level - self.origin @ slopes), alpha, 0.0, risk, converged)

    def _separates(self, alpha: float) -> bool:
        """Say whether the columns without a penalty fit some rows with certainty."""
        unpenalised = self.table[:, : self.solver.free] if alpha else self.table
        if not self.family.has_events or unpenalised.shape[1] == self.first_slope:
            return False
        (mu,) = self.evaluate(self.coefs[ALL_ROWS]).mean
        return bool(separating(unpenalised, self.y, mu, self.family).any())
