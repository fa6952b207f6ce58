"""FAIRM's two constraints, enforced by tests with a known false-alarm rate."""

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.methods.selection import Candidate, Constant, Selection
from fairm_stats.screen.cliques import greedy_set, has_anchor, maximal_sets
from fairm_stats.screen.columns import screen_columns
from fairm_stats.screen.findings import Bonferroni, column_tests, pair_tests, second_tests
from fairm_stats.screen.pairs import explain_conflict, screen_pairs
from fairm_stats.screen.retest import retest
from fairm_stats.screen.terms import Terms

_MAX_CANDIDATES = 16


def strict(lasso: Lasso, terms: Terms, sig_level: float) -> Selection:
    """Fit the best conflict-free set of the terms that pass every test."""
    moments = lasso.moments
    singles = column_tests(moments, terms, sig_level)
    findings = screen_columns(moments, terms, singles)
    passing = terms.mark(term for term, finding in findings.items() if not finding.fails)

    columns = terms.to_test(passing)
    pairs = pair_tests(moments, columns, sig_level)
    conflicts = screen_pairs(moments, terms, columns, pairs)

    while True:
        candidates = _candidates(lasso, terms, conflicts, passing & ~conflicts.diagonal())
        winner = _best(candidates, lasso, terms)
        used = terms.holding(winner.fit.support)
        second = second_tests(moments, terms, used, sig_level)
        retested = retest(moments, terms, used, second, findings)
        failed = {term: finding for term, finding in retested.items() if finding.fails}
        if not failed:
            break
        findings |= failed
        passing[list(failed)] = False

    for term in np.flatnonzero(passing & ~winner.terms).tolist():
        own = terms.mark([term])
        rivals = terms.to_test(conflicts[term] & (winner.terms | own))
        findings[term] = explain_conflict(moments, terms.to_test(own), rivals, pairs)

    constants = {
        "sig_level": Constant(sig_level, "chance of dropping anything when nothing varies"),
        "column threshold": _describe(singles, "link with y, mean and variance"),
        "pair threshold": _describe(pairs, "covariances of pairs"),
        "second threshold": _describe(second, "columns in use"),
        "rho_m": Constant(_as_rho(singles), "the column threshold on the paper's scale"),
        "rho_d": Constant(_as_rho(pairs), "the pair threshold on the paper's scale"),
    }
    anchored = has_anchor(conflicts, winner.terms, passing)
    return Selection(winner, candidates, winner, anchored, findings, constants)


def _candidates(lasso: Lasso, terms: Terms, conflicts: Mask, members: Mask) -> list[Candidate]:
    """Fit every maximal conflict-free set or, if there are many, two greedy ones."""
    sets, origin = maximal_sets(conflicts, members, _MAX_CANDIDATES), "maximal invariant set"
    if sets is None:
        # Spare the terms that predict best: given the others, and on their own.
        columns = terms.to_fit(members)
        joint, alone = np.zeros((2, terms.count))
        np.maximum.at(joint, terms.of[columns], np.abs(lasso.fit(columns).coef[columns]))
        np.maximum.at(alone, terms.of[columns], np.abs(lasso.moments.correlations[columns]))
        rankings = (np.lexsort((-alone, -joint)), np.argsort(-alone))
        greedy = [greedy_set(conflicts, ranking[members[ranking]]) for ranking in rankings]
        sets, origin = list(np.unique(greedy, axis=0)), "greedy invariant set"
    return [Candidate(s, origin, lasso.fit(terms.to_fit(s), relax=True)) for s in sets]


def _best(candidates: list[Candidate], lasso: Lasso, terms: Terms) -> Candidate:
    """Return the least risky set. Sets that differ in unused terms tie; order must not decide."""
    least = min(candidate.fit.risk for candidate in candidates)
    tied = [candidate for candidate in candidates if candidate.fit.risk <= least * (1 + 1e-7)]
    return max(tied, key=lambda c: np.abs(lasso.moments.correlations[terms.to_test(c.terms)]).sum())


def _describe(tests: Bonferroni, what: str) -> Constant:
    if not tests.count:
        return Constant(np.nan, f"no {what} to test")
    how = f"{tests.share:.0%} of sig_level over {tests.count:,} tests: {what}"
    return Constant(tests.threshold, how)


def _as_rho(tests: Bonferroni) -> float:
    """Convert a threshold to the paper's bias-corrected scale, for a product of variance 1."""
    return (tests.threshold - len(tests.sizes) + 1) / tests.sizes.sum()
