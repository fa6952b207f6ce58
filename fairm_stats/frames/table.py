"""A read-only view of the caller's data, by column name and row position.

pandas' own dropna and to_numpy would each copy a whole wide frame.
"""

from __future__ import annotations

import copy
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.frames.messages import unknown_column
from fairm_stats.frames.values import check_finite, from_arrow, tidy
from fairm_stats.wording import listing

_CELLS_PER_READ = 2**20


def is_dask_frame(obj: Any) -> bool:
    """Tell whether `obj` is a Dask DataFrame, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(obj, module.DataFrame)


def as_frame(data: Any) -> pd.DataFrame:
    """Turn anything with named columns into a pandas DataFrame."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask_frame(data):
        raise TypeError("This step needs its data in memory. Call .compute() on the Dask frame.")
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(from_arrow(data))
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping):
        single_row = len(data) > 0 and all(map(pd.api.types.is_scalar, data.values()))
        data = [dict(data)] if single_row else dict(data)
    elif not (isinstance(data, np.ndarray) and data.dtype.names):
        raise TypeError(
            "data must have named columns (a pandas or polars DataFrame, or a dict of arrays), "
            f"not be a {type(data).__name__}."
        )
    return pd.DataFrame(data)


class Table:
    """Some rows of a frame, and of any arrays attached to it.

    Nothing is copied until it is read. Columns go by the text of their names.

    Attributes
    ----------
    positions : dict
        The frame's own columns, in order, each with its position.
    """

    def __init__(self, data: Any) -> None:
        self.frame = as_frame(data)
        names = [str(name) for name in self.frame.columns.tolist()]
        self.positions = {name: position for position, name in enumerate(names)}
        if len(self.positions) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            raise ValueError(
                f"The data has duplicate column names: {listing(repeated)}. Rename or drop them."
            )
        self._native = {
            name
            for name, dtype in zip(names, self.frame.dtypes.tolist(), strict=True)
            if isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        }
        self._levels = {str(n): i for i, n in enumerate(self.frame.index.names) if n is not None}
        self._attached: dict[str, pd.Series] = {}
        self._looked_up: dict[str, pd.Series] = {}  # views of the frame, which are slow to make
        self._rows: Ints | slice = slice(None)
        self._complete = frozenset[str]()  # the columns that are known to have no gap in these rows

    def __len__(self) -> int:
        return len(self.frame if isinstance(self._rows, slice) else self._rows)

    @property
    def index(self) -> pd.Index:
        """A copy of the rows' labels."""
        return self.frame.index[self._rows].copy(deep=True)

    @property
    def index_names(self) -> list[str]:
        """The named levels of the index, which can be read as columns."""
        return list(self._levels)

    @property
    def row_numbers(self) -> Ints:
        """The rows' positions in the frame."""
        return np.arange(len(self.frame))[self._rows]

    def take(self, rows: Ints | Mask) -> Table:
        """Narrow the view to some of its rows."""
        view = copy.copy(self)
        view._rows = self.row_numbers[rows]
        return view

    def attach(self, values: pd.Series, name: str) -> str:
        """Add values for all the frame's rows as a column, and return the name it got."""
        if len(values) != len(self.frame):
            raise ValueError(
                f"{name!r} has {len(values):,} values, but the data has {len(self.frame):,} "
                "rows. Give one value per row."
            )
        while self.has(name):
            name += "_"
        self._attached[name] = values
        return name

    def has(self, name: str) -> bool:
        """Tell whether a column exists."""
        return self.in_frame(name) or name in self._attached

    def in_frame(self, name: str) -> bool:
        """Tell whether the frame itself has a column, or a level of its index, of that name."""
        return name in self.positions or name in self._levels

    def require(self, names: Iterable[str]) -> None:
        """Check that the columns exist."""
        for name in names:
            if not self.has(name):
                raise unknown_column(name, self.positions)

    def is_native(self, name: str) -> bool:
        """Tell whether a column holds NumPy numbers, which `copy_into` reads in bulk."""
        return name in self._native

    def _raw(self, name: str) -> Any:
        if name in self._attached:
            return self._attached[name]
        if name in self.positions:
            if name not in self._looked_up:
                self._looked_up[name] = self.frame.iloc[:, self.positions[name]]
            return self._looked_up[name]
        return self.frame.index.get_level_values(self._levels[name])

    def as_held(self, name: str) -> pd.Series:
        """Return a copy of a column in its own type, indexed from 0."""
        column = self._raw(name)
        return pd.Series(column.array[self._rows], dtype=column.dtype, copy=True)

    def copied(self, names: Sequence[str]) -> pd.DataFrame:
        """Return a copy of some columns in their own types, indexed from 0."""
        self.require(names)
        return pd.DataFrame({name: self.as_held(name) for name in names}, pd.RangeIndex(len(self)))

    def column(self, name: str) -> pd.Series:
        """Return a tidy copy of a column, indexed from 0."""
        return tidy(self.as_held(name))

    def gaps(self, names: Sequence[str]) -> tuple[list[str], Mask]:
        """Return those of some columns that lack a value, and a mask of their gaps, row by row."""
        self.require(names)
        unknown = [name for name in dict.fromkeys(names) if name not in self._complete]
        found: dict[str, Mask] = {}
        native = [name for name in unknown if name in self._native]
        for part, block in self._blocks(native):
            if (gaps := np.isnan(block)).any():
                found |= dict(zip(native[part], gaps.T, strict=True))
        for name in unknown:
            if name not in self._native:
                found[name] = self.column(name).isna().to_numpy()
        found = {name: gaps for name, gaps in found.items() if gaps.any()}
        if unknown:
            self._complete |= set(unknown).difference(found)
        return list(found), np.array([*found.values()], dtype=bool).reshape(len(found), len(self)).T

    def having(self, names: Sequence[str]) -> Table:
        """Narrow the view to the rows that have a value in each of these columns."""
        incomplete, gaps = self.gaps(names)
        if not incomplete:
            return self
        view = self.take(np.flatnonzero(~gaps.any(axis=1)))
        view._complete |= set(incomplete)
        return view

    def extremes(self, names: Sequence[str]) -> Floats:
        """Return the least and the greatest value of each column; NaN where it is not numeric."""
        found = np.full((2, len(names)), np.nan)
        native = np.flatnonzero([name in self._native for name in names])
        for part, block in self._blocks([names[j] for j in native.tolist()]):
            found[:, native[part]] = np.fmin.reduce(block), np.fmax.reduce(block)
        for j, name in enumerate(names):
            if name not in self._native and self.dtype(name).kind in "iuf":
                found[:, j] = self.column(name).agg(["min", "max"])
        return found

    def absolute_sums(self, names: Sequence[str]) -> Floats:
        """Add up the sizes of each column's values; 0 where it does not hold NumPy numbers."""
        sums = np.zeros(len(names))
        native = np.flatnonzero([name in self._native for name in names])
        for part, block in self._blocks([names[j] for j in native.tolist()]):
            sums[native[part]] = np.fmax(np.abs(block), 0).sum(axis=0)
        return sums

    def dtype(self, name: str) -> Any:
        """Return the type in which a column is held."""
        return self._raw(name).dtype

    def copy_into(self, out: Floats, targets: Sequence[int], names: Sequence[str]) -> None:
        """Write native columns into the columns `targets` of `out`; gaps are NaN."""
        for part, block in self._blocks(names):
            if np.isinf(block).any():
                for name, column in zip(names[part], block.T, strict=True):
                    check_finite(column[~np.isnan(column)], name)
            out[:, _as_slice(targets[part])] = block

    def _blocks(self, names: Sequence[str]) -> Iterator[tuple[slice, Floats]]:
        """Read native columns a few at a time, so that no temporary is large."""
        step = max(1, _CELLS_PER_READ // max(1, len(self.frame)))
        for start in range(0, len(names), step):
            part = slice(start, start + step)
            positions = _as_slice([self.positions[name] for name in names[part]])
            yield part, self.frame.iloc[:, positions].to_numpy(float)[self._rows]


def _as_slice(positions: Sequence[int]) -> Any:
    """Replace consecutive positions by a slice, which indexes without a copy."""
    start, stop = positions[0], positions[-1] + 1
    return slice(start, stop) if list(positions) == list(range(start, stop)) else positions
