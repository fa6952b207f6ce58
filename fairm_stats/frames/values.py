"""Read one column's values as numbers, and recognise text that is not what it seems."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from fairm_stats._typing import Floats
from fairm_stats.wording import listing

_NUMBER = re.compile(
    r"[(<>]?\s*[-+\u2212]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*"
    r"([eE][-+]?\d+)?\s*[%$€£¥]?[-)]?"
)
_WITH_UNIT = re.compile(_NUMBER.pattern + r"\s*°?[^\W\d]{1,5}(/\w{1,3})?")
# A few values such as '5 mg' and '10 mg' are a factor; many are a measurement.
_MAX_LEVELS_WITH_UNIT = 12
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}-(0[1-9]|1[0-2])|\d{1,2}:\d\d"
    rf"|\d{{1,2}}\.?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}})([T\s:,].*)?",
    re.IGNORECASE,
)
_CLASS = re.compile(
    r"\d+\s*(\+|or (more|less|fewer|over)|and (over|above|up)|plus)"
    r"|([<>]=?|[≤≥]|over|under|more than)\s*\d+|\d+\s*(-|\u2013|to)\s*\d+",
    re.IGNORECASE,
)
_MAX_CLASSES = 20
# One such label among a few whole numbers is a level: the grades K, 1, 2, or 5, 6, 7p, other.
_GRADE = re.compile(r"\d*[a-z]|others?", re.IGNORECASE)
_MAX_GRADES = 8
_TIDY = {np.dtype(float), np.dtype(np.int64), np.dtype(bool)}
_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "nan", "null"}
# Dask turns a column of True, False and gaps into this text.
TRUTH_VALUES = {"False": False, "True": True}
LONGEST_EXACT = 2**53  # beyond it, floats skip whole numbers
_WHOLE = re.compile(r"-?(0|[1-9]\d*)")


def tidy(column: pd.Series) -> pd.Series:
    """Give numbers a 64-bit NumPy type however they are held, and leave the rest."""
    if isinstance(column.dtype, np.dtype) and column.dtype in _TIDY:
        return column
    if isinstance(column.dtype, pd.ArrowDtype):
        column = from_arrow(column.array.__arrow_array__())
    kind = column.dtype.kind
    if column.dtype == object:
        types = set(map(type, column.dropna().to_numpy()))
        if StataMissingValue in types:
            return tidy(column.mask(column.map(type) == StataMissingValue))
        kind = _kind_of_objects(types)
    if kind not in "biuf":
        return column
    if kind == "f" or column.isna().any():
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if kind == "b":
        return pd.Series(column.to_numpy(bool))
    fits = column.empty or (column.min() >= -(2**63) and column.max() < 2**63)
    return pd.Series(column.to_numpy(np.int64)) if fits else pd.Series(column.tolist())


def from_arrow(data: Any) -> Any:
    """Convert a polars or Arrow table or column to pandas."""
    try:
        converted = data.to_pandas()
    except ImportError:  # polars without pyarrow
        if hasattr(data, "columns"):
            return pd.DataFrame(data.to_dict(as_series=False))
        return pd.Series(data.to_list())
    if isinstance(converted, pd.Series):
        return _sort_categories(_with_all_digits(converted, data))
    for name in converted.select_dtypes("category"):
        converted[name] = _sort_categories(converted[name])
    floats = converted.select_dtypes(float)
    for name in floats.columns[floats.abs().max() >= LONGEST_EXACT]:
        converted[name] = _with_all_digits(converted[name], data[name])
    return converted


def _with_all_digits(column: pd.Series, original: Any) -> pd.Series:
    """Restore long integers, which the conversion rounds to floats if some are null."""
    if column.dtype != float or not column.abs().max() >= LONGEST_EXACT:
        return column
    values = original.to_pylist() if hasattr(original, "to_pylist") else original.to_list()
    return pd.Series(values, column.index, object, column.name)


def _sort_categories(column: pd.Series) -> pd.Series:
    """Sort an unordered Arrow dictionary, whose order is only that of first appearance."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _kind_of_objects(types: set[type]) -> str:
    """Find the NumPy kind that the types in an object column share."""
    for kind, family in ("b", (bool, np.bool_)), ("i", Integral), ("f", (Real, Decimal, np.bool_)):
        if all(issubclass(found, family) for found in types):
            return kind
    return "O"


def is_numeric(values: Any) -> bool:
    """Tell whether tidy values are numbers; bools are."""
    return values.dtype.kind in "biuf"


