"""Build the design of data in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Mask
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import NO_OFFSET, Encoder
from fairm_stats.formula.learning import learn
from fairm_stats.formula.parse import Formula, read_formula
from fairm_stats.formula.relearning import raw_columns, relearn
from fairm_stats.formula.surv import Clock
from fairm_stats.frames.arrays import Exog, attach_endog
from fairm_stats.frames.environments import env_columns
from fairm_stats.frames.gaps import Gaps
from fairm_stats.frames.matching import OFFSET_ROLES
from fairm_stats.frames.roles import Roles, read_offsets, role_columns
from fairm_stats.frames.rows import select_rows
from fairm_stats.frames.table import Table
from fairm_stats.frames.trouble import stray_columns
from fairm_stats.frames.unlogged import unlogged_offsets
from fairm_stats.frames.usable import usable_rows
from fairm_stats.gaps.fill import Fill
from fairm_stats.lasso.families import COX, FAMILIES, GAUSSIAN
from fairm_stats.moments.sample import Sample


@dataclass(frozen=True)
class Design:
    """The usable rows of a training set, with their labels and the encoder that made them.

    No array shares memory with the caller's data. `raw` holds the columns inside terms: `split`
    learns stateful transforms again from them, and effects are plotted over them.
    """

    sample: Sample
    index: pd.Index
    n_missing: int
    encoder: Encoder
    notes: tuple[str, ...] = ()  # signs of trouble in the data
    raw: pd.DataFrame | None = field(default=None, repr=False)
    gaps: Gaps | None = field(default=None, repr=False)
    _unfilled: Sample | None = field(default=None, repr=False)

    @property
    def sizes(self) -> Any:
        """The number of rows in each environment."""
        return np.bincount(self.sample.env)

    @property
    def has_gaps(self) -> bool:
        """Whether some design column waits to be filled."""
        return self.encoder.imputes and bool(np.isnan(self.sample.X).any())

    def filled(self, fill: Fill) -> "Design":
        """Fill the gaps."""
        encoder = replace(self.encoder, fill=fill)
        sample = fill.completed(self.unfilled)
        return replace(self, sample=sample, encoder=encoder, _unfilled=self.unfilled)

    @property
    def unfilled(self) -> Sample:
        """The rows with NaN for their gaps."""
        return self._unfilled or self.sample

    def split(self, out: Mask) -> tuple["Design", Sample]:
        """Return a design learned without the rows `out`, and those rows in its columns.

        Both have their gaps back, since the fill has seen all rows.
        """
        encoder = replace(self.encoder, fill=None)
        sample = self.unfilled
        if self.raw is not None:
            encoder, sample = relearn(encoder, sample, self.raw, ~out)
        labels = tuple(encoder.layout.env_labels[e] for e in np.unique(sample.env[~out]))
        encoder = replace(encoder, layout=replace(encoder.layout, env_labels=labels))
        return Design(sample.take(~out), self.index[~out], 0, encoder), sample.take(out)


def build_design(
    formula: str,
    data: Any,
    env: Any,
    *,
    family: str,
    missing: str = "drop",
    subset: Any = None,
    namespace: Mapping[str, Any],
    **given: Any,
) -> Design:
    """Turn the arguments of `fairm` into arrays; `namespace` holds the caller's names."""
    table = Table(data)
    names = env_columns(table, env)
    roles = role_columns(table, given)
    strays = stray_columns(table.positions, lambda name: table.column(name).isna().mean())
    parsed = read_formula(formula, table, [*names, *roles.values()], namespace, strays)
    family = _family_of(parsed, family, roles)
    return _build(parsed, select_rows(table, subset), names, roles, family, missing)


def _family_of(formula: Formula, family: str, roles: Roles) -> str:
    """Return the family, which for ``Surv`` need not be named."""
    if formula.time is None:
        if FAMILIES[family].is_censored:
            raise ValueError("family='cox' needs a formula such as 'Surv(time, event) ~ .'.")
        return family
    if family not in (GAUSSIAN.name, COX.name):
        raise ValueError(f"Surv() gives a Cox model, so leave out family={family!r}.")
    if formula.offsets or roles.keys() & OFFSET_ROLES:
        raise ValueError(NO_OFFSET)
    return COX.name


def design_from_arrays(
    endog: Any, exog: Any, env: Any, *, family: str, missing: str = "drop", **given: Any
) -> Design:
    """Turn the arguments of `FAIRM` into arrays, for a model with an intercept."""
    columns = Exog.of(exog)
    table, response = attach_endog(columns, exog, endog, env)
    names = env_columns(table, env)
    roles = role_columns(table, given)
    # A Series that equals a column of exog stays a predictor, since the caller put it there.
    reserved = [name for name in given.values() if isinstance(name, str)]
    reserved += names if isinstance(env, str | list | tuple) else ()
    terms = tuple((name,) for name in columns.names if name not in reserved)
    if not terms:
        raise ValueError("exog has no predictors besides the environment. Give at least one.")
    formula = Formula(None, response, terms, True)
    return _build(formula, table, names, roles, family, missing, columns)


def _build(
    formula: Formula,
    table: Table,
    env: tuple[str, ...],
    roles: Roles,
    family: str,
    missing: str,
    exog: Exog | None = None,
) -> Design:
    rows, gaps = usable_rows(table, formula.needs([*env, *roles.values()], missing), roles, env)
    gaps.check(missing)
    learned = learn(
        formula,
        env,
        rows,
        lambda func: [(gaps, func(rows))],
        family=family,
        missing=missing,
        lazy=False,
    )
    encoder = replace(
        learned.encoder,
        env_columns=env if all(map(table.in_frame, env)) else None,
        exog=exog,
        clock=None if formula.time is None else Clock.of(formula.time, rows),
        roles={role: name if table.in_frame(name) else None for role, name in roles.items()},
    )
    sample = encoder.sample(rows, learned.environments, roles)
    if sample.cluster is not None and not sample.cluster.any():
        raise ValueError(
            "cluster has one value in all rows. Name the person, household or the like."
        )
    notes = learned.notes
    if FAMILIES[family].is_multiplicative:
        notes += _check_offsets(encoder, sample, rows, roles)
    raw = raw_columns(encoder, rows)
    return Design(sample, rows.index, gaps.n_missing, encoder, notes, raw, learned.gaps)


def _check_offsets(encoder: Encoder, sample: Sample, rows: Table, roles: Roles) -> tuple[str, ...]:
    """Warn of the offsets of a count model that look unlogged, and return the notes."""
    parts = {variable.name: variable.read_response(rows) for variable in encoder.offsets}
    if "offset" in roles:
        name = encoder.roles["offset"] or "offset="
        (parts[name],) = read_offsets(rows, {"offset": roles["offset"]})
    if parts and encoder.imputes:
        sample = replace(sample, X=Fill.learn(sample.X, sample.row_weights).filled(sample.X))
    notes = tuple(unlogged_offsets(sample, parts))
    for note in notes:
        warn(note, DataWarning)
    return notes
