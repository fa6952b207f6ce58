"""What the weights, the offset and the response of a partition add up to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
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
        Their sums in each environment. These, and the `cells`, are in units of the `heaviest`
        weight, so that no square overflows.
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
    def of(cls, n_envs: int, by_offset: bool, part: Sample) -> "Totals":
        """Summarise one partition; only `by_offset` do its offsets count."""
        w = np.ones(len(part.y)) if part.weights is None else part.weights
        relative = w / w.max()
        offset = part.offset if by_offset and part.offset is not None else np.zeros(len(w))
        terms = pd.DataFrame({"weight": 1.0, "y": part.y, "offset": offset}).mul(relative, axis=0)
        return cls(
            weights=np.bincount(part.env, relative, n_envs),
            squared_weights=np.bincount(part.env, relative**2, n_envs),
            log_weights=float(np.log(w).sum()),
            cells=terms.groupby([part.env, np.round(offset / _OFFSET_STEP)]).sum(),
            lightest=float(w.min()),
            heaviest=float(w.max()),
            least_response=float(part.y[part.y > 0].min(initial=np.inf)),
        )

    def __add__(self, other: "Totals") -> "Totals":
        heaviest = max(self.heaviest, other.heaviest)
        own_unit = self.heaviest / heaviest
        other_unit = other.heaviest / heaviest
        return Totals(
            weights=own_unit * self.weights + other_unit * other.weights,
            squared_weights=(
                own_unit**2 * self.squared_weights + other_unit**2 * other.squared_weights
            ),
            log_weights=self.log_weights + other.log_weights,
            cells=(own_unit * self.cells).add(other_unit * other.cells, fill_value=0),
            lightest=min(self.lightest, other.lightest),
            heaviest=heaviest,
            least_response=min(self.least_response, other.least_response),
        )

    def to_effective(self, by_env: bool) -> Floats | None:
        """Return what `Sample.effective` multiplies each environment's weights by, if anything."""
        if self.lightest == self.heaviest:
            return None
        if by_env:
            return self.weights / self.squared_weights / self.heaviest
        overall = self.weights.sum() / self.squared_weights.sum() / self.heaviest
        return np.full(len(self.weights), overall)
