"""A regression of any family as weighted least squares, and tests of its residuals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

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

_PRIOR = 0.1  # the precision that keeps a coefficient, or the level of an environment, finite
_LEAST_INFORMATION = 1e-4  # of the average row's; bounds a working residual
_CONFIRMED_BELOW = 0.1  # larger p-values decide nothing, and confirming could only raise them


@dataclass(frozen=True)
class Working:
    """The working response and weights of one fit; both are None for a linear model.

    `floor` is the residual variance of a binary response, which is known. Pearson's estimate of it
    falls to 0 where the classes are separable.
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
        y, mass, unit = moments.y, moments.mass, family.one_event(moments.y)
        start = moments.offset + family.level(y, moments.offset, mass)
        eta = fit_glm(
            moments.rows(columns), y, start, mass, family, _PRIOR * unit, moments.env, 0.01 * unit
        )[1]
        rows = family.linearise(y, eta)
        rows = rows.floored(_LEAST_INFORMATION * rows.information.mean())
        curvature = rows.information
        response = eta - moments.offset + rows.residuals
        average = mass @ curvature / moments.n
        weights = mass * curvature / (average * moments.n)
        response -= weights @ response
        variance = weights @ response**2
        floor = 0.0 if family.has_dispersion else 1 / (average * variance)
        return cls(moments, response / np.sqrt(variance), curvature / average, floor)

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

    def _residuals(self, columns: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the weights, means, scatters and rows of the residuals and the fitted values."""
        mass, means = self.means(columns)
        within = reduce(add, self.scatters(columns))
        slopes = ridge_solve(within[:-1, :-1], within[:-1, -1])
        weights = np.column_stack([np.append(-slopes, 1), np.append(slopes, 0)])
        scatters = np.array([weights.T @ scatter @ weights for scatter in self.scatters(columns)])
        return mass, means @ weights, scatters, self.rows(columns) @ weights

    def residual_p_values(self, columns: Ints) -> Floats:
        """Test that residuals have one mean, variance and covariance with the fitted values.

        They are those of least squares on `columns`, with an intercept for each environment.
        """
        moments, sizes = self.moments, self.moments.sizes
        mass, levels, scatter, values = self._residuals(columns)
        centred, level = values - levels[moments.env], mass @ levels[:, 0] / mass.sum()
        u = np.column_stack([values[:, 0] - level, centred[:, :1] * centred])
        u *= 1 if self.curvature is None else self.curvature[:, None]
        spreads = scatter[:, 0] / np.maximum(sizes - 1, 1)[:, None]
        by_env = np.column_stack([(levels[:, 0] - level) * mass / sizes, spreads])
        tests = Bonferroni(moments, _CONFIRMED_BELOW, 1.0, 1)
        variance = np.maximum(moments.variance_of(u), [self.floor, 0, 0])
        gaps = homogeneity.standard_gaps(by_env, variance, sizes)
        return homogeneity.p_value(tests.statistics(gaps, lambda at: u[:, at]), sizes)

    def design_effects(self, columns: Ints) -> tuple[float, float]:
        """Return how many times noisier than usual the environments' slopes and levels are."""
        moments = self.moments
        if not moments.needs_robust_variances:
            return 1.0, 1.0
        _, levels, scatter, values = self._residuals(columns)
        curvature = np.ones(len(values)) if self.curvature is None else self.curvature
        z = self.rows(columns)
        z -= self.means(columns)[1][moments.env]
        z[:, -1] = 1
        usual = (moments.mass * curvature) @ z**2 * scatter[:, 0, 0].sum() / moments.n**2
        u = z * (curvature * (values[:, 0] - levels[moments.env, 0]))[:, None]
        own = homogeneity.variances_of_totals(u, moments).sum(axis=0) / moments.n
        effects = np.maximum(ratio_or_zero(own, usual), 1)
        return float(effects[:-1].mean()) if len(columns) else 1.0, float(effects[-1])
