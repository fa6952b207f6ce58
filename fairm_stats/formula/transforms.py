"""patsy's stateful transforms and R's, with what they learn held as plain values.

patsy keeps that in private attributes, which it can neither save nor merge across partitions.
Each works in three steps, so that one frame and many partitions share the code:
``summarise`` some rows, ``learn`` a state from the summaries, and ``apply`` the state.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Protocol

import numpy as np
import patsy

from fairm_stats._typing import Floats
from fairm_stats.formula import splines
from fairm_stats.frames.limits import MAX_BASIS
from fairm_stats.memory import check_memory

State = dict[str, Any]


class Transform(Protocol):
    """A function of the data whose constants come from the training rows."""

    def summarise(self, *args: Any, **kwargs: Any) -> Any:
        """Reduce the arguments of one call, on some rows, to what `learn` needs."""

    def learn(self, summaries: Sequence[Any]) -> State:
        """Merge summaries into the state."""

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        """Compute the transform."""


class _Standardize:
    """patsy's ``standardize``: (x - shift) / scale, each learned, given as a number or left out."""

    def summarise(self, x: Any, center: Any = True, rescale: Any = True, ddof: int = 0) -> Any:
        return _moments(x, center, rescale, ddof)

    def learn(self, summaries: Sequence[Any]) -> State:
        center, rescale, ddof = _shared([summary[3] for summary in summaries])
        total = sum(n for n, *_ in summaries)
        pooled = sum(n * mean for n, mean, *_ in summaries) / total
        shift = center
        if isinstance(center, bool):
            shift = pooled if center else 0
        scale = rescale
        if isinstance(rescale, bool):
            origin = self._origin(pooled, shift)
            spread = sum(squares + n * (mean - origin) ** 2 for n, mean, squares, _ in summaries)
            scale = np.sqrt(spread / max(total - ddof, 1)) if rescale else 1
        return {
            "shift": np.asarray(shift, dtype=float).tolist(),
            "scale": np.where(np.equal(scale, 0), 1, scale).astype(float).tolist(),
        }

    def _origin(self, mean: Any, shift: Any) -> Any:
        """Return the point about which the spread is measured."""
        return mean

    def apply(self, state: State, x: Any, *args: Any, **kwargs: Any) -> Any:
        return (x - np.asarray(state["shift"])) / np.asarray(state["scale"])


class _Center(_Standardize):
    """``center``, which does not rescale unless it is told to."""

    def summarise(self, x: Any, center: Any = True, rescale: Any = False, ddof: int = 0) -> Any:
        return _moments(x, center, rescale, ddof)


class _RScale(_Standardize):
    """R's ``scale``, whose learned scale is sqrt(sum((x - shift)^2) / (n - 1))."""

    def summarise(self, x: Any, center: Any = True, scale: Any = True) -> Any:  # type: ignore[override]
        if not isinstance(scale, bool | np.bool_) and 0 in np.ravel(scale):
            raise ValueError("the scale cannot be 0; write FALSE to leave the spread as it is")
        return _moments(x, center, scale, ddof=1)

    def _origin(self, mean: Any, shift: Any) -> Any:
        return np.asarray(shift)


def _moments(x: Any, center: Any, scale: Any, ddof: int) -> Any:
    """Return the count, mean and centred sum of squares of some rows, and the checked options."""
    x = _finite(x).astype(np.longdouble)
    mean = x.mean(axis=0)
    squares = ((x - mean) ** 2).sum(axis=0)
    center = _switch_or_numbers(center, mean.size)
    scale = _switch_or_numbers(scale, mean.size)
    return len(x), mean, squares, (center, scale, ddof)


def _switch_or_numbers(option: Any, width: int) -> Any:
    """Return a centre or a scale as a bool, a float, or a list with a float for each column."""
    if option is None or isinstance(option, bool | np.bool_):
        return bool(option)
    numbers = np.asarray(option)
    fits = numbers.dtype.kind in "iuf" and numbers.size in (1, width)
    if not (fits and np.isfinite(numbers).all()):
        raise ValueError(
            "its centre and scale must each be TRUE, FALSE or one number for each column; "
            "write I((x - a) / b) for values that differ between rows"
        )
    return numbers.astype(float).squeeze().tolist()


