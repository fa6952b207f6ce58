"""Expand a formula into terms.

patsy parses the text. The terms are expanded here, by patsy's rules, because its own
expansion knows no ``.``, takes quadratic time and recurses once per term.
"""

from __future__ import annotations

import ast
import keyword
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain, combinations, product
from typing import Any

from patsy import PatsyError
from patsy.parse_formula import parse_formula

from fairm_stats.design import limits
from fairm_stats.design.expression import Expression
from fairm_stats.design.messages import listing, unknown_column
from fairm_stats.design.names import quoted_name

# A column's name, or code that computes something from columns.
Source = str | Expression
Term = tuple[Source, ...]


def columns_of(sources: Iterable[Source]) -> list[str]:
    """List the columns that some sources read, each once."""
    names = ((source,) if isinstance(source, str) else source.columns for source in sources)
    return list(dict.fromkeys(chain.from_iterable(names)))


@dataclass(frozen=True)
class Formula:
    """A model's response and terms; `text` is None if they came from arrays."""

    text: str | None
    response: Source
    terms: tuple[Term, ...]
    intercept: bool

    @property
    def predictors(self) -> list[Source]:
        """The distinct sources in the terms."""
        return list(dict.fromkeys(chain.from_iterable(self.terms)))


def read_formula(
    text: str, columns: Collection[str], env: Collection[str], namespace: Mapping[str, Any]
) -> Formula:
    """Parse a formula, in which ``.`` is every column but those of the response and `env`."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'y ~ .', not a {type(text).__name__}.")
    limits.check_size(len(text), "characters", limits.MAX_FORMULA_LENGTH)
    reader = _Reader(columns, namespace)
    try:
        *left, right = parse_formula(text).args
        if not left or left[0].type != "PYTHON_EXPR" or left[0].token.extra == ".":
            raise ValueError(
                "The formula needs one response to the left of '~', as in 'y ~ .'. "
                "Wrap arithmetic in I(), and an unusual name in Q('...')."
            )
        response = reader.source(left[0].token.extra)
        excluded = {*columns_of([response]), *env}
        reader.dot = [name for name in columns if name not in excluded]
        expanded = reader.expand(right)
    except PatsyError as error:
        raise ValueError(
            f"Cannot read the formula: {error!s:.500}\nWrite an unusual column name as Q('...')."
        ) from None
    except RecursionError:
        raise ValueError("The formula is nested too deeply. Use fewer parentheses.") from None
    terms = tuple(expanded.terms.values())
    if not terms:
        raise ValueError(f"The formula {text!r} has no predictors. Name at least one after '~'.")
    if (response,) in terms:
        raise ValueError(f"The response is also a predictor in {text!r:.200}. Remove it there.")
    limits.check_size(max(map(len, terms)), "variables in one term", limits.MAX_INTERACTION_ORDER)
    return Formula(text, response, terms, expanded.intercept is not False)


@dataclass
class _Sum:
    """Distinct terms in order; `intercept` is None where the formula does not say."""

    terms: dict[frozenset[Source], Term] = field(default_factory=dict)
    intercept: bool | None = None

    def add(self, terms: Iterable[Term]) -> _Sum:
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
        limits.check_size(len(self.terms), "terms")
        return self

    def interactable(self) -> list[Term]:
        if self.intercept:
            raise ValueError("The intercept, 1, cannot be part of an interaction. Remove it there.")
        return list(self.terms.values())


def _join(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(chain.from_iterable(terms)))


class _Reader:
    """Turns patsy's parse tree into terms."""

    def __init__(self, columns: Collection[str], namespace: Mapping[str, Any]) -> None:
        self.columns, self.namespace = columns, namespace
        self.dot: list[str] = []
        self._expressions: dict[str, Expression] = {}

    def source(self, code: str) -> Source:
        if code in self.columns and "(" not in code:
            return code
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            if keyword.iskeyword(code) or code.replace(" ", "_").isidentifier():
                raise unknown_column(code, self.columns) from None
            raise PatsyError(f"{code!r} is neither a column nor Python code.") from None
        name = quoted_name(tree)
        if name is not None or isinstance(tree, ast.Name):
            name = code if name is None else name
            if name not in self.columns:
                raise unknown_column(name, self.columns)
            return name
        if code not in self._expressions:
            self._expressions[code] = Expression(code, self.columns, self.namespace)
        if not self._expressions[code].columns:
            raise ValueError(
                f"{code!r} uses no column of the data, whose columns are {listing(self.columns)}. "
                "Check the spelling, or add its values to the data."
            )
        return self._expressions[code]

    def expand(self, node: Any) -> _Sum:
        # A long sum is a tree that is deep on its left: walk down that side in a loop.
        steps = []
        while len(node.args) == 2:
            steps.append(node)
            node = node.args[0]
        total = self._operand(node)
        for step in reversed(steps):
            total = self._combine(total, step.type, step.args[1])
        return total

    def _operand(self, node: Any) -> _Sum:
        if node.type == "PYTHON_EXPR":
            code = node.token.extra
            return _Sum().add(
                (name,) for name in (self.dot if code == "." else [self.source(code)])
            )
        if node.type in ("ZERO", "ONE"):
            return _Sum(intercept=node.type == "ONE")
        if node.type == "+":
            return self.expand(node.args[0])
        if node.type == "-" and node.args[0].type in ("ZERO", "ONE"):
            return _Sum(intercept=node.args[0].type == "ZERO")
        raise PatsyError("this is not a term; wrap arithmetic in I()", node)

    def _combine(self, left: _Sum, operator: str, node: Any) -> _Sum:
        if operator == "~":
            raise PatsyError("'~' can be used only once", node)
        if operator == "**":
            return _power(left.interactable(), node)
        right = self.expand(node)
        if operator == "+":
            if right.intercept or node.type == "ZERO":
                left.intercept = right.intercept
            return left.add(right.terms.values())
        if operator == "-":
            if right.intercept or node.type == "ZERO":
                left.intercept = not right.intercept
            for key in right.terms:
                left.terms.pop(key, None)
            return left
        first, second = left.interactable(), right.interactable()
        kept = {"*": first + second, "/": first, ":": []}[operator]
        if operator == "/":
            first = [_join(first)]
        shared = len(left.terms.keys() & right.terms.keys()) if operator != "/" else 0
        limits.check_size(len(first) * len(second) - math.comb(shared, 2), "terms")
        return _Sum().add(kept).add(map(_join, product(first, second)))


def _power(terms: list[Term], exponent: Any) -> _Sum:
    """Expand ``(a + b + ...)**k``."""
    text = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
    if not text.isdigit() or int(text) < 1:
        raise PatsyError("'**' requires a positive integer", exponent)
    orders = range(1, min(int(text), len(terms)) + 1)
    count = 0
    for order in orders:
        count += math.comb(len(terms), order)
        limits.check_size(count, "terms")
    return _Sum().add(_join(chosen) for order in orders for chosen in combinations(terms, order))
