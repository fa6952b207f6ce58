"""Conditional mean invariance: the best set whose regression is the same in all environments."""

from itertools import combinations

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.methods.selection import Problem
from fairm_stats.screen.subsets import Regressions
from fairm_stats.screen.terms import TermSet
from fairm_stats.screen.working import Working

MAX_EXACT = 12  # terms, which make 4,096 sets
_MAX_GREEDY = 50  # terms


def cmi(problem: Problem, sig_level: float) -> tuple[Mask, float]:
    """Return the set of least residual variance that passes Chow's test, and its p-value."""
    terms = problem.terms
    free = terms.usable & ~terms.kept
    exact = free.sum() <= MAX_EXACT
    pool = np.flatnonzero(free) if exact else problem.heaviest(free, terms.usable)[:_MAX_GREEDY]
    columns = terms.to_fit(terms.mark(pool) | terms.kept)
    working = Working.of(problem.moments, problem.lasso.family, columns)
    fits = Regressions(working, terms.to_fit(terms.kept), terms.columns_by_term(pool))
    if exact:
        sets = [frozenset(s) for k in range(len(pool) + 1) for s in combinations(fits.terms, k)]
    else:
        starts = (frozenset(fits.terms), _with_steady_slopes(fits), frozenset[int]())
        sets = [_grow(fits, _shrink(fits, start, sig_level), sig_level) for start in starts]
    described = {chosen: fits.of(chosen) for chosen in sets}
    passing = [chosen for chosen, fit in described.items() if fit.p_value > sig_level]
    best = min(passing, key=lambda chosen: described[chosen].variance, default=frozenset())
    return terms.mark(best) | terms.kept, float(fits.of(best).p_value)


def _with_steady_slopes(fits: Regressions) -> TermSet:
    """Add the most useful term whose slope is the same everywhere, for as long as there is one.

    Where the causes shift in level, no set passes the test until it holds them all.
    """
    chosen: TermSet = frozenset()
    while True:
        current = fits.of(chosen)
        risks = {
            term: fit.risk_within
            for term, fit in fits.additions(chosen).items()
            if fit.of_slopes <= current.of_slopes and fit.risk_within < current.risk_within
        }
        if not risks:
            return chosen
        chosen |= {min(risks, key=risks.__getitem__)}


def _shrink(fits: Regressions, chosen: TermSet, level: float) -> TermSet:
    """Remove the term that leaves the least slope drift for its risk, until the set passes.

    The test's p-value is no guide here, as it underflows to 0 for all sets that clearly fail.
    """
    while chosen and fits.of(chosen).p_value <= level:
        smaller = fits.removals(chosen)
        drifts = {term: fit.raw_slopes / fit.risk_within for term, fit in smaller.items()}
        chosen -= {min(drifts, key=drifts.__getitem__)}
    return chosen


def _grow(fits: Regressions, chosen: TermSet, level: float) -> TermSet:
    """Add the term that most lowers the residual variance, among those that let the set pass."""
    while True:
        current = fits.of(chosen)
        variances = {
            term: fit.variance
            for term, fit in fits.additions(chosen).items()
            if fit.p_value > level and fit.variance < current.variance
        }
        if not variances:
            return chosen
        chosen |= {min(variances, key=variances.__getitem__)}
