"""Notice labelled rows that no environment like the training ones would give.

Adapting believes such rows, although the usual cause is a fault: outcomes that lag, other units, or
reversed codes. Two things are checked: the rows' mean, and their slope on the fit's predictor. Each
has a range over new environments, from the prior. The rows are implausible if their own estimate
lies outside it, and the likelihood ratio against its nearer end is large.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.moments import clusters
from fairm_stats.moments.sample import Sample
from fairm_stats.transfer.heterogeneity import Heterogeneity

_TAIL = 0.005  # on each side, of the range and of the test


class Implausible(NamedTuple):
    """Whether the rows' `mean` is, and whether their `slope` is."""

    mean: bool
    slope: bool


def implausible(
    known: Heterogeneity, sample: Sample, eta: Floats, family: Family, dispersion: float
) -> Implausible:
    """Judge rows for which the fit has the predictor `eta`, and whose noise has a `dispersion`."""
    unit = clusters.units(sample.cluster, sample.env)
    weights = clusters.independent(sample.row_weights, unit, known.correlation)
    table = known.table(sample.X)
    covariance = known.covariance_in_a_new_environment()
    t = -special.stdtrit(known.n_envs - 1 + known.extra_df, _TAIL)

    def fit(columns: Floats, offset: Floats) -> tuple[Floats, float]:
        b, fitted = fit_glm(columns, sample.y, offset, weights, family)
        return b, float(weights @ family.deviance(sample.y, fitted)) / dispersion

    def last_is_beyond(columns: Floats) -> bool:
        x = columns[:, -1]
        contrast = (weights * x) @ table / (weights @ x**2)
        limit = t * np.sqrt(contrast @ covariance @ contrast)
        b, least = fit(columns, eta)
        _, at_limit = fit(columns[:, :-1], eta + np.clip(b[-1], -limit, limit) * x)
        return bool(at_limit - least > special.ndtri(_TAIL) ** 2)

    ones = np.ones((len(eta), 1))
    x = table[:, 1:] @ known.direction
    with_slope = np.column_stack([ones, x - np.average(x, weights=weights)])
    return Implausible(last_is_beyond(ones), bool(np.ptp(x)) and last_is_beyond(with_slope))
