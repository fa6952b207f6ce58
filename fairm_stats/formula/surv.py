"""Read the two parts of ``Surv(time, event)`` as R does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.formula.expression import Expression
from fairm_stats.formula.parse import Source
from fairm_stats.formula.variables import Profile, Variable, evaluate, label
from fairm_stats.frames import levels
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import as_numbers
from fairm_stats.wording import listing


@dataclass(frozen=True)
class Clock:
    """Where the times come from, and whether they are durations, which count in days."""

    source: Source
    in_days: bool

    @classmethod
    def of(cls, source: Source, table: Table) -> Clock:
        """Look at the training rows."""
        return cls(source, _values(source, table).dtype.kind == "m")

    @property
    def name(self) -> str:
        """Its name in the formula."""
        return label(self.source)

    def read(self, table: Table) -> Floats:
        """Return each row's time."""
        if not len(table):
            return np.empty(0)
        values = _values(self.source, table)
        if values.dtype.kind == "M":
            raise ValueError(
                f"The time {self.name!r} holds dates. Give the time since a start, as in "
                "Surv(end - start, event)."
            )
        if (values.dtype.kind == "m") != self.in_days:
            held = "durations" if self.in_days else "numbers"
            raise ValueError(f"The time {self.name!r} held {held} in training. Give it as those.")
        if self.in_days:
            values = values / pd.Timedelta(days=1)
        time = as_numbers(values, self.name)[:, 0]
        if count := int((time < 0).sum()):
            raise ValueError(
                f"The time {self.name!r} is negative in {count:,} row(s). Correct them, or set "
                "them to NaN."
            )
        return time


def _values(source: Source, table: Table) -> pd.Series:
    values = evaluate(source, table).values
    if np.ndim(values) != 1:
        raise ValueError(f"The time {label(source)!r} must be one column.")
    is_timedelta = values.dtype == object and pd.api.types.infer_dtype(values) == "timedelta"
    return pd.to_timedelta(values) if is_timedelta else values


def learn_event(source: Source, profiles: Sequence[Profile]) -> Variable:
    """Make the event a factor of two levels: 0 and 1, which bools equal, or 1 and 2."""
    name = label(source)
    seen = [profile.seen for profile in profiles if profile.seen is not None]
    found = list(map(levels.plain, levels.ordered(seen)))
    code = source.code if isinstance(source, Expression) else name
    if len(found) > 2:
        raise ValueError(
            f"The event {name!r} has the values {listing(found)}. Competing risks are not "
            f"supported: write Surv(time, {code} == {found[-1]!r}) for the hazard of one cause, "
            "whose predict_risk then overstates that cause's incidence."
        )
    if set(found) == {0}:
        raise ValueError(f"There are no events: {name!r} is {found[0]} in every row used.")
    for coding in ((0, 1), (1, 2)):
        if set(found) <= set(coding):
            return Variable(name, source, levels=coding)
    raise ValueError(
        f"The event {name!r} must be 0 and 1, bools, or 1 and 2, but holds {listing(found)}. Name "
        f"the event, as in Surv(time, {code} == {found[-1]!r})."
    )


def refuse_bools(event: Variable, table: Table) -> None:
    """Refuse bools for an event of 1 and 2, where True would equal the 1 that means censored."""
    if event.levels == (1, 2) and len(table):
        values = evaluate(event.source, table).values
        if pd.api.types.infer_dtype(values) == "boolean":
            raise ValueError(
                f"The event {event.name!r} holds bools, but was 1 for censored and 2 for an event "
                "in training. Code it so."
            )
