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
_CONFIRMED_PER_COLUMN = 16


def no_conflicts(terms: Terms) -> Mask:
    """Return an empty matrix of conflicts between terms."""
    check_memory(terms.count**2, f"Screening all pairs of {terms.count:,} terms")
    return np.zeros((terms.count, terms.count), dtype=bool)


def screen_pairs(moments: Moments, terms: Terms, columns: Ints, tests: Bonferroni) -> Mask:
    """Return the matrix that marks pairs of terms whose covariance varies."""
    columns = columns[np.argsort(-np.abs(moments.correlations[columns]), kind="stable")]
    blocks = [columns[start : start + BLOCK] for start in range(0, len(columns), BLOCK)]
    conflicts = no_conflicts(terms)
    limit = tests.threshold
    for i, block in enumerate(track(blocks, "pairs")):
        parts = [_pair_statistics(moments, block, other) for other in blocks[i:]]
        parts[0] = np.triu(parts[0], 1)
        strip, later = np.hstack(parts), columns[i * BLOCK :]
        for row in np.flatnonzero(strip.max(axis=1) > limit):
            flagged = np.flatnonzero(strip[row] > limit)
            flagged = later[flagged[np.argsort(-strip[row, flagged])]]
            strongest = flagged[:_CONFIRMED_PER_COLUMN]
            real = _confirm_pairs(moments, block[row], strongest, tests)[0] > limit
            # Confirming millions of pairs would take hours: the weaker share the strongest's fate.
            term, partners = terms.of[block[row]], flagged if real.all() else strongest[real]
            conflicts[term, terms.of[partners]] = conflicts[terms.of[partners], term] = True
    return conflicts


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
    total, between, squares = moments.pair_sums(a, b)
    total *= total
    total /= moments.n
    between -= total
    squares -= total
    between *= moments.n
    between /= np.maximum(squares, 1e-4 * total + 1e-10 * moments.n)  # a floor above rounding
    return between


def _confirm_pairs(
    moments: Moments, column: int, partners: Ints, tests: Bonferroni
) -> tuple[Floats, Floats]:
    peak = moments.scaling.peak
    sums, squares = moments.product_sums(column, partners)
    gaps, reach = homogeneity.gaps_and_reach(
        sums, squares, peak[column] * peak[partners], moments.sizes
    )

    def values(at: Ints) -> Floats:
        return moments.rows(partners[at]) * moments.rows(np.array([column]))

    return tests.statistics(gaps, values, reach), gaps
