"""Wording that several errors share."""

import difflib
from collections.abc import Iterable

from fairm_stats.wording import listing


def unknown_column(name: str, known: Iterable[str]) -> ValueError:
    """Make the error for a column that is not there, with the likeliest cure."""
    names = {column.strip().casefold(): column for column in known}
    close = difflib.get_close_matches(name.strip().casefold(), names, n=1)
    if len(names) == 1 and any(mark in next(iter(names)) for mark in ";\t|,"):
        cure = f"Its only column is {listing(names.values())}: read the file with the right sep=."
    elif "unnamed: 1" in names and not close:
        cure = "Its first row does not seem to be the header: read the file with skiprows=."
    elif close:
        cure = f"Did you mean {names[close[0]]!r}?"
        if not names[close[0]].isidentifier():
            cure += f" In a formula, write it as Q({names[close[0]]!r})."
    else:
        cure = f"Its columns are {listing(names.values())}."
    return ValueError(f"The data has no column {name!r}. {cure}")
