"""The columns of each term: patsy chooses their coding, and they are named here.

patsy's own builder takes seconds on thousands of columns, and cannot be saved.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from fairm_stats.formula.variables import Variable
from fairm_stats.frames.limits import check_size

_MAX_CELLS = 10_000

# The row-by-row products of some variables' columns, the first varying fastest. Each part is a
# variable's position and, for a factor, the position of one of its contrasts.
Block = tuple[tuple[int, int | None], ...]
# The same, while a factor's contrast is still patsy's.
_Parts = Sequence[tuple[int, Any]]


@dataclass
class Columns:
    """Blocks of columns, with each column's name and term."""

    blocks: list[Block] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    terms: list[int] = field(default_factory=list)


def code_terms(
    terms: Sequence[tuple[int, ...]],
    variables: Sequence[Variable],
    contrasts: Mapping[int, Any],
    *,
    intercept: bool,
) -> tuple[Columns, Columns]:
    """Lay out the design columns and the indicators, and give the factors their contrasts.

    Parameters
    ----------
    terms : sequence of tuple of int
        Each term, as positions in `variables`.
    variables : sequence of Variable
        The predictors.
    contrasts : mapping
        For the position of each factor, the contrast that ``C()`` gave it, or None.
    intercept : bool
        Whether the model has an intercept.
    """
    sizes = [v.width if v.levels is None else len(v.levels) for v in variables]
    check_size(sum(math.prod([sizes[i] for i in term]) for term in terms), "design columns")
    codings = _ask_patsy(terms, variables, contrasts, intercept) if contrasts else {}
    one_per_level = {
        i: patsy.Treatment().code_with_intercept(list(variables[i].levels or ())) for i in contrasts
    }
    design = Columns()
    indicators = Columns()
    # The cells of high interactions outnumber their columns by far. Those are screened as coded.
    cells = sum(math.prod(sizes[i] for i in term) for term in codings if len(term) > 3)
    highest = 3 if cells > _MAX_CELLS else math.inf
    for number, term in enumerate(terms):
        if len(term) == 1 and variables[term[0]].is_plain:  # the common case, kept quick
            design.blocks.append(((term[0], None),))
            design.names.append(variables[term[0]].name)
            design.terms.append(number)
            continue
        if term not in codings:
            _append(design, number, [(i, None) for i in term], variables)
            continue
        before = len(design.names)
        for parts in codings[term]:
            _append(design, number, parts, variables)
        binary = len(term) == 1 and sizes[term[0]] <= 2 and len(design.names) == before + 1
        if not binary and len(term) <= highest:
            _append(indicators, number, [(i, one_per_level.get(i)) for i in term], variables)
    lone = {number: term[0] for number, term in enumerate(terms) if len(term) == 1}
    _make_unique(design, {number for number, i in lone.items() if variables[i].is_plain})
    return design, indicators


def _ask_patsy(
    terms: Sequence[tuple[int, ...]],
    variables: Sequence[Variable],
    contrasts: Mapping[int, Any],
    intercept: bool,
) -> dict[tuple[int, ...], list[_Parts]]:
    """Find how patsy codes the terms with factors, from one row of stand-in data."""
    with_factor = dict.fromkeys(term for term in terms if any(i in contrasts for i in term))
    # A numeric term matters only where it is the margin of a term with a factor.
    margins = {frozenset(term).difference(contrasts) for term in with_factor}
    asked = [term for term in terms if term in with_factor or frozenset(term) in margins]
    row = {}
    for i in {i for term in asked for i in term}:
        levels = variables[i].levels
        if levels is None:
            row[str(i)] = np.zeros((1, variables[i].width))
        else:
            # A factor of one level keeps a constant column, which the screen reports.
            lone = patsy.Treatment().code_with_intercept(levels) if len(levels) == 1 else None
            row[str(i)] = patsy.builtins.C(levels[:1], lone or contrasts[i], levels)
            _check_contrast(row[str(i)], variables[i])
    described = {term: patsy.Term([patsy.LookupFactor(str(i)) for i in term]) for term in asked}
    termlist = list(described.values())
    if intercept:
        termlist.insert(0, patsy.INTERCEPT)
    (info,) = patsy.design_matrix_builders([termlist], lambda: [row], patsy.EvalEnvironment([]))
    return {
        term: [
            [(int(factor.name()), part.contrast_matrices.get(factor)) for factor in part.factors]
            for part in info.term_codings[described[term]]
        ]
        for term in with_factor
    }


def _check_contrast(stand_in: Any, variable: Variable) -> None:
    """Try a contrast on its own, so that a failure can name the factor."""
    if stand_in.contrast is None:
        return
    try:
        patsy.dmatrix("factor", {"factor": stand_in})
    except (patsy.PatsyError, AttributeError, ValueError, IndexError) as error:
        raise ValueError(
            f"The contrast in {variable.name!r} does not fit its levels, "
            f"{variable.levels!r:.200}: {getattr(error, 'message', error)}"
        ) from error


def _append(columns: Columns, term: int, parts: _Parts, variables: Sequence[Variable]) -> None:
    """Add one block."""
    block: list[tuple[int, int | None]] = []
    pieces = []
    for position, contrast in parts:
        variable = variables[position]
        if contrast is not None:
            block.append((position, _register(variable, contrast.matrix)))
            pieces.append([variable.name + suffix for suffix in contrast.column_suffixes])
        else:
            block.append((position, None))
            suffixes = [f"[{k}]" for k in range(variable.width)] if variable.width > 1 else [""]
            pieces.append([variable.name + suffix for suffix in suffixes])
    names = [":".join(reversed(chosen)) for chosen in product(*reversed(pieces))]
    columns.blocks.append(tuple(block))
    columns.names += names
    columns.terms += [term] * len(names)


def _register(variable: Variable, matrix: Any) -> int:
    """Return the position of a contrast among a factor's, adding it if it is new."""
    for position, known in enumerate(variable.contrasts):
        if np.array_equal(known, matrix):
            return position
    variable.contrasts += (np.array(matrix, dtype=float),)
    return len(variable.contrasts) - 1


def _make_unique(columns: Columns, plain: Collection[int]) -> None:
    """Quote any name that two columns share, those of the `plain` terms first."""
    taken = Counter([*columns.names, "Intercept"])
    if len(taken) > len(columns.names):
        return
    for position in sorted(range(len(columns.names)), key=lambda j: columns.terms[j] not in plain):
        name = columns.names[position]
        while taken[name] > 1:
            taken[name] -= 1
            name = f"Q({name!r})"
            taken[name] += 1
        columns.names[position] = name
