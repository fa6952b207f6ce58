"""What kind of values a column held in training, and how other values are brought to that kind.

Code inside a term gives no sign when its input changes type: ``smoke == 2`` is just false for text.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.frames import levels
from fairm_stats.frames.values import TRUTH_VALUES, is_numeric, numbers_among, tidy
from fairm_stats.wording import listing

_MAX_LABELS = 20  # of text, that are kept to check new data against; more may identify people


@dataclass(frozen=True)
class Kind:
    """The kind of a column.

    Attributes
    ----------
    name : str
        A key of `_CONVERSIONS`.
    labels : tuple
        The categories in order, or the values of text that has few.
    unit, zone : str or None
        The resolution of dates or durations, and the time zone. Python's dates have neither.
    """

    name: str
    labels: tuple[Any, ...] = ()
    unit: str | None = None
    zone: str | None = None

    def __post_init__(self) -> None:
        if self.name not in _CONVERSIONS or self.unit not in (None, "s", "ms", "us", "ns"):
            raise ValueError(f"{self} is no kind of column")


def kind_of_type(dtype: Any) -> Kind | None:
    """Return the kind that a type implies, or None if that depends on the values."""
    if dtype.kind in "biuf":
        return Kind("bools" if dtype.kind == "b" else "numbers")
    if dtype.kind not in "Mm" or isinstance(dtype, pd.ArrowDtype):
        return None
    empty = pd.Series([], dtype=dtype).dt
    if dtype.kind == "m":
        return Kind("durations", unit=empty.unit)
    if empty.tz is None:
        return Kind("dates", unit=empty.unit)
    offset = empty.tz.utcoffset(None)
    zone = str(empty.tz if offset is None else timezone(offset))
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError):  # a zone that has no name
        return None
    return Kind("dates", unit=empty.unit, zone=zone)


def kind_of(column: pd.Series, *, as_numbers: bool = False, in_order: bool = True) -> Kind | None:
    """Return the kind of a tidy column without gaps; None if it is empty, or of no known kind.

    Text that is used `as_numbers`, and spells numbers or bools, is those. Dask makes such text of
    any column of objects. Categories such as intervals are kept as their text, which serves only to
    put them `in_order`.
    """
    if column.empty:
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = tuple(map(levels.plain, column.cat.categories))
        name = "ordered categories" if column.cat.ordered else "categories"
        return Kind(name, labels) if in_order or labels == tuple(column.cat.categories) else None
    held = pd.api.types.infer_dtype(column)
    if held != "string":
        return Kind("dates") if held == "date" else kind_of_type(column.dtype)
    distinct = pd.Series(column.unique())
    if as_numbers and numbers_among(distinct).notna().all():
        return Kind("bools" if distinct.isin(list(TRUTH_VALUES)).all() else "numbers")
    return Kind("text", tuple(sorted(distinct)) if len(distinct) <= _MAX_LABELS else ())


def merged(parts: Sequence[Kind]) -> Kind:
    """Return the kind of a column from those of its parts."""
    first = parts[0]
    names = {part.name for part in parts}
    if names == {"bools", "numbers"}:
        return Kind("numbers")
    if names <= {"categories", "ordered categories"}:
        return replace(first, labels=tuple(levels.in_one_order([part.labels for part in parts])))
    if names == {"text"} and all(part.labels for part in parts):
        labels = sorted({label for part in parts for label in part.labels})
        return Kind("text", tuple(labels) if len(labels) <= _MAX_LABELS else ())
    return Kind("text") if "text" in names else first


def conformed(column: pd.Series, kind: Kind, name: str, *, in_order: bool) -> pd.Series:
    """Bring a tidy column to a kind, or refuse it. A new category has no place in an order."""
    present = column.dropna()
    if present.empty:
        return column
    try:
        column = _CONVERSIONS[kind.name](column, kind)
    except (ValueError, TypeError, OverflowError):
        raise ValueError(
            f"{name!r} held {kind.name} in training, but here it holds {column.dtype} values such "
            f"as {listing(list(map(levels.plain, present.unique()[:3])))}. {_CURES[kind.name]}"
        ) from None
    if not kind.labels or column.dtype.kind == "M":
        return column
    seen = list(map(levels.plain, column.dropna().unique()))
    if in_order and kind.name != "text":
        levels.encode(pd.Series(seen, dtype=object), kind.labels, name)
    elif set(seen).isdisjoint(kind.labels):
        warn(
            f"{name!r} holds {listing(seen)}, and in training it held {listing(kind.labels)}. If "
            "those mean the same, recode them.",
            DataWarning,
        )
    return column


def with_constants(column: pd.Series, constants: Collection[float]) -> pd.Series:
    """Restore any of the constants that single precision rounded, as it does 0.2."""
    if column.dtype.kind != "f":
        return column
    for constant in constants:
        with np.errstate(over="ignore"):
            rounded = float(np.float32(constant))
        if rounded != constant and 0 < abs(rounded) < np.inf:
            column = column.mask(column.abs() == abs(rounded), np.sign(column) * abs(constant))
    return column


def _to_numbers(column: pd.Series, kind: Kind) -> pd.Series:
    if column.dtype.kind in "Mm":
        raise TypeError
    if not is_numeric(column):
        labels = column.astype(object).map(lambda label: TRUTH_VALUES.get(label, label))
        column = tidy(pd.to_numeric(labels))
    return column.astype(np.int64) if column.dtype == bool else column


def _to_bools(column: pd.Series, kind: Kind) -> pd.Series:
    """Leave shares as numbers, with which one may predict for a mixed group."""
    numbers = _to_numbers(column, kind)
    if not numbers.dropna().between(0, 1).all():
        raise ValueError
    return numbers.astype(bool) if numbers.isin((0, 1)).all() else numbers


def _to_text(column: pd.Series, kind: Kind) -> pd.Series:
    """Spell out numbers, unless that could be done in two ways, as with '07'."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = tidy(column.astype(object))
    if pd.api.types.infer_dtype(column) == "date":
        return pd.to_datetime(column)  # which compares with text, as Python's dates do not
    if not is_numeric(column):
        return column
    numbers = numbers_among(pd.Series(kind.labels, dtype=object))
    label_of = {n: label for n, label in zip(numbers, kind.labels, strict=True) if not np.isnan(n)}
    if not label_of or len(label_of) < numbers.count():
        raise ValueError
    return column.map(lambda n: label_of.get(n, str(n).removesuffix(".0")), na_action="ignore")


