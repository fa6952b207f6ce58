"""patsy's stateful transforms, with what they learn held as plain values.

patsy keeps that in private attributes, which it can neither save nor merge across partitions.
Each works in three steps, so that one frame and many partitions share the code:
``summarise`` some rows, ``learn`` a state from the summaries, and ``apply`` the state.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import patsy

from fairm_stats._typing import Floats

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
    """``standardize`` and ``scale``; ``center`` is the same without the rescaling."""

    def __init__(self, rescale: bool) -> None:
        self.rescale = rescale

    def summarise(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        x = _finite(x).astype(np.longdouble)
        mean = x.mean(axis=0)
        squares = ((x - mean) ** 2).sum(axis=0)
        return len(x), mean, squares, (center, rescale and self.rescale, ddof)

    def learn(self, summaries: Sequence[Any]) -> State:
        center, rescale, ddof = summaries[0][3]
        total = sum(n for n, *_ in summaries)
        pooled = sum(n * mean for n, mean, *_ in summaries) / total
        spread = sum(squares + n * (mean - pooled) ** 2 for n, mean, squares, _ in summaries)
        scale = np.sqrt(spread / max(total - ddof, 1)) if rescale else 1
        return {
            "shift": np.asarray(pooled if center else 0, dtype=float).tolist(),
            "scale": np.where(scale > 0, scale, 1).astype(float).tolist(),
        }

    def apply(self, state: State, x: Any, *args: Any, **kwargs: Any) -> Any:
        return (x - np.asarray(state["shift"])) / np.asarray(state["scale"])


class _Spline:
    """``bs``, ``cr`` and ``cc``. The state is the arguments that fix the basis."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def summarise(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return _finite(x), args, kwargs

    def learn(self, summaries: Sequence[Any]) -> State:
        x, args, kwargs = summaries[0]
        if any(repr(summary[1:]) != repr((args, kwargs)) for summary in summaries):
            raise ValueError("its options depend on a whole column; give them as numbers")
        spline = self.function.__patsy_stateful_transform__()
        for summary in summaries:
            spline.memorize_chunk(summary[0], *args, **kwargs)
        spline.memorize_finish()
        knots = spline._all_knots.tolist()
        state = {"lower_bound": knots[0], "upper_bound": knots[-1]}
        if self.function is not patsy.bs:
            return state | {"knots": knots[1:-1], "constraints": _listed(spline._constraints)}
        order = int(spline._degree) + 1
        width = spline.transform(np.clip(x[:1], knots[0], knots[-1]), *args, **kwargs).shape[1]
        return state | {
            "knots": knots[order:-order],
            "degree": order - 1,
            "include_intercept": width == len(knots) - order,
        }

    def apply(self, state: State, x: Any, *args: Any, **kwargs: Any) -> Any:
        x = _finite(x)
        if self.function is patsy.bs:  # not defined beyond its boundary knots
            x = x.clip(state["lower_bound"], state["upper_bound"])
        return self.function(x, **state)


class _Tensor:
    """``te``, which learns only its centring constraint."""

    def summarise(self, *bases: Any, constraints: Any = None) -> Any:
        product = patsy.te(*bases)
        return len(product), product.sum(axis=0), constraints

    def learn(self, summaries: Sequence[Any]) -> State:
        counts, sums, (constraints, *_) = zip(*summaries, strict=True)
        if isinstance(constraints, str) and constraints == "center":
            constraints = sum(sums) / sum(counts)
        return {"constraints": _listed(constraints)}

    def apply(self, state: State, *bases: Any, **kwargs: Any) -> Any:
        return patsy.te(*bases, **state)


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


def _finite(x: Any) -> Floats:
    numbers = np.asarray(x, dtype=float)
    if not np.isfinite(numbers).all():
        raise ValueError("its input is infinite or NaN in some rows, such as log(0) gives")
    return numbers


def _listed(constraints: Floats | None) -> Any:
    return None if constraints is None else np.atleast_2d(constraints).tolist()


_BUILT_IN: list[tuple[Any, Transform]] = [
    (patsy.center, _Standardize(rescale=False)),
    (patsy.standardize, _Standardize(rescale=True)),
    (patsy.bs, _Spline(patsy.bs)),
    (patsy.cr, _Spline(patsy.cr)),
    (patsy.cc, _Spline(patsy.cc)),
    (patsy.te, _Tensor()),
]


def transform_of(function: Any) -> Transform | None:
    """Return the transform that `function` stands for, or None if it has no state."""
    for built_in, transform in _BUILT_IN:
        if function is built_in:
            return transform
    make = getattr(function, "__patsy_stateful_transform__", None)
    return None if make is None else _Custom(make)
