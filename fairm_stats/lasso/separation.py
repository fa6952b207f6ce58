"""Find the coefficients along which a likelihood flattens out without having a maximum."""

import numpy as np

from fairm_stats._typing import Floats, Mask
from fairm_stats.lasso.families import Family
from fairm_stats.numerics.linalg import matrix_power

_CERTAIN = 1e-5  # a row with this share of the usual information holds no coefficient in place
_LOST = 1e-6  # a squared length, of a contrast's part outside a span, that is more than rounding


def separating(
    table: Floats, y: Floats, mu: Floats, family: Family, contrasts: Floats | None = None
) -> Mask:
    """Mark the coefficients, or `contrasts` of them, that rest on rows fitted with near certainty.

    A contrast c is estimable if it lies in the span of the rows. With P the projection on that
    span, and Q the same without the certain rows, those rows are needed if c' (P - Q) c > 0.
    """
    if contrasts is None:
        contrasts = np.eye(table.shape[1])
    usual = np.minimum(family.information(y.mean()), 1)
    certain = family.information(mu) < _CERTAIN * usual
    if not certain.any():
        return np.zeros(len(contrasts), dtype=bool)
    rest = table[~certain]
    lost = matrix_power(table.T @ table, 0) - matrix_power(rest.T @ rest, 0)
    return np.einsum("ij,ij->i", contrasts @ lost, contrasts) > _LOST
