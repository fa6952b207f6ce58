"""Say whether a column is missing far more often in new rows than it was in training."""

import numpy as np

from fairm_stats._typing import Floats, Ints

# The usual share is the highest among the environments, leaving aside those that hold this share of
# the rows. In an environment of a few rows, any column can be missing throughout.
_SET_ASIDE = 0.05
_FAR = 0.1  # a share must exceed the usual one by this much, and beyond chance
_LEVEL = 0.01  # of that test, shared among all columns and samples


def usual_share(shares: Floats, rows: Ints) -> float:
    """Return a high quantile of the training environments' shares, weighed by their rows."""
    order = np.argsort(shares)
    below = np.cumsum(rows[order]) / rows.sum()
    return float(shares[order][np.searchsorted(below, 1 - _SET_ASIDE)])


def highest_share(usual: float, rows: int, tests: int) -> float:
    """Return the limit for the share of gaps in some new rows, from the binomial distribution."""
    from scipy import stats  # slow to import

    return float(stats.binom.isf(_LEVEL / tests, rows, min(usual + _FAR, 1)) / rows)
