"""Terms that can be fitted, but seldom mean what their author thinks."""

import ast

import numpy as np

from fairm_stats.formula import variables
from fairm_stats.formula.expression import Expression
from fairm_stats.formula.parse import Formula, required_by
from fairm_stats.formula.r_habits import RANDOM_EFFECTS
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import is_numeric

_MAX_NOTES = 5


def misreadings(formula: Formula, table: Table) -> list[str]:
    """Point out the terms that mean something else than they would in R, or in patsy."""
    notes = []
    for source in (formula.response, *formula.predictors):
        if isinstance(source, Expression) and len(rows := table.having(source.required)):
            notes += _of_operators(source, rows)
    interactions = [term for term in formula.terms if len(term) > 1]
    flags = {
        source
        for source in {s for term in interactions for s in term}
        if variables.is_bool(source, _few(table.having(required_by([source]))))
    }
    present = set(map(frozenset, formula.terms)) if flags else set()
    for term in interactions if flags else ():
        if flag := next(
            (s for s in term if s in flags and frozenset(term) - {s} not in present), None
        ):
            name = variables.label(flag)
            whole = ":".join(map(variables.label, term))
            notes.append(
                f"In {whole!r}, the bool {name!r} counts as 0 and 1, so the term is 0 where it is "
                f"False. Write C({name}) for a slope at each value, or I(1 * {name}) if that is "
                "meant."
            )
    return notes[:_MAX_NOTES]


def _few(table: Table) -> Table:
    return table.take(np.arange(min(len(table), 200)))


def _of_operators(source: Expression, table: Table) -> list[str]:
    notes = []
    for sides in source.operands(ast.BitOr, table, outermost=True):
        if not all(is_numeric(side) and np.isin(side, (0, 1)).all() for side in sides):
            raise ValueError(f"Cannot fit {source.code!r}. {RANDOM_EFFECTS}")
        notes.append(f"{source.code!r} is fitted as a logical or. {RANDOM_EFFECTS}")
    if any(a.dtype == b.dtype == bool for a, b in source.operands(ast.Add, _few(table))):
        notes.append(
            f"{source.code!r} adds bools, which gives their logical or and not a count. Write "
            "I(1 * a + b) for the count, or I(a | b) for the or."
        )
    if _may_be_a_mask(source, _few(table)):
        notes.append(
            f"In {source.code!r}, the comparison comes before & or |, as in R, and a whole "
            "number counts as true unless it is 0. Write (a & b) > 0 for a bit mask, or "
            "(a != 0) & (b > 0) if that is meant."
        )
    return notes


def _may_be_a_mask(source: Expression, table: Table) -> bool:
    """Tell whether code such as ``a & b > 0`` makes sense both in R and, on bits, in Python."""
    if not source.regrouped:
        return False
    if sum(table.column(name).dtype.kind in "iu" for name in source.columns) < 2:
        return False
    pairs = [*source.operands(ast.BitAnd, table), *source.operands(ast.BitOr, table)]
    return any(
        test.dtype == bool and other.ndim and is_numeric(other) and not np.isin(other, (0, 1)).all()
        for pair in pairs
        for test, other in (pair, pair[::-1])
    )
