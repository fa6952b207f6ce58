"""The saved form of an encoder. Every later release must read it: add to it, never change it.

``version``
    4. Version 3 lacks ``imputes``, ``kinds`` and ``clock``. Version 2 also lacks an expression's
    ``reading``, and version 1 ``offsets``, ``roles``, ``coded`` and the layout's ``family``.
``layout``
    The fields of `Layout`.
``response``, ``variables``
    A variable, and a list of them. Each has a ``name`` and either the ``column`` that it reads
    or an ``expression``. A numeric one has a ``width``. A factor has ``levels`` and
    ``contrasts``: matrices with a row per level, each as its ``width`` and its non-zero
    ``entries``, [row, column, value].
``expression``
    Its Python ``code``, the ``columns`` that it reads, the caller's ``names`` that it uses, and
    the state of each stateful call in ``transforms``, innermost first and then from the left:
    ``shift`` and ``scale`` for ``center``, ``scale`` and ``standardize``; for a spline the
    arguments of patsy's function that fix its basis; ``knots`` and ``intercept`` for ``ns``; and
    for ``poly`` the ``centres`` and ``norms`` of its recurrence or, if raw, its ``degree``.
``kinds``
    In an expression, the fields of `Kind` for each column that it computes with.
``reading``
    In an expression, the rules that give its code a meaning. 1, or absent: those of the module
    `first_reading`. 2: those of `grouping`, `operators` and `r_functions`. An expression keeps its
    reading when it is saved again, so a change in what working code means needs a new number.
``blocks``, ``indicator_blocks``
    Lists of blocks. A block is a list of [variable, contrast or null], as positions; its columns
    are the products of theirs, the first varying fastest.
``env_columns``
    A list of names, or null.
``offsets``
    A list of variables.
``roles``
    For "weights", "offset", "exposure" and "cluster", where given, its column or null.
``coded``
    The columns that seemed to hold a code for missing.
``imputes``
    Whether a row may lack predictors. The fill itself is among the results.
``clock``
    For a Cox model, the ``column`` or ``expression`` of the time, and ``in_days`` if it held
    durations. Its response is the event.
``exog``
    The fields of `Exog`, or null.

Labels and the caller's names are written as the module `portable` describes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fairm_stats.formula import portable
from fairm_stats.formula.encoder import Encoder, Layout
from fairm_stats.formula.expression import FIRST_READING, Expression
from fairm_stats.formula.matrix import block_widths
from fairm_stats.formula.parse import Source, columns_of
from fairm_stats.formula.surv import Clock
from fairm_stats.formula.variables import Variable
from fairm_stats.frames.arrays import Exog
from fairm_stats.frames.kinds import Kind
from fairm_stats.lasso.families import FAMILIES

VERSION = 4
_BLOCKS = ("blocks", "indicator_blocks")


def dump(encoder: Encoder) -> dict[str, Any]:
    """Describe an encoder in values that JSON can hold."""
    exog = encoder.exog
    clock = encoder.clock
    return {
        "version": VERSION,
        "layout": {name: _dump_flat(value) for name, value in vars(encoder.layout).items()},
        "response": _dump_variable(encoder.response),
        "variables": [_dump_variable(variable) for variable in encoder.variables],
        **{key: [list(map(list, block)) for block in vars(encoder)[key]] for key in _BLOCKS},
        "offsets": [_dump_variable(variable) for variable in encoder.offsets],
        "coded": list(encoder.coded),
        "imputes": encoder.imputes,
        "clock": clock and _dump_source(clock.source) | {"in_days": clock.in_days},
        "roles": dict(encoder.roles),
        "env_columns": _dump_flat(encoder.env_columns),
        "exog": exog and {name: _dump_flat(value) for name, value in vars(exog).items()},
    }


def restore(saved: Mapping[str, Any]) -> Encoder:
    """Rebuild an encoder, importing what its formula names."""
    if saved["version"] > VERSION:
        raise ValueError(
            f"its columns were saved in format {saved['version']!r}, but this release reads format "
            f"{VERSION}. Upgrade fairm-stats"
        )
    exog = saved["exog"]
    clock = saved.get("clock")
    layout = {name: _flat(value) for name, value in saved["layout"].items()}
    layout.setdefault("family", "gaussian" if layout["classes"] is None else "binomial")
    encoder = Encoder(
        layout=Layout(**layout),
        response=_variable(saved["response"]),
        variables=tuple(map(_variable, saved["variables"])),
        blocks=_blocks(saved["blocks"]),
        indicator_blocks=_blocks(saved["indicator_blocks"]),
        offsets=tuple(map(_variable, saved["offsets"] if saved["version"] > 1 else ())),
        coded=tuple(saved.get("coded", ())),
        imputes=saved.get("imputes", False),
        clock=clock and Clock(_source(clock), clock["in_days"]),
        roles=dict(saved["roles"]) if saved["version"] > 1 else {},
        env_columns=_flat(saved["env_columns"]),
        exog=exog and Exog(**{name: _flat(value) for name, value in exog.items()}),
    )
    _check(encoder)
    return encoder


def _check(encoder: Encoder) -> None:
    """Raise unless the parts of an encoder agree."""
    layout = encoder.layout
    family = FAMILIES[layout.family]
    everything = [encoder.response, *encoder.variables, *encoder.offsets]
    names = [layout.response, layout.env_name, *layout.columns, *layout.term_names]
    names += [*(encoder.env_columns or ()), *columns_of(v.source for v in everything)]
    names += [variable.name for variable in everything]
    levels = [layout.env_labels, *(v.levels for v in everything if v.levels is not None)]
    agree = {
        "names": all(isinstance(name, str) for name in names),
        "blocks": all(encoder.blocks),
        "widths": block_widths(encoder.variables, encoder.blocks).sum() == len(layout.columns),
        "transforms": all(
            v.source.agrees_with(v.width) for v in everything if isinstance(v.source, Expression)
        ),
        "intercept and response": isinstance(layout.intercept, bool)
        and encoder.response.width == 1,
        "terms": len(layout.terms) == len(layout.columns)
        and set(layout.terms) <= set(range(len(layout.term_names))),
        "family": (family.is_binary or family.is_censored)
        == (len(encoder.response.levels or ()) == 2),
        "times": family.is_censored == (encoder.clock is not None),
        "levels": all(tuple(dict.fromkeys(each)) == each and None not in each for each in levels),
        "contrasts": all(np.isfinite(c).all() for v in everything for c in v.contrasts),
        "columns": all(v.name == v.source for v in encoder.variables if v.is_plain),
    }
    for part, agrees in agree.items():
        if not agrees:
            raise ValueError(f"the {part} of its formula do not fit the rest")


def _blocks(saved: list[Any]) -> tuple[Any, ...]:
    return tuple(tuple(map(tuple, block)) for block in saved)


def _dump_flat(value: Any) -> Any:
    """Write a scalar, or a tuple of them as a list."""
    return portable.dump(list(value) if isinstance(value, tuple) else value, "a label")


def _flat(saved: Any) -> Any:
    return tuple(portable.restore(saved)) if isinstance(saved, list) else saved


def _dump_variable(variable: Variable) -> dict[str, Any]:
    saved = {"name": variable.name, **_dump_source(variable.source)}
    if variable.levels is None:
        return saved | {"width": variable.width}
    contrasts = [
        {
            "width": matrix.shape[1],
            "entries": [[i, j, float(matrix[i, j])] for i, j in np.argwhere(matrix).tolist()],
        }
        for matrix in variable.contrasts
    ]
    return saved | {"levels": _dump_flat(variable.levels), "contrasts": contrasts}


def _dump_source(source: Source) -> dict[str, Any]:
    if isinstance(source, str):
        return {"column": source}
    expression = {
        "code": source.code,
        "reading": source.reading,
        "columns": list(source.columns),
        "kinds": {
            name: {key: _dump_flat(value) for key, value in vars(kind).items()}
            for name, kind in source.kinds.items()
        },
        "names": {name: portable.dump(value, name) for name, value in source.names.items()},
        "transforms": [
            {key: portable.dump(value, source.code) for key, value in learned.items()}
            for learned in source.states
        ],
    }
    return {"expression": expression}


def _source(saved: Mapping[str, Any]) -> Source:
    return saved["column"] if "column" in saved else _expression(saved["expression"])


def _variable(saved: Mapping[str, Any]) -> Variable:
    source = _source(saved)
    if "levels" not in saved:
        return Variable(saved["name"], source, saved["width"])
    contrasts = []
    for contrast in saved["contrasts"]:
        matrix = np.zeros((len(saved["levels"]), contrast["width"]))
        for row, column, value in contrast["entries"]:
            matrix[row, column] = value
        contrasts.append(matrix)
    levels = _flat(saved["levels"])
    return Variable(saved["name"], source, levels=levels, contrasts=tuple(contrasts))


def _expression(saved: Mapping[str, Any]) -> Expression:
    names, *states = (
        {key: portable.restore(value) for key, value in mapping.items()}
        for mapping in [saved["names"], *saved["transforms"]]
    )
    reading = saved.get("reading", FIRST_READING)
    kinds = {
        name: Kind(**{key: _flat(value) for key, value in kind.items()})
        for name, kind in saved.get("kinds", {}).items()
    }
    return Expression(saved["code"], saved["columns"], names, states, reading, kinds)
