"""Read the columns that are neither response nor predictor: weights, offsets and clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.frames import levels
from fairm_stats.frames.rows import NoRows, attach_values
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import check_finite, is_numeric
from fairm_stats.wording import listing

# For "weights", "offset", "exposure" or "cluster", the column that holds it.
Roles = dict[str, str]


def role_columns(table: Table, given: Mapping[str, Any]) -> Roles:
    """Find the column of each role that was given, attaching to `table` any that is an array."""
    roles = {}
    for role, values in given.items():
        if isinstance(values, str):
            table.require([values])
            roles[role] = values
        elif values is not None:
            if np.ndim(values) == 0 and role in ("offset", "exposure"):
                values = np.full(len(table.frame), values)
            elif np.ndim(values) == 2 and np.shape(values)[1] == 1:
                values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
            if np.ndim(values) != 1:
                raise ValueError(f"{role} must be the name of one column, or one value per row.")
            roles[role] = attach_values(table, values, role)
    return roles


def _numbers(table: Table, roles: Roles, role: str) -> tuple[Floats, str]:
    name = roles[role]
    column = table.column(roles[role])
    label = role if name.rstrip("_") == role else f"{role} {name!r}"
    if len(column) and not is_numeric(column):
        raise ValueError(
            f"{label} must hold numbers, but holds {listing(column.unique().tolist())}."
        )
    numbers = column.to_numpy(float)
    check_finite(numbers[~np.isnan(numbers)], label.replace("'", ""))
    return numbers, label


def with_weight(table: Table, roles: Roles) -> Table:
    """Check the weights, and leave out the rows whose weight is 0."""
    if "weights" not in roles:
        return table
    weights, label = _numbers(table, roles, "weights")
    if (weights < 0).any():
        raise ValueError(
            f"{label} is negative in {(weights < 0).sum():,} row(s). Weights must be 0 or more: "
            "correct them, or set them to NaN to treat them as missing."
        )
    if len(weights) and (weights == 0).all():
        raise NoRows(f"{label} is 0 in every row, so the weights leave none to use.")
    return table.take(weights != 0) if (weights == 0).any() else table


def read_weights(table: Table, roles: Roles) -> Floats | None:
    """Return a copy of the weights of complete rows."""
    return _numbers(table, roles, "weights")[0].copy() if "weights" in roles else None


def read_offsets(table: Table, roles: Roles) -> list[Floats]:
    """Return the offset and the logarithm of the exposure, where given, of complete rows."""
    parts = [_numbers(table, roles, "offset")[0]] if "offset" in roles else []
    if "exposure" in roles:
        exposure, label = _numbers(table, roles, "exposure")
        if (exposure <= 0).any():
            raise ValueError(
                f"{label} is zero or negative in {(exposure <= 0).sum():,} row(s), and its "
                "logarithm is the offset. Leave out the rows with no time at risk."
            )
        parts.append(np.log(exposure))
    return parts


def read_clusters(table: Table, roles: Roles) -> Ints | None:
    """Number the clusters of complete rows from 0."""
    if (name := roles.get("cluster")) is None:
        return None
    codes, labels = levels.factorize(table.column(name), name)
    levels.warn_of_rounded(labels, name)
    return codes
