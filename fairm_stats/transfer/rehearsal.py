"""Leave out each training environment, as a rehearsal for a new one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.lasso.solver import Solver
from fairm_stats.moments import clusters
from fairm_stats.moments.sums import group_rows
from fairm_stats.numerics.linalg import on_support
from fairm_stats.screen.terms import Terms
from fairm_stats.transfer.prior import Likelihood, allowing_surprise, evidence, prior_root

MAX_COLUMNS = 200  # that may adapt, unless more are in use
_LEAST_SHARE = 0.25  # of the prior, since a few environments can look alike by chance
_REFIT_CELLS = 100_000  # of the Gram matrices in one call of the solver, since calls cost most
_LEAST_DF = 3  # with fewer, t would put the limits beyond anything that the prior allows
LEVELS = (np.arange(200) + 0.5) / 200  # of the quantiles of residuals


@dataclass(frozen=True)
class Heterogeneity:
    """How the training environments differ from the fit. It holds no rows.

    Attributes
    ----------
    columns, used, centre, scale : ndarray
        The design columns that may adapt, which of them the fit uses, and their means and units.
    direction, within : ndarray
        On those standardised columns: the fit's slopes, scaled to give a variance of 1; and what
        they lack of the slopes within environments.
    strength : ndarray
        Turns a change of those slopes into the share by which the fit's predictions stretch.
    evidence : ndarray
        The log-likelihood of the prior's variances.
    unit, dispersion, correlation : float
        The unit of the prior; Pearson's dispersion within environments; and the correlation of
        residuals within a cluster.
    covariance : ndarray
        Of the level and the slopes in use, from sampling alone.
    quantiles_within : ndarray
        Of the Pearson residuals within environments, over their spread.
    n_envs : int
        The number of environments.
    usual_count, smallest_count : float
        For counts, the mean response and the least above 0.
    prior_share : float
        The share of the prior's variance that the left-out residuals bear out.
    median_gap : float
        On the link's scale, how far the median environment's mean lies from the fit's.
    extra_df : int
        What is added to the K - 1 degrees of freedom of the limits. A file of format 2
        lacks these last five.
    """

    columns: Ints
    used: Mask
    centre: Floats
    scale: Floats
    direction: Floats
    within: Floats
    strength: Floats
    evidence: Floats
    unit: float
    dispersion: float
    correlation: float
    covariance: Floats
    quantiles_within: Floats
    n_envs: int
    usual_count: float = np.inf
    smallest_count: float = 1.0
    prior_share: float = 1.0
    median_gap: float = 0.0
    extra_df: int = 0

    def table(self, X: Floats) -> Floats:
        """Return a constant and the standardised columns."""
        return np.column_stack([np.ones(len(X)), (X[:, self.columns] - self.centre) / self.scale])

    def to_data(self) -> Floats:
        """Return the matrix that puts coefficients on `table` onto the data's own scale."""
        matrix = np.diag(np.append(1, 1 / self.scale))
        matrix[0, 1:] = -self.centre / self.scale
        return matrix

    def including(self, columns: Ints, centre: Floats, scale: Floats) -> "Heterogeneity":
        """Let some more columns adapt, as unused ones. Those already here stay as they are."""
        new = ~np.isin(columns, self.columns)
        zeros = np.zeros(new.sum())
        return replace(
            self,
            columns=np.append(self.columns, columns[new]),
            used=np.append(self.used, zeros.astype(bool)),
            centre=np.append(self.centre, centre[new]),
            scale=np.append(self.scale, scale[new]),
            direction=np.append(self.direction, zeros),
            within=np.append(self.within, zeros),
            strength=np.append(self.strength, zeros),
        )

    def prior_root(self, more: Floats | float = 0.0) -> Floats:
        """Return a root of the prior's covariance, given any `more` evidence."""
        return prior_root(self.evidence + more, self.unit, self.direction, self.used)

    def covariance_in_a_new_environment(self) -> Floats:
        """Return that of its coefficients on `table`: the prior's, plus sampling error."""
        root, m = self.prior_root(), len(self.covariance)
        covariance = self.prior_share * root @ root.T
        covariance[:m, :m] += self.covariance
        return covariance

    def noise_limits(self, mean: Floats, tail: float) -> Floats:
        """Return a lower and an upper quantile of the standardised noise at each `mean`.

        Beyond the last quantile, the tails are taken as normal. The skew of a count falls with the
        root of its mean, so above `usual_count` the quantiles move towards the normal's.
        """
        stretch = max(special.ndtri(tail) / special.ndtri(LEVELS[0]), 1)
        seen = np.interp([tail, 1 - tail], LEVELS, self.quantiles_within) * stretch
        if np.isinf(self.usual_count):
            return seen
        normal = special.ndtri([tail, 1 - tail])
        return normal + (seen - normal) / np.sqrt(np.maximum(mean / self.usual_count, 1))


