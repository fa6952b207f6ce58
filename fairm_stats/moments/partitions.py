"""Reduce the partitions of a large table to moments, in two passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.folds import N_FOLDS, lots_by_content
from fairm_stats.moments.moments import Moments, from_sums
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Scaling, Sums, chunks
from fairm_stats.progress import announce

# The moments are exact sums. The tails of the tests, the robust variances and a GLM's pilot need
# rows, and take them from a random sample of about this many values.
_SAMPLE_CELLS = 10_000_000
_MAX_SUM_CELLS = 30_000_000
_FEWEST_FOR_A_FILL = 100  # rows of an environment, if it has so many
_FAN_IN = 4
_ORDINARY = 10  # the largest square of a standardised value in an ordinary row

# Gives a partition's rows the weights and the response whose moments are wanted.
View = Callable[[Sample], Sample]


@dataclass(frozen=True)
class Partitions:
    """Rows that stay on the workers.

    Attributes
    ----------
    tasks : callable
        ``tasks(func)`` gives a delayed ``func(number, sample)`` for each partition.
    counts : ndarray
        The rows by partition and environment.
    seed : int
        Of the folds and the sample.
    """

    tasks: Callable[..., list[Any]]
    counts: Ints
    seed: int

    def total(self, func: Callable[[Sample], Any], purpose: str) -> Any:
        """Add up ``func(sample)`` over the partitions, in one pass."""
        return compute(summed(self.each(partial(_without_number, func))), purpose)

    def each(self, func: Callable[[int, Sample], Any]) -> list[Any]:
        """Return a delayed ``func(number, sample)`` for each partition that has rows."""
        sizes = self.counts.sum(axis=1)
        return [task for task, size in zip(self.tasks(func), sizes, strict=True) if size]


def _without_number(func: Callable[..., Any], _: int, part: Sample) -> Any:
    return func(part)


def summed(tasks: list[Any]) -> Any:
    """Add delayed summaries in a tree, so that no worker holds many at once."""
    import dask

    while len(tasks) > 1:
        groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(reduce)(add, group) for group in groups]
    return tasks[0]


def compute(tasks: Any, purpose: str) -> Any:
    """Run a delayed value, or a list of them, as one pass over the data."""
    import dask

    with announce(f"passes over the data: {purpose}"):
        return dask.compute(tasks)[0]


class Each(tuple):
    """Several summaries of a partition, which add one by one."""

    def __add__(self, other: Any) -> "Each":
        return Each(a + b for a, b in zip(self, other, strict=True))


def check_width(columns: int, n_envs: int) -> None:
    """Refuse a table whose sums a worker could not hold; `columns` includes the indicators."""
    if (n_envs + N_FOLDS) * (columns + 2) ** 2 > _MAX_SUM_CELLS:
        raise ValueError(
            f"{columns:,} columns in {n_envs:,} environments are too many for a Dask DataFrame: "
            f"each partition's sums would exceed {_MAX_SUM_CELLS:,} numbers. Use fewer of either, "
            "or fit in memory."
        )


def partitioned_moments(
    parts: Partitions, views: Sequence[View], needs_robust_variances: Sequence[bool]
) -> list[Moments]:
    """Return the moments of each view, over one sample of rows."""
    counts = parts.counts.sum(axis=0)
    scalings = parts.total(partial(_scalings, views, len(counts)), "means and spreads")
    share = _SAMPLE_CELLS / ((len(scalings[0].mean) + 1) * counts.sum())
    tasks = parts.each(partial(_sums_and_sample, views, scalings, counts, share, parts.seed))
    sums, drawn = compute(
        [summed([task[0] for task in tasks]), [task[1] for task in tasks]], "cross-products"
    )
    samples, folds = zip(*drawn, strict=True)
    sample = _stacked(samples)
    fold = np.concatenate(folds)
    if share >= 1:
        sample = replace(sample, copies=None)
    return [
        from_sums(scaling, own, _standing_for_all(view(sample), scaling), fold, robust)
        for view, scaling, own, robust in zip(
            views, scalings, sums, needs_robust_variances, strict=True
        )
    ]


def _scalings(views: Sequence[View], n_envs: int, part: Sample) -> Each:
    seen = [view(part) for view in views]
    return Each(Scaling.over(rows.blocks, rows.env, n_envs, rows.weights) for rows in seen)


def _sums_and_sample(
    views: Sequence[View],
    scalings: Sequence[Scaling],
    counts: Ints,
    share: float,
    seed: int,
    _: int,
    part: Sample,
) -> tuple[Each, tuple[Sample, Ints]]:
    fold, draw = lots_by_content(part, seed)
    seen = list(zip([view(part) for view in views], scalings, strict=True))
    sums = Each(Sums.over(s.blocks, s.env, fold, scaling, s.weights) for s, scaling in seen)
    importance = np.max([_importance(rows, scaling, counts) for rows, scaling in seen], axis=0)
    chance = np.minimum(share * importance, 1)
    drawn = draw < chance
    return sums, (replace(part, copies=1 / chance).rows(drawn), fold[drawn])


def _importance(rows: Sample, scaling: Scaling, counts: Ints) -> Floats:
    """Return how many times likelier than usual each row is to be drawn; at least 1.

    A rare event, or a rare or skewed column, keeps its variance in a few extreme rows, and a tiny
    environment in its only ones. Such rows are drawn more often, and count for less when they are.
    So are those of large weight.
    """
    importance = counts.mean() / counts[rows.env]
    for at, table in chunks(rows.blocks):
        squares = np.square(scaling.standardise(table, rows.env[at]))
        importance[at] = np.maximum(importance[at], squares.max(axis=1) / _ORDINARY)
    importance = np.maximum(importance, 1)
    if rows.weights is not None:
        mean_weight = (scaling.sizes / counts)[rows.env]
        importance *= np.maximum(rows.weights / mean_weight, 1)
    return importance


def sample_for_a_fill(parts: Partitions, width: int) -> Sample:
    """Draw rows of `width` columns, gaps and all, in one pass. Small environments give more."""
    sizes = parts.counts.sum(axis=0)
    chances = np.maximum(_SAMPLE_CELLS / (width * sizes.sum()), _FEWEST_FOR_A_FILL / sizes)
    tasks = parts.each(partial(_draw_for_a_fill, chances, parts.seed))
    return _stacked(compute(tasks, "a sample for the fill"))


def _draw_for_a_fill(chances: Floats, seed: int, _: int, part: Sample) -> Sample:
    draws = lots_by_content(part, seed).draw
    part = part.rows(np.argsort(draws))
    drawn = np.sort(draws) < chances[part.env]
    # However rare an event is, or a value of some column, the sample has one.
    drawn[[part.y.argmin(), part.y.argmax()]] = True
    drawn[np.isnan(part.X).argmin(axis=0)] = True
    return part.rows(drawn)


def _stacked(samples: Sequence[Sample]) -> Sample:
    names = [name for name, values in vars(samples[0]).items() if values is not None]
    columns = {name: np.concatenate([getattr(part, name) for part in samples]) for name in names}
    return Sample(**columns | {"X": np.asfortranarray(columns["X"])})


def _standing_for_all(sample: Sample, scaling: Scaling) -> Sample:
    """Put the copies into the weights, scaled so that each environment has its exact total."""
    if sample.copies is None:
        return sample
    own = 1.0 if sample.weights is None else sample.weights
    copies = (
        sample.copies * (scaling.sizes / np.bincount(sample.env, own * sample.copies))[sample.env]
    )
    return replace(sample, weights=own * copies, copies=copies)
