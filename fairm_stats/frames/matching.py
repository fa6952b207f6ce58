"""Match the roles that columns had in training with those of new rows.

A model's offset has up to three parts: the formula's ``offset()`` terms together, ``offset=`` and
``exposure=``. What is given with new rows takes the place of a part, so that time at risk never
counts twice, and every other part is read from the rows, so that none is lost.

- One part: whatever is given replaces it, under either name.
- Several: each value replaces the part of its own name. ``offset=`` replaces the formula's terms
  only if training had no ``offset=``. An ``exposure=`` without such a part is refused.
- None: what is given is added.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairm_stats.frames.environments import env_columns
from fairm_stats.frames.roles import Roles, role_columns
from fairm_stats.frames.table import Table

OFFSET_ROLES = ("offset", "exposure")
_FORMULA = "formula"
_UNNAMED = "all"  # the label of rows that name no environment


@dataclass(frozen=True)
class Matched:
    """The column of each role in new rows, and whether the formula's offsets still apply."""

    roles: Roles
    formula_offsets: bool


def match_roles(
    table: Table,
    trained: Mapping[str, str | None],
    formula_offsets: bool,
    given: Mapping[str, Any],
    wanted: Collection[str],
) -> Matched:
    """Find the `wanted` roles in new rows, which need the offset but may lack the others.

    Parameters
    ----------
    table : Table
        The new rows. Arrays in `given` are attached to it.
    trained : mapping
        The column of each role in training; None if it came as an array.
    formula_offsets : bool
        Whether the formula has ``offset()`` terms.
    given : mapping
        What the caller passed with the new rows; None for nothing.
    wanted : collection of str
        The roles to look for, if they were not given.
    """
    roles = role_columns(table, given)
    parts = [role for role in OFFSET_ROLES if role in trained]
    if formula_offsets:
        parts.append(_FORMULA)
    replaced = _replaced(parts, [role for role in OFFSET_ROLES if role in roles])
    for role, name in trained.items():
        if role not in wanted or role in roles or role in replaced:
            continue
        if name is not None and table.in_frame(name):
            roles[role] = name
        elif role in OFFSET_ROLES:
            source = "came as an array" if name is None else f"is the column {name!r}"
            raise ValueError(
                f"The model's {role} {source}, which the new data lacks. "
                f"Pass {role}= with a column name, a value per row or one number."
            )
    return Matched(roles, formula_offsets and _FORMULA not in replaced)


def _replaced(parts: list[str], given: list[str]) -> list[str]:
    """List the parts of the model's offset whose place the given values take."""
    if not given:
        return []
    if len(parts) <= 1:
        return parts
    if "exposure" in given and "exposure" not in parts:
        raise ValueError(
            "The model has both offset() in its formula and offset=, so it is not clear which of "
            "them exposure= should replace. To change the first, set its columns in the new data; "
            "to change the second, pass offset=, which for a time at risk is its logarithm."
        )
    return [role if role in parts else _FORMULA for role in given]


def match_environments(
    table: Table, trained: Sequence[str] | None, env: Any, grouped: bool
) -> tuple[str, ...]:
    """Return the columns that hold the environments of new rows.

    These are `env` or else those of the `trained` columns that hold labels; without any, the rows
    are one environment. Unless they are to be `grouped`, gaps beside a single label do not count.
    """
    if env is not None:
        return env_columns(table, env)
    if trained is None and grouped:
        raise ValueError(
            "The environments were given as an array in training, so they cannot be looked "
            "up in new data. Pass env= with a column name or a label per row."
        )
    names = tuple(name for name in trained or () if _holds_labels(table, name, grouped))
    return names or env_columns(table, np.full(len(table), _UNNAMED))


def _holds_labels(table: Table, name: str, grouped: bool) -> bool:
    if not table.in_frame(name):
        return False
    column = table.column(name)
    if grouped or column.notna().all():
        return bool(column.notna().any())
    return bool(column.nunique() > 1)
