"""Fill each gap with its mean given the row's other columns. The response has no part in it.

A column has one of three parts:

    sources     share a normal distribution, and so fill each other
    followers   are filled by a regression on the sources, and fill nothing
    the rest    get their mean
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.gaps import normal
from fairm_stats.moments.clusters import effective_rows
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import row_chunks
from fairm_stats.numerics.ratio import ratio_or_zero

_NO_COLUMNS = np.empty(0, dtype=np.intp)
_ROUNDING = 4 * np.finfo(float).eps  # a column whose range is this share of its values is constant


@dataclass(frozen=True)
class Fill:
    """What fills the gaps of any row. It holds no rows.

    Attributes
    ----------
    mean, scale, low, high : ndarray
        Each column's mean, and the spread and the range of its observed values. A column that was
        constant has the scale 0, and one that was never observed is 0 throughout.
    sources, followers : ndarray
        The places of the k sources and of the f followers.
    covariance : ndarray, shape (k, k)
        That of the standardised sources.
    slopes : ndarray, shape (k, f)
        Those of the standardised followers on them.
    noise : ndarray
        The variance of each standardised column given all the sources.
    log_slopes : ndarray or None
        For a model with a log link, the slopes of the design columns behind its `lift`.
    """

    mean: Floats
    scale: Floats
    low: Floats
    high: Floats
    sources: Ints
    followers: Ints
    covariance: Floats
    slopes: Floats
    noise: Floats
    log_slopes: Floats | None = None

    @classmethod
    def learn(
        cls, X: Floats, weights: Floats, sources: Ints = _NO_COLUMNS, followers: Ints = _NO_COLUMNS
    ) -> Fill:
        """Learn from columns with NaN for gaps. A constant one is neither source nor follower."""
        weights = weights * effective_rows(weights) / weights.sum()
        fill = cls._of_means(X, weights)
        sources = sources[fill.scale[sources] > 0]
        shift, covariance = normal.estimate(fill._standardised(X, sources), weights)
        fill.mean[sources] += shift * fill.scale[sources]
        fill.noise[sources] = 0
        fill = replace(
            fill, sources=sources, covariance=covariance, slopes=np.zeros((len(sources), 0))
        )
        followers = followers[fill.scale[followers] > 0]
        return fill._with_followers(X, weights, followers) if len(followers) else fill

    @classmethod
    def _of_means(cls, X: Floats, weights: Floats) -> Fill:
        gaps = np.isnan(X)
        low, high = (np.nan_to_num(end.reduce(X)) for end in (np.fmin, np.fmax))
        span = np.where(high - low > _ROUNDING * np.abs(high), high - low, 0)
        observed = weights @ ~gaps
        z = np.where(gaps, 0, ratio_or_zero(X - low, span))  # from 0 to 1, so no square overflows
        mean = ratio_or_zero(weights @ z, observed)
        z = np.where(gaps, 0, z - mean)
        scale = span * np.sqrt(ratio_or_zero(weights @ z**2, observed))
        empty = np.zeros((0, 0))
        noise = np.ones(len(mean))
        return cls(
            low + span * mean, scale, low, high, _NO_COLUMNS, _NO_COLUMNS, empty, empty, noise
        )

    def _with_followers(self, X: Floats, weights: Floats, followers: Ints) -> Fill:
        """Regress each follower on the filled sources in the rows that have it, with EM's prior."""
        k = len(self.sources)
        table = np.column_stack([np.ones(len(X)), self._filled_sources(X)])
        table *= np.sqrt(weights)[:, None]
        gram = table.T @ table + np.diag(np.append(0, np.full(k, k)))
        mean = self.mean.copy()
        noise = self.noise.copy()
        slopes = np.empty((k, len(followers)))
        for place, column in enumerate(followers):
            gaps = np.isnan(X[:, column])
            target = np.nan_to_num(self._standardised(X, column)) * np.sqrt(weights)
            cross = target @ table
            solution = np.linalg.solve(gram - table[gaps].T @ table[gaps], cross)
            mean[column] += solution[0] * self.scale[column]
            slopes[:, place] = solution[1:]
            noise[column] = (target @ target - solution @ cross + k) / (weights[~gaps].sum() + k)
        return replace(self, mean=mean, followers=followers, slopes=slopes, noise=noise)

    def _standardised(self, X: Floats, columns: Ints) -> Floats:
        return (X[:, columns] - self.mean[columns]) / self.scale[columns]

    def _filled_sources(self, X: Floats) -> Floats:
        """Return the standardised sources, with each gap filled and held within its range."""
        z = self._standardised(X, self.sources)
        low, high = self._standardised(np.array([self.low, self.high]), self.sources)
        filled = normal.conditional_means(z, self.covariance)
        return np.where(np.isnan(z), filled.clip(low, high), z)

    def filled(self, X: Floats) -> Floats:
        """Return `X` or, if it has NaN, a copy without. A filled value lies in its column's range.

        An extreme value in a row would otherwise carry the row's gaps to extremes as well.
        """
        incomplete = np.flatnonzero(np.isnan(X).any(axis=1))
        if not len(incomplete):
            return X
        X = X.copy(order="F")
        for chunk in row_chunks(len(incomplete), X.shape[1]):
            rows = X[incomplete[chunk]]
            z = np.zeros(rows.shape)
            z[:, self.sources] = self._filled_sources(rows)
            z[:, self.followers] = z[:, self.sources] @ self.slopes
            expected = (self.mean + self.scale * z).clip(self.low, self.high)
            X[incomplete[chunk]] = np.where(np.isnan(rows), expected, rows)
        return X

    def completed(self, sample: Sample) -> Sample:
        """Fill a sample's design columns and any indicators, and note where the gaps were."""
        p = sample.X.shape[1]
        table = sample.predictors
        gaps = np.isnan(table)
        filled = self.of_first(table.shape[1]).filled(table)
        lift = None if self.log_slopes is None else self.of_first(p).lift(gaps[:, :p])
        return replace(sample, X=filled[:, :p], indicators=filled[:, p:], gaps=gaps, lift=lift)

    def lift(self, gaps: Mask) -> Floats:
        """Return what the doubt about each row's gaps adds to its log mean: half the variance.

        The mean of exp(eta) is exp(mean + variance / 2). Without this, a count would be too low
        where more is missing, and the slopes of whatever the gaps depend on would be biased.
        """
        if self.log_slopes is None:
            return np.zeros(len(gaps))
        return self.doubt(gaps, self.log_slopes) / 2

    def at_site(self, sample: Sample, slopes: Floats) -> Fill:
        """Move the followers' regressions to one environment's filled rows, given a fit's `slopes`.

        A proxy's level and its slope on the outcome are the site's own. So what is observed of each
        follower, less its fill, is regressed on 1 and the fit's standardised prediction.
        """
        assert sample.gaps is not None
        direction = (slopes * self.scale)[self.sources]
        direction = ratio_or_zero(direction, np.sqrt(direction @ self.covariance @ direction))
        z = self._standardised(sample.X, self.sources)
        residuals = self._standardised(sample.X, self.followers) - z @ self.slopes
        table = np.column_stack([np.ones(len(z)), z @ direction])
        changes = np.empty((2, len(self.followers)))
        for place, column in enumerate(self.followers):
            weighted = table.T * sample.row_weights * ~sample.gaps[:, column]
            gram = weighted @ table + np.eye(2)  # a prior of one row for each
            changes[:, place] = np.linalg.solve(gram, weighted @ residuals[:, place])
        mean = self.mean.copy()
        mean[self.followers] += changes[0] * self.scale[self.followers]
        return replace(self, mean=mean, slopes=self.slopes + np.outer(direction, changes[1]))

    def doubt(self, gaps: Mask, slopes: Floats) -> Floats:
        """Return the variance of each row's ``X @ slopes`` that comes from its `gaps`.

        What the sources leave of the other columns is taken to be independent.
        """
        slopes = slopes * self.scale
        variances = gaps @ (slopes**2 * self.noise)
        # A follower that is missing passes its slope on to the sources.
        in_use = np.flatnonzero(slopes[self.followers])
        followers = self.followers[in_use]
        passed_on = (gaps[:, followers] * slopes[followers]) @ self.slopes[:, in_use].T
        of_sources = slopes[self.sources] + passed_on
        return variances + normal.conditional_variances(
            gaps[:, self.sources], self.covariance, of_sources
        )

    def of_first(self, width: int) -> Fill:
        """Keep the first columns, which hold all the sources."""
        kept = self.followers < width
        return replace(
            self,
            mean=self.mean[:width],
            scale=self.scale[:width],
            low=self.low[:width],
            high=self.high[:width],
            followers=self.followers[kept],
            slopes=self.slopes[:, kept],
            noise=self.noise[:width],
        )
