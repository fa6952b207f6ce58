"""A normal prior for how one environment's regression departs from the fit.

The departure is ``a + b * eta + z @ delta``, with the fit's predictor eta and the columns z
standardised. a, b and delta have variances of their own, and delta another for unused columns.
Their marginal likelihood is kept on a grid, so that a new environment's rows can join the evidence.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fairm_stats._typing import Floats, Mask
from fairm_stats.lasso.families import Family, Linearised
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.numerics.linalg import cholesky, least_squares, rank_of, short_root

# Standard deviations, in units of the residual's, or of the link.
_LEVELS = 2.0 ** np.arange(-5, 4)
_SLOPES = 2.0 ** np.arange(-6, 1, 1.5)
_COLUMNS = 2.0 ** np.arange(-7, 1)
_UNUSED = np.array([0.25, 1.0])  # over those of the columns in use
GRID_SHAPE = (len(_UNUSED), len(_COLUMNS), len(_LEVELS), len(_SLOPES))

_SURPRISE = 0.02  # the chance that a new environment's level departs as no other's did
_LEAST_LIKELIHOOD = 1e-9  # over the greatest, so that a new environment can overturn the evidence
_PRIOR_DF = 10  # the worth of the usual dispersion, against that of a regression's residuals
_LEVEL_TOLERANCE = 1e-3  # in log-likelihood; the expansion makes up for a rough level
_ROUNDING = 1e-12


def linearised(y: Floats, eta: Floats, family: Family, event: float) -> Linearised:
    """Expand about `eta`, so that a row which is fitted with certainty has a finite residual."""
    return family.linearise(y, eta).floored(_ROUNDING * event)


def shrunk_dispersion(rss: float, df: float, usual: float) -> float:
    """Return RSS / df, with some degrees of freedom more that show the `usual` dispersion."""
    return (rss + _PRIOR_DF * usual) / (df + _PRIOR_DF)


class Likelihood(NamedTuple):
    """The log-likelihood ``-|target - root @ d|**2 / 2``, before dispersion.

    d holds the departure's coefficients on (1, z). `root` has no more rows than the environment
    has, and few more than d. `rss` and `df` are left by the environment's own regression.
    """

    root: Floats
    target: Floats
    rss: float
    df: float

    @classmethod
    def of(
        cls, table: Floats, y: Floats, eta: Floats, weights: Floats, family: Family, event: float
    ) -> "Likelihood":
        """Expand about the level that suits the rows, which is one Laplace step.

        A prior worth one `event` keeps that level finite.
        """
        precision = event if family.has_events else 0.0
        tol = _LEVEL_TOLERANCE * event
        (level,), eta = fit_glm(table[:, :1], y, eta, weights, family, precision, tol=tol)
        each = linearised(y, eta, family, event)
        # The table and, last, the working residuals, times the root of the working weights.
        rows = np.column_stack([table, each.residuals])
        rows *= np.sqrt(weights * each.information)[:, None]
        products = rows.T @ rows
        hessian = products[:-1, :-1]
        gradient = products[:-1, -1]
        rss = products[-1, -1] - gradient @ least_squares(hessian, gradient)
        df = weights.sum() * (1 - rank_of(hessian) / len(y))
        if len(rows) > len(products):
            rows = short_root(products)
        root = rows[:, :-1]
        target = rows[:, -1] + level * root[:, 0]  # d counts from `eta` as it was given
        return cls(root, target, max(rss, 0), max(df, 0))

    def dispersion(self, usual: float, family: Family) -> float:
        """Return the environment's own dispersion, shrunk towards the `usual` one."""
        return family.dispersion(shrunk_dispersion(self.rss, self.df, usual))


def evidence(
    own: Likelihood, dispersion: float, unit: float, direction: Floats, used: Mask
) -> Floats:
    """Return the log marginal likelihood on the grid of (unused, columns, level, slope).

    With A for the root and D for the variances of delta, integrating delta out gives the target
    the covariance ``V = I + A D A'``. That leaves a regression on the columns of a and b alone,
    whose cross-products are weighted by the inverse of V. With S for their prior variances, and
    M for those cross-products plus the inverse of S, minus twice the log-likelihood is

        t' V^-1 t - c' M^-1 c + log(det V det M det S)

    where t is the target, and c holds its cross-products with the two columns.
    """
    root = own.root * unit / np.sqrt(dispersion)
    of_columns = root[:, 1:]
    table = np.column_stack([root[:, 0], of_columns @ direction, own.target / np.sqrt(dispersion)])
    identity = np.eye(len(root))
    products = np.empty((3, 3, len(_UNUSED), len(_COLUMNS)))
    log_det_v = np.empty((len(_UNUSED), len(_COLUMNS)))
    for i, ratio in enumerate(_UNUSED):
        scaled = of_columns * np.where(used, 1, ratio)
        kernel = scaled @ scaled.T
        for j, sd in enumerate(_COLUMNS):
            lower = cholesky(identity + sd**2 * kernel)
            whitened = lapack.dtrtrs(lower.T, table, trans=1)[0]
            products[:, :, i, j] = whitened.T @ whitened
            log_det_v[i, j] = 2 * np.log(lower.diagonal()).sum()

    # Integrate a and b out. The last two axes run over their spreads, and t is the target.
    (aa, ab, at), (_, bb, bt), (_, _, tt) = products[..., None, None]
    aa = aa + _LEVELS[:, None] ** -2
    bb = bb + _SLOPES**-2
    determinant = np.maximum(aa * bb - ab**2, _ROUNDING * aa * bb)
    misfit = tt - (bb * at**2 - 2 * ab * at * bt + aa * bt**2) / determinant
    log_det = np.log(determinant * np.outer(_LEVELS, _SLOPES) ** 2) + log_det_v[..., None, None]
    grid = -(misfit + log_det) / 2
    return grid - grid.max()


def allowing_surprise(grid: Floats) -> Floats:
    """Mix the likelihood with a little of its mean over the level's spread, and give it a floor."""
    likelihood = np.exp(grid - grid.max())
    any_level = likelihood.mean(axis=2, keepdims=True)
    return np.log(likelihood + _SURPRISE * any_level + _LEAST_LIKELIHOOD).astype(np.float32)


def _spreads(grid: Floats, overlap: float) -> Floats:
    """Return the posterior geometric means of the spreads of a, b, and both kinds of delta.

    Along eta, the variance is var(b) + `overlap` var(delta). With few columns the evidence fixes
    that sum but neither part, and each part alone has a small geometric mean. So b gets what delta
    leaves of the sum's.
    """
    weights = np.exp(grid - grid.max(), dtype=float)
    ratio, columns, level, slope = np.meshgrid(_UNUSED, _COLUMNS, _LEVELS, _SLOPES, indexing="ij")
    along_eta = np.sqrt(slope**2 + overlap * columns**2)
    logs = np.log([level, along_eta, columns, columns * ratio])
    spreads = np.exp(np.tensordot(logs, weights, 4) / weights.sum())
    spreads[1] = np.sqrt(max(spreads[1] ** 2 - overlap * spreads[2] ** 2, 0))
    return spreads


def prior_root(grid: Floats, unit: float, direction: Floats, used: Mask, overlap: float) -> Floats:
    """Return L, such that the departure's coefficients are L times standard normals."""
    level, slope, of_used, of_unused = unit * _spreads(grid, overlap)
    own = np.diag(np.append(level, np.where(used, of_used, of_unused)))
    return np.column_stack([own, slope * np.append(0, direction)])
