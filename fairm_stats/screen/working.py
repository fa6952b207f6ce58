"""A regression of any family as weighted least squares, and tests of its residuals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import Y, group_scatters, group_sums
from fairm_stats.numerics.linalg import ridge_solve
from fairm_stats.numerics.ratio import ratio_or_zero
from fairm_stats.screen import homogeneity
from fairm_stats.screen.findings import Bonferroni

# These two are in events, so that the unit of a rate does not matter.
_PRIOR = 0.1  # the precision that keeps a coefficient, or the level of an environment, finite
_TOLERANCE = 0.01  # a gain in log-likelihood too small for another Newton step
_LEAST_INFORMATION = 1e-4  # of the average row's; bounds a working residual
_CONFIRMED_BELOW = 0.1  # larger p-values decide nothing, and confirming could only raise them


class DesignEffects(NamedTuple):
    """The variances of the environments' estimates, over those from independent, equal rows."""

    slopes: float
    levels: float


class ResidualTests(NamedTuple):
    """P-values for one mean, variance and covariance with the fitted values in all environments."""

    mean: float
    variance: float
    covariance: float


class _Residuals(NamedTuple):
    """Least squares with common slopes, and an intercept for each environment.

    Attributes
    ----------
    residuals, fitted : ndarray, shape (rows,)
        Both are centred within environments.
    levels, mass : ndarray, shape (K,)
        Each environment's intercept, less their weighted mean; and its weight.
    squares, products : ndarray, shape (K,)
        Its weighted sums of ``residuals**2`` and of ``residuals * fitted``.
    """

    residuals: Floats
    fitted: Floats
    levels: Floats
    mass: Floats
    squares: Floats
    products: Floats


