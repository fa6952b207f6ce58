"""Systems whose Gram matrix may be singular.

There are three ways to deal with that, for three needs:

    least_squares   gives 0 to the columns that others span; for an exact fit
    ridge_solve     shares a slope among them, and takes a stack of matrices; for the screen
    matrix_power    leaves out the directions that the matrix lacks; for roots and projections

A matrix that is positive definite by construction, as with a prior, goes to numpy's `solve`.
LAPACK is called directly, since scipy has no pivoted Cholesky factor, and its checks cost more than
the arithmetic of a small system.
"""

import numpy as np
from scipy.linalg import lapack

from fairm_stats._typing import Floats, Ints

# The share of its diagonal that lets a singular Gram matrix be factored. It moves only the slopes
# of columns that are collinear to about five digits.
LEAST_RIDGE = 1e-12
# The ridge for standardised columns. It lets the screen regress on all of a factor's indicators,
# and in an environment with fewer rows than columns.
RIDGE = 1e-5
_NO_PIVOT = 1e-11  # a pivot that is this share of the largest is rounding
_NO_DIRECTION = 1e-10  # an eigenvalue that is this share of the largest
_TINY = float(np.finfo(float).tiny)


def least_squares(gram: Floats, cross: Floats) -> Floats:
    """Solve ``gram @ b = cross``, giving 0 to columns that the others already span."""
    solution = np.zeros(cross.shape)
    if len(gram):
        root, order = _pivoted_root(gram)
        if rank := len(root):
            solution[order[:rank]] = lapack.dpotrs(root[:, :rank], cross[order[:rank]])[0]
    return solution


def on_support(gram: Floats, cross: Floats, used: Ints) -> Floats:
    """Return least squares on the columns `used`, and 0 for the others."""
    b = np.zeros(len(cross))
    b[used] = least_squares(submatrix(gram, used), cross[used])
    return b


def rank_of(gram: Floats) -> int:
    """Return the number of columns that `least_squares` uses."""
    return len(_pivoted_root(gram)[0]) if len(gram) else 0


def _pivoted_root(gram: Floats) -> tuple[Floats, Ints]:
    """Return an upper-trapezoidal root of full row rank, and the column order it refers to."""
    tolerance = _NO_PIVOT * gram.diagonal().max(initial=0.0) + _TINY
    root, pivots, rank, _ = lapack.dpstrf(gram, tol=tolerance)
    return root[:rank], pivots - 1


def with_ridge(grams: Floats) -> Floats:
    """Return ``gram + RIDGE * I``, for one matrix or a stack."""
    return grams + RIDGE * np.eye(grams.shape[-1])


def ridge_solve(grams: Floats, cross: Floats) -> Floats:
    """Solve ``(gram + RIDGE * I) @ b = cross``, for one matrix or a stack."""
    return np.linalg.solve(with_ridge(grams), cross)


def matrix_power(gram: Floats, power: float) -> Floats:
    """Raise the eigenvalues to a power, but drop those under `_NO_DIRECTION` of the largest.

    So the columns must be on one scale. The power 0 projects onto their span.
    """
    values, axes = np.linalg.eigh(gram)
    present = values > _NO_DIRECTION * values.max()
    axes = axes[:, present]
    return (axes * values[present] ** power) @ axes.T


def cholesky(gram: Floats) -> Floats:
    """Return the lower Cholesky factor, with a growing ridge if rounding leaves there none."""
    root, failed = lapack.dpotrf(gram)
    for power in range(-10, 0):
        if not failed:
            break
        root, failed = lapack.dpotrf(gram + np.diag(10.0**power * (1 + gram.diagonal())))
    return root.T


def short_root(gram: Floats) -> Floats:
    """Return an R with ``R.T @ R = gram`` and no more rows than it needs, in any units."""
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    root, pivots, rank, _ = lapack.dpstrf(gram / np.outer(lengths, lengths))
    return np.triu(root[:rank])[:, np.argsort(pivots)] * lengths


def submatrix(gram: Floats, places: Ints) -> Floats:
    """Return the rows and the columns at `places`."""
    return gram.take(places, axis=0).take(places, axis=1)
