"""How much a regression differs among environments, for many sets of terms at once.

Least squares is fitted three ways: pooled (residual variance R), with an intercept for each
environment (W), and with all coefficients for each (V). Slope drift is W - V and level drift is
R - W. All are corrected for degrees of freedom, and are shares of the response's variance.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.numerics.linalg import RIDGE, ridge_solve
from fairm_stats.screen.working import Working

SIGNIFICANT = 3  # standard errors of a drift
_ENOUGH_DF = 30  # an environment with this many counts in full towards the noise

TermSet = frozenset[int]


class Drift(NamedTuple):
    """The three regressions on one set of terms or, in arrays, on several.

    Attributes
    ----------
    risk, risk_within
        R and W, raised to what new rows would give, as by Mallows' Cp.
    of_slopes, of_levels
        What each drift has beyond three standard errors.
    raw_slopes
        The slope drift itself.
    columns
        The rank of the set.
    chow
        Chow's F statistic and its degrees of freedom.
    variance
        R.
    rows
        The number of independent rows.
    """

    risk: Any
    risk_within: Any
    of_slopes: Any
    of_levels: Any
    raw_slopes: Any
    columns: Any
    chow: Any
    variance: Any
    rows: Any

    @property
    def total(self) -> Any:
        """Both kinds of drift together."""
        return self.of_slopes + self.of_levels

    @property
    def p_value(self) -> float:
        """The p-value of Chow's test for one regression everywhere."""
        ratio, freedom, spare = self.chow
        return float(special.fdtrc(freedom, spare, ratio)) if spare >= 1 else 0.0


def drift_of(working: Working, columns: Ints) -> Drift:
    """Describe the regressions on one set of columns, holding one environment's at a time."""
    mass, means = working.means(columns)
    means = means - mass @ means / mass.sum()
    within, fits = np.zeros((len(columns) + 1,) * 2), []
    for scatter in working.scatters(columns):
        within += scatter
        fits.append(_rss_and_rank(scatter))
    fits += [_rss_and_rank(within), _rss_and_rank(within + (means.T * mass) @ means)]
    rss, ranks = np.array(fits).T[:, :, None]
    found = _describe(rss, ranks, working, working.design_effects(columns))
    return Drift(*(part[..., 0] for part in found))


def _rss_and_rank(scatter: Floats) -> tuple[float, float]:
    """Regress the last column on those that vary. The rank is the trace of the hat matrix."""
    used = np.flatnonzero(scatter.diagonal()[:-1] > RIDGE**2)
    cross = scatter[used, -1]
    inverse, slopes = _regress(scatter[used][None, :, used], cross[None, :, None])
    rss = scatter[-1, -1] - cross @ slopes[0, :, 0]
    return max(rss, 0), len(used) - RIDGE * np.trace(inverse[0])


