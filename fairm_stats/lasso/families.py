"""All that differs among the families of response.

Other code asks a family what it is like, and never which one it is. statsmodels' own families take
the mean and not the linear predictor, which loses digits near 0 and 1.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.numerics.roots import increasing_root

_LARGEST_EXPONENT = 300  # so that the square of a mean stays finite
_ROUNDING = 1e-12  # of a weighted mean of 0s and 1s


class Linearised(NamedTuple):
    """Each row's log-likelihood to second order in its predictor eta, at a dispersion of 1.

    This is the weighted least squares of one step of IRLS (McCullagh and Nelder 1989, section 2.5).

    Attributes
    ----------
    mean : ndarray
        mu.
    score : ndarray
        The first derivative, (y - mu) mu' / V(mu).
    information : ndarray
        The working weight, mu'**2 / V(mu).
    """

    mean: Floats
    score: Floats
    information: Floats

    def floored(self, least: Floats | float) -> "Linearised":
        """Raise the information of rows that are fitted with near certainty."""
        return self._replace(information=np.maximum(self.information, least))

    @property
    def residuals(self) -> Floats:
        """The working residuals, (y - mu) / mu'. They are on the scale of eta."""
        return self.score / self.information

    @property
    def pearson(self) -> Floats:
        """Pearson's residuals, (y - mu) / sqrt(V(mu))."""
        return self.score / np.sqrt(self.information)


