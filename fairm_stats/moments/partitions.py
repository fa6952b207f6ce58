"""Reduce a Dask DataFrame to moments, in two passes over its partitions."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.folds import N_FOLDS, assign_folds
from fairm_stats.moments.moments import Moments, from_sums
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Scaling, Sums
from fairm_stats.progress import track

# Every estimate comes from exact sums. The tails of the tests and the robust variances need rows,
# and take them from a random sample of this many values.
_SAMPLE_CELLS = 10_000_000
_MAX_SUM_CELLS = 30_000_000
_FAN_IN = 4


def partitioned_moments(
    tasks: Callable[..., list[Any]], counts: Ints, columns: int, seed: int
) -> Moments:
    """Return the moments, with the folds that the same rows would get in memory.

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
    table, env, fold = (np.concatenate(pieces) for pieces in zip(*samples, strict=True))
    return from_sums(scaling, sums, [np.asfortranarray(table)], env, fold)


def _total(tasks: list[Any]) -> Any:
    """Add delayed summaries in a tree, so that no worker holds many at once."""
    import dask

    while len(tasks) > 1:
        groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(reduce)(add, group) for group in groups]
    return tasks[0]


def _scaling(n_envs: int, _: int, part: Sample) -> Scaling:
    return Scaling.over(part.blocks, part.env, n_envs)


def _sums(
    scaling: Scaling, starts: Ints, share: float, seed: int, number: int, part: Sample
) -> tuple[Sums, tuple[Floats, Ints, Ints]]:
    fold = assign_folds(starts[number] + np.arange(len(part.y)), seed)
    rows = np.random.default_rng([seed, number]).random(len(part.y)) < share
    sample = np.hstack([block[rows] for block in part.blocks]), part.env[rows], fold[rows]
    return Sums.over(part.blocks, part.env, fold, scaling), sample
