"""The cross-validated Lasso path of any family."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.solver import BREAKS, Solver
from fairm_stats.moments.sums import Scaling
from fairm_stats.progress import track

ALL_ROWS = slice(-1, None)  # the last problem, after those of the training folds
FEW_COLUMNS = 40  # up to here, all columns are in the working set from the start
_STEP = 0.8  # the ratio of successive penalties
_CLOSE = 0.85  # a column whose absolute gradient is this share of the penalty will soon enter
# A working set may double at a time, within these bounds: its Gram matrices grow with its square.
_LEAST_ENTRANTS = 40
_MAX_ENTRANTS = 400
_LEAST_PENALTY = 1e-12  # stands for 0 where a gradient is compared with the penalty
# Where the classes are all but separable, a faint column can matter only at penalties far below a
# path's usual end. So the path goes on while each step lowers the held-out risk by a share
# `_STILL_FALLING`. Separable data would go on for ever: it ends once a share `_NEXT_TO_NO_RISK` of
# the first risk is left, or at a share `_DEEPEST` of the first penalty.
_STILL_FALLING = 1e-3
_NEXT_TO_NO_RISK = 1e-3
_DEEPEST = 1e-7
_RELAXATIONS = np.linspace(0, 1, 5)
_HEADROOM = 1.001  # of the first penalty, so that an inexact gradient cannot let a column in
_TIED = 1 + 1e-9  # the ratio of risks that differ by rounding
# A path has clearly passed its best once some steps have cost as much as so many useless
# coefficients would, or this share of the risk in a small sample.
_STEPS_PAST_BEST = 2
_USELESS_COEFFICIENTS = 10
_CLEAR_RISE = 0.02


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
        The same for the sums of each column times the working weight and mu'' / mu', and times 1,
        eta and eta**2.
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

    @property
    def heaviest(self) -> Ints:
        """The `support`, from the largest coefficient down."""
        return self.support[np.argsort(-np.abs(self.coef[self.support]), kind="stable")]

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
    coefs, gradient : ndarray
        The latest solutions on the working set, and there the absolute gradient of every column.
    unit, batch
        The unit of coefficients and penalties, and the number of penalties to solve at once.
    depth, deepest
        The last penalty of a path over its first: as a rule, and if the risk is still falling.
    """

    unit = 1.0
    batch = 1
    depth = 1e-3
    deepest = _DEEPEST

    def __init__(self, count: int, width: int, free: int) -> None:
        self.width = width
        self.solver = Solver(free)
        self.working = np.empty(0, dtype=np.intp)
        self.coefs = np.empty((count, 0))
        self.enlarge(np.arange(free))
        self.start()
        self.gradient = self.gradients(self.coefs[:, :, None], slice(None))[:, :, 0]
        of_penalised = self.gradient[-1, free:]
        self.largest_penalty = max(of_penalised.max(initial=0.0), _LEAST_PENALTY)
        if width <= FEW_COLUMNS:
            # Strongest first, as in a working set, so that the data's column order plays no part.
            self.enlarge(free + np.argsort(-of_penalised, kind="stable"))

    def enlarge(self, new: Ints) -> None:
        """Add columns to the working set."""
        self.working = np.append(self.working, new)
        self.coefs = np.hstack([self.coefs, np.zeros((len(self.coefs), len(new)))])

    def start(self) -> None:
        """Fit the free columns alone."""
        self.coefs = self.descend(np.zeros(1), slice(None), False)[:, :, 0]

    def solve(self, alphas: Floats, which: slice = slice(None), final: bool = False) -> Floats:
        """Return the solutions, with shape (problems, working, alphas), growing the set to suit."""
        penalties = np.maximum(alphas, _LEAST_PENALTY)
        if not final:  # the last solution's gradient foretells most of the columns that will enter
            new = _entrants(self.gradient[which].max(axis=0) / penalties[-1], self.working)
            if len(new):
                self.enlarge(new)
        coefs = self.descend(alphas, which, final)
        while len(self.working) < self.width:
            gradients = self.gradients(coefs, which)
            self.gradient[which] = gradients[:, :, -1]
            ratios = (gradients / penalties).max(axis=2)
            new = _entrants(ratios.max(axis=0), self.working)
            if not len(new):
                break
            self.coefs[which] = coefs[:, :, 0]
            unsettled = (np.delete(ratios, self.working, axis=1) > BREAKS).any(axis=1)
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


