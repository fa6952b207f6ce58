"""Build the design of data in memory."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fairm_stats.design.arrays import Exog, attach_endog
from fairm_stats.design.environments import env_columns
from fairm_stats.design.formula import Formula, read_formula
from fairm_stats.design.layout import Design
from fairm_stats.design.learning import columns_used, learn
from fairm_stats.design.rows import complete_rows, select_rows
from fairm_stats.design.table import Table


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
    """Turn a formula and a frame into arrays.

    Parameters
    ----------
    formula : str
        A patsy formula, in which ``.`` is every column but those of the response and `env`.
    data : DataFrame, polars DataFrame or dict of arrays
        It is neither changed nor kept.
    env : str, list of str or array
        The column or columns whose values define the environments, or a label per row.
    binary : bool
        Whether the response has two classes.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value in any column used.
    subset : array, optional
        The rows to use, as in ``data.loc[subset]``.
    namespace : mapping
        The functions and constants that the formula may name.
    """
    table = Table(data)
    names = env_columns(table, env)
    parsed = read_formula(formula, table.positions, names, namespace)
    return _build(parsed, select_rows(table, subset), names, binary, missing)


def design_from_arrays(
    endog: Any, exog: Any, env: Any, *, binary: bool, missing: str = "drop"
) -> Design:
    """Turn a response and predictors into arrays, for a model with an intercept.

    Parameters
    ----------
    endog : array of shape (n,)
        The response.
    exog : array or frame of shape (n, p)
        The predictors. A column of ones that is unnamed, or named ``const`` or ``Intercept``,
        is taken as the intercept.
    env, binary, missing
        As in `build_design`.
    """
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
    return Design(
        y=encoder.response.read_response(rows),
        X=encoder.read_design(rows),
        indicators=encoder.read_indicators(rows),
        env=learned.environments.codes(rows),
        index=rows.index,
        n_missing=gaps.n_missing,
        encoder=encoder,
    )
