"""How formulas were read before encoder format 3. Models saved then depend on every detail here.

``&`` and ``|`` bind as in Python unless the term has ``ifelse`` or a chain of comparisons, and
arithmetic on bools is that of pandas and NumPy. No new fit uses this reading.
"""

import ast
from functools import reduce
from typing import Any

from scipy import special

from fairm_stats.formula import r_functions, r_habits

FUNCTIONS: dict[str, Any] = {
    **r_functions.FUNCTIONS,
    **r_functions.ELEMENTWISE,
    "plogis": special.expit,
    "qlogis": special.logit,
    "round": round,
    "c": lambda *values: list(values),
}


def parse_code(code: str, *, own_ifelse: bool) -> ast.expr:
    """Parse the Python in a term; `own_ifelse` says that the caller defines ``ifelse``."""
    text = r_habits.to_python(code)
    tree = ast.parse(text, mode="eval").body
    chained = any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in ast.walk(tree))
    if chained or ("ifelse(" in text and not own_ifelse):
        text = r_habits.respell(r"[&|]", {"&": " and ", "|": " or "}.get, text)
        tree = _Elementwise().visit(ast.parse(text, mode="eval").body)
    return r_habits.mark_carets(tree, code)


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), node.values)
