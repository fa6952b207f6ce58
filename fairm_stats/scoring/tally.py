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

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.families import Family
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import group_rows
from fairm_stats.scoring.scores import Group, row_scores, scores

_MOST_ROWS = 1_000_000  # in all strata together
_FEWEST_ROWS = 100  # in a stratum, however many there are


class _Rows(NamedTuple):
    """Some rows, each with a `key` that is uniform on (0, 1)."""

    key: Floats
    y: Floats
    eta: Floats
    offset: Floats
    weight: Floats

    @classmethod
    def joined(cls, parts: Sequence["_Rows"]) -> "_Rows":
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def at(self, places: Ints | Mask | slice) -> "_Rows":
        return _Rows(*(field[places] for field in self))


@dataclass(frozen=True)
class _Stratum:
    """The `sums` of ``n``, ``weight`` and each score over all rows, and a sample of the `rows`."""

    sums: pd.Series
    rows: _Rows

    def __len__(self) -> int:
        return len(self.rows.key)

    def __add__(self, other: "_Stratum") -> "_Stratum":
        # Above the largest key of a thinned part, the rows would not be a fair sample.
        limit = min(self._complete_up_to(), other._complete_up_to())
        rows = _Rows.joined([self.rows, other.rows])
        return _Stratum(self.sums + other.sums, rows.at(rows.key <= limit))

    def _complete_up_to(self) -> float:
        """Return the key up to which the sample has all the rows."""
        return 1.0 if len(self) == self.sums["n"] else float(self.rows.key.max())

    def thinned(self, most: int) -> "_Stratum":
        if len(self) <= most:
            return self
        return _Stratum(self.sums, self.rows.at(np.argpartition(self.rows.key, most)[:most]))

    def reweighted(self) -> _Rows:
        """Return the sample, with the total weight of all the rows."""
        weight = self.rows.weight
        return self.rows._replace(weight=weight / weight.sum() * self.sums["weight"])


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
        rows = _Rows(np.random.default_rng(seed).random(n), part.y, eta, offset, w)
        terms = {name: w * values for name, values in row_scores(part.y, eta, family).items()}
        terms = {"n": np.ones(n), "weight": w, **terms}
        strata = {}
        for code, at in group_rows(2 * part.env + (part.y > 0)):
            sums = pd.Series({name: values[at].sum() for name, values in terms.items()})
            env, is_event = divmod(code, 2)
            strata[labels[env], bool(is_event)] = _Stratum(sums, rows.at(at))
        return cls(strata)._thinned()

    def __add__(self, other: "Tally") -> "Tally":
        strata = dict(self.strata)
        for key, more in other.strata.items():
            strata[key] = strata[key] + more if key in strata else more
        return Tally(strata)._thinned()

    def _thinned(self) -> "Tally":
        if sum(len(stratum) for stratum in self.strata.values()) <= _MOST_ROWS:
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
        rows = _Rows.joined([part.reweighted() for part in own])
        shares = rows.weight / rows.weight.sum()
        group = Group(rows.y, rows.eta, rows.offset, shares, np.arange(len(shares)))
        sampled = {name: score.value for name, score in scores(group, family).items()}
        sums = pd.DataFrame([part.sums for part in own]).sum()
        exact = (sums.drop(["n", "weight"]) / sums["weight"]).to_dict()
        return {"n": int(sums["n"]), **sampled, **exact}
