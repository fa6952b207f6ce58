"""Estimate how much environments differ, and the noise within them.

Each training environment stands in for a new one: its rows are predicted by a refit without it.
Their likelihood then weighs the variances of the prior in `prior`, which is empirical Bayes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import group_rows
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.screen.terms import Terms
from fairm_stats.transfer import prior
from fairm_stats.transfer.heterogeneity import LEVELS, Heterogeneity
from fairm_stats.transfer.left_out import leave_one_out

_MAX_COLUMNS = 200  # that may adapt, unless more are in use; the prior's cost is their cube
_LEAST_SHARE = 0.25  # of the prior, since a few environments can look alike by chance
_LEAST_DF = 3  # with fewer, t would put the limits beyond anything that the prior allows
_LEAST_DISPERSION = 1e-14  # of var(y), or of one event, since an exact fit leaves none to divide by
_ROUNDING = 1e-10  # residuals that are this share of another environment's


class _Noise(NamedTuple):
    """What is left within environments, once each has a level of its own.

    Attributes
    ----------
    residuals : ndarray
        Pearson's.
    correlation, dispersion : float
        Theirs within a cluster; and Pearson's dispersion, once each has its own slopes as well.
    likelihoods : list of Likelihood
        Of each environment's departure. Together they are no larger than the table.
    """

    residuals: Floats
    correlation: float
    dispersion: float
    likelihoods: list[prior.Likelihood]


def estimate_heterogeneity(lasso: Lasso, terms: Terms, fit: Fit) -> Heterogeneity:
    """Summarise how the training environments depart from a fit."""
    moments = lasso.moments
    family = lasso.family
    event = family.one_event(moments.y)
    columns = _adapting_columns(lasso, terms, fit)
    used = fit.coef[columns] != 0
    table = np.column_stack([np.ones(len(moments.y)), moments.rows(columns)])
    left_out = leave_one_out(lasso, fit, table[:, : 1 + used.sum()])

    widening = _widening_for_tails(moments, columns)
    table[:, 1:] /= widening
    slopes = fit.coef[columns] * widening
    within = np.pad(left_out.within, (0, (~used).sum())) * widening
    of_used = np.append(1, widening[used])
    information = left_out.information / np.outer(of_used, of_used)

    fitted = table[:, 1:] @ slopes
    direction = ratio_or_zero(slopes, np.sqrt(moments.variance_of(fitted)))
    noise = _noise(lasso, table, left_out.eta, within)
    unit = float(np.sqrt(noise.dispersion)) if family.is_linear else 1.0
    grid = sum(
        prior.evidence(own, own.dispersion(noise.dispersion, family), unit, direction, used)
        for own in noise.likelihoods
    )

    n_envs = len(moments.sizes)
    strength = ratio_or_zero(moments.mass * fitted @ table[:, 1:], moments.mass @ fitted**2)
    is_count = family.is_multiplicative and family.has_events
    known = Heterogeneity(
        columns=columns,
        used=used,
        centre=moments.scaling.mean[columns],
        scale=moments.scaling.scale[columns] * widening,
        direction=direction,
        within=within,
        strength=strength,
        evidence=prior.allowing_surprise(np.asarray(grid)),
        unit=unit,
        dispersion=noise.dispersion,
        correlation=noise.correlation,
        covariance=_sampling_covariance(information, noise.dispersion, event),
        quantiles_within=_quantiles_within(moments, noise.residuals),
        n_envs=n_envs,
        usual_count=float(moments.scaling.mean[-1]) if is_count else np.inf,
        smallest_count=event,
        extra_df=max(_LEAST_DF - (n_envs - 1), 0),
        overlap=float(moments.variance_of(fitted) * strength[used] @ strength[used]),
    )
    share = _prior_share(known, lasso, fit, table, left_out.eta, noise)
    gap = _median_gap(known, share) if family.is_multiplicative else 0.0
    return replace(known, prior_share=share, median_gap=gap)


def _adapting_columns(lasso: Lasso, terms: Terms, fit: Fit) -> Ints:
    """Return the columns in use and then, while there is room, those most correlated with y."""
    unused = np.flatnonzero(terms.fitted & (fit.coef == 0))
    unused = unused[np.argsort(-np.abs(lasso.moments.correlations[unused]), kind="stable")]
    room = max(_MAX_COLUMNS - len(fit.support), 0)
    return np.append(lasso.ordered(fit.support)[0], unused[:room])


def _widening_for_tails(moments: Moments, columns: Ints) -> Floats:
    """Return each column's unit in standard deviations: sqrt(kurtosis / 3), and at least 1.

    Without it, a small change of slope would throw a heavy-tailed column's extreme rows far off.
    """
    kurtosis = moments.fourth_powers[columns] / moments.n
    return np.sqrt(np.maximum(kurtosis / 3, 1))


def _noise(lasso: Lasso, table: Floats, left_out: Floats, within: Floats) -> _Noise:
    """Move the `left_out` predictor to the slopes within environments, and see what is left."""
    moments = lasso.moments
    family = lasso.family
    y = moments.y
    event = family.one_event(y)
    envs = [rows for _, rows in group_rows(moments.env)]

    eta = left_out.copy()
    levels = np.empty(len(y))
    for rows in envs:
        shares = moments.mass[rows] / moments.mass[rows].sum()
        z = table[rows, 1:]
        eta[rows] += (z - shares @ z) @ within
        # In events, since an environment without any counts as having half of one.
        levels[rows] = family.level(y[rows] / event, eta[rows] - np.log(event), shares)
    residuals = prior.linearised(y, eta + levels, family, event).pearson
    correlation = float(clusters.correlation(residuals, moments.unit))

    likelihoods = []
    for rows in envs:
        weights = moments.independent_weights(rows, correlation)
        own = prior.Likelihood.of(table[rows], y[rows], eta[rows], weights, family, event)
        likelihoods.append(own)
    return _Noise(residuals, correlation, _dispersion(lasso, likelihoods, residuals), likelihoods)


def _dispersion(lasso: Lasso, likelihoods: list[prior.Likelihood], residuals: Floats) -> float:
    """Pool the environments' own regressions: RSS / df.

    On wide data they have no degrees of freedom, so it is shrunk to the variance of `residuals`.
    """
    moments = lasso.moments
    family = lasso.family
    rss = sum(own.rss for own in likelihoods)
    df = sum(own.df for own in likelihoods)
    pooled = prior.shrunk_dispersion(rss, df, float(moments.variance_of(residuals)))
    size = moments.scaling.variance[-1] if family.is_linear else family.one_event(moments.y)
    return float(family.dispersion(max(pooled, _LEAST_DISPERSION * size)))


def _sampling_covariance(information: Floats, dispersion: float, event: float) -> Floats:
    """Return dispersion * H^-1. One more `event` of information keeps collinear columns finite."""
    return dispersion * np.linalg.inv(information + event * np.eye(len(information)))


def _quantiles_within(moments: Moments, residuals: Floats) -> Floats:
    """Return the quantiles at `LEVELS` of residuals over their environment's root mean square.

    Environments count equally, but for any that their level fits exactly. Each row stands at the
    middle of its own weight, as in Hazen's plotting positions.
    """
    shares = _shares_within(moments)
    spreads = np.sqrt(np.bincount(moments.env, shares * residuals**2))[moments.env]
    spreads[spreads <= _ROUNDING * spreads.max()] = 0
    if not spreads.any():
        return np.zeros(len(LEVELS))
    values = ratio_or_zero(residuals, spreads)
    order = np.argsort(values)
    weights = np.where(spreads > 0, shares, 0)[order]
    positions = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.interp(LEVELS, positions, values[order])


def _prior_share(
    known: Heterogeneity, lasso: Lasso, fit: Fit, table: Floats, left_out: Floats, noise: _Noise
) -> float:
    """Return the excess variance of the left-out residuals over what the prior implies.

    With the prior's root L, a row z's Pearson residual has the variance ``dispersion + w |z L|**2``
    for its working weight w. But the prior lets each slope vary by itself, which overstates that
    where columns are correlated. Both sides are means in which environments count equally.

    The prior's grid ends where a slope's spread equals the noise. So the share exceeds 1 only where
    the excess is larger than the environments' own noise, and only in a linear model: the residuals
    of counts have tails that would inflate it.
    """
    moments = lasso.moments
    family = lasso.family
    if not family.has_dispersion:
        return 1.0
    shares = _shares_within(moments) / known.n_envs
    working_weights = family.linearise(moments.y, left_out).information
    implied = shares @ (working_weights * ((table @ known.prior_root()) ** 2).sum(axis=1))
    residuals = _residuals_as_if_new(lasso, fit, left_out)
    mean_square = shares @ residuals**2
    own_noise = np.mean([own.dispersion(known.dispersion, family) for own in noise.likelihoods])
    if family.is_linear and mean_square - own_noise > max(own_noise, implied):
        return float((mean_square - own_noise) / implied)
    excess = max(mean_square - known.dispersion, 0)
    if excess >= implied:
        return 1.0
    return max(float(excess / implied), _LEAST_SHARE)


def _residuals_as_if_new(lasso: Lasso, fit: Fit, left_out: Floats) -> Floats:
    """Return the left-out Pearson residuals, enlarged in two ways to a new environment's.

    The columns were chosen with every environment's help, so a linear model's mean square is raised
    to the cross-validated risk. And the next environment may well lie further out than any of a
    few, so each one's mean is stretched by sqrt(1 + 2 / K).
    That factor is a margin, and is not derived.
    """
    moments = lasso.moments
    family = lasso.family
    residuals = prior.linearised(moments.y, left_out, family, family.one_event(moments.y)).pearson
    if family.is_linear:
        mean_square = moments.mass @ residuals**2 / moments.n
        if fit.risk > mean_square > 0:
            residuals *= np.sqrt(fit.risk / mean_square)
    means = np.bincount(moments.env, _shares_within(moments) * residuals)
    stretch = np.sqrt(1 + 2 / len(means))
    return residuals + (stretch - 1) * means[moments.env]


def _median_gap(known: Heterogeneity, share: float) -> float:
    """Return -var(level) / 2: the fit gives the mean of lognormal rates, above their median."""
    of_level = known.prior_root()[0]
    return -share * float(of_level @ of_level) / 2


def _shares_within(moments: Moments) -> Floats:
    """Return each row's share of its environment's weight."""
    return moments.mass / moments.sizes[moments.env]
