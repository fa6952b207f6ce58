"""FAIRM's two constraints, enforced by tests with a known false-alarm rate."""

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.methods.selection import Candidate, Constant, Problem, Selection
from fairm_stats.screen.cliques import greedy_set, has_anchor, maximal_sets
from fairm_stats.screen.columns import screen_columns
from fairm_stats.screen.findings import Bonferroni, Finding, column_tests, pair_tests, second_tests
from fairm_stats.screen.pairs import explain_conflict, screen_pairs
from fairm_stats.screen.retest import retest
from fairm_stats.screen.terms import Terms
from fairm_stats.wording import counted

_MAX_CANDIDATES = 16


def strict(problem: Problem, sig_level: float) -> Selection:
    """Fit the best conflict-free set of the terms that pass every test."""
    lasso, moments, terms = problem.lasso, problem.moments, problem.terms
    singles = column_tests(moments, terms, sig_level)
    findings = screen_columns(moments, terms, singles)
    passing = terms.mark(term for term, finding in findings.items() if not finding.fails)
    passing &= ~terms.named

    columns = terms.to_test(passing)
    pairs = pair_tests(moments, columns, sig_level)
    conflicts = screen_pairs(moments, terms, columns, pairs)

    for term in np.flatnonzero(terms.kept & conflicts[terms.kept].any(axis=0)).tolist():
        own, rivals = terms.to_test(terms.mark([term])), terms.to_test(conflicts[term] & terms.kept)
        findings[term] = explain_conflict(moments, own, rivals, pairs)
    barred = terms.kept | conflicts.diagonal() | conflicts[terms.kept].any(axis=0)

    first, accused, cleared = dict(findings), list[int](), set[int]()
    while True:
        candidates = _candidates(lasso, terms, conflicts, passing & ~barred)
        winner = _best(candidates, lasso, terms)
        used = terms.holding(winner.fit.support)
        second = second_tests(moments, terms, used, sig_level)
        retested = retest(moments, terms, used, second, findings)
        failed = {term: finding for term, finding in retested.items() if finding.fails}
        findings |= failed
        if guilty := [term for term in failed if not terms.kept[term]]:
            passing[guilty] = False
            accused += [term for term in guilty if term not in cleared]
            continue
        # Blame can fall on the wrong one of two correlated terms, so each gets one more hearing.
        appeals = (
            t
            for t in accused
            if len(accused) + len(cleared) > 1 and _fits_in(problem, used, t, second, first)
        )
        if (term := next(appeals, -1)) < 0:
            break
        passing[term], findings[term] = True, first[term]
        accused.remove(term)
        cleared.add(term)

    for term in np.flatnonzero(passing & ~winner.terms).tolist():
        own = terms.mark([term])
        rivals = terms.to_test(conflicts[term] & (winner.terms | own))
        findings[term] = explain_conflict(moments, terms.to_test(own), rivals, pairs)

    constants = {
        "sig_level": Constant(sig_level, "chance of dropping anything when nothing varies"),
        "column threshold": _describe(singles, "link with y, mean and variance"),
        "pair threshold": _describe(pairs, "covariances of pairs"),
        "second threshold": _describe(second, "columns in use, given the others"),
        "rho_m": Constant(_as_rho(singles), "the column threshold on the paper's scale"),
        "rho_d": Constant(_as_rho(pairs), "the pair threshold on the paper's scale"),
    }
    anchored = has_anchor(conflicts, winner.terms, passing)
    return Selection(winner, candidates, winner, anchored, findings, constants)


def _fits_in(
    problem: Problem, used: Mask, term: int, tests: Bonferroni, first: dict[int, Finding]
) -> bool:
    """Say whether a term passes the second test with ease beside those in use, and upsets none."""
    found = retest(
        problem.moments, problem.terms, used | problem.terms.mark([term]), tests, first, 1
    )
    return found[term].statistic < tests.threshold / 2 and not any(f.fails for f in found.values())


def _candidates(lasso: Lasso, terms: Terms, conflicts: Mask, members: Mask) -> list[Candidate]:
    """Fit every maximal conflict-free set or, if there are many, two greedy ones."""
    sets, origin = maximal_sets(conflicts, members, _MAX_CANDIDATES), "maximal invariant set"
    if sets is None:
        # Spare the terms that predict best: given the others, and on their own.
        columns = terms.to_fit(members | terms.kept)
        joint, alone = np.zeros((2, terms.count))
        np.maximum.at(joint, terms.of[columns], np.abs(lasso.fit(columns).coef[columns]))
        np.maximum.at(alone, terms.of[columns], np.abs(lasso.moments.correlations[columns]))
        rankings = (np.lexsort((-alone, -joint)), np.argsort(-alone))
        greedy = [greedy_set(conflicts, ranking[members[ranking]]) for ranking in rankings]
        sets, origin = list(np.unique(greedy, axis=0)), "greedy invariant set"
    sets = [s | terms.kept for s in sets]
    return [Candidate(s, origin, lasso.fit(terms.to_fit(s), relax=True)) for s in sets]


def _best(candidates: list[Candidate], lasso: Lasso, terms: Terms) -> Candidate:
    """Return the least risky set. Sets that differ in unused terms tie; order must not decide."""
    least = min(candidate.fit.risk for candidate in candidates)
    tied = [candidate for candidate in candidates if candidate.fit.risk <= least * (1 + 1e-7)]
    return max(tied, key=lambda c: np.abs(lasso.moments.correlations[terms.to_test(c.terms)]).sum())


def _describe(tests: Bonferroni, what: str) -> Constant:
    if not tests.count:
        return Constant(np.nan, f"nothing to test: {what}")
    how = f"{tests.share:.0%} of sig_level over {counted(tests.count, 'test')}: {what}"
    return Constant(tests.threshold, how)


def _as_rho(tests: Bonferroni) -> float:
    """Convert a threshold to the paper's bias-corrected scale, for a product of variance 1."""
    return (tests.threshold - len(tests.sizes) + 1) / tests.sizes.sum()
