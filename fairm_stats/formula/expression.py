"""A piece of Python in a formula, such as ``np.log(x)`` or ``bs(age, df=4)``.

patsy's EvalFactor looks names up anew at each use, so a missing column becomes a global variable.
"""

from __future__ import annotations

import ast
import importlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from fairm_stats.formula import first_reading, r_functions, r_habits
from fairm_stats.formula.grouping import Grouping
from fairm_stats.formula.names import BUILT_INS, Resolver, is_constant
from fairm_stats.formula.operators import HELPERS, with_rs_operators
from fairm_stats.formula.transforms import State, tried
from fairm_stats.formula.usage import Usage
from fairm_stats.frames.kinds import Kind, conformed, with_constants
from fairm_stats.frames.table import Table
from fairm_stats.frames.values import is_numeric, tidy
from fairm_stats.wording import listing

_MARKED_AS_FACTOR = type(patsy.builtins.C(None))
FIRST_READING = 1
READING = 2  # of every new formula
_FUNCTIONS = {
    FIRST_READING: BUILT_INS | first_reading.FUNCTIONS,
    READING: BUILT_INS | r_functions.FUNCTIONS | HELPERS,
}


class Result(NamedTuple):
    """A value per row (a tidy Series, or a 2-D array), and what ``C()`` said about them."""

    values: Any
    marked: bool = False
    contrast: Any = None
    levels: Any = None


