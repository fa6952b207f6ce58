"""The terms whose share of filled values differs among environments.

A filled value is a mean. So it varies less than a measured one, and has less of a covariance with
y. Such a term can fail the screen although what it measures is the same everywhere.
"""

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import group_sums
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.screen import homogeneity
from fairm_stats.screen.terms import Terms

_LEVEL = 0.01  # of the test that a column has one share of gaps everywhere


def unevenly_filled(moments: Moments, terms: Terms) -> Mask:
    """Mark them by Pearson's chi-squared, on the rows that `moments` holds."""
    if moments.gaps is None:
        return terms.mark([])
    columns = np.flatnonzero(moments.gaps.any(axis=0))
    sizes = np.bincount(moments.env)
    shares = group_sums(moments.gaps[:, columns], moments.env, len(sizes)) / sizes[:, None]
    overall = sizes @ shares / sizes.sum()
    statistics = ratio_or_zero(sizes @ (shares - overall) ** 2, overall * (1 - overall))
    return terms.usable & terms.holding(columns[homogeneity.p_value(statistics, sizes) < _LEVEL])
