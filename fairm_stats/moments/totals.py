"""What the weights, the offset and the response of a partition add up to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.sample import Sample

# Rows of one environment whose offsets differ by less than this stand together, at their mean
# offset. That moves a level by about its square.
_OFFSET_STEP = 0.01


@dataclass(frozen=True)
class Totals:
    """Sums that set the scale of the weights, and the level of a model with no predictors.

    Attributes
    ----------
    weights, squared_weights : ndarray, shape (K,)
        Their sums in each environment.
    log_weights : float
        The sum of their logarithms.
    cells : DataFrame
        By environment and rounded offset, the sums of ``weight``, and of that times ``y`` and times
        ``offset``.
    lightest, heaviest, least_response : float
        The extremes of the weights, and the least response above 0.
    """

    weights: Floats
    squared_weights: Floats
    log_weights: float
    cells: pd.DataFrame
    lightest: float
    heaviest: float
    least_response: float

    @classmethod
    def of(cls, n_envs: int, by_offset: bool, part: Sample, _: Ints) -> "Totals":
        """Summarise one partition; only `by_offset` do its offsets count."""
        w = np.ones(len(part.y)) if part.weights is None else part.weights
        offset = part.offset if by_offset and part.offset is not None else np.zeros(len(w))
        terms = pd.DataFrame({"weight": w, "y": w * part.y, "offset": w * offset})
        return cls(
            weights=np.bincount(part.env, w, n_envs),
            squared_weights=np.bincount(part.env, w * w, n_envs),
            log_weights=float(np.log(w).sum()),
            cells=terms.groupby([part.env, np.round(offset / _OFFSET_STEP)]).sum(),
            lightest=float(w.min()),
            heaviest=float(w.max()),
            least_response=float(part.y[part.y > 0].min(initial=np.inf)),
        )

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            weights=self.weights + other.weights,
            squared_weights=self.squared_weights + other.squared_weights,
            log_weights=self.log_weights + other.log_weights,
            cells=self.cells.add(other.cells, fill_value=0),
            lightest=min(self.lightest, other.lightest),
            heaviest=max(self.heaviest, other.heaviest),
            least_response=min(self.least_response, other.least_response),
        )

    def to_effective(self, by_env: bool) -> Floats | None:
        """Return what `Sample.effective` multiplies each environment's weights by, if anything."""
        if self.lightest == self.heaviest:
            return None
        if by_env:
            return self.weights / self.squared_weights
        return np.full(len(self.weights), self.weights.sum() / self.squared_weights.sum())
