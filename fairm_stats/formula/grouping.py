"""Let ``&`` and ``|`` bind more loosely than comparisons, as in R.

Python reads ``k > 2 & flag`` as ``k > (2 & flag)``. Each run of comparisons, ``&`` and ``|``
without parentheses is therefore taken apart and put together in R's order. The exception is a bit
mask such as ``k & 4 > 0``, of which R would make ``k & TRUE``. The choice rests on the code alone,
so that it is the same for new data whose columns have other types.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate


@dataclass
class _Clause:
    """What R takes as one side of ``&`` or ``|``: a value, or values that are compared."""

    joint: ast.operator | None  # the & or | before it
    values: list[ast.expr]
    comparisons: list[ast.cmpop]

    def tree(self) -> ast.expr:
        first, *others = self.values
        return ast.Compare(first, self.comparisons, others) if others else first


class Grouping(ast.NodeTransformer):
    """Regroup the tree of some code.

    Parameters
    ----------
    text : str
        The code, which shows where the parentheses are.
    is_constant : callable
        Whether a node is the same number in every row.

    Attributes
    ----------
    changed : bool
        Whether any grouping differs from Python's.
    """

    def __init__(self, text: str, is_constant: Callable[[ast.expr], bool]) -> None:
        self._text = text.encode()  # a node's position counts bytes
        self._line_starts = [0, *accumulate(map(len, self._text.splitlines(keepends=True)))]
        self._is_constant = is_constant
        self.changed = False

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Regroup a run, which Python always parses as a comparison at the top."""
        clauses = self._clauses(node)
        for kind in (ast.BitAnd, ast.BitOr):
            for position in reversed(range(1, len(clauses))):
                left, right = clauses[position - 1 : position + 1]
                if isinstance(right.joint, kind) and self._is_mask(left, right):
                    masked = ast.BinOp(left.values[-1], right.joint, right.values[0])
                    left.values[-1:] = [masked, *right.values[1:]]
                    left.comparisons += right.comparisons
                    del clauses[position]
        self.changed |= len(clauses) > 1
        alternatives: list[ast.expr] = []
        for clause in clauses:
            if isinstance(clause.joint, ast.BitAnd):
                alternatives[-1] = ast.BinOp(alternatives[-1], clause.joint, clause.tree())
            else:
                alternatives.append(clause.tree())
        return reduce(lambda a, b: ast.BinOp(a, ast.BitOr(), b), alternatives)

    def _clauses(self, node: ast.Compare) -> list[_Clause]:
        """Cut a run at each ``&`` and ``|``."""
        clauses = self._cut(node.left)
        for comparison, value in zip(node.ops, node.comparators, strict=True):
            first, *others = self._cut(value)
            clauses[-1].comparisons.append(comparison)
            clauses[-1].values += first.values
            clauses += others
        return clauses

    def _cut(self, node: ast.expr) -> list[_Clause]:
        if not _is_joint(node) or self._in_parentheses(node):
            return [_Clause(None, [self.visit(node)], [])]
        assert isinstance(node, ast.BinOp)
        left = self._cut(node.left)
        right = self._cut(node.right)
        right[0].joint = node.op
        return left + right

    def _in_parentheses(self, node: ast.expr) -> bool:
        assert node.end_lineno is not None and node.end_col_offset is not None
        before = self._text[: self._line_starts[node.lineno - 1] + node.col_offset]
        after = self._text[self._line_starts[node.end_lineno - 1] + node.end_col_offset :]
        return before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")

    def _is_mask(self, left: _Clause, right: _Clause) -> bool:
        """Tell whether the operator between two clauses works on bits."""
        if left.comparisons and right.comparisons:  # x > 0 & z > 0
            return False
        if left.joint is None and all(map(self._is_constant, left.values)):  # 4 & k > 0
            return True
        mask, *compared = right.values  # k & 4 > 0, 0 < k & 4, or k & 1 == j & 1
        return self._is_constant(mask) and all(
            self._is_constant(value) or _is_joint(value) for value in compared
        )


def _is_joint(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
