"""Training rows held in memory."""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.folds import assign_folds, stratified_folds
from fairm_stats.moments.moments import Moments, in_memory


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

    @property
    def blocks(self) -> list[Floats]:
        """The columns of the table whose moments are taken, the response last."""
        return [self.X, self.indicators, self.y[:, None]]

    def moments(self, seed: int, binary: bool) -> Moments:
        """Standardise the rows and assign their folds."""
        if binary:
            fold = stratified_folds(self.y != self.y[0], seed)  # whichever class is the event
        else:
            fold = assign_folds(np.arange(len(self.y)), seed)
        return in_memory(self.blocks, self.env, fold)
