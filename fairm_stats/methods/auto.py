"""The strict method where its assumptions hold, and a stated retreat where they do not.

The screen drops a column whenever its distribution varies. That catches effects of y whose link
to it changes, but also ordinary causes that are merely spread differently from place to place. The
regression tells them apart: adding the first kind makes it differ among environments, and adding
the second kind does not.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fairm_stats._typing import Ints, Mask
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.methods.selection import Candidate, Constant, Selection
from fairm_stats.methods.strict import strict
from fairm_stats.moments.sums import Y
from fairm_stats.screen.columns import column_statistics
from fairm_stats.screen.drift import SIGNIFICANT, Change, Regressions, residual_p_values
from fairm_stats.screen.findings import Bonferroni
from fairm_stats.screen.terms import Terms

_TERM_PRICE = 30  # a term's drift is negligible if it is this many times less than its gain
_SUSPECT_PRICE = 300  # the same for a term that looks spurious, and does drift
_SET_PRICE = 8  # the pooled fit must gain this many times its extra drift
_LEVEL = 0.01  # of the tests that call residuals unlike, or a term's link with y suspect
_WORTHWHILE = 0.02  # the share of risk for which the paper's guarantees are given up
_MAX_SEARCHED = 50  # terms

_Compare = Callable[[frozenset[int], frozenset[int]], Change]


def auto(lasso: Lasso, terms: Terms, sig_level: float) -> Selection:
    """Run the strict method, then re-admit dropped terms that help and do no visible harm."""
    screened = strict(lasso, terms, sig_level)
    kept, linear = screened.winner, lasso.linear()
    dropped = terms.holding(terms.fitted) & ~kept.terms
    if not dropped.any():
        return screened

    free = _worth_trying(linear, terms, dropped)
    compare = _comparison(linear, terms, kept.fit, free)
    stable = _stable_subset(compare, free, _TERM_PRICE)
    if _accounts_for_y(lasso, kept.fit, compare(frozenset(), free)):
        # Nothing that varies is missing from the fit, so a varying link with y is believed.
        suspects = _suspects(lasso, terms, dropped, screened)
        if not any(_overwhelming(compare(stable - {t}, stable)) for t in stable if suspects[t]):
            dropped &= ~suspects
            free = frozenset(term for term in free if dropped[term])
            stable = _stable_subset(compare, free, _TERM_PRICE)
    if not dropped.any():
        return screened

    def readmit(chosen: frozenset[int]) -> Candidate:
        wider = kept.terms | terms.mark(chosen)
        return Candidate(
            wider, "stable terms re-admitted", lasso.fit(terms.to_fit(wider), relax=True)
        )

    everything = terms.to_fit(kept.terms | dropped)
    steady = bool(stable) and _is_steady(compare(frozenset(), stable))
    if steady and _beats_pooling(linear, terms, kept.terms | terms.mark(stable), everything):
        rival = readmit(stable)
    elif _beats_pooling(linear, terms, kept.terms, everything):
        # Pooling is not worth its price, but single terms may be.
        rival = readmit(_stable_subset(compare, free, _SET_PRICE))
    else:
        fit = lasso.fit(everything)
        rival = Candidate(
            kept.terms | terms.holding(fit.support), "all helpful terms re-admitted", fit
        )
    if np.array_equal(rival.terms, kept.terms):
        return screened

    candidates = [*screened.candidates, rival]
    if rival.fit.risk > (1 - _WORTHWHILE) * kept.fit.risk:
        return replace(screened, candidates=candidates)
    constants = screened.constants | {
        "term price": Constant(_TERM_PRICE, "fixed: gain over drift that re-admits a term"),
        "set price": Constant(_SET_PRICE, "fixed: gain over drift that justifies pooling"),
    }
    added = _adding(linear, terms, kept.fit, rival.fit)
    departure = "covariate shift" if _is_steady(added) else "no invariant model"
    return replace(
        screened, winner=rival, candidates=candidates, constants=constants, departure=departure
    )


def _worth_trying(linear: Lasso, terms: Terms, dropped: Mask) -> frozenset[int]:
    """Return the dropped terms or, if they are many, those that the pooled Lasso leans on most."""
    if dropped.sum() <= _MAX_SEARCHED // 2:
        return frozenset(np.flatnonzero(dropped).tolist())
    heaviest = terms.heaviest(linear.fit(np.flatnonzero(terms.fitted)).coef)
    return frozenset(heaviest[dropped[heaviest]][:_MAX_SEARCHED].tolist())


def _comparison(linear: Lasso, terms: Terms, fit: Fit, free: frozenset[int]) -> _Compare:
    """Return a function that compares two sets of `free` terms, added to the terms of `fit`."""
    columns = {term: terms.to_fit(terms.mark([term])).tolist() for term in free}

    def expand(chosen: frozenset[int]) -> frozenset[int]:
        return frozenset(column for term in chosen for column in columns[term])

    base = terms.to_fit(terms.holding(fit.support))
    regressions = Regressions(linear.moments, base, np.array(sorted(expand(free)), dtype=np.intp))
    return lambda small, large: regressions.change(expand(small), expand(large - small))


def _adding(linear: Lasso, terms: Terms, fit: Fit, other: Fit) -> Change:
    """Describe adding to one fit's terms those that another uses."""
    extra = terms.holding(other.support) & ~terms.holding(fit.support)
    added = frozenset(np.flatnonzero(extra).tolist())
    return _comparison(linear, terms, fit, added)(frozenset(), added)


