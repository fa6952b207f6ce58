"""The fitted recipe that turns any rows into the training data's columns.

It stands in for patsy's DesignInfo, which cannot be pickled and drops incomplete new rows.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.coding import Block
from fairm_stats.formula.matrix import Wanted, design_matrix
from fairm_stats.formula.parse import Source, columns_of, needs_of
from fairm_stats.formula.surv import Clock, refuse_bools
from fairm_stats.formula.variables import Variable
from fairm_stats.frames.arrays import Exog, attach_endog
from fairm_stats.frames.codes import Ranges
from fairm_stats.frames.environments import Environments, count_environments
from fairm_stats.frames.gaps import Gaps
from fairm_stats.frames.matching import OFFSET_ROLES, match_environments, match_roles
from fairm_stats.frames.roles import (
    Roles,
    read_clusters,
    read_offsets,
    read_weights,
)
from fairm_stats.frames.table import Table
from fairm_stats.frames.usable import Needs, usable_rows
from fairm_stats.gaps.fill import Fill
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.moments.sample import Sample
from fairm_stats.wording import each_of

_FEWEST_FOR_CODES = 20  # rows
NO_OFFSET = "A Cox model takes no offset or exposure. Make it a predictor, and name it in keep."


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
        The non-event and the event of a binary or censored response.
    family : str
        "gaussian", "binomial", "poisson" or "cox".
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
    family: str

    @property
    def parameters(self) -> list[str]:
        """``Intercept``, if there is one, and the design columns."""
        return self.after_intercept(self.columns)

    def after_intercept(self, names: Sequence[str]) -> list[str]:
        """Put the intercept's name, if there is one, before some others."""
        return ["Intercept", *names] if self.intercept else list(names)


