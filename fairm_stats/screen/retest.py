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
    moments: Moments, terms: Terms, used: Mask, tests: Bonferroni, first: dict[int, Finding]
) -> dict[int, Finding]:
    """Test the `used` terms, and return a finding for each.

    One varying column disturbs the tests of those correlated with it. So only the worst term is
    taken out, and the others are tested again until none fails.
    """
    partial = _PartialTests(moments, terms, used, tests)
    findings: dict[int, Finding] = {}
    left = used.copy()
    while current := partial.findings(left):
        findings |= current
        worst = _worst(current, first)
        if worst is None:
            break
        left[worst] = False
    return findings


def retest_once(
    moments: Moments, terms: Terms, used: Mask, tests: Bonferroni
) -> dict[int, Finding]:
    """Test each of the `used` terms given all the others."""
    return _PartialTests(moments, terms, used, tests).findings(used)


def _worst(current: dict[int, Finding], first: dict[int, Finding]) -> int | None:
    """Return the term to take out, if any fails.

    Nearly collinear terms fail together. The `first` screen tested each alone, so they are ranked
    by the product of both statistics. A kept term that failed that screen goes before all others,
    since it stays in the fit and would disturb the rest.
    """
    evidence = {
        term: finding.statistic * first[term].statistic
        for term, finding in current.items()
        if finding.fails or first[term].fails
    }
    return max(evidence, key=lambda term: (first[term].fails, evidence[term]), default=None)


class _PartialTests:
    """The rows and the moments of the columns in use and, last, of y."""

    def __init__(self, moments: Moments, terms: Terms, used: Mask, tests: Bonferroni) -> None:
        self.moments = moments
        self.terms = terms
        self.tests = tests
        self.columns = terms.to_test(used)
        self.term_of = terms.of[self.columns]
        self.index = np.append(self.columns, Y_WITHIN)
        self.means = moments.env_means(self.index)
        self.rows = moments.rows(self.index)
        self.covariance = moments.within_scatter(self.index) / moments.n
        self.centred = homogeneity.rescaled(self.rows - self.means[moments.env], moments)

    def findings(self, chosen: Mask) -> dict[int, Finding]:
        """Test each of the `chosen` terms given the others, and keep its worst finding."""
        at = np.flatnonzero(chosen[self.term_of])
        if not len(at):
            return {}
        return strongest_by_term(self._links(at) + self._means(at), self.terms)

    def _links(self, at: Ints) -> list[Finding]:
        """Test the mean of ``e_j y + b r**2``."""
        with_y = np.append(at, -1)
        groups = np.append(self.term_of[at], -1)
        weights = _residualisers(self.covariance[with_y][:, with_y], groups)
        to_e = weights[:, :-1]
        to_r = weights[:, -1]
        b = -to_e[-1]
        z = self.centred[:, with_y]
        u = np.asfortranarray((z @ to_e) * z[:, -1:] + np.outer((z @ to_r) ** 2, b))
        scatters = self.moments.each_env_scatter(self.index[with_y])
        sums = np.array([s[-1] @ to_e + (to_r @ s @ to_r) * b for s in scatters])
        variance = self.moments.variance_of(u)
        gaps = homogeneity.covariance_gaps(sums, variance, self.moments)
        return _test("partial link", self.columns[at], u, variance, gaps, self.tests)

    def _means(self, at: Ints) -> list[Finding]:
        """Test the mean of x_j less its regression on the other terms, if there are any."""
        groups = self.term_of[at]
        weights = _residualisers(self.covariance[at][:, at], groups)
        name = "partial mean" if np.ptp(groups) else "mean"
        u = np.asfortranarray(self.rows[:, at] @ weights)
        variance = self.moments.variance_of(u)
        gaps = homogeneity.standard_gaps(self.means[:, at] @ weights, variance, self.moments.sizes)
        return _test(name, self.columns[at], u, variance, gaps, self.tests)


def _residualisers(covariance: Floats, groups: Ints) -> Floats:
    """Return, as columns, weights that give each variable's residual on the other groups.

    With P the inverse of the covariance matrix, those of a group T are ``P_.T (P_TT)^-1``.
    """
    precision = np.linalg.inv(with_ridge(covariance))
    weights = precision / precision.diagonal()
    labels, counts = np.unique(groups, return_counts=True)
    for label in labels[counts > 1]:
        own = np.flatnonzero(groups == label)
        weights[:, own] = np.linalg.solve(precision[own][:, own], precision[own]).T
    return weights


def _test(
    name: str, columns: Ints, u: Floats, variance: Floats, gaps: Floats, tests: Bonferroni
) -> list[Finding]:
    """Test that each column of u has one mean in all environments."""
    reach = homogeneity.standardised(np.ptp(u, axis=0), variance)
    statistics = tests.statistics(gaps, lambda at: u[:, at], reach)
    return tests.findings(name, columns, statistics, gaps)
