"""Grambsch and Therneau's test of proportional hazards, as in R's ``cox.zph``."""

import numpy as np
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments.clusters import totals
from fairm_stats.numerics.linalg import least_squares, rank_of
from fairm_stats.survival.partial_likelihood import Likelihood, RiskSets, maximise


def proportional_hazards(
    sets: RiskSets, X: Floats, start: Floats, terms: Ints, cluster: Ints | None
) -> list[tuple[float, int, float]]:
    """Return the statistic, df and p-value for each of the columns' `terms`, and then for all.

    It is the score test that slopes b + c g(t) have c = 0, at the maximum of the likelihood, where
    g is 1 less Kaplan and Meier's estimate just before t. With clusters, the variance is a
    sandwich.
    """
    here = Likelihood(sets, X @ maximise(sets, X, start)[0])
    g = 1 - np.append(1, sets.survival()[:-1])
    g -= np.average(g, weights=sets.events)
    parts = here.score_residuals(X, g)
    score = parts.sum(axis=0)
    cross = here.information(X, by=g)
    explained = least_squares(here.information(X), cross)
    variance = here.information(X, by=g**2) - cross @ explained
    if cluster is not None:
        of_clusters = totals(parts - here.score_residuals(X) @ explained, cluster)
        variance = of_clusters.T @ of_clusters
    found = []
    for own in [*(terms == term for term in np.unique(terms)), np.ones(len(terms), dtype=bool)]:
        block = variance[np.ix_(own, own)]
        statistic = float(score[own] @ least_squares(block, score[own]))
        df = rank_of(block)
        found.append((statistic, df, _p_value(statistic, df, cluster)))
    return found


def _p_value(statistic: float, df: int, cluster: Ints | None) -> float:
    """Refer the statistic to chi-square, or with clusters make Hotelling's test of their scores.

    A sandwich's statistic cannot exceed the number G of clusters, so chi-square would never reject
    with a few. Its share of G is Beta(df / 2, (G - df) / 2), which needs more clusters than df.
    """
    if cluster is None:
        return float(special.chdtrc(df, statistic)) if df else np.nan
    count = cluster.max() + 1
    if not 0 < df < count:
        return np.nan
    return float(special.betainc((count - df) / 2, df / 2, max(1 - statistic / count, 0)))
