"""Conditional mean invariance: the best set whose regression is the same in all environments."""

from itertools import combinations

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.methods.selection import Problem
from fairm_stats.screen.drift import Regressions, TermSet
from fairm_stats.screen.working import Working

MAX_EXACT = 12  # terms
_MAX_GREEDY = 50


def cmi(problem: Problem, sig_level: float) -> tuple[Mask, float]:
    """Return the set of least residual variance that passes Chow's test, and its p-value."""
    terms = problem.terms
    pool = np.flatnonzero(terms.usable & ~terms.kept)
    exact = len(pool) <= MAX_EXACT
    if not exact:
        pool = terms.heaviest(problem.pooled_fit().coef)
        pool = pool[~terms.kept[pool]][:_MAX_GREEDY]
    working = Working.of(
        problem.moments, problem.lasso.family, terms.to_fit(terms.mark(pool) | terms.kept)
    )
    fits = Regressions(working, terms.to_fit(terms.kept), terms.columns_by_term(pool))
    if exact:
        sets = [frozenset(s) for k in range(len(pool) + 1) for s in combinations(fits.terms, k)]
    else:
        starts = (frozenset(fits.terms), _with_steady_slopes(fits), frozenset[int]())
        sets = [_grow(fits, _shrink(fits, start, sig_level), sig_level) for start in starts]
    passing = [chosen for chosen in sets if fits.of(chosen).p_value > sig_level]
    best = min(passing, key=lambda chosen: fits.of(chosen).variance, default=frozenset())
    return terms.mark(best) | terms.kept, fits.of(best).p_value


def _with_steady_slopes(fits: Regressions) -> TermSet:
    """Add the most useful term whose slope is the same everywhere, for as long as there is one.

    Where the causes shift in level, no set passes the test until it holds them all.
    """
    chosen: TermSet = frozenset()
    while True:
        near = fits.around(chosen)
        steady = near.of_slopes <= near.of_slopes[-1]
        useful = np.flatnonzero(steady & (near.risk_within < near.risk_within[-1]))
        better = [
            i for i in useful[np.argsort(near.risk_within[useful])] if fits.terms[i] not in chosen
        ]
        if not better:
            return chosen
        chosen |= {fits.terms[better[0]]}


def _shrink(fits: Regressions, chosen: TermSet, level: float) -> TermSet:
    """Remove the term whose slope varies most, until the set passes.

    The test's p-value is no guide here, as it underflows to 0 for all sets that clearly fail.
    """
    while chosen and fits.of(chosen).p_value <= level:
        near = fits.around(chosen)
        shares = dict(zip(fits.terms, near.raw_slopes / near.risk_within, strict=False))
        chosen -= {min(chosen, key=shares.__getitem__)}
    return chosen


def _grow(fits: Regressions, chosen: TermSet, level: float) -> TermSet:
    """Add the term that most lowers the risk among those that let the set pass."""
    while True:
        larger = {t: fits.at(chosen, i) for i, t in enumerate(fits.terms) if t not in chosen}
        limit = fits.of(chosen).variance
        better = [t for t, fit in larger.items() if fit.p_value > level and fit.variance < limit]
        if not better:
            return chosen
        chosen |= {min(better, key=lambda t: larger[t].variance)}
