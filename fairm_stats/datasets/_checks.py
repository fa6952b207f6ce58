"""Argument checks shared by the data generators."""

from numbers import Integral

import pandas as pd


def check_count(name: str, value: object, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} is not valid. Pass an integer of at least {least}.")


def align_by_name(params: pd.Series, names: pd.Index) -> pd.Series:
    """Order `params` as `names`, with 0 for the absent ones; refuse any other name."""
    wrong = params.index[~params.index.isin(names) | params.index.duplicated()]
    if len(wrong):
        raise ValueError(
            f"params has {len(wrong)} unknown or repeated name(s): {list(wrong[:5])}. "
            f"Index it by 'Intercept' and 'x1' to {names[-1]!r}, each at most once."
        )
    return params.reindex(names, fill_value=0.0)
