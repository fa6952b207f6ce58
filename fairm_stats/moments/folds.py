"""Assignment of rows to cross-validation folds."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.sample import Sample
from fairm_stats.numerics.ratio import ratio_or_zero

N_FOLDS = 5
_CELLS = 500_000  # standardised at a time
_ROUNDING = 1e-9
_COPY_ODDS = 10  # the odds ratio of an equal response, for equal predictors, that marks copies
_LAST_BITS = np.uint64(20)  # of 52
_ODD = np.uint64(0x9E3779B97F4A7C15)  # mixes the bits of a hash


class Lots(NamedTuple):
    """Each row's fold, and a uniform draw for it."""

    fold: Ints
    draw: Floats


def lots_by_content(sample: Sample, seed: int) -> Lots:
    """Give each row a fold and a draw that depend on its values and the seed, and not on its place.

    So the partitions of a large table agree without communicating, however they are shuffled.
    Equal rows, which discrete data has by chance, take the folds in turn.
    """
    keys, repeats = _fingerprints(sample, seed)
    return Lots(
        fold=((keys % np.uint64(N_FOLDS)).astype(np.intp) + repeats) % N_FOLDS,
        draw=pd.util.hash_array(keys + repeats.astype(np.uint64)) / 2.0**64,
    )


def _fingerprints(sample: Sample, seed: int) -> tuple[Any, Ints]:
    """Hash each row, and number the rows with one hash in the order of their weights and offsets.

    A computed column may differ by rounding, so the last bits are left out. Adding pi first keeps
    values near 0, and round ones, from differing in the other bits.
    """
    keys = np.full(len(sample.y), seed, np.uint64)
    for column in (sample.env, sample.y, *sample.X.T):
        keys += (column + np.pi).view(np.uint64) >> _LAST_BITS
        keys *= _ODD
        keys ^= keys >> np.uint64(32)
    hashes = pd.Series(pd.util.hash_array(keys))
    if roles := [values for values in (sample.weights, sample.offset) if values is not None]:
        hashes = hashes.take(np.lexsort(roles))
    repeats = hashes.groupby(hashes, sort=False).cumcount()
    return hashes.sort_index().to_numpy(), repeats.sort_index().to_numpy()


def folds_by_rank(sample: Sample, seed: int, stratified: bool) -> Ints:
    """Deal rows to folds at random, whatever their order; clusters and copies stay together.

    `stratified` spreads each class of a binary response evenly.
    """
    draws, ranks = random_by_rank(sample, seed)
    unit = ranks if sample.cluster is None else sample.cluster
    keys: list[Floats] = [np.bincount(unit, draws) % 1]
    if stratified:
        keys.append(np.bincount(unit, _oriented(sample)) / np.bincount(unit) > 0)
    fold = np.empty(len(keys[0]), dtype=np.intp)
    fold[np.lexsort(keys)] = np.arange(len(fold)) % N_FOLDS
    return fold[unit]


def random_by_rank(sample: Sample, seed: int) -> tuple[Floats, Ints]:
    """Return a uniform draw for each row that depends on its rank alone, and that rank.

    Rows are ranked by the response, and then by scores of their standardised columns. So neither
    units nor names matter. Copies of a row share a rank.
    """
    y = _oriented(sample)
    ranks = by_y = np.unique(y, return_inverse=True)[1]
    if by_y.max() + 1 < len(y):
        by_x = _combined(*map(_ranks, _scores(sample, y)))
        ranks = _combined(by_y, by_x)
        if sample.cluster is None and not _are_copies(ranks, by_x, by_y):
            ranks = np.argsort(np.argsort(ranks, kind="stable"))
    return np.random.default_rng(seed).random(len(y))[ranks], ranks


def _oriented(sample: Sample) -> Floats:
    """Standardise the response, with the sign that skews it upwards."""
    y = _standardised(sample.y[:, None])[:, 0]
    lean = np.mean(y * y * y)
    if abs(lean) < _ROUNDING:  # as with two classes of one size
        lean = np.mean(y * _scores(sample, np.zeros(len(y)))[0])
    return -y if lean < -_ROUNDING else y


def _standardised(block: Floats) -> Floats:
    z = block - block.mean(axis=0)
    peak = np.abs(z).max(axis=0)
    z /= np.where(peak > 1e-14 * np.abs(block[0]), peak, np.inf)  # squares must not overflow
    return ratio_or_zero(z, np.sqrt(np.einsum("ij,ij->j", z, z) / len(z)))


def _scores(sample: Sample, y: Floats) -> Floats:
    """Return a score that ignores the columns' signs and order, and one to break its ties."""
    step = max(_CELLS // len(y), 1)
    blocks = [sample.X[:, j : j + step] for j in range(0, sample.X.shape[1], step)]
    blocks += [values[:, None] for values in (sample.weights, sample.offset) if values is not None]
    scores = np.zeros((2, len(y)))
    rng = np.random.default_rng(0)
    for z in map(_standardised, blocks):
        scores[0] += z @ (y @ z / len(y)) + np.einsum("ij,ij->i", z, z)
        scores[1] += z @ rng.normal(size=z.shape[1])
    return scores


def _ranks(values: Floats) -> Ints:
    """Rank from 0 without gaps, counting as equal what differs by rounding."""
    order = np.argsort(values)
    ranks = np.zeros(len(values), dtype=np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > _ROUNDING)
    return ranks


def _combined(first: Ints, second: Ints) -> Ints:
    return np.unique(first * len(first) + second, return_inverse=True)[1]


def _are_copies(ranks: Ints, by_x: Ints, by_y: Ints) -> bool:
    """Tell copies from the equal rows that discrete data has by chance, which are independent.

    Among copies, rows with equal predictors agree in the response far more often than others do.
    """
    n = len(ranks)
    # Count ordered pairs of rows, by what is equal in them.
    both = _equal_pairs(ranks)
    x_only = _equal_pairs(by_x) - both
    same_y = _equal_pairs(by_y)
    other_y = n * (n - 1) - same_y
    likelier = both * other_y > _COPY_ODDS * x_only * same_y
    fit_in_a_fold = np.bincount(ranks).max() <= n / (2 * N_FOLDS)
    return likelier and fit_in_a_fold


def _equal_pairs(ranks: Ints) -> float:
    counts = np.bincount(ranks)
    return float(counts @ (counts - 1))
