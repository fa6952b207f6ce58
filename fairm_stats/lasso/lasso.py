"""The Lasso of either family on any set of columns, with its penalty rule."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import entr

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.linear import linear_lasso
from fairm_stats.lasso.logistic import log_loss, logistic_lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import Moments

_INFORMATIVE = 0.05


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
            if not len(columns):
                self._fits[key] = replace(self._fits[key], alpha=np.nan, relaxation=0.0)
        return self._fits[key]

    def explained(self, fit: Fit) -> float:
        """Return the share of the intercept-only risk that `fit` removes on held-out rows."""
        mean, variance = self.moments.scaling.mean[-1], self.moments.scaling.variance[-1]
        return 1 - fit.risk / (entr(mean) + entr(1 - mean) if self.penalty.binomial else variance)

    def is_informative(self, fit: Fit) -> bool:
        """Say whether `fit` explains enough to be worth calling a model."""
        return len(fit.support) > 0 and self.explained(fit) >= _INFORMATIVE

    def losses(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's squared error or log-loss, given its linear predictor."""
        return log_loss(y, eta) if self.penalty.binomial else (y - eta) ** 2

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
        sigma = np.sqrt(self.moments.scaling.variance[-1])
        for _ in range(20):
            fit = self._at(columns, sigma * rate)
            if self.penalty.binomial or np.sqrt(fit.risk) > 0.99 * sigma:
                break
            sigma = np.sqrt(fit.risk)
        return fit
