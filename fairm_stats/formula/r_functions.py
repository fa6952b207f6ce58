"""R's functions in a formula. Each argument has R's meaning, or is refused with what to write."""

import ast
import inspect
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from scipy import special

from fairm_stats.formula.operators import Vector, as_number
from fairm_stats.formula.transforms import NATURAL_SPLINE, POLYNOMIAL
from fairm_stats.frames.levels import plain
from fairm_stats.wording import listing

_SAME_IN_NUMPY = "exp expm1 log2 log10 log1p sqrt sin cos tan sinh cosh tanh floor trunc sign"
_INVERSES = "asin acos atan asinh acosh atanh"
ELEMENTWISE: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    **{name: getattr(np, f"arc{name[1:]}") for name in _INVERSES.split()},
    "ceiling": np.ceil,
}


def _elementwise(ufunc: np.ufunc) -> Callable[..., Any]:
    """Wrap a function of NumPy's, which would compute on bools in half precision."""
    return lambda x, **options: ufunc(as_number(x), **options)


def _caret(base: Any, exponent: Any) -> Any:
    """Raise to a power; between bools, take Python's exclusive or."""
    if np.asarray(base).dtype == bool and np.asarray(exponent).dtype == bool:
        return base ^ exponent
    return (1.0 * as_number(base)) ** as_number(exponent)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(1.0 * as_number(x)) / (1 if base is None else np.log(base))


def _round(x: Any, digits: int | None = None, *, ndigits: int | None = None) -> Any:
    """Round; `ndigits` is Python's name for `digits`."""
    digits = ndigits if digits is None else digits
    x = as_number(x)
    return np.round(x, digits or 0) if isinstance(x, np.ndarray) else round(x, digits)


def _plogis(
    q: Any, location: Any = 0, scale: Any = 1, lower_tail: bool = True, log_p: bool = False
) -> Any:
    logit = (as_number(q) - location) / _positive(scale)
    if not lower_tail:
        logit = -logit
    return -np.logaddexp(0, -logit) if log_p else special.expit(logit)


def _qlogis(
    p: Any, location: Any = 0, scale: Any = 1, lower_tail: bool = True, log_p: bool = False
) -> Any:
    p = as_number(p)
    logit = p - np.log(-np.expm1(p)) if log_p else special.logit(p)
    if not lower_tail:
        logit = -logit
    return location + _positive(scale) * logit


def _positive(scale: Any) -> Any:
    if np.any(scale <= 0):
        raise ValueError("scale must be above 0; write lower.tail=FALSE for the other tail")
    return scale


def _extreme(ufunc: np.ufunc) -> Callable[..., Any]:
    """Make ``pmin`` or ``pmax``."""

    def extreme(*values: Any, na_rm: bool = False) -> Any:
        if na_rm:
            raise ValueError(
                "na.rm=TRUE cannot keep a row, since rows with missing values are left out before "
                "terms are computed; remove it, or compute the column in the data first with "
                "np.fmin or np.fmax"
            )
        return reduce(ufunc, values)

    return extreme


def _as_numeric(x: Any) -> Any:
    if hasattr(x, "cat") or hasattr(x, "contrast"):
        raise ValueError(
            "in R this gives a factor's codes; write g.map({level: score}).astype(float), or "
            "g.astype(float) if its labels are the numbers"
        )
    return x.astype(float)


def is_na(x: Any) -> Any:
    """Mark the gaps of a column."""
    return x.isna()


class FactorLevels(list[Any]):
    """The levels given to ``factor``. Unlike those of ``C``, they count only if they occur."""


def _factor(x: Any, levels: Any = None, labels: Any = False, *others: Any, **options: Any) -> Any:
    if any(value is not False for value in (labels, *others, *options.values())):
        raise ValueError(
            "only levels= is supported; write factor(g.map({level: label})) for labels, "
            "C(x, Poly) for an ordered factor, and leave excluded rows out of the data"
        )
    marked = patsy.builtins.C(x)
    if levels is None:
        return marked
    # New levels undo an earlier relevel.
    contrast = None if isinstance(marked.contrast, Reference) else marked.contrast
    return patsy.builtins.C(marked.data, contrast, FactorLevels(levels))


