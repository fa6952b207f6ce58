"""A second, sharper test of just the columns that a fit uses.

Only these can hurt, and they are few, so their threshold is lower. They are also tested with less
noise. Write x_j = b y + (other columns in use) + e_j by pooled least squares, and r for the fit's
residual. The mean of ``e_j y + b r**2`` is a combination of the moments x_k y and x_k x_l alone,
as y**2 cancels. So it is the same everywhere under FAIRM's constraints, even if the noise level is
not. Likewise for the mean of x_j less its regression on the other columns.
"""

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import Y_WITHIN
from fairm_stats.numerics.linalg import with_ridge
from fairm_stats.screen import homogeneity
from fairm_stats.screen.findings import Bonferroni, Finding, strongest_by_term
from fairm_stats.screen.terms import Terms


def retest(
    moments: Moments,
    terms: Terms,
    used: Mask,
    tests: Bonferroni,
    first: dict[int, Finding],
    rounds: int = 10**6,
) -> dict[int, Finding]:
    """Test the `used` terms, at most `rounds` times, and return a finding for each.

    One varying column disturbs the tests of those correlated with it. So only the worst term is
    taken out, and the others are tested again until none fails. Among nearly collinear terms the
    blame is ambiguous; the findings of the `first` screen, which are not disturbed, help place it.
    A kept term that failed it goes first, since it stays in the fit and would disturb the rest.
    """
    columns = terms.to_test(used)
    index = np.append(columns, Y_WITHIN)
    means = moments.env_means(index)
    rows = moments.rows(index)
    counts = moments.sizes
    within = rows - means[moments.env]
    within *= np.sqrt(counts / np.maximum(counts - 1, 1))[moments.env, None]
    pooled = moments.within_scatter(index) / moments.n

    findings: dict[int, Finding] = {}
    left = np.arange(len(columns))
    while len(left) and (rounds := rounds - 1) >= 0:
        groups, with_y = terms.of[columns[left]], np.append(left, -1)
        weights = _residualisers(pooled[with_y][:, with_y], np.append(groups, -1))
        e, r, b = weights[:, :-1], weights[:, -1], -weights[-1, :-1]
        z = within[:, with_y]
        link_sums = [s[-1] @ e + (r @ s @ r) * b for s in moments.each_env_scatter(index[with_y])]
        link_means = np.array(link_sums) / np.maximum(counts - 1, 1)[:, None]
        links = (z @ e) * z[:, -1:] + np.outer((z @ r) ** 2, b)
        e = _residualisers(pooled[left][:, left], groups)
        mean = "partial mean" if np.ptp(groups) else "mean"
        current = strongest_by_term(
            _test("partial link", columns[left], link_means, links, tests)
            + _test(mean, columns[left], means[:, left] @ e, rows[:, left] @ e, tests),
            terms,
        )
        findings |= current
        blame = {
            term: finding.statistic * first[term].statistic
            for term, finding in current.items()
            if finding.fails or first[term].fails
        }
        if not blame:
            break
        left = left[groups != max(blame, key=lambda t: (first[t].fails, blame[t]))]
    return findings


def _residualisers(covariance: Floats, groups: Ints) -> Floats:
    """Return, as columns, weights that give each variable's residual on the other groups."""
    precision = np.linalg.inv(with_ridge(covariance))
    weights = precision / precision.diagonal()
    labels, counts = np.unique(groups, return_counts=True)
    for label in labels[counts > 1]:
        own = np.flatnonzero(groups == label)
        weights[:, own] = np.linalg.solve(precision[own][:, own], precision[own]).T
    return weights


def _test(name: str, columns: Ints, means: Floats, u: Floats, tests: Bonferroni) -> list[Finding]:
    u = np.asfortranarray(u)
    variance = tests.moments.variance_of(u)
    gaps = homogeneity.standard_gaps(means, variance, tests.sizes)
    reach = np.ptp(u, axis=0) / np.sqrt(np.maximum(variance, 1e-10))
    statistics = tests.statistics(gaps, lambda at: u[:, at], reach)
    return tests.findings(name, columns, statistics, gaps)
