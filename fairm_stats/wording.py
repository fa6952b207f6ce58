"""Small pieces of text that several layers share."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any

import numpy as np


def listing(values: Collection[Any], most: int = 5) -> str:
    """Quote the first few values and count the rest."""
    shown = ", ".join(repr(value) for value in islice(values, most))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(n: int, noun: str) -> str:
    """Put a number before a noun, in the plural if need be."""
    return f"{n:,} {noun}" if int(n) == 1 else f"{n:,} {noun}s"


def name_list(names: Sequence[str], room: int = 44) -> str:
    """Join as many names as there is room for, and count the rest."""
    shown = max(int(np.searchsorted(np.cumsum([len(name) + 2 for name in names]), room)), 1)
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more if names else "none"


def number(value: float, digits: int = 4) -> str:
    """Write some significant digits; NaN is blank."""
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e8 else f"{value:.{digits}g}"


def fixed(value: float, decimals: int) -> str:
    """Write some decimals; NaN is blank."""
    if np.isnan(value) or abs(value) >= 1e6:
        return number(value, 3)
    return f"{value:.{decimals}f}"


def p_value(value: float) -> str:
    """Write a p-value as a journal would."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def p_cell(value: float) -> str:
    """Write a p-value for a table."""
    return "<0.001" if value < 0.001 else fixed(value, 3)


def each_of(names: Collection[str]) -> str:
    """Name one thing or several, as the subject of a verb in the singular."""
    return f"Each of {listing(names)}" if len(names) > 1 else listing(names)


def more(hidden: int, where: str, which: str = "") -> list[str]:
    """Count the rows that a table hides, if any."""
    places = f"{where} or summary(full=True)" if where else "summary(full=True)"
    return [f"... and {hidden:,} more{which}: see {places}."] if hidden else []
