"""Compare new predictors with the spread of the training environments'.

A comparison is of one statistic: a mean, a log standard deviation, or Fisher's transform of a
correlation. A new sample of n effective rows may lie this far from the environments' mean of it:

    sqrt(t**2 variance + z**2 per_row / n)

The first part is Student's prediction limit for a further environment, and the second the sample's
own error; for a mean, that has the further factor 1 + 2 kurtosis / n. The quantiles t and z share
the level among all comparisons, by Bonferroni's rule. Each statistic is of the rows that have its
columns: a gap is NaN, and a filled value is never compared.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.gaps import observed
from fairm_stats.lasso.path import Fit
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import group_rows
from fairm_stats.screen.terms import Terms

MEAN, SPREAD, CORRELATION = range(3)
_LEVEL = 0.05
_SHARES = np.array([0.4, 0.4, 0.2])  # of the level, by kind of comparison
_MAX_PAIRED = 20  # the heaviest columns, whose correlations are compared
_BORROWED_DF = 3  # from the other comparisons of the same kind
_FLAT = 1e-3  # the least spread, in pooled standard deviations
_MAX_CORRELATION = 0.999  # Fisher's transform of 1 is infinite
_SAME_VALUE = 1e-9  # standardised values this close differ by rounding
_ROUNDING = 1e-12

# Large-sample theory understates the error of a few rows, the more so as their kurtosis k is high.
# So the variance of a mean gains the factor 1 + 2 k / n, and the others a fixed margin.
_SPREAD_MARGIN = 4 / 3
_CORRELATION_MARGIN = 1.2
# With fewer rows than a + b k, for these (a, b), a statistic is too far from normal to compare.
_FEWEST_FOR_SPREAD = (4, 2)
_FEWEST_FOR_CORRELATION = (10, 5)


@dataclass(frozen=True)
class Benchmarks:
    """The training environments' means, log spreads and Fisher-transformed correlations.

    Attributes
    ----------
    columns, centre, scale : ndarray
        The design columns of the terms in use, and what standardises them.
    kind, first, second : ndarray
        For each comparison, its kind and the places of its two columns, which may be the same.
    usual, variance, df : ndarray
        Its mean over the environments; the variance of a further one about that, and its degrees
        of freedom. NaN where under two environments show it.
    per_row, fewest : ndarray
        Its sampling variance times the number of rows; and the fewest rows that show it. Any rows
        show a mean, for which `fewest` holds half of the column's kurtosis.
    within_cluster : ndarray or None
        For each column, the correlation of rows in one cluster. A file of format 2 lacks it.
    """

    columns: Ints
    centre: Floats
    scale: Floats
    kind: Ints
    first: Ints
    second: Ints
    usual: Floats
    variance: Floats
    df: Floats
    per_row: Floats
    fewest: Floats
    within_cluster: Floats | None = None


class Comparison(NamedTuple):
    """The values of a new sample, and how far from `Benchmarks.usual` each may lie."""

    values: Floats
    reach: Floats


class _Statistics(NamedTuple):
    """The `kind`, `first` and `second` of `Benchmarks`."""

    kind: Ints
    first: Ints
    second: Ints

    def larger(self, of_columns: Floats) -> Floats:
        """Return the larger value of each statistic's two columns."""
        return np.maximum(of_columns[self.first], of_columns[self.second])

    def values(self, z: Floats, weights: Floats) -> Floats:
        """Return the statistics of some rows; NaN for one that no rows show."""
        mean = observed.means(z, weights)
        centred = z - mean
        spread = np.sqrt(observed.variances(centred, weights))
        log_spread = np.log(np.maximum(spread, _FLAT))
        values = np.where(self.kind == MEAN, mean[self.first], log_spread[self.first])

        pairs = self.kind == CORRELATION
        paired, places = np.unique([self.first[pairs], self.second[pairs]], return_inverse=True)
        r = observed.correlations(centred[:, paired], weights, _FLAT)[tuple(places.reshape(2, -1))]
        values[pairs] = np.arctanh(np.clip(r, -_MAX_CORRELATION, _MAX_CORRELATION))
        return values

    def share_observed(self, z: Floats, weights: Floats) -> Floats:
        """Return the share of the rows that have each statistic's columns; NaN if none has."""
        seen = ~np.isnan(z)
        if seen.all():
            return np.ones(len(self.kind))
        shares = weights @ (seen[:, self.first] & seen[:, self.second]) / weights.sum()
        return np.where(shares > 0, shares, np.nan)


