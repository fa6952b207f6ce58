"""The root of an increasing function, which scipy finds only once it is bracketed."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

_REACHES = 4.0 ** np.arange(500)  # up to the end of double precision


def increasing_root(function: Callable[[float], float], start: float) -> float:
    """Widen an interval about `start` until it holds the root, and close in by Brent's method.

    A bracket from the extremes of the data would be as wide as its worst outlier. If there is no
    root, the answer is `start`.
    """
    for reach in _REACHES:
        low, high = start - reach, start + reach
        if function(low) <= 0 <= function(high):
            return float(optimize.brentq(function, low, high, disp=False))
    return start
