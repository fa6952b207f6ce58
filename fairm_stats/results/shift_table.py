"""The table that says how new predictors differ from those in training."""

from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Labelled, Layout
from fairm_stats.moments.sums import group_rows
from fairm_stats.results.record import Record
from fairm_stats.transfer import missing_share, shift

_COLUMNS = {
    **dict.fromkeys(["mean_shift", "spread_ratio"], float),
    "quantity": str,
    **dict.fromkeys(["value", "lower", "upper"], float),
    "flagged": bool,
    "reason": str,
}
_NOT_COMPARED = {
    "quantity": "",
    "flagged": False,
    "reason": "not compared: the model holds no record of it in two environments or more",
}


def shift_table(record: Record, known: shift.Benchmarks, rows: Labelled) -> pd.DataFrame:
    """Return a row per term in use, for the environment of `rows` in which it differs most."""
    layout = record.layout
    sample = rows.sample
    count = len(rows.env_labels)
    term_of = np.array(layout.terms)
    first, second = term_of[known.columns[known.first]], term_of[known.columns[known.second]]
    terms = dict.fromkeys(term_of[np.isin(layout.columns, record.selected)].tolist())
    table: dict[int, dict[str, Any]] = dict.fromkeys(terms, _NOT_COMPARED)
    worst = dict.fromkeys(terms, -1.0)
    for e, at in group_rows(sample.env):
        cluster = None if sample.cluster is None else sample.cluster[at]
        values, reach = shift.departures(
            known, sample.X[at], sample.row_weights[at], cluster, count
        )
        gaps = values - known.usual
        excess = np.nan_to_num(np.abs(gaps) / reach, nan=-1)
        # A term that is itself astray is no evidence against its partners.
        is_pair = known.kind == shift.CORRELATION
        astray = first[(excess > 1) & ~is_pair]
        excess[is_pair & (np.isin(first, astray) | np.isin(second, astray))] = -1
        place = _place(layout, rows, e)
        for term in terms:
            own = (first == term) | (second == term)
            if not own.any() or excess[own].max() <= worst[term]:
                continue
            i = int(np.argmax(np.where(own, excess, -1)))
            worst[term] = excess[i]
            spreads = gaps[own & (known.kind == shift.SPREAD)]
            row = _describe(layout, known, i, values[i], reach[i], place)
            row["mean_shift"] = _largest(gaps[own & (known.kind == shift.MEAN)])
            row["spread_ratio"] = np.exp(_largest(spreads))
            if not row["flagged"] and len(spreads) and np.isnan(spreads).all():
                row["reason"] = "its mean is usual; its spread was not compared, for want of rows"
            table[term] = row
    for term in terms:
        if np.isnan(sample.X[:, term_of == term]).all():
            table[term] = _NOT_COMPARED | {"reason": "not compared: it is missing in every row"}
        if not table[term]["flagged"] and record.holds("gaps"):
            table[term] = table[term] | _too_often_missing(record, term, rows)
    index = pd.Index([layout.term_names[term] for term in terms], name="term")
    return pd.DataFrame(list(table.values()), index, list(_COLUMNS)).astype(_COLUMNS)


def _place(layout: Layout, rows: Labelled, e: int) -> str:
    several = len(rows.env_labels) > 1
    return f"In {layout.env_name} = {rows.env_labels[e]}, the" if several else "The"


def _too_often_missing(record: Record, term: int, rows: Labelled) -> dict[str, Any]:
    """Describe a column behind a term that is missing far more often than in training, if any."""
    assert rows.gaps is not None
    new = rows.gaps.shares
    if new.empty:
        return {}
    trained = record.gaps
    for name in new.filter(record.encoder.columns_behind(term)):
        shares = trained.shares.reindex(columns=[name], fill_value=0.0)[name].to_numpy()
        usual = missing_share.usual_share(shares, trained.rows)
        for e in np.argsort(-new[name].to_numpy()).tolist():
            value = new[name].iloc[e]
            upper = missing_share.highest_share(usual, rows.gaps.rows[e], new.size)
            if value > upper:
                quantity = f"share of {name} that is missing"
                reason = (
                    f"{_place(record.layout, rows, e)} {quantity} is {value:.0%}, against "
                    f"{np.average(shares, weights=trained.rows):.0%} in training. Check how it is "
                    "recorded; predictions are less sure without it."
                )
                limits = {"value": value, "lower": 0.0, "upper": upper}
                return {"quantity": quantity, **limits, "flagged": True, "reason": reason}
    return {}


def _largest(gaps: Floats) -> float:
    """Return the gap furthest from 0; NaN if none is known."""
    return float(max(gaps[np.isfinite(gaps)], key=abs, default=np.nan))


def _describe(
    layout: Layout, known: shift.Benchmarks, i: int, value: float, reach: float, place: str
) -> dict[str, Any]:
    """Put one comparison on the data's own scale, and into words."""
    j = known.first[i]
    usual = known.usual[i]
    flagged = abs(value - usual) > reach
    numbers = np.array([value, usual - reach, usual + reach, usual])
    name, other = (layout.columns[known.columns[k]] for k in (j, known.second[i]))
    if known.kind[i] == shift.MEAN:
        quantity = f"mean of {name}"
        numbers = known.centre[j] + known.scale[j] * numbers
    elif known.kind[i] == shift.SPREAD:
        quantity = f"standard deviation of {name}"
        numbers = known.scale[j] * np.exp(numbers)
    else:
        quantity = f"correlation of {name} with {other}"
        numbers = np.tanh(numbers)
    reason = "within what the training environments predict"
    if flagged:
        cure = "Check its units and coding." if name == other else "Check how both are recorded."
        reason = (
            f"{place} {quantity} is {numbers[0]:.3g}, "
            f"against about {numbers[3]:.3g} in training. {cure}"
        )
    limits = dict(zip(["value", "lower", "upper"], numbers[:3], strict=True))
    return {"quantity": quantity, **limits, "flagged": flagged, "reason": reason}
