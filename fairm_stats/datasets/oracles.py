"""The FAIRM rule of a linear model whose moments are known exactly."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from fairm_stats._typing import Floats, Mask

_TOLERANCE = 1e-9  # on moments scaled to a unit diagonal
_MAX_CONTESTED = 16


def population_fairm(moments: ArrayLike, *, train: Sequence[int] | None = None) -> Floats:
    """Return the coefficients of the population FAIRM rule.

    A set of predictors S is feasible if E[x_S y] and E[x_S x_S'] are the same in all the
    environments considered. The rule is the least-squares fit on the feasible set of least risk
    (Li and Zhang's FAIRM paper, Sections 2.1, 3.1 and 4). It does not depend on how the
    environments are weighted, because a feasible rule lowers the risk equally in each.

    Parameters
    ----------
    moments : array_like of shape (environments, p + 1, p + 1)
        E[v v'] in each environment, where v = (x_1, ..., x_p, y). These are raw moments: for an
        intercept, make one predictor the constant 1.
    train : sequence of int, optional
        Positions of the training environments, for the training-environment rule. By default
        all are considered, which gives the full-information rule.

    Returns
    -------
    ndarray of shape (p,)
        Zero outside the chosen set. Where several rules are equally good, one of them.

    Raises
    ------
    ValueError
        If more than 16 predictors are feasible alone but not with every other such predictor.
        The search over these is exhaustive.

    Examples
    --------
    The paper's Example 1, y = x_1 + x_2 + noise in both environments:

    >>> moments = [[1, 0, 1], [0, 1, 1], [1, 1, 3]]
    >>> population_fairm([moments, moments]).round(6)
    array([1., 1.])
    """
    moments = _considered(np.asarray(moments, dtype=float), train)
    scale = np.sqrt(moments.mean(axis=0).diagonal())
    scale[scale == 0] = 1
    scaled = moments / np.outer(scale, scale)
    invariant = np.ptp(scaled, axis=0) <= _TOLERANCE
    gram = scaled[0, :-1, :-1]
    cross = scaled[0, :-1, -1]

    def least_squares(chosen: Mask) -> Floats:
        slopes = np.zeros(len(cross))
        slopes[chosen] = np.linalg.lstsq(gram[chosen][:, chosen], cross[chosen], rcond=None)[0]
        return slopes

    fits = map(least_squares, _maximal_feasible_sets(invariant))
    best = max(fits, key=lambda slopes: slopes @ cross)  # the fall in risk
    return best * scale[-1] / scale[:-1]


def _considered(moments: Floats, train: Sequence[int] | None) -> Floats:
    """Check the arguments, and return the moments of the environments that constrain the rule."""
    if moments.ndim != 3 or not len(moments) or not moments.shape[1] == moments.shape[2] > 1:
        raise ValueError(
            f"moments has shape {moments.shape}. Pass one (p + 1) x (p + 1) matrix for each "
            "environment: the second moments of the predictors and, last, the response."
        )
    for env, matrix in enumerate(moments):
        if not _is_moment_matrix(matrix):
            raise ValueError(
                f"moments[{env}] is not finite, symmetric and positive semi-definite, so no "
                "distribution has it. Pass E[v v'] for v = (x_1, ..., x_p, y)."
            )
    if train is None:
        return moments
    rows = np.asarray(train)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not set(rows) <= set(range(len(moments))):
        raise ValueError(
            f"train={train!r} does not list environments. "
            f"Pass one or more positions from 0 to {len(moments) - 1}."
        )
    return moments[rows]


def _is_moment_matrix(matrix: Floats) -> bool:
    slack = _TOLERANCE * np.abs(matrix).max()
    return bool(
        np.isfinite(slack)
        and np.abs(matrix - matrix.T).max() <= slack
        and np.linalg.eigvalsh(matrix)[0] >= -slack
    )


def _maximal_feasible_sets(invariant: Mask) -> Iterator[Mask]:
    """Yield the feasible sets that no predictor can join; a subset never has a lower risk."""
    alone = invariant.diagonal()[:-1] & invariant[:-1, -1]
    conflicts = ~invariant[:-1, :-1] & np.outer(alone, alone)
    conflicts |= conflicts.T
    contested = conflicts.any(axis=0)
    if contested.sum() > _MAX_CONTESTED:
        raise ValueError(
            f"{contested.sum()} predictors have a varying moment with another one, and the exact "
            f"search over their subsets is limited to {_MAX_CONTESTED}. Use fewer predictors."
        )
    for subset in product((True, False), repeat=int(contested.sum())):
        chosen = alone.copy()
        chosen[contested] = subset
        # Feasible and maximal: the predictors in conflict with it are exactly those left out.
        if np.array_equal(conflicts[chosen].any(axis=0), alone & ~chosen):
            yield chosen
