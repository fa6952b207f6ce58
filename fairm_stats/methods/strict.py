"""FAIRM's two constraints, enforced by tests with a known false-alarm rate."""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.methods.selection import Candidate, Constant, Problem, Selection
from fairm_stats.screen.cliques import greedy_set, has_anchor, maximal_sets
from fairm_stats.screen.columns import screen_columns
from fairm_stats.screen.findings import Bonferroni, Finding, column_tests, pair_tests, second_tests
from fairm_stats.screen.pairs import explain_conflict, screen_pairs
from fairm_stats.screen.retest import retest, retest_once
from fairm_stats.screen.terms import Terms
from fairm_stats.wording import counted

_MAX_CANDIDATES = 16  # sets; each takes a cross-validated Lasso
_WITH_EASE = 0.5  # of its threshold; a term that once failed must stay under this to come back
_TIE = 1e-7  # risks that differ by this share are equal, to the solver's precision


def strict(problem: Problem, sig_level: float) -> Selection:
    """Fit the best conflict-free set of the terms that pass every test."""
    moments = problem.moments
    terms = problem.terms
    singles = column_tests(moments, terms, sig_level)
    findings = screen_columns(moments, terms, singles)
    passing = terms.mark(term for term, finding in findings.items() if not finding.fails)
    passing &= ~terms.named

    columns = terms.to_test(passing)
    pairs = pair_tests(moments, columns, sig_level)
    conflicts = screen_pairs(moments, terms, columns, pairs)
    against_kept = conflicts[terms.kept].any(axis=0)
    findings |= _explain(problem, conflicts, terms.kept & against_kept, terms.kept, pairs)

    eligible = passing & ~terms.kept & ~against_kept & ~conflicts.diagonal()
    final = _fit_and_retest(problem, conflicts, eligible, findings, sig_level)
    winner = final.winner
    passing &= ~final.dropped
    findings = final.findings
    findings |= _explain(problem, conflicts, passing & ~winner.terms, winner.terms, pairs)

    anchored = has_anchor(conflicts, winner.terms, passing)
    constants = _constants(singles, pairs, final.tests)
    return Selection(winner, final.candidates, winner, anchored, findings, constants)


class _Retested(NamedTuple):
    """The last fits and their second tests, the terms that those dropped, and all findings."""

    winner: Candidate
    candidates: list[Candidate]
    tests: Bonferroni
    dropped: Mask
    findings: dict[int, Finding]


def _fit_and_retest(
    problem: Problem, conflicts: Mask, eligible: Mask, first: dict[int, Finding], sig_level: float
) -> _Retested:
    """Fit the best set and test the terms in use, dropping those that fail, until none does.

    A sound term can fail in the company of a spurious one that is correlated with it. So each
    that was dropped may come back once, if it passes with ease beside those that remain.
    """
    terms = problem.terms
    findings = dict(first)
    dropped = terms.mark([])
    waiting: list[int] = []  # dropped, and free to come back
    returned: set[int] = set()
    while True:
        candidates = _candidates(problem.lasso, terms, conflicts, eligible & ~dropped)
        winner = _best(candidates, problem.lasso, terms)
        used = terms.holding(winner.fit.support)
        tests = second_tests(problem.moments, terms, used, sig_level)
        retested = retest(problem.moments, terms, used, tests, findings)
        failed = {term: finding for term, finding in retested.items() if finding.fails}
        findings |= failed
        if to_drop := [term for term in failed if not terms.kept[term]]:
            dropped[to_drop] = True
            waiting += [term for term in to_drop if term not in returned]
            continue

        back = next((term for term in waiting if _fits_in(problem, used, term, tests)), None)
        if back is None:
            return _Retested(winner, candidates, tests, dropped, findings)
        dropped[back] = False
        findings[back] = first[back]
        waiting.remove(back)
        returned.add(back)


def _fits_in(problem: Problem, used: Mask, term: int, tests: Bonferroni) -> bool:
    """Say whether a term passes the second test with ease beside those in use."""
    found = retest_once(problem.moments, problem.terms, used | problem.terms.mark([term]), tests)
    return found[term].statistic < _WITH_EASE * tests.threshold


def _candidates(lasso: Lasso, terms: Terms, conflicts: Mask, members: Mask) -> list[Candidate]:
    """Fit every maximal conflict-free set or, if there are many, two greedy ones."""
    sets = maximal_sets(conflicts, members, _MAX_CANDIDATES)
    origin = "maximal invariant set"
    if sets is None:
        sets = _greedy_sets(lasso, terms, conflicts, members)
        origin = "greedy invariant set"
    sets = [s | terms.kept for s in sets]
    return [Candidate(s, origin, lasso.fit(terms.to_fit(s), relax=True)) for s in sets]


def _greedy_sets(lasso: Lasso, terms: Terms, conflicts: Mask, members: Mask) -> list[Mask]:
    """Spare the terms that predict best: in one set given the others, and in one on their own."""
    columns = terms.to_fit(members | terms.kept)
    joint, alone = np.zeros((2, terms.count))
    np.maximum.at(joint, terms.of[columns], np.abs(lasso.fit(columns).coef[columns]))
    np.maximum.at(alone, terms.of[columns], np.abs(lasso.moments.correlations[columns]))
    rankings = (np.lexsort((-alone, -joint)), np.argsort(-alone))
    sets = [greedy_set(conflicts, ranking[members[ranking]]) for ranking in rankings]
    return list(np.unique(sets, axis=0))


def _best(candidates: list[Candidate], lasso: Lasso, terms: Terms) -> Candidate:
    """Return the least risky set. Sets that differ in unused terms tie; order must not decide."""
    least = min(candidate.fit.risk for candidate in candidates)
    tied = [candidate for candidate in candidates if candidate.fit.risk <= least * (1 + _TIE)]
    return max(tied, key=lambda c: np.abs(lasso.moments.correlations[terms.to_test(c.terms)]).sum())


def _explain(
    problem: Problem, conflicts: Mask, chosen: Mask, rivals: Mask, tests: Bonferroni
) -> dict[int, Finding]:
    """Return each chosen term's strongest conflict: with the `rivals`, or among its own columns."""
    terms = problem.terms
    findings = {}
    for term in np.flatnonzero(chosen).tolist():
        own = terms.mark([term])
        others = terms.to_test(conflicts[term] & (rivals | own))
        findings[term] = explain_conflict(problem.moments, terms.to_test(own), others, tests)
    return findings


def _constants(singles: Bonferroni, pairs: Bonferroni, second: Bonferroni) -> dict[str, Constant]:
    how = "chance of dropping anything when nothing varies"
    return {
        "sig_level": Constant(singles.sig_level, how),
        "column threshold": _describe(singles, "link with y, mean and variance"),
        "pair threshold": _describe(pairs, "covariances of pairs"),
        "second threshold": _describe(second, "columns in use, given the others"),
        "rho_m": Constant(_as_rho(singles), "the column threshold on the paper's scale"),
        "rho_d": Constant(_as_rho(pairs), "the pair threshold on the paper's scale"),
    }


def _describe(tests: Bonferroni, what: str) -> Constant:
    if not tests.count:
        return Constant(np.nan, f"nothing to test: {what}")
    how = f"{tests.share:.0%} of sig_level over {counted(tests.count, 'test')}: {what}"
    return Constant(tests.threshold, how)


def _as_rho(tests: Bonferroni) -> float:
    """Convert a threshold to the paper's bias-corrected scale, for a product of variance 1.

    That is the statistic less its null mean K - 1, over N.
    """
    return (tests.threshold - len(tests.sizes) + 1) / tests.sizes.sum()
