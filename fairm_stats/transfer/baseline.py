"""What adapting without outcomes needs from the training data.

The notation is that of `proxies.model`: P holds the proxies, and C the other terms that the fit
could use. The baseline is the Lasso on C, whose prediction is y_hat.
"""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.lasso import ROWS_PER_COLUMN, Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import Moments
from fairm_stats.proxies.covariances import FLAT, Covariances
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.screen.terms import Terms
from fairm_stats.transfer.heterogeneity import Heterogeneity
from fairm_stats.transfer.variance_components import estimate_heterogeneity

# Chance gives the environments' mean residuals a mean square of K sigma**2 / N. Only what exceeds
# this many times that is taken for a difference in the level of y.
_BEYOND_CHANCE = 2


@dataclass(frozen=True)
class Baseline:
    """The Lasso on C, and the model of the proxies beside it. It holds no rows.

    Attributes
    ----------
    intercept, slopes : float, ndarray
        That Lasso, on the data's own scale.
    calibration : float
        The slope of y on y_hat within environments, which shrinkage takes above 1.
    model : ProxyModel
        On the standardised `columns` and y.
    centre, scale : ndarray
        What standardises those, with y last.
    tau2 : float
        The variance over environments of their mean of y - y_hat.
    mean_level, level_variance : ndarray, shape (q,)
        The mean and the variance of mu_e.
    differences : Heterogeneity
        How the environments differ from that Lasso. The proxies' slopes are no evidence of that,
        though they may adapt.
    """

    intercept: float
    slopes: Floats
    calibration: float
    model: ProxyModel
    centre: Floats
    scale: Floats
    tau2: float
    mean_level: Floats
    level_variance: Floats
    differences: Heterogeneity

    @property
    def columns(self) -> Ints:
        """The design columns of P, and then those of C."""
        return np.append(self.model.proxies, self.model.rest)


def baseline(lasso: Lasso, terms: Terms, fit: Fit, allowed: Mask, found: ProxyModel) -> Baseline:
    """Prepare a `fit` on the terms `allowed`, whose proxies are those of the model `found`.

    The model is fitted again. Its kappa must not bring back a term that the screen dropped, and a
    binary y must be the 0 or 1 itself, also beside an offset.
    """
    moments = lasso.moments
    proxies = terms.holding(found.proxies)
    uses_proxies = (proxies & terms.holding(fit.support)).any()
    on_rest = lasso.fit(terms.to_fit(allowed & ~proxies)) if uses_proxies else fit
    intercept, slopes = on_rest.on_data_scale(moments.scaling)

    data = Covariances.of(moments, terms, proxies | (allowed & terms.holding(found.rest)))
    is_proxy = proxies[data.terms]
    least_squares = data.regress_y(~is_proxy)

    by_chance = len(data.sizes) * least_squares.risk_within / data.sizes.sum()
    data = _where_observed(data, moments, data.columns[is_proxy])
    model = ProxyModel.fit(data, is_proxy, least_squares)
    # `model.levels` take the mean link for every environment, and mu_e takes its own.
    levels = model.levels - (model.links - model.mean_link) * data.means[:, -1:]
    mean_level = data.shares @ levels
    standardised = np.r_[model.proxies, model.rest, -1]
    centre = moments.scaling.mean
    scale = moments.scaling.scale
    in_play = terms.holding(np.append(found.rest, on_rest.support))
    differences = estimate_heterogeneity(lasso, terms.without(~in_play), on_rest)
    return Baseline(
        intercept=intercept,
        slopes=slopes[: len(terms.twin)],
        calibration=_calibration(lasso, on_rest),
        model=model,
        centre=centre[standardised],
        scale=scale[standardised],
        tau2=max(least_squares.level_error - _BEYOND_CHANCE * by_chance, 0.0),
        mean_level=mean_level,
        level_variance=data.shares @ (levels - mean_level) ** 2,
        differences=differences.including(data.columns, centre[data.columns], scale[data.columns]),
    )


def _where_observed(data: Covariances, moments: Moments, proxies: Ints) -> Covariances:
    """Keep the rows that have all the `proxies`, if they are enough to regress on the columns.

    A filled proxy reflects the other columns, and not y. It would pass a part of gamma to kappa.
    """
    if moments.gaps is None:
        return data
    rows = np.flatnonzero(~moments.gaps[:, proxies].any(axis=1))
    enough = ROWS_PER_COLUMN * len(data.columns) <= len(rows) < len(moments.y)
    return data.in_rows(moments, rows) if enough else data


def _calibration(lasso: Lasso, fit: Fit) -> float:
    """Return cov(y, y_hat) / var(y_hat) within environments; 1 if y_hat is constant there."""
    moments = lasso.moments
    y_hat = lasso.family.mean(lasso.eta(fit)) / moments.scaling.scale[-1]
    y = moments.y / moments.scaling.scale[-1]
    means = np.bincount(moments.env, moments.mass * y_hat) / np.bincount(moments.env, moments.mass)
    y_hat = y_hat - means[moments.env]
    shares = moments.mass / moments.mass.sum()
    variance = shares @ y_hat**2
    return float(shares @ (y_hat * (y - shares @ y)) / variance) if variance > FLAT else 1.0
