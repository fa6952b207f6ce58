"""Conditional mean invariance: the best set whose regression is the same in all environments."""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.core.drift import Regressions
from fairm_stats.core.lasso import Lasso
from fairm_stats.core.terms import Terms

MAX_EXACT = 12  # terms
_MAX_GREEDY = 50

_Test = Callable[[frozenset[int]], tuple[float, float]]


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

    members = frozenset(pool.tolist())
    if exact:
        sets = [frozenset(s) for k in range(len(pool) + 1) for s in combinations(members, k)]
    else:
        sets = [
            _grow(s, members, test, sig_level)
            for s in (_shrink(members, test, sig_level), frozenset())
        ]
    passing = [chosen for chosen in sets if test(chosen)[0] > sig_level]
    best = min(passing, key=lambda chosen: test(chosen)[1], default=frozenset())
    return terms.mark(best), test(best)[0]


def _shrink(chosen: frozenset[int], test: _Test, level: float) -> frozenset[int]:
    """Remove the term whose loss most raises the p-value, until the set passes."""
    while chosen and test(chosen)[0] <= level:
        smaller = [chosen - {term} for term in chosen]
        chosen = max(smaller, key=lambda s: (test(s)[0], -test(s)[1]))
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
