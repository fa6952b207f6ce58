"""Division where the denominator can be 0."""

from typing import Any

import numpy as np

from fairm_stats._typing import Floats


def ratio_or_zero(numerator: Any, denominator: Any) -> Floats:
    """Divide, and give 0 where the denominator is 0: a share of nothing is none."""
    return numerator / np.where(denominator == 0, np.inf, denominator)
