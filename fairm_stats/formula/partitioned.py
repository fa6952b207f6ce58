"""Build the design of a Dask DataFrame, one partition at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.formula.build import Design
from fairm_stats.formula.encoder import Encoder
from fairm_stats.formula.learning import learn
from fairm_stats.formula.parse import read_formula
from fairm_stats.frames.environments import Environments, env_columns
from fairm_stats.frames.gaps import Gaps
from fairm_stats.frames.roles import Roles, role_columns
from fairm_stats.frames.rows import NoRows
from fairm_stats.frames.table import Table
from fairm_stats.frames.trouble import stray_columns
from fairm_stats.frames.usable import Missingness, Needs, usable_rows
from fairm_stats.gaps.fill import Fill
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.moments.partitions import compute
from fairm_stats.moments.sample import Sample

_RECOMPUTED = 1e-6  # the rounding in a column that is computed anew, in another order
Reducer = Callable[[int, Sample], Any]


@dataclass(frozen=True)
class Partitioned:
    """A design whose rows stay on the workers.

    Attributes
    ----------
    encoder : Encoder
        Learned from all partitions.
    n_missing : int
        The number of incomplete rows left out.
    counts : ndarray of shape (n_partitions, K)
        The complete rows in each partition and environment. Dask may merge small partitions
        as it reads them, so there can be fewer than ``ddf.npartitions``.
    """

    encoder: Encoder
    n_missing: int
    counts: Ints
    _environments: Environments = field(repr=False)
    _needs: Needs = field(repr=False)
    _parts: list[tuple[Any, Any]] = field(repr=False)  # each with its `_totals`
    notes: tuple[str, ...]
    gaps: Gaps = field(repr=False)

    @property
    def sizes(self) -> Ints:
        """The number of rows in each environment."""
        return self.counts.sum(axis=0)

    @property
    def has_gaps(self) -> bool:
        """Whether some design column waits to be filled."""
        return self.encoder.imputes and not self.gaps.shares.empty

    def filled(self, fill: Fill) -> "Partitioned":
        """Have each partition fill its gaps as it is read."""
        return replace(self, encoder=replace(self.encoder, fill=fill))

    def map(self, func: Reducer) -> list[Any]:
        """Return a delayed ``func(number, sample)`` for each partition."""
        each = task(partial(_encode, func, self.encoder, self._environments, self._needs))
        return [each(number, *part) for number, part in enumerate(self._parts)]


def in_memory(design: Design | Partitioned | None, purpose: str) -> Design:
    """Return a design that has its rows at hand, or say why `purpose` cannot have them."""
    if design is None:
        raise ValueError(
            f"{purpose} needs the training rows, which a model no longer has after save() and "
            "load(), or remove_data(). Pass data to predict() or evaluate(), or fit again."
        )
    if isinstance(design, Partitioned):
        raise needs_memory(purpose)
    return design


def needs_memory(purpose: str) -> ValueError:
    """Make the error for what a Dask DataFrame cannot do."""
    return ValueError(
        f"{purpose} needs the rows in memory, and the data is a Dask DataFrame. "
        "Use data.compute(), or a sample of it."
    )


def build_partitioned(
    formula: str,
    ddf: Any,
    env: Any,
    *,
    family: str = "gaussian",
    missing: str = "drop",
    subset: Any = None,
    namespace: Mapping[str, Any],
    **given: Any,
) -> Partitioned:
    """Learn the design of a Dask DataFrame.

    This reads the data once for each scan that `learn` makes.
    The parameters are those of `build_design`, but `env` and the roles must name columns.
    """
    if subset is not None:
        raise ValueError("subset does not apply to a Dask DataFrame. Pass data[condition].")
    if given.get("cluster") is not None:
        raise needs_memory("cluster=")
    for role, name in given.items():
        if not isinstance(name, str | None):
            raise TypeError(f"With a Dask DataFrame, {role} must be a column name.")
    names = env_names(ddf, env)
    header = header_of(ddf)
    strays = stray_columns(header.positions, lambda name: ddf[name].isna().mean().compute())
    roles = role_columns(header, given)
    parsed = read_formula(formula, header, [*names, *roles.values()], namespace, strays)
    if parsed.time is not None or FAMILIES[family].is_censored:
        raise needs_memory("A Cox model")
    needs = parsed.needs([*names, *roles.values()], missing)
    parts = project(ddf, needs.columns).to_delayed()

    totals: list[Floats | None] = [None] * len(parts)

    def scan(func: Callable[[Table], Any]) -> Sequence[tuple[Missingness, Any]]:
        each = task(partial(_scan, func, needs, names, roles))
        results = compute(list(map(each, parts, totals)), "levels and transforms")
        totals[:], found = zip(*results, strict=True)
        if "weights" in roles and not any(gaps.n_complete + gaps.n_missing for gaps, _ in found):
            raise ValueError(f"No row has a weight above 0 in {roles['weights']!r}.")
        return found

    learned = learn(parsed, names, header, scan, family=family, missing=missing, lazy=True)
    return Partitioned(
        replace(learned.encoder, roles=roles),
        learned.n_missing,
        learned.counts,
        learned.environments,
        needs,
        list(zip(parts, totals, strict=True)),
        learned.notes,
        learned.gaps,
    )


def env_names(ddf: Any, env: Any) -> tuple[str, ...]:
    """Return the names in `env`, which are of columns or the index."""
    given = env if isinstance(env, list | tuple) else [env]
    if not all(isinstance(name, str | int) for name in given) or len(set(given)) < len(given):
        raise TypeError(
            "With a Dask DataFrame, env must be a column name or a list of names. "
            "Add the labels to the frame as a column."
        )
    return env_columns(header_of(ddf), [str(name) for name in given])


def header_of(ddf: Any) -> Table:
    """Return a table with a frame's columns, index and types, and no rows."""
    return Table(ddf._meta)


