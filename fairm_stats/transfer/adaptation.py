"""Update a fit on labelled rows from one new environment."""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.moments import clusters
from fairm_stats.moments.sample import Sample
from fairm_stats.transfer.heterogeneity import Heterogeneity
from fairm_stats.transfer.prior import Likelihood, evidence

# With n effective rows, each of these takes effect by the share n / (n + its value).
_ROWS_FOR_WITHIN = 2  # the slopes within environments serve once the environment has its own level
_ROWS_FOR_COUNT_SLOPES = 500  # a slope that a few rows suggest can multiply an extreme row's count


@dataclass(frozen=True)
class Adaptation:
    """The posterior of a new environment's departure, on `Heterogeneity.table`.

    `mean` holds the means of that table in the new rows that have outcomes, and `rows` their
    effective number.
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

    The prior is ``expected + root @ b`` with standard normal b, so the mode is a ridge regression
    on ``z = table @ root``. Laplace's approximation gives b the covariance ``(z' W z + I)^-1``, for
    the working weights W. `doubt` is a root of any further prior covariance of the coefficients.
    """
    y = sample.y
    table = known.table(sample.X)
    unit = clusters.units(sample.cluster, sample.env)
    weights = clusters.independent(sample.row_weights, unit, known.correlation)
    n = weights.sum()
    mean = weights @ table / n

    to_within = np.append(-mean[1:] @ known.within, known.within)  # keeps the rows' mean of eta
    expected = to_within * n / (n + _ROWS_FOR_WITHIN)
    eta = eta + table @ expected

    own = Likelihood.of(table, y, eta, weights, family, known.smallest_count)
    dispersion = own.dispersion(known.dispersion, family)
    root = known.prior_root(evidence(own, dispersion, known.unit, known.direction, known.used))
    whole = np.column_stack([root, doubt])
    z = table @ whole
    b, fitted = fit_glm(z, y, eta, weights / dispersion, family, precision=1.0)
    working_weights = weights * family.linearise(y, fitted).information / dispersion
    precision = (z.T * working_weights) @ z + np.eye(len(b))
    covariance = whole @ np.linalg.solve(precision, whole.T)

    change = unrestrained = whole @ b
    if family.is_multiplicative:
        narrowed = whole.copy()
        narrowed[:, 1 : root.shape[1]] *= n / (n + _ROWS_FOR_COUNT_SLOPES)
        b, _ = fit_glm(table @ narrowed, y, eta, weights / dispersion, family, precision=1.0)
        change = narrowed @ b
    # Holding a change back makes it no surer, so what was held back counts as error.
    held_back = np.column_stack([to_within - expected, unrestrained - change])
    return Adaptation(
        change=expected + change,
        covariance=covariance + held_back @ held_back.T,
        dispersion=float(dispersion),
        mean=mean,
        rows=float(n),
    )
