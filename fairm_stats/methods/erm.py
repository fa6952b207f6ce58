"""Empirical risk minimisation: the pooled Lasso."""

import numpy as np

from fairm_stats.core.lasso import Lasso
from fairm_stats.core.path import Fit
from fairm_stats.core.terms import Terms


def erm(lasso: Lasso, terms: Terms) -> Fit:
    """Fit every column, paying no heed to environments."""
    return lasso.fit(np.flatnonzero(terms.fitted))
