"""The default rule: leave out the proxies, and fit the Lasso on all other terms.

The strict fit is safer still, since it also drops what the search for proxies misses. But it drops
every cause that is merely spread differently too. So it takes the other fit's place only where it
is sound, and there is a reason to trust it.
"""

from dataclasses import replace

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.methods.proxies import proxies_of
from fairm_stats.methods.selection import Candidate, Constant, Problem, Selection
from fairm_stats.methods.strict import strict
from fairm_stats.methods.tradeoff import Balance, Tradeoff
from fairm_stats.screen.columns import column_statistics
from fairm_stats.screen.findings import column_tests
from fairm_stats.screen.uneven_gaps import unevenly_filled

SHIFT = 5.5  # how many times as much as those seen new environments may differ
_NEARLY_ALL = 0.9  # the share of columns that pass the screen in data such as the paper assumes
_PLAIN_FAILURE = 2  # times the screen's threshold; chance does not reach that
_LEVEL = 0.01  # of the test that the residuals have one variance
_LEAST_GAIN = 0.5  # the share that the strict fit must have of the other's gain, to repay its cost
_LEAST_EXPLAINED = 0.5  # the share of y that it must explain, to be taken though it does not repay
_MAX_COST = 1  # it may then have twice the error, and no more


def auto(problem: Problem, sig_level: float, shift: float) -> Selection:
    """Return the strict fit, or the Lasso on all terms but the proxies that are left out."""
    terms = problem.terms
    screened = strict(problem, sig_level)
    proxies = proxies_of(problem, screened)
    how = "new environments may differ this many times as much as those seen"
    constants = screened.constants | {"shift": Constant(shift, how)}
    screened = replace(screened, constants=constants, proxies=proxies)

    found = bool(proxies.found)
    pruned = found and proxies.stakes[proxies.found].break_even < shift
    left_out = proxies.named | proxies.found if pruned else proxies.named
    rest = terms.usable & ~terms.mark(left_out)
    stability = "pruned" if left_out else "pooled"
    if shift == 1:
        return _widened(problem, screened, rest, stability)
    if np.array_equal(rest, terms.usable & screened.winner.terms):
        return screened

    tradeoff = Tradeoff.of(problem, screened.winner, rest)
    trusted = pruned or _is_trusted(tradeoff, rest, found, sig_level)
    if trusted and _is_sound(tradeoff, screened.winner, shift):
        # The screen cannot judge a term that may have failed for its gaps. The search can.
        spared = rest & unevenly_filled(problem.moments, terms) & ~terms.mark(proxies.found)
        if (spared & ~screened.winner.terms).any():
            return _widened(problem, screened, screened.winner.terms | spared, "stable")
        return screened
    holds_a_proxy = rest[list(proxies.found | proxies.kept)].any()
    if not tradeoff.wide_drifts and not holds_a_proxy:
        stability = "stable"
    return _widened(problem, screened, rest, stability)


def _is_trusted(tradeoff: Tradeoff, rest: Mask, found: bool, sig_level: float) -> bool:
    """Say whether, with no proxy left out, what the screen dropped may still be spurious."""
    terms = tradeoff.problem.terms
    if len(terms.to_fit(tradeoff.passed)) >= _NEARLY_ALL * len(terms.to_fit(rest)):
        return True
    if found and not tradeoff.wide_drifts:  # their links cancel here, as they need not elsewhere
        return True
    # Many copies of one proxy, as in a frame of pixels, hide each other from the search.
    costs_nothing = tradeoff.balance(tradeoff.drift(tradeoff.base)).break_even == 1
    return costs_nothing and _drops_a_plainly_varying_link(tradeoff, sig_level)


def _drops_a_plainly_varying_link(tradeoff: Tradeoff, sig_level: float) -> bool:
    """Say whether a further term fails the screen by far, on its covariance with y."""
    moments = tradeoff.problem.moments
    terms = tradeoff.problem.terms
    tests = column_tests(moments, terms, sig_level)
    columns = terms.to_test(tradeoff.further & ~tradeoff.passed)
    statistics, _ = column_statistics(moments, columns, "link", tests)
    return bool((statistics > _PLAIN_FAILURE * tests.threshold).any())


def _is_sound(tradeoff: Tradeoff, screened: Candidate, shift: float) -> bool:
    """Say whether the strict fit is worth what it costs beside the fit on the rest."""
    if tradeoff.residual_p_value <= _LEVEL:  # it lacks a cause that is spread differently
        return False
    own = tradeoff.drift(tradeoff.base)
    # The level of y may differ for reasons outside any model. That hides proxies from the search.
    if _repays(tradeoff.balance(own, within=True), shift):
        return True
    overall = tradeoff.balance(own)
    explains_most = tradeoff.problem.lasso.explained(screened.fit) >= _LEAST_EXPLAINED
    is_close = explains_most and overall.cost <= _MAX_COST
    return bool(overall.drift == 0 and (_repays(overall, shift) or is_close))


def _repays(balance: Balance, shift: float) -> bool:
    """Say whether a set has most of the gain, and breaks even below `shift`."""
    return bool(balance.explains >= _LEAST_GAIN and balance.break_even < shift)


def _widened(problem: Problem, screened: Selection, rest: Mask, stability: str) -> Selection:
    """Fit the `rest`. Like the strict fit, a stable one that has shed proxies is relaxed."""
    winner = _lasso_on(problem, rest, relax=stability == "stable")
    candidates = [*screened.candidates, winner]
    return replace(screened, winner=winner, candidates=candidates, stability=stability)


def _lasso_on(problem: Problem, chosen: Mask, relax: bool = False) -> Candidate:
    if np.array_equal(chosen, problem.terms.usable):
        return Candidate(chosen, "pooled set", problem.pooled_fit())
    fit = problem.lasso.fit(problem.terms.to_fit(chosen), relax=relax)
    return Candidate(chosen, "pruned set", fit)


def alternatives(problem: Problem, selection: Selection) -> list[Candidate]:
    """List the sets that were fitted and, for the default, all but the proxies and all terms."""
    candidates = list(selection.candidates)
    proxies = selection.proxies
    terms = problem.terms
    if proxies is not None:
        for dropped in (proxies.named | proxies.found, frozenset[int]()):
            chosen = terms.usable & ~terms.mark(dropped)
            if not any(np.array_equal(chosen, terms.usable & other.terms) for other in candidates):
                candidates.append(_lasso_on(problem, chosen))
    return candidates
