"""Which fits can be adapted without outcomes, and the step itself."""

from typing import Any

import numpy as np

from fairm_stats.formula.encoder import Labelled
from fairm_stats.moments.sample import Sample
from fairm_stats.results.record import Record
from fairm_stats.transfer.unlabeled import Corrected, corrected


def check_unlabeled(record: Record) -> None:
    """Say why a fit cannot use unlabelled rows, if it cannot."""
    if not record.is_fairm:
        raise ValueError(
            f"unlabeled needs the proxies that fairm() finds, and {record.method} has none. Fit "
            "with fairm(), where shift=1 gives the pooled Lasso, or adapt on labelled rows."
        )
    if record.family.is_censored:
        raise ValueError("unlabeled is not offered for a Cox model. Adapt on rows with outcomes.")
    if record.family.is_multiplicative:
        raise ValueError(
            "unlabeled is not offered for counts (family='poisson'): a proxy's extreme values "
            "would multiply the predicted count. Adapt on labelled rows."
        )
    if not record.holds("baseline"):
        raise record.needs_refit("model that adapting without outcomes needs")


def read_unlabeled(
    record: Record, data: Any, optional: list[int], given: dict[str, Any]
) -> Labelled:
    """Read the predictors, and an offset only if a probability depends on it."""
    if isinstance(data, bool | tuple):
        raise TypeError(
            f"unlabeled takes the new environment's predictors, as predict() does, not a "
            f"{type(data).__name__}."
        )
    offsets = record.family.is_binary
    return record.rows(
        data, None, "adapt", optional, grouped=False, outcomes=False, offsets=offsets, **given
    )


def without_outcomes(record: Record, sample: Sample) -> Corrected | None:
    """Correct a fit's proxies for the predictors of one environment; None if it has no proxies."""
    base = record.baseline
    if base is None:
        return None
    allowed = set(record.invariant_set)
    left_out = np.array([record.layout.columns[j] not in allowed for j in base.model.proxies])
    return corrected(base, sample, record.family, left_out)
