"""statsmodels' measures of a fit on its training rows, from sums that add across parts."""

from dataclasses import dataclass, fields

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.lasso.families import Family
from fairm_stats.moments.sample import Sample


@dataclass(frozen=True)
class Deviances:
    """Sums over `n` rows: of the weights and their logarithms, and weighted ones.

    `own` and `null` are the deviances of the fit and of the null model. `saturated` is the
    log-likelihood of counts that are fitted exactly.
    """

    n: int
    weights: float
    log_weights: float
    own: float
    null: float
    saturated: float = 0.0

    @classmethod
    def of(cls, rows: Sample, eta: Floats, null_level: float, family: Family) -> "Deviances":
        """Sum over some rows. The null model has the offset, and the intercept `null_level`."""
        y = rows.y
        w = np.ones(len(y)) if rows.weights is None else rows.weights
        null = np.full(len(y), null_level) if rows.offset is None else null_level + rows.offset
        return cls(
            n=len(y),
            weights=w.sum(),
            log_weights=np.log(w).sum(),
            own=float(w @ family.deviance(y, eta)),
            null=float(w @ family.deviance(y, null)),
            saturated=float(w @ family.saturated(y)),
        )

    def __add__(self, other: "Deviances") -> "Deviances":
        return Deviances(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def measures(self, family: Family) -> dict[str, float]:
        """Return ``rsquared``, ``llf`` and ``deviance``, for weights that average 1."""
        n = self.n
        mean_weight = self.weights / n
        deviance = self.own / mean_weight
        log_weights = self.log_weights - n * np.log(mean_weight)
        llf = family.log_likelihood(deviance, self.saturated / mean_weight, n, log_weights)
        rsquared = 1 - self.own / self.null
        return {"rsquared": float(rsquared), "llf": float(llf), "deviance": float(deviance)}
