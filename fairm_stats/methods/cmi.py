"""Conditional mean invariance: the best set whose regression is the same in all environments."""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.screen.drift import SIGNIFICANT, Change, Regressions
from fairm_stats.screen.terms import Terms

MAX_EXACT = 12  # terms
_MAX_GREEDY = 50

_Test = Callable[[frozenset[int]], tuple[float, float]]
_Adding = Callable[[frozenset[int], int], Change]


def cmi(lasso: Lasso, terms: Terms, sig_level: float) -> tuple[Mask, float]:
    """Return the set of least residual variance that passes Chow's test, and its p-value."""
    pool = np.flatnonzero(terms.holding(terms.fitted))
    exact = len(pool) <= MAX_EXACT
    if not exact:
        pool = terms.heaviest(lasso.linear().fit(np.flatnonzero(terms.fitted)).coef)[:_MAX_GREEDY]
    regressions = Regressions(lasso.moments, pool[:0], terms.to_fit(terms.mark(pool)))

    @cache
    def test(chosen: frozenset[int]) -> tuple[float, float]:
        return regressions.chow_test(terms.to_fit(terms.mark(chosen)))

    def adding(chosen: frozenset[int], term: int) -> Change:
        return regressions.change(*(terms.to_fit(terms.mark(s)) for s in (chosen, [term])))

    members = frozenset(pool.tolist())
    if exact:
        sets = [frozenset(s) for k in range(len(pool) + 1) for s in combinations(members, k)]
    else:
        starts = (members, _with_steady_slopes(members, adding), frozenset[int]())
        sets = [
            _grow(_shrink(start, adding, test, sig_level), members, test, sig_level)
            for start in starts
        ]
    passing = [chosen for chosen in sets if test(chosen)[0] > sig_level]
    best = min(passing, key=lambda chosen: test(chosen)[1], default=frozenset())
    return terms.mark(best), test(best)[0]


def _with_steady_slopes(pool: frozenset[int], adding: _Adding) -> frozenset[int]:
    """Add the most useful term whose slope is the same everywhere, for as long as there is one.

    Where the causes shift in level, no set passes the test until it holds them all.
    """
    chosen: frozenset[int] = frozenset()
    while True:
        changes = {term: adding(chosen, term) for term in pool - chosen}
        gains = {t: c.gain for t, c in changes.items() if c.slope_drift < SIGNIFICANT * c.noise}
        if max(gains.values(), default=0) <= 0:
            return chosen
        chosen |= {max(gains, key=gains.__getitem__)}


def _shrink(chosen: frozenset[int], adding: _Adding, test: _Test, level: float) -> frozenset[int]:
    """Remove the term whose slope varies most, until the set passes.

    The test's p-value is no guide here, as it underflows to 0 for all sets that clearly fail.
    """
    while chosen and test(chosen)[0] <= level:
        drifts = {term: adding(chosen - {term}, term).slope_drift for term in chosen}
        chosen -= {max(drifts, key=drifts.__getitem__)}
    return chosen


def _grow(
    chosen: frozenset[int], pool: frozenset[int], test: _Test, level: float
) -> frozenset[int]:
    """Add the term that most lowers the risk among those that let the set pass."""
    while True:
        larger = [chosen | {term} for term in pool - chosen]
        better = [s for s in larger if test(s)[0] > level and test(s)[1] < test(chosen)[1]]
        if not better:
            return chosen
        chosen = min(better, key=lambda s: test(s)[1])
