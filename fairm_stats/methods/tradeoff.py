"""What a set of terms costs in risk, against what it saves in drift."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Ints, Mask
from fairm_stats.methods.selection import Candidate, Problem, Proxies
from fairm_stats.screen.drift import SIGNIFICANT, Drift, drift_of
from fairm_stats.screen.working import Working

_MAX_FURTHER = 30  # terms


class Balance(NamedTuple):
    """A set of terms beside the pooled fit.

    Attributes
    ----------
    drift, cost : float
        Its drift, and its risk over the pooled fit's less 1.
    break_even : float
        How many times as much new environments must differ for it to beat the pooled fit.
    explains : float
        The share that it has of the pooled fit's gain over the kept terms alone.
    """

    drift: float
    cost: float
    break_even: float
    explains: float


@dataclass(frozen=True)
class Tradeoff:
    """Regressions on the `base` terms, which the strict fit uses, and on any `further` ones.

    A binary response or a count is linearised about the fit on the terms `fitted`.
    """

    problem: Problem
    passed: Mask
    base: Mask
    further: Ints
    fitted: Mask

    @classmethod
    def of(cls, problem: Problem, strict: Candidate, allowed: Mask) -> "Tradeoff":
        """Choose among the `allowed` terms: all, or else those that failed, or their heaviest."""
        terms, passed = problem.terms, strict.terms
        base = terms.usable & (terms.holding(strict.fit.support) | terms.kept)
        further = np.flatnonzero(allowed & ~base)
        if len(further) > _MAX_FURTHER:
            further = further[~passed[further]]
        if len(further) > _MAX_FURTHER:
            further = terms.heaviest(problem.lasso.fit(terms.to_fit(allowed)).coef)
            further = further[~passed[further]][:_MAX_FURTHER]
        return cls(problem, passed, base, further, base)

    @cached_property
    def about_pooled(self) -> "Tradeoff":
        """The same, linearised about the fit on all terms in play."""
        if self.problem.lasso.family.is_linear:
            return self
        return replace(self, fitted=self.in_play)

    @cached_property
    def working(self) -> Working:
        """The least-squares problem."""
        problem = self.problem
        return Working.of(problem.moments, problem.lasso.family, problem.terms.to_fit(self.fitted))

    def drift(self, chosen: Mask) -> Drift:
        """Describe the regressions on some terms."""
        return drift_of(self.working, self.problem.terms.to_fit(chosen))

    @cached_property
    def in_play(self) -> Mask:
        """The `base` and the `further` terms."""
        return self.base | self.problem.terms.mark(self.further)

    @cached_property
    def pooled(self) -> Drift:
        """The regressions on all terms in play."""
        return self.drift(self.in_play)

    @cached_property
    def _null(self) -> Drift:
        return self.drift(self.problem.terms.kept)

    @property
    def wide_drifts(self) -> bool:
        """Whether the regression on all terms in play differs among environments."""
        return bool(self.about_pooled.pooled.total > 0)

    @property
    def residual_p_value(self) -> float:
        """That of the test that the residuals of `base` have one variance in all environments."""
        return float(self.working.residual_p_values(self.problem.terms.to_fit(self.base))[1])

    def balance(self, own: Drift, *, within: bool = False) -> Balance:
        """Weigh a set against the fit on all terms in play.

        Where new environments differ s times as much, the risk rises by (s**2 - 1) * drift. With
        `within`, each environment has its own level.
        """
        sets = own, self.pooled, self._null
        risk, least, null = (found.risk_within if within else found.risk for found in sets)
        drift, most, _ = (found.of_slopes if within else found.total for found in sets)
        cost = (risk - least) / max(least, self.working.floor, 1e-12)
        fewer = max(self.pooled.columns - own.columns, 0)
        if cost <= SIGNIFICANT * np.sqrt(2 * fewer) / self.pooled.rows + 1e-9:
            return Balance(drift, cost, 1.0, 1.0)
        saving = most - drift
        break_even = np.sqrt(1 + (risk - least) / saving) if saving > 0 else np.inf
        return Balance(drift, cost, break_even, (null - risk) / max(null - least, 1e-12))

    def of_candidate(self, candidate: Candidate, proxies: Proxies) -> Balance:
        """Weigh any candidate. One that lacks only proxies has their break-even."""
        terms, wide = self.problem.terms, self.about_pooled
        if candidate.origin in ("pooled set", "pruned set"):
            balance = wide.balance(wide.drift(self.in_play & candidate.terms))
        else:
            balance = self.balance(self.drift(terms.holding(candidate.fit.support)))
        lacking = frozenset(np.flatnonzero(terms.usable & ~candidate.terms).tolist())
        if lacking in proxies.stakes:
            return balance._replace(break_even=proxies.stakes[lacking].break_even)
        return balance
