"""Reduce a Dask DataFrame to moments, in two passes over its partitions."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.core.folds import N_FOLDS, assign_folds
from fairm_stats.core.moments import Moments, from_sums
from fairm_stats.core.progress import track
from fairm_stats.core.sums import Levels, Sums
from fairm_stats.design import Partitioned

# Every estimate comes from exact sums. The tails of the tests and the robust variances need rows,
# and take them from a random sample of this many values.
_SAMPLE_CELLS = 10_000_000
_MAX_SUM_CELLS = 30_000_000
_FAN_IN = 4


def partitioned_moments(design: Partitioned, seed: int) -> Moments:
    """Return the moments, with the folds that the same rows would get in memory."""
    import dask

    layout, sizes = design.encoder.layout, design.counts.sum(axis=1)
    n_envs, width = design.counts.shape[1], len(layout.columns) + len(layout.indicator_names) + 2
    if (n_envs + N_FOLDS) * width**2 > _MAX_SUM_CELLS:
        raise ValueError(
            f"{width - 2:,} columns in {n_envs:,} environments are too many for a Dask DataFrame: "
            f"each partition's sums would exceed {_MAX_SUM_CELLS:,} numbers. Use fewer of either, "
            "or fit in memory."
        )

    def run(reducer: Callable[..., Any]) -> list[Any]:
        return [task for task, n in zip(design.map(reducer), sizes, strict=True) if n]

    passes = iter(track(range(2), "passes over the data"))
    next(passes)
    levels = _total(run(partial(_levels, n_envs))).compute()
    next(passes)
    share = _SAMPLE_CELLS / (width * sizes.sum())
    parts = run(partial(_sums, levels, np.cumsum(sizes) - sizes, share, seed))
    sums, *samples = dask.compute(_total([part[0] for part in parts]), *(p[1] for p in parts))
    next(passes, None)
    table, env, fold = (np.concatenate(pieces) for pieces in zip(*samples, strict=True))
    return from_sums(levels, sums, [np.asfortranarray(table)], env, fold)


def _total(tasks: list[Any]) -> Any:
    """Add delayed summaries in a tree, so that no worker holds many at once."""
    import dask

    while len(tasks) > 1:
        groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(reduce)(add, group) for group in groups]
    return tasks[0]


def _levels(n_envs: int, _: int, y: Floats, X: Floats, indicators: Floats, env: Ints) -> Levels:
    return Levels.over([X, indicators, y[:, None]], env, n_envs)


def _sums(
    levels: Levels,
    starts: Ints,
    share: float,
    seed: int,
    number: int,
    y: Floats,
    X: Floats,
    indicators: Floats,
    env: Ints,
) -> tuple[Sums, tuple[Floats, Ints, Ints]]:
    blocks = [X, indicators, y[:, None]]
    fold = assign_folds(starts[number] + np.arange(len(y)), seed)
    rows = np.random.default_rng([seed, number]).random(len(y)) < share
    sample = np.hstack([block[rows] for block in blocks]), env[rows], fold[rows]
    return Sums.over(blocks, env, fold, levels), sample