def project(ddf: Any, names: Sequence[str]) -> Any:
    """Narrow a frame to some columns, so that no others are read. It keeps its index."""
    header = header_of(ddf)
    header.require(names)
    places = sorted(header.positions[name] for name in names if name in header.positions)
    return ddf[[ddf.columns[place] for place in places]]


def task(func: Callable[..., Any]) -> Any:
    """Make a function return delayed values."""
    import dask

    return dask.delayed(func, pure=False)


def _usable(
    frame: pd.DataFrame, needs: Needs, env: Sequence[str], roles: Roles
) -> tuple[Table, Missingness]:
    """Return the usable rows of a partition, in which all weights may be 0."""
    try:
        return usable_rows(Table(frame), needs, roles, env)
    except NoRows:
        return usable_rows(Table(frame.iloc[:0]), needs, roles, env)


def _scan(
    func: Callable[[Table], Any],
    needs: Needs,
    env: Sequence[str],
    roles: Roles,
    frame: pd.DataFrame,
    before: Floats | None,
) -> Any:
    rows, gaps = _usable(frame, needs, env, roles)
    return _totals(rows, needs, before), (gaps, func(rows) if len(rows) else None)


def _totals(rows: Table, needs: Needs, before: Floats | None) -> Floats:
    """Count a partition's rows and add up its numbers, which must give what they did `before`."""
    totals = np.append(len(rows), rows.absolute_sums(needs.columns))
    same = before is None or (
        totals[0] == before[0] and np.allclose(totals, before, rtol=_RECOMPUTED, atol=0)
    )
    if not same:
        raise ValueError(
            "The Dask DataFrame gave other rows when it was read again, as it does after a random "
            "step or if its files change. Call .persist() on it, or write it to Parquet, first."
        )
    return totals


def _encode(
    func: Reducer,
    encoder: Encoder,
    environments: Environments,
    needs: Needs,
    number: int,
    frame: pd.DataFrame,
    totals: Floats,
) -> Any:
    roles = {role: str(name) for role, name in encoder.roles.items()}
    rows, _ = _usable(frame, needs, (), roles)
    _totals(rows, needs, totals)
    return func(number, encoder.sample(rows, environments, roles))
