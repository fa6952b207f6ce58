"""Test calibration in all subgroups at once: the paper's Definition 1, with an error rate.

The predictions are cut at 20 quantiles. In a subgroup, the residuals are added up over the bins in
order. The range of that walk is the largest total error over any interval of predictions, and the
statistic is the range over the root of the subgroup's variance. Each is compared with the largest
statistic of all subgroups in draws under the null (Westfall and Young's single step).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from fairm_stats._typing import Floats, Ints
from fairm_stats.calibration.null import Null, draw_sums, null_of
from fairm_stats.calibration.outcomes import Outcomes
from fairm_stats.calibration.subgroups import Subgroups
from fairm_stats.numerics.ratio import ratio_or_zero

LEVEL = 0.05
_BINS = 20
_DRAWS = 999
_POWER = 0.8  # with which a gap counts as detectable
# Beyond this many rows, only those of small subgroups are drawn one by one.
_MANY_ROWS = 20_000
_SMALL_SUBGROUP = 1000
_USUAL_ROWS = 100
_CELLS = 2_000_000  # drawn at a time
_ROUNDING = 1e-9


def tested(outcomes: Outcomes, subgroups: Subgroups, rng: np.random.Generator) -> pd.DataFrame:
    """Return the columns of an audit's table, with each `statistic` and `detectable` gap."""
    w = outcomes.weights
    errors = w * outcomes.residuals
    bins = _Bins.of(outcomes.rate, subgroups)
    null = null_of(outcomes)

    walks = _walks(bins.sums(errors))
    variances = subgroups.sums(errors**2 if null.studentised else w**2 * null.variance)
    effects, units = _design_effects(outcomes, subgroups, errors)
    variances *= effects
    statistics = ratio_or_zero(np.ptp(walks, axis=1), np.sqrt(variances))
    if np.abs(errors).max() <= _ROUNDING * np.abs(outcomes.y).max():  # an exact fit
        statistics[:] = 0
    largest = np.sort(_largest_under_the_null(null, w, subgroups, bins, rng))
    p_values = (1 + _DRAWS - np.searchsorted(largest, statistics - _ROUNDING)) / (1 + _DRAWS)
    critical = largest[-int(LEVEL * (1 + _DRAWS))]

    totals = subgroups.sums(w)
    differences = walks[:, -1] / totals
    margins = _margins(outcomes, subgroups, null, critical)
    detectable = margins * (1 + ratio_or_zero(special.ndtri(_POWER), critical))
    # A statistic over its own spread cannot exceed the root of the number of units.
    is_bounded = null.studentised | (units < subgroups.sums())
    detectable[is_bounded & (units <= critical**2)] = np.inf
    return pd.DataFrame(
        {
            "n": subgroups.sums().astype(int),
            "observed": subgroups.sums(w * outcomes.y) / totals,
            "expected": subgroups.sums(w * outcomes.mean) / totals,
            "difference": differences,
            "ci_lower": differences - margins,
            "ci_upper": differences + margins,
            **_worst_stretches(walks, bins, w),
            "p_value": p_values,
            "flagged": p_values <= LEVEL,
            "statistic": statistics,
            "detectable": detectable,
        }
    )


