"""The cross-validated logistic Lasso: proximal Newton steps, each of them a Lasso."""

import numpy as np
from scipy.special import expit, logit

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.path import Fit, entrants, has_turned_up, penalty_grid
from fairm_stats.lasso.solver import rank_of, solve_lasso
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import Moments
from fairm_stats.progress import track

_DEPTH = 1e-3  # also what keeps the fit finite on separable data
_PATH_TOLERANCE = 1e-2  # of the optimality conditions, relative to the penalty
_FINAL_TOLERANCE = 1e-7
_MAX_STEPS = 100
_CERTAIN = 12  # log-odds at which a row no longer holds a coefficient in place


def log_loss(y: Floats, eta: Floats) -> Floats:
    """Return each row's negative log-likelihood, given its log-odds `eta`."""
    return np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta)))


def logistic_lasso(moments: Moments, columns: Ints, *, intercept: bool, alpha: float | None) -> Fit:
    """Minimise ``mean log-loss + alpha * |b|_1`` over standardised `columns`.

    The intercept is not penalised. With ``alpha=None`` the penalty is chosen by cross-validation.
    """
    origin = moments.origin(columns, intercept)
    y, everyone = moments.response().round(), np.arange(moments.n)
    training = moments.fold != np.arange(N_FOLDS + 1)[:, None]
    weights = training / np.maximum(training.sum(axis=1, keepdims=True), 1)
    path = LogisticFits(moments.rows(columns) - origin, y, weights, intercept)
    grid = penalty_grid(max(path.slopes[-1].max(initial=0.0), 1e-12), _DEPTH, alpha)

    risks, starts = [], []
    for penalty in track(grid, "Lasso path"):
        path.solve(penalty, _PATH_TOLERANCE, range(N_FOLDS + 1))
        risks.append(float(log_loss(y, path.eta[moments.fold, everyone]).mean()))
        starts.append(path.coefs[-1].copy())
        if alpha is None and has_turned_up(np.array(risks), len(y)):
            break
    step = int(np.argmin(risks)) if alpha is None else len(grid) - 1

    path.coefs[-1] = starts[step]
    converged = path.solve(grid[step], _FINAL_TOLERANCE, range(N_FOLDS, N_FOLDS + 1))
    level, b = path.coefs[-1, 0], path.coefs[-1, 1:]
    coef = np.zeros(len(moments.scaling.mean) - 1)
    coef[columns] = b
    separated = alpha == 0 and _is_separated(path.z, path.eta[-1], intercept)
    return Fit(coef, level - origin @ b, grid[step], 0.0, risks[step], converged and not separated)


def _is_separated(z: Floats, eta: Floats, intercept: bool) -> bool:
    """Say whether some direction moves only rows that are fitted with near certainty.

    Along it the unpenalised likelihood flattens out without having a maximum.
    """
    design = np.column_stack([np.ones((len(z), int(intercept))), z])
    uncertain = design[np.abs(eta) < _CERTAIN]
    return rank_of(uncertain.T @ uncertain) < rank_of(design.T @ design)


class LogisticFits:
    """Logistic Lassos on the same data, one for each row of `weights`, which sums to 1."""

    def __init__(self, z: Floats, y: Floats, weights: Floats, intercept: bool) -> None:
        self.z, self.y, self.weights, self.intercept = z, y, weights, intercept
        self.coefs = np.zeros((len(weights), z.shape[1] + 1))  # the intercept comes first
        rates = self.weights @ y
        # A training fold with one class has no optimum: it predicts half an event throughout.
        self.stuck = (rates < 0.5 / len(y)) | (rates > 1 - 0.5 / len(y))
        if intercept:
            self.coefs[:, 0] = logit(np.clip(rates, 0.5 / len(y), 1 - 0.5 / len(y)))
        self.eta = np.repeat(self.coefs[:, :1], len(y), axis=1)
        self._update_slopes()

    def _update_slopes(self) -> None:
        self.slopes = np.abs((self.weights * (self.y - expit(self.eta))) @ self.z)

    def solve(self, alpha: float, tol: float, folds: range) -> bool:
        """Move `folds` to the optimum at `alpha`, and say whether all of them arrived."""
        working = {f: np.flatnonzero(self.coefs[f, 1:]) for f in folds if not self.stuck[f]}
        converged, first = True, True
        while True:
            moved = False
            for f, current in working.items():
                new = entrants(self.slopes[f] / max(alpha, 1e-12), current)
                if first or len(new):
                    working[f], moved = np.append(current, new), True
                    converged &= self._descend(f, working[f], alpha, tol)
            if not moved:
                return converged
            self._update_slopes()
            first = False

    def _descend(self, f: int, working: Ints, alpha: float, tol: float) -> bool:
        """Take Newton steps on one fold's working set until the optimality conditions hold."""
        z, y, weights = self.z[:, working], self.y, self.weights[f]
        level, b = self.coefs[f, 0], self.coefs[f, 1 + working]
        eta = level + z @ b
        value = weights @ log_loss(y, eta) + alpha * np.abs(b).sum()
        converged = False
        for _ in range(_MAX_STEPS):
            mu = expit(eta)
            residual = weights * (y - mu)
            slope, level_slope = residual @ z, residual.sum() * self.intercept
            error = np.where(b == 0, np.abs(slope) - alpha, np.abs(slope - alpha * np.sign(b)))
            if converged := error.max(initial=abs(level_slope)) <= tol * alpha + 1e-10:
                break
            curvature = weights * np.maximum(mu * (1 - mu), 1e-12)
            # Rows that are fitted with near certainty, or held out, add nothing to the Hessian.
            rows = curvature > 1e-4 * tol * curvature.max()
            centre = curvature @ z / curvature.sum() * self.intercept
            root = (z[rows] - centre) * np.sqrt(curvature[rows, None])
            hessian = root.T @ root
            cross = hessian @ b + slope - level_slope * centre
            precision = max(1e-4 * tol * min(1, 100 * alpha), 1e-14)
            step = solve_lasso(hessian, cross, alpha, b, precision)[0] - b
            level_step = level_slope / curvature.sum() - centre @ step
            eta_step = level_step + z @ step
            for length in 0.5 ** np.arange(30):
                trial = weights @ log_loss(y, eta + length * eta_step)
                trial += alpha * np.abs(b + length * step).sum()
                if trial <= value + 1e-15:
                    break
            level, b = level + length * level_step, b + length * step
            eta = eta + length * eta_step
            stalled, value = value - trial < 1e-15, trial
            if stalled:
                converged = error.max(initial=abs(level_slope)) <= 1e-6
                break
        self.coefs[f, 0], self.coefs[f, 1 + working], self.eta[f] = level, b, eta
        return bool(converged)