class Family(ABC):
    """A link, a variance function and a deviance.

    The derivatives default to those of a canonical link, for which mu' = V(mu).

    Attributes
    ----------
    name : str
        What ``family=`` and a saved file call it.
    in_statsmodels : tuple of str
        The names of the same family and link there.
    is_linear : bool
        The deviance is the squared error. So a fit needs only moments, and an offset can be taken
        off the response.
    is_binary : bool
        The response has two classes.
    is_multiplicative : bool
        The link is the logarithm. So effects multiply the mean, and an exposure has a meaning.
    has_events : bool
        The response is 0 unless an event occurs. So information lies in events and not in rows,
        and the likelihood can lack a maximum.
    is_censored : bool
        The response is a time to an event. A baseline hazard takes the place of the intercept.
    has_dispersion : bool
        The variance is V(mu) times an unknown factor.
    loss_per_deviance : float
        The scale on which risks are reported.
    loss_column : str or None
        That loss's name in tables of scores; None if it is their `risk`.
    loss_label, link_label, deviance_label : str
        Words for that loss, for the scale of eta (none if it is the response's), and for what a fit
        explains a share of.
    ratio_label : str
        What the exponential of a slope is, if anything.
    """

    name: str
    in_statsmodels: tuple[str, str]
    is_linear = False
    is_binary = False
    is_multiplicative = False
    has_events = False
    is_censored = False
    has_dispersion = True
    loss_per_deviance = 1.0
    loss_column: str | None = "deviance"
    loss_label = "deviance"
    link_label: str
    deviance_label = "deviance"
    ratio_label = ""

    @property
    def bounds(self) -> Floats:
        """The least and the greatest value that `mean` gives."""
        return self.mean(np.array([-np.inf, np.inf]))

    @property
    def is_lifted(self) -> bool:
        """Whether doubt about a gap raises the mean by a fixed factor. For a hazard that fades."""
        return self.is_multiplicative and not self.is_censored

    @abstractmethod
    def link(self, mu: Any) -> Floats:
        """Return eta."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """Return mu."""

    @abstractmethod
    def variance(self, mu: Any) -> Floats:
        """Return V(mu)."""

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's deviance."""

    @abstractmethod
    def level(self, y: Floats, offset: Floats, weights: Floats) -> float:
        """Return the intercept that fits best alone. With no event, it counts half of one."""

    @abstractmethod
    def kurtosis(self, variance: Floats, dispersion: Floats) -> Floats:
        """Return that of each row's response, given V(mu) and its dispersion. A normal's is 3."""

    @abstractmethod
    def mean_bend(self, mu: Floats) -> Floats:
        """Return mu'', the second derivative of the mean in eta."""

    def mean_slope(self, mu: Any) -> Floats:
        """Return mu', the derivative of the mean in eta."""
        return self.variance(mu)

    def relative_bend(self, mu: Floats) -> Floats:
        """Return mu'' / mu', which is the mean's curvature on the scale of eta."""
        return ratio_or_zero(self.mean_bend(mu), self.mean_slope(mu))

    def information(self, mu: Any) -> Floats:
        """Return mu'**2 / V(mu)."""
        return self.variance(mu)

    def score(self, y: Floats, mu: Floats) -> Floats:
        """Return (y - mu) mu' / V(mu)."""
        return y - mu

    def linearise(self, y: Floats, eta: Floats) -> Linearised:
        """Expand each row's log-likelihood about `eta`, which includes any offset."""
        mu = self.mean(eta)
        return Linearised(mu, self.score(y, mu), self.information(mu))

    def loss(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's deviance on the scale that is reported."""
        return self.loss_per_deviance * self.deviance(y, eta)

    def dispersion(self, estimate: float) -> float:
        """Return an estimate of the dispersion, or 1 if the family has none."""
        return estimate if self.has_dispersion else 1.0

    def saturated(self, y: Floats) -> Floats:
        """Return each row's log-likelihood where mu = y, for `log_likelihood`."""
        return np.zeros(len(y))

    def log_likelihood(
        self, deviance: float, saturated: float, n: int, log_weights: float
    ) -> float:
        """Return statsmodels' ``llf`` from sums over `n` rows whose weights average 1."""
        return saturated - deviance / 2

    def evidence(self, y: Floats) -> int:
        """Count the rows that hold the information: all of them, or the events."""
        return len(y)

    def one_event(self, y: Floats) -> float:
        """Return what one event adds to y: 1, unless y is a rate, whose unit must not matter."""
        return 1.0

    def at_edge(self, mean: Any) -> Any:
        """Say whether a mean of y is one that no finite eta gives, as when there is no event."""
        return np.zeros(np.shape(mean), dtype=bool)

    def objection(self, y: Floats) -> str | None:
        """Say what is wrong with a response that this family cannot have."""
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


class Gaussian(Family):
    """Linear regression."""

    name = "gaussian"
    in_statsmodels = ("Gaussian", "identity")
    is_linear = True
    loss_column = None
    loss_label = "mean squared error"
    link_label = ""
    deviance_label = "variance"

    def link(self, mu: Any) -> Floats:
        """Return mu."""
        return np.asarray(mu)

    def mean(self, eta: Floats) -> Floats:
        """Return eta."""
        return np.asarray(eta)

    def variance(self, mu: Any) -> Floats:
        """Return 1."""
        return np.ones_like(mu)

    def mean_bend(self, mu: Floats) -> Floats:
        """Return 0."""
        return np.zeros_like(mu)

    def kurtosis(self, variance: Floats, dispersion: Floats) -> Floats:
        """Return 3."""
        return np.full(len(variance), 3.0)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return (y - mu)**2."""
        return (y - eta) ** 2

    def level(self, y: Floats, offset: Floats, weights: Floats) -> float:
        """Return the mean of y less the offset."""
        return float(np.average(y - offset, weights=weights))

    def log_likelihood(
        self, deviance: float, saturated: float, n: int, log_weights: float
    ) -> float:
        """Return that of weighted least squares, at the variance that maximises it."""
        variance = max(deviance / n, np.finfo(float).tiny)
        return (log_weights - n * (1 + np.log(2 * np.pi * variance))) / 2


class Binomial(Family):
    """Logistic regression of a response that is 0 or 1."""

    name = "binomial"
    in_statsmodels = ("Binomial", "logit")
    is_binary = True
    has_events = True
    has_dispersion = False
    loss_per_deviance = 0.5
    loss_column = "log_loss"
    loss_label = "log-loss"
    link_label = "log-odds"
    ratio_label = "odds ratio"

    def link(self, mu: Any) -> Floats:
        """Return log(mu / (1 - mu))."""
        return special.logit(mu)

    def mean(self, eta: Floats) -> Floats:
        """Return 1 / (1 + exp(-eta))."""
        return 1 / (1 + _exp(-eta))

    def variance(self, mu: Any) -> Floats:
        """Return mu (1 - mu)."""
        return mu * (1 - mu)

    def mean_bend(self, mu: Floats) -> Floats:
        """Return mu (1 - mu) (1 - 2 mu)."""
        return self.variance(mu) * (1 - 2 * mu)

    def kurtosis(self, variance: Floats, dispersion: Floats) -> Floats:
        """Return 1 / V - 3."""
        return 1 / variance - 3

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return 2 (log(1 + exp(eta)) - y eta), in a form that cannot overflow."""
        return 2 * (np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta))))

    def level(self, y: Floats, offset: Floats, weights: Floats) -> float:
        """Return the intercept at which the mean probability is the share of events."""
        shares = weights / weights.sum()
        rate = shares @ y
        if self.at_edge(rate):
            rate = np.clip(rate, 0.5 / len(y), 1 - 0.5 / len(y))
        start = float(self.link(rate) - np.median(offset))
        if np.ptp(offset) == 0:
            return start
        return increasing_root(lambda a: float(shares @ self.mean(a + offset) - rate), start)

    def evidence(self, y: Floats) -> int:
        """Count the rarer class."""
        events = int(np.count_nonzero(y))
        return min(events, len(y) - events)

    def at_edge(self, mean: Any) -> Any:
        """Say whether there is one class only."""
        return (mean == 0) | (mean > 1 - _ROUNDING)


