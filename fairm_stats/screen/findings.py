"""Sets of tests that share a significance level, and what each test finds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.moments import Moments
from fairm_stats.screen import homogeneity
from fairm_stats.screen.terms import Terms

# Shares of the significance level. The second test gets most, as it guards the columns in use.
_COLUMN_SHARE = 0.3
_PAIR_SHARE = 0.2
_SECOND_SHARE = 0.5
_SURE = 2  # a statistic that is surely this many times its threshold needs no confirming
_CELLS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Finding:
    """The strongest evidence that a term varies among environments.

    Attributes
    ----------
    test : str
        What was compared: "link" (covariance with the response), "mean", "variance", "pair"
        (covariance with `partner`), or "partial link" and "partial mean" (given the other columns
        in use).
    column : int
        The column of the table that was tested.
    statistic, threshold : float
        The term fails if the first exceeds the second.
    p_value : float
        Adjusted for the number of tests.
    effect : float
        The standard deviation of the compared quantity between environments, over its total one.
    env : int
        The environment that adds most to the statistic.
    higher : bool
        Whether the quantity is higher there than in the pool.
    partner : int
        The other column of a pair; else -1.
    """

    test: str
    column: int
    statistic: float
    threshold: float
    p_value: float
    effect: float
    env: int
    higher: bool
    partner: int = -1

    @property
    def fails(self) -> bool:
        """Whether the statistic is over its threshold."""
        return self.statistic > self.threshold


@dataclass(frozen=True)
class Bonferroni:
    """A number of tests that spend a share of the overall significance level between them."""

    moments: Moments
    sig_level: float
    share: float
    count: int

    @property
    def sizes(self) -> Ints:
        """The effective number of rows in each environment."""
        return self.moments.sizes

    @cached_property
    def threshold(self) -> float:
        """The Bonferroni threshold of each test."""
        return homogeneity.threshold(self.sig_level * self.share / max(self.count, 1), self.sizes)

    def findings(
        self, test: str, columns: Ints, statistics: Floats, gaps: Floats, partner: int = -1
    ) -> list[Finding]:
        """Describe tests of `columns`, whose environments lie `gaps` from the pool."""
        p_values = homogeneity.p_value(statistics, self.sizes) * self.count / self.share
        effects = np.sqrt(self.sizes @ gaps**2 / self.sizes.sum())
        envs = np.argmax(self.sizes[:, None] * gaps**2, axis=0)
        higher = gaps[envs, np.arange(len(columns))] > 0
        limit = self.threshold
        fields = (columns, statistics, np.minimum(p_values, 1), effects, envs, higher)
        return [
            Finding(test, column, statistic, limit, p, effect, env, up, partner)
            for column, statistic, p, effect, env, up in zip(
                *(field.tolist() for field in fields), strict=True
            )
        ]

    def statistics(
        self, gaps: Floats, values: Callable[[Ints], Floats], reach: Floats | None = None
    ) -> Floats:
        """Return the statistics, confirming from the rows' `values` those over the threshold."""
        statistics = self.sizes @ gaps**2
        doubtful = statistics > self.threshold
        if reach is not None and not self.moments.needs_robust_variances:
            sure = homogeneity.surely_exceeds(statistics, reach, _SURE * self.threshold, self.sizes)
            doubtful &= ~sure
        places = np.flatnonzero(doubtful)
        step = max(_CELLS_AT_ONCE // len(self.moments.env), 1)
        for start in range(0, len(places), step):
            at = places[start : start + step]
            statistics[at] = homogeneity.confirmed_statistic(values(at), gaps[:, at], self.moments)
        return statistics


def column_tests(moments: Moments, terms: Terms, sig_level: float) -> Bonferroni:
    """Return three tests for every column."""
    return Bonferroni(moments, sig_level, _COLUMN_SHARE, 3 * int(terms.tested.sum()))


def pair_tests(moments: Moments, columns: Ints, sig_level: float) -> Bonferroni:
    """Return one test for each pair of `columns`."""
    return Bonferroni(moments, sig_level, _PAIR_SHARE, len(columns) * (len(columns) - 1) // 2)


def second_tests(moments: Moments, terms: Terms, used: Mask, sig_level: float) -> Bonferroni:
    """Return two more tests for each column of the `used` terms."""
    return Bonferroni(moments, sig_level, _SECOND_SHARE, 2 * len(terms.to_test(used)))


def strongest_by_term(findings: list[Finding], terms: Terms) -> dict[int, Finding]:
    """Keep the finding with the largest statistic for each term."""
    term_of = terms.of.tolist()
    return {term_of[f.column]: f for f in sorted(findings, key=lambda f: f.statistic)}
