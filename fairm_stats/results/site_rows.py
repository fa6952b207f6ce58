"""Read a new environment's rows for `adapt`, which can do without a column that is not in use."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import Labelled
from fairm_stats.results.record import Record
from fairm_stats.results.unlabeled import read_unlabeled
from fairm_stats.wording import listing

# The share of a site's rows that may be dropped for gaps in columns which the fit does not use.
# Beyond it the columns go instead, since many columns with a few gaps each would leave no row.
_MOST_LOST = 0.3


class SiteRows(NamedTuple):
    """The two kinds of rows, and the design columns that they are `lacking`.

    Those cannot adapt. They are held at their `centres`, where a slope changes no prediction.
    """

    labelled: Labelled | None
    unlabeled: Labelled | None
    lacking: Ints
    centres: Floats


def read_site(record: Record, rows: Any, unlabeled: Any, given: dict[str, Any]) -> SiteRows:
    """Read the arguments of `adapt`; `given` holds the roles."""
    without_outcomes = {} if unlabeled is None else _centres_of_baseline(record)
    centres = dict(without_outcomes)
    if rows is not None:
        known = record.differences_among_environments
        if without_outcomes:
            known = record.baseline.differences
        centres |= zip(known.columns.tolist(), known.centre, strict=True)
        rows = record.rows(rows, None, "adapt", optional=list(centres), grouped=False, **given)
        given = {role: value for role, value in given.items() if np.ndim(value) == 0}
    if unlabeled is not None:
        unlabeled = read_unlabeled(record, unlabeled, list(without_outcomes), given)

    may_adapt = np.isin(np.arange(len(record.layout.columns)), list(centres))
    lacking = np.flatnonzero(may_adapt & (_lacking(record, rows) | _lacking(record, unlabeled)))
    if len(lacking):
        warn(why_not_adapted(record, lacking), DataWarning)
    held_at = np.array([centres[j] for j in lacking.tolist()])
    parts = (part and _completed(part, lacking, held_at) for part in (rows, unlabeled))
    return SiteRows(next(parts), next(parts), lacking, held_at)


def why_not_adapted(record: Record, lacking: Ints) -> str:
    """Name the terms that could not adapt."""
    layout = record.layout
    names = dict.fromkeys(layout.term_names[layout.terms[j]] for j in lacking)
    return (
        f"Could not adapt {listing(names)}: absent from these rows, missing in too many of them, "
        "or not readable as in training. The fit does without that, and so does the adapted one."
    )


def _centres_of_baseline(record: Record) -> dict[int, float]:
    """Return the mean of each design column that adapting without outcomes reads."""
    if record.baseline is None:
        return {}
    known = record.baseline.differences
    read = known.used | np.isin(known.columns, record.baseline.columns)
    return dict(zip(known.columns[read].tolist(), known.centre[read], strict=True))


def _lacking(record: Record, part: Labelled | None) -> Mask:
    """Mark the columns to do without: the fewest of those with most gaps that save enough rows."""
    lacking = np.zeros(len(record.layout.columns), dtype=bool)
    if part is None:
        return lacking
    gaps = np.isnan(part.sample.X)
    by_gaps = np.argsort(gaps.sum(axis=0), kind="stable")
    lost = np.logical_or.accumulate(gaps[:, by_gaps], axis=1).mean(axis=0)
    lacking[by_gaps] = lost > _MOST_LOST
    return lacking


def _completed(part: Labelled, lacking: Ints, centres: Floats) -> Labelled:
    """Hold the `lacking` columns at their centres, and drop the rows that still have a gap."""
    X = part.sample.X.copy(order="F")
    X[:, lacking] = centres
    part = replace(part, sample=replace(part.sample, X=X))
    return part.take(np.isnan(X).sum(axis=1) == 0)
