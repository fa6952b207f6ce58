"""Ask a fit by another library for its predictions, for `compare`."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import Encoder, Labelled
from fairm_stats.formula.parse import columns_of
from fairm_stats.formula.variables import Variable
from fairm_stats.frames import levels
from fairm_stats.frames.table import Table, as_frame
from fairm_stats.lasso.families import FAMILIES, Family
from fairm_stats.wording import listing

_EDGE = 1e-15


def linear_predictor(name: str, fit: Any, data: Any, rows: Labelled, encoder: Encoder) -> Floats:
    """Ask another library's fit for its predictions, on the link's scale; NaN where it has none."""
    family = FAMILIES[encoder.layout.family]
    if data is not None:
        mean = _on_new_rows(name, fit, data, rows, family)
    elif hasattr(fit, "fittedvalues"):
        mean = _mean(fit, family)
        labels = getattr(fit.fittedvalues, "index", None)
        if len(mean) != len(rows.index) and labels is not None and labels.is_unique:
            mean = pd.Series(mean, labels).reindex(rows.index).to_numpy()
    else:
        raise ValueError(f"{name!r} does not hold its training rows. Pass data.")
    if len(mean) != len(rows.index) or np.isinf(mean).any():
        raise ValueError(
            f"{name!r} would be scored on different rows, as it gives no finite number for each. "
            "Pass data, without the rows that it cannot predict."
        )
    if family.is_binary and _is_of_the_non_event(name, fit, encoder.response):
        mean = 1 - mean
    if not family.is_linear:  # a prediction of exactly 0 or 1 has no finite link
        mean = np.clip(mean, _EDGE, 1 - _EDGE if family.is_binary else None)
    return family.link(mean)


def _on_new_rows(name: str, fit: Any, data: Any, rows: Labelled, family: Family) -> Floats:
    """Give another library's fit the rows; if it refuses their gaps, the complete ones."""
    frame = data[1] if isinstance(data, tuple) else as_frame(data)
    if hasattr(frame, "iloc"):
        frame = frame.iloc[rows.positions].reset_index(drop=True)
    else:
        frame = np.asarray(frame)[rows.positions]
    if hasattr(fit, "feature_names_in_"):
        frame = frame[list(fit.feature_names_in_)]
    options = {}
    model = getattr(fit, "model", None)
    if any(np.any(getattr(model, role, None)) for role in ("offset", "exposure")):
        if rows.sample.offset is None:
            raise ValueError(
                f"{name!r} has an offset or exposure. Include a fit by this package that has "
                "the same, or compare it with other libraries' fits only and pass offset=."
            )
        options["offset"] = rows.sample.offset
    try:
        return _mean(fit, family, frame, **options)
    except ValueError:
        complete = pd.DataFrame(frame).notna().all(axis=1).to_numpy()
        if complete.all() or not complete.any():
            raise
    mean = np.full(len(frame), np.nan)
    options = {role: values[complete] for role, values in options.items()}
    mean[complete] = _mean(fit, family, frame[complete], **options)
    return mean


def _mean(fit: Any, family: Family, *arguments: Any, **options: Any) -> Floats:
    if family.is_binary and hasattr(fit, "predict_proba"):
        return np.asarray(fit.predict_proba(*arguments))[:, 1]
    return np.asarray(fit.predict(*arguments, **options), dtype=float).ravel()


def _is_of_the_non_event(name: str, fit: Any, response: Variable) -> bool:
    """Say whether the probability from `_mean` is of the class that is not our event."""
    classes = _classes(fit)
    if classes is None:
        return False
    if len(classes) != 2:
        raise ValueError(f"{name!r} has the classes {listing(classes)}, and the response has two.")
    own = list(response.levels or ())
    labels = [levels.as_in_training(levels.plain(label), own) for label in classes]
    texts = [str(label).removesuffix(".0") for label in labels]
    readings = []  # of whether the first class is the event
    if set(labels) == set(own):
        readings.append(labels[0] == own[1])
    elif set(texts) in ({"0", "1"}, {"False", "True"}):
        readings.append(texts[0] in ("1", "True"))
    held_labels = any(kind.labels for kind in getattr(response.source, "kinds", {}).values())
    if set(texts) != {"False", "True"} and not (readings and held_labels):
        with suppress(ValueError):  # the classes may be those of the column in I(status == 2)
            (column,) = columns_of([response.source])
            first, second = response.read_response(Table({column: classes}))
            if first != second:
                readings.append(first == 1)
    is_first = bool(readings and readings[0])
    if len(set(readings)) != 1:
        warn(
            f"It is not clear which class of {name!r} is the event of {response.name!r}, so "
            f"{labels[not is_first]!r} is taken for the event. If it is not, recode one of them.",
            DataWarning,
        )
    return is_first


def _classes(fit: Any) -> list[Any] | None:
    """List a fit's classes, with the one whose probability it predicts last."""
    if hasattr(fit, "classes_") and hasattr(fit, "predict_proba"):
        return list(fit.classes_)
    # patsy gives a response of bools or labels a column for each, and a GLM models the first.
    names = getattr(getattr(fit, "model", None), "endog_names", None)
    if isinstance(names, list) and all(name.endswith("]") for name in names):
        start = names[0].index("[", names[0].find(")[") + 1) + 1
        return [name[start:-1] for name in reversed(names)]
    return None
