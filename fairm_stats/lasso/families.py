"""The three families, each with its canonical link.

statsmodels' own take the mean and not the linear predictor, which loses digits near 0 and 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fairm_stats._typing import Floats


@dataclass(frozen=True)
class Family:
    """A link and its inverse `mean`; the `variance` at a mean, with its slope; each `deviance`."""

    name: str
    link: Callable[[Any], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]
    variance_slope: Callable[[Floats], Floats]
    deviance: Callable[[Floats, Floats], Floats]

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)

    def loss(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's squared error, log-loss or Poisson deviance."""
        return self.deviance(y, eta) / (2 if self is BINOMIAL else 1)

    def one_event(self, y: Floats) -> float:
        """Return what one event adds to y: 1, unless y is a rate, whose unit must not matter."""
        if self is not POISSON or not y.any():
            return 1.0
        return float(y[y > 0].min())

    def level(self, y: Floats, offset: Floats, weights: Floats) -> float:
        """Return the intercept that fits best alone. With no event, it counts half of one."""
        mean, edge = weights @ y / weights.sum(), 0.5 / len(y)
        if self is not GAUSSIAN:
            mean = (
                edge if mean == 0 else 1 - edge if self is BINOMIAL and mean > 1 - 1e-12 else mean
            )
        if self is POISSON:  # the closed form holds for an offset of any size
            return float(np.log(mean * weights.sum()) - special.logsumexp(offset, b=weights))
        level = float(self.link(mean)) - weights @ offset / weights.sum()
        for _ in range(100):
            mu = self.mean(level + offset)
            step = weights @ (mean - mu) / max(weights @ self.variance(mu), 1e-300)
            level += float(np.clip(step, -1, 1))
            if abs(step) < 1e-10 * (1 + abs(level)):
                break
        return level


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, 300))  # its square stays finite


GAUSSIAN = Family(
    "gaussian", np.asarray, np.asarray, np.ones_like, np.zeros_like, lambda y, eta: (y - eta) ** 2
)
BINOMIAL = Family(
    "binomial",
    special.logit,
    lambda eta: 1 / (1 + _exp(-eta)),
    lambda mu: mu * (1 - mu),
    lambda mu: 1 - 2 * mu,
    lambda y, eta: 2 * (np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta)))),
)
POISSON = Family(
    "poisson",
    np.log,
    _exp,
    np.asarray,
    np.ones_like,
    lambda y, eta: 2 * (special.xlogy(y, y) - y - y * eta + _exp(eta)),
)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}


def _named(name: str) -> Family:
    return FAMILIES[name]
