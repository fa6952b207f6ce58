"""The Lasso on a Gram matrix. This is the one place that calls celer."""

import warnings

import numpy as np
from scipy.linalg import lapack

from fairm_stats._typing import Floats, Ints, Mask

_RANK_TOLERANCE = 1e-11
_MAX_GUESSES = 20
_MAX_ITERATIONS = 10
_MAX_EPOCHS = 10_000


def _factor(gram: Floats) -> tuple[Floats, Ints]:
    """Return an upper-trapezoidal root of full row rank, and the column order it refers to."""
    tolerance = _RANK_TOLERANCE * gram.diagonal().max(initial=0.0) + np.finfo(float).tiny
    root, pivots, rank, _ = lapack.dpstrf(gram, tol=tolerance)
    return root[:rank], pivots - 1


def least_squares(gram: Floats, cross: Floats) -> Floats:
    """Solve ``gram @ b = cross``, giving 0 to columns that the others already span."""
    solution = np.zeros(cross.shape)
    if len(gram):
        root, order = _factor(gram)
        if rank := len(root):
            solution[order[:rank]] = lapack.dpotrs(root[:, :rank], cross[order[:rank]])[0]
    return solution


def rank_of(gram: Floats) -> int:
    """Return the numerical rank of a Gram matrix."""
    return len(_factor(gram)[0]) if len(gram) else 0


def solve_lasso(
    gram: Floats, cross: Floats, alpha: float, start: Floats, tol: float
) -> tuple[Floats, bool]:
    """Minimise ``b @ gram @ b / 2 - cross @ b + alpha * |b|_1``.

    Parameters
    ----------
    gram : ndarray, shape (m, m)
        Positive semi-definite.
    cross : ndarray, shape (m,)
        In the span of `gram`.
    alpha : float
        The penalty; 0 gives least squares.
    start : ndarray, shape (m,)
        The solution of a nearby problem, or zeros.
    tol : float
        The duality gap to reach, relative to the variance that least squares explains.

    Returns
    -------
    b : ndarray, shape (m,)
        The solution.
    converged : bool
        Whether celer reached `tol`.
    """
    if alpha == 0:
        return least_squares(gram, cross), True
    live = gram.diagonal() > _RANK_TOLERANCE * gram.diagonal().max(initial=0.0)
    b, working = start * live, np.zeros(len(cross), dtype=bool)
    b, converged = _warm_start(gram, cross, alpha, b, live), True
    while True:
        needed = (b != 0) | (live & (np.abs(_gradient(gram, cross, b)) > alpha))
        if not (needed & ~working).any():
            return b, converged
        working |= needed
        at = np.flatnonzero(working)
        b[at], converged = _celer(gram[at][:, at], cross[at], alpha, b[at], tol)


def on_support(gram: Floats, cross: Floats, signs: Floats, alpha: float = 0.0) -> Floats:
    """Solve the optimality conditions for given signs; with no penalty, that is least squares."""
    used = np.flatnonzero(signs)
    b = np.zeros(len(signs))
    b[used] = least_squares(gram[used][:, used], cross[used] - alpha * np.sign(signs[used]))
    return b


def _gradient(gram: Floats, cross: Floats, b: Floats) -> Floats:
    used = np.flatnonzero(b)
    return cross - b[used] @ gram[used]


def _warm_start(gram: Floats, cross: Floats, alpha: float, b: Floats, live: Mask) -> Floats:
    """Improve `b` by guessing the solution's signs, for as long as the objective falls.

    Coordinate descent needs thousands of sweeps on columns that share a strong common factor.
    From a start with the right signs, celer has little left to do but certify the duality gap.
    """
    signs = np.sign(b)
    best = alpha * np.abs(b).sum() - b @ (_gradient(gram, cross, b) + cross) / 2
    for _ in range(_MAX_GUESSES):
        while True:
            guess = on_support(gram, cross, signs, alpha)
            wrong = guess * signs < 0
            if not wrong.any():
                break
            signs[wrong] = 0
        gradient = _gradient(gram, cross, guess)
        value = alpha * np.abs(guess).sum() - guess @ (gradient + cross) / 2
        if value > best + 1e-14:
            break
        new = live & (signs == 0) & (np.abs(gradient) > alpha * (1 + 1e-10))
        b, best = guess, value
        if not new.any():
            break
        signs[new] = np.sign(gradient[new])
    return b


def _celer(
    gram: Floats, cross: Floats, alpha: float, start: Floats, tol: float
) -> tuple[Floats, bool]:
    """Run celer on a square root of the Gram matrix."""
    from celer import celer_path  # slow to import, and `predict` does not need it

    root, order = _factor(gram)
    rank = len(root)
    target = lapack.dtrtrs(root[:, :rank], cross[order[:rank]], trans=1)[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(Objective|Inner solver) did not converge")
        _, coefs, gaps = celer_path(
            np.asfortranarray(np.triu(root)),
            target,
            "lasso",
            alphas=np.array([alpha / rank]),
            coef_init=start[order],
            tol=tol,
            p0=len(cross),
            max_iter=_MAX_ITERATIONS,
            max_epochs=_MAX_EPOCHS,
        )
    return coefs[np.argsort(order), 0], bool(gaps[0] <= 2 * tol * (target @ target) / rank)
