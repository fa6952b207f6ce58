"""Learn the predictors' stateful transforms again, from some of the training rows.

The columns keep their names and number. Factor levels, the response and the offset stay as they
were learned from all rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress, count

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Mask
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.coding import Block
from fairm_stats.formula.encoder import Encoder
from fairm_stats.formula.expression import Expression
from fairm_stats.formula.matrix import block_widths, design_matrix
from fairm_stats.formula.parse import columns_of
from fairm_stats.formula.variables import Variable
from fairm_stats.frames.table import Table
from fairm_stats.moments.sample import Sample


def raw_columns(encoder: Encoder, table: Table) -> pd.DataFrame | None:
    """Copy the columns that terms compute with, and those that they interact with; or None."""
    variables = encoder.variables
    if not any(isinstance(variable.source, Expression) for variable in variables):
        return None
    sources = ([variables[i].source for i, _ in block] for block in encoder.blocks)
    computed = (own for own in sources if any(isinstance(source, Expression) for source in own))
    return table.copied(columns_of(chain.from_iterable(computed)))


def relearn(
    encoder: Encoder, sample: Sample, raw: pd.DataFrame, rows: Mask
) -> tuple[Encoder, Sample]:
    """Return an encoder whose transforms saw only `rows`, and the whole sample as it reads it."""
    table = Table(raw)
    variables = tuple(
        _relearned(variable, table, rows) if _is_stateful(variable) else variable
        for variable in encoder.variables
    )
    X = _refilled(sample.X, table, variables, encoder.blocks)
    indicators = _refilled(sample.indicators, table, variables, encoder.indicator_blocks)
    return replace(encoder, variables=variables), replace(sample, X=X, indicators=indicators)


def _is_stateful(variable: Variable) -> bool:
    return isinstance(variable.source, Expression) and bool(variable.source.calls_at(0))


def _have_state(variables: Sequence[Variable], blocks: Sequence[Block]) -> list[bool]:
    return [any(_is_stateful(variables[i]) for i, _ in block) for block in blocks]


def _relearned(variable: Variable, table: Table, rows: Mask) -> Variable:
    """Learn a copy of a variable from `rows` or, if they do not allow that, keep it and warn."""
    old = variable.source
    assert isinstance(old, Expression)
    seen = table.take(rows).having(old.required)
    if not len(seen):  # the refit has no use for it
        return variable
    source = Expression(old.code, old.columns, old.names, kinds=old.kinds)
    relearned = replace(variable, source=source)
    try:
        for depth in count():
            if not (calls := source.calls_at(depth)):
                break
            for call in calls:
                source.learn(call, [source.summarise(call, seen)])
        relearned.read_with_gaps(table)
    except ValueError as error:
        warn(
            f"{variable.name!r} cannot be learned without one of the environments, so that refit "
            f"takes it from all rows, and its score may be too good. {error}",
            DataWarning,
        )
        return variable
    return relearned


def _refilled(
    matrix: Floats, table: Table, variables: Sequence[Variable], blocks: Sequence[Block]
) -> Floats:
    """Return `matrix` with the columns that have a stateful transform computed again."""
    stateful = _have_state(variables, blocks)
    if not any(stateful):
        return matrix
    columns = np.repeat(stateful, block_widths(variables, blocks))
    matrix = matrix.copy(order="F")
    matrix[:, columns] = design_matrix(
        table, variables, list(compress(blocks, stateful)), int(columns.sum())
    )
    return matrix
