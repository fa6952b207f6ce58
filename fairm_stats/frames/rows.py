"""Read the arguments that hold something for each row: a subset, labels or values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fairm_stats.frames.table import Table
from fairm_stats.frames.values import from_arrow


class NoRows(ValueError):
    """No row can be used. That is no error in one partition of many."""


def select_rows(table: Table, subset: Any) -> Table:
    """Keep the rows of ``data.loc[subset]``."""
    if subset is None:
        return table
    advice = "subset must be one True or False per row, or a list of index labels"
    if not isinstance(subset, slice):
        if np.ndim(subset) != 1:
            raise TypeError(f"{advice}, not {subset!r:.60}.")
        values = np.asarray(subset)
        flags = values.dtype.kind in "iuf" and np.isin(values, (0, 1)).all()
        if flags and len(values) == len(table) > 2:
            raise ValueError(f"{advice}, but it holds 0 and 1. Convert it with .astype(bool).")
    positions = pd.Series(np.arange(len(table)), index=table.frame.index)
    try:
        return table.take(positions.loc[subset].to_numpy())
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(f"{advice}: {error!s:.200}") from error


def check_aligned(index: pd.Index, values: Any, name: str) -> None:
    """Refuse a pandas object whose rows are labelled differently from the data's."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if labelled and len(values) == len(index) and not values.index.equals(index):
        raise ValueError(
            f"The index of {name} differs from that of the other data. Align them with "
            f".reindex(), or pass {name}.to_numpy() to match rows by position."
        )


def as_series(values: Any, name: str) -> pd.Series:
    """Turn one value per row into a Series, keeping any category order."""
    if hasattr(values, "__dask_graph__"):
        raise TypeError(f"{name} is a Dask collection. Make it a column of the data instead.")
    return pd.Series(from_arrow(values) if hasattr(values, "to_pandas") else values)


def name_of(values: Any, default: str) -> str:
    """Return the name of a Series, or `default` if it has none."""
    name = getattr(values, "name", None)
    return default if name is None or name == "" else str(name)


def attach_values(table: Table, values: Any, role: str) -> str:
    """Make a column of one value per row, and return its name."""
    check_aligned(table.frame.index, values, role)
    name = name_of(values, role)
    series = as_series(values, role)
    # data["e"] is the column e, which '.' leaves out.
    named = name in table.positions and hasattr(values, "name")
    if named and table.frame.iloc[:, table.positions[name]].equals(series):
        return name
    return table.attach(series, name)
