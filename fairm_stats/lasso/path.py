"""The cross-validated Lasso path of any family."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.solver import Solver
from fairm_stats.moments.sums import Scaling
from fairm_stats.progress import track

ALL_ROWS = slice(-1, None)  # the last problem, after those of the training folds
FEW_COLUMNS = 40  # up to here, all columns are in the working set from the start
_STEP = 0.8  # the ratio of successive penalties
# A column's absolute gradient, over the penalty: beyond rounding, it breaks the optimality
# conditions above `BREAKS`; and above `_CLOSE`, it is likely to soon.
BREAKS = 1 + 1e-9
_CLOSE = 0.85
_MAX_ENTRANTS = 400  # at a time, since a working set's Gram matrices grow with its square
# Where the classes are all but separable, a faint column can matter only at penalties far below a
# path's usual end. So the path goes on while each step lowers the held-out risk by a share
# `_STILL_FALLING`. Separable data would go on for ever: it ends once a share `_NEXT_TO_NO_RISK` of
# the first risk is left, or at a share `_DEEPEST` of the first penalty.
_STILL_FALLING = 1e-3
_NEXT_TO_NO_RISK = 1e-3
_DEEPEST = 1e-7
_RELAXATIONS = np.linspace(0, 1, 5)


class Anchor(NamedTuple):
    """What all rows say at one point, for inference that has only a sample of them at hand.

    Attributes
    ----------
    point : ndarray, shape (1 + m,)
        The intercept and the slopes of the m columns that the fit could use: near the maximum of
        the likelihood if the data affords that, and else near the fit.
    missing_gradients, missing_hessians : ndarray, shapes (K, 1 + m) and (K, 1 + m, 1 + m)
        There, each environment's score and information, less those which the sample gives.
    missing_bends : ndarray, shape (3, K, 1 + m)
        The same for the sums of each column times the mean's second derivative, and times 1, eta
        and eta**2.
    """

    point: Floats
    missing_gradients: Floats
    missing_hessians: Floats
    missing_bends: Floats


@dataclass(frozen=True)
class Fit:
    """A fitted rule on the standardised predictors.

    Attributes
    ----------
    coef : ndarray
        One coefficient per predictor, in the units of the response (or of its link).
    intercept : float
        The linear predictor where every predictor is at its pooled mean.
    alpha : float
        The penalty, in the same units.
    relaxation : float
        How far the coefficients were moved from the Lasso's (0) to least squares on its
        support (1).
    risk : float
        Held-out mean of the family's loss.
    converged : bool
        Whether the solver reached its tolerance.
    anchor : Anchor or None
        None, unless the fit needed passes over partitions.
    """

    coef: Floats
    intercept: float
    alpha: float = np.nan
    relaxation: float = 0.0
    risk: float = np.nan
    converged: bool = True
    anchor: Anchor | None = None

    @property
    def support(self) -> Ints:
        """The predictors with a non-zero coefficient."""
        return np.flatnonzero(self.coef)

    def on_data_scale(self, scaling: Scaling) -> tuple[float, Floats]:
        """Return the intercept and the slopes for the predictors as they were given."""
        slopes = self.coef / scaling.scale[:-1]
        return float(self.intercept - slopes @ scaling.mean[:-1]), slopes


class FoldLassos(ABC):
    """The Lasso on each training fold and, last, on all rows, over one working set of columns.

    Attributes
    ----------
    working : ndarray
        The columns in play, as places among the `width` that there are. The `free` ones, which
        are not penalised, come first in both.
    coefs, pull : ndarray
        The latest solutions on the working set, and there the absolute gradient of every column.
    unit, batch
        The unit of coefficients and penalties, and the number of penalties to solve at once.
    depth, deepest
        The last penalty of a path over its first: as a rule, and if the risk is still falling.
    """

    unit, batch = 1.0, 1
    depth, deepest = 1e-3, _DEEPEST

    def __init__(self, count: int, width: int, free: int) -> None:
        self.width, self.solver = width, Solver(free)
        self.working, self.coefs = np.empty(0, dtype=np.intp), np.empty((count, 0))
        self.enlarge(np.arange(free))
        self.start()
        self.pull = self.gradients(self.coefs[:, :, None], slice(None))[:, :, 0]
        self.largest_penalty = max(self.pull[-1, free:].max(initial=0.0), 1e-12)
        if width <= FEW_COLUMNS:
            # Strongest first, as in a working set, so that the data's column order plays no part.
            self.enlarge(free + np.argsort(-self.pull[-1, free:], kind="stable"))

    def enlarge(self, new: Ints) -> None:
        """Add columns to the working set."""
        self.working = np.append(self.working, new)
        self.coefs = np.hstack([self.coefs, np.zeros((len(self.coefs), len(new)))])

    def start(self) -> None:
        """Fit the free columns alone."""
        self.coefs = self.descend(np.zeros(1), slice(None), False)[:, :, 0]

    def solve(self, alphas: Floats, which: slice = slice(None), final: bool = False) -> Floats:
        """Return the solutions, with shape (problems, working, alphas), growing the set to suit."""
        floor = np.maximum(alphas, 1e-12)
        new = _entrants(self.pull[which].max(axis=0) / floor[-1] * (not final), self.working)
        if len(new):
            self.enlarge(new)
        coefs = self.descend(alphas, which, final)
        while len(self.working) < self.width:
            gradients = self.gradients(coefs, which)
            self.pull[which] = gradients[:, :, -1]
            pull = (gradients / floor).max(axis=2)
            new = _entrants(pull.max(axis=0), self.working)
            if not len(new):
                break
            self.coefs[which] = coefs[:, :, 0]
            unsettled = (np.delete(pull, self.working, axis=1) > BREAKS).any(axis=1)
            self.enlarge(new)
            coefs = self.descend_again(coefs, unsettled, alphas, which, final)
        self.coefs[which] = coefs[:, :, -1]
        return coefs

    @abstractmethod
    def descend(self, alphas: Floats, which: slice, final: bool) -> Floats:
        """Solve `which` problems on the working set, from `coefs`; precisely if `final`."""

    def descend_again(
        self, coefs: Floats, unsettled: Mask, alphas: Floats, which: slice, final: bool
    ) -> Floats:
        """Extend solutions to a larger working set. Only the `unsettled` ones must change."""
        return self.descend(alphas, which, final)

    @abstractmethod
    def gradients(self, coefs: Floats, which: slice) -> Floats:
        """Return the absolute gradient of the loss in every column, for each solution."""

    @abstractmethod
    def held_out_risk(self, coefs: Floats, relaxations: Floats) -> Floats:
        """Return the cross-validated risk, with shape (alphas, relaxations)."""

    @abstractmethod
    def fit(self, alpha: float, relaxation: float, risk: float) -> Fit:
        """Describe the latest solution on all rows."""


def fit_path(problems: FoldLassos, n: float, alpha: float | None, relax: bool) -> Fit:
    """Minimise ``mean deviance / 2 + alpha * |b|_1``; with no `alpha`, choose it by the folds.

    With `relax` the fit is a mix of the Lasso and least squares on its support, and the mix is
    cross-validated with the penalty.
    """
    usual_steps = _steps_to(problems.depth)
    steps = _steps_to(problems.deepest) if alpha is None else usual_steps
    grid = problems.largest_penalty * _STEP ** np.arange(steps)
    grid[0] *= 1.001  # so that an inexact gradient cannot let a column in
    if alpha is not None:
        goal = alpha / problems.unit
        grid = np.append(grid[grid > goal][::2], goal) if alpha > 0 else np.zeros(1)
    elif problems.solver.free == problems.width:
        grid = np.zeros(1)
    relaxations = _RELAXATIONS if relax else _RELAXATIONS[:1]

    risks = np.empty((0, len(relaxations)))
    starts: list[Floats] = []
    for first in track(range(0, len(grid), problems.batch), "Lasso path"):
        coefs = problems.solve(grid[first : first + problems.batch])
        risks = np.vstack([risks, problems.held_out_risk(coefs, relaxations)])
        starts.extend(coefs[-1].T)
        if alpha is None and _has_turned_up(risks[:, 0], n):
            break
        if alpha is None and len(risks) >= usual_steps and not _is_still_falling(risks[:, 0]):
            break
    step, mix = len(grid) - 1, 0
    if alpha is None:
        # The relaxed risk is flat while the support stays the same: ties go to the first.
        step, mix = divmod(int(np.argmax(risks <= risks.min() * (1 + 1e-9))), len(relaxations))

    problems.coefs[-1] = 0
    problems.coefs[-1, : len(starts[step])] = starts[step]
    problems.solve(grid[step : step + 1], ALL_ROWS, final=True)
    chosen = grid[step] * problems.unit if alpha is None else alpha
    return problems.fit(chosen, relaxations[mix], risks[step, mix])


def _steps_to(depth: float) -> int:
    """Count the penalties from the largest down to a share `depth` of it."""
    return int(np.log(depth) / np.log(_STEP)) + 1


def _is_still_falling(risks: Floats) -> bool:
    """Say whether the last step lowered the risk, and some is left to remove."""
    return bool(_NEXT_TO_NO_RISK * risks[0] < risks[-1] < (1 - _STILL_FALLING) * risks[-2])


def _has_turned_up(risks: Floats, n: float) -> bool:
    """Say whether the cross-validated risk along a path has clearly passed its minimum.

    Clearly means by as much as ten useless coefficients would cost, or 2% in a small sample.
    """
    best = int(np.argmin(risks))
    return len(risks) - best > 2 and risks[-1] > (1 + min(10 / n, 0.02)) * risks[best]


def _entrants(pull: Floats, working: Ints) -> Ints:
    """Return the columns to add to a working set.

    `pull` is each column's absolute gradient over the penalty. If any outside the set breaks the
    optimality conditions, the strongest such columns enter, along with those close to it.
    """
    pull = pull.copy()
    pull[working] = 0
    outside = np.flatnonzero(pull > (_CLOSE if pull.max(initial=0.0) > BREAKS else np.inf))
    most = min(max(40, len(working)), _MAX_ENTRANTS)
    return outside[np.argsort(-pull[outside], kind="stable")][:most]