class Expression:
    """Code whose names were resolved once, at training.

    Parameters
    ----------
    code : str
        A Python expression.
    known : collection of str
        The columns of the data.
    namespace : mapping
        The caller's names. Only those that the code uses are kept, in `names`.
    states : sequence of dict, optional
        What each stateful call has learned, innermost first and then from the left.
    reading : int, optional
        The rules that give the code its meaning. New code gets the current ones. Code that comes
        with `states` but no reading was saved or pickled under the first.
    kinds : mapping, optional
        The `Kind` that each column had in training. Files before format 4 have none.

    Attributes
    ----------
    columns, required : tuple of str
        The columns that it reads, and those that a row must have: all but any tested by ``is.na``.
    regrouped : bool
        Whether the current reading groups an ``&`` or ``|`` otherwise than Python does.
    """

    def __init__(
        self,
        code: str,
        known: Collection[str],
        namespace: Mapping[str, Any],
        states: Sequence[State] | None = None,
        reading: int | None = None,
        kinds: Mapping[str, Kind] | None = None,
    ) -> None:
        if reading is None:
            reading = READING if states is None else FIRST_READING
        self.reading = reading
        self.regrouped = False
        if reading == FIRST_READING:
            tree = first_reading.parse_code(code, own_ifelse=callable(namespace.get("ifelse")))
        else:
            tree, self.regrouped = _parse(code, known, namespace)
        # Powers and products of integers overflow in silence.
        self._as_floats = any(isinstance(node, ast.Pow | ast.Mult) for node in ast.walk(tree))
        resolver = Resolver(known, namespace, check_calls=reading != FIRST_READING)
        self._tree = resolver.visit(tree)
        self._compiled = self._compile(self._tree)
        self._calls = resolver.calls
        self.code = code
        self.columns = tuple(resolver.columns)
        self.required = tuple(name for name in self.columns if name not in resolver.may_be_missing)
        self.names = resolver.names
        self.states: list[State] = [{} for _ in self._calls] if states is None else list(states)
        self.kinds = dict(kinds or {})
        self.usage = Usage.of(self._tree, self.names)

    def __reduce__(self) -> tuple[Any, ...]:
        names = {
            name: _Import(value.__name__) if isinstance(value, ModuleType) else value
            for name, value in self.names.items()
        }
        return Expression, (self.code, self.columns, names, self.states, self.reading, self.kinds)

    def calls_at(self, depth: int) -> list[int]:
        """List the stateful calls that have `depth` levels of such calls inside them."""
        return [number for number, call in enumerate(self._calls) if call[2] == depth]

    def summarise(self, number: int, table: Table) -> Any:
        """Reduce some rows to what a stateful call learns from; None if none has its columns."""
        if not len(table := table.having(self.required)):
            return None
        transform, node, _ = self._calls[number]
        call = ast.Call(ast.Name("__summarise__", ast.Load()), node.args, node.keywords)
        return self._run(self._compile(call), table, __summarise__=transform.summarise)

    def learn(self, number: int, summaries: Sequence[Any]) -> None:
        """Fix the state of a stateful call. Without any row it has none, and is never computed."""
        if not (summaries := [summary for summary in summaries if summary is not None]):
            return
        with self._explained({}):
            self.states[number] = self._calls[number][0].learn(summaries)

    def agrees_with(self, width: int) -> bool:
        """Say whether the states from a file give numbers: `width` of them, if one is outermost."""
        for (transform, node, _), state in zip(self._calls, self.states, strict=True):
            row = tried(transform, state)
            is_outermost = node.keywords is getattr(self._tree, "keywords", None)
            if row is not None and not np.isfinite(row).all():
                return False
            if row is not None and is_outermost and row.ndim == 2 and row.size != width:
                return False
        return self.reading in _FUNCTIONS

    def evaluate(self, table: Table) -> Result:
        """Compute the value for each row."""
        found = self._run(self._compiled, table)
        marked = isinstance(found, _MARKED_AS_FACTOR)
        values = found.data if marked else found
        if np.ndim(values) not in (1, 2) or len(values) != len(table):
            raise ValueError(f"{self.code!r} must give one value for each row, but does not.")
        in_order = pd.RangeIndex(len(table))
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(in_order):
            raise ValueError(f"{self.code!r} reorders the rows. Compute it in the data first.")
        if np.ndim(values) == 2:
            values = np.asarray(values)
            if values.shape[1] == 1:
                values = values[:, 0]
            elif marked or not is_numeric(values):
                raise ValueError(f"{self.code!r} gives several columns, which must be numbers.")
        if np.ndim(values) == 1:
            values = tidy(pd.Series(values))
        return Result(values, True, found.contrast, found.levels) if marked else Result(values)

    def is_rowwise(self, table: Table, result: Result) -> bool:
        """Test on a few rows that they get the same values when computed on their own."""
        n = len(table)
        whole = np.asarray(result.values)
        # Rows with different values expose a threshold such as x > x.median().
        other = int(np.argmax((whole != whole[:1]).reshape(n, -1).any(axis=1)))
        for rows in ([0], [other], [n - 1], range(n // 2, min(n, n // 2 + 50))):
            try:
                alone = np.asarray(self.evaluate(table.take(np.array(rows))).values)
            except ValueError:
                return False
            expected = whole[list(rows)]
            if alone.shape != expected.shape:
                return False
            if is_numeric(alone) and is_numeric(expected):
                if not np.allclose(alone, expected, rtol=1e-6, atol=1e-9 * np.abs(whole).max()):
                    return False
            elif (alone != expected).any():
                return False
        return True

    def operands(
        self, operator: type, table: Table, outermost: bool = False
    ) -> Iterator[list[Any]]:
        """Yield the values on both sides of each use of an operator, where they can be computed."""
        for node in [self._tree] if outermost else ast.walk(self._tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
                with suppress(ValueError):
                    yield [
                        np.asarray(self._run(self._compile(side), table))
                        for side in (node.left, node.right)
                    ]

    def without_coding(self) -> Expression:
        """Drop the contrast and levels from an outer ``C()``, once they have been learned."""
        text = r_habits.without_dots(self.code)
        tree = ast.parse(text, mode="eval").body
        if not (isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args):
            return self
        if "C" in self.names:
            return self
        # The text is kept as written: ast.unparse would drop the parentheses in (a & b) > 0.
        code = f"C({ast.get_source_segment(text, tree.args[0])})"
        return Expression(code, self.columns, self.names, self.states, self.reading, self.kinds)

    def _compile(self, node: ast.expr) -> CodeType:
        if self.reading != FIRST_READING:
            node = with_rs_operators(node)
        return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")

    def _apply(self, number: int, /, *args: Any, **kwargs: Any) -> Any:
        return self._calls[number][0].apply(self.states[number], *args, **kwargs)

    def _read(self, table: Table, name: str) -> pd.Series:
        column = table.column(name)
        if name in self.kinds:
            usage = self.usage
            column = conformed(column, self.kinds[name], name, in_order=name in usage.in_order)
            column = with_constants(column, usage.constants)
        return column.astype(float) if self._as_floats and column.dtype.kind in "iu" else column

    def _run(self, compiled: CodeType, table: Table, **extra: Any) -> Any:
        columns = {name: self._read(table, name) for name in self.columns}
        scope = (
            _FUNCTIONS[self.reading]
            | self.names
            | extra
            | {"__columns__": columns, "__apply__": self._apply}
        )
        with self._explained(columns), np.errstate(all="ignore"):
            return eval(compiled, scope)

    @contextmanager
    def _explained(self, columns: Mapping[str, pd.Series]) -> Iterator[None]:
        """Name the term in any error from the code that it runs."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            others = [name for name, column in columns.items() if not is_numeric(column)]
            hint = f" Note that {listing(others)} does not hold numbers." if others else ""
            raise ValueError(
                f"Cannot compute {self.code!r}: {type(error).__name__}: {error}.{hint}"
            ) from error


class _Import(NamedTuple):
    """Stands in for a module in a pickle, and unpickles as that module."""

    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.path,)


def _parse(
    code: str, known: Collection[str], namespace: Mapping[str, Any]
) -> tuple[ast.expr, bool]:
    """Parse code with R's order of operators, and tell whether that moved an ``&`` or ``|``."""
    text = r_habits.to_python(code)
    whole = ast.parse(text, mode="eval").body
    grouping = Grouping(text, partial(is_constant, whole=whole, known=known, namespace=namespace))
    tree = grouping.visit(ast.parse(text, mode="eval").body)
    return r_habits.mark_carets(tree, code), grouping.changed
