"""The moments that the screen compares among environments."""

from dataclasses import replace

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.lasso.families import GAUSSIAN, POISSON, Family
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.moments.moments import Moments, in_memory
from fairm_stats.moments.sample import Sample


def screened_moments(sample: Sample, lasso: Lasso) -> Moments:
    """Return the Lasso's own moments if they will serve, and else those of a working response.

    Each environment then counts by its effective size.
    """
    family, sample = lasso.family, sample.effective(by_env=True)
    if family is GAUSSIAN:
        sample = sample.less_offset()
    elif family is POISSON or sample.offset is not None:
        sample = replace(sample, screened=_working_response(sample, family))
        return in_memory(sample, np.arange(len(sample.y)) % 5, unequal=True)
    if sample.weights is None and sample.cluster is None:
        return lasso.moments
    return in_memory(sample, np.arange(len(sample.y)) % 5, unequal=True)


def _working_response(sample: Sample, family: Family) -> Floats:
    """Return the working residual of the offset-only model; for counts, (y - mu) / mu.

    A higher rate multiplies every covariance with a count. So there mu has each environment's own
    rate, whose logarithm is added back.
    """
    y, weights = sample.y, sample.row_weights
    offset = 0 * y if sample.offset is None else sample.offset
    mu = family.mean(offset + family.level(y, offset, weights))
    if family is not POISSON:
        return (y - mu) / np.maximum(family.variance(mu), 1e-6)
    half = 0.5 * family.one_event(y)  # keeps an environment without events finite
    seen, expected = (np.bincount(sample.env, weights * v) + half for v in (y, mu))
    rate = (seen / expected)[sample.env]
    return np.log(rate) + y / (mu * rate) - 1