def _relevel(x: Any, ref: Any) -> Any:
    return patsy.builtins.C(x, Reference(ref, patsy.builtins.C(x).levels))


class Reference:
    """Treatment coding against a level that is named or, as in R, counted from 1.

    It is looked up among the `declared` levels, if there are any. Should no row have it, the
    first level that occurs takes its place.
    """

    def __init__(self, ref: Any, declared: Any) -> None:
        self.ref = ref
        self.declared = declared

    def code_with_intercept(self, levels: list[Any]) -> Any:
        """Give each level a column."""
        return patsy.Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: list[Any]) -> Any:
        """Give each level but the reference a column."""
        level = self._find(levels if self.declared is None else [*map(plain, self.declared)])
        reference = level if level in levels else levels[0]
        return patsy.Treatment(reference).code_without_intercept(levels)

    def _find(self, levels: list[Any]) -> Any:
        if np.ndim(self.ref) == 0:
            named = isinstance(self.ref, str | bool)
            for number, level in enumerate(levels, start=1):
                if (str(self.ref) in _spellings(level)) if named else (self.ref == number):
                    return level
        raise ValueError(
            f"ref must be one of {listing([*map(str, levels)])} in quotes, or a position from 1"
        )


def _spellings(level: Any) -> set[str]:
    """Return a level's names in Python and in R."""
    text = str(level)
    return {text, text.upper() if text in ("True", "False") else text.removesuffix(".0")}


FUNCTIONS: dict[str, Any] = {
    **{name: _elementwise(ufunc) for name, ufunc in ELEMENTWISE.items()},
    "log": _log,
    "round": _round,
    "plogis": _plogis,
    "qlogis": _qlogis,
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "c": lambda *values: Vector(values),
    "factor": _factor,
    "as_factor": _factor,
    "as_numeric": _as_numeric,
    "is_na": is_na,
    "relevel": _relevel,
    "poly": POLYNOMIAL,
    "ns": NATURAL_SPLINE,
    "__caret__": _caret,
}


def check_arguments(function: Callable[..., Any], call: ast.Call) -> None:
    """Refuse a call with an argument that `function` lacks, or would take for its output."""
    name = ast.unparse(call.func).replace("as_", "as.").replace("is_", "is.")
    keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
    if len(keywords) < len(call.keywords) or any(isinstance(a, ast.Starred) for a in call.args):
        return
    if isinstance(function, np.ufunc):
        if len(call.args) > function.nin:
            raise ValueError(
                f"{name} takes {function.nin} argument(s), and would write its result into the "
                "next. Remove that one. For a base write log(x, 2), and for the extremes of "
                "several columns pmin(a, b, c) or pmax(a, b, c)."
            )
        return
    signature = inspect.signature(function)
    try:
        signature.bind(*call.args, **keywords)
    except TypeError as error:
        usage = ", ".join(
            "..." if parameter.kind is parameter.VAR_POSITIONAL else parameter.name
            for parameter in signature.parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD
        )
        raise ValueError(
            f"The formula cannot call {name} in that way: {error}. Write {name}({usage})."
        ) from None


def is_rs_scale(call: ast.Call) -> bool:
    """Tell R's ``scale`` from patsy's, which has Python's bools or its own keywords, if any."""
    keywords = {keyword.arg for keyword in call.keywords}
    if keywords & {"rescale", "ddof"} or len(call.args) > 3:
        return False
    options = [*call.args[1:], *(k.value for k in call.keywords if k.arg != "x")]
    return "scale" in keywords or any(ast.unparse(o) not in ("True", "False") for o in options)