class Poisson(Family):
    """Log-linear regression of counts, which may be overdispersed."""

    name = "poisson"
    in_statsmodels = ("Poisson", "log")
    is_multiplicative = True
    has_events = True
    link_label = "log rate"
    ratio_label = "rate ratio"

    def link(self, mu: Any) -> Floats:
        """Return log(mu)."""
        return np.log(mu)

    def mean(self, eta: Floats) -> Floats:
        """Return exp(eta)."""
        return _exp(eta)

    def variance(self, mu: Any) -> Floats:
        """Return mu."""
        return np.asarray(mu)

    def mean_bend(self, mu: Floats) -> Floats:
        """Return mu."""
        return mu

    def kurtosis(self, variance: Floats, dispersion: Floats) -> Floats:
        """Return 3 + 1 / (expected events), where an event adds the dispersion to y."""
        return 3 + dispersion / variance

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return 2 (y log(y / mu) - y + mu)."""
        return 2 * (special.xlogy(y, y) - y - y * eta + _exp(eta))

    def level(self, y: Floats, offset: Floats, weights: Floats) -> float:
        """Return log(events / exposure), for an offset of any size."""
        events = weights @ y
        if events == 0:
            events = 0.5 * self.one_event(y) * weights.mean()
        return float(np.log(events) - special.logsumexp(offset, b=weights))

    def saturated(self, y: Floats) -> Floats:
        """Return y log(y) - y - log(y!)."""
        return special.xlogy(y, y) - y - special.gammaln(y + 1)

    def evidence(self, y: Floats) -> int:
        """Count the rows with an event."""
        return int(np.count_nonzero(y))

    def one_event(self, y: Floats) -> float:
        """Return the least value above 0."""
        return float(y[y > 0].min()) if y.any() else 1.0

    def at_edge(self, mean: Any) -> Any:
        """Say whether there is no event."""
        return mean == 0

    def objection(self, y: Floats) -> str | None:
        """Object to a negative count."""
        if not (y < 0).any():
            return None
        return f"is negative in {(y < 0).sum():,} row(s), but family='poisson' is for counts"


class Cox(Poisson):
    """Proportional hazards: a count of 0 or 1 whose exposure is the cumulative baseline hazard."""

    name = "cox"
    in_statsmodels = ("PHReg", "log")
    is_censored = True
    has_dispersion = False
    link_label = "log hazard"
    ratio_label = "hazard ratio"


def log_rates(eta: Floats, offset: Floats) -> Floats:
    """Take the offset off again. That leaves rounding, which would break ties, so round it off."""
    return np.round(eta - offset, decimals=10)


GAUSSIAN = Gaussian()
BINOMIAL = Binomial()
POISSON = Poisson()
COX = Cox()
FAMILIES: dict[str, Family] = {each.name: each for each in (GAUSSIAN, BINOMIAL, POISSON, COX)}


def _named(name: str) -> Family:
    return FAMILIES[name]


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, _LARGEST_EXPONENT))