def rehearse(lasso: Lasso, terms: Terms, fit: Fit) -> Heterogeneity:
    """Refit the columns in use without each environment, and summarise its residuals."""
    moments, family, y = lasso.moments, lasso.family, lasso.moments.y
    event = family.one_event(y)
    rest = np.flatnonzero(terms.fitted & (fit.coef == 0))
    rest = rest[np.argsort(-np.abs(moments.correlations[rest]), kind="stable")]
    columns = np.append(
        lasso.ordered(fit.support)[0], rest[: max(MAX_COLUMNS - len(fit.support), 0)]
    )
    table, m = np.column_stack([np.ones(len(y)), moments.rows(columns)]), 1 + len(fit.support)
    eta, within, information = _refits(lasso, fit, table[:, :m])
    # A heavy-tailed column gets a wider unit, or a small change of slope would throw its extremes.
    stretch = np.maximum(moments.fourth_powers[columns] / (3 * moments.n), 1) ** 0.5
    table[:, 1:] /= stretch
    within, slopes = (
        np.append(within, np.zeros(table.shape[1] - m)) * stretch,
        fit.coef[columns] * stretch,
    )
    information /= np.outer(*[np.append(1, stretch)[:m]] * 2)
    fitted = table[:, 1:] @ slopes
    direction = slopes / np.sqrt(moments.variance_of(fitted) + 1e-300)

    envs = [rows for _, rows in group_rows(moments.env)]
    pearson, centred, own = np.empty(len(y)), np.empty(len(y)), eta.copy()
    for rows in envs:
        shares = moments.mass[rows] / moments.mass[rows].sum()
        own[rows] += (table[rows, 1:] - shares @ table[rows, 1:]) @ within
        for out, at in (
            (pearson, eta[rows]),
            (centred, own[rows] + family.level(y[rows], own[rows], shares)),
        ):
            out[rows] = family.linearise(y[rows], at).floored(1e-12 * event).pearson
    correlation = float(clusters.correlation(centred, moments.unit))

    likelihoods = []  # together they are no larger than the table
    for rows in envs:
        weights = moments.independent_weights(rows, correlation)
        likelihoods.append(Likelihood.of(table[rows], y[rows], own[rows], weights, family, event))
    rss = sum(part.rss for part in likelihoods)
    df = sum(part.df for part in likelihoods)
    dispersion = (rss + 10 * moments.variance_of(centred)) / (df + 10)
    dispersion = family.dispersion(
        max(dispersion, 1e-14 * moments.scaling.variance[-1] * (family.is_linear), 1e-300)
    )
    unit, used = np.sqrt(dispersion) if family.is_linear else 1.0, fit.coef[columns] != 0
    grid = sum(
        evidence(part, part.dispersion(dispersion, family), unit, direction, used)
        for part in likelihoods
    )

    # Columns chosen with an environment's help flatter it: the folds' risk sets a floor.
    shares = moments.mass / moments.sizes[moments.env]
    if family.is_linear:
        pearson *= np.sqrt(np.fmax(fit.risk * moments.n / (moments.mass @ pearson**2 + 1e-300), 1))
    spreads = np.sqrt(np.bincount(moments.env, shares * centred**2))[moments.env]
    # The next environment may well lie further out than any of a few.
    pearson += np.bincount(moments.env, shares * pearson)[moments.env] * (
        np.sqrt(1 + 2 / len(envs)) - 1
    )
    known = Heterogeneity(
        columns=columns,
        used=used,
        centre=moments.scaling.mean[columns],
        scale=moments.scaling.scale[columns] * stretch,
        direction=direction,
        within=within,
        strength=moments.mass * fitted @ table[:, 1:] / (moments.mass @ fitted**2 + 1e-300),
        evidence=allowing_surprise(np.asarray(grid)),
        unit=float(unit),
        dispersion=float(dispersion),
        correlation=correlation,
        covariance=dispersion * np.linalg.inv(information + event * np.eye(m)),
        quantiles_within=_quantiles(
            centred / np.maximum(spreads, 1e-300), shares * (spreads > 0) + 1e-300
        ),
        n_envs=len(envs),
        usual_count=float(moments.scaling.mean[-1])
        if family.is_multiplicative and family.has_events
        else np.inf,
        smallest_count=event,
    )
    return _borne_out(known, lasso, table, eta, pearson)


