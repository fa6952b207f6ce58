"""Everyone, each value of each attribute, and each pair of values of two attributes.

Rows with the same values of all attributes form a cell. A subgroup is a union of cells, so its sums
come from theirs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from fairm_stats._typing import Floats, Ints, Mask

ANY = -1  # in a subgroup's definition, an attribute that it leaves free
FEWEST_ROWS = 10
MAX_SUBGROUPS = 2000  # the repair solves a system of twice as many unknowns


@dataclass(frozen=True)
class Subgroups:
    """Some subgroups, and the rows in them.

    Attributes
    ----------
    definitions : ndarray, shape (G, attributes)
        The code of each attribute's value, or `ANY`.
    cell : ndarray, shape (n,)
        Each row's cell.
    members : sparse array, shape (G, cells)
        1 where a cell lies in a subgroup.
    """

    definitions: Ints
    cell: Ints
    members: sparse.csr_array

    @classmethod
    def defined(cls, definitions: Ints, codes: Ints) -> Subgroups:
        """Find the rows of given subgroups, from the `codes` of their attributes."""
        cell, values = _distinct(codes)
        subgroups, cells = [], []
        for fixed, places in _by_kind(definitions):
            # Number the definitions and the cells together, so that equal values match.
            number, _ = _distinct(np.vstack([definitions[places], values])[:, fixed])
            found = number[len(places) :]
            inside = np.flatnonzero(found < len(places))
            subgroups.append(places[found[inside]])
            cells.append(inside)
        at = np.concatenate(subgroups), np.concatenate(cells)
        shape = len(definitions), len(values)
        return cls(definitions, cell, sparse.csr_array((np.ones(len(at[0])), at), shape))

    def sums(self, values: Floats | None = None) -> Floats:
        """Add up a value for each row, or count the rows, in each subgroup."""
        return self.members @ np.bincount(self.cell, values, self.members.shape[1])

    def rows(self, which: Ints | Mask) -> Mask:
        """Mark the rows that lie in any of some subgroups."""
        return (self.members[np.arange(len(self.definitions))[which]].sum(axis=0) > 0)[self.cell]

    def kinds(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the subgroups of each attribute or pair, which do not overlap, and each row's.

        A row that lies in none of them gets the number after the last.
        """
        for _, places in _by_kind(self.definitions):
            number = np.full(self.members.shape[1], len(places))
            own, cells = self.members[places].nonzero()
            number[cells] = own
            yield places, number[self.cell]


def find(codes: Ints) -> tuple[Subgroups, Ints]:
    """Return the subgroups that have enough rows, and the definitions of those that do not."""
    if len(codes) < FEWEST_ROWS:
        raise ValueError(f"Calibration cannot be judged on under {FEWEST_ROWS} rows. Give more.")
    cell, values = _distinct(codes)
    cell_sizes = np.bincount(cell)
    attributes = range(codes.shape[1])
    large, small = [], []
    for size in (0, 1, 2):
        for fixed in map(list, combinations(attributes, size)):
            number, seen = _distinct(values[:, fixed])
            definitions = np.full((len(seen), len(attributes)), ANY)
            definitions[:, fixed] = seen
            enough = np.bincount(number, cell_sizes) >= FEWEST_ROWS
            large.append(np.unique(definitions[enough], axis=0) if fixed else definitions)
            small.append(definitions[~enough])
            if sum(map(len, large)) > MAX_SUBGROUPS:
                raise ValueError(
                    f"The groups make more than {MAX_SUBGROUPS:,} subgroups of {FEWEST_ROWS} rows, "
                    "which is the limit. Give fewer attributes, or merge their values."
                )
    return Subgroups.defined(np.vstack(large), codes), np.vstack(small)


def _distinct(codes: Ints) -> tuple[Ints, Ints]:
    """Number the distinct rows of a table as they first appear, and return them too."""
    number = np.zeros(len(codes), dtype=np.intp)
    for column in codes.T:
        number = pd.factorize(number * (column.max(initial=0) + 2) + column + 1)[0]
    values = np.empty((number.max(initial=-1) + 1, codes.shape[1]), dtype=np.intp)
    values[number] = codes
    return number, values


def _by_kind(definitions: Ints) -> Iterator[tuple[Mask, Ints]]:
    """Yield each set of attributes that some subgroups fix, and the places of those."""
    kind, fixed = _distinct((definitions != ANY).astype(np.intp))
    for number, attributes in enumerate(fixed):
        yield attributes == 1, np.flatnonzero(kind == number)
