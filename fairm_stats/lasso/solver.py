"""The Lasso on Gram matrices. This is the one place that calls celer."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fairm_stats._typing import Floats
from fairm_stats.exceptions import FILTER_LOCK
from fairm_stats.numerics.linalg import LEAST_RIDGE, cholesky, least_squares

EXACT = 1e-12  # the duality gap of a final fit
_ACCEPTABLE = 1e-9
# Above this, a column's absolute gradient over the penalty breaks the optimality conditions by more
# than rounding.
BREAKS = 1 + 1e-9
# At each penalty but a call's first, celer starts from the columns in use, which may be one, and
# doubles their number in each iteration. So few iterations would end before all were in play.
_MAX_ITERATIONS = 10
# Sweeps in each iteration: as many as update so many coefficients of a problem, within bounds. With
# many columns, an active set is cheaper than more sweeps.
_UPDATES = 2_000
_FEWEST_SWEEPS = 10
_MAX_SWEEPS = 60
_LEAST_SCALE = 1e-3  # gives a ridge to Gram matrices that are all 0
_MAX_EXCHANGES = 2_000
_FEWEST_ENTRANTS = 5  # to an active set, which may also grow by half


@dataclass
class Solver:
    """Solves a run of related problems, whose first `free` columns are not penalised.

    Attributes
    ----------
    stalled : bool
        Whether coordinate descent has run out of sweeps, as it does on collinear columns. From
        then on an active-set method takes the steps, and celer checks the final fit.
    converged : bool
        Whether celer found the last final fit to be optimal.
    """

    free: int = 0
    stalled: bool = False
    converged: bool = True

    def solve(
        self, grams: Floats, cross: Floats, alphas: Floats, start: Floats, tol: float
    ) -> Floats:
        """Minimise ``b @ gram @ b / 2 - cross @ b + alpha * |b[free:]|_1`` along a path.

        Parameters
        ----------
        grams : ndarray, shape (problems, m, m)
            Positive semi-definite.
        cross, start : ndarray, shape (problems, m)
            Each in the span of its Gram matrix; and the solutions of nearby problems, or zeros.
        alphas : ndarray
            Falling penalties, or just 0.
        tol : float
            The duality gap to reach, relative to the variance that least squares explains.

        Returns
        -------
        ndarray, shape (problems, m, len(alphas))
        """
        k = self.free
        if alphas[0] == 0 or k == cross.shape[1]:
            plain = np.array([*map(least_squares, grams, cross)])
            return np.repeat(plain[:, :, None], len(alphas), axis=2)
        scale = np.abs(np.einsum("fjj->fj", grams)[:, k:])
        ridge = LEAST_RIDGE * (scale + np.median(scale) + _LEAST_SCALE)
        if not k:
            return self._penalised(grams.copy(), cross, ridge, alphas, start, tol)
        # Frisch, Waugh and Lovell: regress the other columns and, last, y on the free columns.
        both = np.concatenate([grams[:, :k, k:], cross[:, :k, None]], axis=2)
        slopes = np.array([*map(least_squares, grams[:, :k, :k], both)])
        explained = grams[:, k:, :k] @ slopes
        grams_left = grams[:, k:, k:] - explained[:, :, :-1]
        cross_left = cross[:, k:] - explained[:, :, -1]
        penalised = self._penalised(grams_left, cross_left, ridge, alphas, start[:, k:], tol)
        free = slopes[:, :, -1:] - slopes[:, :, :-1] @ penalised
        return np.concatenate([free, penalised], axis=1)

    def _penalised(
        self, grams: Floats, cross: Floats, ridge: Floats, alphas: Floats, start: Floats, tol: float
    ) -> Floats:
        """Try celer, and then an active set at each penalty where its duality gap is too large."""
        np.einsum("fjj->fj", grams)[:] += ridge
        if cross.shape[1] == 1:  # Algorithm 1 can have p such paths, and they have a closed form
            return np.sign(cross[:, None]) * np.maximum(np.abs(cross[:, None]) - alphas, 0) / grams
        if self.stalled:
            coefs = np.zeros((*cross.shape, len(alphas)))
            gaps = np.full(len(alphas), np.inf)
        else:
            coefs, gaps = _celer(grams, cross, alphas, start, tol)
        for i in np.flatnonzero(gaps > 2 * tol):
            previous = coefs[:, :, i - 1] if i else start
            for f, b in enumerate(previous):
                coefs[f, :, i] = _active_set(grams[f], cross[f], alphas[i], b)
        self.stalled = bool(gaps[-1] > 2 * tol)
        if tol <= EXACT:
            if self.stalled:
                gaps = _celer(grams, cross, alphas[-1:], coefs[:, :, -1], _ACCEPTABLE)[1]
            self.converged = bool(gaps[-1] <= 2 * _ACCEPTABLE)
        return coefs


def _celer(
    grams: Floats, cross: Floats, alphas: Floats, start: Floats, tol: float
) -> tuple[Floats, Floats]:
    """Run celer once for all problems and penalties; also return the relative duality gaps.

    With gram = L L' and L t = cross, ``b' gram b / 2 - cross' b`` is ``|t - L' b|**2 / 2`` but for
    a constant. So celer's design has each L' along its diagonal, and the problems separate. Its
    target is scaled to length 1, and its loss is a mean over the design's ``count * m`` rows.
    """
    from celer import celer_path  # slow to import, and `predict` does not need it

    count, m = cross.shape
    roots = [cholesky(gram) for gram in grams]
    target = np.concatenate(
        [lapack.dtrtrs(r.T, c, trans=1)[0] for r, c in zip(roots, cross, strict=True)]
    )
    size = float(np.linalg.norm(target))
    if size == 0:
        return np.zeros((count, m, len(alphas))), np.zeros(len(alphas))
    with FILTER_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(Objective|Inner solver) did not converge")
        _, coefs, gaps = celer_path(
            _along_diagonal(roots),
            target / size,
            "lasso",
            alphas=alphas / (size * count * m),
            coef_init=start.ravel() / size,
            tol=tol,
            p0=count * m,
            max_iter=_MAX_ITERATIONS,
            max_epochs=1 + min(max(_UPDATES // m, _FEWEST_SWEEPS), _MAX_SWEEPS),
        )
    return size * coefs.reshape(count, m, -1), gaps * count * m


def _along_diagonal(roots: list[Floats]) -> Floats | sparse.csc_matrix:
    """Return the block-diagonal matrix of the transposes of some lower triangles."""
    count = len(roots)
    m = len(roots[0])
    if count == 1:  # celer sweeps a dense matrix several times as fast
        return roots[0].T
    filled = np.tri(m, dtype=bool)
    values = np.concatenate([root[filled] for root in roots])
    rows = (np.nonzero(filled)[1] + m * np.arange(count)[:, None]).ravel()
    ends = np.append(0, np.cumsum(np.tile(np.arange(1, m + 1), count)))
    return sparse.csc_matrix(
        (values, rows.astype(np.int32), ends.astype(np.int32)), shape=(count * m, count * m)
    )


def _active_set(gram: Floats, cross: Floats, alpha: float, start: Floats) -> Floats:
    """Solve exactly: optimise for the present signs, and let in columns that break optimality.

    With the signs s of the columns in use fixed, the optimum solves ``gram @ b = cross - alpha s``.
    """
    b = start.copy()
    signs = np.sign(start)
    for _ in range(_MAX_EXCHANGES):
        at = np.flatnonzero(signs)
        block = gram[at]
        goal = b[at]
        if len(at):
            goal = lapack.dpotrs(cholesky(block[:, at]).T, cross[at] - alpha * signs[at])[0]
        wrong = goal * signs[at] < 0
        if wrong.any():  # go only as far as the first change of sign
            reach = b[at[wrong]] / (b[at] - goal)[wrong]
            b[at] += reach.min() * (goal - b[at])
            leaving = at[wrong][reach <= reach.min()]
            b[leaving] = signs[leaving] = 0
            continue
        b[at] = goal
        gradient = cross - goal @ block
        new = np.flatnonzero((signs == 0) & (np.abs(gradient) > BREAKS * alpha))
        if not len(new):
            break
        new = new[np.argsort(-np.abs(gradient[new]))[: _FEWEST_ENTRANTS + len(at) // 2]]
        signs[new] = np.sign(gradient[new])
    return b
