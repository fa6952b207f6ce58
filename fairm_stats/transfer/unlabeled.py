"""Adapt a fit to one new environment from its predictors alone.

In the notation of `proxies.model`, with standardised columns and y:

1. The baseline's prediction y_hat is an instrument for y, so cov(u, y_hat) reveals the links.
2. They are shrunk, as far as they are uncertain, towards what the fit makes of them: the training
   links' mean for a proxy that stayed in, and 0 for one that was left out.
3. A row's r = u - gamma y_hat is gamma eps plus noise. So it predicts eps, the baseline's error.
4. In the same way, the rows' mean of r predicts the error in the environment's level.

All this assumes that y depends on the other predictors as it did in training. For related ideas,
see Eastwood et al. (2023), "Spuriosity didn't kill the classifier".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.families import Family
from fairm_stats.moments import clusters
from fairm_stats.moments.sample import Sample
from fairm_stats.numerics.linalg import least_squares, rank_of
from fairm_stats.numerics.roots import increasing_root
from fairm_stats.proxies.covariances import FLAT
from fairm_stats.proxies.model import PRIOR_VARIANCE, ProxyModel, best_weights, shrunk
from fairm_stats.transfer.baseline import Baseline

_LEAST_DF = 5  # an F statistic on fewer degrees of freedom is mostly noise
# A link that was alike in all training environments can still change. So the prior widens to meet
# an estimate that lies more than this many standard errors from its mean.
_SURPRISE = 3
# Each step in the links costs a solve. More links than this share steps, with random signs, which
# leaves the expected covariance of the coefficients as it is.
_MAX_STEPS = 20
CLEAR = 2  # standard errors
_FAINT = 0.2  # a link that matters little


class Links(NamedTuple):
    """The links of q proxies in the new environment.

    Attributes
    ----------
    mean, variance : ndarray, shape (q,)
        Their posterior.
    sampling_variance : ndarray, shape (q,)
        That of the estimates from the rows alone.
    varies : ndarray of bool, shape (q,)
        The proxies that are not constant in the rows.
    explained : float
        The variance of the instrument in the rows, as a share of the training var(y).
    """

    mean: Floats
    variance: Floats
    sampling_variance: Floats
    varies: Mask
    explained: float


@dataclass(frozen=True)
class Corrected:
    """The baseline with the proxies put back.

    Attributes
    ----------
    params : ndarray, shape (1 + p,)
        The intercept and the slopes, on the data's own scale.
    doubt : ndarray, shape (1 + p, steps)
        How those move as the links move by their standard errors.
    share_left : float
        The share of an error in the baseline's predictor that the proxies leave uncorrected.
    level : float
        How far the mean prediction for the rows lies from the baseline's.
    links : Links
        What all this rests on.
    """

    params: Floats
    doubt: Floats
    share_left: float
    level: float
    links: Links


def corrected(base: Baseline, sample: Sample, family: Family, left_out: Mask) -> Corrected:
    """Give the proxies the weights that suit the rows in `sample`, whose y is not read.

    `left_out` marks those that the fit does without.
    """
    rows = _Rows.of(base, sample, family)
    links = _links(base, rows, left_out)

    def level(gamma: Floats) -> Floats:
        return rows.level + _change_of_level(base, rows, family, gamma, links.variance)

    def params(gamma: Floats) -> Floats:
        slopes = _slopes(base, rows, family, gamma, links.variance)
        eta = rows.sample.linear_predictor(0.0, slopes)
        return np.append(_intercept_for(level(gamma), eta, rows.shares, family), slopes)

    gamma = links.mean
    steps = _steps(np.sqrt(links.variance))
    share_left = 1.0  # a logit keeps its full weight
    if not family.is_binary:
        noise = _noise(base, rows, gamma, links.variance)
        share_left -= _weights(rows, base.model.sigma2, noise, gamma) @ gamma
    return Corrected(
        params=params(gamma),
        doubt=np.column_stack([(params(gamma + s) - params(gamma - s)) / 2 for s in steps]),
        share_left=float(share_left),
        level=float(family.mean(level(gamma)) - family.mean(rows.level)),
        links=links,
    )


def _steps(errors: Floats) -> Floats:
    """Return steps for central differences, in which each link moves once by its error."""
    places = np.arange(len(errors))
    if len(errors) > _MAX_STEPS:
        errors = errors * np.random.default_rng(0).choice([-1, 1], len(errors))
    return errors * (places % _MAX_STEPS == places[:_MAX_STEPS, None])


@dataclass(frozen=True)
class _Rows:
    """The new environment's rows as x_C, u and y_hat, with each one's share and unit."""

    sample: Sample
    shares: Floats
    unit: Ints
    varies: Mask
    x_rest: Floats
    u: Floats
    y_hat: Floats
    level: Floats  # the link of the baseline's mean prediction

    @classmethod
    def of(cls, base: Baseline, sample: Sample, family: Family) -> "_Rows":
        if not family.is_binary:
            sample = replace(sample, offset=None)  # a linear model's y is taken less its offset
        z = (sample.X[:, base.columns] - base.centre[:-1]) / base.scale[:-1]
        x_proxies, x_rest = np.hsplit(z, [len(base.model.proxies)])
        eta = sample.linear_predictor(base.intercept, base.slopes)
        shares = sample.row_weights / sample.row_weights.sum()
        return cls(
            sample=sample,
            shares=shares,
            unit=clusters.units(sample.cluster, sample.env),
            varies=np.ptp(x_proxies, axis=0) ** 2 > FLAT,
            x_rest=x_rest,
            u=x_proxies - x_rest @ base.model.kappa,
            y_hat=(family.mean(eta) - base.centre[-1]) / base.scale[-1],
            level=_link_of_mean(eta, shares, family),
        )

    def centred(self, values: Floats) -> Floats:
        return values - self.shares @ values


def _links(base: Baseline, rows: _Rows, left_out: Mask) -> Links:
    """Estimate the links, and shrink them.

    With b the baseline's calibration, the instrument v = b y_hat is E(y | x_C) but for a constant.
    The estimate is cov(u, v) / var(v), with variance max(F, 1) var(u - gamma v) / ((n - 1) var(v)).
    """
    model = base.model
    shares = rows.shares
    v = rows.centred(base.calibration * rows.y_hat)
    var_v = max(shares @ v**2, FLAT)
    estimates = (shares * v) @ rows.u / var_v
    residuals = rows.centred(rows.u) - np.outer(v, estimates)

    within_cluster = clusters.correlation(v[:, None] * residuals, rows.unit)
    n = clusters.effective_rows(shares, rows.unit, within_cluster)
    # A few rows can lie on a line by chance, but the proxy's own noise remains.
    var_residuals = np.maximum(shares @ residuals**2, model.noise.diagonal())
    variances = var_residuals / (np.maximum(n - 1, FLAT) * var_v)
    variances *= np.maximum(_lack_of_fit(rows, v, residuals, n), 1)
    variances[~rows.varies] = 1 / FLAT  # a constant shows no link

    centre = np.where(left_out, 0, model.mean_link)
    prior = PRIOR_VARIANCE * model.link_variance + (model.mean_link - centre) ** 2
    surprise = (estimates - centre) ** 2 - _SURPRISE**2 * variances
    mean, variance = shrunk(estimates, variances, centre, np.maximum(prior, surprise))
    mean[left_out & too_vague(model, variances) & (surprise <= 0)] = 0
    return Links(mean, variance, variances, rows.varies, float(var_v))


def too_vague(model: ProxyModel, sampling_variance: Floats) -> Mask:
    """Mark the links for which the rows could not tell the usual size from none.

    A proxy that was left out then stays out, unless its estimate is a surprise. The prior is so
    wide that it would else come back with a large weight of random sign.
    """
    usual_size = np.maximum(np.sqrt(model.mean_link**2 + model.link_variance), _FAINT)
    return CLEAR * np.sqrt(sampling_variance) > usual_size


def _lack_of_fit(rows: _Rows, v: Floats, residuals: Floats, n: Floats) -> Floats:
    """Return F for adding x_C to each regression of u on v. It is large where kappa has changed."""
    table = np.column_stack([v, rows.centred(rows.x_rest)])
    gram = (table.T * rows.shares) @ table
    cross = (table.T * rows.shares) @ residuals
    explained = np.sum(cross * least_squares(gram, cross), axis=0)
    left = np.maximum(rows.shares @ residuals**2 - explained, FLAT)
    rank = rank_of(gram)
    df = n - rank - 1
    f = (explained / max(rank - 1, 1)) / (left / np.maximum(df, 1))
    return np.where(df >= _LEAST_DF, f, 1)


def _noise(base: Baseline, rows: _Rows, gamma: Floats, doubt: Floats) -> Floats:
    """Return Sigma in this environment, given the links and their posterior variance."""
    r = rows.centred(rows.u - np.outer(rows.y_hat, gamma))
    bessel = max(1 - rows.shares @ rows.shares, FLAT)  # (n - 1) / n, for Kish's effective n
    var_r = rows.shares @ r**2 / bessel
    return base.model.noise_in(var_r, gamma, doubt)


def _weights(rows: _Rows, signal: float, noise: Floats, gamma: Floats) -> Floats:
    """Return `best_weights` for the proxies that vary here, and 0 for the others."""
    at = rows.varies
    w = np.zeros(len(gamma))
    w[at] = best_weights(signal, noise[at][:, at], gamma[at])
    return w


def _slopes(base: Baseline, rows: _Rows, family: Family, gamma: Floats, doubt: Floats) -> Floats:
    """Return the corrected slopes, on the data's own scale.

    A linear model predicts y_hat + w (u - gamma y_hat). A logistic one adds to its logit the
    log-likelihood ratio of u for y = 1 against y = 0, which is u Sigma^-1 gamma / sd(y).
    """
    noise = _noise(base, rows, gamma, doubt)
    sd_y = base.scale[-1]
    if family.is_binary:
        at = rows.varies
        of_u = np.zeros(len(gamma))
        of_u[at] = np.linalg.solve(noise[at][:, at], gamma[at]) / sd_y
        slopes = base.slopes.copy()
    else:
        w = _weights(rows, base.model.sigma2, noise, gamma)
        of_u = w * sd_y
        slopes = base.slopes * (1 - w @ gamma)
    slopes[base.columns] += np.append(of_u, -base.model.kappa @ of_u) / base.scale[:-1]
    return slopes


def _change_of_level(
    base: Baseline, rows: _Rows, family: Family, gamma: Floats, doubt: Floats
) -> Floats:
    """Return what the proxies' levels add to the baseline's mean of y, on the link's scale.

    The rows' mean of r is mu_e + gamma d plus sampling error, where d, the mean of y - y_hat, has
    variance tau**2. A proxy whose level lies further out than all that allows is taken to be
    recorded differently here, and the excess counts as noise.
    """
    y_hat = rows.shares @ rows.y_hat
    gap = rows.shares @ rows.u - gamma * y_hat - base.mean_level
    of_a_row = _noise(base, rows, gamma, doubt) + base.model.sigma2 * np.outer(gamma, gamma)
    of_sampling = of_a_row / clusters.effective_rows(rows.shares, rows.unit)
    of_levels = PRIOR_VARIANCE * base.level_variance
    of_links = doubt * (base.tau2 + y_hat**2)
    noise = of_sampling + np.diag(of_levels + of_links)
    excess = np.maximum(gap**2 - noise.diagonal() - base.tau2 * gamma**2, 0)
    d = _weights(rows, base.tau2, noise + np.diag(excess), gamma) @ gap * base.scale[-1]
    return d / family.mean_slope(base.centre[-1])


def _link_of_mean(eta: Floats, shares: Floats, family: Family) -> Floats:
    """Return the link of the mean prediction. Logarithms keep a mean of nearly 1 apart from 1."""
    if not family.is_binary:
        return shares @ eta
    log_events = special.logsumexp(special.log_expit(eta), b=shares)
    return log_events - special.logsumexp(special.log_expit(-eta), b=shares)


def _intercept_for(level: Floats, eta: Floats, shares: Floats, family: Family) -> float:
    """Return the intercept that brings the link of the mean prediction to `level`.

    `Family.level` solves the same equation for a mean of y. That cannot tell a probability of
    nearly 1 from 1, and takes it for a sample of one class.
    """
    if not family.is_binary:
        return float(level - shares @ eta)
    start = float(level - np.median(eta))
    return increasing_root(lambda a: float(_link_of_mean(a + eta, shares, family) - level), start)
