"""Operators on bools and on ``c()``, with R's meaning.

For pandas and NumPy, ``-flag`` is a negation or an error, two bools cannot be subtracted or
divided, and ``flag & 2`` is false. Sums and products of two bools keep NumPy's meaning.
"""

import ast
import copy
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np


class Vector(list[Any]):
    """What ``c()`` gives: a list, except that arithmetic works on its elements."""


def as_number(value: Any) -> Any:
    """Make bools 0 and 1, and ``c()`` an array; leave anything else."""
    if isinstance(value, Vector):
        value = np.array(value)
    return 1 * value if _kind(value) == "b" else value


def _kind(value: Any) -> str:
    """Return NumPy's letter for the type of a number or a column, and "O" for anything else."""
    if isinstance(value, int | float):
        value = np.asarray(value)
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _join(join: Callable[[Any, Any], Any], *sides: Any) -> Any:
    """Apply ``&`` or ``|``: logically if a side is a bool, and otherwise to bits."""
    if any(_kind(side) == "b" for side in sides):
        return join(*(side != 0 if _kind(side) in "iuf" else side for side in sides))
    return join(*map(_as_bits, sides))


def _as_bits(value: Any) -> Any:
    """Restore integers that are held as floats, as they are in a column with gaps."""
    if _kind(value) != "f":
        return value
    if np.any(value % 1 != 0):
        raise ValueError("& and | need a bool or whole numbers; write (x != 0) & (z != 0)")
    return value.astype(np.int64) if hasattr(value, "astype") else int(value)


HELPERS = {
    "__number__": as_number,
    "__and__": partial(_join, operator.and_),
    "__or__": partial(_join, operator.or_),
}


def with_rs_operators(node: Any) -> Any:
    """Copy the tree of resolved code, and send its operators through `HELPERS`."""
    if isinstance(node, list):
        return [with_rs_operators(item) for item in node]
    if not isinstance(node, ast.AST):
        return node
    node = copy.copy(node)
    for name, child in ast.iter_fields(node):
        setattr(node, name, with_rs_operators(child))
    if isinstance(node, ast.BinOp):
        return _binary(node)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return ast.UnaryOp(node.op, _call("__number__", node.operand))
    # Python's "and" and "or" would ask whether a whole column is true.
    if isinstance(node, ast.BoolOp) and any(map(_reads_a_column, node.values[:-1])):
        helper = "__and__" if isinstance(node.op, ast.And) else "__or__"
        return reduce(partial(_call, helper), node.values)
    return node


def _binary(node: ast.BinOp) -> ast.expr:
    sides = [node.left, node.right]
    if isinstance(node.op, ast.BitAnd | ast.BitOr):
        return _call("__and__" if isinstance(node.op, ast.BitAnd) else "__or__", *sides)
    if isinstance(node.op, ast.Sub | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow):
        sides = [_call("__number__", side) for side in sides]
    elif isinstance(node.op, ast.Add | ast.Mult):
        sides = [_call("__number__", side) if _calls_c(side) else side for side in sides]
    return ast.BinOp(sides[0], node.op, sides[1])


def _reads_a_column(node: ast.expr) -> bool:
    return any(getattr(part, "id", None) == "__columns__" for part in ast.walk(node))


def _calls_c(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "c"


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])
