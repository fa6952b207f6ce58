"""The fitted recipe that turns any rows into the training data's columns.

It stands in for patsy's DesignInfo, which cannot be pickled and drops incomplete new rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.formula.coding import Block, fill_matrix
from fairm_stats.formula.parse import columns_of
from fairm_stats.formula.variables import Variable
from fairm_stats.frames.arrays import Exog, attach_endog
from fairm_stats.frames.environments import Environments, count_environments, env_columns
from fairm_stats.frames.rows import complete_rows
from fairm_stats.frames.table import Table
from fairm_stats.moments.sample import Sample


@dataclass(frozen=True)
class Layout:
    """The names and grouping of a design's columns, as plain values.

    Attributes
    ----------
    formula : str or None
        None for a design made from arrays.
    response : str
        The name of the response.
    intercept : bool
        Whether the model has an intercept. It is never among `columns`.
    columns : tuple of str
        The p design columns.
    terms : tuple of int
        For each column, its position in `term_names`.
    term_names : tuple of str
        The terms, in the formula's order.
    indicator_names : tuple of str
        The q columns of `Sample.indicators`.
    indicator_terms : tuple of int
        For each indicator, its position in `term_names`.
    env_name : str
        The name of the environment variable.
    env_labels : tuple
        The K environments, in sorted or category order.
    classes : tuple or None
        The non-event and the event of a binary response.
    """

    formula: str | None
    response: str
    intercept: bool
    columns: tuple[str, ...]
    terms: tuple[int, ...]
    term_names: tuple[str, ...]
    indicator_names: tuple[str, ...]
    indicator_terms: tuple[int, ...]
    env_name: str
    env_labels: tuple[Any, ...]
    classes: tuple[Any, ...] | None

    @property
    def parameters(self) -> list[str]:
        """``Intercept``, if there is one, and the design columns."""
        return ["Intercept"] * self.intercept + list(self.columns)


@dataclass(frozen=True)
class Labelled:
    """The complete rows of a test set; `env` holds positions in its own `env_labels`."""

    y: Floats
    X: Floats
    env: Ints
    env_labels: tuple[Any, ...]
    n_missing: int


@dataclass(frozen=True, eq=False)
class Encoder:
    """Everything learned about the columns in training, and none of the rows.

    Attributes
    ----------
    layout : Layout
        The names and grouping of the columns.
    response : Variable
        How the response is read.
    variables : tuple of Variable
        How each predictor is read.
    blocks, indicator_blocks : tuple of Block
        How the variables make up the design columns and the indicators.
    env_columns : tuple of str or None
        The columns that held the environments; None if they came as an array.
    exog : Exog or None
        How to read plain arrays; None for a formula.
    """

    layout: Layout = field(repr=False)
    response: Variable
    variables: tuple[Variable, ...] = field(repr=False)
    blocks: tuple[Block, ...] = field(repr=False)
    indicator_blocks: tuple[Block, ...] = field(repr=False)
    env_columns: tuple[str, ...] | None
    exog: Exog | None = field(default=None, repr=False)

    @property
    def inputs(self) -> list[str]:
        """The columns of the data that prediction needs."""
        return columns_of(variable.source for variable in self.variables)

    def transform(self, data: Any) -> tuple[Floats, pd.Index]:
        """Compute the design columns of new data.

        Parameters
        ----------
        data : frame, or array for a model fitted on arrays
            Needs neither the response nor the environment.

        Returns
        -------
        X : ndarray of shape (n, p)
            A row for each row of `data`; all NaN where any predictor is missing.
        index : pandas.Index
            The labels of the rows.
        """
        table = Table(data if self.exog is None else self.exog.frame(data))
        incomplete, _ = table.find_missing(self.inputs)
        X = self.read_design(table.take(~incomplete) if incomplete.any() else table)
        if incomplete.any():
            complete, X = X, np.full((len(table), X.shape[1]), np.nan, order="F")
            X[~incomplete] = complete
        return X, table.index

    def labelled(self, data: Any, env: Any = None) -> Labelled:
        """Read the complete rows of a test set, in whichever environments it has.

        Parameters
        ----------
        data : frame, or (endog, exog) for a model fitted on arrays
            The response and the predictors.
        env : str, list of str or array, optional
            By default, the columns that held the environments in training.
        """
        response = self.response
        if self.exog is not None and isinstance(data, tuple) and len(data) == 2:
            table, name = attach_endog(self.exog, data[1], data[0], env)
            response = Variable(response.name, name, levels=response.levels)
        elif self.exog is not None and isinstance(data, np.ndarray | list):
            raise TypeError("data must include the response: pass the pair (endog, exog).")
        else:
            table = Table(data)
        if env is None and self.env_columns is None:
            raise ValueError(
                "The environments were given as an array in training, so they cannot be looked "
                "up in new data. Pass env= with a column name or a label per row."
            )
        names = env_columns(table, self.env_columns if env is None else env)
        table, gaps = complete_rows(table, [*columns_of([response.source]), *self.inputs, *names])
        gaps.check("drop")
        found = Environments.merge(names, [count_environments(table, names)[1]])
        y, X = response.read_response(table), self.read_design(table)
        return Labelled(y, X, found.codes(table), found.labels, gaps.n_missing)

    def read_design(self, table: Table) -> Floats:
        """Compute the design columns of complete rows."""
        return fill_matrix(table, self.variables, self.blocks, len(self.layout.columns))

    def sample(self, table: Table, environments: Environments) -> Sample:
        """Read complete training rows."""
        width = len(self.layout.indicator_names)
        indicators = fill_matrix(table, self.variables, self.indicator_blocks, width)
        y = self.response.read_response(table)
        return Sample(self.read_design(table), indicators, y, environments.codes(table))

    def map_lazy(self, ddf: Any, func: Callable[[Floats], Floats]) -> Any:
        """Return a lazy Dask Series of ``func(X)``, a float for each row of each partition."""
        if self.exog is None or self.exog.named:
            ddf = project(ddf, self.inputs)
        return ddf.map_partitions(partial(_map_rows, self, func), meta=(None, "float64"))


def project(ddf: Any, names: Sequence[str]) -> Any:
    """Narrow a Dask frame to some columns, so that no others are read."""
    header = Table(pd.DataFrame(columns=ddf.columns))
    header.require(names)
    return ddf[
        [ddf.columns[position] for position in sorted(map(header.positions.__getitem__, names))]
    ]


def _map_rows(encoder: Encoder, func: Callable[[Floats], Floats], frame: pd.DataFrame) -> pd.Series:
    X, index = encoder.transform(frame)
    return pd.Series(func(X), index=index, dtype=float)
