"""How far a pooled GLM lies from the average environment's.

If an environment's predictor is eta + d, the pooled mean is mu + mu'' E(d**2) / 2 to second order.
So counts get a higher intercept, and log-odds shrink. On the scale of the working residuals that
is an error of (mu'' / mu') E(d**2) / 2 in each row. Each environment's d is taken as a + b eta.
"""

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.inference import drawn
from fairm_stats.inference.step import NewtonStep
from fairm_stats.moments.sums import group_rows
from fairm_stats.numerics.linalg import matrix_power


def error_of_pooling(step: NewtonStep) -> Floats:
    """Return what differences among environments add to the mean of each weighted residual."""
    family = step.lasso.family
    env = step.lasso.moments.env
    if family.is_linear:
        return np.zeros(len(env))
    polynomials = _half_squares(step)
    constant, linear, quadratic = polynomials[:, env]
    half_square = constant + linear * step.eta + quadratic * step.eta**2
    bend = family.relative_bend(step.mu)
    errors = step.root * bend * half_square
    if step.anchor is None:
        return errors
    # The rows are a sample. Give the errors the products with the columns that all rows have.
    products = (errors * step.root) @ step.lasso.table(step.columns)
    products += np.tensordot(polynomials, step.anchor.missing_bends, axes=2)
    return drawn.with_products(errors, step.matched_table, products)


def _half_squares(step: NewtonStep) -> Floats:
    """Return the coefficients of d**2 / 2 on 1, eta and eta**2, with a column for each environment.

    The square of an estimate exceeds that of (a, b) by its covariance, which is taken off. Bessel's
    K / (K - 1) allows for measuring d from the pooled fit.
    """
    count = len(step.lasso.moments.sizes)
    polynomials = np.zeros((3, count))
    for e, rows in group_rows(step.lasso.moments.env):
        line, inverse_gram = _line(step.eta[rows], step.root[rows], step.noise.residuals[rows])
        square = np.outer(line, line) - step.dispersion * inverse_gram
        polynomials[:, e] = square[0, 0] / 2, square[0, 1], square[1, 1] / 2
    return polynomials * count / (count - 1)


def _line(eta: Floats, root: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Regress weighted residuals on X = root * (1, eta); return (a, b) and (X'X)^-1.

    The fit is about the mean of eta, which can be large beside its spread.
    """
    centre = np.average(eta, weights=root**2)
    table = np.column_stack([root, root * (eta - centre)])
    inverse_gram = matrix_power(table.T @ table, -1)
    uncentre = np.array([[1, -centre], [0, 1]])
    return uncentre @ inverse_gram @ (residuals @ table), uncentre @ inverse_gram @ uncentre.T
