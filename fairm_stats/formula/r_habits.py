"""R's syntax and functions in a formula, with R's meaning. patsy has none of them."""

import ast
import re
from functools import reduce
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from scipy import special

from fairm_stats.formula.transforms import NATURAL_SPLINE, POLYNOMIAL
from fairm_stats.wording import listing

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(
    rf"{_STRING}|`[^`]+`|\b(?:base|splines|stats)::|[\w)\]]\s*(?=\()|%in%|\|\||!=|.", re.DOTALL
)
RANDOM_EFFECTS = (
    "Random effects such as (x | g) are not supported. Pass env='g' for groups whose regressions "
    "may differ, or cluster='g' for rows that belong together. For a logical or, write I(a | b)."
)
_OPERATORS = {
    "||": RANDOM_EFFECTS,
    "%in%": "A formula cannot use %in%. Write g.isin(['a', 'b']) for a test, or a / b for nesting.",
    "!": "A formula cannot use '!'. Write I(~flag), or != for a comparison.",
}
# What to write for R functions that have no counterpart here.
INSTEAD = {
    **dict.fromkeys(("s", "lo", "rcs", "pspline"), "ns(x, df=4) for a smooth curve"),
    **dict.fromkeys(("strata", "Error", "frailty"), "env='g' or cluster='g' in the call"),
    **dict.fromkeys(
        ("mean", "sd"), "center(x) or standardize(x), which remember the training data"
    ),
    **dict.fromkeys(("lag", "diff", "cumsum", "rank", "is_na"), "that column into the data first"),
    **dict.fromkeys(("ordered", "as_ordered"), "C(x, Poly)"),
    **dict.fromkeys(("interaction", "paste", "paste0"), "a:b"),
    "cut": "pd.cut(x, [edges]), after importing pandas as pd",
    "cluster": "cluster='g' in the call",
    "as_character": "factor(x)",
    "as_integer": "trunc(x)",
    "as_logical": "I(x != 0)",
    "polym": "poly(x, 2) * poly(z, 2)",
    "Surv": "'events ~ ...' with family='poisson' and exposure='time'",
}


def to_patsy(formula: str) -> str:
    """Respell names in backticks, and ``^`` between terms."""
    pieces, calls, previous = [], list[bool](), ""
    for token in _TOKEN.findall(formula):
        if token in _OPERATORS:
            raise ValueError(_OPERATORS[token])
        if token in "([{":
            calls.append(token != "(" or bool(re.fullmatch(r"[\w)\]]\s*", previous)))
        elif token[0] in ")]}" and calls:
            calls.pop()
        previous = token
        if token[0] == "`" and len(token) > 2:
            token = f"Q({token[1:-1]!r})"
        pieces.append(
            "**" if token == "^" and not any(calls) else "" if token.endswith("::") else token
        )
    return "".join(pieces)


def parse_code(code: str, own_ifelse: bool = False) -> ast.expr:
    """Parse the Python in a term, in which ``^`` is a power and R's dotted names may stand."""

    def respell(pattern: str, new: Any, text: str) -> str:
        return re.sub(f"{_STRING}|({pattern})", lambda m: new(m[1]) if m[1] else m[0], text)

    dotted = r"\b(?:as|is)\s*\.\s*\w+(?=\s*\()|\bBoundary\s*\.\s*knots(?=\s*=[^=])"
    text = respell(
        r"\^", lambda _: "**", respell(dotted, lambda name: re.sub(r"\s*\.\s*", "_", name), code)
    )
    tree = ast.parse(text, mode="eval").body
    # In R, & and | bind more loosely than comparisons. In Python, x > 0 & z > 0 is an error.
    chained = any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in ast.walk(tree))
    loose = chained or ("ifelse(" in text and not own_ifelse)
    if loose:
        tree = ast.parse(respell(r"[&|]", {"&": " and ", "|": " or "}.get, text), mode="eval").body
    caret = respell(r"\^", lambda _: "", code) != code
    return _Operators(loose, caret).visit(tree) if loose or caret else tree


class _Operators(ast.NodeTransformer):
    def __init__(self, loose: bool, caret: bool) -> None:
        self.loose, self.caret = loose, caret

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), node.values) if self.loose else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if self.caret and isinstance(node.op, ast.Pow):
            return ast.Call(ast.Name("__caret__", ast.Load()), [node.left, node.right], [])
        return node


def _caret(base: Any, exponent: Any) -> Any:
    """Raise to a power; between bools, take Python's exclusive or."""
    if np.asarray(base).dtype == bool and np.asarray(exponent).dtype == bool:
        return base ^ exponent
    return (1.0 * base) ** exponent


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(1.0 * x) / (1 if base is None else np.log(base))


def _as_numeric(x: Any) -> Any:
    if hasattr(x, "cat") or hasattr(x, "contrast"):
        raise ValueError(
            "in R this gives a factor's codes; write g.map({level: score}) or g.astype(float)"
        )
    return x.astype(float)


def _factor(x: Any, levels: Any = None, **options: Any) -> Any:
    if any(value is not False for value in options.values()):
        raise ValueError("only levels= is supported; write C(x, Poly) for an ordered factor")
    return patsy.builtins.C(x, levels=levels)


class _Reference:
    """Treatment coding against a level that is named or, as in R, counted from 1."""

    def __init__(self, ref: Any) -> None:
        self.ref = ref

    def code_with_intercept(self, levels: list[Any]) -> Any:
        return patsy.Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: list[Any]) -> Any:
        if isinstance(self.ref, str | bool):
            spellings = [{str(level), str(level).removesuffix(".0")} for level in levels]
            spellings = [
                names | {name.upper() for name in names & {"True", "False"}} for names in spellings
            ]
            found = [
                level
                for level, names in zip(levels, spellings, strict=True)
                if str(self.ref) in names
            ]
        else:
            found = [level for number, level in enumerate(levels, start=1) if number == self.ref]
        if not found:
            raise ValueError(
                f"ref must be one of {listing([*map(str, levels)])} in quotes, or a position from 1"
            )
        return patsy.Treatment(found[0]).code_without_intercept(levels)


_SAME_IN_NUMPY = "exp expm1 log2 log10 log1p sqrt sin cos tan sinh cosh tanh floor trunc sign"
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    **{
        name: getattr(np, f"arc{name[1:]}")
        for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")
    },
    "log": _log,
    "ceiling": np.ceil,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "c": lambda *values: list(values),
    "factor": _factor,
    "as_factor": _factor,
    "as_numeric": _as_numeric,
    "relevel": lambda x, ref: patsy.builtins.C(x, _Reference(ref)),
    "poly": POLYNOMIAL,
    "ns": NATURAL_SPLINE,
    "__caret__": _caret,
}
