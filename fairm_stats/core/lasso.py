"""The Lasso of either family on any set of columns, with its penalty rule."""

from dataclasses import dataclass, field, replace

import numpy as np

from fairm_stats._typing import Ints
from fairm_stats.core.linear import linear_lasso
from fairm_stats.core.logistic import logistic_lasso
from fairm_stats.core.moments import Moments
from fairm_stats.core.path import Fit


@dataclass(frozen=True)
class Penalty:
    """How each Lasso is set up.

    Attributes
    ----------
    alpha : float, "cv" or "theory"
        The penalty or the rule that chooses it.
    binomial : bool
        Logistic rather than linear.
    intercept : bool
        Whether there is an unpenalised intercept.
    """

    alpha: float | str = "cv"
    binomial: bool = False
    intercept: bool = True


@dataclass(frozen=True)
class Lasso:
    """Fits on subsets of one table's columns, each subset once."""

    moments: Moments
    penalty: Penalty
    _fits: dict[tuple[bytes, bool], Fit] = field(default_factory=dict, init=False)

    def fit(self, columns: Ints, *, relax: bool = False) -> Fit:
        """Fit on `columns`; `relax` applies to a cross-validated linear Lasso only."""
        relax = relax and self.penalty.alpha == "cv" and not self.penalty.binomial
        key = (np.sort(columns).tobytes(), relax)
        if key not in self._fits:
            if self.penalty.alpha == "theory":
                self._fits[key] = self._at_theory(columns)
            else:
                alpha = None if self.penalty.alpha == "cv" else float(self.penalty.alpha)
                self._fits[key] = self._at(columns, alpha, relax)
        return self._fits[key]

    def linear(self) -> "Lasso":
        """Return the least-squares counterpart, which treats a binary response as 0 and 1."""
        if not self.penalty.binomial:
            return self
        return Lasso(self.moments, replace(self.penalty, binomial=False))

    def _at(self, columns: Ints, alpha: float | None, relax: bool = False) -> Fit:
        intercept = self.penalty.intercept
        if self.penalty.binomial:
            return logistic_lasso(self.moments, columns, intercept=intercept, alpha=alpha)
        return linear_lasso(self.moments, columns, intercept=intercept, alpha=alpha, relax=relax)

    def _at_theory(self, columns: Ints) -> Fit:
        """Use sigma * sqrt(2 log p / N), with sigma from the fit's own held-out risk."""
        rate = np.sqrt(2 * np.log(max(len(columns), 2)) / self.moments.n)
        sigma = np.sqrt(self.moments.levels.variance[-1])
        for _ in range(20):
            fit = self._at(columns, sigma * rate)
            if self.penalty.binomial or np.sqrt(fit.risk) > 0.99 * sigma:
                break
            sigma = np.sqrt(fit.risk)
        return fit
