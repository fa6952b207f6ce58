"""Expand a formula into terms, by patsy's parser and its algebra of terms.

patsy knows no ``.``, sets no limit on size, and recurses once for each term of a sum.
"""

from __future__ import annotations

import ast
import keyword
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any, NamedTuple

import patsy
from patsy import PatsyError
from patsy.desc import Evaluator, IntermediateExpr
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from fairm_stats.formula.expression import Expression
from fairm_stats.formula.names import BUILT_INS, quoted_name
from fairm_stats.formula.r_habits import to_patsy, to_python
from fairm_stats.frames import limits
from fairm_stats.frames.messages import unknown_column
from fairm_stats.frames.table import Table
from fairm_stats.frames.usable import Needs
from fairm_stats.wording import listing

# A column's name, or code that computes something from columns.
Source = str | Expression
Term = tuple[Source, ...]


def columns_of(sources: Iterable[Source]) -> list[str]:
    """List the columns that some sources read, each once."""
    names = ((source,) if isinstance(source, str) else source.columns for source in sources)
    return list(dict.fromkeys(chain.from_iterable(names)))


def required_by(sources: Iterable[Source]) -> list[str]:
    """List the columns without which some source has no value in a row."""
    names = ((source,) if isinstance(source, str) else source.required for source in sources)
    return list(dict.fromkeys(chain.from_iterable(names)))


def needs_of(essential: Sequence[Source], predictors: Sequence[Source], keep_gaps: bool) -> Needs:
    """Say what a row needs for some sources; with `keep_gaps`, it may lack any predictor."""
    required = required_by(essential if keep_gaps else [*essential, *predictors])
    may_lack = frozenset(columns_of([*essential, *predictors])).difference(required)
    return Needs(columns_of(essential), columns_of(predictors), may_lack)


@dataclass(frozen=True)
class Formula:
    """A model's response and terms; `text` is None if they came from arrays."""

    text: str | None
    response: Source
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Source, ...] = ()
    notes: tuple[str, ...] = ()  # on what the text means, where that may surprise
    time: Source | None = None  # of Surv(time, event), whose event is the response
    outcome: str | None = None  # that call, as it was written

    @property
    def predictors(self) -> list[Source]:
        """The distinct sources in the terms."""
        return list(dict.fromkeys(chain.from_iterable(self.terms)))

    @property
    def outcomes(self) -> list[Source]:
        """The response, and any time."""
        return [self.response] if self.time is None else [self.response, self.time]

    def needs(self, others: Iterable[str], missing: str) -> Needs:
        """Say what a training row needs, with the columns of the environment and the roles."""
        essential = [*self.outcomes, *self.offsets, *others]
        return needs_of(essential, self.predictors, keep_gaps=missing == "impute")


def read_formula(
    text: str,
    table: Table,
    reserved: Collection[str],
    namespace: Mapping[str, Any],
    strays: Mapping[str, str],
) -> Formula:
    """Parse a formula; ``.`` is every column but the response's, an offset's and `reserved`.

    It also leaves out the `strays`, each with its note, and the index, which terms may name.
    """
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'y ~ .', not a {type(text).__name__}.")
    limits.check_size(len(text), "characters", limits.MAX_FORMULA_LENGTH)
    columns = table.positions
    reader = _Reader(columns, table.index_names, namespace)
    try:
        *left, right = parse_formula(to_patsy(text.replace("survival::Surv", "Surv"))).args
        outcome = _response_code(left, namespace)
        response, *times = map(reader.source, _event_and_time(outcome))
        offsets = [reader.offset(code) for code in _operands(right)]
        excluded = {*columns_of([response, *times, *filter(None, offsets)]), *reserved}
        reader.dot = [name for name in columns if name not in excluded and name not in strays]
        if strays and "." in _operands(right):
            reader.notes += [note for name, note in strays.items() if name not in text]
        expanded = reader.eval(right)
    except PatsyError as error:
        raise ValueError(
            f"Cannot read the formula: {error!s:.500}\nWrite an unusual column name as Q('...')."
        ) from None
    except RecursionError:
        raise ValueError("The formula is nested too deeply. Use fewer parentheses.") from None
    terms = tuple(term.factors for term in expanded.terms)
    limits.check_size(len(terms), "terms")
    marked = [term for term in terms if any(isinstance(source, _Offset) for source in term)]
    if any(len(term) > 1 for term in marked):
        raise ValueError("offset() cannot be part of an interaction. Add it as a term of its own.")
    terms = tuple(term for term in terms if not isinstance(term[0], _Offset))
    if not terms:
        raise ValueError(f"The formula {text!r} has no predictors. Name at least one after '~'.")
    if any((source,) in terms for source in (response, *times)):
        raise ValueError(f"The response is also a predictor in {text!r:.200}. Remove it there.")
    limits.check_size(max(map(len, terms)), "variables in one term", limits.MAX_INTERACTION_ORDER)
    return Formula(
        text,
        response,
        terms,
        bool(times) or not expanded.intercept_removed,  # a baseline hazard acts as one
        tuple(term[0].source for term in marked),
        tuple(reader.notes),
        *((times[0], outcome) if times else ()),
    )


