"""The screen of single columns."""

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import Y_WITHIN
from fairm_stats.screen import homogeneity
from fairm_stats.screen.findings import Bonferroni, Finding, strongest_by_term
from fairm_stats.screen.terms import Terms

_TIE = 1e-6  # between two statistics


def column_statistics(
    moments: Moments, columns: Ints, test: str, tests: Bonferroni
) -> tuple[Floats, Floats]:
    """Return the statistics and the gaps of one test: "link", "mean" or "variance".

    Their quantities are z (y - its environment's mean), z and z**2, for a standardised column z.
    """
    peak = moments.scaling.peak[columns]
    if test == "link":
        sums, squares = moments.product_sums(Y_WITHIN, columns)
        bound = 2 * peak * moments.scaling.peak[-1]  # centring can double the peak of y
    elif test == "mean":
        sums = moments.env_sums[:, columns]
        squares = np.full(len(columns), moments.n)
        bound = peak
    else:
        sums = moments.env_squares[:, columns]
        squares = moments.fourth_powers[columns]
        bound = peak**2

    def values(at: Ints) -> Floats:
        z = moments.rows(columns[at])
        if test == "link":
            return z * moments.rows(np.array([Y_WITHIN]))
        return z if test == "mean" else z * z

    gaps, reach = homogeneity.gaps_and_reach(sums, squares, bound, moments.sizes)
    return tests.statistics(gaps, values, reach), gaps


def screen_columns(moments: Moments, terms: Terms, tests: Bonferroni) -> dict[int, Finding]:
    """Test each column's link with the response, mean and variance; keep each term's worst."""
    columns = np.flatnonzero(terms.tested)
    results = {
        test: column_statistics(moments, columns, test, tests)
        for test in ("link", "mean", "variance")
    }
    link, mean, variance = (statistics for statistics, _ in results.values())
    # Squares are taken about the pooled mean, so a shift in mean shows in them as well. For a
    # column with two values they are the same test. In both cases the mean is the reason to give.
    is_the_mean = (mean > tests.threshold) | (np.abs(variance - mean) < _TIE)
    worst = np.argmax([link, mean, np.where(is_the_mean, -np.inf, variance)], axis=0)
    findings = []
    for i, (test, (statistics, gaps)) in enumerate(results.items()):
        at = worst == i
        findings += tests.findings(test, columns[at], statistics[at], gaps[:, at])
    return strongest_by_term(findings, terms)
