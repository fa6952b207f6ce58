"""The fitted recipe that turns any rows into the training data's columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.design import state
from fairm_stats.design.arrays import Exog, attach_endog
from fairm_stats.design.coding import Block
from fairm_stats.design.environments import Environments, env_columns, take_census
from fairm_stats.design.formula import columns_of
from fairm_stats.design.layout import Labelled, Layout
from fairm_stats.design.matrix import fill_matrix
from fairm_stats.design.rows import complete_rows
from fairm_stats.design.table import Table
from fairm_stats.design.variables import Variable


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

    def transform(self, data: Any, columns: Sequence[int] | None = None) -> tuple[Floats, pd.Index]:
        """Compute the design columns of new data.

        Parameters
        ----------
        data : frame, or array for a model fitted on arrays
            Needs neither the response nor the environment.
        columns : sequence of int, optional
            The design columns to return; all by default.

        Returns
        -------
        X : ndarray of shape (n, len(columns))
            A row for each row of `data`; all NaN where any predictor is missing.
        index : pandas.Index
            The labels of the rows.
        """
        table = Table(data if self.exog is None else self.exog.frame(data))
        incomplete, _ = table.find_missing(self.inputs)
        X = self.read_design(table.take(~incomplete) if incomplete.any() else table)
        if columns is not None:
            X = X[:, np.asarray(columns, dtype=np.intp)]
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
        found = Environments.merge(names, [take_census(table, names)[1]])
        y, X = response.read_response(table), self.read_design(table)
        return Labelled(y, X, found.codes(table), found.labels, gaps.n_missing)

    def read_design(self, table: Table) -> Floats:
        """Compute the design columns of complete rows."""
        return fill_matrix(table, self.variables, self.blocks, len(self.layout.columns))

    def read_indicators(self, table: Table) -> Floats:
        """Compute the indicators of complete rows."""
        width = len(self.layout.indicator_names)
        return fill_matrix(table, self.variables, self.indicator_blocks, width)

    def map_lazy(self, ddf: Any, func: Callable[[Floats], Floats]) -> Any:
        """Return a lazy Dask Series of ``func(X)``, a float for each row of each partition."""
        if self.exog is None or self.exog.named:
            ddf = project(ddf, self.inputs)
        return ddf.map_partitions(partial(_map_rows, self, func), meta=(None, "float64"))

    def to_state(self) -> dict[str, Any]:
        """Describe the encoder in values that JSON can hold; see the module `state`."""
        return state.dump(vars(self))

    @classmethod
    def from_state(cls, saved: Mapping[str, Any]) -> Encoder:
        """Restore what `to_state` described, importing what the formula names."""
        return cls(**state.restore(saved))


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
