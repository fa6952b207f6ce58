"""Read the attributes that define subgroups, such as sex and age band."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.calibration.subgroups import ANY
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.frames import levels
from fairm_stats.frames.rows import as_series, name_of
from fairm_stats.frames.table import Table, as_frame
from fairm_stats.frames.values import tidy
from fairm_stats.wording import listing

# With more distinct values than these, numbers are a measurement and not labels.
_MAX_FRACTIONS = 10
_MAX_WHOLE_NUMBERS = 40


@dataclass(frozen=True)
class Attributes:
    """The names of some attributes, and the values of each; None stands for missing."""

    names: list[str]
    values: list[list[Any]]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Attributes:
        """Find the values in a frame from `attribute_frame`."""
        values = []
        for name, column in frame.items():
            present = tidy(column.dropna())
            seen = levels.DistinctValues.of(present, levels.factorize(present, name)[1])
            labels = list(dict.fromkeys(map(levels.plain, levels.ordered([seen]))))
            if seen.categories is None:
                _check_is_discrete(present, labels, name)
            levels.warn_of_lookalikes(labels, name)
            values.append(labels + [None] * bool(column.hasnans))
        return cls(list(frame.columns), values)

    def codes(self, frame: pd.DataFrame) -> Ints:
        """Give each row the places of its values. A new one gets the place after the last."""
        codes = np.empty((len(frame), len(self.names)), dtype=np.intp)
        for j, (name, known) in enumerate(zip(self.names, self.values, strict=True)):
            there = frame[name].notna().to_numpy()
            codes[:, j] = known.index(None) if None in known else levels.UNKNOWN
            codes[there, j] = levels.encode(tidy(frame[name][there]), known, name, strict=False)
            if (new := codes[:, j] == levels.UNKNOWN).any():
                codes[new, j] = len(known)
                warn(
                    f"{name!r} has the value(s) {listing(frame[name][new].unique().tolist())}, and "
                    f"the repair knows {listing(known)}. Those rows get no term for {name!r}.",
                    DataWarning,
                )
        return codes

    def labels(self, definitions: Ints) -> list[str]:
        """Name subgroups, each differently; values are quoted only if that takes it."""
        for spell in (str, repr):
            labels = [", ".join(self.parts(definition, spell)) for definition in definitions]
            if len(set(labels)) == len(labels):
                break
        return labels

    def parts(self, definition: Ints, spell: Any = str) -> list[str]:
        """Name each value that a subgroup has."""
        parts = [
            f"{name} = {'(missing)' if values[code] is None else spell(_short(values[code]))}"
            for name, values, code in zip(self.names, self.values, definition, strict=True)
            if code != ANY
        ]
        return parts or ["everyone"]


def _short(value: Any) -> Any:
    """Restore a whole number that a gap in its column made a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_is_discrete(column: pd.Series, labels: list[Any], name: str) -> None:
    if column.dtype.kind in "iufMm":
        has_fractions = column.dtype.kind == "f" and (column % 1 != 0).any()
        too_many = len(labels) > (_MAX_FRACTIONS if has_fractions else _MAX_WHOLE_NUMBERS)
    else:
        too_many = len(labels) > max(_MAX_WHOLE_NUMBERS, len(column) / 2)
    if too_many:
        raise ValueError(
            f"The attribute {name!r} looks continuous, or like an identifier: it has "
            f"{len(labels):,} distinct values. Cut it into a few bands, as with pd.qcut(values, "
            "4). If they are labels, convert it with .astype('category')."
        )


def attribute_frame(groups: Any, names: Sequence[str] = ()) -> pd.DataFrame:
    """Turn a frame, a Series or an array into a frame with text for names, indexed from 0.

    Given the `names` of earlier attributes, a frame's columns are picked by those, and the columns
    of anything else take them in order.
    """
    if isinstance(groups, dict) or hasattr(groups, "columns"):
        table = Table(as_frame(groups))
        return table.copied(names or list(table.positions))
    if np.ndim(groups) not in (1, 2):
        raise TypeError(f"groups must be a frame, a Series or an array, not {groups!r:.60}.")
    if np.ndim(groups) == 1:
        frame = as_series(groups, "groups").to_frame(name_of(groups, "group"))
    else:
        frame = pd.DataFrame(groups).rename(columns=lambda j: f"group {j + 1}")
    if names and len(names) != frame.shape[1]:
        raise ValueError(f"groups has {frame.shape[1]} column(s), but must hold {listing(names)}.")
    frame = frame.set_axis(list(names), axis=1) if names else frame
    return Table(frame).copied(list(frame.columns))
