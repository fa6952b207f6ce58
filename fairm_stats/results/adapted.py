"""A fit that has been updated for one new environment."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import Labelled
from fairm_stats.results.adapted_summary import Update, adapted_summary
from fairm_stats.results.base import Predictor
from fairm_stats.results.record import Record
from fairm_stats.results.site_rows import SiteRows
from fairm_stats.results.tables import exponentiated
from fairm_stats.results.unlabeled import without_outcomes
from fairm_stats.transfer.adaptation import Adaptation, adapt
from fairm_stats.transfer.heterogeneity import Heterogeneity
from fairm_stats.transfer.plausible import implausible
from fairm_stats.transfer.shift import joined
from fairm_stats.transfer.unlabeled import Corrected
from fairm_stats.wording import listing, number


class AdaptedResults(Predictor):
    """A rule for one new environment, from ``adapt``.

    `nobs` counts the labelled rows from there or, without any, the unlabelled ones.
    """

    def summary_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return `params` ``before`` and ``after``, and the ``change`` with its ``std_err``.

        Parameters
        ----------
        exponentiate : bool, default False
            Give the first three as ratios.
        """
        table = self._record.saved["changes"].copy()
        return exponentiated(table, self._record.family) if exponentiate else table

    def adapt(self, rows: Any = None, **options: Any) -> Any:
        """Refuse, since a second update would forget the first one's rows or count them twice."""
        raise ValueError(
            "This model is already adapted. Call adapt() on the original, with all the rows."
        )


class _Start(NamedTuple):
    """The intercept and slopes that labelled rows update, and how an environment departs from them.

    `doubt` is a root of the further covariance that comes from the links, on `known.table`.
    """

    params: Floats
    known: Heterogeneity
    doubt: Floats


def adapted_record(record: Record, site: SiteRows) -> Record:
    """Update a fit on the unlabelled rows of one environment, on its labelled rows, or on both."""
    rows = site.labelled and record.as_counts(site.labelled)
    unlabeled = site.unlabeled
    _check_one_environment(record, rows, unlabeled)
    found = None if unlabeled is None else without_outcomes(record, unlabeled.sample)
    start = _start(record, found)
    known = start.known
    doubts = []
    if rows is None:
        own = _without_labels(start)
        covariance = start.doubt @ start.doubt.T
    else:
        eta = rows.sample.linear_predictor(start.params[0], start.params[1:])
        own = adapt(known, rows.sample, eta, record.family, start.doubt)
        covariance = own.covariance
        doubts = _doubts(record, known, rows, eta, own.dispersion)

    encoder = replace(record.encoder, layout=replace(record.layout, intercept=True))
    changes = _changes(record, site, start, own.change, covariance)
    changes.index = pd.Index(encoder.layout.parameters)
    hazard = {}
    if record.family.is_censored:  # the baseline takes the change of level
        encoder = record.encoder
        origin = record.baseline_hazard.origin - changes["change"].iloc[0]
        hazard["baseline_hazard"] = replace(record.baseline_hazard, origin=origin)

    moments = record.moments_by_environment
    if record.holds("moments_of_unused_terms"):
        moments = joined(moments, record.moments_of_unused_terms)
    saved: dict[str, Any] = {
        **hazard,
        "changes": changes.loc[encoder.layout.parameters],
        "adaptation": own,
        "differences_among_environments": known,
        "moments_by_environment": moments,
    }
    if record.holds("gaps"):
        saved |= {"gaps": record.gaps, "fill": site.fill}
    counted = rows or unlabeled
    assert counted is not None
    new = replace(
        record,
        encoder=encoder,
        nobs=len(counted.index),
        n_missing=counted.n_missing,
        method="adapted",
        params=saved["changes"]["after"].rename(None),
        training=None,
        saved=saved,
    )
    saved["training_scores"] = site.labelled and new.score(site.labelled, record.layout.env_name)
    update = Update(record, rows, unlabeled, site.lacking, found, known, own, changes, doubts)
    saved["short_summary"] = adapted_summary(update, full=False)
    saved["full_summary"] = adapted_summary(update, full=True)
    return new


