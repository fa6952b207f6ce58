"""Summarise a score over environments, and predict it for the next one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats


class Scale(NamedTuple):
    """A scale on which a score is close to normal: the transform, its inverse and its slope."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]


def scale_of(name: str) -> Scale:
    """Return the working scale of a score."""
    if name in ("risk", "pooled_risk", "unadapted_risk", "log_loss", "deviance"):
        return Scale(np.log, np.exp, lambda x: 1 / x)
    if name == "auc":
        return Scale(special.logit, special.expit, lambda x: 1 / (x * (1 - x)))
    if name == "rsquared":
        return Scale(lambda x: -np.log1p(-x), lambda x: -np.expm1(-x), lambda x: 1 / (1 - x))
    return Scale(np.asarray, np.asarray, np.ones_like)


class Overall(NamedTuple):
    """A mean with its 95% interval, and a 95% prediction interval for the next environment."""

    estimate: float
    ci_lower: float
    ci_upper: float
    pi_lower: float
    pi_upper: float
    tau: float
    environments: int


def intervals(name: str, values: Floats, errors: Floats) -> Floats:
    """Return the lower and upper 95% limits of each environment's score."""
    forward, back, slope = scale_of(name)
    with np.errstate(all="ignore"):
        return back(forward(values) + np.outer([-1.96, 1.96], errors * slope(values)))


def random_effects(name: str, values: Floats, errors: Floats) -> Overall:
    """Combine scores on their working scale."""
    forward, back, slope = scale_of(name)
    with np.errstate(all="ignore"):
        return combined(forward(values), errors * slope(values), back)


def combined(values: Floats, errors: Floats, back: Callable[[Any], Any]) -> Overall:
    """Combine values with Paule and Mandel's variance, and t on K - 1 degrees of freedom."""
    from statsmodels.stats.meta_analysis import combine_effects  # slow to import

    with np.errstate(all="ignore"):
        known = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
        if known.sum() < 2:
            return Overall(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, int(known.sum()))
        unit = np.median(errors[known])  # its tolerance is absolute
        found = combine_effects(values[known] / unit, (errors[known] / unit) ** 2, maxiter=500)
        mean, error, tau = unit * np.array(
            [found.mean_effect_re, found.sd_eff_w_re, np.sqrt(found.tau2)]
        )
        return _overall(mean, error, tau, int(known.sum()), back)


def mean_difference(values: Floats, errors: Floats) -> Overall:
    """Combine differences with equal weights, as two fits that coincide give an error of 0."""
    if len(values) < 2:
        return Overall(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, len(values))
    total, noise = values.var(ddof=1), np.mean(np.nan_to_num(errors) ** 2)
    error, tau = np.sqrt([max(total, noise) / len(values), max(total - noise, 0)])
    return _overall(values.mean(), error, tau, len(values), np.asarray)


def _overall(mean: float, error: float, tau: float, count: int, back: Any) -> Overall:
    reach = special.stdtrit(count - 1, 0.975) * np.array([error, np.hypot(error, tau)])
    limits = back(mean + np.append(0, np.outer(reach, [-1, 1])))
    return Overall._make([*limits.tolist(), float(tau), count])