class _Sampling(NamedTuple):
    """The `per_row` and `fewest` of `Benchmarks`."""

    per_row: Floats
    fewest: Floats


class _Prediction(NamedTuple):
    """The `usual`, `variance` and `df` of `Benchmarks`."""

    usual: Floats
    variance: Floats
    df: Floats


def benchmarks(moments: Moments, terms: Terms, fit: Fit, columns: Ints) -> Benchmarks:
    """Summarise some columns over the training environments."""
    z = moments.rows(columns)
    if moments.gaps is not None:
        z[moments.gaps[:, columns]] = np.nan
    statistics = _statistics(z, fit.coef[columns], terms.of[columns])
    kind = statistics.kind
    centred = np.empty(z.shape)
    for _, rows in group_rows(moments.env):
        centred[rows] = z[rows] - observed.means(z[rows], moments.mass[rows])
    sampling = _sampling(statistics, centred, moments.mass)
    within_cluster = np.zeros(len(columns))
    if moments.cluster is not None:
        within_cluster = clusters.correlation(np.nan_to_num(centred), moments.unit)
    alike = statistics.larger(within_cluster)

    values = []
    sampling_variances = []
    for _, rows in group_rows(moments.env):
        if moments.sampled:
            n = moments.independent_weights(rows, 0).sum()
        else:
            n = clusters.effective_rows(moments.mass[rows], moments.unit[rows], alike)
        n = n * statistics.share_observed(z[rows], moments.mass[rows])
        own = statistics.values(z[rows], moments.mass[rows])
        too_few = (kind != MEAN) & (n < sampling.fewest)
        constant = (kind == SPREAD) & (own <= np.log(_FLAT))
        values.append(np.where(too_few | constant, np.nan, own))
        sampling_variances.append(sampling.per_row / n)

    prediction = _prediction(np.array(values), np.array(sampling_variances), kind)
    return Benchmarks(
        columns=columns,
        centre=moments.scaling.mean[columns],
        scale=moments.scaling.scale[columns],
        **statistics._asdict(),
        **prediction._asdict(),
        **sampling._asdict(),
        within_cluster=within_cluster,
    )


def _statistics(z: Floats, slopes: Floats, term: Ints) -> _Statistics:
    """List the means, the spreads, and the correlations of the columns with the largest slopes.

    A column of two values has no spread but what its mean implies. Nor does the correlation of two
    columns of one term say anything new.
    """
    places = np.arange(len(slopes))
    inside = (z > np.fmin.reduce(z) + _SAME_VALUE) & (z < np.fmax.reduce(z) - _SAME_VALUE)
    spreads = places[inside.any(axis=0)]

    count = _MAX_PAIRED if slopes.any() else 0
    heaviest = np.sort(np.argsort(-np.abs(slopes))[:count])
    j, k = (heaviest[i] for i in np.triu_indices(len(heaviest), 1))
    apart = term[j] != term[k]
    return _Statistics(
        kind=np.repeat([MEAN, SPREAD, CORRELATION], [len(places), len(spreads), apart.sum()]),
        first=np.r_[places, spreads, j[apart]],
        second=np.r_[places, spreads, k[apart]],
    )


