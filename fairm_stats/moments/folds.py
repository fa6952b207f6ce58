"""Assignment of rows to cross-validation folds."""

import numpy as np

from fairm_stats._typing import Ints, Mask

N_FOLDS = 5


def assign_folds(position: Ints, seed: int) -> Ints:
    """Give each row a fold that depends on its position and the seed alone.

    Every run of five positions covers the five folds, in an order drawn by hashing the run's
    number. So folds are balanced, and partitions of a large table agree without communicating.
    """
    run = (position // N_FOLDS).astype(np.uint64) + np.uint64(seed)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        run *= np.uint64(multiplier)
        run ^= run >> np.uint64(31)
    start = (run % np.uint64(N_FOLDS)).astype(np.intp)
    # Any stride from 1 to 4 visits all folds, as five is prime.
    stride = 1 + ((run >> np.uint64(16)) % np.uint64(N_FOLDS - 1)).astype(np.intp)
    return (start + stride * (position % N_FOLDS)) % N_FOLDS


def stratified_folds(strata: Mask, seed: int) -> Ints:
    """Assign folds so that each stratum is spread evenly over them."""
    fold = np.empty(len(strata), dtype=np.intp)
    fold[np.argsort(strata, kind="stable")] = assign_folds(np.arange(len(strata)), seed)
    return fold
