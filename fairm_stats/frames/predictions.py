"""Read outcomes, and the predictions of a model that is not ours."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.calibration.outcomes import Outcomes
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.frames import levels
from fairm_stats.frames.roles import read_clusters, read_weights, role_columns
from fairm_stats.frames.rows import as_series, check_aligned
from fairm_stats.frames.table import Table
from fairm_stats.frames.usable import Needs, usable_rows
from fairm_stats.frames.values import as_numbers, is_numeric, tidy
from fairm_stats.lasso.families import Family
from fairm_stats.wording import listing


def shared_index(arguments: Mapping[str, Any], length: int) -> pd.Index:
    """Check that some arguments have `length` rows each, under one index; return that."""
    index = None
    for name, values in arguments.items():
        if isinstance(values, dict):
            values = next(iter(values.values()), None)
        if values is None:
            continue
        if len(values) != length:
            raise ValueError(
                f"The lengths differ: {name} has {len(values):,} rows, and predicted has "
                f"{length:,}. Give one value per row."
            )
        if index is not None:
            check_aligned(index, values, name)
        elif isinstance(values, pd.Series | pd.DataFrame):
            index = values.index
    return pd.RangeIndex(length) if index is None else index


def one_column(values: Any, name: str) -> pd.Series:
    """Return one value per row, indexed from 0."""
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    if np.ndim(values) != 1:
        hint = " Of predict_proba's columns, pass the event's." * (name == "predicted")
        raise ValueError(f"{name} must hold one value per row.{hint}")
    return as_series(values, name).reset_index(drop=True)


def read_predictions(predicted: Any, family: Family) -> Floats:
    """Return predictions on the response's scale; gaps are NaN."""
    column = tidy(one_column(predicted, "predicted"))
    numbers = np.full(len(column), np.nan)
    if (there := column.notna().to_numpy()).any():
        numbers[there] = as_numbers(column[there], "predicted")[:, 0]
    least, most = family.bounds.round(12)
    if count := int(((numbers < least) | (numbers > most)).sum()):
        allowed = "probabilities, between 0 and 1" if family.is_binary else "counts, from 0 up"
        raise ValueError(
            f"predicted must hold {allowed}, but {count:,} value(s) lie outside that: it runs from "
            f"{np.nanmin(numbers):.4g} to {np.nanmax(numbers):.4g}. Give it on the response's "
            f"scale, and not as percentages or {family.link_label}."
        )
    return numbers


def read_outcomes(
    y: Any, predicted: Floats, family: Family, **given: Any
) -> tuple[Outcomes, Ints, list[str]]:
    """Return the rows that have all they need, their positions, and notes on how they were read."""
    table = Table(pd.DataFrame({"y": one_column(y, "y"), "predicted": predicted}))
    given = {role: one_column(v, role).rename(role) for role, v in given.items() if v is not None}
    roles = role_columns(table, given)
    rows, gaps = usable_rows(table, Needs(["y", "predicted", *roles.values()], []), roles)
    if gaps.n_missing:
        warn(
            f"{gaps.n_missing:,} row(s) lack {listing(gaps.by_column)}, and are left out.",
            DataWarning,
        )
    if not len(rows):
        raise ValueError("There are no rows with both an outcome and a prediction.")
    response, notes = _response(rows.column("y"), family)
    weights = read_weights(rows, roles)
    weights = np.ones(len(rows)) if weights is None else weights / weights.max()
    mean = predicted[rows.row_numbers]
    cluster = read_clusters(rows, roles)
    outcomes = Outcomes(response, mean, mean, weights / weights.mean(), cluster, family)
    return outcomes, rows.row_numbers, notes


def _response(column: pd.Series, family: Family) -> tuple[Floats, list[str]]:
    """Read it as a fit does: the event is 1, True, the later category or the later label."""
    is_zero_or_one = is_numeric(column) and column.isin((0, 1)).all()
    if family.is_binary and not is_zero_or_one:
        seen = levels.DistinctValues.of(column, levels.factorize(column, "y")[1])
        classes = list(map(levels.plain, levels.ordered([seen])))
        if len(classes) != 2:
            raise ValueError(
                f"A binary response needs two classes, but y has {listing(classes)}. Recode it as "
                "0 and 1."
            )
        classes = [0, 1] if classes == [1, 0] else classes
        return levels.encode(column, classes, "y").astype(float), [f"The event is {classes[1]!r}."]
    y = as_numbers(column, "y")[:, 0]
    if objection := family.objection(y):
        raise ValueError(f"y {objection}.")
    if family.is_linear and is_zero_or_one:
        return y, ["y holds only 0 and 1. For probabilities, pass family='binomial'."]
    return y, []