def _sampling(statistics: _Statistics, centred: Floats, weights: Floats) -> _Sampling:
    """Return the statistics' sampling errors, from columns that are centred within environments.

    With m_jk = E(z_j**2 z_k**2) / (var(z_j) var(z_k)), whose diagonal is the kurtosis, n times the
    variance is var(z_j) for a mean, (m_jj - 1) / 4 for a log spread, and m_jk for a correlation
    near 0.
    """
    kind, first, second = statistics
    squares = centred**2
    variance = observed.means(squares, weights)
    m = observed.mean_products(squares, squares, weights)
    m = np.fmax(m / np.maximum(np.outer(variance, variance), _ROUNDING), 1)
    of_spread = _SPREAD_MARGIN * np.maximum(m[first, first] - 1, 1) / 4
    of_correlation = _CORRELATION_MARGIN * m[first, second]
    kurtosis = statistics.larger(m.diagonal())
    fewest = [a + b * kurtosis for a, b in (_FEWEST_FOR_SPREAD, _FEWEST_FOR_CORRELATION)]
    return _Sampling(
        per_row=np.choose(kind, [variance[first], of_spread, of_correlation]),
        fewest=np.choose(kind, [kurtosis / 2, *fewest]),
    )


def _prediction(values: Floats, sampling_variances: Floats, kind: Ints) -> _Prediction:
    """Predict a further row of `values`, which has one for each environment: s**2 (1 + 1 / K).

    A few environments say little of a variance, so it borrows from the others of its kind; but it
    is never taken below its own estimate, nor below what sampling explains.
    """
    seen = np.isfinite(values)
    count = np.where(seen.sum(axis=0) > 1, seen.sum(axis=0), np.nan)
    usual = np.nansum(values, axis=0) / count
    between = np.nansum((values - usual) ** 2, axis=0) / (count - 1)
    from_sampling = sampling_variances.sum(axis=0, where=seen) / count
    own = np.maximum(between, from_sampling)

    others = np.bincount(kind, np.isfinite(own))[kind] - 1
    of_others = (np.bincount(kind, np.nan_to_num(own))[kind] - own) / np.maximum(others, 1)
    borrowed = np.clip(others, 0, _BORROWED_DF)
    df = count - 1 + borrowed
    moderated = ((count - 1) * own + borrowed * of_others) / df
    return _Prediction(usual, np.maximum(own, moderated) * (1 + 1 / count), df)


def joined(one: Benchmarks, other: Benchmarks) -> Benchmarks:
    """Put together the benchmarks of two sets of columns."""
    count = len(one.columns)
    other = replace(other, first=other.first + count, second=other.second + count)
    return Benchmarks(**{k: np.append(v, getattr(other, k)) for k, v in vars(one).items()})


def departures(
    known: Benchmarks, X: Floats, weights: Floats, cluster: Ints | None, samples: int
) -> Comparison:
    """Set limits for one of several new `samples`, which share the level with all comparisons."""
    kind = known.kind
    statistics = _Statistics(kind, known.first, known.second)
    z = (X[:, known.columns] - known.centre) / known.scale
    within_cluster = known.within_cluster
    if within_cluster is None:
        unit = clusters.units(cluster, np.zeros(len(z), dtype=np.intp))
        centred = z - observed.means(z, np.ones(len(z)))
        within_cluster = clusters.correlation(np.nan_to_num(centred), unit)
    n = clusters.effective_rows(weights, cluster, statistics.larger(within_cluster))
    share = statistics.share_observed(z, weights)
    n = n * share
    values = statistics.values(z, weights)

    of_its_kind = np.bincount(kind)[kind]
    tail = _LEVEL * _SHARES[kind] / (2 * of_its_kind * samples)
    kurtosis = 2 * known.fewest  # where the kind is MEAN
    for_heavy_tails = np.where(kind == MEAN, 1 + 2 * kurtosis / n, 1)
    between = special.stdtrit(known.df, tail) ** 2 * known.variance
    sampling = special.ndtri(tail) ** 2 * known.per_row / n * for_heavy_tails

    # A few independent rows can be close together by chance, but seldom far apart.
    too_wide = (kind == SPREAD) & (values > known.usual) & (share * len(z) >= known.fewest)
    comparable = (kind == MEAN) | (n >= known.fewest) | too_wide
    return Comparison(np.where(comparable, values, np.nan), np.sqrt(between + sampling))