@dataclass(frozen=True)
class Working:
    """The least-squares problem of one step of IRLS.

    Attributes
    ----------
    moments : Moments
        Those of the columns.
    response, curvature : ndarray or None
        The working response, standardised, and the working weights, with a mean of 1. A linear
        model needs neither.
    floor : float
        The residual variance on that scale if the family fixes it, and else 0. Pearson's estimate
        of it falls to 0 where classes are separable.
    """

    moments: Moments
    response: Floats | None = None
    curvature: Floats | None = None
    floor: float = 0.0

    @classmethod
    def of(cls, moments: Moments, family: Family, columns: Ints) -> "Working":
        """Linearise about a fit on `columns` that has an intercept for each environment.

        With a common intercept, a different share of events would look like different slopes.
        """
        if family.is_linear:
            return cls(moments)
        moments = moments.as_drawn()  # sums of the working response come from the rows
        eta = _predictor_with_levels(moments, family, columns)
        rows = family.linearise(moments.y, eta)
        rows = rows.floored(_LEAST_INFORMATION * rows.information.mean())
        response = eta - moments.offset + rows.residuals

        mean_information = moments.mass @ rows.information / moments.n
        curvature = rows.information / mean_information
        shares = moments.mass * curvature / moments.n
        response -= shares @ response
        variance = shares @ response**2
        floor = 0.0 if family.has_dispersion else 1 / (mean_information * variance)
        return cls(moments, response / np.sqrt(variance), curvature, floor)

    def rows(self, columns: Ints) -> Floats:
        """Return the columns and, last, the response."""
        table = self.moments.rows(np.append(columns, Y))
        if self.response is not None:
            table[:, -1] = self.response
        return table

    def means(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return each environment's total weight, and its means of `rows`."""
        moments = self.moments
        if self.curvature is None:
            return moments.sizes, moments.env_means(np.append(columns, Y))
        weights = moments.mass * self.curvature
        mass = np.bincount(moments.env, weights)
        return mass, group_sums(self.rows(columns), moments.env, len(mass), weights) / mass[:, None]

    def scatters(self, columns: Ints) -> Iterator[Floats]:
        """Yield each environment's products of `rows` about those means."""
        moments = self.moments
        if self.curvature is None:
            return moments.each_env_scatter(np.append(columns, Y))
        return group_scatters(self.rows(columns), moments.env, moments.mass * self.curvature)

    def scatter_between(self, columns: Ints) -> Floats:
        """Return the weighted products of those means about the pooled ones."""
        mass, means = self.means(columns)
        gaps = means - mass @ means / mass.sum()
        return (gaps.T * mass) @ gaps

    def residual_p_values(self, columns: Ints) -> ResidualTests:
        """Apply the test in `homogeneity` to the residuals of least squares on `columns`.

        With r centred in each environment, whose level is a, the quantities are r + a, r**2 and r
        times the fitted value. Each is multiplied by the working weight.
        """
        moments = self.moments
        sizes = moments.sizes
        fit = self._residuals(columns)
        r, fitted = homogeneity.rescaled(np.column_stack([fit.residuals, fit.fitted]), moments).T
        u = np.column_stack([fit.residuals + fit.levels[moments.env], r**2, r * fitted])
        if self.curvature is not None:
            u *= self.curvature[:, None]

        variances = moments.variance_of(u)
        of_mean = np.maximum(variances[0], self.floor)
        sums = np.column_stack([fit.squares, fit.products])
        gaps = np.column_stack(
            [
                homogeneity.standard_gaps(fit.levels * fit.mass / sizes, of_mean, sizes),
                homogeneity.covariance_gaps(sums, variances[1:], moments),
            ]
        )
        tests = Bonferroni(moments, _CONFIRMED_BELOW, share=1.0, count=1)
        statistics = tests.statistics(gaps, lambda at: u[:, at])
        return ResidualTests(*homogeneity.p_value(statistics, sizes).tolist())

    def design_effects(self, columns: Ints) -> DesignEffects:
        """Compare the sandwich variance of each score, sum(w x r), with sigma**2 sum(w x**2).

        x is a column centred within environments, or 1 for the level. No ratio counts as under 1,
        and the slopes get the mean of theirs.
        """
        moments = self.moments
        if not moments.needs_robust_variances:
            return DesignEffects(1.0, 1.0)
        fit = self._residuals(columns)
        curvature = np.ones(len(moments.env)) if self.curvature is None else self.curvature
        _, means = self.means(columns)
        x = self.rows(columns)
        x -= means[moments.env]
        x[:, -1] = 1  # the level takes the response's place

        scores = x * (curvature * fit.residuals)[:, None]
        sandwich = homogeneity.variances_of_totals(scores, moments).sum(axis=0)
        usual = fit.squares.sum() / moments.n * ((moments.mass * curvature) @ x**2)
        effects = np.maximum(ratio_or_zero(sandwich, usual), 1)
        slopes = float(effects[:-1].mean()) if len(columns) else 1.0
        return DesignEffects(slopes, float(effects[-1]))

    def _residuals(self, columns: Ints) -> _Residuals:
        within = reduce(add, self.scatters(columns))
        slopes = ridge_solve(within[:-1, :-1], within[:-1, -1])
        to_residual = np.append(-slopes, 1)
        to_fitted = np.append(slopes, 0)
        with_residual = np.array([to_residual @ scatter for scatter in self.scatters(columns)])

        mass, means = self.means(columns)
        levels = means @ to_residual
        rows = self.rows(columns)
        return _Residuals(
            residuals=rows @ to_residual - levels[self.moments.env],
            fitted=rows @ to_fitted - (means @ to_fitted)[self.moments.env],
            levels=levels - mass @ levels / mass.sum(),
            mass=mass,
            squares=with_residual @ to_residual,
            products=with_residual @ to_fitted,
        )


def _predictor_with_levels(moments: Moments, family: Family, columns: Ints) -> Floats:
    """Return eta from a GLM with an intercept for each environment, under a weak normal prior."""
    event = family.one_event(moments.y)
    start = moments.offset + family.level(moments.y, moments.offset, moments.mass)
    _, eta = fit_glm(
        moments.rows(columns),
        moments.y,
        start,
        moments.mass,
        family,
        precision=_PRIOR * event,
        groups=moments.env,
        tol=_TOLERANCE * event,
    )
    return eta
