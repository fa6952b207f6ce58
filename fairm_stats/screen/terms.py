"""Which columns belong together, and which of them carry no information."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.moments import Moments


@dataclass(frozen=True)
class Terms:
    """The formula terms behind the columns of a table.

    The table holds p design columns, then one indicator per level for the terms with factors.
    Fits use the design columns. The screen tests a factor through its indicators, so the choice
    of reference level cannot sway it.

    Attributes
    ----------
    of : ndarray
        The term of each column of the table.
    fitted, tested : ndarray of bool
        The columns that a fit may use, and those that the screen tests.
    twin : ndarray, shape (p,)
        For a design column that repeats another up to units, that column; else -1.
    kept : ndarray of bool
        The terms that the user keeps, whatever the screen finds.
    of_environments : ndarray of bool
        The terms that vary, but only between environments.
    named : ndarray of bool
        The terms that the user names as proxies, and those that repeat them.
    """

    of: Ints
    fitted: Mask
    tested: Mask
    twin: Ints
    kept: Mask
    of_environments: Mask
    named: Mask

    @classmethod
    def find(
        cls,
        moments: Moments,
        design: Ints,
        indicators: Ints,
        *,
        twins: bool,
        kept: Iterable[int] = (),
        named: Iterable[int] = (),
    ) -> "Terms":
        """Set aside constant columns and, with `twins`, columns that repeat another."""
        of = np.concatenate([design, indicators]).astype(np.intp)
        varies = ~moments.scaling.constant[:-1]
        in_design = np.arange(len(of)) < len(design)
        alone = np.flatnonzero(varies & (np.bincount(of)[of] == 1))
        is_kept = np.isin(np.arange(of.max() + 1), list(kept))
        twin = _twins(moments, alone if twins else alone[:0], is_kept[design])
        within = (moments.env_squares - moments.env_sums**2 / moments.sizes[:, None]).sum(axis=0)
        between = (np.bincount(of, within[: len(of)] > 1e-9 * moments.n) == 0) & (
            np.bincount(of, varies) > 0
        )
        varies[: len(design)] &= twin < 0
        is_named = np.isin(np.arange(len(is_kept)), list(named))
        is_named[design[twin[is_named[design] & (twin >= 0)]]] = True
        return cls(
            of,
            varies & in_design,
            varies & ~(in_design & np.isin(of, indicators)),
            twin,
            is_kept,
            between,
            is_named,
        )

    def without(self, terms: Mask) -> "Terms":
        """Set some terms aside, so that they are neither tested nor fitted."""
        return replace(
            self, fitted=self.fitted & ~terms[self.of], tested=self.tested & ~terms[self.of]
        )

    @cached_property
    def count(self) -> int:
        """The number of terms."""
        return int(self.of.max()) + 1

    @property
    def usable(self) -> Mask:
        """The terms with a column that a fit may use."""
        return self.holding(self.fitted)

    def holding(self, columns: Ints | Mask) -> Mask:
        """Mark the terms that hold any of `columns`."""
        return np.bincount(self.of[columns], minlength=self.count) > 0

    def mark(self, terms: Iterable[int]) -> Mask:
        """Turn term numbers into a mask."""
        marked = np.zeros(self.count, dtype=bool)
        marked[list(terms)] = True
        return marked

    def heaviest(self, coef: Floats) -> Ints:
        """Return the terms with a non-zero coefficient, largest first."""
        weight = np.bincount(self.of, np.abs(coef), self.count)
        return np.argsort(-weight, kind="stable")[: np.count_nonzero(weight)]

    def to_fit(self, terms: Mask) -> Ints:
        """Return the usable design columns of the marked terms."""
        return np.flatnonzero(self.fitted & terms[self.of])

    def columns_by_term(self, terms: Ints) -> dict[int, Ints]:
        """Return the usable design columns of each of some terms."""
        return {term: np.flatnonzero(self.fitted & (self.of == term)) for term in terms.tolist()}

    def to_test(self, terms: Mask) -> Ints:
        """Return the columns through which the marked terms are tested."""
        return np.flatnonzero(self.tested & terms[self.of])


def _twins(moments: Moments, columns: Ints, kept: Mask) -> Ints:
    """Match columns whose correlation is 1 or -1, comparing only those with equal fold sums."""
    twin = np.full(len(kept), -1)
    weights = np.sqrt(np.arange(2, len(moments.fold_sums) + 2))
    signature = np.abs(weights @ moments.fold_sums[:, columns]) / np.sqrt(moments.n)
    signature += np.abs(moments.correlations[columns])
    order = np.argsort(signature)
    breaks = np.flatnonzero(np.diff(signature[order]) > 1e-7) + 1
    for start, stop in zip(np.r_[0, breaks], np.r_[breaks, len(order)], strict=True):
        if stop - start > 1:
            group = np.sort(columns[order[start:stop]])
            group = group[np.argsort(~kept[group], kind="stable")]  # the first of twins stays
            same = np.abs(moments.fold_grams(group).sum(axis=0)) > (1 - 1e-12) * moments.n
            first = np.argmax(same | np.eye(len(group), dtype=bool), axis=0)
            twin[group] = np.where(group[first] == group, -1, group[first])
    return twin
