"""Compute the design columns of some rows: all of them, or those that a question needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.formula.coding import Block
from fairm_stats.formula.variables import Variable
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import check_finite
from fairm_stats.memory import check_memory


class Wanted(NamedTuple):
    """The `blocks` to compute, and the positions of their variables.

    An answer depends on the `needed` variables. The `optional` ones only refine it, so what cannot
    be read of them counts as missing.
    """

    blocks: Mask
    needed: frozenset[int]
    optional: frozenset[int]

    @classmethod
    def of(
        cls, variables: Sequence[Variable], blocks: Sequence[Block], needed: Mask, optional: Mask
    ) -> Wanted:
        """Find what lies behind the marked columns."""
        block_of = np.repeat(np.arange(len(blocks)), block_widths(variables, blocks))

        def behind(columns: Mask) -> frozenset[int]:
            numbers = np.unique(block_of[columns]).tolist()
            return frozenset(position for b in numbers for position, _ in blocks[b])

        chosen = np.isin(np.arange(len(blocks)), block_of[needed | optional])
        return cls(chosen, behind(needed), behind(optional) - behind(needed))


def block_widths(variables: Sequence[Variable], blocks: Sequence[Block]) -> Ints:
    """Count the columns of each block."""
    return np.array([_width(variables, block) for block in blocks], dtype=np.intp)


def _width(variables: Sequence[Variable], block: Block) -> int:
    return math.prod(
        variables[i].width if contrast is None else variables[i].contrasts[contrast].shape[1]
        for i, contrast in block
    )


def design_matrix(
    table: Table,
    variables: Sequence[Variable],
    blocks: Sequence[Block],
    width: int,
    wanted: Wanted | None = None,
) -> Floats:
    """Return the `width` columns of `blocks` as a new array in Fortran order.

    A block is NaN in the rows that lack one of its variables, and 0 if it is not `wanted`.
    """
    check_memory(8 * len(table) * width, f"A design of {len(table):,} rows by {width:,} columns")
    out = np.zeros((len(table), width), order="F")
    if not len(table):
        return out
    optional = frozenset() if wanted is None else wanted.optional
    targets = []
    names = []
    values: dict[int, Floats] = {}  # of each variable, which several blocks may share
    start = 0
    for number, block in enumerate(blocks):
        position = block[0][0]
        first = variables[position]
        if wanted is not None and not wanted.blocks[number]:
            start += _width(variables, block)
            continue
        as_it_is = len(block) == 1 and first.is_plain and table.is_native(first.name)
        if as_it_is and position not in optional:
            targets.append(start)
            names.append(first.name)
            start += 1
            continue
        for i, _ in block:
            if i not in values:
                values[i] = variables[i].read_with_gaps(table, optional=i in optional)
        columns = _of_block(block, variables, values)
        out[:, start : start + columns.shape[1]] = columns
        start += columns.shape[1]
    table.copy_into(out, targets, names)
    return out


def _of_block(block: Block, variables: Sequence[Variable], values: dict[int, Floats]) -> Floats:
    """Multiply every combination of the variables' columns, the first varying fastest."""
    columns, *others = (variables[i].coded(values[i], contrast) for i, contrast in block)
    if not others:
        return columns
    known = ~np.any([np.isnan(part).any(axis=1) for part in (columns, *others)], axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        for part in others:
            columns = (part[:, :, None] * columns[:, None, :]).reshape(len(part), -1)
    name = ":".join(variables[i].name for i, _ in block)
    check_finite(columns if known.all() else columns[known], name)
    return columns
