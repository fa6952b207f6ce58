"""Move a sample's rows a little, so that its sums in each environment are those of all rows.

A debiased estimate, and its variance between environments, depend on the rows only through each
environment's Gram matrix and gradient. With those matched, both are exact. Without, the sample's
error would leak the differences in one slope into every other's variance.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Anchor
from fairm_stats.moments.sums import Y, group_grams, group_rows, group_sums
from fairm_stats.numerics.linalg import least_squares, matrix_power

_ROWS_PER_COLUMN = 2  # with fewer, a sample's Gram matrix is too near singular to be moved


class ExactSums(NamedTuple):
    """Each environment's Gram matrix X'X and gradient X'r, over all its weighted rows."""

    grams: Floats
    gradients: Floats


def exact_sums(
    lasso: Lasso, columns: Ints, start: Floats, anchor: Anchor | None, table: Floats, r: Floats
) -> ExactSums:
    """Return the sums of all rows at the coefficients `start`.

    `table` and the residuals `r` are the sample's, times the root of the working weights. A linear
    model has its moments. A GLM has an `anchor`, which says what the sample lacks at one point b0.
    At b it lacks the gradient g - H (b - b0), to first order, for the missing g and Hessian H.
    """
    if anchor is None:
        return _from_moments(lasso, columns, start)
    env = lasso.moments.env
    count = len(lasso.moments.sizes)
    missing = anchor.missing_gradients - anchor.missing_hessians @ (start - anchor.point)
    return ExactSums(
        grams=group_grams(table, env, count) + anchor.missing_hessians,
        gradients=group_sums(table, env, count, r) + missing,
    )


def _from_moments(lasso: Lasso, columns: Ints, start: Floats) -> ExactSums:
    moments = lasso.moments
    # Sums of products of (1, standardised columns, standardised y), in each environment.
    index = np.append(columns, Y)
    products = np.empty((len(moments.sizes), len(index) + 1, len(index) + 1))
    products[:, 0, 0] = moments.sizes
    products[:, 0, 1:] = products[:, 1:, 0] = moments.env_sums[:, index]
    products[:, 1:, 1:] = moments.env_grams(index)
    # Turn those into the table's columns, and the residual.
    to_table = np.eye(len(index) + 1, len(index))
    to_table[0, 1:] = -moments.origin(columns, lasso.objective.intercept)
    to_residual = -to_table @ start
    to_residual[0] += moments.scaling.mean[-1]
    to_residual[-1] += moments.scaling.scale[-1]
    return ExactSums(to_table.T @ products @ to_table, products @ to_residual @ to_table)


def matched(table: Floats, r: Floats, env: Ints, exact: ExactSums) -> tuple[Floats, Floats]:
    """Return the table and the residuals `r`, moved so that they have the `exact` sums.

    An environment's rows are multiplied by G^(-1/2) H^(1/2), for their Gram matrix G and exact H.
    """
    table = table.copy(order="F")
    r = r.copy()
    for e, rows in group_rows(env):
        own = table[rows]
        if len(own) >= _ROWS_PER_COLUMN * own.shape[1]:
            move = matrix_power(own.T @ own, -0.5) @ matrix_power(exact.grams[e], 0.5)
            table[rows] = own @ move
        r[rows] = with_products(r[rows], table[rows], exact.gradients[e])
    return table, r


def with_products(values: Floats, table: Floats, wanted: Floats) -> Floats:
    """Return the nearest values whose products with the columns of `table` are those `wanted`."""
    return values + table @ least_squares(table.T @ table, wanted - values @ table)