@dataclass(frozen=True)
class _Bins:
    """The bins of the predictions. A block holds the rows of one cell and one bin.

    Attributes
    ----------
    block : ndarray
        Each row's block.
    low, high : ndarray, shape (subgroups, bins)
        The least and the greatest prediction in each.
    spread : sparse array, shape (subgroups * bins, blocks)
        Adds the blocks up by subgroup and bin.
    """

    block: Ints
    low: Floats
    high: Floats
    spread: sparse.csr_array

    @classmethod
    def of(cls, rate: Floats, subgroups: Subgroups) -> _Bins:
        ordered = np.sort(rate)
        edges = np.unique(ordered[-1 - np.arange(_BINS) * len(rate) // _BINS])
        count = len(edges)
        block, pairs = pd.factorize(subgroups.cell * count + np.searchsorted(edges, rate))
        members = subgroups.members[:, pairs // count].tocoo()
        places = members.row * count + (pairs % count)[members.col]
        shape = members.shape[0] * count, len(pairs)
        spread = sparse.csr_array((members.data, (places, members.col)), shape)

        def extreme(name: str) -> Floats:
            of_blocks = pd.Series(rate).groupby(block).agg(name).take(members.col)
            found = of_blocks.groupby(places).agg(name).reindex(range(shape[0]))
            return found.to_numpy().reshape(-1, count)

        return cls(block, extreme("min"), extreme("max"), spread)

    def sums(self, values: Floats) -> Floats:
        """Add up a value for each row, in shape (subgroups, bins)."""
        return (self.spread @ np.bincount(self.block, values)).reshape(self.low.shape)


def _walks(sums: Floats) -> Floats:
    """Accumulate over the bins, on the second axis, starting from 0."""
    return np.insert(np.cumsum(sums, axis=1), 0, 0, axis=1)


def _design_effects(outcomes: Outcomes, subgroups: Subgroups, errors: Floats) -> Floats:
    """Return each subgroup's design effect, and its number of independent units."""
    found = np.array([np.ones(len(subgroups.definitions)), subgroups.sums()])
    for places, group in subgroups.kinds() if outcomes.cluster is not None else ():
        found[:, places] = np.array(outcomes.design_effects(errors, group))[:, : len(places)]
    return found


def _largest_under_the_null(
    null: Null, w: Floats, subgroups: Subgroups, bins: _Bins, rng: np.random.Generator
) -> Floats:
    """Return the largest statistic in each draw."""
    singly = subgroups.rows(subgroups.sums() < _SMALL_SUBGROUP) | (len(w) <= _MANY_ROWS)
    rows = np.flatnonzero(singly)
    n_blocks = bins.spread.shape[1]
    into_blocks = sparse.csr_array(
        (np.ones(len(rows)), (bins.block[rows], np.arange(len(rows)))), (n_blocks, len(rows))
    )
    variance = np.bincount(bins.block, ~singly * w**2 * null.variance)
    third = np.bincount(bins.block, ~singly * w**3 * null.third)
    variances = subgroups.sums(w**2 * null.variance)[:, None]

    def by_bin(of_blocks: Floats) -> Floats:
        return (bins.spread @ of_blocks).reshape(*bins.low.shape, -1)

    largest = []
    at_a_time = max(_CELLS // max(len(rows), *bins.spread.shape), 1)
    for start in range(0, _DRAWS, at_a_time):
        count = min(at_a_time, _DRAWS - start)
        errors = w[rows, None] * null.draw(rng, rows, count)
        sums = into_blocks @ errors
        if not singly.all():
            sums += draw_sums(rng, variance, third, count)
        if null.studentised:
            variances = by_bin(into_blocks @ errors**2 + variance[:, None]).sum(axis=1)
        ranges = np.ptp(_walks(by_bin(sums)), axis=1)
        largest.append(ratio_or_zero(ranges, np.sqrt(variances)).max(axis=0))
    return np.concatenate(largest)


def _margins(outcomes: Outcomes, subgroups: Subgroups, null: Null, critical: float) -> Floats:
    """Return the half-widths of intervals for the mean residuals, which hold all at once.

    They reach as far into the tail as the `critical` statistic. The variance is the residuals' own,
    with Student's t. But a few rows can show too little of it, when they lack an event or a long
    tail. So it is no less than the null's or, for a measurement, than if the subgroup had some more
    rows of the usual spread.
    """
    w = outcomes.weights
    margins = np.empty(len(subgroups.definitions))
    for places, group in subgroups.kinds():
        totals: Floats = np.bincount(group, w)
        centred = outcomes.residuals - (np.bincount(group, w * outcomes.residuals) / totals)[group]
        own: Floats = np.bincount(group, (w * centred) ** 2)
        if null.studentised:
            share = _USUAL_ROWS / (_USUAL_ROWS + totals**2 / np.bincount(group, w**2))
            least = (1 - share) * own + share * np.bincount(group, w**2) * np.mean(centred**2)
        else:
            least = np.bincount(group, w**2 * null.variance).astype(float)
        effects, units = outcomes.design_effects(w * centred, group)
        df = np.maximum(units - 1, 1)
        t = -special.stdtrit(df, special.ndtr(-critical))
        of_sums = np.maximum(t * np.sqrt(own * effects * units / df), critical * np.sqrt(least))
        margins[places] = (of_sums / totals)[: len(places)]
    return margins


def _worst_stretches(walks: Floats, bins: _Bins, w: Floats) -> dict[str, Floats]:
    """Return the predictions between each walk's extremes, and the mean residual among them."""
    start, stop = np.sort([walks.argmin(axis=1), walks.argmax(axis=1)], axis=0)
    weights = bins.sums(w)
    numbers = np.arange(weights.shape[1])
    inside = (start[:, None] <= numbers) & (numbers < stop[:, None]) | (start == stop)[:, None]
    inside &= weights > 0
    each = np.arange(len(walks))
    return {
        "worst_from": np.where(inside, bins.low, np.inf).min(axis=1),
        "worst_to": np.where(inside, bins.high, -np.inf).max(axis=1),
        "worst_gap": (walks[each, stop] - walks[each, start]) / (inside * weights).sum(axis=1),
    }
