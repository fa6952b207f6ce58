"""Prepare a table as a boosted model takes it, with gaps, categories and text, for the screen."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints, Mask
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import is_numeric, numbers_among

# Such a table may have a factor of any number of levels, down to an identifier. The screen sees the
# commonest ones, and all others as one.
_MOST_LEVELS = 50
_FEWEST_ROWS = 5  # of a level
_FEW_LEVELS = 8  # the search for proxies pays for each column, so it misses a factor of many more


class Owners(NamedTuple):
    """The input column behind each of the new `columns`, and those whose levels were `lumped`."""

    columns: Ints
    lumped: Mask


def for_screening(frame: pd.DataFrame) -> tuple[pd.DataFrame, Owners]:
    """Make a factor or numbers of each column, and add ``is.na(x)`` for each column with gaps."""
    table = Table(frame.reset_index(drop=True))
    names = list(table.positions)
    columns = {}
    lumped = np.zeros(len(names), dtype=bool)
    for j, name in enumerate(names):
        columns[name] = column = table.column(name)
        if not is_numeric(column) and column.dtype.kind not in "mM":
            numbers = _as_numbers(column)
            columns[name], lumped[j] = _as_factor(column) if numbers is None else (numbers, False)
    incomplete, gaps = table.gaps(names)
    for name, own in zip(incomplete, gaps.T, strict=True):
        label = f"is.na({name})"
        while label in columns:
            label += "_"
        columns[label] = pd.Series(own)
    owners = [*range(len(names)), *(table.positions[name] for name in incomplete)]
    return pd.DataFrame(columns), Owners(np.array(owners), lumped)


def _as_numbers(column: pd.Series) -> pd.Series | None:
    """Return many levels as numbers, if they are ordered or most of them are numbers."""
    if column.nunique() <= _FEW_LEVELS:
        return None
    if getattr(column.dtype, "ordered", False):
        return column.cat.codes.where(column.notna())
    numbers = numbers_among(column)
    return numbers if 2 * numbers.nunique() > column.nunique() else None


def _as_factor(column: pd.Series) -> tuple[pd.Series, bool]:
    """Return categories, and whether any were lumped together."""
    labels = column.astype(object).map(str, na_action="ignore")
    counts = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    common = counts.index[counts >= _FEWEST_ROWS][:_MOST_LEVELS]
    rare = labels.notna() & ~labels.isin(common)
    if rare.any():  # numbers beside one word would be taken for a column that was misread
        labels = labels.map("level {}".format, na_action="ignore").mask(rare, "other")
    return labels.astype("category"), bool(rare.any())
