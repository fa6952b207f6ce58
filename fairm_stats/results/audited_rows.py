"""The rows on which calibration is judged, with their attributes, as a fit reads them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.calibration.curve import smooth_curve
from fairm_stats.calibration.outcomes import Outcomes
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import Labelled
from fairm_stats.frames.attributes import attribute_frame
from fairm_stats.frames.rows import check_aligned
from fairm_stats.frames.table import Table, is_dask_frame
from fairm_stats.lasso.families import BINOMIAL
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import group_rows
from fairm_stats.report import calibration_plot
from fairm_stats.results.record import Record
from fairm_stats.transfer.judge import Judge
from fairm_stats.wording import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST = 0.5  # of the rows
_NEARLY_ALL = 0.99


@dataclass(frozen=True)
class AuditedRows:
    """Outcomes, a frame of their attributes, the response's name, and cautions for the reader."""

    outcomes: Outcomes
    groups: pd.DataFrame
    response: str
    notes: Sequence[str] = ()


def rows_of_fit(
    record: Record,
    data: Any,
    groups: Any,
    change: Callable[[Labelled], Floats] | None = None,
    **given: Any,
) -> AuditedRows:
    """Read `data`, or take the training rows. A repair may `change` the linear predictor."""
    if data is None or is_dask_frame(data):
        rows = record.rows(data, None, "audit", **given)
        frame = _of_training(record, rows, groups)
    else:
        table = table_of(record, data)
        rows = record.rows(data, np.zeros(len(table)), "audit", **given)
        frame = _of_new_rows(record, table, groups).take(rows.positions)
    notes = []
    if data is None or _are_training_rows(record, rows):
        notes.append(
            "These are the TRAINING ROWS, on which a model looks better than it is. Pass other "
            "rows too."
        )
    if groups is None and frame.columns.empty:
        notes.append(
            f"The data has no {record.layout.env_name!r}, so it is one group. Pass groups=."
        )
    if rows.n_missing:
        notes.append(f"{rows.n_missing:,} row(s) with missing values are left out.")
    rows = record.as_counts(rows)
    eta = rows.sample.linear_predictor(*record.rule)
    if change is not None:
        eta = eta + change(rows)
    outcomes = Outcomes.of(rows.sample, eta, record.family)
    return AuditedRows(outcomes, frame, record.layout.response, notes)


def table_of(record: Record, data: Any) -> Table:
    """Return the columns of new rows, which for a model fitted on arrays may come in a pair."""
    data = data[1] if isinstance(data, tuple) else data
    exog = record.encoder.exog
    return Table(data if exog is None or hasattr(data, "columns") else exog.frame(data))


def names_in(groups: Any) -> list[str] | None:
    """Return the columns that `groups` names; None if it holds values, which would repeat."""
    if isinstance(groups, str | int):
        return [str(groups)]
    if isinstance(groups, list | tuple) and any(isinstance(part, pd.Series) for part in groups):
        raise TypeError("groups takes names of columns, or one frame of values.")
    if isinstance(groups, list | tuple | pd.Index) and np.ndim(groups) == 1:
        names = list(dict.fromkeys(map(str, groups)))
        return names if len(names) * 2 > len(groups) or not names else None
    return None


def _of_new_rows(record: Record, table: Table, groups: Any) -> pd.DataFrame:
    env = record.encoder.env_columns
    if groups is None and env is None:
        raise ValueError("The environments were given as an array in training. Pass groups=.")
    names = [name for name in env or () if table.has(name)] if groups is None else names_in(groups)
    if names is not None:
        frame = table.copied(names)
        return frame.astype({name: "category" for name in names if name in (env or ())})
    for values in groups.values() if isinstance(groups, dict) else [groups]:
        check_aligned(table.frame.index, values, "groups")
    return _with_length(attribute_frame(groups), len(table))


