"""What the linear and logistic Lasso paths share: the grid, the working set and the result."""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.sums import Scaling

STEP = 0.8  # the ratio of successive penalties
_MAX_ENTRANTS = 400  # at a time, since a working set's Gram matrices grow with its square


@dataclass(frozen=True)
class Fit:
    """A fitted rule on the standardised predictors.

    Attributes
    ----------
    coef : ndarray
        One coefficient per predictor, in the units of the response (or in log-odds).
    intercept : float
        The linear predictor where every predictor is at its pooled mean.
    alpha : float
        The penalty, in the same units.
    relaxation : float
        How far the coefficients were moved from the Lasso's (0) to least squares on its
        support (1).
    risk : float
        Held-out mean squared error or log-loss.
    converged : bool
        Whether the solver reached its tolerance.
    """

    coef: Floats
    intercept: float
    alpha: float = np.nan
    relaxation: float = 0.0
    risk: float = np.nan
    converged: bool = True

    @property
    def support(self) -> Ints:
        """The predictors with a non-zero coefficient."""
        return np.flatnonzero(self.coef)

    def on_data_scale(self, scaling: Scaling) -> tuple[float, Floats]:
        """Return the intercept and the slopes for the predictors as they were given."""
        slopes = self.coef / scaling.scale[:-1]
        return float(self.intercept - slopes @ scaling.mean[:-1]), slopes


def penalty_grid(largest: float, depth: float, alpha: float | None) -> Floats:
    """Return penalties from `largest` down by the factor `depth`, or down to a given `alpha`."""
    grid = largest * STEP ** np.arange(int(np.log(depth) / np.log(STEP)) + 1)
    grid[0] *= 1 + 1e-9  # so that rounding cannot let a column in
    if alpha is None:
        return grid
    return np.append(grid[grid > alpha][::2], alpha) if alpha > 0 else np.zeros(1)


def has_turned_up(risks: Floats, n: int) -> bool:
    """Say whether the cross-validated risk along a path has clearly passed its minimum.

    Clearly means by as much as ten useless coefficients would cost, or 2% in a small sample.
    """
    best = int(np.argmin(risks))
    return len(risks) - best > 2 and risks[-1] > (1 + min(10 / n, 0.02)) * risks[best]


def entrants(pull: Floats, working: Ints) -> Ints:
    """Return the columns to add to a working set.

    `pull` is each column's absolute gradient over the penalty. Above 1, a column outside the set
    breaks the optimality conditions; the strongest such columns enter, along with those close to
    it, which would soon follow.
    """
    pull = pull.copy()
    pull[working] = 0
    outside = np.flatnonzero(pull > (0.85 if pull.max(initial=0.0) > 1 + 1e-9 else np.inf))
    most = min(max(40, len(working)), _MAX_ENTRANTS)
    return outside[np.argsort(-pull[outside], kind="stable")][:most]
