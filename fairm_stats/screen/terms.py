"""Which columns belong together, and which of them carry no information."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.moments import Moments

_NO_VARIANCE = 1e-9  # of a standardised column within environments
_SAME_SIGNATURE = 1e-7
_PERFECT_CORRELATION = 1 - 1e-12

TermSet = frozenset[int]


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
        is_kept = np.isin(np.arange(of.max() + 1), list(kept))
        is_named = np.isin(np.arange(of.max() + 1), list(named))
        varies = ~moments.scaling.constant[:-1]

        twin = np.full(len(design), -1)
        if twins:
            is_whole_term = np.bincount(of)[of] == 1
            twin = _twins(moments, np.flatnonzero(varies & is_whole_term), is_kept[design])
        originals_of_named = twin[is_named[design] & (twin >= 0)]
        is_named[design[originals_of_named]] = True

        informative = varies.copy()
        informative[: len(design)] &= twin < 0
        in_design = np.arange(len(of)) < len(design)
        has_indicators = in_design & np.isin(of, indicators)
        return cls(
            of=of,
            fitted=informative & in_design,
            tested=informative & ~has_indicators,
            twin=twin,
            kept=is_kept,
            of_environments=_vary_only_between(moments, of, varies),
            named=is_named,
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


def _vary_only_between(moments: Moments, of: Ints, varies: Mask) -> Mask:
    """Mark the terms with a column that `varies`, but none that does within an environment."""
    within = (moments.env_squares - moments.env_sums**2 / moments.sizes[:, None]).sum(axis=0)
    varies_within = within[: len(of)] > _NO_VARIANCE * moments.n
    return (np.bincount(of, varies) > 0) & (np.bincount(of, varies_within) == 0)


def _twins(moments: Moments, columns: Ints, kept: Mask) -> Ints:
    """Match each column to the first whose correlation with it is 1 or -1. Kept ones come first."""
    twin = np.full(len(kept), -1)
    for group in _possible_twins(moments, columns):
        group = group[np.argsort(~kept[group], kind="stable")]
        same = np.abs(moments.fold_grams(group).sum(axis=0)) > _PERFECT_CORRELATION * moments.n
        first = group[np.argmax(same | np.eye(len(group), dtype=bool), axis=0)]
        twin[group] = np.where(first == group, -1, first)
    return twin


def _possible_twins(moments: Moments, columns: Ints) -> list[Ints]:
    """Group the columns by a signature that twins share, so that few need be compared.

    It is made of their correlation with y and an arbitrary mix of their sums by fold.
    """
    mix = np.sqrt(np.arange(2, len(moments.fold_sums) + 2))
    signature = np.abs(mix @ moments.fold_sums[:, columns]) / np.sqrt(moments.n)
    signature += np.abs(moments.correlations[columns])
    order = np.argsort(signature)
    breaks = np.flatnonzero(np.diff(signature[order]) > _SAME_SIGNATURE) + 1
    runs = pairwise([0, *breaks.tolist(), len(order)])
    return [np.sort(columns[order[start:stop]]) for start, stop in runs if stop - start > 1]
