"""The moments that the screen compares among environments."""

from dataclasses import dataclass, replace

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import Moments, from_rows
from fairm_stats.moments.sample import Sample

_LEAST_VARIANCE = 1e-6  # of a binary row; keeps its working residual finite


def needs_working_response(family: Family, has_offset: bool) -> bool:
    """Say whether the screen cannot use y itself, or y less the offset."""
    return family.is_multiplicative or (has_offset and not family.is_linear)


def screened_moments(sample: Sample, lasso: Lasso) -> Moments:
    """Return the Lasso's own moments if they will serve, and else those of a working response.

    Each environment then counts by its effective size.
    """
    family = lasso.family
    sample = sample.effective(by_env=True)
    if needs_working_response(family, sample.offset is not None):
        offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        event = family.one_event(sample.y)
        working = WorkingResponse.of(
            sample.y, offset, sample.row_weights, sample.env, family, event
        )
        sample = working.put_in(sample)
    elif sample.weights is None and sample.cluster is None:
        return lasso.moments
    elif family.is_linear:
        sample = sample.less_offset()
    return from_rows(sample, np.arange(len(sample.y)) % N_FOLDS, needs_robust_variances=True)


@dataclass(frozen=True)
class WorkingResponse:
    """The working residual of the model with an offset and a `level`; for counts, (y - mu) / mu.

    A higher rate multiplies every covariance with a count. So there mu has each environment's own
    relative rate, whose logarithm is added back.
    """

    family: Family
    level: float
    rates: Floats

    @classmethod
    def of(
        cls, y: Floats, offset: Floats, weights: Floats, env: Ints, family: Family, event: float
    ) -> "WorkingResponse":
        """Fit that model to rows, or to cells of them, whose weights average 1 for each row."""
        level = family.level(y, offset, weights)
        half = 0.5 * event  # keeps an environment without events finite
        seen = np.bincount(env, weights * y) + half
        expected = np.bincount(env, weights * family.mean(offset + level)) + half
        return cls(family, level, seen / expected)

    def put_in(self, sample: Sample) -> Sample:
        """Let it stand for the response in the moments of some rows."""
        y = sample.y
        offset = 0.0 if sample.offset is None else sample.offset
        rows = self.family.linearise(y, np.broadcast_to(offset + self.level, y.shape))
        if self.family.is_multiplicative:
            rate = self.rates[sample.env]
            return replace(sample, screened=np.log(rate) + y / (rows.mean * rate) - 1)
        return replace(sample, screened=rows.floored(_LEAST_VARIANCE).residuals)