class Regressions:
    """Least squares on the columns `base` and on any set of the terms in `extra`."""

    def __init__(self, working: Working, base: Ints, extra: Mapping[int, Ints]) -> None:
        self.terms = list(extra)
        widths = np.array([len(columns) for columns in extra.values()], dtype=np.intp)
        self._owner, starts = np.repeat(np.arange(len(extra)), widths), np.cumsum(widths) - widths
        self._by_width = [
            (widths == w, starts[widths == w, None] + np.arange(w)) for w in np.unique(widths)
        ]
        columns = np.concatenate([base, *extra.values()])
        mass, means = working.means(columns)
        scatter = np.array(list(working.scatters(columns)))
        means = means - mass @ means / mass.sum()
        within = scatter.sum(axis=0)
        grams = np.concatenate([scatter, [within, within + (means.T * mass) @ means]])
        k = len(base)
        inverse, slopes = _regress(grams[:, :k, :k], grams[:, :k, k:])
        self._grams = grams[:, k:, k:] - grams[:, k:, :k] @ slopes
        self._ranks = k - RIDGE * np.einsum("ejj->e", inverse)
        self._effects = working.design_effects(columns)
        self._working = working
        self._known: dict[TermSet, Drift] = {}

    def of(self, chosen: TermSet) -> Drift:
        """Describe one set."""
        return self.at(chosen, -1)

    def at(self, chosen: TermSet, place: int) -> Drift:
        """Describe one of the sets `around` another."""
        return Drift(*(part[..., place] for part in self.around(chosen)))

    def around(self, chosen: TermSet) -> Drift:
        """Describe the sets that differ from `chosen` by each of `terms` and, last, that set."""
        if chosen not in self._known:
            self._known[chosen] = _describe(*self._sweep(chosen), self._working, self._effects)
        return self._known[chosen]

    def _sweep(self, chosen: TermSet) -> tuple[Floats, Floats]:
        """Return the residual sums of squares and the ranks, by regression and set."""
        inside = np.array([term in chosen for term in self.terms], dtype=bool)
        s = np.flatnonzero(inside[self._owner])
        block = self._grams[:, s]
        inverse, slopes = _regress(block[:, :, s], block)
        swept = self._grams - block.transpose(0, 2, 1) @ slopes
        rss = np.repeat(swept[:, -1:, -1], len(inside) + 1, axis=1)
        ranks = (self._ranks + len(s) - RIDGE * np.einsum("ejj->e", inverse))[:, None] + 0 * rss
        # Once the chosen columns' entries are those of the inverse, dropping mirrors adding. A
        # rank is the trace of the ridge's hat matrix, and `growth` gives the inverse's share of it.
        identity = np.eye(len(self._owner) + 1)
        swept += RIDGE * identity
        swept[:, s[:, None], s], swept[:, s, -1], slopes[:, :, s] = (
            inverse,
            slopes[:, :, -1],
            inverse,
        )
        identity[s, s] = 0
        growth = slopes.transpose(0, 2, 1) @ slopes + identity
        for terms, at in self._by_width:
            own, sign = (slice(None), at[:, :, None], at[:, None]), np.where(inside[terms], -1, 1)
            pivot = 1 / swept[own] if at.shape[1] == 1 else np.linalg.inv(swept[own])
            link = swept[:, at, -1]
            rss[:, :-1][:, terms] -= sign * np.einsum("etj,etjk,etk->et", link, pivot, link)
            trace = (pivot * growth[own]).sum(axis=(2, 3))
            ranks[:, :-1][:, terms] += sign * (at.shape[1] - RIDGE * trace)
        return np.maximum(rss, 0), ranks


def _describe(rss: Floats, ranks: Floats, working: Working, design_effects: Any) -> Drift:
    """Describe sets by their sums of squares and ranks: in each environment, within, and pooled."""
    sizes = working.moments.sizes
    rows = np.r_[sizes - 1, sizes.sum() - len(sizes), sizes.sum() - 1]
    independent_rows = float(sizes.sum()) / max(design_effects)
    df = np.maximum(rows[:, None] - ranks, 0)
    spare, own = df[:-2].sum(axis=0), rss[:-2].sum(axis=0)
    within, pooled = rss[-2:] / np.maximum(df[-2:], 1)
    separate = np.where(spare >= 1, own / np.maximum(spare, 1), within)
    usual = np.maximum([separate, within], working.floor)
    # The noise follows the root mean square of the environments' residual variances.
    counts = np.minimum(df[:-2], _ENOUGH_DF)
    squares = (counts * rss[:-2] ** 2 / np.maximum(df[:-2] * (df[:-2] + 2), 1)).sum(axis=0)
    noise = np.maximum(np.sqrt(squares / np.maximum(counts.sum(axis=0), 1)), usual) + 1e-9

    # In each of these the first row is for the slopes, and the second for the levels.
    gains = np.array([rss[-2] - own, rss[-1] - rss[-2]])
    q = np.maximum([df[-2] - spare, df[-1] - df[-2]], 0)
    effects, n = np.array(design_effects)[:, None], max(rows[-1], 1)
    raw, margins = (
        (gains - effects * q * usual) / n,
        SIGNIFICANT * effects * noise * np.sqrt(2 * q) / n,
    )
    of_slopes, of_levels = np.maximum(raw - margins, 0)
    expected = (effects * q).sum(axis=0) * np.maximum(usual[0], 1e-8) + 1e-14
    chow = np.array([np.maximum(gains.sum(axis=0), 0) / expected, q.sum(axis=0) + 1e-9, spare])
    price = 1 + ranks[-1] / independent_rows
    return Drift(
        risk=pooled * price,
        risk_within=within * price,
        of_slopes=of_slopes * (spare >= 1),
        of_levels=of_levels,
        raw_slopes=raw[0],
        columns=ranks[-1],
        chow=chow,
        variance=pooled,
        rows=np.full(rss.shape[1], independent_rows),
    )


def _regress(grams: Floats, cross: Floats) -> tuple[Floats, Floats]:
    """Return the inverses and the slopes. Slopes from a nearly singular inverse would be poor."""
    k = grams.shape[1]
    identity = np.broadcast_to(np.eye(k), grams.shape)
    both = ridge_solve(grams, np.concatenate([identity, cross], axis=2))
    return both[:, :, :k], both[:, :, k:]
