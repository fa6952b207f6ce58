"""The screen of pairs of columns, a block at a time."""

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.memory import check_memory
from fairm_stats.moments.moments import Moments
from fairm_stats.progress import track
from fairm_stats.screen import homogeneity
from fairm_stats.screen.findings import Bonferroni, Finding
from fairm_stats.screen.terms import Terms

BLOCK = 512  # columns per side of a block of pairs
_CONFIRMED_PER_COLUMN = 16  # confirming millions of pairs would take hours
_SINGLE_PRECISION = 1e-4  # a variance below this share of the squared mean may be rounding


def no_conflicts(terms: Terms) -> Mask:
    """Return an empty matrix of conflicts between terms."""
    check_memory(terms.count**2, f"Screening all pairs of {terms.count:,} terms")
    return np.zeros((terms.count, terms.count), dtype=bool)


def screen_pairs(moments: Moments, terms: Terms, columns: Ints, tests: Bonferroni) -> Mask:
    """Return the matrix that marks pairs of terms whose covariance varies.

    Each pair is judged with the more predictive of its columns, so their order does not matter.
    """
    columns = columns[np.argsort(-np.abs(moments.correlations[columns]), kind="stable")]
    blocks = [columns[start : start + BLOCK] for start in range(0, len(columns), BLOCK)]
    conflicts = no_conflicts(terms)
    for i, block in enumerate(track(blocks, "pairs")):
        parts = [_pair_statistics(moments, block, other) for other in blocks[i:]]
        parts[0] = np.triu(parts[0], 1)
        strip = np.hstack(parts)
        later = columns[i * BLOCK :]
        for row in np.flatnonzero(strip.max(axis=1) > tests.threshold):
            partners = _failing_partners(moments, block[row], later, strip[row], tests)
            term = terms.of[block[row]]
            conflicts[term, terms.of[partners]] = conflicts[terms.of[partners], term] = True
    return conflicts


def _failing_partners(
    moments: Moments, column: int, partners: Ints, statistics: Floats, tests: Bonferroni
) -> Ints:
    """Confirm the strongest of a column's flagged pairs. The weaker count if all of those do."""
    over = np.flatnonzero(statistics > tests.threshold)
    flagged = partners[over[np.argsort(-statistics[over])]]
    strongest = flagged[:_CONFIRMED_PER_COLUMN]
    confirmed, _ = _confirm_pairs(moments, column, strongest, tests)
    fails = confirmed > tests.threshold
    return flagged if fails.all() else strongest[fails]


def explain_conflict(moments: Moments, own: Ints, others: Ints, tests: Bonferroni) -> Finding:
    """Return the strongest finding on the pairs of one term's columns with `others`."""
    findings = []
    for column, row in zip(own, _pair_statistics(moments, own, others), strict=True):
        partners = others[np.argsort(-row)]
        partners = partners[partners != column][:_CONFIRMED_PER_COLUMN]
        if len(partners):
            statistics, gaps = _confirm_pairs(moments, column, partners, tests)
            at = [int(np.argmax(statistics))]
            findings += tests.findings(
                "pair", np.array([column]), statistics[at], gaps[:, at], int(partners[at[0]])
            )
    return max(findings, key=lambda f: f.statistic)


def _pair_statistics(moments: Moments, a: Ints, b: Ints) -> Floats:
    """Return the plain statistic of ``u = z_j z_k`` for each column j in `a` and k in `b`.

    With m the mean of u, it is ``N (sum_e n_e mean_e(u)**2 - N m**2) / (sum(u**2) - N m**2)``.
    The matrices are large, so all is done in place.
    """
    of_mean, between, total = moments.pair_sums(a, b)
    of_mean *= of_mean
    of_mean /= moments.n  # N m**2
    between -= of_mean
    total -= of_mean
    between *= moments.n
    between /= np.maximum(total, _SINGLE_PRECISION * of_mean + homogeneity.CONSTANT * moments.n)
    return between


def _confirm_pairs(
    moments: Moments, column: int, partners: Ints, tests: Bonferroni
) -> tuple[Floats, Floats]:
    """Return the confirmed statistics and the gaps of one column's pairs, in double precision."""
    peak = moments.scaling.peak
    sums, squares = moments.product_sums(column, partners)
    gaps, reach = homogeneity.gaps_and_reach(
        sums, squares, peak[column] * peak[partners], moments.sizes
    )

    def values(at: Ints) -> Floats:
        return moments.rows(partners[at]) * moments.rows(np.array([column]))

    return tests.statistics(gaps, values, reach), gaps
