"""Moments and terms straight from arrays, for tests that draw many tables."""

import numpy as np

from fairm_stats.lasso.families import FAMILIES
from fairm_stats.moments.moments import from_rows
from fairm_stats.moments.sample import Sample
from fairm_stats.screen.terms import Terms
from fairm_stats.screen.working import Working


def moments_for_screen(X, y, env, **more):
    """Return moments as the screen has them. `more` holds further fields of a `Sample`."""
    sample = Sample(X, X[:, :0], 1.0 * y, env, **more)
    if "copies" not in more:
        sample = sample.effective(by_env=True)
    robust = "cluster" in more or ("weights" in more and "copies" not in more)
    return from_rows(sample, np.arange(len(y)) % 5, robust)


def working_for(X, y, env, family="gaussian", **more):
    """Return the least-squares problem on all columns, and their numbers."""
    columns = np.arange(X.shape[1])
    return Working.of(moments_for_screen(X, y, env, **more), FAMILIES[family], columns), columns


def terms_for(moments, of):
    """Return the terms, given the term of each column."""
    return Terms.find(moments, np.array(of), np.arange(0), twins=False)
