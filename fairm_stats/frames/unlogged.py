"""Notice a time at risk or a population that was given as an offset without its logarithm.

An offset without negative values is taken for one in either of two cases.

- It spans so much that no ratio of exposures could be its exponential.
- Its logarithm fits the counts clearly better than it does, and better than no offset. That must
  hold alone, and again beside the predictors and a level for each environment, since a true offset
  fits badly alone where rates are highest at short exposures, as in the oldest age groups.
"""

from dataclasses import replace

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.moments.sample import Sample

_WIDEST_SPAN = 30  # exp(30) is 1e13
_CLEAR_GAIN = 20  # in deviance over dispersion; one useless parameter gains about 1
_MAX_STEPS = 200


def unlogged_offsets(sample: Sample, parts: dict[str, Floats]) -> list[str]:
    """Give a note for each named part of a count model's offset that seems to lack a logarithm."""
    return [
        f"The offset {name!r} runs from {part.min():.4g} to {part.max():.4g}, and looks as if it "
        "lacks a logarithm: an offset is added to the log of the expected count. If it is a time "
        "at risk or a population, pass it as exposure=, or take its log."
        for name, part in parts.items()
        if _looks_unlogged(sample, part)
    ]


def _looks_unlogged(sample: Sample, part: Floats) -> bool:
    if part.min() < 0 or np.ptp(part) == 0:
        return False
    if np.ptp(part) > _WIDEST_SPAN:
        return True
    at_risk = part > 0
    if not sample.y[at_risk].any():
        return False
    sample = sample.take(at_risk)
    part = part[at_risk]
    alone = replace(sample, X=sample.X[:, :0], env=np.zeros_like(sample.env))
    return _logarithm_fits_better(alone, part) and _logarithm_fits_better(sample, part)


def _logarithm_fits_better(sample: Sample, part: Floats) -> bool:
    assert sample.offset is not None
    y = sample.y
    weights = sample.row_weights
    rest = sample.offset - part
    as_given, logged, without = (
        _log_shares(sample, rest + offset) for offset in (part, np.log(part), 0)
    )
    gain, gain_over_none = (2 * (weights * y) @ (logged - other) for other in (as_given, without))
    mean = np.bincount(sample.env, weights * y)[sample.env] * np.exp(logged)
    some = mean > 0
    dispersion = weights[some] @ ((y - mean)[some] ** 2 / mean[some]) / len(y)
    return bool(gain > _CLEAR_GAIN * np.maximum(dispersion, 1) and gain_over_none > 0)


def _log_shares(sample: Sample, offset: Floats) -> Floats:
    """Fit a Poisson regression, and return the log of each mean over its environment's total.

    This profiles out a level for each environment, and cannot overflow however wrong the offset is.
    """
    from scipy.optimize import minimize  # slow to import

    y = sample.y
    env = sample.env
    weights = sample.row_weights
    spread = sample.X.std(axis=0)
    X = (sample.X - sample.X.mean(axis=0)) / np.where(spread > 0, spread, 1)
    totals = np.bincount(env, weights * y)

    def at(slopes: Floats) -> Floats:
        eta = offset + X @ slopes
        top = np.full(len(totals), -np.inf)
        np.maximum.at(top, env, eta)
        eta -= top[env]
        return eta - np.log(np.bincount(env, weights * np.exp(eta)))[env]

    def loss_and_gradient(slopes: Floats) -> tuple[float, Floats]:
        shares = at(slopes)
        residuals = y - totals[env] * np.exp(shares)
        return -(weights * y) @ shares, -(weights * residuals) @ X

    slopes = np.zeros(X.shape[1])
    if len(slopes):
        options = {"maxiter": _MAX_STEPS}
        slopes = minimize(loss_and_gradient, slopes, jac=True, method="L-BFGS-B", options=options).x
    return at(slopes)
