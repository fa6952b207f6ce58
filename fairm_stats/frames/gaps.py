"""How often each predictor is missing in each environment."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.frames.environments import Environments
from fairm_stats.frames.usable import Missingness


@dataclass(frozen=True)
class Gaps:
    """The gaps among the rows that have all that is essential, whether or not they were used.

    Attributes
    ----------
    shares : DataFrame
        A row per environment, and a column for each predictor that has a gap.
    rows : ndarray
        The number of such rows in each environment.
    """

    shares: pd.DataFrame
    rows: Ints

    @classmethod
    def of(
        cls, counted: Missingness, used: Environments, sizes: Ints, predictors: Collection[str]
    ) -> Gaps:
        """Tabulate the environments `used`, of these `sizes`, and then those that lost all rows."""
        rows = dict(zip(used.keys, sizes.tolist(), strict=True))
        for key in sorted(counted.dropped, key=str):
            rows[key] = rows.get(key, 0) + counted.dropped[key]
        with_gaps = {name for _, name in counted.by_environment}
        names = [name for name in predictors if name in with_gaps]
        counts = np.array([[counted.by_environment[key, name] for name in names] for key in rows])
        totals = np.array([*rows.values()])
        index = pd.Index(Environments(used.names, tuple(rows)).labels, name=", ".join(used.names))
        return cls(pd.DataFrame(counts / totals[:, None], index, names), totals)

    @property
    def never_observed(self) -> list[str]:
        """The predictors that no row has."""
        return list(self.shares.columns[(self.shares == 1).all()])
