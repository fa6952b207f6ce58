"""Reduce a Dask DataFrame to moments, in two passes over its partitions."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.folds import N_FOLDS, folds_by_position
from fairm_stats.moments.moments import Moments, from_sums
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Scaling, Sums, chunks
from fairm_stats.progress import track

# Every estimate comes from exact sums. The tails of the tests and the robust variances need rows,
# and take them from a random sample of about this many values.
_SAMPLE_CELLS = 10_000_000
_MAX_SUM_CELLS = 30_000_000
_FAN_IN = 4
_ORDINARY = 10  # the largest square of a standardised value in an ordinary row


def partitioned_moments(
    tasks: Callable[..., list[Any]], counts: Ints, columns: int, seed: int
) -> Moments:
    """Return the moments, with folds that follow the rows' positions.

    ``tasks(func)`` gives a delayed ``func(number, sample)`` for each partition. `counts` are the
    rows by partition and environment, and `columns` includes the indicators.
    """
    import dask

    sizes, n_envs, width = counts.sum(axis=1), counts.shape[1], columns + 2
    if (n_envs + N_FOLDS) * width**2 > _MAX_SUM_CELLS:
        raise ValueError(
            f"{width - 2:,} columns in {n_envs:,} environments are too many for a Dask DataFrame: "
            f"each partition's sums would exceed {_MAX_SUM_CELLS:,} numbers. Use fewer of either, "
            "or fit in memory."
        )

    def run(reducer: Callable[..., Any]) -> list[Any]:
        return [task for task, n in zip(tasks(reducer), sizes, strict=True) if n]

    passes = iter(track(range(2), "passes over the data"))
    next(passes)
    scaling = _total(run(partial(_scaling, n_envs))).compute()
    next(passes)
    share = _SAMPLE_CELLS / (width * sizes.sum())
    parts = run(partial(_sums, scaling, np.cumsum(sizes) - sizes, share, seed))
    sums, *samples = dask.compute(_total([part[0] for part in parts]), *(p[1] for p in parts))
    next(passes, None)
    X, indicators, y, env, weights, fold = map(np.concatenate, zip(*samples, strict=True))
    copies = weights if share < 1 else None
    sample = Sample(np.asfortranarray(X), indicators, y, env, copies, copies=copies)
    return from_sums(scaling, sums, sample, fold, unequal=False)


def _total(tasks: list[Any]) -> Any:
    """Add delayed summaries in a tree, so that no worker holds many at once."""
    import dask

    while len(tasks) > 1:
        groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(reduce)(add, group) for group in groups]
    return tasks[0]


def _scaling(n_envs: int, _: int, part: Sample) -> Scaling:
    return Scaling.over(part.less_offset().blocks, part.env, n_envs)


def _sums(
    scaling: Scaling, starts: Ints, share: float, seed: int, number: int, part: Sample
) -> tuple[Sums, tuple[Floats, ...]]:
    part = part.less_offset()
    fold = folds_by_position(starts[number] + np.arange(len(part.y)), seed)
    # A rare or skewed column keeps its variance in a few extreme rows, and a tiny environment in
    # its only ones. Such rows are likelier to be drawn, and count for less when they are.
    pull = scaling.sizes.mean() / scaling.sizes[part.env]
    for rows, table in chunks(part.blocks):
        squares = np.square(scaling.standardise(table, part.env[rows]))
        pull[rows] = np.maximum(pull[rows], squares.max(axis=1) / _ORDINARY)
    chance = np.minimum(share * np.maximum(pull, 1), 1)
    drawn = np.random.default_rng([seed, number]).random(len(fold)) < chance
    sample = part.X, part.indicators, part.y, part.env, 1 / chance, fold
    return Sums.over(part.blocks, part.env, fold, scaling), tuple(a[drawn] for a in sample)
