"""How much a regression differs among environments."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sums import Y
from fairm_stats.screen import homogeneity
from fairm_stats.screen.findings import Bonferroni

SIGNIFICANT = 3  # standard errors of a drift
_RIDGE = 1e-6  # lets an environment have fewer rows than columns
_CONFIRMED_BELOW = 0.1  # larger p-values decide nothing, and confirming could only raise them


@dataclass(frozen=True)
class Change:
    """What adding columns does to least squares, in shares of var(y).

    Attributes
    ----------
    risk : float
        The residual variance within environments afterwards.
    gain : float
        How far that fell.
    slope_drift : float
        How much further it would fall if each environment had its own slopes for these columns
        or, if more, the rise in what separate slopes for all columns would gain.
    level_drift : float
        The rise, if any, in the residual variance between environments. A fall earns nothing,
        as a mere effect of y can explain y's level.
    noise : float
        The standard error of `drift` when the regression is the same everywhere.
    """

    risk: float
    gain: float
    slope_drift: float
    level_drift: float
    noise: float

    @property
    def drift(self) -> float:
        """Both kinds of drift together."""
        return self.slope_drift + self.level_drift


class Regressions:
    """Least squares on `base` and subsets of `extra`, corrected for degrees of freedom."""

    def __init__(self, moments: Moments, base: Ints, extra: Ints) -> None:
        self._n_envs = len(moments.sizes)
        self._place = {int(column): i for i, column in enumerate(extra)}
        means, scatter = moments.env_scatter(np.concatenate([base, extra, [Y]]))
        within = scatter.sum(axis=0)
        # One regression in each environment, one with shared slopes, and one fully pooled.
        grams = np.concatenate([scatter, [within, within + (means.T * moments.sizes) @ means]])
        self._grams, ranks = _partial_out(grams, len(base))
        self._df = np.r_[moments.sizes - 1, moments.n - self._n_envs, moments.n - 1] - ranks

    def change(self, present: Iterable[int], added: Iterable[int]) -> Change:
        """Describe adding the columns `added` to the base and those `present`."""
        old, new = ([self._place[column] for column in group] for group in (present, added))
        at = np.array([*old, *new, -1])
        grams, old_ranks = _partial_out(self._grams[:, at[:, None], at], len(old))
        # A last regression shares the added slopes and leaves the others to each environment.
        rss, ranks = _partial_out(np.concatenate([grams, [grams[:-2].sum(axis=0)]]), len(new))
        before = _Variances.of(grams[:, -1, -1], self._df - old_ranks)
        after = _Variances.of(rss[:-1, 0, 0], self._df - old_ranks - ranks[:-1])
        freedom = max(ranks[:-3].sum() - ranks[-1], 0)
        spare = max((self._df - old_ranks)[:-2].sum() - ranks[-1], 1)
        # Drift cannot be negative; a noisy estimate that is must not be blamed on the new columns.
        return Change(
            risk=after.shifted,
            gain=before.shifted - after.shifted,
            slope_drift=max(
                rss[-1, 0, 0] / spare - after.separate,
                after.shifted - after.separate - max(before.shifted - before.separate, 0),
            ),
            level_drift=max(
                after.pooled - after.shifted - max(before.pooled - before.shifted, 0), 0
            ),
            noise=max(after.shifted, 1e-9) * np.sqrt(2 * (freedom + self._n_envs - 1)) / spare,
        )

    def chow_test(self, columns: Iterable[int]) -> tuple[float, float]:
        """Return the p-value for one regression everywhere, and its residual variance."""
        at = np.array([*(self._place[column] for column in columns), -1])
        rss, ranks = _partial_out(self._grams[:, at[:, None], at], len(at) - 1)
        df = self._df - ranks
        variances, spare = _Variances.of(rss[:, 0, 0], df), df[:-2].sum()
        if spare < 1:
            return 0.0, variances.pooled  # with no rows to spare, nothing vouches for the set
        freedom = df[-1] - spare
        between = max(variances.pooled * df[-1] - variances.separate * spare, 0) / freedom
        ratio = between / max(variances.separate, 1e-8)
        return float(special.fdtrc(freedom, spare, ratio)), variances.pooled


class _Variances(NamedTuple):
    """Residual variances with nothing, the slopes, or everything shared among environments."""

    separate: float
    shifted: float
    pooled: float

    @classmethod
    def of(cls, rss: Floats, df: Floats) -> "_Variances":
        shifted, pooled = rss[-2:] / np.maximum(df[-2:], 1)
        spare = df[:-2].sum()
        return cls(rss[:-2].sum() / spare if spare >= 1 else shifted, shifted, pooled)


def _partial_out(grams: Floats, k: int) -> tuple[Floats, Floats]:
    """Regress the first `k` variables out of each Gram matrix; also return their ranks."""
    inverse = np.linalg.inv(grams[:, :k, :k] + _RIDGE * np.eye(k))
    rest = grams[:, k:, k:] - grams[:, k:, :k] @ inverse @ grams[:, :k, k:]
    return rest, k - _RIDGE * np.einsum("ejj->e", inverse)


def residual_p_values(moments: Moments, columns: Ints) -> Floats:
    """Test that residuals have one mean, one variance and one covariance with the fitted values.

    The residuals are those of least squares on `columns`, with an intercept for each environment.
    """
    index = np.append(columns, Y)
    means, scatter = moments.env_scatter(index)
    within = scatter.sum(axis=0)
    slopes = np.linalg.solve(within[:-1, :-1] + _RIDGE * np.eye(len(columns)), within[:-1, -1])
    weights = np.column_stack([np.append(-slopes, 1), np.append(slopes, 0)])
    values, scaling = moments.rows(index) @ weights, means @ weights
    centred = values - scaling[moments.env]
    spreads = scatter @ weights[:, 0] @ weights / np.maximum(moments.sizes - 1, 1)[:, None]
    u = np.column_stack([values[:, 0], centred[:, :1] * centred])
    by_env = np.column_stack([scaling[:, 0], spreads])
    gaps = homogeneity.standard_gaps(by_env, u.var(axis=0), moments.sizes)
    alone = Bonferroni(moments.sizes, _CONFIRMED_BELOW, 1.0, 1)
    statistics = alone.statistics(gaps, lambda at: u[:, at])
    return homogeneity.p_value(statistics, moments.sizes)