def _doubts(
    record: Record, known: Heterogeneity, rows: Labelled, eta: Floats, dispersion: float
) -> list[str]:
    """Warn of labelled rows that the training environments make implausible; return the notes."""
    family = record.family
    sample = rows.sample
    response = record.layout.response
    found = implausible(known, sample, eta, family, dispersion)
    if found.mean and family.has_events:
        seen, expected = (float(sample.row_weights @ v) for v in (sample.y, family.mean(eta)))
        fact = f"They have {number(seen, 3)} event(s), where the fit expects {number(expected, 3)}"
        cure = "their outcomes are complete, and coded as in training"
    elif found.mean:
        seen, expected = (np.average(v, weights=sample.row_weights) for v in (sample.y, eta))
        fact = f"Their mean {response} is {number(seen)}, where the fit expects {number(expected)}"
        cure = "their units are those of training"
    elif found.slope:
        fact = f"In them, {response} follows the fit's predictions with a very different slope"
        cure = "their units and codes are those of training"
    else:
        return []
    note = (
        f"These rows are beyond what the training environments make plausible. {fact}. The "
        f"adapted model believes them, so check that {cure}."
    )
    warn(note, DataWarning)
    return [note]


def _changes(
    record: Record, site: SiteRows, start: _Start, change: Floats, covariance: Floats
) -> pd.DataFrame:
    """Put a change from `start`, and its covariance, onto the data's own scale."""
    to_data = start.known.to_data()
    places = np.append(0, 1 + start.known.columns)
    before = np.append(*record.rule)
    after = start.params.copy()
    # A column that the rows lack was held at its centre, so it belongs to the intercept.
    after[0] += after[1 + site.lacking] @ site.centres
    after[1 + site.lacking] = 0
    to_data[:, np.isin(places, 1 + site.lacking)] = 0
    after[places] += to_data @ change
    errors = np.zeros(len(after))
    variances = np.einsum("ij,ij->i", to_data @ covariance, to_data)
    errors[places] = np.sqrt(np.maximum(variances, 0))  # rounding can leave one just below
    columns = {"before": before, "after": after, "change": after - before, "std_err": errors}
    return pd.DataFrame(columns)


def _check_one_environment(
    record: Record, rows: Labelled | None, unlabeled: Labelled | None
) -> None:
    parts = [part for part in (rows, unlabeled) if part is not None and part.names_environments]
    labels = dict.fromkeys(label for part in parts for label in part.env_labels)
    if len(labels) > 1:
        raise ValueError(
            f"adapt is for one environment, but the rows come from {listing(labels)}. "
            "Adapt to each group of rows in turn or, to treat them as one, drop "
            f"{record.layout.env_name!r} from them."
        )


def _start(record: Record, found: Corrected | None) -> _Start:
    """Start from the fit itself or, if unlabelled rows have corrected its proxies, from that."""
    if found is None:
        known = record.differences_among_environments
        return _Start(np.append(*record.rule), known, np.zeros((1 + len(known.columns), 0)))
    known = record.baseline.differences
    # The proxies remove part of the noise, and the same part of any error in the other slopes.
    known = replace(
        known,
        dispersion=known.dispersion * found.share_left,
        within=known.within * found.share_left,
    )
    doubt = np.linalg.solve(known.to_data(), found.doubt[np.append(0, 1 + known.columns)])
    return _Start(found.params, known, doubt)


def _without_labels(start: _Start) -> Adaptation:
    """Return the prior: all that is unknown of any new environment, and the doubt of the links."""
    known = start.known
    return Adaptation(
        change=np.zeros(len(start.doubt)),
        covariance=known.covariance_in_a_new_environment() + start.doubt @ start.doubt.T,
        dispersion=known.dispersion,
        mean=np.eye(len(start.doubt))[0],
        rows=0.0,
    )
