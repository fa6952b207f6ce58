"""A normal prior for how one environment's regression departs from the fit.

The departure is ``a + b * eta + z @ delta``, with the fit's predictor eta and the columns z
standardised. a, b and delta have variances of their own, and delta another for unused columns.
Their marginal likelihood is kept on a grid, so that a new environment's rows can join the evidence.
"""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Mask
from fairm_stats.lasso.families import BINOMIAL, GAUSSIAN, Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.lasso.solver import least_squares, rank_of

# Standard deviations, in units of the residual's, or of the link.
_LEVELS = 2.0 ** np.arange(-5, 4)
_SLOPES = 2.0 ** np.arange(-6, 1, 1.5)
_COLUMNS = 2.0 ** np.arange(-7, 1)
_UNUSED = np.array([0.25, 1.0])  # over those of the columns in use
_SURPRISE = 0.02
_PRIOR_ROWS = 10  # the worth of the training dispersion, in rows of the new environment


class Likelihood(NamedTuple):
    """A quadratic log-likelihood of the departure's coefficients on (1, z), before dispersion.

    `rss` and `df` are left by the environment's own regression.
    """

    gradient: Floats
    hessian: Floats
    rss: float
    df: float

    @classmethod
    def of(
        cls, table: Floats, y: Floats, eta: Floats, weights: Floats, family: Family, event: float
    ) -> "Likelihood":
        """Expand about the level that suits the rows, which is one Laplace step.

        A prior worth one `event` keeps that level finite.
        """
        precision = 0.0 if family is GAUSSIAN else event
        (level,), eta = fit_glm(table[:, :1], y, eta, weights, family, precision, tol=1e-3 * event)
        mu = family.mean(eta)
        variance = np.maximum(family.variance(mu), 1e-12 * event)
        gradient, hessian = (weights * (y - mu)) @ table, (table.T * weights * variance) @ table
        rss = weights @ ((y - mu) ** 2 / variance) - gradient @ least_squares(hessian, gradient)
        df = weights.sum() * (1 - rank_of(hessian) / len(y))
        return cls(gradient + level * hessian[0], hessian, max(rss, 0), max(df, 0))

    def dispersion(self, usual: float, family: Family) -> float:
        """Return the environment's own dispersion, shrunk towards the `usual` one."""
        own = (_PRIOR_ROWS * usual + self.rss) / (_PRIOR_ROWS + self.df)
        return 1.0 if family is BINOMIAL else own


def evidence(
    own: Likelihood, dispersion: float, unit: float, direction: Floats, used: Mask
) -> Floats:
    """Return the log marginal likelihood on the grid of (unused, columns, level, slope)."""
    g, h = own.gradient * unit / dispersion, own.hessian * unit**2 / dispersion
    both = np.column_stack([np.eye(len(g))[0], np.append(0, direction)])
    products = np.column_stack([h @ both, g])
    grid = np.empty((len(_UNUSED), len(_COLUMNS), len(_LEVELS), len(_SLOPES)))
    for i, ratio in enumerate(_UNUSED):
        scale = np.where(used, 1, ratio)
        values, axes = np.linalg.eigh(h[1:, 1:] * np.outer(scale, scale))
        values, turned = np.maximum(values, 0), axes.T @ (products[1:] * scale[:, None])
        for j, sd in enumerate(_COLUMNS):
            # Integrate delta out, which leaves a problem in a and b alone.
            taken = (turned.T / (values + sd**-2)) @ turned
            (aa, ab, ga), (_, bb, gb) = both.T @ products - taken[:2]
            aa, bb = max(aa, 0) + _LEVELS[:, None] ** -2, max(bb, 0) + _SLOPES**-2
            determinant = np.maximum(aa * bb - ab**2, 1e-12 * aa * bb)
            fit = taken[2, 2] + (bb * ga**2 - 2 * ab * ga * gb + aa * gb**2) / determinant
            size = (
                np.log(determinant * np.outer(_LEVELS, _SLOPES) ** 2)
                + np.log1p(sd**2 * values).sum()
            )
            grid[i, j] = (fit - size) / 2
    return grid - grid.max()


def allowing_surprise(grid: Floats) -> Floats:
    """Leave a small chance that a new environment's level departs as no other's did."""
    weights = np.exp(grid - grid.max())
    return np.log(weights + _SURPRISE * weights.mean(axis=2, keepdims=True) + 1e-9).astype(
        np.float32
    )


def _spreads(grid: Floats) -> Floats:
    """Return the posterior geometric means of the spreads of a, b, and both kinds of delta."""
    weights = np.exp(grid - grid.max(), dtype=float)
    ratio, columns, level, slope = np.meshgrid(_UNUSED, _COLUMNS, _LEVELS, _SLOPES, indexing="ij")
    logs = np.log([level, slope, columns, columns * ratio])
    return np.exp(np.tensordot(logs, weights, 4) / weights.sum())


def prior_root(grid: Floats, unit: float, direction: Floats, used: Mask) -> Floats:
    """Return L, such that the departure's coefficients are L times standard normals."""
    level, slope, *columns = unit * _spreads(grid)
    own = np.diag(np.append(level, np.where(used, *columns)))
    return np.column_stack([own, slope * np.append(0, direction)])
