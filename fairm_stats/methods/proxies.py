"""The proxies of a problem: those that the user named, and those that the search finds."""

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.methods.selection import Problem, Proxies, Selection
from fairm_stats.proxies.covariances import Covariances
from fairm_stats.proxies.gain import stakes
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.proxies.search import find_proxies
from fairm_stats.screen.drift import TermSet

_FEW_COLUMNS = 60  # up to here, all are in play
_ROWS_PER_COLUMN = 4  # unless that leaves least squares fewer rows than this for each
_MAX_SUSPECTS = 30  # terms
_MAX_CELLS = 20_000_000


def proxies_of(problem: Problem, screened: Selection) -> Proxies:
    """Search among the terms that failed the screen, with the named proxies out of the way."""
    terms = problem.terms
    varying = terms.mark(term for term, finding in screened.findings.items() if finding.fails)
    named = terms.usable & terms.named
    failed = terms.usable & ~named & (~screened.screened.terms | (terms.kept & varying))
    if not (named | failed).any():
        return Proxies(frozenset(), frozenset(), frozenset(), {}, None)

    in_play = _within_memory(problem, _in_play(problem, screened, failed))
    data = Covariances.of(problem.moments, terms, in_play | named)
    unnamed = data.without(data.of_terms(_as_set(named)))
    suspects = _as_set(failed & in_play)
    best = find_proxies(unnamed, suspects) if suspects else frozenset()
    kept = best & _as_set(terms.kept)
    sets = _as_set(named), best - kept, kept

    everything, weighed = best | _as_set(named), {}
    for chosen in filter(None, sets):
        own = data.without(data.of_terms(everything - chosen))
        weighed[chosen] = stakes(own, own.of_terms(chosen))
    if not weighed:
        return Proxies(*sets, weighed, None)
    is_proxy = data.of_terms(everything)
    return Proxies(*sets, weighed, ProxyModel.fit(data, is_proxy, data.regress_y(~is_proxy)))


def held_out_costs(problem: Problem, proxies: Proxies, allowed: Mask) -> dict[TermSet, float]:
    """Return the share by which the Lasso's held-out risk is higher without each set than with it.

    The other proxies are in or out as they are in the fit on the terms `allowed`.
    """
    terms, costs = problem.terms, {}
    left_out = terms.mark(proxies.named | proxies.found) & ~allowed
    for chosen in proxies.stakes:
        own = terms.mark(chosen)
        with_it = problem.lasso.fit(terms.to_fit(~left_out | own))
        without_it = problem.lasso.fit(terms.to_fit(~left_out & ~own))
        costs[chosen] = max(without_it.risk / with_it.risk - 1, 0.0)
    return costs


def _in_play(problem: Problem, screened: Selection, failed: Mask) -> Mask:
    """Return all terms or, in wide data, those that the strict fit uses and some that failed.

    If many failed, those are the heaviest in the Lasso on all terms.
    """
    terms = problem.terms
    allowed = terms.usable & ~terms.named
    if len(terms.to_fit(allowed)) <= min(_FEW_COLUMNS, problem.moments.n / _ROWS_PER_COLUMN):
        return allowed
    if failed.sum() > _MAX_SUSPECTS:
        heaviest = terms.heaviest(problem.lasso.fit(terms.to_fit(allowed)).coef)
        failed = terms.mark(heaviest[failed[heaviest]][:_MAX_SUSPECTS])
    return allowed & (terms.holding(screened.screened.fit.support) | terms.kept | failed)


def _within_memory(problem: Problem, in_play: Mask) -> Mask:
    """Leave out the widest terms, while the environments' covariance matrices are too large."""
    terms, count = problem.terms, len(problem.moments.sizes)
    widths = np.bincount(terms.of[terms.fitted], minlength=terms.count) * in_play
    while count * widths.sum() ** 2 > _MAX_CELLS and widths.max() > 1:
        widths[widths.argmax()] = 0
    return widths > 0


def _as_set(terms: Mask) -> TermSet:
    return frozenset(np.flatnonzero(terms).tolist())
