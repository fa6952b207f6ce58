"""Harrell's concordance and each row's influence on it, in time of order n log n."""

import numpy as np

from fairm_stats._typing import Floats, Ints

_DECIMALS = 10  # of a linear predictor; equal rows can differ by rounding, which would break ties


def concordance(time: Floats, event: Floats, eta: Floats, weights: Floats) -> tuple[float, Floats]:
    """Return the share of comparable pairs in which the earlier event has the higher predictor.

    A pair counts by the product of its weights, and tied predictors count as half. Two events at
    one time are not comparable; an event comes before a censoring at its time. A row's influence is
    the derivative in its weight, as in R's survival package.
    """
    order = 2 * np.unique(time, return_inverse=True)[1] + (event == 0)
    rank = np.unique(np.round(eta - eta.mean(), _DECIMALS), return_inverse=True)[1]
    # As the first of a pair, and then as the second.
    net, pairs = event * _against_later(order, rank, weights)
    net_second, pairs_second = _against_later(order.max() - order, -rank, weights * event)
    total = weights @ pairs
    if not total > 0:
        return np.nan, np.full(len(time), np.nan)
    somers = weights @ net / total
    influence = (net + net_second - somers * (pairs + pairs_second)) / (2 * total)
    return float((1 + somers) / 2), influence


def _against_later(order: Ints, rank: Ints, weights: Floats) -> Floats:
    """Return for each row the weight of later rows of lower rank less higher, and of all those."""
    lower = _later_and_lower(order, rank - rank.min(), weights)
    higher = _later_and_lower(order, rank.max() - rank, weights)
    of_each = np.bincount(order, weights)
    later = np.append(np.cumsum(of_each[::-1])[::-1][1:], 0)
    return np.array([lower - higher, later[order]])


def _later_and_lower(order: Ints, rank: Ints, weights: Floats) -> Floats:
    """Add up for each row the weights of those that come later and have a lower rank.

    Two ranks first differ in some bit, where the lower has a 0. So the bits are taken from the
    highest down. Rows that agree in the bits so far stand together, still in their order, and each
    with a 1 collects the later ones with a 0.
    """
    found = np.zeros(len(rank))
    rows = np.lexsort((rank, order))  # of two at one place, the later never has the lower rank
    for bit in reversed(range(int(rank.max()).bit_length())):
        high = rank[rows] >> (bit + 1)
        is_one = (rank[rows] >> bit) % 2 == 1
        running = np.cumsum(np.where(is_one, 0, weights[rows]))
        is_last = np.append(high[1:] != high[:-1], True)
        at_the_end = running[is_last][np.cumsum(is_last) - is_last]
        found[rows] += np.where(is_one, at_the_end - running, 0)
        rows = np.append(rows[~is_one], rows[is_one])
    return found
