"""Read from a term's resolved code what it does with each of its columns."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

_PASSES_IT_ON = {"C", "factor", "as_factor", "relevel", "is_na"}
_TESTS_IT = {"ifelse", "np.where"}
_ORDERS = ast.Lt | ast.LtE | ast.Gt | ast.GtE


class Usage(NamedTuple):
    """What a term does.

    Attributes
    ----------
    computed : tuple of str
        The columns that it computes with. The others only become a factor, whose levels are
        checked, or are tested for gaps.
    as_numbers, in_order : frozenset of str
        Those that it treats as numbers or bools, and those whose order or codes it reads.
    constants : tuple of float
        The fractions in it, and in the caller's objects that it uses.
    """

    computed: tuple[str, ...]
    as_numbers: frozenset[str]
    in_order: frozenset[str]
    constants: tuple[float, ...]

    @classmethod
    def of(cls, tree: ast.expr, names: Mapping[str, Any]) -> Usage:
        """Look at code whose columns are ``__columns__[name]``, and at the caller's `names`."""
        parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
        computed, as_numbers, in_order = [], set(), set()
        for node, parent in parents.items():
            if (name := _column(node)) is None or _callee(parent) in _PASSES_IT_ON - set(names):
                continue
            computed.append(name)
            if _as_a_number(node, parent, parents.get(parent), names):
                as_numbers.add(name)
            if _reads_the_order(parent):
                in_order.add(name)
        constants = {value for value in _values([tree], names) if isinstance(value, float)}
        return cls(
            tuple(dict.fromkeys(computed)),
            frozenset(as_numbers),
            frozenset(in_order),
            tuple(constants),
        )


def _as_a_number(
    column: ast.AST, parent: ast.AST, outer: ast.AST | None, names: Mapping[str, Any]
) -> bool:
    """Say whether a column meets only numbers where it stands, or an operator that needs them."""

    def only_numbers(nodes: list[Any]) -> bool:
        others = [node for node in nodes if node is not column]
        return all(isinstance(value, Real | np.bool_) for value in _values(others, names))

    match parent:
        case ast.Compare(left, _, right):
            return only_numbers([left, *right])
        case ast.BinOp(left, ast.Add(), right):  # which also joins text
            return only_numbers([left, right])
        case ast.BinOp() | ast.UnaryOp() | ast.BoolOp():
            return True
        case ast.Attribute(_, "isin" | "between" | "eq" | "ne" | "lt" | "le" | "gt" | "ge"):
            return isinstance(outer, ast.Call) and only_numbers(outer.args)
        case ast.Call(_, [first, *_]) if _callee(parent) in _TESTS_IT:
            return first is column
        case ast.Call(function, others) if _callee(parent) != "I":
            return only_numbers([function, *others])
    return False


def _reads_the_order(parent: ast.AST) -> bool:
    if isinstance(parent, ast.Compare):
        return any(isinstance(operator, _ORDERS) for operator in parent.ops)
    return isinstance(parent, ast.Attribute) and parent.attr == "cat"


def _column(node: ast.AST) -> str | None:
    match node:
        case ast.Subscript(ast.Name("__columns__"), ast.Constant(str(name))):
            return name
    return None


def _callee(node: ast.AST) -> str | None:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def _values(nodes: list[ast.expr], names: Mapping[str, Any]) -> Iterator[Any]:
    """Yield the constants and the caller's objects in some code. A column gives its name."""
    for node in (part for each in nodes for part in ast.walk(each)):
        if isinstance(node, ast.Constant):
            yield node.value
        elif isinstance(node, ast.Name) and node.id in names:
            yield from _flattened(names[node.id])


def _flattened(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | set | dict):
        return [item for part in value for item in _flattened(part)]
    return [value]
