"""The inputs of inference, made from arrays without a formula."""

import numpy as np

from fairm_stats.inference.debiasing import debias
from fairm_stats.inference.unshrunk import unshrunk_step
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.lasso.lasso import Lasso, Objective
from fairm_stats.moments.sample import Sample


def fitted(X, y, env=None, family="gaussian", *, weights=None, cluster=None, alpha=0, **objective):
    """Return the Lasso, its fit and the columns. By default rows alternate between two sites."""
    env = np.arange(len(y)) % 2 if env is None else env
    sample = Sample(X, X[:, :0], 1.0 * y, env, weights, cluster=cluster)
    lasso = Lasso.of(sample, Objective(alpha, FAMILIES[family], **objective), seed=0)
    columns = np.arange(X.shape[1])
    return lasso, lasso.fit(columns), columns


def step_of(*data, **options):
    return unshrunk_step(*fitted(*data, **options)).step


def inference_of(*data, **options):
    lasso, fit, columns = fitted(*data, **options)
    return debias(lasso, fit, columns, columns, joint=True)


def twice(*arrays):
    """Repeat the rows in a second site, so that no test can find the two to differ."""
    env = np.repeat([0, 1], len(arrays[0]))
    return *(np.concatenate([a, a]) for a in arrays), env
