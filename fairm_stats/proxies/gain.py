"""How much the links of a set of proxies vary, and what leaving the set out costs.

Everything is a mean squared error, as a share of var(y). The gain of a set is the sum of

    adapting   what each environment saves by weighing the set for its own links, which it
               estimates with its y hidden;
    exposure   what the links' spread adds to the pooled fit's error, less any sign that the set
               holds causes;
    levels     how much smaller the error in the environments' means is without the set.

A cause whose slope or spread varies has a link that varies too. It seldom scores, because the
predictors alone do not reveal that link.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Mask
from fairm_stats.proxies.covariances import FLAT, Covariances
from fairm_stats.proxies.model import ProxyModel, Sites, best_weights

# Where the level of y differs anyway, any shifted cause may add to that error by chance. So only
# what exceeds this many times the error without the set counts.
_STANDS_OUT = 1.5


class Stakes(NamedTuple):
    """The two gains of a set of proxies, the `risk` with it, and the `rise` in risk without it."""

    of_links: float
    of_levels: float
    risk: float
    rise: float

    @property
    def gain(self) -> float:
        """Both gains together."""
        return self.of_links + self.of_levels

    @property
    def break_even(self) -> float:
        """How many times as much new environments must differ to repay the rise."""
        return float(np.sqrt(1 + self.rise / self.gain)) if self.gain > 0 else np.inf


def stakes(data: Covariances, is_proxy: Mask) -> Stakes:
    """Weigh the marked columns as proxies."""
    on_all = data.on_all
    on_rest = data.regress_y(~is_proxy)
    model = ProxyModel.fit(data, is_proxy, on_rest)
    rise = max(on_rest.risk - on_all.risk, 0.0)

    adapting = on_all.risk_within - risk_with_y_hidden(data, is_proxy, model)
    # Nearly collinear columns have huge slopes. But exposure is a part of the pooled fit's error.
    exposure = min(_exposure(data, on_all.slopes[is_proxy], model), on_all.risk)
    # Leaving out a proxy makes the residual variances more alike. Leaving out a cause that is
    # spread differently makes them less so.
    less_alike = max(on_rest.bartlett - on_all.bartlett, 0.0)
    exposure = max(exposure - model.sigma2 * less_alike, 0.0)
    levels = max(on_all.level_error - _STANDS_OUT * on_rest.level_error, 0.0)
    return Stakes(adapting + exposure, levels, on_all.risk, rise)


def risk_with_y_hidden(data: Covariances, is_proxy: Mask, model: ProxyModel) -> float:
    """Return the risk within environments, if each estimates its links from its predictors."""
    q = len(model.proxies)
    # The columns of `to_model` turn (x, y) into (u, y_hat, y).
    to_model = np.zeros((len(is_proxy) + 1, q + 2))
    of_columns = to_model[:-1]
    of_columns[is_proxy, :q] = np.eye(q)
    of_columns[~is_proxy, :q] = -model.kappa
    of_columns[~is_proxy, q] = model.beta
    to_model[-1, -1] = 1
    covariances = to_model.T @ data.by_env @ to_model
    sites = Sites(
        rows=data.sizes[:, None],
        var_y_hat=covariances[:, q, q, None],
        var_u=covariances.diagonal(axis1=1, axis2=2)[:, :q],
        cov_u_y_hat=covariances[:, :q, q],
    )
    links, doubt = model.shrunk(*sites.links_without_outcomes())
    w = best_weights(model.sigma2, model.noise_in(sites.variance_left(links), links, doubt), links)

    # The residual is y - y_hat - w (u - gamma y_hat).
    residual = np.ones((len(w), q + 2))
    residual[:, :q] = -w
    residual[:, q] = (w * links).sum(axis=1) - 1
    return float(data.shares @ np.einsum("ej,ejk,ek->e", residual, covariances, residual))


def _exposure(data: Covariances, slopes: Floats, model: ProxyModel) -> float:
    """Return the mean square of b (gamma_e - mean gamma) eps, for the set's pooled slopes b.

    The best weight for a strong link hardly changes with that link, so `adapting` misses it.

    Where y is noisier, a cause's link is weaker though its covariance with y is the same. So the
    spread counts only as far as that covariance shows it too.
    """
    links = model.links @ slopes
    mean_link = model.mean_link @ slopes
    covariances = links * data.y_variances / max(data.shares @ data.y_variances, FLAT)
    spread_of_links = data.shares @ (links - mean_link) ** 2
    spread_of_covariances = data.shares @ (covariances - mean_link) ** 2
    return float(model.sigma2 * min(spread_of_links, spread_of_covariances))
