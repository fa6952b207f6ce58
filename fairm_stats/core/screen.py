"""The studentised screen of single columns and of pairs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.core import homogeneity
from fairm_stats.core.moments import Moments
from fairm_stats.core.progress import track
from fairm_stats.core.sums import Y_WITHIN
from fairm_stats.core.terms import Terms

BLOCK = 512  # columns per side of a block of pairs
_CONFIRMED_PER_COLUMN = 16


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
class Family:
    """A number of tests that spend a share of the overall significance level between them."""

    sizes: Ints
    sig_level: float
    share: float
    count: int

    @property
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
        statistics, limit = self.sizes @ gaps**2, self.threshold
        doubtful = statistics > limit
        if reach is not None:
            doubtful &= ~homogeneity.surely_exceeds(statistics, reach, 2 * limit, self.sizes)
        places = np.flatnonzero(doubtful)
        step = max(100_000 // self.sizes.sum(), 1)
        for start in range(0, len(places), step):
            at = places[start : start + step]
            statistics[at] = homogeneity.confirmed_statistic(values(at), gaps[:, at], self.sizes)
        return statistics


def screen_columns(moments: Moments, terms: Terms, family: Family) -> dict[int, Finding]:
    """Test each column's link with the response, mean and variance; keep each term's worst."""
    columns = np.flatnonzero(terms.tested)
    peak = moments.levels.peak[columns]
    y, y_peak = moments.rows(np.array([Y_WITHIN])), 2 * moments.levels.peak[-1]
    squares = moments.env_squares[:, columns]
    quantities = {
        "link": (*moments.product_sums(Y_WITHIN, columns), peak * y_peak, lambda z: z * y),
        "mean": (moments.env_sums[:, columns], squares.sum(axis=0), peak, lambda z: z),
        "variance": (squares, moments.fourth_powers[columns], peak**2, np.square),
    }
    results = {}
    for test, (sums, second, bound, form) in quantities.items():
        gaps, reach = _gaps(sums, second, bound, moments.sizes)

        def values(at: Ints, form: Callable[[Floats], Floats] = form) -> Floats:
            return form(moments.rows(columns[at]))

        results[test] = family.statistics(gaps, values, reach), gaps

    table = np.array([statistics for statistics, _ in results.values()])
    # Squares are taken about the pooled mean, so a shift in mean shows in them as well.
    table[2, (table[1] > family.threshold) | (np.abs(table[2] - table[1]) < 1e-6)] = -1
    worst = table.argmax(axis=0)
    findings = [
        finding
        for i, (test, (statistics, gaps)) in enumerate(results.items())
        for at in [worst == i]
        for finding in family.findings(test, columns[at], statistics[at], gaps[:, at])
    ]
    return strongest_by_term(findings, terms)


def strongest_by_term(findings: list[Finding], terms: Terms) -> dict[int, Finding]:
    """Keep the finding with the largest statistic for each term."""
    term_of = terms.of.tolist()
    return {term_of[f.column]: f for f in sorted(findings, key=lambda f: f.statistic)}


def screen_pairs(moments: Moments, terms: Terms, columns: Ints, family: Family) -> Mask:
    """Return the matrix that marks pairs of terms whose covariance varies."""
    columns = columns[np.argsort(-np.abs(moments.correlations[columns]), kind="stable")]
    blocks = [columns[start : start + BLOCK] for start in range(0, len(columns), BLOCK)]
    conflicts = np.zeros((terms.count, terms.count), dtype=bool)
    limit = family.threshold
    for i, block in enumerate(track(blocks, "pairs")):
        parts = [_pair_statistics(moments, block, other) for other in blocks[i:]]
        parts[0] = np.triu(parts[0], 1)
        strip, later = np.hstack(parts), columns[i * BLOCK :]
        for row in np.flatnonzero(strip.max(axis=1) > limit):
            flagged = np.flatnonzero(strip[row] > limit)
            flagged = later[flagged[np.argsort(-strip[row, flagged])]]
            strongest = flagged[:_CONFIRMED_PER_COLUMN]
            real = _confirm_pairs(moments, block[row], strongest, family)[0] > limit
            # Confirming millions of pairs would take hours: the weaker share the strongest's fate.
            term, partners = terms.of[block[row]], flagged if real.all() else strongest[real]
            conflicts[term, terms.of[partners]] = conflicts[terms.of[partners], term] = True
    return conflicts


def explain_conflict(moments: Moments, own: Ints, others: Ints, family: Family) -> Finding:
    """Return the strongest finding on the pairs of one term's columns with `others`."""
    findings = []
    for column, row in zip(own, _pair_statistics(moments, own, others), strict=True):
        partners = others[np.argsort(-row)]
        partners = partners[partners != column][:_CONFIRMED_PER_COLUMN]
        if len(partners):
            statistics, gaps = _confirm_pairs(moments, column, partners, family)
            at = [int(np.argmax(statistics))]
            findings += family.findings(
                "pair", np.array([column]), statistics[at], gaps[:, at], int(partners[at[0]])
            )
    return max(findings, key=lambda f: f.statistic)


def _gaps(sums: Floats, squares: Floats, bound: Floats, sizes: Ints) -> tuple[Floats, Floats]:
    """From sums of u and u**2 and a bound on |u|, return the standard gaps and u's reach."""
    mean = sums.sum(axis=0) / sizes.sum()
    variance = squares / sizes.sum() - mean**2
    gaps = homogeneity.standard_gaps(sums / sizes[:, None], variance, sizes)
    return gaps, (bound + np.abs(mean)) / np.sqrt(np.maximum(variance, 1e-10))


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
    moments: Moments, column: int, partners: Ints, family: Family
) -> tuple[Floats, Floats]:
    peak = moments.levels.peak
    sums, squares = moments.product_sums(column, partners)
    gaps, reach = _gaps(sums, squares, peak[column] * peak[partners], moments.sizes)

    def values(at: Ints) -> Floats:
        return moments.rows(partners[at]) * moments.rows(np.array([column]))

    return family.statistics(gaps, values, reach), gaps