def _response_code(left: list[Any], namespace: Mapping[str, Any]) -> str:
    """Return the one piece of Python that the parse trees to the left of '~' must be."""
    if not left or left[0].type != "PYTHON_EXPR" or left[0].token.extra == ".":
        raise ValueError(
            "The formula needs one response to the left of '~', as in 'y ~ .'. "
            "Wrap arithmetic in I(), and an unusual name in Q('...')."
        )
    code = left[0].token.extra
    if re.match(r"cbind\s*\(", code) and "cbind" not in namespace:
        raise ValueError(
            "cbind(successes, failures) is not supported. Give each group two rows, one with "
            "y = 1 and count = successes, one with y = 0 and count = failures, and repeat "
            "them with data.loc[data.index.repeat(data['count'])]. Then fit 'y ~ ...' with "
            "family='binomial'. weights='count' is no substitute: it counts as fewer rows, so the "
            "penalty shrinks the slopes more and the errors are larger."
        )
    return code


def _event_and_time(code: str) -> list[str]:
    """Return the code of the event and the time in ``Surv(time, event)``; any other as it is."""
    if not re.fullmatch(r"Surv\s*\(.*\)", code, re.DOTALL):
        return [code]
    text = to_python(code)
    call = ast.parse(text, mode="eval").body
    if not isinstance(call, ast.Call):
        return [code]
    given = dict(zip(("time", "event", "third"), call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if "type" in given and ast.unparse(given["type"]) == "'right'":
        del given["type"]
    too_many = len(call.args) + len(call.keywords) > 2 + ("type" in text)
    if set(given) != {"time", "event"} or too_many:
        raise ValueError(
            f"{code!r} is not supported: only Surv(time, event) is, for right censoring. "
            "Surv(start, stop, event), with late entry or several rows for a patient, can be "
            "fitted as 'event ~ C(period) + ...' with family='poisson' and exposure=stop - start."
        )
    return [str(ast.get_source_segment(text, given[name])) for name in ("event", "time")]


class _Offset(NamedTuple):
    source: Source


def _operands(tree: Any) -> Iterator[str]:
    """Yield the pieces of Python in a parse tree."""
    nodes = [tree]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if node.type == "PYTHON_EXPR":
            yield node.token.extra


class _Reader(Evaluator):
    """patsy's evaluator, with sources for factors."""

    def __init__(
        self, columns: Collection[str], index: Collection[str], namespace: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.index = index
        # Inside code, any other meaning of a name comes before the index.
        free = [name for name in index if name not in namespace and name not in BUILT_INS]
        self.columns = dict.fromkeys([*columns, *free])
        self.namespace = namespace
        self.dot: list[str] = []
        self.notes: list[str] = []
        self._expressions: dict[str, Expression] = {}

    def offset(self, code: str) -> Source | None:
        """Return what ``offset(...)`` holds, unless the caller has a function of that name."""
        found = re.fullmatch(r"offset\s*\((.+)\)", code, re.DOTALL)
        return (
            self.source(found[1]) if found and not callable(self.namespace.get("offset")) else None
        )

    def source(self, code: str) -> Source:
        if code in self.columns and "(" not in code:
            return code
        try:
            tree = ast.parse(to_python(code), mode="eval").body
        except SyntaxError:
            if keyword.iskeyword(code) or code.replace(" ", "_").isidentifier():
                raise unknown_column(code, self.columns) from None
            raise PatsyError(f"{code!r} is neither a column nor Python code.") from None
        name = quoted_name(tree)
        if name is not None or isinstance(tree, ast.Name):
            name = code if name is None else name
            if name not in self.columns and name not in self.index:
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
            code = tree.token.extra
            inner = self.offset(code)
            sources = self.dot if code == "." else [_Offset(inner) if inner else self.source(code)]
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
        total = self.eval(tree)
        added = []
        for step in reversed(steps):
            right = step.args[1]
            if step.type == "+" and right.type == "PYTHON_EXPR":  # one at a time is quadratic
                added += self.eval(right).terms
            else:
                total = self._apply(step, _extended(total, added), right)
                added = []
        return _extended(total, added)

    def _apply(self, step: Any, left: IntermediateExpr, right: Any) -> IntermediateExpr:
        """Let patsy apply an operator, if the result would not be too large."""
        count = len(left.terms)
        if step.type == "**" and right.type == "NUMBER" and right.token.extra.isdigit():
            if (
                count == 1
                and int(right.token.extra) > 1
                and getattr(step.args[0].token, "extra", "") != "."
            ):
                term = ":".join(
                    getattr(source, "code", str(source)) for source in left.terms[0].factors
                )
                self.notes.append(
                    f"A power between terms means interactions, so {term}**{right.token.extra} is "
                    f"just {term}. For the power itself, write I({term}**{right.token.extra})."
                )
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


def linear_constraint(hypotheses: Any, names: list[str]) -> tuple[Any, Any]:
    """Turn text such as ``"a = 2 * b"``, or matrices, into R and q of ``R @ params = q``."""
    try:
        found = patsy.DesignInfo(names).linear_constraint(hypotheses)
    except PatsyError as error:
        raise ValueError(
            f"Cannot read the hypotheses: {error}\nThe names are {listing(names)}."
        ) from None
    return found.coefs, found.constants
