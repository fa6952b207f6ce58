"""Checks of the options that users pass."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from fairm_stats.lasso.families import COX, FAMILIES
from fairm_stats.methods import paper
from fairm_stats.methods.auto import SHIFT
from fairm_stats.methods.selection import Constant

Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Options:
    """A method and its settings. `paper_constants` checks those of Algorithm 1."""

    method: str
    alpha: float | str
    seed: int
    sig_level: float = 0.05
    keep: tuple[Any, ...] = ()
    proxies: tuple[Any, ...] = ()
    c0: Any = None
    rho_m: Any = None
    rho_d: Any = None
    split: Any = None
    rule: str = "mix"
    shift: float = SHIFT

    @classmethod
    def checked(
        cls,
        method: str,
        alpha: Any,
        rng: Any,
        sig_level: Any = None,
        keep: Any = None,
        shift: Any = None,
        proxies: Any = None,
        **more: Any,
    ) -> "Options":
        """Read the user's arguments."""
        if shift is not None:
            more["shift"] = _number("shift", shift, lambda s: s >= 1, "a number from 1 up")
        named = _terms_named("keep", keep), _terms_named("proxies", proxies)
        return cls(method, _penalty(alpha), seed(rng), _level(sig_level), *named, **more)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def _number(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and holds(float(value))):
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def family_name(family: Any, exposure: Any = None, *, with_formula: bool = False) -> str:
    """Read a family's name, or a statsmodels family with its usual link."""
    if not isinstance(family, str):
        family = family() if isinstance(family, type) else family
        kind = type(family).__name__, type(getattr(family, "link", None)).__name__.lower()
        names = {known.in_statsmodels: name for name, known in FAMILIES.items()}
        if kind not in names:
            given = (
                f"{kind[0]} with the {kind[1]} link" if hasattr(family, "link") else repr(family)
            )
            raise ValueError(
                "family must be 'gaussian', 'binomial' or 'poisson', or the statsmodels family "
                f"with the identity, logit or log link, not {given}."
            )
        family = names[kind]
    if family == COX.name and with_formula:
        return family
    if family == COX.name:
        raise ValueError("A Cox model needs a formula, as in fairm('Surv(time, event) ~ .', ...).")
    one_of("family", family, [name for name in FAMILIES if name != COX.name])
    if exposure is not None and not FAMILIES[family].is_multiplicative:
        raise ValueError("exposure applies to family='poisson' only. Use offset, or weights.")
    return family


def _terms_named(option: str, terms: Any) -> tuple[Any, ...]:
    if terms is None or isinstance(terms, str):
        return () if terms is None else (terms,)
    if not isinstance(terms, Iterable) or getattr(terms, "ndim", 1) != 1:
        given = "a table" if isinstance(terms, Iterable) else repr(terms)
        raise ValueError(f"{option} must be a list of terms, such as ['treatment'], not {given}.")
    return tuple(terms)


def _penalty(alpha: Any) -> float | str:
    """Read the Lasso penalty."""
    if isinstance(alpha, str) and alpha in ("cv", "theory"):
        return alpha
    return _number("alpha", alpha, lambda a: a >= 0, "'cv', 'theory' or a number from 0 up")


def _level(sig_level: Any) -> float:
    """Read a significance level."""
    if sig_level is None:
        return 0.05
    return _number("sig_level", sig_level, lambda p: 0 < p < 1, "a number between 0 and 1")


def seed(rng: Any) -> int:
    """Draw the one number from which all of a fit's randomness follows."""
    is_seed = isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0
    if not (is_seed or rng is None or isinstance(rng, np.random.Generator)):
        raise ValueError(f"rng must be an integer from 0 up or a numpy Generator, not {rng!r}.")
    return int(np.random.default_rng(rng).integers(2**62))


def refuse(method: str, applies_to: str, **given: Any) -> None:
    """Raise if any of the options `given` has been set."""
    for name, value in given.items():
        if value is not None:
            raise ValueError(
                f"{name} does not apply to method={method!r}. Leave it out, or use {applies_to}."
            )


def paper_constants(options: Options, *size: int) -> dict[str, Constant]:
    """Settle the constants of Algorithm 1, for data of `size` (p, K, N)."""
    c0 = options.c0
    rho_m = options.rho_m
    rho_d = options.rho_d
    split = options.split
    constants = {}
    rate = paper.rho_rate(*size)
    if rho_m is None or rho_d is None:
        constants["c0"] = Constant(paper.default_c0(*size[:2]), "default, for standardised data")
        if c0 is not None:
            constants["c0"] = Constant(_number("c0", c0, lambda c: c > 0, "above 0"), "given")
    elif c0 is not None:
        raise ValueError("c0 has no effect when both rho_m and rho_d are given. Leave it out.")
    for name, rho in (("rho_m", rho_m), ("rho_d", rho_d)):
        if rho is None:
            how = "c0 ((log p)^2 + sqrt(K log p)) / N"
            constants[name] = Constant(constants["c0"].value * rate, how)
        else:
            constants[name] = Constant(_number(name, rho, lambda r: r >= 0, "0 or more"), "given")
    how = f"{'default' if split is None else 'given'}: share of rows held out for step 3"
    split = paper.SPLIT if split is None else split
    constants["split"] = Constant(
        _number("split", split, lambda s: 0 <= s < 1, "from 0 to below 1"), how
    )
    return constants
