"""Predict and score new rows that are a Dask DataFrame."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Encoder
from fairm_stats.formula.partitioned import env_names, header_of, needs_memory, project, task
from fairm_stats.frames.rows import NoRows
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.moments.partitions import compute, summed
from fairm_stats.scoring.tally import Tally


def predict(
    encoder: Encoder, ddf: Any, func: Callable[[Floats, Floats], Floats], **given: Any
) -> Any:
    """Return a lazy Dask Series of ``func(X, offset)``, a float for each row."""
    ddf = _narrowed(encoder, ddf, given, [])
    return ddf.map_partitions(partial(_predict, encoder, func, given), meta=(None, "float64"))


def _predict(
    encoder: Encoder, func: Callable[..., Floats], given: dict[str, Any], frame: pd.DataFrame
) -> pd.Series:
    X, offset, index = encoder.transform(frame, **given)
    return pd.Series(func(X, offset), index=index, dtype=float)


def evaluate(
    encoder: Encoder, rule: tuple[float, Floats], ddf: Any, env: Any, **given: Any
) -> dict[Hashable, dict[str, float]]:
    """Score an intercept and slopes in each environment, in one pass. Rows count as independent."""
    if given.pop("cluster", None) is not None:
        raise needs_memory("cluster=")
    given = dict.fromkeys(["weights", "offset", "exposure"]) | given
    encoder = replace(encoder, roles={k: v for k, v in encoder.roles.items() if k != "cluster"})
    # The choice is made here, since one partition may lack the labels that the others have.
    if env is None:
        there = {*map(str, ddf.columns), ddf.index.name}
        env = [name for name in encoder.env_columns or () if name in there] or None
    names: tuple[str, ...] = ()
    if env is not None:
        names = env_names(ddf, env)
    ddf = _narrowed(encoder, ddf, given, [*encoder.response_columns, *names])

    each = task(partial(_tally, encoder, rule, list(names) or None, given))
    tally = compute(summed([each(*pair) for pair in enumerate(ddf.to_delayed())]), "scores")
    if not tally.strata:
        raise ValueError("There are no complete rows to score, or none whose weight is above 0.")
    family = FAMILIES[encoder.layout.family]
    return {label: tally.scores(label, family) for label in _ordered(tally.labels, encoder)}


def _tally(
    encoder: Encoder,
    rule: tuple[float, Floats],
    env: list[str] | None,
    given: Mapping[str, Any],
    number: int,
    frame: pd.DataFrame,
) -> Tally:
    try:
        rows = encoder.labelled(frame, env, **given)
    except NoRows:
        return Tally({})
    eta = rows.sample.linear_predictor(*rule)
    family = FAMILIES[encoder.layout.family]
    return Tally.of(rows.sample, rows.env_labels, eta, family, seed=number)


def _ordered(labels: list[Any], encoder: Encoder) -> list[Any]:
    """Put labels in the training's order if it has them all, and else sort them."""
    if set(labels) <= set(encoder.layout.env_labels):
        return [label for label in encoder.layout.env_labels if label in labels]
    return sorted(labels, key=lambda label: (isinstance(label, str), label))


def _narrowed(encoder: Encoder, ddf: Any, given: Mapping[str, Any], more: list[str]) -> Any:
    """Keep the columns that the predictors and the roles need, and some `more`."""
    if arrays := [role for role, value in given.items() if np.ndim(value)]:
        raise TypeError(f"With a Dask DataFrame, {arrays[0]} must be a column or a number.")
    if encoder.exog is not None and not encoder.exog.named:
        return ddf
    if absent := encoder.absent_in_use(header_of(ddf)):
        ddf = ddf.assign(**dict.fromkeys(absent, np.nan))
    header = header_of(ddf)
    names = dict.fromkeys([*encoder.columns_needed(header, given), *more])
    # A number that was given as a role is attached to the header, and is no column of the frame.
    return project(
        ddf, [name for name in names if name in header.positions or not header.has(name)]
    )
