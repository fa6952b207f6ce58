"""Fill a design matrix from complete rows."""

from collections.abc import Sequence

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.design.coding import Block
from fairm_stats.design.table import Table
from fairm_stats.design.values import check_finite
from fairm_stats.design.variables import Variable


def fill_matrix(
    table: Table, variables: Sequence[Variable], blocks: Sequence[Block], width: int
) -> Floats:
    """Return the `width` columns of `blocks` as a new array in Fortran order."""
    out = np.empty((len(table), width), order="F")
    if not len(table):
        return out
    targets, names = [], []
    reused: dict[int, Floats] = {}
    start = 0
    for block in blocks:
        first = variables[block[0][0]]
        if len(block) == 1 and first.is_plain:
            if table.is_native(first.name):
                targets.append(start)
                names.append(first.name)
            else:
                out[:, start : start + 1] = first.read(table)
            start += 1
            continue
        parts = []
        for position, contrast in block:
            variable = variables[position]
            if position not in reused:
                reused[position] = variable.read(table)
            values = reused[position]
            parts.append(values if contrast is None else variable.contrasts[contrast][values])
        columns = _products(parts)
        if len(block) > 1:
            check_finite(columns, ":".join(variables[position].name for position, _ in block))
        out[:, start : start + columns.shape[1]] = columns
        start += columns.shape[1]
    table.copy_into(out, targets, names)
    return out


def _products(parts: Sequence[Floats]) -> Floats:
    """Multiply every combination of the parts' columns, the first part varying fastest."""
    columns = parts[0]
    with np.errstate(over="ignore", invalid="ignore"):
        for part in parts[1:]:
            columns = (part[:, :, None] * columns[:, None, :]).reshape(len(part), -1)
    return columns