def _borne_out(
    known: Heterogeneity, lasso: Lasso, table: Floats, eta: Floats, pearson: Floats
) -> Heterogeneity:
    """Scale the prior down, if need be, to the size of the left-out residuals `pearson`.

    It lets each slope vary by itself, which overstates the error where columns are correlated.
    """
    moments, family = lasso.moments, lasso.family
    shares = moments.mass / moments.sizes[moments.env] / known.n_envs
    root = known.prior_root()
    variance = family.linearise(moments.y, eta).information
    expected = shares @ (variance * ((table @ root) ** 2).sum(axis=1))
    seen = max(shares @ pearson**2 - known.dispersion, 0)
    share = 1.0
    if family.has_dispersion and seen < expected:
        share = max(float(seen / expected), _LEAST_SHARE)
    # The fit gives the mean of lognormal rates, which lies above their median.
    gap = -share * float(root[0] @ root[0]) / 2 if family.is_multiplicative else 0.0
    return replace(
        known, prior_share=share, median_gap=gap, extra_df=max(_LEAST_DF - known.n_envs + 1, 0)
    )


def _refits(lasso: Lasso, fit: Fit, table: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each row's predictor without its environment, `within`, and the fit's information.

    Each refit is a Lasso at the fit's penalty, on the quadratic expansion of the deviance.
    """
    moments, family = lasso.moments, lasso.family
    eta, mass, (columns, kept) = lasso.eta(fit), moments.mass, lasso.ordered(fit.support)
    each = family.linearise(moments.y, eta)
    curvature, residuals = mass * each.information, mass * each.score
    start = np.append(0, fit.coef[columns])  # the level counts from the fit's
    information, gradient = (table.T * curvature) @ table, residuals @ table
    solver, alphas = Solver(1 + kept), np.nan_to_num([fit.alpha])

    def refits(grams: Floats, slopes: Floats, sizes: Floats) -> Floats:
        """Return how far each of a stack of problems moves the coefficients from the fit's."""
        varies = grams.diagonal(axis1=1, axis2=2) > 1e-9 * information.diagonal()
        grams = np.where(varies[:, :, None] & varies[:, None], grams / sizes[:, None, None], 0)
        cross = np.where(varies, slopes / sizes[:, None], 0) + grams @ start
        coefs = solver.solve(grams, cross, alphas, np.tile(start, (len(grams), 1)), 1e-10)[:, :, 0]
        if fit.relaxation:
            for b, gram, own in zip(coefs, grams, cross, strict=True):
                b += fit.relaxation * (on_support(gram, own, np.flatnonzero(b)) - b)
        return coefs - start

    def refit(gram: Floats, slope: Floats) -> Floats:
        return refits(gram[None], slope[None], np.array([moments.n]))[0]

    whole = refit(information, gradient)  # 0, unless the fit was made another way
    event = family.one_event(moments.y)
    between, lost = np.zeros(information.shape), np.zeros(len(start))
    envs = [rows for _, rows in group_rows(moments.env)]
    count = max(_REFIT_CELLS // information.size, 1)
    for first in range(0, len(envs), count):
        batch = envs[first : first + count]
        grams = np.array([(table[rows].T * curvature[rows]) @ table[rows] for rows in batch])
        slopes = np.array([residuals[rows] @ table[rows] for rows in batch])
        sizes = moments.sizes[first : first + count]
        changes = refits(information - grams, gradient - slopes, moments.n - sizes)
        for rows, change in zip(batch, changes, strict=True):
            eta[rows] += table[rows] @ (change - whole)
        shares = grams[:, 0] / (grams[:, 0, :1] + event)  # as if the levels had a variance of 1
        between += shares.T @ grams[:, 0]
        lost += slopes[:, 0] @ shares
    return eta, (refit(information - between, gradient - lost) - whole)[1:], information


def _quantiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(LEVELS, below / weights.sum(), values[order])
