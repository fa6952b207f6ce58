"""Expand a formula into terms, by patsy's parser and its algebra of terms.

patsy knows no ``.``, sets no limit on size, and recurses once for each term of a sum.
"""

from __future__ import annotations

import ast
import keyword
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any

import patsy
from patsy import PatsyError
from patsy.desc import Evaluator, IntermediateExpr
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from fairm_stats.formula.expression import Expression
from fairm_stats.formula.names import quoted_name
from fairm_stats.frames import limits
from fairm_stats.frames.messages import listing, unknown_column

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
        expanded = reader.eval(right)
    except PatsyError as error:
        raise ValueError(
            f"Cannot read the formula: {error!s:.500}\nWrite an unusual column name as Q('...')."
        ) from None
    except RecursionError:
        raise ValueError("The formula is nested too deeply. Use fewer parentheses.") from None
    terms = tuple(term.factors for term in expanded.terms)
    limits.check_size(len(terms), "terms")
    if not terms:
        raise ValueError(f"The formula {text!r} has no predictors. Name at least one after '~'.")
    if (response,) in terms:
        raise ValueError(f"The response is also a predictor in {text!r:.200}. Remove it there.")
    limits.check_size(max(map(len, terms)), "variables in one term", limits.MAX_INTERACTION_ORDER)
    return Formula(text, response, terms, not expanded.intercept_removed)


class _Reader(Evaluator):
    """patsy's evaluator, with sources for factors."""

    def __init__(self, columns: Collection[str], namespace: Mapping[str, Any]) -> None:
        super().__init__()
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

    def eval(self, tree: Any, require_evalexpr: bool = True) -> IntermediateExpr:
        if isinstance(tree, IntermediateExpr):
            return tree
        if tree.type == "PYTHON_EXPR":
            sources = self.dot if tree.token.extra == "." else [self.source(tree.token.extra)]
            return IntermediateExpr(False, None, False, [patsy.Term([s]) for s in sources])
        if tree.type == "~":
            raise PatsyError("'~' can be used only once", tree)
        if len(tree.args) < 2:
            return super().eval(tree)
        # A long sum is a tree that is deep on its left: walk down that side in a loop.
        steps = []
        while len(tree.args) == 2 and tree.type != "~":
            steps.append(tree)
            tree = tree.args[0]
        total, added = self.eval(tree), []
        for step in reversed(steps):
            right = step.args[1]
            if step.type == "+" and right.type == "PYTHON_EXPR":  # one at a time is quadratic
                added += self.eval(right).terms
            else:
                total, added = self._apply(step, _extended(total, added), right), []
        return _extended(total, added)

    def _apply(self, step: Any, left: IntermediateExpr, right: Any) -> IntermediateExpr:
        """Let patsy apply an operator, if the result would not be too large."""
        count = len(left.terms)
        if step.type == "**" and right.type == "NUMBER" and right.token.extra.isdigit():
            orders = range(1, min(int(right.token.extra), count) + 1)
            for size in accumulate(math.comb(count, order) for order in orders):
                limits.check_size(size, "terms")
        elif step.type in ("*", ":"):
            right = self.eval(right)
            shared = len(set(left.terms) & set(right.terms))
            limits.check_size(count * len(right.terms) - math.comb(shared, 2), "terms")
        return super().eval(ParseNode(step.type, step.token, [left, right], step.origin))


def _extended(total: IntermediateExpr, terms: list[patsy.Term]) -> IntermediateExpr:
    intercept = total.intercept, total.intercept_origin, total.intercept_removed
    return IntermediateExpr(*intercept, [*total.terms, *terms])
