"""The search for the set of proxies whose gain most exceeds its price."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from fairm_stats._typing import Floats, Mask
from fairm_stats.numerics.linalg import RIDGE, with_ridge
from fairm_stats.proxies.covariances import Covariances
from fairm_stats.proxies.gain import Stakes, stakes
from fairm_stats.screen.terms import TermSet

# In a real table every link varies a little. So each term must gain this share of the risk.
_PRICE_OF_A_TERM = 0.005
# By chance, a column's K links and levels gain about 2 K / N of the risk, and the luckiest of
# many a further `_LUCK` / N. Unless that is charged too, small tables lose causes.
_LUCK = 10
# Among more environments than this, the 2 K is more than offset by the noise in the links that the
# predictors reveal, which costs gain. Only its spread of about 2 sqrt(K) is then charged.
_FEW_ENVIRONMENTS = 10
_CHEAP = 2  # the break-even below which a second look adds terms
_SHORTLIST = 8  # terms
_MOST_FORWARD_STEPS = 4

_Score = Callable[[TermSet], float]


def find_proxies(data: Covariances, suspects: TermSet) -> TermSet:
    """Return the proxies among the terms `suspects`; none, if no set is worth its price.

    A few proxies can hold nearly all the gain of many. So once some are found, the search takes a
    second look without them, for as long as that finds more which are cheap to leave out.
    """
    found = _best_set(data, suspects)
    while found:
        rest = data.without(data.of_terms(found))
        more = _best_set(rest, suspects - found)
        if not more or stakes(rest, rest.of_terms(more)).break_even >= _CHEAP:
            break
        found |= more
    return found


def _best_set(data: Covariances, suspects: TermSet) -> TermSet:
    """Return the set whose gain most exceeds its price, among those that greedy searches meet."""

    @cache
    def stakes_of(chosen: TermSet) -> Stakes:
        return stakes(data, data.of_terms(chosen))

    @cache
    def net_gain(chosen: TermSet) -> float:
        if not chosen:
            return 0.0
        is_proxy = data.of_terms(chosen)
        if is_proxy.all():  # some column must be left to predict with
            return -np.inf
        found = stakes_of(chosen)
        return found.gain - (_PRICE_OF_A_TERM * len(chosen) + _chance(data, is_proxy)) * found.risk

    given_others, alone = _shortlists(data, suspects)
    met = [
        *_forwards(given_others, net_gain),
        *_backwards(given_others, net_gain),
        *_backwards(alone, net_gain),
        suspects,
    ]
    for chosen in sorted(met, key=net_gain, reverse=True):
        chance = _chance(data, data.of_terms(chosen))
        if net_gain(chosen) > 0 and _is_clear(stakes_of(chosen), chance):
            return frozenset(term for term in chosen if _gains_alone(data, term, chosen))
    return frozenset()


def _gains_alone(data: Covariances, term: int, chosen: TermSet) -> bool:
    """Say whether a term has a gain of its own, once the others `chosen` are left out.

    A cause can join a set without one: it leaves more of y for a true proxy to reflect.
    """
    rest = data.without(data.of_terms(chosen - {term}))
    found = stakes(rest, rest.of_terms(frozenset([term])))
    return found.gain > _PRICE_OF_A_TERM * found.risk


def _chance(data: Covariances, is_proxy: Mask) -> float:
    """Return the share of the risk that some columns may gain by chance."""
    count = len(data.sizes)
    of_links = 2 * count if count <= _FEW_ENVIRONMENTS else 2 * np.sqrt(count)
    return float(is_proxy.sum() * (of_links + _LUCK) / data.sizes.sum())


def _is_clear(found: Stakes, chance: float) -> bool:
    """Say whether a set's gain exceeds chance, if that of its links is as noisy as it can be.

    Links are estimated against the risk without the set. Where that is many times the risk with
    it, a wrong choice costs most, and chance yields a gain most easily.
    """
    of_links = max(found.of_links - chance * found.rise, 0)
    return of_links + found.of_levels > chance * found.risk


def _forwards(shortlist: TermSet, score: _Score) -> Iterator[TermSet]:
    """Yield the sets that come from adding the best term, again and again."""
    chosen: TermSet = frozenset()
    for _ in range(min(_MOST_FORWARD_STEPS, len(shortlist))):
        chosen = max((chosen | {term} for term in sorted(shortlist - chosen)), key=score)
        yield chosen


def _backwards(chosen: TermSet, score: _Score) -> Iterator[TermSet]:
    """Yield a set, and those that come from dropping its worst term, again and again."""
    while chosen:
        yield chosen
        chosen = max((chosen - {term} for term in sorted(chosen)), key=score)


def _shortlists(data: Covariances, suspects: TermSet) -> tuple[TermSet, TermSet]:
    """Return the terms whose regression on y differs most clearly among environments.

    The first list regresses each term on the other columns too, and compares slopes and levels.
    Proxies that resemble each other mask one another there. So the second compares the slopes of
    each term alone.
    """
    covariance = with_ridge(data.given_y[:-1, :-1])
    precision = np.linalg.inv(covariance)
    information = data.sizes * data.y_variances
    slopes = data.slopes_on_y[:, :-1]
    mean_slope = information @ slopes / max(information.sum(), RIDGE)
    # Where environments are alike, the rows of these have about the covariance above.
    slope_gaps = np.sqrt(information)[:, None] * (slopes - mean_slope)
    level_gaps = np.sqrt(data.sizes)[:, None] * (
        data.means[:, :-1] - data.means[:, -1:] * mean_slope
    )
    partial_gaps = np.vstack([slope_gaps, level_gaps]) @ precision

    df = len(data.sizes) - 1
    given_others = {}
    alone = {}
    for term in sorted(suspects):
        own = np.flatnonzero(data.terms == term)
        given_others[term] = _excess(partial_gaps[:, own], precision[own][:, own], 2 * df)
        alone[term] = _excess(slope_gaps[:, own], covariance[own][:, own], df)
    return _highest(given_others), _highest(alone)


def _excess(gaps: Floats, covariance: Floats, df_per_column: int) -> float:
    """Return how many standard deviations the chi-squared of some gaps lies above its mean."""
    statistic = np.sum(gaps.T * np.linalg.solve(covariance, gaps.T))
    df = df_per_column * len(covariance)
    return float((statistic - df) / np.sqrt(2 * df))


def _highest(scores: dict[int, float]) -> TermSet:
    return frozenset(sorted(scores, key=scores.__getitem__, reverse=True)[:_SHORTLIST])
