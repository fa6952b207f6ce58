"""Training rows held in memory, and the step from rows to a Lasso problem."""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.core.folds import assign_folds, stratified_folds
from fairm_stats.core.lasso import Lasso, Penalty
from fairm_stats.core.moments import in_memory


@dataclass(frozen=True)
class Sample:
    """Rows of a design.

    Attributes
    ----------
    X, indicators : ndarray
        The design columns, and one more column per level for the terms with factors.
    y : ndarray
        The response.
    env : ndarray
        Codes from 0 to K - 1, each of which occurs.
    """

    X: Floats
    indicators: Floats
    y: Floats
    env: Ints

    def take(self, rows: Mask) -> "Sample":
        """Return some of the rows, with their environments numbered afresh."""
        env = np.unique(self.env[rows], return_inverse=True)[1]
        return Sample(self.X[rows], self.indicators[rows], self.y[rows], env)

    def lasso(self, penalty: Penalty, seed: int) -> Lasso:
        """Standardise the rows and assign their folds."""
        if penalty.binomial:
            fold = stratified_folds(self.y != self.y[0], seed)  # whichever class is the event
        else:
            fold = assign_folds(np.arange(len(self.y)), seed)
        return Lasso(in_memory([self.X, self.indicators, self.y[:, None]], self.env, fold), penalty)
