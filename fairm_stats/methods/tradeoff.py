"""What a set of terms costs in risk, against what it saves in drift."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.methods.selection import MAX_SUSPECTS, Candidate, Problem, Proxies
from fairm_stats.screen.drift import SIGNIFICANT, Drift, drift_of
from fairm_stats.screen.working import Working

_EXACT_FIT = 1e-12  # a risk below this share of var(y) is rounding
_NO_COST = 1e-9  # and so is a cost below this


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

    `passed` marks the strict fit's whole set. A binary response or a count is linearised about the
    fit on the terms `fitted`.
    """

    problem: Problem
    passed: Mask
    base: Mask
    further: Mask
    fitted: Mask

    @classmethod
    def of(cls, problem: Problem, strict: Candidate, allowed: Mask) -> "Tradeoff":
        """Take the other `allowed` terms for `further` or, if they are many, the suspects."""
        terms = problem.terms
        base = terms.usable & (terms.holding(strict.fit.support) | terms.kept)
        further = allowed & ~base
        if further.sum() > MAX_SUSPECTS:
            further = problem.suspects(further & ~strict.terms, allowed)
        return cls(problem, strict.terms, base, further, fitted=base)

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

    @property
    def in_play(self) -> Mask:
        """The `base` and the `further` terms."""
        return self.base | self.further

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
        return self.working.residual_p_values(self.problem.terms.to_fit(self.base)).variance

    def balance(self, own: Drift, *, within: bool = False) -> Balance:
        """Weigh a set against the fit on all terms in play.

        Where new environments differ s times as much, a fit's risk rises by (s**2 - 1) * drift. So
        the two break even at ``s = sqrt(1 + rise in risk / fall in drift)``. With `within`, each
        environment has its own level.
        """

        def risk(fit: Drift) -> float:
            return fit.risk_within if within else fit.risk

        def drift(fit: Drift) -> float:
            return fit.of_slopes if within else fit.total

        rise = risk(own) - risk(self.pooled)
        cost = rise / max(risk(self.pooled), self.working.floor, _EXACT_FIT)
        # Without q needless columns, the cost has a standard deviation of sqrt(2 q) / rows.
        fewer = max(self.pooled.columns - own.columns, 0)
        by_chance = SIGNIFICANT * np.sqrt(2 * fewer) / self.pooled.rows
        if cost <= by_chance + _NO_COST:
            return Balance(drift(own), cost, break_even=1.0, explains=1.0)
        saving = drift(self.pooled) - drift(own)
        break_even = np.sqrt(1 + rise / saving) if saving > 0 else np.inf
        pooled_gain = max(risk(self._null) - risk(self.pooled), _EXACT_FIT)
        return Balance(drift(own), cost, break_even, (risk(self._null) - risk(own)) / pooled_gain)

    def of_candidate(self, candidate: Candidate, proxies: Proxies) -> Balance:
        """Weigh any candidate. One that lacks only proxies has their break-even."""
        terms = self.problem.terms
        if candidate.origin in ("pooled set", "pruned set"):
            wide = self.about_pooled
            balance = wide.balance(wide.drift(self.in_play & candidate.terms))
        else:
            balance = self.balance(self.drift(terms.holding(candidate.fit.support)))
        lacking = frozenset(np.flatnonzero(terms.usable & ~candidate.terms).tolist())
        if lacking in proxies.stakes:
            return balance._replace(break_even=proxies.stakes[lacking].break_even)
        return balance
