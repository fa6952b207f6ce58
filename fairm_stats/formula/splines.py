"""The columns of spline bases with given knots, in time and memory of order rows times columns.

They are patsy's and R's columns. patsy evaluates B-splines one at a time, and builds its cubic
splines and constraints from square matrices, which take 0.8 GB each at 10,000 columns.
"""

import numpy as np
import patsy
from scipy import linalg, sparse

from fairm_stats._typing import Floats

_CUBIC = 3
# With fewer, a knot's two neighbours coincide, and patsy's cyclic basis counts only one of them.
_FEWEST_CYCLIC_COLUMNS = 3


def b_splines(x: Floats, knots: Floats, degree: int) -> Floats:
    """Return all B-splines on sorted `knots`, whose first and last must enclose `x`."""
    from scipy.interpolate import BSpline  # slow to import

    padded = np.pad(knots, degree, "edge")
    # The range needs no check, and SciPy's is a Python loop over the rows.
    return BSpline.design_matrix(x, padded, degree, extrapolate=True).toarray()


def natural_splines(x: Floats, knots: Floats, *, intercept: bool) -> Floats:
    """Return R's ``ns``: cubic B-splines, combined to be straight at the ends and beyond."""
    first = 0 if intercept else 1
    basis = b_splines(x.clip(knots[0], knots[-1]), knots, _CUBIC)
    for beyond, end, slope in zip(
        (x < knots[0], x > knots[-1]), knots[[0, -1]], _end_derivatives(knots, 1), strict=True
    ):
        basis[beyond] += np.outer(x[beyond] - end, slope)
    return constrained(basis[:, first:], _end_derivatives(knots, 2)[:, first:])


def _end_derivatives(knots: Floats, order: int) -> Floats:
    """Return a derivative of each cubic B-spline at the two ends, in shape (2, splines)."""
    from scipy.interpolate import BSpline  # slow to import

    count = len(knots) + _CUBIC - 1
    near = np.union1d(np.arange(_CUBIC), np.arange(count - _CUBIC, count))  # the others give 0
    coefficients = np.zeros((count, len(near)))
    coefficients[near, np.arange(len(near))] = 1
    splines = BSpline(np.pad(knots, _CUBIC, "edge"), coefficients, _CUBIC)
    derivatives = np.zeros((2, count))
    derivatives[:, near] = splines(knots[[0, -1]], nu=order)
    return derivatives


def cardinal_splines(x: Floats, knots: Floats, *, cyclic: bool) -> Floats:
    """Return ``cr`` or ``cc``: the cubic splines that are 1 at one knot and 0 at the others.

    A spline with values b at the knots has second derivatives B^-1 D b there. At `x` it is
    A b + C B^-1 D b, where A interpolates linearly and C adds the curvature, so the basis is
    A + C B^-1 D. All four matrices are sparse. The symbols are those of patsy and mgcv.
    """
    from scipy.sparse.linalg import splu  # slow to import

    count = len(knots) - 1 if cyclic else len(knots)
    if cyclic and count < _FEWEST_CYCLIC_COLUMNS:
        return patsy.cc(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
    if cyclic:
        x = _wrapped(x, knots[0], knots[-1])
    A, C = _interpolation(x, knots, count)
    B, D = _continuity(knots, count)
    curved = slice(None) if cyclic else slice(1, -1)  # a natural spline is straight at its ends
    B, C, D = B[curved, curved], C[:, curved], D[curved]
    if not B.shape[0]:
        return A.toarray()
    solve = splu(B.tocsc()).solve
    if len(x) < count:  # multiply in the order that keeps the dense factor small; B is symmetric
        return solve(C.toarray().T).T @ D + A
    return C @ solve(D.toarray()) + A


def _wrapped(x: Floats, low: float, high: float) -> Floats:
    """Move the values outside a range into it, by whole periods."""
    return np.where((x < low) | (x > high), low + (x - low) % (high - low), x)


def _interpolation(
    x: Floats, knots: Floats, count: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return A and C: the weights of the values and second derivatives at each row's two knots."""
    left = (np.searchsorted(knots, x) - 1).clip(0, len(knots) - 2)
    gap = np.diff(knots)[left, None]
    to_other = np.column_stack([knots[left + 1] - x, x - knots[left]])
    inside = to_other.clip(min=0)  # beyond the ends, the spline continues linearly
    linear = to_other / gap
    curvature = inside * inside * inside / (6 * gap) - gap * to_other / 6
    columns = np.column_stack([left, (left + 1) % count]).ravel()
    places = (np.repeat(np.arange(len(x)), 2), columns)
    return (
        sparse.csr_array((linear.ravel(), places), shape=(len(x), count)),
        sparse.csr_array((curvature.ravel(), places), shape=(len(x), count)),
    )


def _continuity(knots: Floats, count: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return B and D, which make the slope continuous. Each gap adds to its two knots' entries."""
    gap = np.diff(knots)
    left = np.arange(len(gap))
    right = (left + 1) % count
    places = (np.r_[left, right, left, right], np.r_[left, right, right, left])
    B = sparse.csr_array((np.r_[gap / 3, gap / 3, gap / 6, gap / 6], places))
    D = sparse.csr_array((np.r_[-1 / gap, -1 / gap, 1 / gap, 1 / gap], places))
    return B, D


def constrained(basis: Floats, constraints: Floats) -> Floats:
    """Return a basis of the curves ``basis @ b`` for which ``constraints @ b`` is 0.

    It is ``basis @ Q[:, m:]``, where Q R is the transpose of the m constraints. Q is applied as
    its m Householder reflections, and never formed.
    """
    if constraints.shape[1] != basis.shape[1]:
        raise ValueError(
            f"its constraints must have {basis.shape[1]} columns, not {constraints.shape[1]}"
        )
    (reflections, scales), _ = linalg.qr(constraints.T, mode="raw")
    rotated = np.array(basis, order="F")
    if len(scales):
        workspace = max(len(basis), 1)  # the least that LAPACK accepts
        rotated, _, _ = linalg.lapack.dormqr(
            "R", "N", reflections[:, : len(scales)], scales, rotated, workspace, overwrite_c=True
        )
    return rotated[:, len(constraints) :]
