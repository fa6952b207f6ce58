"""The proxies of a problem: those that the user named, and those that the search finds."""

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.methods.selection import Problem, Proxies, Selection
from fairm_stats.proxies.covariances import Covariances
from fairm_stats.proxies.gain import stakes
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.proxies.search import find_proxies
from fairm_stats.screen.terms import TermSet

_FEW_COLUMNS = 60  # up to here, all are in play
_ROWS_PER_COLUMN = 4  # unless that leaves least squares fewer rows than this for each
_MAX_CELLS = 20_000_000  # in all the environments' covariance matrices, which is 160 MB


def proxies_of(problem: Problem, screened: Selection) -> Proxies:
    """Search among the terms that failed the screen, with the named proxies out of the way."""
    terms = problem.terms
    varying = terms.mark(term for term, finding in screened.findings.items() if finding.fails)
    named = terms.usable & terms.named
    failed = terms.usable & ~named & (~screened.screened.terms | (terms.kept & varying))
    if not (named | failed).any():
        return Proxies(frozenset(), frozenset(), frozenset(), {}, None)

    in_play = _within_memory(problem, _in_play(problem, screened, failed))
    data = Covariances.of(problem.searched or problem.moments, terms, in_play | named)
    unnamed = data.evened().without(data.of_terms(_as_set(named)))
    suspects = _as_set(failed & in_play)
    best = find_proxies(unnamed, suspects) if suspects else frozenset()
    kept = best & _as_set(terms.kept)
    return _weighed(data, named=_as_set(named), found=best - kept, kept=kept)


def _weighed(data: Covariances, named: TermSet, found: TermSet, kept: TermSet) -> Proxies:
    """Weigh each set with the other two left out, and fit one model to all three."""
    everything = named | found | kept
    if not everything:
        return Proxies(named, found, kept, {}, None)
    by_set = {}
    for chosen in filter(None, (named, found, kept)):
        own = data.evened().without(data.of_terms(everything - chosen))
        by_set[chosen] = stakes(own, own.of_terms(chosen))
    is_proxy = data.of_terms(everything)
    model = ProxyModel.fit(data, is_proxy, data.regress_y(~is_proxy))
    return Proxies(named, found, kept, by_set, model)


def held_out_costs(problem: Problem, proxies: Proxies, allowed: Mask) -> dict[TermSet, float]:
    """Return the share by which the Lasso's held-out risk is higher without each set than with it.

    The other proxies are in or out as they are in the fit on the terms `allowed`.
    """
    terms = problem.terms
    costs = {}
    left_out = terms.mark(proxies.named | proxies.found) & ~allowed
    for chosen in proxies.stakes:
        own = terms.mark(chosen)
        with_it = problem.lasso.fit(terms.to_fit(~left_out | own))
        without_it = problem.lasso.fit(terms.to_fit(~left_out & ~own))
        costs[chosen] = max(without_it.risk / with_it.risk - 1, 0.0)
    return costs


def _in_play(problem: Problem, screened: Selection, failed: Mask) -> Mask:
    """Return all terms or, in wide data, those that the strict fit uses and the suspects."""
    terms = problem.terms
    allowed = terms.usable & ~terms.named
    if len(terms.to_fit(allowed)) <= min(_FEW_COLUMNS, problem.moments.n / _ROWS_PER_COLUMN):
        return allowed
    used = terms.holding(screened.screened.fit.support)
    return allowed & (used | terms.kept | problem.suspects(failed, allowed))


def _within_memory(problem: Problem, in_play: Mask) -> Mask:
    """Leave out the widest terms, while the environments' covariance matrices are too large."""
    terms = problem.terms
    n_envs = len(problem.moments.sizes)
    widths = np.bincount(terms.of[terms.to_fit(in_play)], minlength=terms.count)
    while n_envs * widths.sum() ** 2 > _MAX_CELLS and widths.max() > 1:
        widths[widths.argmax()] = 0
    return widths > 0


def _as_set(terms: Mask) -> TermSet:
    return frozenset(np.flatnonzero(terms).tolist())
