"""Each variable's fitted effect on its own scale, with its interval."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.formula.matrix import block_widths, design_matrix
from fairm_stats.formula.parse import columns_of, required_by
from fairm_stats.frames import levels
from fairm_stats.frames.table import Table
from fairm_stats.results.audited_rows import table_of
from fairm_stats.results.record import Record
from fairm_stats.wording import listing

_FEW_VALUES = 8  # of a number, each of which is then shown
_POINTS = 200
_TAIL = 0.01  # of the rows at each end, which a curve leaves out


def effects_of(
    record: Record, debiased: Any, wanted: Any, data: Any, alpha: float
) -> dict[str, pd.DataFrame]:
    """Return a table for each variable in use, with a row for each value or level.

    Its columns are ``coef``, ``debiased``, ``ci_lower`` and ``ci_upper``, on the link's scale. Its
    index holds text unless it is to be drawn as a curve. Without `debiased` results, it has only
    the first column.
    """
    layout = record.layout
    encoder = record.encoder
    widths = block_widths(encoder.variables, encoder.blocks)
    block_of = np.repeat(np.arange(len(widths)), widths)
    blocks: dict[str, list[int]] = defaultdict(list)
    by_value = set()
    for number, first in enumerate(np.cumsum(widths) - widths):
        sources = [encoder.variables[i].source for i, _ in encoder.blocks[number]]
        if len(names := columns_of(sources)) == 1 and required_by(sources):
            by_value.add(name := names[0])
        elif widths[number]:
            name = layout.term_names[layout.terms[first]]
        blocks[name].append(number)

    slopes = record.rule[1]
    places = {name: np.flatnonzero(np.isin(block_of, own)) for name, own in blocks.items()}
    in_use = [name for name, own in places.items() if slopes[own].any()]
    chosen = in_use if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not chosen or not set(chosen) <= set(in_use):
        raise ValueError(f"variables must be among those in use: {listing(in_use, 9) or 'none'}.")
    shared = [number for name in in_use if name not in by_value for number in blocks[name]]
    interacting = columns_of(
        encoder.variables[i].source
        for number in shared
        for i, _ in encoder.blocks[number]
        if required_by([encoder.variables[i].source])
    )
    tables = {}
    for name in chosen:
        columns = places[name]
        contrasts = pd.DataFrame(np.eye(len(columns)), [layout.columns[j] for j in columns])
        if name in by_value:
            contrasts = _contrasts(record, name, blocks[name], columns, data)
        tables[name] = _estimates(record, debiased, contrasts, columns, alpha)
        tables[name].attrs["interacts"] = name in interacting
    return tables


def _contrasts(record: Record, name: str, blocks: list[int], at: Ints, data: Any) -> pd.DataFrame:
    """Return the design columns at each value of a variable, less those at its reference."""
    encoder = record.encoder
    own = [encoder.blocks[number] for number in blocks]
    variables = [encoder.variables[i] for block in own for i, _ in block]
    is_factor = all(variable.levels is not None for variable in variables)
    bare = [v.levels for v in variables if v.levels is not None and v.source == name]
    values = pd.Series(bare[0], dtype=object) if bare else _values(record, name, at, data)

    if values.empty:
        raise ValueError(f"{name!r} is missing in every row of data.")
    # All rows are computed together, as a term such as pd.qcut(x, 4) depends on them all.
    X = design_matrix(Table({name: values.array}), encoder.variables, own, len(at))
    values = values.reset_index(drop=True)
    points = values.drop_duplicates()
    if values.dtype.kind in "iufMm" and len(points) > (_POINTS // 4 if is_factor else _FEW_VALUES):
        low, median, high = values.quantile([_TAIL, 0.5, 1 - _TAIL], interpolation="nearest")
        points = (points[points.between(low, high)] if low < high else points).sort_values()
        points = points.iloc[np.unique(np.linspace(0, len(points) - 1, _POINTS).astype(int))]
        return pd.DataFrame(X[points.index] - X[(values == median).argmax()], pd.Index(points))
    if not bare:
        order = levels.ordered([levels.DistinctValues.of(points, points.tolist())])
        points = points.iloc[[points.tolist().index(value) for value in order]]
    X = X[points.index]
    reference = X[np.argmin(X.any(axis=1))] if is_factor else X[0]
    return pd.DataFrame(X - reference, [str(value).removesuffix(".0") for value in points])


def _values(record: Record, name: str, at: Ints, data: Any) -> pd.Series:
    """Return a variable's observed values, in `data` or else in training."""
    if data is not None:
        return table_of(record, data).having([name]).column(name)
    if not record.has_rows:
        raise ValueError(
            f"This model lacks its training rows. Pass data= for the range of {name!r}."
        )
    design = record.design("plot_effects")
    if design.raw is not None and name in design.raw:
        return Table(design.raw).having([name]).column(name)
    return pd.Series(design.unfilled.X[:, at[0]]).dropna()


def _estimates(
    record: Record, debiased: Any, contrasts: pd.DataFrame, at: Ints, alpha: float
) -> pd.DataFrame:
    """Apply contrasts of some design columns; one that needs a missing estimate has no interval."""
    names = [record.layout.columns[j] for j in at]
    L = contrasts.to_numpy()
    table = pd.DataFrame({"coef": L @ record.params[names].to_numpy()}, contrasts.index)
    if debiased is None:
        return table
    full = pd.DataFrame(L, columns=names)
    known = full.columns.isin(debiased.params.index)
    at_reference = ~L.any(axis=1)
    testable = ~L[:, ~known].any(axis=1) & ~at_reference
    found = np.where(at_reference[:, None], 0, np.full((len(L), 3), np.nan))
    if testable.any():
        hypotheses = full[testable].reindex(columns=debiased.params.index, fill_value=0.0)
        test = debiased.t_test(hypotheses)
        found[testable] = np.column_stack([test.effect, test.conf_int(alpha)])
    table[["debiased", "ci_lower", "ci_upper"]] = found
    return table
