"""The debiased Lasso.

Coefficient j is corrected by one Newton step, to ``b_j + z_j @ r``. The start b comes from
unshrunk.py, the weighted residuals r from step.py, and the direction z_j from directions.py. The
estimate is thus a sum over rows, and variances.py gives its variance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.inference.cr2 import CR2, FEW_CLUSTERS, MAX_UNSEEN
from fairm_stats.inference.directions import squared_lengths
from fairm_stats.inference.freedom import Freedom, combined_df
from fairm_stats.inference.pooling import error_of_pooling
from fairm_stats.inference.step import NewtonStep
from fairm_stats.inference.unshrunk import unshrunk_step
from fairm_stats.inference.variances import Spread
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.numerics.ratio import ratio_or_zero

FEWEST_EVENTS = 5  # the usual least count for a normal approximation
_FEWEST_ROWS = 1.5  # effective rows; nearer to one than to two, they show no spread
_GEOMETRY_CELLS = 100_000  # that a saved file may hold

COLLINEAR = "other columns determine it"
FEW_ROWS = "it rests on one row or event"
SINGLE_CLUSTERS = "it rests on single clusters, which show nothing of how clusters vary"
FEW_EVENTS = f"there are under {FEWEST_EVENTS} events, or non-events"
SEPARATED = "separation: it predicts some rows perfectly"
BETWEEN = "carries the differences among environments"


class Inference(NamedTuple):
    """Debiased estimates on the data's scale: the intercept's, then those of some columns.

    `note` says why an estimate is NaN, or that it clearly differs among environments. `covariance`
    and `freedom` are for those that have an estimate, and None unless they were asked for.
    """

    estimate: Floats
    error: Floats
    df: Floats
    note: Floats
    covariance: Floats | None
    freedom: Freedom | None


class _Corrections(NamedTuple):
    """What the step adds to standardised coefficients, with its whole variance and the parts."""

    change: Floats
    identified: Mask
    variance: Floats
    spread: Spread


def debias(lasso: Lasso, fit: Fit, columns: Ints, targets: Ints, joint: bool) -> Inference:
    """Make inference on `targets`, among all the `columns` that the fit could use."""
    step, separated = unshrunk_step(lasso, fit, columns)
    places = 1 + np.searchsorted(columns, targets)
    in_use = step.directions.of_columns(1 + np.searchsorted(columns, fit.support))
    differ = step.noise.environments_differ(step.root, in_use)
    pooling = error_of_pooling(step) if differ else None
    change, identified, variance, spread = _corrections(step, places, pooling, joint)

    scale = np.append(1, lasso.moments.scaling.scale[targets])
    start = np.append(step.intercept @ step.start, step.start[places])
    share_between = ratio_or_zero(squared_lengths(spread.between), variance)
    df = combined_df(share_between, spread.df_robust, spread.df_between)
    known, note = _notes(lasso, separated[np.append(0, places)], identified, spread)
    covariance, freedom = _jointly(step, places, spread, scale, known) if joint else (None, None)
    return Inference(
        estimate=np.where(known, (start + change) / scale, np.nan),
        error=np.where(known, np.sqrt(variance) / scale, np.nan),
        df=np.where(known, df, np.nan),
        note=note,
        covariance=covariance,
        freedom=freedom,
    )


def _corrections(
    step: NewtonStep, places: Ints, pooling: Floats | None, joint: bool
) -> _Corrections:
    """Take the step for the intercept and the columns at `places`, a block at a time."""
    blocks = []
    for z in step.blocks_of_directions(places):
        spread = step.noise.spread(z, pooling)
        variance = squared_lengths(spread.robust) + squared_lengths(spread.between)
        if not joint:  # only a covariance matrix needs a row for each unit
            spread = spread._replace(robust=spread.robust[:0].copy())
        identified = squared_lengths(z) > 0
        blocks.append(_Corrections(step.residuals @ z, identified, variance, spread))
    return _Corrections(
        change=np.concatenate([block.change for block in blocks]),
        identified=np.concatenate([block.identified for block in blocks]),
        variance=np.concatenate([block.variance for block in blocks]),
        spread=Spread.joined([block.spread for block in blocks]),
    )


def _notes(lasso: Lasso, separated: Mask, identified: Mask, spread: Spread) -> tuple[Mask, Floats]:
    """Mark the coefficients that have an estimate, and give each the first note that applies."""
    few_events = lasso.family.has_events and lasso.evidence < FEWEST_EVENTS
    lacking = {
        FEW_EVENTS: np.full(len(separated), few_events),
        SEPARATED: separated,
        COLLINEAR: ~identified,
        FEW_ROWS: spread.rows < _FEWEST_ROWS,
        SINGLE_CLUSTERS: spread.on_single_clusters,
    }
    known = ~np.any(list(lacking.values()), axis=0)
    notes = lacking | {BETWEEN: spread.clearly_differs}
    return known, np.select(list(notes.values()), list(notes), "")


def _jointly(
    step: NewtonStep, places: Ints, spread: Spread, scale: Floats, known: Mask
) -> tuple[Floats, Freedom]:
    """Return the covariance matrix of the `known` estimates, and what its df rest on."""
    between = (spread.between / scale)[:, known]
    robust = (spread.robust / scale)[:, known]
    freedom = Freedom(spread.df_robust[known], spread.df_between[known], between)
    if step.noise.by_cluster is not None:
        z = np.hstack(list(step.blocks_of_directions(places)))
        freedom = _with_clusters(freedom, step.noise.by_cluster, (z / scale)[:, known])
    return robust.T @ robust + between.T @ between, freedom


def _with_clusters(freedom: Freedom, cr2: CR2, z: Floats) -> Freedom:
    """Add how the estimates with the directions `z` rest on the clusters."""
    m = z.shape[1]
    cells = cr2.count * m * (m + cr2.basis.shape[1])
    if cr2.count <= FEW_CLUSTERS and cells <= _GEOMETRY_CELLS:
        freedom = replace(freedom, geometry=cr2.geometry(z))
    unseen = cr2.unseen(z)
    if len(unseen):
        freedom = replace(freedom, unseen=unseen.T @ unseen - MAX_UNSEEN * z.T @ z)
    return freedom