def fit_path(lassos: FoldLassos, n: float, alpha: float | None, relax: bool) -> Fit:
    """Minimise ``mean deviance / 2 + alpha * |b|_1``; with no `alpha`, choose it by the folds.

    With `relax` the fit is a mix of the Lasso and least squares on its support, and the mix is
    cross-validated with the penalty.
    """
    grid = _penalties(lassos, alpha)
    relaxations = _RELAXATIONS if relax else _RELAXATIONS[:1]
    risks = np.empty((0, len(relaxations)))
    on_all_rows: list[Floats] = []
    for first in track(range(0, len(grid), lassos.batch), "Lasso path"):
        coefs = lassos.solve(grid[first : first + lassos.batch])
        risks = np.vstack([risks, lassos.held_out_risk(coefs, relaxations)])
        on_all_rows.extend(coefs[-1].T)
        if alpha is None and _has_ended(risks[:, 0], n, lassos.depth):
            break

    if alpha is None:
        # The relaxed risk is flat while the support stays the same: ties go to the first.
        step, mix = divmod(int(np.argmax(risks <= _TIED * risks.min())), len(relaxations))
        alpha = grid[step] * lassos.unit
    else:
        step, mix = len(grid) - 1, 0
    # Solve precisely from the path's solution, whose working set may have been smaller.
    start = on_all_rows[step]
    lassos.coefs[-1] = 0
    lassos.coefs[-1, : len(start)] = start
    lassos.solve(grid[step : step + 1], ALL_ROWS, final=True)
    return lassos.fit(alpha, relaxations[mix], risks[step, mix])


def _penalties(lassos: FoldLassos, alpha: float | None) -> Floats:
    """Return the path's penalties. To reach a given `alpha`, every other one is enough."""
    if alpha == 0 or (alpha is None and lassos.solver.free == lassos.width):
        return np.zeros(1)
    count = _steps_to(lassos.deepest if alpha is None else lassos.depth)
    grid = lassos.largest_penalty * _STEP ** np.arange(count)
    grid[0] *= _HEADROOM
    if alpha is None:
        return grid
    goal = alpha / lassos.unit
    return np.append(grid[grid > goal][::2], goal)


def _has_ended(risks: Floats, n: float, depth: float) -> bool:
    """Say whether a path's cross-validated risks give no reason to go on."""
    if _has_turned_up(risks, n):
        return True
    return len(risks) >= _steps_to(depth) and not _is_still_falling(risks)


def _steps_to(depth: float) -> int:
    """Count the penalties from the largest down to a share `depth` of it."""
    return int(np.log(depth) / np.log(_STEP)) + 1


def _is_still_falling(risks: Floats) -> bool:
    """Say whether the last step lowered the risk, and some is left to remove."""
    return bool(_NEXT_TO_NO_RISK * risks[0] < risks[-1] < (1 - _STILL_FALLING) * risks[-2])


def _has_turned_up(risks: Floats, n: float) -> bool:
    """Say whether the risk has clearly passed its minimum. A useless coefficient costs 1 / n."""
    best = int(np.argmin(risks))
    rise = min(_USELESS_COEFFICIENTS / n, _CLEAR_RISE)
    return len(risks) - 1 - best >= _STEPS_PAST_BEST and risks[-1] > (1 + rise) * risks[best]


def _entrants(ratios: Floats, working: Ints) -> Ints:
    """Return the columns to add to a working set, from their absolute gradients over the penalty.

    If any outside the set breaks the optimality conditions, the strongest such columns enter, along
    with those close to it.
    """
    ratios = ratios.copy()
    ratios[working] = 0
    if ratios.max(initial=0.0) <= BREAKS:
        return np.empty(0, dtype=np.intp)
    close = np.flatnonzero(ratios > _CLOSE)
    most = min(max(len(working), _LEAST_ENTRANTS), _MAX_ENTRANTS)
    return close[np.argsort(-ratios[close], kind="stable")][:most]
