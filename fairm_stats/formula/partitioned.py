"""Build the design of a Dask DataFrame, one partition at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.formula.build import Design
from fairm_stats.formula.encoder import Encoder, project
from fairm_stats.formula.learning import columns_used, learn
from fairm_stats.formula.parse import read_formula
from fairm_stats.frames.environments import Environments, env_columns
from fairm_stats.frames.roles import role_columns
from fairm_stats.frames.rows import Missingness, complete_rows
from fairm_stats.frames.table import Table
from fairm_stats.frames.trouble import stray_columns
from fairm_stats.moments.sample import Sample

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
    _columns: list[str] = field(repr=False)
    _parts: list[Any] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def sizes(self) -> Ints:
        """The number of rows in each environment."""
        return self.counts.sum(axis=0)

    def map(self, func: Reducer) -> list[Any]:
        """Return a delayed ``func(number, sample)`` for each partition."""
        task = _task(partial(_encode, func, self.encoder, self._environments, self._columns))
        return [task(number, part) for number, part in enumerate(self._parts)]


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
    missing: str = "drop",
    namespace: Mapping[str, Any],
    offset: Any = None,
) -> Partitioned:
    """Learn the design of a Dask DataFrame with a numeric response.

    This reads the data once, and once more for each level of nesting of stateful transforms.
    The parameters are those of `build_design`, but `env` must name columns.
    """
    import dask

    given = env if isinstance(env, list | tuple) else [env]
    if not all(isinstance(name, str | int) for name in given) or len(set(given)) < len(given):
        raise TypeError(
            "With a Dask DataFrame, env must be a column name or a list of names. "
            "Add the labels to the frame as a column."
        )
    if ddf.index.name in given and ddf.index.name not in ddf.columns:
        ddf = ddf.reset_index()
    header = Table(pd.DataFrame(columns=ddf.columns))
    strays = stray_columns(header.positions, lambda name: ddf[name].isna().mean().compute())
    names = env_columns(header, [str(name) for name in given])
    if not isinstance(offset, str | None):
        raise TypeError("With a Dask DataFrame, offset must be a column name.")
    roles = role_columns(header, {"offset": offset})
    parsed = read_formula(formula, header.positions, [*names, *roles.values()], namespace, strays)
    columns = columns_used(parsed, [*names, *roles.values()])
    parts = project(ddf, columns).to_delayed()

    def scan(func: Callable[[Table], Any]) -> Sequence[tuple[Missingness, Any]]:
        return dask.compute(*map(_task(partial(_scan, func, columns, names)), parts))

    learned = learn(parsed, names, scan, family="gaussian", missing=missing, lazy=True)
    return Partitioned(
        replace(learned.encoder, roles=roles),
        learned.n_missing,
        learned.counts,
        learned.environments,
        columns,
        parts,
        learned.notes,
    )


def _task(func: Callable[..., Any]) -> Any:
    import dask

    return dask.delayed(func, pure=False)


def _scan(
    func: Callable[[Table], Any], columns: list[str], env: Sequence[str], frame: pd.DataFrame
) -> Any:
    rows, gaps = complete_rows(Table(frame), columns, env)
    return gaps, func(rows) if len(rows) else None


def _encode(
    func: Reducer,
    encoder: Encoder,
    environments: Environments,
    columns: list[str],
    number: int,
    frame: pd.DataFrame,
) -> Any:
    rows, _ = complete_rows(Table(frame), columns)
    return func(
        number, encoder.sample(rows, environments, {r: str(n) for r, n in encoder.roles.items()})
    )
