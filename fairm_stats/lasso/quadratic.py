"""The Lasso problems of a linear model, computed from moments."""

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.path import FEW_COLUMNS, Fit, FoldLassos
from fairm_stats.lasso.solver import BREAKS, EXACT
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import FOLD_GRAMS_KEPT_UP_TO, Moments, leave_out
from fairm_stats.moments.sums import Y
from fairm_stats.numerics.linalg import on_support

_PATH_TOLERANCE = 1e-6
# Up to this many working columns, one call of the solver for all problems costs least. Beyond, the
# arithmetic outweighs the calls, and each problem needs far fewer columns than all do together.
_SOLVED_TOGETHER = 100
# A problem on its own takes in the columns whose gradient is this share of the penalty, since a
# spare column costs less than solving again. Of collinear columns that can be all, so it takes at
# most `_MOST_TAKEN` more than twice as many as it has.
_NEAR = 0.7
_MOST_TAKEN = 30
# Penalties for each call of the solver. With few columns a call costs more than a whole path does.
_WHOLE_PATH = 100
_BATCH = 2
_LEAST_SIZE = 1e-12  # of a training set that is empty, whose sums are all 0
_LEAST_RISK = 1e-14  # below this, risks from moments are rounding, and can be negative


class Quadratic(FoldLassos):
    """Least squares on standardised `columns`, of which the first `free` are not penalised."""

    depth = deepest = 1e-4

    def __init__(self, moments: Moments, columns: Ints, free: int, intercept: bool) -> None:
        self.moments = moments
        self.columns = columns
        self.unit = float(np.sqrt(moments.scaling.variance[-1]))
        self.batch = _WHOLE_PATH if len(columns) <= FEW_COLUMNS else _BATCH
        self.sizes = np.maximum(leave_out(moments.fold_sizes), _LEAST_SIZE)
        self.means = leave_out(moments.fold_sums) / self.sizes[:, None]
        # The point that each fit passes through: its training means, or the data's own zero.
        zero = np.append(-moments.scaling.mean / moments.scaling.scale, 0.0)
        self.pivots = self.means if intercept else np.broadcast_to(zero, self.means.shape)
        super().__init__(N_FOLDS + 1, len(columns), free)

    def enlarge(self, new: Ints) -> None:
        """Also collect the Gram matrices of the working set and the response.

        Once each problem chooses its own columns, a small table's may as well all be at hand.
        """
        grown = np.append(self.working, new)
        is_large = len(grown) > max(_SOLVED_TOGETHER, self.solver.free)  # the free ones start alone
        if is_large and self.width <= FOLD_GRAMS_KEPT_UP_TO:
            new = np.append(new, np.setdiff1d(np.arange(self.width), grown))
        super().enlarge(new)
        self.index = np.append(self.columns[self.working], Y)
        self.held_out = self.moments.fold_grams(self.index)
        self.whole = self.held_out.sum(axis=0)

    def _gram_rows(self, f: int, at: Ints) -> Floats:
        """Return problem f's mean products about its pivot c, of the places `at` with all `index`.

        With m for its means, E (z - c)(z - c)' = E z z' - m m' + (m - c)(m - c)'.
        """
        rows = self.whole[at]
        if f < N_FOLDS:
            rows -= self.held_out[f, at]
        rows /= self.sizes[f]
        mean = self.means[f, self.index]
        gap = mean - self.pivots[f, self.index]
        rows += np.array([-mean[at], gap[at]]).T @ np.array([mean, gap])  # both outer products
        return rows

    def _one_at_a_time(self, alphas: Floats) -> bool:
        """Say whether each problem should choose its own columns. Least squares needs them all."""
        return len(self.working) > _SOLVED_TOGETHER and bool(alphas[0] > 0)

    def descend(self, alphas: Floats, which: slice, final: bool) -> Floats:
        """Hand the whole batch to the solver: all problems at once, or one at a time."""
        tol = EXACT if final else _PATH_TOLERANCE
        problems = range(N_FOLDS + 1)[which]
        if self._one_at_a_time(alphas):
            return np.array([self._descend_alone(f, alphas, tol) for f in problems])
        rows = np.array([self._gram_rows(f, np.arange(len(self.working))) for f in problems])
        return self.solver.solve(rows[:, :, :-1], rows[:, :, -1], alphas, self.coefs[which], tol)

    def descend_again(
        self, coefs: Floats, unsettled: Mask, alphas: Floats, which: slice, final: bool
    ) -> Floats:
        """Where problems are solved one at a time, give the settled ones 0 for the new columns."""
        if final or not self._one_at_a_time(alphas):
            return self.descend(alphas, which, final)
        extended = np.zeros((len(coefs), len(self.working), len(alphas)))
        extended[:, : coefs.shape[1]] = coefs
        for place, f in enumerate(range(N_FOLDS + 1)[which]):
            if unsettled[place]:
                extended[place] = self._descend_alone(f, alphas, _PATH_TOLERANCE)
        return extended

    def _descend_alone(self, f: int, alphas: Floats, tol: float) -> Floats:
        """Solve problem f on the columns that it uses or nearly does, until no other is wanted.

        `ratios` are the absolute gradients, ``cross - gram @ b``, over the penalty.
        """
        start = self.coefs[f]
        live = start != 0
        live[: max(self.solver.free, 1)] = True  # the solver needs a column
        at = np.flatnonzero(live)
        rows = self._gram_rows(f, np.append(at, -1))[:, :-1]
        cross = rows[-1]
        ratios = np.abs(cross - start[at] @ rows[:-1]) / alphas[-1]
        coefs = np.zeros((len(start), len(alphas)))
        while True:
            near = np.flatnonzero(~live & (ratios > _NEAR))
            nearest = near[np.argsort(-ratios[near], kind="stable")]
            live[nearest[: _MOST_TAKEN + 2 * len(at)]] = True
            at = np.flatnonzero(live)
            rows = self._gram_rows(f, at)[:, :-1]
            gram = rows.take(at, axis=1)
            coefs[at] = self.solver.solve(
                gram[None], cross[None, at], alphas, start[None, at], tol
            )[0]
            ratios = (np.abs(cross - coefs[at].T @ rows) / alphas[:, None]).max(axis=0)
            if not (ratios[~live] > BREAKS).any():
                return coefs
            start = coefs[:, 0].copy()

    def gradients(self, coefs: Floats, which: slice) -> Floats:
        """Return the absolute mean product of each column with the residuals, as `_gram_rows`."""
        v = _residual_weights(np.broadcast_to(coefs, (N_FOLDS + 1, *coefs.shape[1:])))
        products = self.moments.training_products(self.index, v)[:, self.columns]
        products /= self.sizes[:, None, None]
        gaps = self.means - self.pivots
        products -= self.means[:, self.columns, None] * (self.means[:, None, self.index] @ v)
        products += gaps[:, self.columns, None] * (gaps[:, None, self.index] @ v)
        return np.abs(products[which])

    def _refits(self, f: int, coefs: Floats) -> Floats:
        """Return least squares on the support of each solution; a path repeats its supports."""
        used = coefs != 0
        used[: self.solver.free] = True
        changed = np.r_[True, (used[:, 1:] != used[:, :-1]).any(axis=0)]
        at = np.flatnonzero(used.any(axis=1))
        rows = self._gram_rows(f, at)
        gram = rows[:, at]
        cross = rows[:, -1]
        distinct = [on_support(gram, cross, np.flatnonzero(s)) for s in used[at].T[changed]]
        refits = np.zeros(coefs.shape)
        refits[at] = np.array(distinct)[np.cumsum(changed) - 1].T
        return refits

    def held_out_risk(self, coefs: Floats, relaxations: Floats) -> Floats:
        """Return the mean squared error, from each fold's own moments.

        A residual is z v - level, so their squares sum to v' Z'Z v - 2 level sum(z v) + n level**2.
        """
        total = np.zeros(coefs.shape[2] * len(relaxations))
        for f in range(N_FOLDS):
            lasso = coefs[f][:, :, None]
            if len(relaxations) > 1:
                lasso = lasso + relaxations * (self._refits(f, coefs[f])[:, :, None] - lasso)
            v = _residual_weights(lasso.reshape(len(lasso), len(total)))
            level = self.pivots[f, self.index] @ v
            used = np.flatnonzero(v.any(axis=1))
            total += ((self.held_out[f, used] @ v) * v[used]).sum(axis=0)
            total -= 2 * level * (self.moments.fold_sums[f, self.index] @ v)
            total += self.moments.fold_sizes[f] * level**2
        return np.maximum(total / self.moments.n, _LEAST_RISK).reshape(-1, len(relaxations))

    def fit(self, alpha: float, relaxation: float, risk: float) -> Fit:
        """Relax the solution, and restore the response's units."""
        b = self.coefs[-1]
        if relaxation:
            b = b + relaxation * (self._refits(N_FOLDS, b[:, None])[:, 0] - b)
        coef = np.zeros(self.means.shape[1] - 2)
        coef[self.index[:-1]] = b * self.unit
        level = self.pivots[-1, self.index] @ np.append(-b, 1)
        level = self.moments.scaling.mean[-1] + level * self.unit
        return Fit(coef, level, alpha, relaxation, risk * self.unit**2, self.solver.converged)


def _residual_weights(coefs: Floats) -> Floats:
    """Turn coefficients into weights on (columns, response) that give the residual."""
    return np.concatenate([-coefs, np.ones((*coefs.shape[:-2], 1, coefs.shape[-1]))], axis=-2)
