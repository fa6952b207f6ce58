"""The record of a repair of calibration, from which its results and its file are made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.calibration import subgroups
from fairm_stats.calibration.outcomes import Outcomes
from fairm_stats.calibration.repair import Repair, fit_repair, linear_prediction
from fairm_stats.frames.attributes import Attributes
from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results.audited_rows import AuditedRows
from fairm_stats.wording import more, name_list, number

_SHOWN = 10  # subgroups
_IN_WORDS = 3
_UNMOVED = 1e-3  # of the residuals' spread


@dataclass(frozen=True)
class RepairRecord:
    """A repair, and what it reads. It holds no rows.

    Attributes
    ----------
    family : str
    nobs, checksum : int, float
        The count of its rows and their sum of squared errors, by which an audit knows them again.
    """

    repair: Repair
    attributes: Attributes
    family: str
    nobs: int
    checksum: float
    short_summary: Summary
    full_summary: Summary

    def change(self, eta: Floats, groups: pd.DataFrame) -> Floats:
        """Return what is added to the linear predictions of some rows."""
        return self.repair.change(eta, self.attributes.codes(groups))

    def was_learned_on(self, outcomes: Outcomes) -> bool:
        """Say whether repaired rows are those that the repair saw."""
        same = np.isclose(_checksum(outcomes.y, outcomes.mean), self.checksum, rtol=1e-7, atol=0)
        return len(outcomes.y) == self.nobs and bool(same)


def _checksum(y: Floats, repaired: Floats) -> float:
    return float(np.sum((y - repaired) ** 2))


def learn_repair(rows: AuditedRows) -> RepairRecord:
    """Fit the repair, and say what it moves."""
    outcomes = rows.outcomes
    family = outcomes.family
    if family.is_censored:
        raise ValueError(
            "recalibrate is not offered for a Cox model. Use adapt() in each group, or refit with "
            "the attributes as predictors."
        )
    attributes = Attributes.of(rows.groups)
    codes = attributes.codes(rows.groups)
    found, _ = subgroups.find(codes)
    repair = fit_repair(outcomes, found)
    change = repair.change(linear_prediction(outcomes.rate, family), codes)
    after = family.mean(linear_prediction(outcomes.mean, family) + change)

    w = outcomes.weights
    values = {"observed": outcomes.y, "before": outcomes.mean, "after": after}
    values["moved"] = np.abs(after - outcomes.mean)
    table = pd.DataFrame(
        {name: found.sums(w * each) / found.sums(w) for name, each in values.items()},
        attributes.labels(found.definitions),
    ).assign(n=found.sums())
    summaries = (_summary(rows, attributes, table, full) for full in (False, True))
    checksum = _checksum(outcomes.y, after)
    return RepairRecord(repair, attributes, family.name, len(w), checksum, *summaries)


def _summary(rows: AuditedRows, attributes: Attributes, table: pd.DataFrame, full: bool) -> Summary:
    ordered = table.sort_values("moved", ascending=False, kind="stable")
    moved = "Nothing, as these rows show no change that would clearly help."
    if ordered["moved"].iloc[0] > _UNMOVED * np.std(rows.outcomes.residuals):
        most = "; ".join(
            f"{row.Index}, from {number(row.before, 3)} to {number(row.after, 3)}"
            for row in ordered.head(_IN_WORDS).itertuples()
        )
        moved = (
            f"A prediction moves by {number(table['moved']['everyone'], 2)} on average. The "
            f"subgroups that move most, with their mean predictions: {most}."
        )
    lines = [["Moved:", moved], *(["Caution:", note] for note in rows.notes)]
    if attributes.names:
        text = (
            f"It reads {name_list(attributes.names, 200)} when it predicts, so people who differ "
            "only in such an attribute can get different predictions. Some uses forbid that."
        )
        lines.append(["Attributes:", text])
    lines.append(["Next:", "Audit it on other rows than these."])
    shown = ordered if full else ordered.head(_SHOWN)
    cells = [[label, f"{n:,.0f}", *map(number, means)] for label, *means, n in shown.itertuples()]
    header = ["subgroup", "n", "observed", "expected before", "after", "mean move"]
    notes = more(len(table) - len(cells), "")
    return Summary(
        f"Recalibration of {rows.response}, on {len(rows.groups):,} rows",
        [
            SummaryTable("", [], lines, "ll"),
            SummaryTable("Subgroups that move most", header, cells, "lrrrrr", notes),
        ],
    )