@dataclass(frozen=True)
class Labelled:
    """The usable rows of a test set; their `env` holds positions in `env_labels`."""

    sample: Sample
    env_labels: tuple[Any, ...]
    index: pd.Index
    n_missing: int
    positions: Ints | None = None  # among all the rows given
    names_environments: bool = True  # or else their one label is a stand-in
    gaps: Gaps | None = None  # if they were asked for

    def take(self, kept: Mask) -> Labelled:
        """Keep some rows, and count the others as missing."""
        if kept.all():
            return self
        return replace(
            self,
            sample=self.sample.take(kept),
            env_labels=tuple(self.env_labels[e] for e in np.unique(self.sample.env[kept])),
            index=self.index[kept],
            n_missing=self.n_missing + int((~kept).sum()),
            positions=None if self.positions is None else self.positions[kept],
        )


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
    offsets : tuple of Variable
        What the formula's ``offset()`` terms hold.
    roles : dict
        For "weights", "offset", "exposure" and "cluster", where given, the column that held it;
        None if it came as an array.
    coded : tuple of str
        The columns that seemed to hold a code for missing.
    imputes : bool
        Whether a row may lack predictors.
    clock : Clock or None
        How the time of a censored response is read.
    fill : Fill or None
        What fills them. Like the next, it is not saved with the encoder; see `reading`.
    wanted : Wanted or None
        What is read of new rows, if not everything.
    """

    layout: Layout = field(repr=False)
    response: Variable
    variables: tuple[Variable, ...] = field(repr=False)
    blocks: tuple[Block, ...] = field(repr=False)
    indicator_blocks: tuple[Block, ...] = field(repr=False)
    env_columns: tuple[str, ...] | None
    exog: Exog | None = field(default=None, repr=False)
    offsets: tuple[Variable, ...] = ()
    roles: Mapping[str, str | None] = field(default_factory=dict)
    coded: tuple[str, ...] = ()
    imputes: bool = False
    clock: Clock | None = None
    fill: Fill | None = field(default=None, repr=False)
    wanted: Wanted | None = field(default=None, repr=False)

    def reading(
        self, needed: Ints, optional: Collection[int] = (), fill: Fill | None = None
    ) -> Encoder:
        """Return an encoder that reads only the terms of some design columns; the others are 0.

        An `optional` term is a gap where it cannot be read, and costs no row. So are the sources
        of a `fill`.
        """
        terms = np.array(self.layout.terms)
        optional = [*optional, *(() if fill is None else fill.sources)]
        marked = (np.isin(terms, terms[list(columns)]) for columns in (needed, optional))
        return replace(self, fill=fill, wanted=Wanted.of(self.variables, self.blocks, *marked))

    def transform(self, data: Any, **given: Any) -> tuple[Floats, Floats, pd.Index]:
        """Compute the design columns of new data.

        Parameters
        ----------
        data : frame, or array for a model fitted on arrays
            Needs neither the response nor the environment.
        **given
            An `offset` or an `exposure`, in place of what training read; see `frames.matching`.

        Returns
        -------
        X : ndarray of shape (n, p)
            A row for each row of `data`; all NaN where it lacks something that it needs. Other
            gaps are NaN too, and are not filled here.
        offset : ndarray of shape (n,)
            0 if there is none; NaN in those rows too.
        index : pandas.Index
            The labels of the rows.
        """
        table = Table(data if self.exog is None else self.exog.frame(data))
        roles, offsets = self._find_roles(table, given, OFFSET_ROLES)
        self._attach_absent(table)
        rows, _ = usable_rows(table, self._needs(roles, offsets), roles)
        self._warn_of_codes(rows)
        X = self.read_design(rows)
        offset = np.full(len(table), np.nan)
        offset[rows.row_numbers] = sum(self._read_offsets(rows, roles, offsets))
        if len(rows) < len(table):
            complete = X
            X = np.full((len(table), X.shape[1]), np.nan, order="F")
            X[rows.row_numbers] = complete
        return X, offset, table.index

    def linear_predictor(self, level: float, slopes: Floats, X: Floats, offset: Floats) -> Floats:
        """Apply an intercept and slopes to what `transform` gave, once any gaps are filled."""
        if self.fill is not None:
            offset = offset + self.fill.lift(np.isnan(X))
            X = self.fill.filled(X)
        return level + X @ slopes + offset

    def labelled(
        self,
        data: Any,
        env: Any = None,
        *,
        grouped: bool = True,
        outcomes: bool = True,
        offsets: bool = True,
        with_gaps: bool = False,
        **given: Any,
    ) -> Labelled:
        """Read the usable rows of a test set, in whichever environments it has.

        Parameters
        ----------
        data : frame, or (endog, exog) for a model fitted on arrays
            The response and the predictors.
        env : str, list of str or array, optional
            By default, the columns that held the environments in training. Rows without those form
            one environment.
        grouped : bool, default True
            Whether each row needs its label. If not, rows that name at most one environment are
            all taken to be from it.
        outcomes, offsets : bool, default True
            Whether they need the response, and any offset. What they do not need is not read.
        with_gaps : bool, default False
            Keep the rows that lack predictors, in any model, and count their gaps.
        **given
            Any of the roles, in place of the columns that training read.
        """
        response = self.response
        if not outcomes:
            table = Table(data if self.exog is None else self.exog.frame(data))
        elif self.exog is not None and isinstance(data, tuple) and len(data) == 2:
            table, name = attach_endog(self.exog, data[1], data[0], env)
            response = Variable(response.name, name, levels=response.levels)
        elif self.exog is not None and isinstance(data, np.ndarray | list):
            raise TypeError("data must include the response: pass the pair (endog, exog).")
        else:
            table = Table(data)
        names = match_environments(table, self.env_columns, env, grouped)
        wanted = ["weights", *OFFSET_ROLES * offsets]
        # Labels that were passed over as environments do not serve as clusters either.
        passed_over = set(self.env_columns or ()).difference(names)
        if env is not None or self.roles.get("cluster") not in passed_over:
            wanted.append("cluster")
        roles, in_formula = self._find_roles(table, given, wanted)
        in_formula = in_formula if offsets else ()
        self._attach_absent(table)
        times = [] if self.clock is None else [self.clock.source]
        essential = [response.source, *times, *names] if outcomes else names
        needs = self._needs(roles, in_formula, essential, with_gaps)
        table, gaps = usable_rows(table, needs, roles, names if with_gaps else ())
        gaps.check("drop")
        self._warn_of_codes(table)
        found = Environments.merge(names, [count_environments(table, names)[1]])
        if outcomes:
            sample = replace(self, response=response, offsets=in_formula).sample(
                table, found, roles, False
            )
        else:
            sample = self._sample_without_outcomes(table, found, roles, in_formula)
        named = env is not None or set(names) <= set(self.env_columns or ())
        shares = None
        if with_gaps:
            shares = Gaps.of(gaps, found, np.bincount(sample.env), needs.predictors)
        return Labelled(
            sample, found.labels, table.index, gaps.n_missing, table.row_numbers, named, shares
        )

    def _sample_without_outcomes(
        self, table: Table, environments: Environments, roles: Roles, offsets: Sequence[Variable]
    ) -> Sample:
        X = self.read_design(table)
        parts = self._read_offsets(table, roles, offsets)
        sample = Sample(
            X=X,
            indicators=X[:, :0],
            y=np.full(len(X), np.nan),
            env=environments.codes(table),
            weights=read_weights(table, roles),
            offset=np.sum(parts, axis=0) if parts else None,
            cluster=read_clusters(table, roles),
        )
        return sample if self.fill is None else self.fill.completed(sample)

    def _warn_of_codes(self, table: Table) -> None:
        """Warn of codes for missing in new data, but for the columns that had them in training."""
        if len(table) >= _FEWEST_FOR_CODES:
            names = columns_of(
                v.source
                for v in (*self._needed_variables, *self._optional_variables)
                if v.levels is None
            )
            for name, note in Ranges.of(table, names).missing_codes().items():
                if name not in self.coded:
                    warn(note, DataWarning)

    def _find_roles(
        self, table: Table, given: Mapping[str, Any], wanted: Sequence[str]
    ) -> tuple[Roles, tuple[Variable, ...]]:
        """Find the roles in new data, and the formula's offsets that apply to it."""
        family = FAMILIES[self.layout.family]
        if family.is_censored and any(given.get(role) is not None for role in OFFSET_ROLES):
            raise ValueError(NO_OFFSET)
        if given.get("exposure") is not None and not family.is_multiplicative:
            raise ValueError("exposure applies to family='poisson' only. Use offset.")
        matched = match_roles(table, self.roles, bool(self.offsets), given, wanted)
        return matched.roles, self.offsets if matched.formula_offsets else ()

    @property
    def has_offset(self) -> bool:
        """Whether the model has an offset or an exposure."""
        return bool(self.offsets or self.roles.keys() & OFFSET_ROLES)

    @property
    def response_columns(self) -> list[str]:
        """The columns that the response is made from."""
        return columns_of([self.response.source])

    def columns_behind(self, term: int) -> list[str]:
        """List the columns of the data that a term is made from."""
        reader = self.reading(np.flatnonzero(np.equal(self.layout.terms, term)))
        return columns_of(variable.source for variable in reader._needed_variables)

    def columns_needed(self, table: Table, given: Mapping[str, Any]) -> list[str]:
        """List the columns to read, for the predictors and the roles that are keys of `given`."""
        optional = columns_of(v.source for v in self._optional_variables)
        needs = self._needs(*self._find_roles(table, given, list(given)))
        return [*needs.columns, *filter(table.in_frame, optional)]

    @property
    def _needed_variables(self) -> Sequence[Variable]:
        return self.variables if self.wanted is None else self._variables_at(self.wanted.needed)

    @property
    def _optional_variables(self) -> Sequence[Variable]:
        return () if self.wanted is None else self._variables_at(self.wanted.optional)

    def _variables_at(self, positions: Iterable[int]) -> list[Variable]:
        return [self.variables[position] for position in sorted(positions)]

    def _needs(
        self,
        roles: Roles,
        offsets: Sequence[Variable],
        essential: Sequence[Source] = (),
        with_gaps: bool = False,
    ) -> Needs:
        return needs_of(
            [*essential, *(v.source for v in offsets), *roles.values()],
            [v.source for v in self._needed_variables],
            keep_gaps=with_gaps or self.imputes,
        )

    def absent_in_use(self, table: Table) -> list[str]:
        """Warn of the columns in use that new data lacks, if they count as missing; list them."""
        needs = self._needs({}, self.offsets)
        absent = [name for name in needs.predictors if not table.has(name)]
        if not self.imputes or not absent or not needs.may_lack.issuperset(absent):
            return []
        warn(
            f"{each_of(absent)} is in use, but is not a column of the new data, so it counts as "
            "missing in every row. If that is meant, add it as a column of NaN.",
            DataWarning,
        )
        return absent

    def _attach_absent(self, table: Table) -> None:
        """Give `table` an empty column for each absent one that counts as missing."""
        needed = set(self._needs({}, self.offsets).columns)
        optional = columns_of(v.source for v in self._optional_variables)
        for name in (*self.absent_in_use(table), *(n for n in optional if n not in needed)):
            if not table.has(name):
                table.attach(pd.Series(np.full(len(table), np.nan)), name)

    def _read_offsets(
        self, table: Table, roles: Roles, offsets: Sequence[Variable]
    ) -> list[Floats]:
        return [v.read_response(table) for v in offsets] + read_offsets(table, roles)

    def read_design(self, table: Table) -> Floats:
        """Compute the design columns that are wanted."""
        width = len(self.layout.columns)
        return design_matrix(table, self.variables, self.blocks, width, self.wanted)

    def sample(
        self, table: Table, environments: Environments, roles: Roles, training: bool = True
    ) -> Sample:
        """Read usable rows. Only those for training get indicators."""
        if self.clock is not None:
            refuse_bools(self.response, table)
        y = self.response.read_response(table)
        if objection := FAMILIES[self.layout.family].objection(y):
            raise ValueError(
                f"The response {self.layout.response!r} {objection}. Set any code for missing to "
                "NaN, or use family='gaussian'."
            )
        indicators = np.empty((len(y), 0), order="F")
        if training:
            width = len(self.layout.indicator_names)
            indicators = design_matrix(table, self.variables, self.indicator_blocks, width)
        offsets = self._read_offsets(table, roles, self.offsets)
        sample = Sample(
            X=self.read_design(table),
            indicators=indicators,
            y=y,
            env=environments.codes(table),
            weights=read_weights(table, roles),
            offset=np.sum(offsets, axis=0) if offsets else None,
            cluster=read_clusters(table, roles),
            time=None if self.clock is None else self.clock.read(table),
        )
        return sample if self.fill is None else self.fill.completed(sample)
