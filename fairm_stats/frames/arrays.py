"""Give names to the columns of plain arrays, so that they are read like any frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats.frames.rows import as_series, check_aligned, name_of
from fairm_stats.frames.table import Table, as_frame

_CONSTANT_NAMES = ("const", "Intercept")


@dataclass(frozen=True)
class Exog:
    """The columns of the training `exog`, by which later arrays are read.

    Attributes
    ----------
    names : tuple of str
        The predictors, in order.
    named : bool
        Whether the caller named them.
    constant : int or None
        The position that a column of ones had among them.
    """

    names: tuple[str, ...]
    named: bool
    constant: int | None

    @classmethod
    def of(cls, exog: Any) -> Exog:
        """Name the columns, and find the one that is the intercept."""
        frame, named = _exog_frame(exog)
        names = list(Table(frame).positions)
        first_row = frame.iloc[:1].to_numpy(object, na_value=0).ravel()
        constant = None
        for position in np.flatnonzero(first_row == 1).tolist():
            eligible = not named or names[position] in _CONSTANT_NAMES
            if eligible and (frame.iloc[:, position].dropna() == 1).all():
                constant = position
                del names[position]
                break
        if not names:
            raise ValueError("exog has no predictors. Give at least one column that is not ones.")
        return cls(tuple(names if named else _numbered(len(names))), named, constant)

    def frame(self, exog: Any) -> pd.DataFrame:
        """Label new data: by its own names if both it and the training data had names."""
        if isinstance(exog, pd.Series) and set(self.names) <= set(map(str, exog.index)):
            return as_frame(exog)
        frame, named = _exog_frame(exog)
        if named and (self.named or set(self.names) <= set(map(str, frame.columns))):
            return frame
        names = list(self.names)
        widths = [len(names)] if self.constant is None else [len(names), len(names) + 1]
        if len(names) > 1 and np.ndim(exog) == 1 and len(frame) in widths:
            frame = frame.T.reset_index(drop=True)
        if frame.shape[1] not in widths:
            raise ValueError(
                f"exog has {frame.shape[1]:,} column(s), but the model has {len(names):,} "
                "predictor(s). Give the columns that it was fitted on, in the same order."
            )
        if self.constant is not None and frame.shape[1] > len(names):
            names.insert(self.constant, "const")
        frame = frame.copy(deep=False)
        frame.columns = pd.Index(names)
        return frame


def attach_endog(exog: Exog, data: Any, endog: Any, env: Any) -> tuple[Table, str]:
    """Put `endog` beside the predictors; return the table and the response's name in it."""
    frame = exog.frame(data)
    if not isinstance(data, pd.Series | pd.DataFrame):
        for other in (endog, env):
            if isinstance(other, pd.Series | pd.DataFrame) and len(other) == len(frame):
                frame = frame.copy(deep=False)
                frame.index = other.index
                break
    check_aligned(frame.index, endog, "endog")
    if not isinstance(endog, pd.Series) and np.ndim(endog) != 1:
        if np.ndim(endog) != 2 or np.shape(endog)[1] != 1:
            raise ValueError(f"endog must be one column, but its shape is {np.shape(endog)}.")
        column, named = _exog_frame(endog)
        endog = column.iloc[:, 0].rename(column.columns[0] if named else None)
    table = Table(frame)
    return table, table.attach(as_series(endog, "endog"), name_of(endog, "y"))


def _numbered(count: int) -> list[str]:
    return [f"x{number}" for number in range(1, count + 1)]


def _exog_frame(exog: Any) -> tuple[pd.DataFrame, bool]:
    """Wrap predictors in a frame without copying them, and tell whether they have names."""
    if isinstance(exog, pd.Series):
        return exog.to_frame(), exog.name is not None
    if hasattr(exog, "toarray"):
        raise TypeError("exog is a sparse matrix. Convert it with .toarray().")
    structured = isinstance(exog, np.ndarray) and exog.dtype.names
    if structured or isinstance(exog, dict) or hasattr(exog, "columns"):
        frame = as_frame(exog)
        return frame, not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    if np.ndim(exog) not in (1, 2):
        raise ValueError(f"exog must have rows and columns, but its shape is {np.shape(exog)}.")
    values = list(exog) if isinstance(exog, list | tuple) else np.asanyarray(exog)
    return pd.DataFrame(values, copy=False), False
