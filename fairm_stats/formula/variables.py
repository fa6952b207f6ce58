"""Learn whether each source in a formula is numbers or a factor, and read it as that.

patsy fails on pandas' nullable types, and makes dummies of dates and of numbers held as objects.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from fairm_stats._typing import Floats
from fairm_stats.formula.expression import Result
from fairm_stats.formula.parse import Source, required_by
from fairm_stats.formula.r_functions import FactorLevels, Reference
from fairm_stats.frames import levels
from fairm_stats.frames.limits import MAX_LEVELS
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import as_numbers, is_numeric, numbers_among, why_not_a_factor
from fairm_stats.wording import listing

# Beyond these counts, labels are taken as a factor only if the user says so.
_MAX_TEXT_LEVELS = 100
_MAX_SPARSE_LEVELS = 20


def label(source: Source) -> str:
    """Return a column's name, or an expression's code."""
    return source if isinstance(source, str) else source.code


def evaluate(source: Source, table: Table) -> Result:
    """Compute a source's value for each row."""
    return Result(table.column(source)) if isinstance(source, str) else source.evaluate(table)


@dataclass
class Variable:
    """A source as the training data showed it.

    Attributes
    ----------
    name : str
        Its name in the design's columns.
    source : str or Expression
        Where its values come from.
    width : int
        The number of columns of a numeric variable.
    levels : tuple or None
        The levels of a factor.
    contrasts : tuple of ndarray
        The codings of a factor that the terms use, each with a row per level.
    """

    name: str
    source: Source
    width: int = 1
    levels: tuple[Any, ...] | None = None
    contrasts: tuple[Floats, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether it is a numeric column of the data, used as it is."""
        return self.levels is None and isinstance(self.source, str)

    def read(self, table: Table) -> Floats:
        """Return a factor's codes, of shape (n,), or else numbers of shape (n, width)."""
        values = evaluate(self.source, table).values
        if self.levels is not None:
            return levels.encode(values, self.levels, self.name)
        numbers = as_numbers(values, self.name)
        if numbers.shape[1] != self.width:
            raise ValueError(
                f"{self.name!r} gives {numbers.shape[1]} columns here, but {self.width} in "
                "training. Make it give the same columns for any rows."
            )
        return numbers

    def read_with_gaps(self, table: Table, *, optional: bool = False) -> Floats:
        """Read the rows that have its columns. The others get NaN, or the code `levels.UNKNOWN`.

        So does whatever cannot be read of an `optional` variable.
        """
        rows = table.having(required_by([self.source]))
        if rows is table and not optional:
            return self.read(table)
        values: Floats = np.full(len(table.frame), levels.UNKNOWN)
        if self.levels is None:
            values = np.full((len(table.frame), self.width), np.nan)
        if len(rows) and optional:
            with suppress(ValueError):
                values[rows.row_numbers] = self._read_where_possible(rows)
        elif len(rows):
            values[rows.row_numbers] = self.read(rows)
        return values[table.row_numbers]

    def _read_where_possible(self, table: Table) -> Floats:
        """Take an unseen level, text or an infinity for a gap, so that it spoils no other row."""
        values = evaluate(self.source, table).values
        if self.levels is not None:
            return levels.encode(values, self.levels, self.name, strict=False)
        if not is_numeric(values):
            values = numbers_among(values)
        numbers = np.asarray(values, dtype=float).reshape(len(table), self.width)
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def coded(self, values: Floats, contrast: int | None) -> Floats:
        """Turn what was read into columns: a factor's by one of its contrasts."""
        if contrast is None:
            return values
        columns = self.contrasts[contrast][values]
        columns[values == levels.UNKNOWN] = np.nan
        return columns

    def read_response(self, table: Table) -> Floats:
        """Return a new vector of the numbers or, for two classes, of 0 and 1."""
        return self.read(table).ravel().astype(float) if len(table) else np.empty(0)


@dataclass(frozen=True)
class Profile:
    """What some rows show of a source: labels if `seen` is set, else `width` numbers.

    Only labels count the `rows` that have a value.
    """

    width: int = 1
    seen: levels.DistinctValues | None = None
    marked: bool = False
    contrast: Any = None
    declared: Any = None
    rowwise: bool = True
    rows: int = 0


_ONE_NUMBER = Profile()


def profile_of(source: Source, table: Table, *, as_labels: bool = False) -> Profile | None:
    """Look at a source in the rows that have its columns; None if there are none."""
    if isinstance(source, str) and table.is_native(source) and not as_labels:
        return _ONE_NUMBER
    if not len(table := table.having(required_by([source]))):
        return None
    name = label(source)
    result = evaluate(source, table)
    width = 1
    seen = None
    if is_numeric(result.values) and not result.marked:
        width = as_numbers(result.values, name).shape[1]
    if width == 1 and (as_labels or result.marked or not is_numeric(result.values)):
        distinct = levels.factorize(result.values, name)[1]
        seen = levels.DistinctValues.of(result.values, distinct[: MAX_LEVELS + 1])
    rowwise = isinstance(source, str) or source.is_rowwise(table, result)
    return Profile(width, seen, result.marked, result.contrast, result.levels, rowwise, len(table))


def is_bool(source: Source, table: Table) -> bool:
    """Tell whether a source gives True and False, unmarked as a factor."""
    if isinstance(source, str) and table.is_native(source):
        return table.dtype(source).kind == "b"
    if not len(table):
        return False
    result = evaluate(source, table)
    return not result.marked and result.values.dtype.kind == "b"


def learn_predictor(source: Source, profiles: Sequence[Profile]) -> Variable:
    """Merge the profiles of a predictor. Without any, it is one column of gaps."""
    name = label(source)
    first = profiles[0] if profiles else _ONE_NUMBER
    seen = [profile.seen for profile in profiles if profile.seen is not None]
    if not seen:
        return Variable(name, source, first.width)
    found = levels.ordered(seen)
    # A contrast from C() may name or count any of the declared levels.
    free = first.contrast is None or isinstance(first.contrast, Reference)
    if isinstance(first.declared, FactorLevels) and free:
        found = _occurring(first.declared, found, name)
    elif first.declared is not None:
        found = list(first.declared)
    if not first.marked:
        n_rows = sum(profile.rows for profile in profiles)
        _check_is_factor(found, name, n_rows, is_text=seen[0].categories is None)
    if len(found) > MAX_LEVELS:
        raise ValueError(
            f"{name!r} has more than {MAX_LEVELS:,} levels, the limit for a factor. "
            "Group its levels, or leave it out."
        )
    labels = tuple(dict.fromkeys(map(levels.plain, found)))
    levels.warn_of_lookalikes(labels, name)
    if not isinstance(source, str):
        source = source.without_coding()
    return Variable(name, source, levels=labels)


def _occurring(declared: Sequence[Any], found: list[Any], name: str) -> list[Any]:
    """Keep the declared levels that some row has, in their order."""
    labels = list(dict.fromkeys(map(levels.plain, declared)))
    positions = levels.encode(pd.Series(found, dtype=object), labels, name)
    return [labels[position] for position in np.unique(positions)]


def _check_is_factor(found: list[Any], name: str, n_rows: int, *, is_text: bool) -> None:
    """Refuse to make dummies, unasked, of numbers, dates or identifiers."""
    if is_text and (problem := why_not_a_factor(found, name)):
        raise ValueError(problem)
    sparse = len(found) > max(_MAX_SPARSE_LEVELS, n_rows / 2) or len(found) == n_rows > 5
    if sparse or (is_text and len(found) > _MAX_TEXT_LEVELS):
        term = name if name.isidentifier() else f"Q({name!r})"
        count = f"{len(found):,}" if len(found) <= MAX_LEVELS else f"over {MAX_LEVELS:,}"
        raise ValueError(
            f"{name!r} looks like an identifier: it has {count} distinct values in {n_rows:,} rows "
            f"({listing(found[:3])}, ...). Leave it out, as in 'y ~ . - {term}', or wrap it in "
            "C() to treat it as a factor."
        )


def learn_response(source: Source, profiles: Sequence[Profile], *, binary: bool) -> Variable:
    """Merge the profiles of the response; a binary one becomes a factor of two levels."""
    name = label(source)
    first = profiles[0]
    if first.width != 1:
        raise ValueError(f"The response {name!r} has {first.width} columns. Give a single one.")
    if not binary:
        return Variable(name, source)
    found = levels.ordered([profile.seen for profile in profiles if profile.seen is not None])
    if len(found) == 1:
        raise constant_response(name, levels.plain(found[0]))
    declared = [*map(levels.plain, found if first.declared is None else first.declared)]
    classes = _occurring(declared, found, name)
    if len(classes) != 2:
        raise ValueError(
            f"A binary response needs two classes, but {name!r} has {listing(classes)}. "
            "Recode it as 0 and 1, or use family='gaussian'."
        )
    reference = _reference(first.contrast, declared, name)
    if reference is not None:
        classes.sort(key=lambda level: level != reference)
    elif classes == [1, 0] and not isinstance(first.declared, FactorLevels):
        classes.reverse()
    return Variable(name, source, levels=tuple(classes))


def _reference(contrast: Any, declared: list[Any], name: str) -> Any:
    """Return the level that ``relevel`` or ``Treatment`` makes the reference, or None."""
    chosen = isinstance(contrast, patsy.Treatment) and contrast.reference is not None
    if not (chosen or isinstance(contrast, Reference)):
        return None
    try:
        coding = contrast.code_without_intercept(declared).matrix
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"The reference in the response {name!r} is not among its classes, "
            f"{listing(declared)}: {getattr(error, 'message', error)}."
        ) from error
    return declared[int(np.argmin(coding.sum(axis=1)))]


def constant_response(name: str, value: Any) -> ValueError:
    """Make the error for a response that does not vary."""
    return ValueError(
        f"The response {name!r} is constant: it is {value!r} in every row used, so there is "
        "nothing to predict. Check the column, the subset and the missing values."
    )
