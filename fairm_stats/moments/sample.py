"""Rows held in memory."""

from dataclasses import dataclass, replace

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments import clusters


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
    weights, offset, cluster : ndarray or None
        Positive relative weights; a known part of the linear predictor; codes from 0 of the rows
        that belong together.
    screened : ndarray or None
        What stands for the response in the moments, if not `y` itself.
    copies : ndarray or None
        If the rows were drawn from more, how many each stands for. `weights` include that factor.
    gaps : ndarray of bool, or None
        Once gaps have been filled, where they were in `predictors`. Until then they are NaN.
    lift : ndarray or None
        What the doubt about those adds to the linear predictor; see `Fill.lift`.
    time : ndarray or None
        When each row's follow-up ended, if `y` says whether it ended in the event.
    """

    X: Floats
    indicators: Floats
    y: Floats
    env: Ints
    weights: Floats | None = None
    offset: Floats | None = None
    cluster: Ints | None = None
    screened: Floats | None = None
    copies: Floats | None = None
    gaps: Mask | None = None
    lift: Floats | None = None
    time: Floats | None = None

    @property
    def predictors(self) -> Floats:
        """The design columns and then the indicators, as one table."""
        return np.hstack([self.X, self.indicators]) if self.indicators.shape[1] else self.X

    @property
    def blocks(self) -> list[Floats]:
        """The columns of the table whose moments are taken, the response last."""
        return [
            self.X,
            self.indicators,
            (self.y if self.screened is None else self.screened)[:, None],
        ]

    @property
    def row_weights(self) -> Floats:
        """The weights, with a mean of 1; all 1 if there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights / self.weights.mean()

    def rows(self, at: Mask | Ints) -> "Sample":
        """Return some of the rows, with the codes that they have here."""
        parts = {name: values[at] for name, values in vars(self).items() if values is not None}
        return Sample(**parts)

    def take(self, at: Mask) -> "Sample":
        """Return some of the rows, with their environments and clusters numbered afresh."""
        part = self.rows(at)
        cluster = None if part.cluster is None else clusters.renumbered(part.cluster)
        return replace(part, env=np.unique(part.env, return_inverse=True)[1], cluster=cluster)

    def less_offset(self) -> "Sample":
        """Move the offset into the response, as a linear model may."""
        return self if self.offset is None else replace(self, y=self.y - self.offset, offset=None)

    def lifted(self) -> "Sample":
        """Move any lift into the offset, which is what it is to a fit."""
        if self.lift is None:
            return self
        offset = self.lift if self.offset is None else self.offset + self.lift
        return replace(self, offset=offset, lift=None)

    def linear_predictor(self, level: float, slopes: Floats) -> Floats:
        """Apply an intercept and the slopes of the design columns, and add the offset."""
        eta = level + self.X @ slopes[: self.X.shape[1]]
        offset = self.lifted().offset
        return eta if offset is None else eta + offset

    def effective(self, by_env: bool) -> "Sample":
        """Scale the weights to sum to Kish's sum(w)**2 / sum(w**2), overall or by environment."""
        if self.weights is None or np.ptp(self.weights) == 0:
            return replace(self, weights=None)
        w = self.row_weights
        group = self.env if by_env else np.zeros_like(self.env)
        factors = np.bincount(group, w) / np.bincount(group, w * w)
        return replace(self, weights=w * factors[group])
