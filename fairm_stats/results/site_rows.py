"""Read a new environment's rows for `adapt`, which can do without a column that is not in use."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import Labelled
from fairm_stats.gaps.fill import Fill
from fairm_stats.results.record import Record
from fairm_stats.results.unlabeled import read_unlabeled
from fairm_stats.wording import listing

# The share of a site's rows that may be dropped for gaps in columns which the fit does not use.
# Beyond it the columns go instead, since many columns with a few gaps each would leave no row.
_MOST_LOST = 0.3


class SiteRows(NamedTuple):
    """The two kinds of rows, and the design columns that they are `lacking`.

    Those cannot adapt. They are held at their `centres`, where a slope changes no prediction.
    `fill` is that for this environment, if the model imputes.
    """

    labelled: Labelled | None
    unlabeled: Labelled | None
    lacking: Ints
    centres: Floats
    fill: Fill | None


def read_site(record: Record, rows: Any, unlabeled: Any, given: dict[str, Any]) -> SiteRows:
    """Read the arguments of `adapt`; `given` holds the roles."""
    # A fill learns here how its followers behave, so it must see them.
    followers = list(record.fill.followers) if record.encoder.imputes else []
    if rows is not None:
        optional = [*_centres(record, True, unlabeled is not None), *followers]
        rows = record.rows(rows, None, "adapt", optional, grouped=False, **given)
        given = {role: value for role, value in given.items() if np.ndim(value) == 0}
    if unlabeled is not None:
        optional = [*_centres(record, False, True), *followers]
        unlabeled = read_unlabeled(record, unlabeled, optional, given)
    site = completed_site(record, rows, unlabeled)
    if len(site.lacking):
        warn(why_not_adapted(record, site.lacking), DataWarning)
    return site


def completed_site(record: Record, rows: Labelled | None, unlabeled: Labelled | None) -> SiteRows:
    """Leave no gap in rows that are in a fit's columns."""
    centres = _centres(record, rows is not None, unlabeled is not None)
    parts = [part for part in (rows, unlabeled) if part is not None]
    unused = np.isin(np.arange(len(record.layout.columns)), list(centres)) & (record.rule[1] == 0)
    lacking = np.flatnonzero(unused & np.any([_lacking(part) for part in parts], axis=0))
    held_at = np.array([centres[j] for j in lacking.tolist()])
    fill = None
    if record.encoder.imputes:
        larger = max(parts, key=lambda part: len(part.index))
        fill = record.fill.at_site(larger.sample, record.rule[1])
    return SiteRows(
        labelled=rows and _completed(rows, fill, lacking, held_at),
        unlabeled=unlabeled and _completed(unlabeled, fill, lacking, held_at),
        lacking=lacking,
        centres=held_at,
        fill=fill,
    )


def why_not_adapted(record: Record, lacking: Ints) -> str:
    """Name the terms that could not adapt."""
    layout = record.layout
    names = dict.fromkeys(layout.term_names[layout.terms[j]] for j in lacking)
    return (
        f"Could not adapt {listing(names)}: absent from these rows, missing in too many of them, "
        "or not readable as in training. The fit does without that, and so does the adapted one."
    )


def _centres(record: Record, labelled: bool, unlabeled: bool) -> dict[int, float]:
    """Return the mean of each design column that adapting reads, given these kinds of rows."""
    base = record.baseline if unlabeled else None
    if base is None and not labelled:
        return {}
    known = record.differences_among_environments if base is None else base.differences
    centres = dict(zip(known.columns.tolist(), known.centre, strict=True))
    if base is None or labelled:
        return centres
    return {j: centres[j] for j in np.union1d(base.columns, np.flatnonzero(base.slopes)).tolist()}


def _lacking(part: Labelled) -> Mask:
    """Mark the columns to do without: the fewest of those with most gaps that save enough rows.

    Where gaps are filled, they are the columns that no row has.
    """
    if part.sample.gaps is not None:
        return part.sample.gaps.sum(axis=0) == len(part.index)
    gaps = np.isnan(part.sample.X)
    by_gaps = np.argsort(gaps.sum(axis=0), kind="stable")
    lost = np.logical_or.accumulate(gaps[:, by_gaps], axis=1).mean(axis=0)
    return (lost > _MOST_LOST)[np.argsort(by_gaps)]


def _completed(part: Labelled, fill: Fill | None, lacking: Ints, centres: Floats) -> Labelled:
    """Fill the gaps, hold the `lacking` columns at their centres, and drop any incomplete rows."""
    X = part.sample.X.copy(order="F")
    if fill is not None:
        X[part.sample.gaps] = np.nan
        X = fill.filled(X)
    X[:, lacking] = centres
    part = replace(part, sample=replace(part.sample, X=X))
    return part.take(np.isnan(X).sum(axis=1) == 0)
