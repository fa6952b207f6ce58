"""Compare new predictors with the spread of the training environments'."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints, Mask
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
        Its sampling variance times the number of rows; and the fewest rows that show it.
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


def benchmarks(moments: Moments, terms: Terms, fit: Fit, columns: Ints) -> Benchmarks:
    """Summarise some columns in each environment; pairs are of those that the fit leans on most."""
    z, places = moments.rows(columns), np.arange(len(columns))
    heavy = np.sort(np.argsort(-np.abs(fit.coef[columns]))[:_MAX_PAIRED])
    if not fit.coef[columns].any():
        heavy = heavy[:0]
    j, k = (heavy[i] for i in np.triu_indices(len(heavy), 1))
    apart = terms.of[columns[j]] != terms.of[columns[k]]
    # A column of two values has no spread but what its mean implies.
    many = places[((z > z.min(axis=0) + 1e-9) & (z < z.max(axis=0) - 1e-9)).any(axis=0)]
    first, second = np.r_[places, many, j[apart]], np.r_[places, many, k[apart]]
    kind = np.repeat([MEAN, SPREAD, CORRELATION], [len(places), len(many), apart.sum()])

    shares = moments.mass / moments.mass.sum()
    centred = z - moments.env_means(columns)[moments.env]
    squares = centred**2
    within_cluster = np.zeros(len(columns))
    if moments.cluster is not None:
        within_cluster = clusters.correlation(centred, moments.unit)
    alike = np.maximum(within_cluster[first], within_cluster[second])
    within = shares @ squares
    fourth = (squares.T * shares) @ squares / np.maximum(np.outer(within, within), 1e-12)
    kurtosis, joint = np.maximum(fourth.diagonal(), 1), np.maximum(fourth[first, second], 1)
    per_row = np.choose(kind, [within[first], np.maximum(joint - 1, 1) / 3, 1.2 * joint])
    heavier = np.maximum(kurtosis[first], kurtosis[second])
    fewest = np.choose(kind, [0, 4 + 2 * heavier, 10 + 5 * heavier])

    values, noise = [], []
    for _, rows in group_rows(moments.env):
        if moments.sampled:
            n = moments.independent_weights(rows, 0).sum()
        else:
            n = clusters.effective_rows(moments.mass[rows], moments.unit[rows], alike)
        own = _values(z[rows], moments.mass[rows], kind, first, second)
        values.append(
            np.where((n >= fewest) & ((kind != SPREAD) | (own > np.log(_FLAT))), own, np.nan)
        )
        noise.append(per_row / n)
    usual, variance, df = _limits(np.array(values), np.array(noise), kind)
    centre, scale = moments.scaling.mean[columns], moments.scaling.scale[columns]
    return Benchmarks(
        columns,
        centre,
        scale,
        kind,
        first,
        second,
        usual,
        variance,
        df,
        per_row,
        np.where(kind == MEAN, heavier / 2, fewest),
        within_cluster,
    )


def joined(one: Benchmarks, other: Benchmarks) -> Benchmarks:
    """Put together the benchmarks of two sets of columns."""
    count = len(one.columns)
    other = replace(other, first=other.first + count, second=other.second + count)
    return Benchmarks(**{k: np.append(v, getattr(other, k)) for k, v in vars(one).items()})


def _values(z: Floats, weights: Floats, kind: Ints, first: Ints, second: Ints) -> Floats:
    shares = weights / weights.sum()
    mean = shares @ z
    scatter = ((z - mean).T * shares) @ (z - mean) / max(1 - shares @ shares, 1e-12)
    spread = np.sqrt(scatter.diagonal())
    varying = np.where(spread > _FLAT, spread, np.nan)
    correlation = np.clip(
        scatter[first, second] / (varying[first] * varying[second]), -0.999, 0.999
    )
    return np.choose(
        kind, [mean[first], np.log(np.maximum(spread, _FLAT))[first], np.arctanh(correlation)]
    )


def _limits(values: Floats, noise: Floats, kind: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the centre, variance and degrees of freedom of a t prediction limit.

    A few environments say little of a variance, so it borrows from the others of its kind; but it
    is never taken below its own estimate, nor below what sampling explains.
    """
    seen: Mask = np.isfinite(values)
    count = np.where(seen.sum(axis=0) > 1, seen.sum(axis=0), np.nan)
    usual = np.nansum(values, axis=0) / count
    own = np.maximum(
        np.nansum((values - usual) ** 2, axis=0) / (count - 1), (noise * seen).sum(axis=0) / count
    )
    others = np.bincount(kind, np.isfinite(own))[kind] - 1
    typical = (np.bincount(kind, np.nan_to_num(own))[kind] - own) / np.maximum(others, 1)
    borrowed = np.clip(others, 0, _BORROWED_DF)
    df = count - 1 + borrowed
    return (
        usual,
        np.maximum(own, (own * (count - 1) + typical * borrowed) / df) * (1 + 1 / count),
        df,
    )


def departures(
    known: Benchmarks, X: Floats, weights: Floats, cluster: Ints | None, samples: int
) -> Comparison:
    """Set limits for one of several new `samples`, which share the level with all comparisons."""
    kind, z = known.kind, (X[:, known.columns] - known.centre) / known.scale
    within_cluster = known.within_cluster
    if within_cluster is None:
        unit = clusters.units(cluster, np.zeros(len(z), dtype=np.intp))
        within_cluster = clusters.correlation(z - z.mean(axis=0), unit)
    alike = np.maximum(within_cluster[known.first], within_cluster[known.second])
    n = clusters.effective_rows(weights, cluster, alike)
    values = _values(z, weights, kind, known.first, known.second)
    tail = (_LEVEL * _SHARES / np.maximum(np.bincount(kind, minlength=3), 1))[kind] / (2 * samples)
    between = special.stdtrit(known.df, tail) ** 2 * known.variance
    # Heavy tails make the mean of a few rows far from normal.
    sampling = (
        special.ndtri(tail) ** 2 * known.per_row / n * (1 + (kind == MEAN) * 4 * known.fewest / n)
    )
    # A few independent rows can be close together by chance, but seldom far apart.
    too_wide = (kind == SPREAD) & (values > known.usual) & (len(z) >= known.fewest)
    comparable = (n >= known.fewest) | (kind == MEAN) | too_wide
    return Comparison(np.where(comparable, values, np.nan), np.sqrt(between + sampling))
