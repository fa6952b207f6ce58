"""Set fits side by side, on test data or on one held-out environment at a time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats import fitting, options
from fairm_stats._typing import Mask
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import Encoder, Labelled
from fairm_stats.formula.partitioned import in_memory
from fairm_stats.frames.table import Table, as_frame, is_dask_frame
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.model import read_design
from fairm_stats.results import foreign, tables
from fairm_stats.results.base import Predictor, record_of
from fairm_stats.results.record import Record
from fairm_stats.results.refits import HeldOut, refits
from fairm_stats.transfer.judge import Judge
from fairm_stats.wording import listing

_METHODS = ("fairm", "auto", "strict", "paper", "erm", "maximin", "cmi")
_WORST_IS_LARGEST = ("risk", "bias", "calibration", "log_loss", "error_rate", "deviance")


def compare(
    results: Mapping[str, Any],
    data: Any = None,
    *,
    env: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    horizon: Any = None,
) -> pd.DataFrame:
    """Score several fits on the same data: on the rows that all of them can predict.

    Parameters
    ----------
    results : dict
        Fits by name. Any object will do whose ``predict(data)`` gives the mean response, such as a
        statsmodels formula fit or a scikit-learn estimator that was fitted on a frame.
    data, env
        As in ``evaluate``. By default each fit is scored on its training rows.
    weights : str or array, optional
        The weights of the rows of `data`, for all fits. By default, those on which the weighted
        fits by this package agree.
    offset, exposure : str or array, optional
        As in ``evaluate``, for the fits that have an offset or an exposure.
    horizon : float, optional
        For Cox models, a time at which to score their risks too.

    Returns
    -------
    DataFrame
        A row per fit: ``worst_risk`` and ``mean_risk`` over the environments; ``worst_bias``, the
        largest absolute mean residual, which is the multi-calibration error of the paper's Section
        5.1; and ``worst_calibration``, the binned estimate of its Definition 1. For a binary
        response also ``worst_log_loss`` and ``worst_error_rate``, and for counts
        ``worst_deviance``. Cox models have ``worst_concordance`` and the mean of each score.

    Warns
    -----
    DataWarning
        If the fits have different weights and `weights` is not given. Rows then count equally.
    """
    fits = list(results.values()) if isinstance(results, Mapping) else []
    if not fits or not all(callable(getattr(fit, "predict", None)) for fit in fits):
        raise TypeError("results must be a dict of fits, such as {'FAIRM': res, 'ERM': pooled}.")
    responses = list(dict.fromkeys(filter(None, map(_response_name, fits))))
    if len({name.replace(" ", "") for name in responses}) > 1:
        raise ValueError(
            f"The fits have different responses, {responses[0]!r} and {responses[1]!r}, so their "
            "risks cannot be compared. Call evaluate() on each."
        )
    own = {name: record_of(fit) for name, fit in results.items() if isinstance(fit, Predictor)}
    given = {"weights": weights, "offset": offset, "exposure": exposure}
    scores = {}
    if any(value is not None for value in (data, env, *given.values())):
        rows = _new_rows(own, data, env, **given)
    else:
        scores = {name: own[name].own_scores() for name in own if not own[name].has_rows}
        if scores and horizon is not None:
            raise ValueError(
                "Some fits lack their training rows, so a horizon needs data. Pass it."
            )
        rows = _training_rows({name: record for name, record in own.items() if record.has_rows})
        if scores and not _own_scores_compare(list(own.values())):
            warn(
                "The fits were weighted differently, and some lack their training rows, so their "
                "scores are not comparable. Pass data, to score all with the same weights.",
                DataWarning,
            )
    etas = {}
    if len(own) < len(fits):
        if any(record.family.is_censored for record in own.values()):
            raise ValueError("A Cox model can be compared only with other fits by this package.")
        if rows:
            guide = max(rows, key=lambda name: own[name].encoder.has_offset)
            shared = rows[guide]
            encoder = own[guide].encoder
        else:
            shared, encoder = _rows_of_formula(fits[0], responses, data, env, given)
        for name, fit in results.items():
            if name not in own:
                etas[name] = foreign.linear_predictor(name, fit, data, shared, encoder)
        known = np.isnan([*etas.values()]).sum(axis=0) == 0
        if not known.all():
            shared, *narrowed = _in_common([_some(shared, known), *rows.values()])
            rows = dict(zip(rows, narrowed, strict=True))
        for name, eta in etas.items():
            scores[name] = tables.scores(
                shared, eta[known], Judge(FAMILIES[encoder.layout.family]), "env"
            )
    scores |= {name: own[name].score(each, "env", horizon) for name, each in rows.items()}
    return _side_by_side({name: scores[name] for name in results})


def _side_by_side(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    first, *others = scores
    for name in others:
        if not scores[name]["n"].equals(scores[first]["n"]):
            raise ValueError(
                f"{first!r} and {name!r} would be scored on different rows or environments. Pass "
                "data, and one env for all."
            )
    return _worst_cases(scores)


def _in_common(parts: Sequence[Labelled]) -> list[Labelled]:
    """Keep the rows that all have.

    New rows go by their positions. Training rows go by their labels, if those name the same rows.
    """
    keys = [each.index if each.positions is None else pd.Index(each.positions) for each in parts]
    if all(key.equals(keys[0]) for key in keys) or not all(key.is_unique for key in keys):
        return list(parts)
    common = reduce(pd.Index.intersection, keys)
    if parts[0].positions is None:
        first, *others = (
            each.sample.y[key.get_indexer(common)] for each, key in zip(parts, keys, strict=True)
        )
        if common.empty or not all(np.array_equal(y, first) for y in others):
            return list(parts)
    return [_some(each, key.isin(common)) for each, key in zip(parts, keys, strict=True)]


def _some(rows: Labelled, kept: Mask) -> Labelled:
    if not kept.any():
        raise ValueError(
            "No row can be predicted by all the fits, since each lacks a value that one of them "
            "needs. Compare fewer fits."
        )
    return rows.take(kept)


def _response_name(fit: Any) -> str | None:
    if isinstance(fit, Predictor):
        return record_of(fit).layout.response
    model = getattr(fit, "model", None)
    name = getattr(model, "endog_names", None)
    return name if isinstance(name, str) and hasattr(model, "formula") else None


def _weight_names(records: Iterable[Record]) -> list[str | None]:
    """List the distinct columns of weights that the fits had; None stands for any array."""
    roles = [record.encoder.roles for record in records]
    return list(dict.fromkeys(each["weights"] for each in roles if "weights" in each))


def _warn_of_different_weights(names: Iterable[str | None]) -> None:
    warn(
        f"The fits have different weights ({listing([name or 'an array' for name in names])}), so "
        "all are scored without any. To choose, pass data and weights=.",
        DataWarning,
    )


def _new_rows(
    own: Mapping[str, Record], data: Any, env: Any, weights: Any, **offsets: Any
) -> dict[str, Labelled]:
    """Read `data` for each fit, with the same weights."""
    frame = data[-1] if isinstance(data, tuple) else data
    readable = not (frame is None or isinstance(frame, np.ndarray | list) or is_dask_frame(frame))
    if weights is None and readable and (names := _weight_names(own.values())):
        table = Table(frame)
        names = [name for name in names if name is not None and table.in_frame(name)]
        if len(names) > 1:
            _warn_of_different_weights(names)
        weights = names[0] if len(names) == 1 else np.ones(len(table))
    rows = [
        record.rows(
            data, env, "compare", weights=weights, **(offsets if record.encoder.has_offset else {})
        )
        for record in own.values()
    ]
    return dict(zip(own, _in_common(rows), strict=True))


def _own_scores_compare(records: Sequence[Record]) -> bool:
    """Tell whether the fits were weighted alike, so that the scores kept from training will do."""
    weighted = {"weights" in record.encoder.roles for record in records}
    return len(weighted) <= 1 and len(_weight_names(records)) <= 1


def _training_rows(own: Mapping[str, Record]) -> dict[str, Labelled]:
    """Return the training rows of each fit, with the same weights."""
    parts = [record.rows(None, None, "compare") for record in own.values()]
    rows = dict(zip(own, _in_common(parts), strict=True))
    weighted = [each for each in rows.values() if each.sample.weights is not None]
    if not weighted:
        return rows
    first = weighted[0]
    names = _weight_names(own.values())
    in_step = all(
        each.index.equals(first.index) and np.array_equal(each.sample.y, first.sample.y)
        for each in rows.values()
    )
    if not in_step and len(weighted) == len(rows) and len(names) == 1 and names[0] is not None:
        return rows  # the same column, in another order of the rows
    weights = first.sample.row_weights
    agree = in_step and all(np.allclose(each.sample.row_weights, weights) for each in weighted)
    if not agree:
        _warn_of_different_weights(names)
    return {
        name: replace(each, sample=replace(each.sample, weights=weights if agree else None))
        for name, each in rows.items()
    }


def _rows_of_formula(
    first: Any, responses: list[str], data: Any, env: Any, given: Mapping[str, Any]
) -> tuple[Labelled, Encoder]:
    """Read the rows by the formula of a statsmodels fit."""
    if data is None or env is None or not responses:
        raise ValueError(
            "Without a fit by this package that holds its training rows, compare needs data. "
            "Without any, it also needs env and a formula fit that names the response."
        )
    kind = type(getattr(first.model, "family", first.model)).__name__
    family = {
        "Logit": "binomial",
        "Probit": "binomial",
        "Binomial": "binomial",
        "Poisson": "poisson",
    }.get(kind, "gaussian")
    frame = as_frame(data).assign(_zero=0.0)
    roles = dict.fromkeys(("offset", "exposure", "weights", "cluster"))
    design = read_design(f"{responses[0]} ~ _zero", frame, env, family, "drop", None, **roles)
    return design.encoder.labelled(frame, env, **given), design.encoder


def cross_validate(
    formula: str,
    data: Any,
    env: Any,
    *,
    methods: Sequence[str] = ("fairm", "erm", "maximin"),
    by_env: bool = False,
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    keep: Any = None,
    alpha: float | str = "cv",
    missing: str = "drop",
    subset: Any = None,
    rng: options.Seed = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """Leave out each environment in turn, fit on the others, and score on the one left out.

    Spline knots, scales and any fill are learned without the environment left out; factor levels
    come from all rows. A spurious column whose link has the same sign in every environment at hand
    scores well here.

    Parameters
    ----------
    formula, data, env, family, weights, offset, exposure, cluster, keep
        As for `fairm`.
    alpha, missing, subset, rng, progress
        As in `fairm`. There must be three environments or more.
    methods : sequence of str, default ("fairm", "erm", "maximin")
        Any of "fairm" or "auto" (the default), "strict", "paper", "erm", "maximin" and "cmi".
    by_env : bool, default False
        Return the scores of each held-out environment, not their worst and mean.

    Returns
    -------
    DataFrame
        As from `compare`; with `by_env`, as from ``evaluate``, indexed by method and environment.
    """
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for name in names or [""]:
        options.one_of("Each of methods", name, list(_METHODS))
    roles = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
    design = read_design(formula, data, env, family, missing, subset, **roles)
    design = in_memory(design, "cross_validate")
    layout = design.encoder.layout
    labels = layout.env_labels
    if len(labels) < 3:
        raise ValueError(
            "cross_validate needs three environments or more, so that two remain to fit on. "
            "With two, use a fit's validate()."
        )
    chosen = {name: "auto" if name == "fairm" else name for name in names}
    refit = partial(fitting.refit, options.Options.checked("auto", alpha, rng, keep=keep))
    held = HeldOut(len(design.index))
    for out, held_out, fits in refits(
        design, refit, list(dict.fromkeys(chosen.values())), len(labels), progress
    ):
        for name, method in chosen.items():
            held.add(name, out, fits[method], held_out)
        judge = fits[method].judge()
    rows = Labelled(design.sample, labels, design.index, 0)
    scores = {
        name: tables.scores(rows, predicted, judge, layout.env_name)
        for name, predicted in held.predicted.items()
    }
    return pd.concat(scores, names=["method"]) if by_env else _worst_cases(scores)


def _worst_cases(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for name, table in scores.items():
        if "concordance" in table:
            if "brier" in table:  # both risks are means over the environments followed so long
                table = table.assign(
                    predicted_risk=table["predicted_risk"].mask(table["brier"].isna())
                )
            means = table.drop(columns=["n", "events"]).mean().add_prefix("mean_")
            rows[name] = {"worst_concordance": table["concordance"].min(), **means}
            continue
        worst = table.filter(_WORST_IS_LARGEST).abs().max().add_prefix("worst_")
        rows[name] = {"worst_risk": None, "mean_risk": table["risk"].mean(), **worst}
    return pd.DataFrame.from_dict(rows, orient="index")