def _stable_subset(compare: _Compare, free: frozenset[int], price: float) -> frozenset[int]:
    """Remove the terms that unsettle the regression, worst first; then restore any wronged."""

    def harm(term: int, others: frozenset[int]) -> float:
        change = compare(others - {term}, others | {term})
        return change.drift / (SIGNIFICANT * change.noise + max(change.gain, 0) / price)

    chosen = free
    while chosen and (worst := max((harm(term, chosen), term) for term in chosen))[0] > 1:
        chosen -= {worst[1]}
    while chosen < free and (best := min((harm(t, chosen), t) for t in free - chosen))[0] <= 1:
        chosen |= {best[1]}
    return frozenset(term for term in chosen if compare(chosen - {term}, chosen).gain > 0)


def _accounts_for_y(lasso: Lasso, fit: Fit, rest: Change) -> bool:
    """Say whether the fit is informative and its residuals look alike in all environments.

    Residuals that differ in level alone point either to a cause among the `rest` of the terms, or
    to an intercept that varies. The second is believed if the rest unsettle the regression, and
    explain less within environments than the fit does.
    """
    if not lasso.is_informative(fit):
        return False
    level, *others = residual_p_values(lasso.moments, fit.support) > _LEVEL / 3
    within = lasso.moments.env_scatter(np.array([Y]))[1].sum() / lasso.moments.n
    explained = within - rest.risk - rest.gain
    return all(others) and bool(level or (not _is_steady(rest) and rest.gain < explained))


def _suspects(lasso: Lasso, terms: Terms, dropped: Mask, screened: Selection) -> Mask:
    """Mark the dropped terms whose covariance with y varies."""
    columns = terms.to_test(dropped)
    alone = Bonferroni(lasso.moments.sizes, _LEVEL, 1.0, 1)
    statistics, _ = column_statistics(lasso.moments, columns, "link", alone)
    suspects = terms.holding(columns[statistics > alone.threshold])
    suspects[[t for t, f in screened.findings.items() if f.test == "partial link"]] = True
    return suspects


def _overwhelming(change: Change) -> bool:
    """Say whether the gain dwarfs the drift, counting any that could have gone unseen."""
    unseen = 2 * change.noise
    price = _TERM_PRICE if change.drift < unseen else _SUSPECT_PRICE
    return change.gain > price * (max(change.drift, 0) + unseen)


def _is_steady(change: Change) -> bool:
    """Say whether the drift is within chance."""
    return change.drift < SIGNIFICANT * change.noise


def _beats_pooling(linear: Lasso, terms: Terms, chosen: Mask, everything: Ints) -> bool:
    """Say whether `chosen` is informative, and pooling buys too little for the drift it adds."""
    fit, pooled = linear.fit(terms.to_fit(chosen), relax=True), linear.fit(everything)
    if not linear.is_informative(fit):
        return False
    change = _adding(linear, terms, fit, pooled)
    gain = (fit.risk - pooled.risk) / linear.moments.scaling.variance[-1]
    # A set that misses most of what can be explained is no credible model, and commands no premium.
    price = _SET_PRICE if gain < linear.explained(fit) else 1
    return not _is_steady(change) and gain < price * change.drift
