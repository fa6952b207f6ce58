"""The first and second moments in each environment, from which all about proxies follows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import Y, group_scatters, group_sums
from fairm_stats.numerics.linalg import on_support
from fairm_stats.screen.terms import Terms
from fairm_stats.screen.working import Working

FLAT = 1e-9  # a standardised variance below this is rounding
_LEAST_VARIANCE = 0.01  # of the mean; added to each, or one exact fit would outweigh all the rest
# In the search, an environment counts for no more than this many of the median one. It keeps many
# rows at least, or a few tiny environments would leave nothing to go by.
_MOST_TIMES_MEDIAN = 10
_MANY_ROWS = 500


class LeastSquares(NamedTuple):
    """A regression of y on some columns. Slopes are 0 for the other columns.

    Attributes
    ----------
    slopes, risk, level_error
        With one intercept: the slopes, the mean squared residual, and the part of that which lies
        in the environments' mean residuals.
    slopes_within, risk_within
        With an intercept for each environment: beta and sigma**2.
    bartlett
        Bartlett's statistic per row, for the environments' variances of those residuals: the log
        of their mean, less the mean of their logs.
    """

    slopes: Floats
    risk: float
    level_error: float
    slopes_within: Floats
    risk_within: float
    bartlett: float


@dataclass(frozen=True)
class Covariances:
    """Moments of m standardised columns and, last, the standardised response y.

    Attributes
    ----------
    columns, terms : ndarray, shape (m,)
        The design columns, and the term of each.
    sizes : ndarray, shape (K,)
        The number of independent rows that each environment is worth.
    means : ndarray, shape (K, m + 1)
        About the pooled means.
    by_env : ndarray, shape (K, m + 1, m + 1)
        The covariance matrix in each environment.
    """

    columns: Ints
    terms: Ints
    sizes: Floats
    means: Floats
    by_env: Floats

    @classmethod
    def of(cls, moments: Moments, terms: Terms, chosen: Mask) -> "Covariances":
        """Collect the `chosen` terms. Weights and clusters lower the sizes by the design effect."""
        columns = terms.to_fit(chosen)
        means, scatter = moments.env_scatter(np.append(columns, Y))
        design_effect = max(Working(moments).design_effects(columns))
        return cls(
            columns=columns,
            terms=terms.of[columns],
            sizes=moments.sizes / design_effect,
            means=means,
            by_env=scatter / moments.sizes[:, None, None],
        )

    def in_rows(self, moments: Moments, rows: Ints) -> "Covariances":
        """Collect the same columns from some of the rows, in the environments that have any."""
        z = moments.rows(np.append(self.columns, Y), rows)
        present, env = np.unique(moments.env[rows], return_inverse=True)
        weights = moments.mass[rows]
        totals = np.bincount(env, weights)
        return Covariances(
            columns=self.columns,
            terms=self.terms,
            sizes=totals * (self.sizes / moments.sizes)[present],
            means=group_sums(z, env, len(present), weights) / totals[:, None],
            by_env=np.array(list(group_scatters(z, env, weights))) / totals[:, None, None],
        )

    def evened(self) -> "Covariances":
        """Limit the weight of a huge environment, which would hide how the others differ."""
        sizes = np.minimum(self.sizes, max(_MOST_TIMES_MEDIAN * np.median(self.sizes), _MANY_ROWS))
        if np.array_equal(sizes, self.sizes):
            return self
        return replace(self, sizes=sizes, means=self.means - sizes @ self.means / sizes.sum())

    def without(self, dropped: Mask) -> "Covariances":
        """Leave out the marked columns."""
        rest = np.append(~dropped, True)
        return Covariances(
            columns=self.columns[~dropped],
            terms=self.terms[~dropped],
            sizes=self.sizes,
            means=self.means[:, rest],
            by_env=self.by_env.compress(rest, axis=1).compress(rest, axis=2),
        )

    def of_terms(self, terms: frozenset[int]) -> Mask:
        """Mark the columns of some terms."""
        return np.array([term in terms for term in self.terms.tolist()], dtype=bool)

    @cached_property
    def shares(self) -> Floats:
        """Each environment's share of the rows."""
        return self.sizes / self.sizes.sum()

    @cached_property
    def y_variances(self) -> Floats:
        """var(y) in each environment; 0 where y is constant."""
        variances = self.by_env[:, -1, -1]
        return np.where(variances > FLAT, variances, 0.0)

    @cached_property
    def slopes_on_y(self) -> Floats:
        """cov(x, y) / var(y) for each environment and column; 0 where y is constant."""
        variances = np.where(self.y_variances > 0, self.y_variances, np.inf)
        return self.by_env[:, :, -1] / variances[:, None]

    @cached_property
    def within(self) -> Floats:
        """The covariance matrix within environments."""
        return np.tensordot(self.shares, self.by_env, axes=1)

    @cached_property
    def pooled(self) -> Floats:
        """The covariance matrix of all rows together."""
        return self.within + (self.means.T * self.shares) @ self.means

    @cached_property
    def given_y(self) -> Floats:
        """What remains of `within` once each environment has its own regression on y."""
        explained = (self.slopes_on_y.T * self.shares * self.y_variances) @ self.slopes_on_y
        return self.within - explained

    def regress_y(self, used: Mask) -> LeastSquares:
        """Regress y on the marked columns."""
        (places,) = used.nonzero()
        slopes = on_support(self.pooled, self.pooled[:-1, -1], places)
        slopes_within = on_support(self.within, self.within[:-1, -1], places)
        mean_residuals = self.means[:, -1] - self.means[:, :-1] @ slopes
        risk_within = max(self.within[-1, -1] - slopes_within @ self.within[:-1, -1], FLAT)
        residual = np.concatenate([-slopes_within, [1.0]])
        variances = np.maximum(self.by_env @ residual @ residual, 0)
        variances += _LEAST_VARIANCE * risk_within + FLAT
        return LeastSquares(
            slopes=slopes,
            risk=max(self.pooled[-1, -1] - slopes @ self.pooled[:-1, -1], FLAT),
            level_error=float(self.shares @ mean_residuals**2),
            slopes_within=slopes_within,
            risk_within=risk_within,
            bartlett=float(np.log(self.shares @ variances) - self.shares @ np.log(variances)),
        )

    @cached_property
    def on_all(self) -> LeastSquares:
        """The regression of y on all the columns."""
        return self.regress_y(np.ones(len(self.columns), dtype=bool))
