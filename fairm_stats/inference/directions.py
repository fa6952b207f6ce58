"""The weights on the rows that give each debiased coefficient.

For column x_j, let u_j be its residual on the other columns that could confound it. Its direction
is z_j = u_j / |u_j|**2, so that ``z_j @ y`` is its coefficient in least squares on them all (the
Frisch-Waugh-Lovell theorem). Those columns are a *base*, which all targets share, and the target's
*neighbours*: columns outside the base that stay clearly correlated with it, given the base.
"""

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.lasso import ROWS_PER_COLUMN
from fairm_stats.numerics.linalg import LEAST_RIDGE, least_squares
from fairm_stats.numerics.ratio import ratio_or_zero

_MAX_NEIGHBOURS = 20  # each costs variance, and the first few remove most of the confounding
_NEARLY = 0.99  # of a threshold; far more than single precision can be off by
_UNIDENTIFIED = 1e-8  # the share of a column that the others leave unexplained
_ESTIMABLE = 0.5  # of a ratio that is either near 1 or near 0
_LEAST_EIGENVALUE = 1e-16  # of the largest; rounding can leave a smaller one negative


class Directions:
    """The directions of a weighted table's columns, of which the first is the constant.

    Attributes
    ----------
    basis : ndarray
        An orthonormal basis of the base's columns.
    """

    def __init__(self, table: Floats, in_base: Mask) -> None:
        """Partial the base out of the other columns. This overwrites `table`."""
        base = table if in_base.all() else table[:, in_base]
        self._in_base = in_base
        self._lengths = squared_lengths(table)
        self._whiten = _whitening(base.T @ base)
        self._inverse_gram = self._whiten @ self._whiten.T
        self.basis = base @ self._whiten
        self._has_rest = not in_base[1:].all()
        if self._has_rest:
            self._products = base.T @ table
            table -= (self._products.T @ self._whiten @ self.basis.T).T  # in its own memory order
            self._rest = table
            self._rest_lengths = squared_lengths(table)
            self._unit_rest = _of_unit_length(table)

    def of_contrast(self, contrast: Floats) -> Floats:
        """Return as a column the direction of a contrast of the base; 0 if it is not estimable.

        If it is, |z|**2 = c' (X'X)^-1 c. If not, the ridge makes the second far larger.
        """
        z = self._least_squares_weights(contrast[None])
        estimable = squared_lengths(z) > _ESTIMABLE * (contrast @ self._inverse_gram @ contrast)
        return np.where(estimable, z, 0)

    def _least_squares_weights(self, contrasts: Floats) -> Floats:
        """Return X (X'X)^-1 c, for the base's columns X and each row c of `contrasts`."""
        return (contrasts @ self._whiten @ self.basis.T).T

    def of_columns(self, places: Ints) -> Floats:
        """Return the directions of the columns at `places`; 0 for any that the others determine."""
        inside = self._in_base[places]
        among_base = (np.cumsum(self._in_base) - 1)[places[inside]]
        # The residual of column j of X on the others is X (X'X)^-1 e_j / (X'X)^-1_jj.
        unit_vectors = np.eye(len(self._inverse_gram))[among_base]
        of_inside = self._least_squares_weights(unit_vectors / self._inverse_gram.diagonal())
        if self._has_rest:
            u = self._rest[:, places]
            u[:, inside] = of_inside
            slopes = np.zeros((len(places), len(self._in_base)))
            slopes[inside] = self._inverse_gram[among_base] @ self._products
            self._partial_out_neighbours(u, places, slopes)
        else:
            u = of_inside
        lengths = squared_lengths(u)
        identified = lengths > _UNIDENTIFIED * self._lengths[places]
        return u / np.where(identified, lengths, np.inf)

    def _partial_out_neighbours(self, u: Floats, places: Ints, slopes: Floats) -> None:
        """Regress out of each u_j, in place, the columns with a partial r**2 over 2 log(p) / n.

        That is about the largest of p by chance. `slopes[j, k]` is the coefficient of target j in
        the regression of column k on the base, and 0 if j is outside it. So the residual of k on
        the base without j is ``rest_k + slopes[j, k] * u_j``.
        """
        n = len(u)
        by_chance = 2 * np.log(len(self._in_base)) / n
        most = min(_MAX_NEIGHBOURS, n // ROWS_PER_COLUMN)
        # Single precision finds the few columns that can be neighbours of a target outside the
        # base.
        correlations = _of_unit_length(u).T @ self._unit_rest
        possible = np.square(correlations, out=correlations) > _NEARLY * by_chance
        possible[self._in_base[places]] = True
        possible[:, self._in_base] = False
        possible[:, 0] = False  # the constant, in a model that has none
        possible[np.arange(len(places)), places] = False
        for j in np.flatnonzero(possible.any(axis=1)):
            near = np.flatnonzero(possible[j])
            length = u[:, j] @ u[:, j]
            is_most = 2 * len(near) > len(self._in_base)  # which are not worth copying
            products = (u[:, j] @ self._rest)[near] if is_most else u[:, j] @ self._rest[:, near]
            covariances = products + slopes[j, near] * length
            variances = self._rest_lengths[near] + slopes[j, near] ** 2 * length
            r_squared = ratio_or_zero(covariances**2, length * variances)
            best = np.argsort(-r_squared)[:most]
            near = near[best[r_squared[best] > by_chance]]
            if len(near):
                others = self._rest[:, near] + np.outer(u[:, j], slopes[j, near])
                u[:, j] -= others @ least_squares(others.T @ others, others.T @ u[:, j])


def _of_unit_length(columns: Floats) -> Floats:
    """Scale columns to a length of 1, in single precision."""
    scales = ratio_or_zero(1, np.sqrt(squared_lengths(columns)))
    return np.multiply(columns, scales, out=np.empty_like(columns, np.float32), casting="same_kind")


def _whitening(gram: Floats) -> Floats:
    """Return W with ``W @ W.T`` the inverse of `gram`, given a ridge at the level of rounding.

    A pseudo-inverse would hide collinearity. With the ridge, a column that the others determine
    has a residual of nearly 0, which marks it.
    """
    values, axes = np.linalg.eigh(gram + LEAST_RIDGE * np.diag(gram.diagonal()))
    return axes / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values.max(initial=0.0)))


def squared_lengths(columns: Floats) -> Floats:
    """Return each column's sum of squares."""
    return np.einsum("ij,ij->j", columns, columns)
