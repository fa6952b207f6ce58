"""Update a fit on labelled rows from one new environment."""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.moments import clusters
from fairm_stats.moments.sample import Sample
from fairm_stats.transfer.prior import Likelihood, evidence
from fairm_stats.transfer.rehearsal import Heterogeneity

_HALF_WAY_FOR_COUNTS = 500  # rows at which the slopes of a count have half of their freedom
_HALF_WAY = 2  # rows at which half of the move to the slopes within environments is made


@dataclass(frozen=True)
class Adaptation:
    """The posterior of a new environment's departure, on `Heterogeneity.table`.

    `mean` holds the means of that table in the new rows, and `rows` the effective number of those
    that have outcomes.
    """

    change: Floats
    covariance: Floats
    dispersion: float
    mean: Floats
    rows: float


def adapt(
    known: Heterogeneity, sample: Sample, eta: Floats, family: Family, doubt: Floats
) -> Adaptation:
    """Return the posterior mode and covariance, given the fit's predictor `eta` for the rows.

    `doubt` is a root of any further prior covariance of the coefficients.
    """
    table, y = known.table(sample.X), sample.y
    unit = clusters.units(sample.cluster, sample.env)
    weights = clusters.independent(sample.row_weights, unit, known.correlation)
    n = weights.sum()
    # Once it has a level of its own, an environment is better served by the slopes within them.
    mean = weights @ table / n
    expected = np.append(-mean[1:] @ known.within, known.within) * n / (n + _HALF_WAY)
    eta = eta + table @ expected

    own = Likelihood.of(table, y, eta, weights, family, known.smallest_count)
    dispersion = own.dispersion(known.dispersion, family)
    root = known.prior_root(evidence(own, dispersion, known.unit, known.direction, known.used))
    if (
        family.is_multiplicative
    ):  # slopes that a few rows suggest can multiply an extreme row's count
        root[:, 1:] *= n / (n + _HALF_WAY_FOR_COUNTS)
    root = np.column_stack([root, doubt])
    z = table @ root
    b, eta = fit_glm(z, y, eta, weights / dispersion, family, precision=1.0)
    information = (z.T * weights * family.linearise(y, eta).information / dispersion) @ z
    covariance = root @ np.linalg.solve(information + np.eye(len(b)), root.T)
    return Adaptation(expected + root @ b, covariance, float(dispersion), mean, float(n))
