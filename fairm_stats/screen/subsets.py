"""The drift of many sets of terms, for a search that adds or removes one at a time.

`drift_of` holds one environment's matrix at a time, and so serves a set of any size. A search among
a few terms holds them all, and gets a set's neighbours from the inverse of a partitioned matrix.
"""

from collections.abc import Mapping

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.numerics.linalg import RIDGE, with_ridge
from fairm_stats.screen.drift import Drift, Fits, Ridge, describe
from fairm_stats.screen.terms import TermSet
from fairm_stats.screen.working import Working


class Regressions:
    """Least squares on the columns `base` and on any set of the terms in `extra`.

    Below, G is a scatter matrix of the extra columns and y, given the base. S is the chosen
    columns, A = (G_SS + RIDGE I)^-1, and B = A G_S. holds the slopes of every column on them.
    """

    def __init__(self, working: Working, base: Ints, extra: Mapping[int, Ints]) -> None:
        self.terms = list(extra)
        self._term_of = np.array([term for term, own in extra.items() for _ in own], dtype=np.intp)
        columns = np.concatenate([base, *extra.values()])
        by_env = np.array(list(working.scatters(columns)))
        within = by_env.sum(axis=0)
        grams = np.concatenate([by_env, [within, within + working.scatter_between(columns)]])

        k = len(base)
        on_base = Ridge.of(grams[:, :k, :k], grams[:, :k, k:])
        self._grams = grams[:, k:, k:] - grams[:, k:, :k] @ on_base.slopes
        self._base_rank = on_base.rank
        self._working = working
        self._design_effects = working.design_effects(columns)

    def of(self, chosen: TermSet) -> Drift:
        """Describe one set."""
        fits, _ = self._fit(self._columns(chosen))
        return describe(fits, self._working, self._design_effects)

    def additions(self, chosen: TermSet) -> dict[int, Drift]:
        """Describe the set with each other term added.

        Let C = G - G_.S B be the scatter given S, and M = (C_TT + RIDGE I)^-1. Adding the columns T
        takes ``C_yT M C_Ty`` from the rss, and adds ``tr(M (I + B'B)_TT)`` to tr(A).
        """
        inside = self._columns(chosen)
        fits, ridge = self._fit(inside)
        partial = self._grams - self._grams[:, :, inside] @ ridge.slopes
        squares = np.eye(partial.shape[-1]) + ridge.slopes.transpose(0, 2, 1) @ ridge.slopes
        blocks = {t: np.flatnonzero(self._term_of == t) for t in self.terms if t not in chosen}
        change = _block_changes(with_ridge(partial), partial[:, :, -1], squares, blocks)
        return self._by_term(list(blocks), Fits(fits.rss - change.rss, fits.rank + change.rank))

    def removals(self, chosen: TermSet) -> dict[int, Drift]:
        """Describe the set with each of its terms removed.

        Let b be the slopes of y, and M = (A_TT)^-1. Removing the columns T adds ``b_T' M b_T`` to
        the rss, and takes ``tr(M (A'A)_TT)`` from tr(A).
        """
        inside = self._columns(chosen)
        fits, ridge = self._fit(inside)
        squares = ridge.inverse.transpose(0, 2, 1) @ ridge.inverse
        blocks = {t: np.flatnonzero(self._term_of[inside] == t) for t in chosen}
        change = _block_changes(ridge.inverse, ridge.slopes[:, :, -1], squares, blocks)
        return self._by_term(list(blocks), Fits(fits.rss + change.rss, fits.rank - change.rank))

    def _columns(self, chosen: TermSet) -> Ints:
        return np.flatnonzero([term in chosen for term in self._term_of.tolist()])

    def _fit(self, inside: Ints) -> tuple[Fits, Ridge]:
        """Regress every column on those `inside`. The rss of y is ``G_yy - G_yS b``."""
        cross = self._grams[:, inside]
        ridge = Ridge.of(cross[:, :, inside], cross)
        rss = self._grams[:, -1, -1] - (cross[:, :, -1] * ridge.slopes[:, :, -1]).sum(axis=1)
        return Fits(rss, self._base_rank + ridge.rank), ridge

    def _by_term(self, terms: list[int], fits: Fits) -> dict[int, Drift]:
        drifts = describe(fits, self._working, self._design_effects)
        return dict(zip(terms, map(Drift, *drifts), strict=True))


def _block_changes(pivots: Floats, links: Floats, squares: Floats, blocks: dict[int, Ints]) -> Fits:
    """Return ``links_T' M links_T`` and ``|T| - RIDGE tr(M squares_TT)`` for each block T.

    M is the inverse of ``pivots_TT``. Blocks of one width are taken together.
    """
    rss, rank = np.zeros((2, len(blocks), len(pivots)))
    widths = np.array([len(block) for block in blocks.values()])
    for width in np.unique(widths):
        at = np.array([block for block in blocks.values() if len(block) == width])
        own = np.s_[:, at[:, :, None], at[:, None, :]]
        inverse = np.linalg.inv(pivots[own])
        rss[widths == width] = np.einsum("etj,etjk,etk->te", links[:, at], inverse, links[:, at])
        rank[widths == width] = width - RIDGE * np.einsum("etjk,etjk->te", inverse, squares[own])
    return Fits(rss, rank)
