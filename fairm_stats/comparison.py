"""Set fits side by side, on test data or on one held-out environment at a time."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats import fitting, options
from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Labelled
from fairm_stats.formula.partitioned import in_memory
from fairm_stats.frames.table import as_frame
from fairm_stats.lasso.families import BINOMIAL, FAMILIES, GAUSSIAN, Family
from fairm_stats.model import read_design
from fairm_stats.results import tables
from fairm_stats.results.base import Predictor, record_of
from fairm_stats.results.refits import refits

_METHODS = ("fairm", "auto", "strict", "paper", "erm", "maximin", "cmi")
_WORST_IS_LARGEST = ("risk", "bias", "calibration", "log_loss", "error_rate", "deviance")


def compare(results: Mapping[str, Any], data: Any = None, *, env: Any = None) -> pd.DataFrame:
    """Score several fits on the same data.

    Parameters
    ----------
    results : dict
        Fits by name. Any object will do whose ``predict(data)`` gives the mean response, such as a
        statsmodels formula fit or a scikit-learn estimator that was fitted on a frame.
    data, env
        As in ``evaluate``. By default each fit is scored on its training rows.

    Returns
    -------
    DataFrame
        A row per fit: ``worst_risk`` and ``mean_risk`` over the environments; ``worst_bias``, the
        largest absolute mean residual, which is the multi-calibration error of the paper's Section
        5.1; and ``worst_calibration``, the binned estimate of its Definition 1. For a binary
        response also ``worst_log_loss`` and ``worst_error_rate``, and for counts
        ``worst_deviance``.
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
    own = [fit for fit in fits if isinstance(fit, Predictor)]
    if len(own) < len(fits):
        rows, family = _rows_to_score(own, fits[0], responses, data, env)
    scores = {
        name: fit.evaluate(data, env=env)
        if isinstance(fit, Predictor)
        else tables.scores(rows, _linear_predictor(name, fit, data, rows, family), family, "env")
        for name, fit in results.items()
    }
    first, *others = scores
    for name in others:
        if not scores[name]["n"].equals(scores[first]["n"]):
            raise ValueError(
                f"{first!r} and {name!r} would be scored on different rows or environments. Drop "
                "the rows with missing values from data, and pass one env for all."
            )
    return _worst_cases(scores)


def _response_name(fit: Any) -> str | None:
    if isinstance(fit, Predictor):
        return record_of(fit).layout.response
    model = getattr(fit, "model", None)
    name = getattr(model, "endog_names", None)
    return name if isinstance(name, str) and hasattr(model, "formula") else None


def _rows_to_score(
    own: list[Predictor], first: Any, responses: list[str], data: Any, env: Any
) -> tuple[Labelled, Family]:
    """Read the rows as a fit by this package would, or else by a statsmodels formula."""
    if own:
        return record_of(own[0]).rows(data, env, "compare"), record_of(own[0]).family
    if data is None or env is None or not responses:
        raise ValueError(
            "Without a fit by this package, compare needs data, env and a formula fit that names "
            "the response."
        )
    kind = type(getattr(first.model, "family", first.model)).__name__
    family = {
        "Logit": "binomial",
        "Probit": "binomial",
        "Binomial": "binomial",
        "Poisson": "poisson",
    }.get(kind, "gaussian")
    frame, roles = (
        as_frame(data).assign(_zero=0.0),
        dict.fromkeys(("offset", "exposure", "weights", "cluster")),
    )
    design = read_design(f"{responses[0]} ~ _zero", frame, env, family, "drop", None, **roles)
    return design.encoder.labelled(frame, env), FAMILIES[family]


def _linear_predictor(name: str, fit: Any, data: Any, rows: Labelled, family: Family) -> Floats:
    """Ask another library's fit for its predictions, and put them on the link's scale."""
    arguments, options = [], {}
    if data is not None:
        frame = data[1] if isinstance(data, tuple) else as_frame(data)
        frame = (
            frame.iloc[rows.positions]
            if hasattr(frame, "iloc")
            else np.asarray(frame)[rows.positions]
        )
        arguments = [
            frame[list(fit.feature_names_in_)] if hasattr(fit, "feature_names_in_") else frame
        ]
        model = getattr(fit, "model", None)
        if any(np.any(getattr(model, role, None)) for role in ("offset", "exposure")):
            if rows.sample.offset is None:
                raise ValueError(
                    f"{name!r} has an offset or exposure. Put first a fit by this package that "
                    "has the same."
                )
            options["offset"] = rows.sample.offset
    elif not hasattr(fit, "fittedvalues"):
        raise ValueError(f"{name!r} does not hold its training rows. Pass data.")
    if family is BINOMIAL and hasattr(fit, "predict_proba"):
        mean = np.asarray(fit.predict_proba(*arguments))[:, 1]
    else:
        mean = np.asarray(fit.predict(*arguments, **options), dtype=float).ravel()
    if len(mean) != len(rows.index) or not np.isfinite(mean).all():
        raise ValueError(
            f"{name!r} would be scored on different rows. Pass data, without the rows that have "
            "missing values."
        )
    return (
        mean
        if family is GAUSSIAN
        else family.link(np.clip(mean, 1e-15, 1 - 1e-15 if family is BINOMIAL else None))
    )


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

    Spline knots and the like are learned without the environment left out; factor levels come from
    all rows. A spurious column whose link has the same sign in every environment at hand scores
    well here.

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
    design = in_memory(
        read_design(
            formula,
            data,
            env,
            family,
            missing,
            subset,
            weights=weights,
            offset=offset,
            exposure=exposure,
            cluster=cluster,
        ),
        "cross_validate",
    )
    layout = design.encoder.layout
    labels = layout.env_labels
    if len(labels) < 3:
        raise ValueError(
            "cross_validate needs three environments or more, so that two remain to fit on. "
            "With two, use a fit's validate()."
        )
    chosen = {name: "auto" if name == "fairm" else name for name in names}
    refit = partial(fitting.refit, options.Options.checked("auto", alpha, rng, keep=keep))
    etas = {name: np.empty(len(design.index)) for name in names}
    for out, held_out, fits in refits(
        design, refit, list(dict.fromkeys(chosen.values())), len(labels), progress
    ):
        for name, method in chosen.items():
            etas[name][out] = held_out.linear_predictor(*fits[method].rule)
    rows = Labelled(design.sample, labels, design.index, 0)
    scores = {
        name: tables.scores(rows, eta, FAMILIES[layout.family], layout.env_name)
        for name, eta in etas.items()
    }
    return pd.concat(scores, names=["method"]) if by_env else _worst_cases(scores)


def _worst_cases(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for name, table in scores.items():
        worst = table.filter(_WORST_IS_LARGEST).abs().max().add_prefix("worst_")
        rows[name] = {"worst_risk": None, "mean_risk": table["risk"].mean(), **worst}
    return pd.DataFrame.from_dict(rows, orient="index")