class _CubicSpline:
    """``cr`` and ``cc``. The state is the arguments that fix the basis."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.cyclic = function is patsy.cc

    def summarise(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
    ) -> Any:
        options = {"knots": knots, "lower_bound": lower_bound, "upper_bound": upper_bound}
        return _vector(x), df, constraints, options

    def learn(self, summaries: Sequence[Any]) -> State:
        x, (df, constraints, options) = _one_column(summaries)
        _check_width(df, len(x))
        if _is_centring(constraints):
            # patsy would centre with square matrices, so it only places the knots: one more, for
            # the column that centring takes away.
            if df is not None and df < 1:
                raise ValueError("df must be a whole number from 1 up")
            knots = _placed_knots(self.function, x, df=None if df is None else df + 1, **options)
            constraints = splines.cardinal_splines(x, knots, cyclic=self.cyclic).mean(axis=0)
        else:
            knots = _placed_knots(self.function, x, df=df, constraints=constraints, **options)
        return _knots_as_state(knots) | {"constraints": _listed(constraints)}

    def apply(self, state: State, x: Any, *args: Any, **kwargs: Any) -> Any:
        basis = splines.cardinal_splines(_vector(x), _knots_of(state), cyclic=self.cyclic)
        return _under_constraints(basis, state)


class _BSpline:
    """``bs``, which takes R's arguments beside patsy's. The state is those that fix the basis."""

    def summarise(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: Any = None,
        upper_bound: Any = None,
        *,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> Any:
        x = _vector(x)
        if np.size(lower_bound) == 2 and Boundary_knots is None:  # R's sixth argument
            Boundary_knots = lower_bound
            lower_bound = None
        if Boundary_knots is not None:
            if lower_bound is not None or upper_bound is not None:
                raise ValueError("give Boundary.knots, or lower_bound and upper_bound, not both")
            lower_bound, upper_bound = _boundary(Boundary_knots)
            if x.min() < lower_bound or x.max() > upper_bound:
                raise ValueError(
                    "Boundary.knots must enclose the data, since bs is flat beyond them; widen "
                    "them, or write ns(), which continues linearly"
                )
        if df is None and knots is None:
            knots = []
        options = {
            "df": df,
            "knots": None if knots is None else np.atleast_1d(knots).tolist(),
            "degree": degree,
            "include_intercept": include_intercept or intercept,
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
        }
        return x, options

    def learn(self, summaries: Sequence[Any]) -> State:
        x, (options,) = _one_column(summaries)
        _check_width(options["df"], len(x))
        degree = int(options["degree"])
        intercept = bool(options["include_intercept"])
        if options["knots"] is None and (inner := options["df"] - degree - intercept) > 0:
            # These are patsy's knots, which it would find with a pass over the rows for each.
            shares = np.linspace(0, 1, inner + 2)[1:-1]
            options = options | {"knots": np.percentile(x, 100 * shares)}
        padded = _placed_knots(patsy.bs, x, **options)
        return _knots_as_state(_moved_inwards(padded[degree : len(padded) - degree])) | {
            "degree": degree,
            "include_intercept": intercept,
        }

    def apply(self, state: State, x: Any, *args: Any, **kwargs: Any) -> Any:
        knots = _knots_of(state)
        inside = _vector(x).clip(knots[0], knots[-1])  # it is not defined beyond them
        basis = splines.b_splines(inside, knots, state["degree"])
        return basis if state["include_intercept"] else basis[:, 1:]


class _Polynomial:
    """R's ``poly``: orthonormal on the training rows, by a three-term recurrence."""

    def summarise(self, x: Any, degree: Any = 1, raw: bool = False) -> Any:
        one_column = np.ndim(x) == 1 and not np.ndim(degree) and not np.ndim(raw)
        if not one_column or degree != int(degree) or degree < 1:
            raise ValueError(
                "it takes one column and a degree from 1 up, as in poly(x, 2) * poly(z, 2)"
            )
        return _finite(x), int(degree), raw

    def learn(self, summaries: Sequence[Any]) -> State:
        x = np.concatenate([part[0] for part in summaries])
        _, degree, raw = summaries[0]
        _check_width(degree, len(x))
        if raw:
            return {"degree": degree}
        if degree >= len(np.unique(x)):
            raise ValueError("the degree must be less than the number of distinct values")
        # The three-term recurrence: p[k + 1] is (x - centre) p[k] - norm p[k - 1], at unit length.
        centres = []
        norms = [float(np.sqrt(len(x)))]
        before = np.zeros(len(x))
        last = np.ones(len(x)) / norms[0]
        for _ in range(degree):
            centres.append(float(x @ last**2))
            new = (x - centres[-1]) * last - norms[-1] * before
            norms.append(float(np.linalg.norm(new)))
            before = last
            last = new / norms[-1]
        return {"centres": centres, "norms": norms}

    def apply(self, state: State, x: Any, *args: Any, **kwargs: Any) -> Any:
        x = _finite(x)
        if "degree" in state:
            return x[:, None] ** np.arange(1, state["degree"] + 1)
        norms = state["norms"]
        columns = [np.zeros(len(x)), np.ones(len(x)) / norms[0]]
        for k, centre in enumerate(state["centres"]):
            columns.append(((x - centre) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
        return np.column_stack(columns[2:])


class _NaturalSpline:
    """R's ``ns``. patsy's ``cr`` spans the same curves, but in another basis."""

    def summarise(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> Any:
        return _vector(x), df, knots, intercept, Boundary_knots

    def learn(self, summaries: Sequence[Any]) -> State:
        x, (df, knots, intercept, bounds) = _one_column(summaries)
        low, high = (x.min(), x.max()) if bounds is None else _boundary(bounds)
        if knots is None:
            if df is not None and (df != int(df) or df < 1 + intercept):
                raise ValueError(f"df must be a whole number from {1 + intercept} up")
            _check_width(df or 1, len(x))
            shares = np.linspace(0, 1, int(df or 1 + intercept) + 1 - intercept)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
            knots = _moved_inwards(np.array([low, *knots, high]))[1:-1]
        knots = np.sort(np.atleast_1d(knots)).astype(float)
        if not (low < high and (low < knots).all() and (knots < high).all()):
            raise ValueError("its knots must lie inside its range; lower df, or give knots=")
        return {"knots": [float(low), *knots.tolist(), float(high)], "intercept": bool(intercept)}

    def apply(self, state: State, x: Any, *args: Any, **kwargs: Any) -> Any:
        knots = np.array(state["knots"])
        return splines.natural_splines(_vector(x), knots, intercept=state["intercept"])


class _Tensor:
    """``te``, which learns only its centring constraint."""

    def summarise(self, *bases: Any, constraints: Any = None) -> Any:
        product = patsy.te(*bases)
        return len(product), product.sum(axis=0), constraints

    def learn(self, summaries: Sequence[Any]) -> State:
        counts, sums, (constraints, *_) = zip(*summaries, strict=True)
        if _is_centring(constraints):
            constraints = sum(sums) / sum(counts)
        return {"constraints": _listed(constraints)}

    def apply(self, state: State, *bases: Any, **kwargs: Any) -> Any:
        return _under_constraints(patsy.te(*bases), state)


class _Custom:
    """The caller's own ``patsy.stateful_transform``, whose state is an opaque object."""

    def __init__(self, make: Any) -> None:
        self.make = make

    def summarise(self, *args: Any, **kwargs: Any) -> Any:
        fitted = self.make()
        fitted.memorize_chunk(*args, **kwargs)
        fitted.memorize_finish()
        return fitted

    def learn(self, summaries: Sequence[Any]) -> State:
        if len(summaries) > 1:
            raise ValueError("only patsy's own stateful transforms can be learned over partitions")
        return {"object": summaries[0]}

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        return state["object"].transform(*args, **kwargs)


def _one_column(summaries: Sequence[Any]) -> tuple[Floats, Any]:
    """Join the parts of a column, and return it with the options."""
    options = _shared([summary[1:] for summary in summaries])
    return np.concatenate([summary[0] for summary in summaries]), options


def _shared(options: Sequence[Any]) -> Any:
    """Return the options of a call, which must be the same in every part of the data."""
    if any(repr(each) != repr(options[0]) for each in options):
        raise ValueError("its options depend on a whole column; give them as numbers")
    return options[0]


def _placed_knots(function: Any, x: Floats, **options: Any) -> Floats:
    """Have one of patsy's splines check its options and place its knots."""
    spline = function.__patsy_stateful_transform__()
    spline.memorize_chunk(x, **options)
    spline.memorize_finish()
    return np.asarray(spline._all_knots)


def _moved_inwards(knots: Floats) -> Floats:
    """Move inner knots off the boundary, where ties put them, by an eighth of the gap to the next.

    That is R's rule. On the upper boundary, such a knot would make the whole basis 0.
    """
    low, high = knots[[0, -1]]
    if low == high:
        return knots
    inner = knots[1:-1].astype(float)
    inner[inner == low] += (knots[knots > low].min() - low) / 8
    inner[inner == high] -= (high - np.max([low, *inner[inner < high]])) / 8
    return np.array([low, *inner, high])


def _knots_as_state(knots: Floats) -> State:
    low, *inner, high = knots.tolist()
    return {"lower_bound": low, "upper_bound": high, "knots": inner}


def _knots_of(state: State) -> Floats:
    return np.array([state["lower_bound"], *state["knots"], state["upper_bound"]], dtype=float)


def _is_centring(constraints: Any) -> bool:
    return isinstance(constraints, str) and constraints == "center"


def _under_constraints(basis: Floats, state: State) -> Floats:
    if state["constraints"] is None:
        return basis
    return splines.constrained(basis, np.atleast_2d(state["constraints"]))


def _boundary(knots: Any) -> list[Any]:
    if np.size(knots) != 2:
        raise ValueError("Boundary.knots must be two numbers, as in c(0, 100)")
    return sorted(knots)


def _check_width(width: Any, rows: int) -> None:
    """Refuse a basis that would take hours, or more memory than there is."""
    if isinstance(width, Real):
        if float(width) > max(rows, MAX_BASIS):
            raise ValueError(
                f"{width:,} columns are more than both the {rows:,} rows and the limit of "
                f"{MAX_BASIS:,}; use a few"
            )
        check_memory(8 * float(width) * min(rows, 1000), f"A basis of {width:,} columns")


def _finite(x: Any) -> Floats:
    numbers = np.asarray(x, dtype=float)
    if not np.isfinite(numbers).all():
        raise ValueError("its input is infinite or NaN in some rows, such as log(0) gives")
    return numbers


def _vector(x: Any) -> Floats:
    """Return the one column that a spline takes, which may come as a matrix."""
    numbers = np.atleast_1d(_finite(x))
    if numbers.shape[1:] not in ((), (1,)):
        raise ValueError("it takes one column; write te() for a surface")
    return numbers.ravel()


def _listed(constraints: Floats | None) -> Any:
    return None if constraints is None else np.atleast_2d(constraints).tolist()


POLYNOMIAL = _Polynomial()
NATURAL_SPLINE = _NaturalSpline()
R_SCALE = _RScale()
_BUILT_IN: list[tuple[Any, Transform]] = [
    (patsy.center, _Center()),
    (patsy.standardize, _Standardize()),
    (patsy.bs, _BSpline()),
    (patsy.cr, _CubicSpline(patsy.cr)),
    (patsy.cc, _CubicSpline(patsy.cc)),
    (patsy.te, _Tensor()),
    (POLYNOMIAL, POLYNOMIAL),
    (NATURAL_SPLINE, NATURAL_SPLINE),
]


def transform_of(function: Any) -> Transform | None:
    """Return the transform that `function` stands for, or None if it has no state."""
    for built_in, transform in _BUILT_IN:
        if function is built_in:
            return transform
    make = getattr(function, "__patsy_stateful_transform__", None)
    return None if make is None else _Custom(make)


def tried(transform: Transform, state: State) -> Floats | None:
    """Apply a saved state to one 0; None for ``te``, which needs bases, and for an empty state."""
    if isinstance(transform, _Tensor) or not state:
        return None
    with np.errstate(all="ignore"):
        return np.asarray(transform.apply(state, np.zeros(1)))
