"""Set fits side by side, on test data or on one held-out environment at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats import fitting, options
from fairm_stats.formula.encoder import Labelled
from fairm_stats.formula.partitioned import in_memory
from fairm_stats.model import checked, read_design
from fairm_stats.progress import showing, track
from fairm_stats.results.base import Results

_METHODS = ("fairm", "strict", "paper", "erm", "maximin", "cmi")


def compare(results: Mapping[str, Results], data: Any = None, *, env: Any = None) -> pd.DataFrame:
    """Score several fits on the same data.

    Parameters
    ----------
    results : dict
        Fits by name.
    data, env
        As in ``evaluate``. By default each fit is scored on its training rows.

    Returns
    -------
    DataFrame
        A row per fit: ``worst_risk`` and ``mean_risk`` over the environments; ``worst_bias``, the
        largest absolute mean residual, which is the multi-calibration error of the paper's Section
        5.1; and ``worst_calibration``, the binned estimate of its Definition 1. For a binary
        response also ``worst_log_loss`` and ``worst_error_rate``.
    """
    fits = list(results.values()) if isinstance(results, Mapping) else []
    if not fits or not all(isinstance(res, Results) for res in fits):
        raise TypeError("results must be a dict of fits, such as {'FAIRM': res, 'ERM': pooled}.")
    responses = list(dict.fromkeys(res.model.endog_names for res in fits))
    if len(responses) > 1:
        raise ValueError(
            f"The fits have different responses, {responses[0]!r} and {responses[1]!r}, so their "
            "risks cannot be compared. Call evaluate() on each."
        )
    scores = {name: res.evaluate(data, env=env) for name, res in results.items()}
    first, *others = scores
    for name in others:
        if not scores[name]["n"].equals(scores[first]["n"]):
            raise ValueError(
                f"{first!r} and {name!r} would be scored on different rows or environments. Drop "
                "the rows with missing values from data, and pass one env for all."
            )
    return _worst_cases(scores)


def cross_validate(
    formula: str,
    data: Any,
    env: Any,
    *,
    methods: Sequence[str] = ("fairm", "erm", "maximin"),
    by_env: bool = False,
    family: Any = "gaussian",
    alpha: float | str = "cv",
    missing: str = "drop",
    subset: Any = None,
    rng: options.Seed = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """Leave out each environment in turn, fit on the others, and score on the one left out.

    The design columns are built once, so factor levels and spline knots come from all rows. A
    spurious column whose link has the same sign in every environment at hand scores well here.

    Parameters
    ----------
    formula, data, env, family, alpha, missing, subset, rng, progress
        As in `fairm`. There must be three environments or more.
    methods : sequence of str, default ("fairm", "erm", "maximin")
        Any of "fairm" (the default method), "strict", "paper", "erm", "maximin" and "cmi".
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
    design = in_memory(read_design(formula, data, env, family, missing, subset), "cross_validate")
    sample, layout = design.sample, design.encoder.layout
    labels = layout.env_labels
    if len(labels) < 3:
        raise ValueError(
            "cross_validate needs three environments or more, so that two remain to fit on. "
            "With two, hold out rows instead and use compare()."
        )
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in names}
    with showing(progress):
        left_out = track(labels, "environments left out")
    for code, label in enumerate(left_out):
        out = sample.env == code
        training = checked(design.take(~out))
        test = Labelled(sample.y[out], sample.X[out], np.zeros(out.sum(), int), (label,), 0)
        for name in names:
            chosen = options.Options.checked("auto" if name == "fairm" else name, alpha, rng)
            parts[name].append(fitting.fit(training, chosen).score(test, layout.env_name))
    scores = {name: pd.concat(frames) for name, frames in parts.items()}
    return pd.concat(scores, names=["method"]) if by_env else _worst_cases(scores)


def _worst_cases(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for name, table in scores.items():
        worst = table.drop(columns="n").abs().max().add_prefix("worst_")
        rows[name] = {"worst_risk": None, "mean_risk": table["risk"].mean(), **worst}
    return pd.DataFrame.from_dict(rows, orient="index")
