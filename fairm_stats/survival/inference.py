"""Debiased estimates and their variances, from Cox's information and score residuals.

The estimate is the maximum of the partial likelihood or, among many columns, one Newton step from
that on the columns which clearly matter. Its variance is Lin and Wei's sandwich. Where environments
may differ, it gets the larger of that and the sandwich with the environments for clusters, plus the
square of its distance from the fit in which each environment has a baseline of its own.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.inference.debiasing import (
    BETWEEN,
    COLLINEAR,
    FEW_EVENTS,
    FEWEST_EVENTS,
    SEPARATED,
    Inference,
)
from fairm_stats.inference.freedom import Freedom, combined_df
from fairm_stats.inference.unshrunk import separates_alone
from fairm_stats.inference.variances import CLEARLY_DIFFERS, may_differ
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.moments import clusters
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import group_rows
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.survival.partial_likelihood import Likelihood, RiskSets, maximise

_RIDGE = 1e-10  # of the events; a direction without information then has a huge variance
_NO_INFORMATION = 1e-6  # of the events, on a standardised coefficient
_MOST_SHARE = 0.9  # of an estimate's information that one environment is taken to hold


def sets_of(moments: Moments, rows: Ints | slice = slice(None)) -> RiskSets:
    """Return the risk sets of the rows that some moments hold, or of a part of them."""
    assert moments.time is not None
    return RiskSets.of(moments.time[rows], moments.y[rows], moments.mass[rows])


def debias(lasso: Lasso, fit: Fit, columns: Ints, targets: Ints, joint: bool) -> Inference:
    """Make inference on `targets`, among all the `columns` that the fit could use."""
    moments = lasso.moments
    sets = sets_of(moments)
    base, start = _starting_point(lasso, sets, fit, columns)
    wanted = np.union1d(targets, fit.support)
    eta = moments.rows(base) @ start[base]
    here = Likelihood(sets, eta)
    Z, information = _partialled(here, moments, base, wanted)
    influence = here.score_residuals(Z) / information
    estimates = start[wanted] + influence.sum(axis=0)

    unit = np.arange(len(eta)) if moments.cluster is None else moments.cluster
    count = unit.max() + 1
    robust = clusters.totals(influence - influence.mean(axis=0), unit) * np.sqrt(
        count / (count - 1)
    )
    between = np.zeros((0, len(wanted)))
    p_values = _heterogeneity(influence, moments)
    if _environments_differ(here, moments, p_values[np.isin(wanted, fit.support)]):
        between, gap = _between(influence, robust, moments, eta, Z, information)
        robust = np.vstack([robust, gap])

    variance = np.sum(robust**2, axis=0) + np.sum(between**2, axis=0)
    df_robust = np.full(len(wanted), np.inf if moments.cluster is None else count - 1)
    df_between = np.full(len(wanted), len(moments.sizes) - 1.0)
    share = ratio_or_zero(np.sum(between**2, axis=0), variance)
    least = _NO_INFORMATION * sets.events.sum()
    at_zero = Likelihood(sets, np.zeros(len(eta)))
    lacking = {
        FEW_EVENTS: np.full(len(wanted), lasso.evidence < FEWEST_EVENTS),
        COLLINEAR: _partialled(at_zero, moments, base, wanted)[1] < least,
        SEPARATED: (information < least) | separates_alone(lasso, wanted),
    }
    notes = lacking | {BETWEEN: (share > 0) & (p_values < CLEARLY_DIFFERS)}
    known = ~np.any(list(lacking.values()), axis=0)

    scale = moments.scaling.scale[wanted]
    places = np.searchsorted(wanted, targets)

    def listed(values: Floats) -> Floats:  # after the intercept, which there is not
        return np.append(np.nan, np.where(known, values, np.nan)[places])

    held = places[known[places]]
    parts = (np.vstack([robust, between]) / scale)[:, held]
    return Inference(
        estimate=listed(estimates / scale),
        error=listed(np.sqrt(variance) / scale),
        df=listed(combined_df(share, df_robust, df_between)),
        note=np.append("", np.select(list(notes.values()), list(notes), "")[places]),
        covariance=parts.T @ parts if joint else None,
        freedom=Freedom(df_robust[held], df_between[held], parts[len(robust) :]) if joint else None,
    )


def _starting_point(lasso: Lasso, sets: RiskSets, fit: Fit, columns: Ints) -> tuple[Ints, Floats]:
    """Return the columns that every estimate is adjusted for, and the unshrunk coefficients."""
    moments = lasso.moments
    base = free = columns
    if not lasso.affords(columns):
        kept = np.intersect1d(columns, lasso.objective.kept).astype(np.intp)
        here = Likelihood(sets, moments.rows(fit.support) @ fit.coef[fit.support])
        Z, information = _partialled(here, moments, np.union1d(fit.support, kept), columns)
        estimates = fit.coef[columns] + here.score(Z) / information
        free = np.union1d(kept, columns[estimates**2 * information > 2 * np.log(len(columns) + 1)])
        base = np.union1d(free, fit.support)
    start = np.zeros(len(fit.coef))
    start[free], _ = maximise(sets, moments.rows(free), fit.coef[free])
    return base, start


def _partialled(
    here: Likelihood, moments: Moments, base: Ints, wanted: Ints
) -> tuple[Floats, Floats]:
    """Take out of each wanted column what the other `base` columns explain, in the information.

    Return what is left and its information. The score of the one over the other is a Newton step.
    """
    B = moments.rows(base)
    Z = moments.rows(wanted)
    ridge = _RIDGE * here.sets.events.sum()
    inverse = np.linalg.inv(here.information(B) + ridge * np.eye(len(base)))
    inside = np.isin(wanted, base)
    places = np.searchsorted(base, wanted[inside])
    Z[:, inside] = B @ (inverse[:, places] / inverse.diagonal()[places])
    Z[:, ~inside] -= B @ (inverse @ here.information(B, Z[:, ~inside]))
    return Z, np.maximum(here.variances(Z), ridge)


def _heterogeneity(influence: Floats, moments: Moments, shares: Floats | None = None) -> Floats:
    """Return the p-value of the test that each column of parts has a mean of 0 in all environments.

    A small environment's own variance can be far too low, so it is at least its share of the whole.
    """
    sums = clusters.totals(influence, moments.env)
    own = clusters.variance_of_sum(influence, moments.unit, moments.env, fitted=0)
    shares = np.bincount(moments.env, moments.mass * moments.y) if shares is None else shares
    variances = np.maximum(own, np.outer(shares / shares.sum(), own.sum(axis=0)))
    sums = sums - ratio_or_zero(variances, variances.sum(axis=0)) * sums.sum(axis=0)
    return special.chdtrc(max(len(sums) - 1, 1), ratio_or_zero(sums**2, variances).sum(axis=0))


def _environments_differ(here: Likelihood, moments: Moments, p_slopes: Floats) -> bool:
    """Test the baselines, and combine that with the tests of the slopes."""
    residuals = moments.mass * (moments.y - here.expected)
    expected = np.bincount(moments.env, moments.mass * here.expected)
    return may_differ(_heterogeneity(residuals[:, None], moments, expected)[0], p_slopes)


def _between(
    influence: Floats, robust: Floats, moments: Moments, eta: Floats, Z: Floats, information: Floats
) -> tuple[Floats, Floats]:
    """Return the part of the variance that lies between environments, and the error of pooling.

    One baseline for environments that have their own shrinks the slopes. That error is a step
    along the score of the stratified likelihood. A column that is constant within environments has
    no such score.
    """
    score = np.zeros(Z.shape[1])
    for _, rows in group_rows(moments.env):
        if moments.y[rows].any():
            score += Likelihood(sets_of(moments, rows), eta[rows]).score(Z[rows])
    gap = score / information - influence.sum(axis=0)

    by_env = clusters.totals(influence - influence.mean(axis=0), moments.env)
    squares = clusters.totals(influence**2, moments.env)
    shares = ratio_or_zero(squares, squares.sum(axis=0))
    by_env /= np.sqrt(1 - np.minimum(shares, _MOST_SHARE))  # as an environment fits itself so far
    variance = np.sum(by_env**2, axis=0)
    excess = np.maximum(variance - np.sum(robust**2, axis=0), 0)
    return by_env * np.sqrt(ratio_or_zero(excess, variance)), gap
