"""Build the design of data in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Mask
from fairm_stats.formula.encoder import Encoder
from fairm_stats.formula.learning import columns_used, learn
from fairm_stats.formula.parse import Formula, read_formula
from fairm_stats.frames.arrays import Exog, attach_endog
from fairm_stats.frames.environments import env_columns
from fairm_stats.frames.rows import complete_rows, select_rows
from fairm_stats.frames.table import Table
from fairm_stats.moments.sample import Sample


@dataclass(frozen=True)
class Design:
    """The complete rows of a training set, with their labels and the encoder that made them.

    No array shares memory with the caller's data.
    """

    sample: Sample
    index: pd.Index
    n_missing: int
    encoder: Encoder

    @property
    def sizes(self) -> Any:
        """The number of rows in each environment."""
        return np.bincount(self.sample.env)

    def take(self, rows: Mask) -> "Design":
        """Return the design of some rows, which may lack some environments."""
        layout = self.encoder.layout
        labels = tuple(layout.env_labels[e] for e in np.unique(self.sample.env[rows]))
        encoder = replace(self.encoder, layout=replace(layout, env_labels=labels))
        return Design(self.sample.take(rows), self.index[rows], 0, encoder)


def build_design(
    formula: str,
    data: Any,
    env: Any,
    *,
    binary: bool,
    missing: str = "drop",
    subset: Any = None,
    namespace: Mapping[str, Any],
) -> Design:
    """Turn the arguments of `fairm` into arrays; `namespace` holds the caller's names."""
    table = Table(data)
    names = env_columns(table, env)
    parsed = read_formula(formula, table.positions, names, namespace)
    return _build(parsed, select_rows(table, subset), names, binary, missing)


def design_from_arrays(
    endog: Any, exog: Any, env: Any, *, binary: bool, missing: str = "drop"
) -> Design:
    """Turn the arguments of `FAIRM` into arrays, for a model with an intercept."""
    columns = Exog.of(exog)
    table, response = attach_endog(columns, exog, endog, env)
    # A Series that equals a column of exog stays a predictor, since the caller put it there.
    by_name = isinstance(env, str | list | tuple)
    names = env_columns(table, env)
    terms = tuple((name,) for name in columns.names if not (by_name and name in names))
    if not terms:
        raise ValueError("exog has no predictors besides the environment. Give at least one.")
    return _build(Formula(None, response, terms, True), table, names, binary, missing, columns)


def _build(
    formula: Formula,
    table: Table,
    env: tuple[str, ...],
    binary: bool,
    missing: str,
    exog: Exog | None = None,
) -> Design:
    rows, gaps = complete_rows(table, columns_used(formula, env))
    gaps.check(missing)
    learned = learn(
        formula, env, lambda func: [(gaps, func(rows))], binary=binary, missing=missing, lazy=False
    )
    in_data = all(name in table.positions for name in env)
    encoder = replace(learned.encoder, env_columns=env if in_data else None, exog=exog)
    return Design(encoder.sample(rows, learned.environments), rows.index, gaps.n_missing, encoder)
