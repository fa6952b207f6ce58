"""Summarise a score over environments, and predict it for the next one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats

_NORMAL_95 = 1.96
_MAX_ITERATIONS = 500  # of Paule and Mandel's equation
_SHARES = ("auc", "concordance", "pooled_concordance", "brier", "observed_risk", "predicted_risk")


class Scale(NamedTuple):
    """A scale on which a score is close to normal: the transform, its inverse and its slope."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]


def scale_of(name: str, binary: bool = False) -> Scale:
    """Return the working scale of a score. The risk of a `binary` response lies within 0 and 1."""
    is_risk = name in ("risk", "pooled_risk", "unadapted_risk")
    if name in _SHARES or (is_risk and binary):
        return Scale(special.logit, special.expit, lambda x: 1 / (x * (1 - x)))
    if is_risk or name in ("log_loss", "deviance", "observed_over_expected"):
        return Scale(np.log, np.exp, lambda x: 1 / x)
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

    @classmethod
    def unknown(cls, environments: int) -> "Overall":
        """Return the summary of too few environments to have one."""
        return cls(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, environments)


def intervals(name: str, values: Floats, errors: Floats, binary: bool = False) -> Floats:
    """Return the lower and upper 95% limits of each environment's score, by the delta method."""
    forward, back, slope = scale_of(name, binary)
    with np.errstate(all="ignore"):
        return back(forward(values) + np.outer([-_NORMAL_95, _NORMAL_95], errors * slope(values)))


def random_effects(name: str, values: Floats, errors: Floats) -> Overall:
    """Combine scores on their working scale."""
    forward, back, slope = scale_of(name)
    with np.errstate(all="ignore"):
        return combined(forward(values), errors * slope(values), back)


def combined(values: Floats, errors: Floats, back: Callable[[Any], Any]) -> Overall:
    """Combine values with Paule and Mandel's variance, and t on K - 1 degrees of freedom."""
    from statsmodels.stats.meta_analysis import combine_effects  # slow to import

    known = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
    count = int(known.sum())
    if count < 2:
        return Overall.unknown(count)
    unit = np.median(errors[known])  # statsmodels' fourth powers overflow in extreme units
    with np.errstate(all="ignore"):
        variances = (errors[known] / unit) ** 2
        found = combine_effects(values[known] / unit, variances, maxiter=_MAX_ITERATIONS)
        tau = unit * np.sqrt(found.tau2)
        return _overall(unit * found.mean_effect_re, unit * found.sd_eff_w_re, tau, count, back)


def mean_difference(values: Floats, errors: Floats, most: float = np.inf) -> Overall:
    """Combine differences with equal weights, as two fits that coincide give an error of 0.

    This is the paired t interval, with a variance of no less than the errors explain. No limit
    lies further from 0 than the `most` by which the scores can differ.
    """
    count = len(values)
    if count < 2:
        return Overall.unknown(count)
    from_sampling = np.mean(np.nan_to_num(errors) ** 2)
    variance = max(values.var(ddof=1), from_sampling)
    tau = np.sqrt(variance - from_sampling)
    return _overall(
        values.mean(), np.sqrt(variance / count), tau, count, lambda x: x.clip(-most, most)
    )


def _overall(
    mean: float, error: float, tau: float, count: int, back: Callable[[Any], Any]
) -> Overall:
    """Reach t * error for the mean, and t * sqrt(error**2 + tau**2) for the next environment."""
    t = special.stdtrit(count - 1, 0.975)
    of_mean = t * error
    of_next = t * np.hypot(error, tau)
    limits = back(mean + np.array([0, -of_mean, of_mean, -of_next, of_next]))
    return Overall._make([*limits.tolist(), float(tau), count])