def _of_training(record: Record, rows: Labelled, groups: Any) -> pd.DataFrame:
    names = names_in(groups)
    if groups is None or names == list(record.encoder.env_columns or ()):
        labels = pd.Categorical.from_codes(rows.sample.env, pd.Index(rows.env_labels, object))
        return pd.DataFrame({record.layout.env_name: labels})
    if names is not None:
        raise ValueError("A fit does not keep the columns that groups names. Pass data too.")
    groups = pd.DataFrame(groups) if isinstance(groups, dict) else groups
    if isinstance(groups, pd.Series | pd.DataFrame) and groups.index.is_unique:
        if not rows.index.isin(groups.index).all():
            raise ValueError("The index of groups lacks some of the training rows. Pass data too.")
        groups = groups.loc[rows.index]
    return _with_length(attribute_frame(groups), len(rows.index))


def _with_length(frame: pd.DataFrame, length: int) -> pd.DataFrame:
    if len(frame) != length:
        raise ValueError(f"The lengths differ: groups has {len(frame):,} rows, not {length:,}.")
    return frame


def _are_training_rows(record: Record, rows: Labelled) -> bool:
    """Go by their values where the fit holds its rows, and else by their number and their risk."""
    eta = rows.sample.linear_predictor(*record.rule)
    if record.has_rows:
        own = record.design("audit").sample
        keys = [
            pd.util.hash_array(np.float32(linear) + 1j * y)
            for linear, y in ((eta, rows.sample.y), (own.linear_predictor(*record.rule), own.y))
        ]
        distinct = len(pd.unique(keys[1])) > _NEARLY_ALL * len(keys[1])
        if distinct:
            return bool(pd.Series(keys[0]).isin(keys[1]).mean() > _MOST)
        return np.array_equal(*np.sort(keys)) if len(eta) == record.nobs else False
    scores = record.training_scores
    if scores is None or len(eta) != record.nobs:
        return False
    if record.family.is_censored:
        return bool(scores["events"].sum() == rows.sample.y.sum())
    squares = np.sum((rows.sample.y - record.family.mean(eta)) ** 2)
    return bool(np.isclose(squares, scores["n"] @ scores["risk"], rtol=1e-9, atol=0))


def warn_of_unplotted(rows: Labelled, plotted: Sample) -> None:
    """Name the environments that have no part in a plot at a horizon."""
    if lost := [rows.env_labels[e] for e in np.setdiff1d(rows.sample.env, plotted.env)]:
        warn(
            f"The plot leaves out {listing(lost)}, where too few rows are followed to the horizon, "
            "or none of those that the model was fitted to.",
            DataWarning,
        )


def plot_by_environment(
    rows: Labelled,
    predicted: Floats,
    judge: Judge,
    response: str,
    ax: Axes | None,
    with_all: bool = False,
) -> Figure:
    """Plot each environment's calibration curve, the furthest off first, after any of all."""
    sample, eta = judge.uncensored(rows.sample, predicted)
    warn_of_unplotted(rows, sample)
    outcomes = Outcomes.of(sample, eta, BINOMIAL if judge.family.is_censored else judge.family)
    sizes = np.bincount(rows.sample.env)
    panels = [
        calibration_plot.Panel(
            smooth_curve(outcomes.take(np.arange(len(eta))[at])),
            [rows.env_labels[e]],
            f"n = {sizes[e]:,}",
        )
        for e, at in group_rows(sample.env)
    ]
    panels.sort(key=lambda panel: -panel.curve.excess)
    if with_all:
        name = "all environments" if len(panels) == len(sizes) else "all of these"
        note = f"n = {sizes[np.unique(sample.env)].sum():,}"
        panels.insert(0, calibration_plot.Panel(smooth_curve(outcomes), [name], note))
    response = response if judge.horizon is None else f"risk by {judge.horizon:g}"
    return calibration_plot.calibration(panels, len(panels), response, outcomes.rate_label, ax)
