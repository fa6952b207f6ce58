"""The model of proxies.

The standardised columns are split into proxies P and the rest C. In environment e,

    y   = a + beta x_C + eps                        var(eps) = sigma**2
    x_P = mu_e + gamma_e y + kappa x_C + noise      cov(noise) = Sigma

Only the levels mu and the links gamma differ. Write u = x_P - kappa x_C and y_hat = beta x_C.
Since cov(u, y_hat) = gamma_e var(y_hat), the predictors alone reveal an environment's links.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.numerics.linalg import least_squares, submatrix
from fairm_stats.proxies.covariances import FLAT, Covariances, LeastSquares

# A new environment's link may lie three times as far out as the training links do.
PRIOR_VARIANCE = 9
_LEAST_INFORMATION = 10  # rows of usual spread in y; the link of fewer can be anything


class Sites(NamedTuple):
    """What the predictors alone show in each of K environments, for q proxies.

    Attributes
    ----------
    rows, var_y_hat : ndarray, shape (K, 1)
        The effective number of rows, and var(y_hat).
    var_u, cov_u_y_hat : ndarray, shape (K, q)
        var(u) and cov(u, y_hat).
    """

    rows: Floats
    var_y_hat: Floats
    var_u: Floats
    cov_u_y_hat: Floats

    def variance_left(self, links: Floats) -> Floats:
        """Return var(u - gamma y_hat)."""
        left = self.var_u - 2 * links * self.cov_u_y_hat + links**2 * self.var_y_hat
        return np.maximum(left, 0)

    def links_without_outcomes(self) -> tuple[Floats, Floats]:
        """Estimate gamma with y_hat as an instrument for y; also return the estimate's variance.

        They are cov(u, y_hat) / var(y_hat), and var(u - gamma y_hat) / (n var(y_hat)).
        """
        strength = np.maximum(self.var_y_hat, FLAT)
        links = self.cov_u_y_hat / strength
        return links, self.variance_left(links) / (self.rows * strength)


@dataclass(frozen=True)
class ProxyModel:
    """The model's parameters, by least squares within environments. It holds no rows.

    Attributes
    ----------
    proxies, rest : ndarray
        The q design columns of P, and the c of C.
    beta, sigma2 : ndarray of shape (c,), float
        The regression of y on C.
    kappa, noise : ndarray, shapes (c, q) and (q, q)
        kappa and Sigma.
    links : ndarray, shape (K, q)
        gamma_e. An environment in which y is constant shows none, and is given their mean.
    levels : ndarray, shape (K, q)
        The mean of u in each environment, less what the mean link makes of its mean of y.
    information : ndarray, shape (K,)
        n var(y) in each environment: the variance of its link is Sigma over this.
    """

    proxies: Ints
    rest: Ints
    beta: Floats
    sigma2: float
    kappa: Floats
    noise: Floats
    links: Floats
    levels: Floats
    information: Floats

    @classmethod
    def fit(cls, data: Covariances, is_proxy: Mask, on_rest: LeastSquares) -> "ProxyModel":
        """Fit the model with the marked columns as proxies, given y's regression on the rest."""
        (P,) = is_proxy.nonzero()
        (C,) = (~is_proxy).nonzero()
        cross = data.given_y[C[:, None], P]
        kappa = least_squares(submatrix(data.given_y, C), cross)
        noise = submatrix(data.given_y, P) - cross.T @ kappa
        links = data.slopes_on_y[:, P] - data.slopes_on_y[:, C] @ kappa
        information = data.sizes * data.y_variances
        mean_link = _average(links, information)
        links[information == 0] = mean_link
        levels = data.means[:, P] - data.means[:, C] @ kappa - data.means[:, -1:] * mean_link
        return cls(
            proxies=data.columns[P],
            rest=data.columns[C],
            beta=on_rest.slopes_within[C],
            sigma2=on_rest.risk_within,
            kappa=kappa,
            noise=noise + FLAT * np.eye(len(P)),
            links=links,
            levels=levels,
            information=information,
        )

    @property
    def mean_link(self) -> Floats:
        """The mean of gamma over the environments, each weighed by its precision."""
        return _average(self.links, self.information)

    @property
    def link_variance(self) -> Floats:
        """The variance of gamma over the environments, with the same weights."""
        return _average((self.links - self.mean_link) ** 2, self.information)

    @property
    def informative(self) -> Mask:
        """The environments whose links are worth showing."""
        return self.information >= min(_LEAST_INFORMATION, np.median(self.information))

    @property
    def link_errors(self) -> Floats:
        """The standard errors of `links`, with kappa taken as known; NaN where y is constant."""
        information = np.where(self.information > 0, self.information, np.nan)
        return np.sqrt(np.maximum(self.noise.diagonal(), 0) / information[:, None])

    def shrunk(self, estimates: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of links, under a prior from the training ones."""
        return shrunk(estimates, variances, self.mean_link, PRIOR_VARIANCE * self.link_variance)

    def noise_in(self, seen: Floats, links: Floats, doubt: Floats) -> Floats:
        """Return Sigma for an environment, or for each, in which var(u - gamma y_hat) is `seen`.

        Two things join its diagonal: any excess of that over what the model says, and sigma**2
        times the links' posterior variance `doubt`.
        """
        expected = self.noise.diagonal() + self.sigma2 * links**2
        added = np.maximum(seen - expected, 0) + self.sigma2 * doubt
        return self.noise + added[..., None] * np.eye(len(self.proxies))


def shrunk(
    estimates: Floats, variances: Floats, centre: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """Return the posterior mean and variance under a normal prior, of variance `prior`."""
    trust = (prior + FLAT) / (prior + FLAT + variances)
    return centre + trust * (estimates - centre), trust * variances


def best_weights(signal: float, noise: Floats, links: Floats) -> Floats:
    """Return the w for which w r best predicts eps, where r = gamma eps + noise.

    With var(eps) = `signal`, it is signal (noise + signal gamma gamma')^-1 gamma. A leading axis
    of the arrays runs over environments.
    """
    covariance = noise + signal * links[..., :, None] * links[..., None, :]
    return signal * np.linalg.solve(covariance, links[..., None])[..., 0]


def _average(values: Floats, information: Floats) -> Floats:
    return information @ values / max(information.sum(), FLAT)
