"""Test the calibration of any model's predictions."""

from typing import Any

from fairm_stats.frames.attributes import attribute_frame
from fairm_stats.frames.predictions import one_column, read_outcomes, read_predictions, shared_index
from fairm_stats.frames.rows import name_of
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.options import Seed, family_name
from fairm_stats.results.audit import AuditResults
from fairm_stats.results.audited_rows import AuditedRows


def audit(
    y: Any,
    predicted: Any,
    groups: Any,
    *,
    family: Any = "gaussian",
    weights: Any = None,
    cluster: Any = None,
    rng: Seed = 0,
) -> AuditResults:
    """Test whether predictions are calibrated in every subgroup.

    The subgroups are everyone, each value of each attribute, and each pair of values of two
    attributes, if they have ten rows. There may be 2,000 of them. Calibrated predictions have any
    subgroup flagged about one time in twenty.

    Parameters
    ----------
    y : array
        The outcomes. Of two classes, the event is 1, True, the later category or the later label.
    predicted : array
        Any model's predictions on the response's scale, best for rows that it has not seen.
    groups : DataFrame, Series or array
        A column for each attribute, such as sex or an age band. Missing is a value of its own.
    family : {"gaussian", "binomial", "poisson"}, default "gaussian"
        Or the statsmodels family.
    weights : array, optional
        Relative weights of the rows.
    cluster : array, optional
        Labels of rows that belong together.
    rng : int or Generator, default 0
        For the draws under the null.

    Returns
    -------
    AuditResults
        With ``pvalue``, ``table``, ``summary()``, ``plot()`` and ``recalibrate()``.

    Warns
    -----
    DataWarning
        If rows lack an outcome or a prediction. They are left out.
    """
    kind = FAMILIES[family_name(family)]
    mean = read_predictions(predicted, kind)
    frame = attribute_frame(groups)
    arguments = {"y": y, "predicted": predicted, "weights": weights, "cluster": cluster}
    for name, values in arguments.items():
        if values is not None:
            one_column(values, name)
    shared_index(arguments | {"groups": groups}, len(mean))
    outcomes, rows, notes = read_outcomes(y, mean, kind, weights=weights, cluster=cluster)
    return AuditResults(AuditedRows(outcomes, frame.take(rows), name_of(y, "y"), notes), rng)
