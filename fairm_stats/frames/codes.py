"""Notice codes for missing, such as -999, by how far they lie from a column's other values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.frames.table import Table

_MOST_CODES = 3  # at each end, as with 997, 998 and 999
_SMALLEST_CODE = 9
_REPEATED = 3  # rows
# How far a value must lie from the others, in units of their range. One that is repeated and is
# written like a code needs only 1.
_FAR = 5
_LIKE_A_CODE = re.compile(r"-?(9+[6-9]|([6-8])\2+|9+\.9+)")


@dataclass(frozen=True)
class Ranges:
    """The ends of each numeric column.

    Attributes
    ----------
    ends : dict
        If its least or greatest value could be a code, the counts of a few values at each end.
    others : ndarray, shape (2, columns)
        Its extremes in the parts of the data where neither could be.
    """

    names: list[str]
    others: Floats
    ends: dict[int, Counter[float]]

    @classmethod
    def of(cls, table: Table, names: Sequence[str]) -> Ranges:
        """Look at some rows. Only a column whose extreme could be a code is read again."""
        names = list(names)
        extremes = table.extremes(names)
        ends = {}
        for j in np.flatnonzero(_could_be_codes(extremes).any(axis=0)).tolist():
            column = table.as_held(names[j]).to_numpy(float, na_value=np.nan)
            values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
            places = np.arange(len(values))
            at_an_end = np.minimum(places, places[::-1]) <= _MOST_CODES + 1
            ends[j] = Counter(dict(zip(values[at_an_end].tolist(), counts[at_an_end], strict=True)))
            extremes[:, j] = np.nan
        return cls(names, extremes, ends)

    def __add__(self, other: Ranges) -> Ranges:
        low = np.fmin(self.others[0], other.others[0])
        high = np.fmax(self.others[1], other.others[1])
        ends = {
            j: self.ends.get(j, Counter()) + other.ends.get(j, Counter())
            for j in sorted({*self.ends, *other.ends})
        }
        return Ranges(self.names, np.array([low, high]), ends)

    def missing_codes(self) -> dict[str, str]:
        """Give a note for each column with a code that lies far from its other values."""
        notes = {}
        for j, counts in self.ends.items():
            values = sorted({*counts, *self.others[:, j][~np.isnan(self.others[:, j])].tolist()})
            if found := _codes_and_range(values, counts):
                codes, low, high = found
                notes[self.names[j]] = (
                    f"{self.names[j]!r} is {' or '.join(f'{code:.10g}' for code in codes)} in "
                    f"{sum(counts[code] for code in codes):,} row(s), and otherwise lies between "
                    f"{low:.4g} and {high:.4g}. If that is a code for missing, replace it with NaN."
                )
        return notes


def _could_be_codes(values: Floats) -> Floats:
    """Mark the whole numbers, and those that end in .9 or .99, that are not small."""
    with np.errstate(invalid="ignore"):
        fractions = np.round(np.abs(values) % 1, 3)
    return (np.abs(values) >= _SMALLEST_CODE) & np.isin(fractions, (0, 0.9, 0.99))


def _codes_and_range(
    values: list[float], counts: Counter[float]
) -> tuple[list[float], float, float] | None:
    """Set aside as many of the least and greatest `values` as are all far from the rest."""
    for below, above in _WAYS:
        rest = values[below : max(len(values) - above, 0)]
        codes = values[:below] + values[len(values) - above :]
        if len(rest) > 1 and all(_is_far(code, counts[code], rest[0], rest[-1]) for code in codes):
            return codes, rest[0], rest[-1]
    return None


def _is_far(value: float, count: int, low: float, high: float) -> bool:
    """Judge a value against the range of the others. Its look counts for as much as repetition."""
    distance = max(low - value, value - high) / (high - low)
    if distance <= 1 and not value < 0 <= low:
        return False
    looks_it = bool(_LIKE_A_CODE.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))
    if (looks_it or value == -9) and value < 0 <= low:
        return True
    signs = looks_it + (count >= _REPEATED and bool(_could_be_codes(np.array(value))))
    return signs == 2 or (signs == 1 and distance > _FAR)


_WAYS = sorted(product(range(_MOST_CODES + 1), repeat=2), key=sum, reverse=True)[:-1]
