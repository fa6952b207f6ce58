"""Score predictions on rows that come in parts, in one pass.

Scores that are means over rows are exact. The others need the rows together, and rest on a sample
if there are many: in each environment, those events and those non-events that drew the least
random keys. Such samples merge, and keep all rare events.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.diagnostics.scores import Group, row_scores, scores
from fairm_stats.lasso.families import Family
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import group_rows

_MOST_ROWS = 1_000_000
_FEWEST_ROWS = 100  # in a stratum, however many there are


class _Stratum(NamedTuple):
    """The `sums` of ``n``, ``weight`` and each score; `rows` of key, y, eta, offset, weight."""

    sums: pd.Series
    rows: Floats

    def thinned(self, most: int) -> "_Stratum":
        if len(self.rows) <= most:
            return self
        return self._replace(rows=self.rows[np.argpartition(self.rows[:, 0], most)[:most]])


@dataclass(frozen=True)
class Tally:
    """For each environment's label, and for whether y is above 0, a stratum of rows."""

    strata: dict[tuple[Hashable, bool], _Stratum]

    @classmethod
    def of(
        cls, part: Sample, labels: Sequence[Hashable], eta: Floats, family: Family, seed: int
    ) -> "Tally":
        """Summarise one part, which needs a `seed` of its own."""
        n = len(eta)
        w = np.ones(n) if part.weights is None else part.weights
        offset = np.zeros(n) if part.offset is None else part.offset
        rows = np.column_stack([np.random.default_rng(seed).random(n), part.y, eta, offset, w])
        terms = {name: w * values for name, values in row_scores(part.y, eta, family).items()}
        terms = {"n": np.ones(n), "weight": w, **terms}
        strata = {}
        for code, at in group_rows(2 * part.env + (part.y > 0)):
            sums = pd.Series({name: values[at].sum() for name, values in terms.items()})
            strata[labels[code // 2], bool(code % 2)] = _Stratum(sums, rows[at])
        return cls(strata)._thinned()

    def __add__(self, other: "Tally") -> "Tally":
        strata = dict(self.strata)
        for key, more in other.strata.items():
            if key in strata:
                # Above the largest key of a thinned part, the rows would not be a fair sample.
                pair = strata[key], more
                rows = np.vstack([part.rows for part in pair])
                limit = min(_largest_key(part) for part in pair)
                more = _Stratum(pair[0].sums + more.sums, rows[rows[:, 0] <= limit])
            strata[key] = more
        return Tally(strata)._thinned()

    def _thinned(self) -> "Tally":
        if sum(len(stratum.rows) for stratum in self.strata.values()) <= _MOST_ROWS:
            return self
        most = max(_MOST_ROWS // len(self.strata), _FEWEST_ROWS)
        return Tally({key: stratum.thinned(most) for key, stratum in self.strata.items()})

    @property
    def labels(self) -> list[Hashable]:
        """The environments, in no order."""
        return list(dict.fromkeys(label for label, _ in self.strata))

    def scores(self, label: Hashable, family: Family) -> dict[str, float]:
        """Score one environment."""
        own = [self.strata[key] for key in ((label, False), (label, True)) if key in self.strata]
        _, y, eta, offset, _ = np.vstack([part.rows for part in own]).T
        weights = np.concatenate(
            [part.rows[:, -1] / part.rows[:, -1].sum() * part.sums["weight"] for part in own]
        )
        group = Group(y, eta, offset, weights / weights.sum(), np.arange(len(y)))
        sampled = {name: value for name, (value, _) in scores(group, family).items()}
        sums = pd.DataFrame([part.sums for part in own]).sum()
        exact = (sums.drop(["n", "weight"]) / sums["weight"]).to_dict()
        return {"n": int(sums["n"]), **sampled, **exact}


def _largest_key(stratum: _Stratum) -> float:
    """Return the key up to which a stratum still has all its rows."""
    return 1.0 if len(stratum.rows) == stratum.sums["n"] else float(stratum.rows[:, 0].max())
