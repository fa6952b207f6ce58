"""What the package reads of patsy beyond its documented interface."""

import numpy as np
import patsy
import pytest
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

CHANGED = "patsy's internals have changed: mend formula/{}.py, or cap patsy in setup.cfg"


@pytest.mark.parametrize(
    ("spline", "options", "expected"),
    [
        (patsy.bs, {"df": 2, "degree": 1}, {"_all_knots": [0, 0, 4, 8, 8]}),
        (patsy.cr, {"df": 3}, {"_all_knots": [0, 4, 8]}),
        (patsy.cc, {"df": 2}, {"_all_knots": [0, 4, 8]}),
    ],
)
def test_splines_keep_their_knots_where_they_are_read(spline, options, expected):
    fitted = spline.__patsy_stateful_transform__()
    fitted.memorize_chunk(np.arange(9.0), **options)
    fitted.memorize_finish()
    found = {name: np.asarray(getattr(fitted, name, "absent")).tolist() for name in expected}
    assert found == expected, CHANGED.format("transforms")


def test_the_evaluator_sends_every_operand_through_eval():
    seen = []

    class Watching(Evaluator):
        def eval(self, tree, require_evalexpr=True):
            seen.append(tree.type)
            return super().eval(tree)

    found = Watching().eval(parse_formula("y ~ a:b - 1").args[1])
    assert seen.count("PYTHON_EXPR") == 2, CHANGED.format("parse")
    assert (len(found.terms), found.intercept_removed) == (1, True), CHANGED.format("parse")


def test_c_marks_its_argument():
    found = vars(patsy.builtins.C("data", "contrast", "levels"))
    assert found == {name: name for name in ("data", "contrast", "levels")}, CHANGED.format(
        "expression"
    )
