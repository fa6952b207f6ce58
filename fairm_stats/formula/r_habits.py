"""R's syntax in a formula, respelled for patsy and Python, which know none of it."""

import ast
import re
from typing import Any

import numpy as np

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(
    rf"{_STRING}|`[^`]+`|\b(?:base|splines|stats)::|[\w)\]]\s*(?=\()|%in%|\|\||!=|.", re.DOTALL
)
_DOTTED_FUNCTION = r"\b(?:as|is)\s*\.\s*\w+(?=\s*\()"
_DOTTED_KEYWORD = r"\b[A-Za-z]+\s*\.\s*\w+(?=\s*=[^=])"
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}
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
    **dict.fromkeys(("Error", "frailty"), "env='g' or cluster='g' in the call"),
    "strata": (
        "env='g' in the call, or g as a factor. strata() is not supported, since one baseline "
        "hazard must serve a new environment"
    ),
    **dict.fromkeys(
        ("mean", "sd"), "center(x) or standardize(x), which remember the training data"
    ),
    **dict.fromkeys(("lag", "diff", "cumsum", "rank"), "that column into the data first"),
    **dict.fromkeys(("ordered", "as_ordered"), "C(x, Poly)"),
    **dict.fromkeys(("interaction", "paste", "paste0"), "a:b"),
    "cut": "pd.cut(x, [edges]), after importing pandas as pd",
    "cluster": "cluster='g' in the call",
    "as_character": "factor(x)",
    "as_integer": "trunc(x)",
    "as_logical": "I(x != 0)",
    "polym": "poly(x, 2) * poly(z, 2)",
    "Surv": "it to the left of '~', as in 'Surv(time, event) ~ .'",
}


def to_patsy(formula: str) -> str:
    """Respell names in backticks, and ``^`` between terms."""
    pieces = []
    calls = list[bool]()
    previous = ""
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


def respell(pattern: str, new: Any, text: str) -> str:
    """Replace each match outside quotes by what the function `new` makes of it."""
    return re.sub(f"{_STRING}|({pattern})", lambda m: new(m[1]) if m[1] else m[0], text)


def without_dots(code: str) -> str:
    """Respell R's names such as ``as.factor`` and ``na.rm`` with underscores."""
    dotted = f"{_DOTTED_FUNCTION}|{_DOTTED_KEYWORD}"
    return respell(dotted, lambda name: re.sub(r"\s*\.\s*", "_", name), code)


def to_python(code: str) -> str:
    """Respell the code in a term, in which ``^`` binds as a power and dotted names may stand."""
    return respell(r"\^", lambda _: "**", without_dots(code))


def mark_carets(tree: ast.expr, code: str) -> ast.expr:
    """Turn the powers in the tree of `code` into calls of ``__caret__``, if it has a ``^``."""
    has_caret = respell(r"\^", lambda _: "", code) != code
    return _Carets().visit(tree) if has_caret else tree


class _Carets(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            return ast.Call(ast.Name("__caret__", ast.Load()), [node.left, node.right], [])
        return node
