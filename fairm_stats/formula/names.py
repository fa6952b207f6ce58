"""Decide what each name in a formula's Python code refers to.

patsy would let a column named C or I hide the function, and keep the caller's whole namespace.
"""

import ast
import builtins
import copy
import importlib
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Mapping
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from fairm_stats.formula import r_functions, r_habits
from fairm_stats.formula.transforms import R_SCALE, Transform, transform_of
from fairm_stats.frames.messages import unknown_column

BUILT_INS = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
}
_SHORT_BOOLS = {"T": True, "F": False}
_ABOUT_GAPS = {"fillna", "ffill", "bfill", "isna", "isnull", "isnan", "notna", "notnull"}


def caller_namespace() -> Mapping[str, Any]:
    """Return the local and global names of the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] != "fairm_stats":
            return ChainMap(dict(frame.f_locals), frame.f_globals)
        frame = frame.f_back
    return {}


def quoted_name(node: ast.AST) -> str | None:
    """Return the column that ``Q("name")`` stands for, or None for any other code."""
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q"):
        return None
    if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
        raise ValueError(f"{ast.unparse(node)} must hold a column name in quotes: Q('my name').")
    return str(node.args[0].value)


def is_constant(
    node: ast.expr, *, whole: ast.expr, known: Collection[str], namespace: Mapping[str, Any]
) -> bool:
    """Tell whether a part of the code `whole` is the same in every row, and not a bool."""
    local = {part.arg for part in ast.walk(whole) if isinstance(part, ast.arg)}
    for part in ast.walk(whole):
        if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
            local.add(part.id)
    if any(isinstance(part, ast.Name) and part.id in local for part in ast.walk(node)):
        return False
    resolver = Resolver(known, namespace)
    found = resolver.visit(copy.deepcopy(node))
    value = resolver.names.get(found.id) if isinstance(found, ast.Name) else None
    if isinstance(found, ast.Constant):
        value = found.value
    is_bool = isinstance(value, bool | np.bool_) or isinstance(found, ast.Compare)
    return not (resolver.columns or is_bool)


def _is_from_r(function: Any) -> bool:
    return any(function is offered for offered in r_functions.FUNCTIONS.values())


def _tested_column(call: ast.Call) -> str:
    """Return the column in a resolved call of ``is.na``."""
    match [*call.args, *(keyword.value for keyword in call.keywords)]:
        case [ast.Subscript(ast.Name("__columns__"), ast.Constant(str(name)))]:
            return name
    raise ValueError(
        "is.na takes one column of the data, as in is.na(x) or I(is.na(x) | is.na(z))."
    )


class Resolver(ast.NodeTransformer):
    """Rewrite code so that columns and stateful transforms are explicit.

    A column becomes ``__columns__[name]``, and the i-th stateful call becomes
    ``__apply__(i, ...)``. A name that is called is never a column; any other name is a column
    if the data has one. With `check_calls`, an argument that would not be honoured is an error.

    Attributes
    ----------
    columns : list of str
        The columns that the code reads.
    may_be_missing : set of str
        Those of them that it tests with ``is.na``.
    names : dict
        The caller's objects that it uses.
    calls : list of (Transform, ast.Call, int)
        The stateful calls, innermost first, each with the number of levels of them inside it.
    """

    def __init__(
        self, known: Collection[str], namespace: Mapping[str, Any], *, check_calls: bool = False
    ) -> None:
        self._known = known
        self._namespace = namespace
        self._check_calls = check_calls
        self._bound: set[str] = set()
        self.columns: list[str] = []
        self.may_be_missing: set[str] = set()
        self.names: dict[str, Any] = {}
        self.calls: list[tuple[Transform, ast.Call, int]] = []

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Resolve a name that is used as a value."""
        if node.id in self._bound:
            return node
        if node.id in self._known:
            return self._column(node.id)
        for name in self._known:  # Python respells some letters in names, such as the micro sign
            if not name.isascii() and unicodedata.normalize("NFKC", name) == node.id:
                return self._column(name)
        if node.id not in self._namespace and node.id not in BUILT_INS:
            if node.id in r_habits.CONSTANTS:
                return ast.Constant(r_habits.CONSTANTS[node.id])
            raise unknown_column(node.id, self._known)
        self._use(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Resolve ``module.name``, a column with dots in its name, or a column's attribute."""
        if node.attr in _ABOUT_GAPS:
            raise ValueError(
                f"A formula cannot use {node.attr}: a term is computed on the rows that have its "
                "columns. Write is.na(x) to mark the gaps, pass missing='impute' to fill them, or "
                "compute that column in the data first."
            )
        if ast.unparse(node) in self._known:
            return self._column(ast.unparse(node))
        return node if self._in_module(node) is not None else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Resolve a call, and number it if it is stateful."""
        if (name := quoted_name(node)) is not None:
            return self._column(name)
        if isinstance(node.func, ast.Name) and node.func.id not in self._bound:
            function = self._function(node.func.id)
        else:
            function = self._in_module(node.func)
            node.func = self.visit(node.func)
        transform = transform_of(function)
        is_scale = function is patsy.scale and getattr(node.func, "id", None) == "scale"
        if is_scale and r_functions.is_rs_scale(node):
            transform = R_SCALE
        if self._check_calls:
            if transform is not None:
                r_functions.check_arguments(transform.summarise, node)
            elif isinstance(function, np.ufunc) or _is_from_r(function):
                r_functions.check_arguments(function, node)
        outside = len(self.calls)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if function is r_functions.is_na:
            self.may_be_missing.add(_tested_column(node))
        if transform is None:
            return node
        depth = max((inner + 1 for *_, inner in self.calls[outside:]), default=0)
        self.calls.append((transform, node, depth))
        arguments = [ast.Constant(len(self.calls) - 1), *node.args]
        return ast.Call(ast.Name("__apply__", ast.Load()), arguments, node.keywords)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        """Read R's ``raw=T``. Anywhere else, ``T`` is more likely a column that is absent."""
        name = getattr(node.value, "id", "")
        defined = name in self._known or name in self._namespace or name in self._bound
        if name in _SHORT_BOOLS and not defined:
            node.value = ast.Constant(_SHORT_BOOLS[name])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Refuse a random intercept, which Python would apply to the bits of integers."""
        if isinstance(node.op, ast.BitOr) and isinstance(node.left, ast.Constant):
            raise ValueError(r_habits.RANDOM_EFFECTS)
        return self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        """Let a lambda's arguments hide other names within its body."""
        outer, node.args = self._bound, self.visit(node.args)
        self._bound = outer | {arg.arg for arg in ast.walk(node.args) if isinstance(arg, ast.arg)}
        node.body = self.visit(node.body)
        self._bound = outer
        return node

    def visit_ListComp(self, node: Any) -> ast.AST:
        """Do likewise for a comprehension's variables, except in what it first loops over."""
        outer, first = self._bound, node.generators[0]
        source, first.iter = self.visit(first.iter), ast.Constant(None)
        targets = (part for loop in node.generators for part in ast.walk(loop.target))
        self._bound = outer | {part.id for part in targets if isinstance(part, ast.Name)}
        self.generic_visit(node)
        self._bound, first.iter = outer, source
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def _column(self, name: str) -> ast.AST:
        if name not in self._known:
            raise unknown_column(name, self._known)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Subscript(ast.Name("__columns__", ast.Load()), ast.Constant(name), ast.Load())

    def _use(self, name: str) -> Any:
        """Look a name up, and keep it as it is now if it is the caller's."""
        if name in self._namespace and self._namespace[name] is not BUILT_INS.get(name, self):
            value = self._namespace[name]
            mutable = isinstance(value, Collection) and not callable(value)
            self.names[name] = copy.deepcopy(value) if mutable else value
            return value
        return BUILT_INS[name]

    def _function(self, name: str) -> Any:
        if callable(self._namespace.get(name)):
            return self._use(name)
        if name in r_functions.FUNCTIONS:
            return r_functions.FUNCTIONS[name]
        if name in BUILT_INS:
            return BUILT_INS[name]
        instead = r_habits.INSTEAD.get(name, f"np.{name}" if hasattr(np, name) else None)
        cure = (
            f"Write {instead}."
            if instead
            else "Define or import it before the call, or compute the column in the data first."
        )
        name = re.sub("^(as|is)_", r"\1.", name)
        raise ValueError(f"The formula calls the unknown function {name!r}. {cure}")

    def _in_module(self, node: ast.AST) -> Any:
        """Return the member of a module that a dotted name spells, or None."""
        root, *path = ast.unparse(node).split(".")
        found: Any = self._namespace.get(root, BUILT_INS.get(root))
        dotted = path and all(map(str.isidentifier, path))
        if not dotted or root in self._bound or not isinstance(found, ModuleType):
            return None
        try:
            for part in path:
                if isinstance(found, ModuleType) and not hasattr(found, part):
                    importlib.import_module(f"{found.__name__}.{part}")
                found = getattr(found, part)
        except (ImportError, AttributeError):
            return None
        self._use(root)
        return found