def _to_categories(column: pd.Series, kind: Kind) -> pd.Series:
    """Give the training's categories in their order, and any new ones after them."""
    ordered = kind.name == "ordered categories"
    if kind_of(column) == kind:
        return column
    codes, distinct = pd.factorize(column)
    labels = [levels.as_in_training(levels.plain(value), kind.labels) for value in distinct]
    categories = list(dict.fromkeys([*kind.labels, *labels]))
    places = np.array([*map(categories.index, labels), levels.UNKNOWN])
    for place, value in zip(places, distinct, strict=False):
        if isinstance(value, pd.Interval | pd.Timestamp | pd.Period):
            categories[place] = value
    return pd.Series(pd.Categorical.from_codes(places[codes], categories, ordered))


def _to_dates(column: pd.Series, kind: Kind) -> pd.Series:
    """Parse only ISO 8601, since 01/02 may be either of two days."""
    if column.dtype.kind != "M":
        column = pd.to_datetime(_not_numbers(column), format="ISO8601", utc=_has_zones(column))
    if (column.dt.tz is None) != (kind.zone is None):
        raise ValueError
    if kind.unit is None:
        return column.dt.date
    return (column if kind.zone is None else column.dt.tz_convert(kind.zone)).dt.as_unit(kind.unit)


def _has_zones(column: pd.Series) -> bool:
    return pd.Timestamp(column.dropna().iloc[0]).tz is not None


def _to_durations(column: pd.Series, kind: Kind) -> pd.Series:
    if column.dtype.kind != "m":
        column = pd.to_timedelta(_not_numbers(column))
    return column.dt.as_unit(kind.unit)


def _not_numbers(column: pd.Series) -> pd.Series:
    """Refuse numbers, which pandas would take for nanoseconds."""
    if numbers_among(column).notna().any():
        raise TypeError
    return column.astype(object)


_CONVERSIONS = {
    "numbers": _to_numbers,
    "bools": _to_bools,
    "text": _to_text,
    "categories": _to_categories,
    "ordered categories": _to_categories,
    "dates": _to_dates,
    "durations": _to_durations,
}
_CURES = dict.fromkeys(_CONVERSIONS, "Give it the labels that it had in training.") | {
    "numbers": "Convert it with pd.to_numeric, and any text for missing to NaN.",
    "bools": "Recode it as True and False.",
    "dates": "Convert it with pd.to_datetime, with a time zone only if training had one.",
    "durations": "Convert it with pd.to_timedelta.",
}