def as_numbers(values: Any, name: str) -> Floats:
    """Return tidy values as a finite (n, width) array, or say why they are not one."""
    if not is_numeric(values):
        labels = np.asarray(values, dtype=object)
        distinct = pd.unique(labels.ravel()).tolist()
        if all(map(_is_an_object_on_dask, distinct)):
            return numbers_among(pd.Series(labels.ravel())).to_numpy().reshape(len(labels), -1)
        raise ValueError(
            why_not_a_factor(distinct, name, factor_allowed=False)
            or f"{name!r} must hold numbers, but holds {listing(distinct)}. Convert it to "
            "numbers or, if it is a response with two classes, use family='binomial'."
        )
    numbers = np.asarray(values, dtype=float).reshape(len(values), -1)
    check_finite(numbers, name)
    return numbers


def _is_an_object_on_dask(label: Any) -> bool:
    """Tell whether a label is the text that Dask makes of a bool or a whole number."""
    return isinstance(label, str) and (label in TRUTH_VALUES or bool(_WHOLE.fullmatch(label)))


def numbers_among(values: pd.Series) -> pd.Series:
    """Read each label that is a number or a truth value, and give NaN for the others."""
    labels = values.astype(object).map(lambda label: TRUTH_VALUES.get(label, label))
    return pd.to_numeric(labels, errors="coerce").astype(float)


def check_finite(numbers: Floats, name: str) -> None:
    """Refuse infinities, and the NaN that a term computes from complete rows."""
    if np.isfinite(numbers).all():
        return
    infinite = np.isinf(numbers).any()
    problem, example = ("infinite", "log(0)") if infinite else ("undefined (NaN)", "log(-1)")
    count = (~np.isfinite(numbers)).reshape(len(numbers), -1).any(axis=1).sum()
    raise ValueError(
        f"{name!r} is {problem} in {count:,} row(s), such as {example} gives. Correct the data "
        "or the term, or set those values to NaN in the data to treat them as missing."
    )


def why_not_a_factor(
    distinct: Sequence[Any], name: str, *, factor_allowed: bool = True
) -> str | None:
    """Explain what values that would be taken for labels really are, if anything else."""
    ending = ", or wrap it in C() to treat it as a factor." if factor_allowed else "."
    if any(isinstance(value, complex) for value in distinct):
        return f"{name!r} holds complex numbers. Use their real and imaginary parts{ending}"
    texts = {value: str(value).strip() for value in distinct}
    classes = [text for text in texts.values() if not text.isdigit()]
    if (
        classes
        and len(texts) <= _MAX_CLASSES
        and all(map(_CLASS.fullmatch, classes))
        and not _DATE.fullmatch(classes[0])
    ):
        return None  # counts with an open or a wider class, such as 0, 1, 2 and 3+
    if (
        len(classes) == 1
        and len(texts) <= _MAX_GRADES
        and _GRADE.fullmatch(classes[0])
        and classes[0].lower() not in _MISSING
    ):
        return None
    texts = {value: text for value, text in texts.items() if text.lower() not in _MISSING}
    dates = [
        text
        for value, text in texts.items()
        if hasattr(value, "isoformat") or isinstance(value, pd.Period) or _DATE.fullmatch(text)
    ]
    # Three-part numbers such as 1.234.567 look like dates too.
    if 2 * len(dates) > len(texts) and not re.fullmatch(r"\d+\.\d{3}\.\d{3}", dates[0]):
        return (
            f"{name!r} holds dates or times ({listing(dates, 2)}). Leave it out, or derive "
            f"numbers from it, such as the days since a start{ending}"
        )
    texts = {value: unicodedata.normalize("NFKC", text) for value, text in texts.items()}
    numbers = [text for text in texts.values() if _NUMBER.fullmatch(text)]
    with_unit = [text for text in texts.values() if _WITH_UNIT.fullmatch(text)]
    if len(with_unit) > max(_MAX_LEVELS_WITH_UNIT, len(texts) / 2):
        return (
            f"{name!r} holds numbers with units ({listing(with_unit, 3)}). Strip the units and "
            f"use pd.to_numeric{ending}"
        )
    if 2 * len(numbers) <= len(texts):
        return None
    strays = [value for value in distinct if not _NUMBER.fullmatch(str(value).strip())]
    if strays:
        return (
            f"{name!r} holds numbers mixed with text ({listing(strays)}). Read it with "
            f"na_values= for those, or remove the rows that are not data{ending}"
        )
    odd = [text for text in numbers if not re.fullmatch(r"-?\d*\.?\d*", text)]
    if not odd:
        return (
            f"{name!r} holds numbers stored as text ({listing(numbers, 3)}), as Dask makes of "
            f"objects too. Convert it with pd.to_numeric or .astype(float){ending}"
        )
    return (
        f"{name!r} holds numbers stored as text ({listing(odd, 3)}). Read it with "
        "decimal= and thousands= and without any row of units, or rewrite its signs and symbols "
        f"and use pd.to_numeric{ending}"
    )
