"""Check that what a file holds fits together, so that damage shows when it is opened.

A wrong number that is possible in its place cannot be noticed.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats.calibration.repair import KNOTS, Repair
from fairm_stats.diagnostics.diversity import Diversity
from fairm_stats.formula.encoder import Layout
from fairm_stats.frames.gaps import Gaps
from fairm_stats.gaps.fill import Fill
from fairm_stats.inference.cr2 import Geometry
from fairm_stats.inference.freedom import Freedom
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.report.layout import Summary
from fairm_stats.results.record import FAIRM_METHODS, Record
from fairm_stats.results.repair_record import RepairRecord
from fairm_stats.survival.hazard import Hazard
from fairm_stats.transfer import prior
from fairm_stats.transfer.adaptation import Adaptation
from fairm_stats.transfer.baseline import Baseline
from fairm_stats.transfer.heterogeneity import LEVELS, Heterogeneity
from fairm_stats.transfer.shift import Benchmarks

_METHODS = (*FAIRM_METHODS, "erm", "maximin", "cmi", "adapted")
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("tuning", "screening", "candidates", "rates", "inference"), pd.DataFrame),
    **dict.fromkeys(("covariance_matrix", "changes", "proxies", "shares"), pd.DataFrame),
    **dict.fromkeys(("short_summary", "full_summary"), Summary),
    **dict.fromkeys(("moments_by_environment", "moments_of_unused_terms"), Benchmarks),
    **dict.fromkeys(("differences_among_environments", "differences"), Heterogeneity),
    "proxy_model": ProxyModel | None,
    "model": ProxyModel,
    "training_scores": pd.DataFrame | None,
    "stability": str,
    "diversity": Diversity,
    "measures_of_fit": dict,
    "adaptation": Adaptation,
    "degrees_of_freedom": Freedom,
    "geometry": Geometry,
    "baseline": Baseline | None,
    "fill": Fill | None,
    "baseline_hazard": Hazard,
    "proportional_hazards": pd.DataFrame,
    "gaps": Gaps | None,
}
# The arrays of each class, by shape. One letter is one length; p counts the design columns, and K
# the environments. Any other attribute is a number or a saved class.
_SHAPES: dict[type, dict[str, str]] = {
    Heterogeneity: {
        "m": "columns used centre scale direction within strength",
        "uu": "covariance",
        "ABCD": "evidence",
        "Q": "quantiles_within",
    },
    Benchmarks: {
        "m": "columns centre scale within_cluster",
        "c": "kind first second usual variance df per_row fewest",
    },
    Adaptation: {"m": "change mean", "mm": "covariance"},
    ProxyModel: {
        "q": "proxies",
        "c": "rest beta",
        "cq": "kappa",
        "qq": "noise",
        "Kq": "links levels",
        "K": "information",
    },
    Baseline: {"p": "slopes", "m": "centre scale", "q": "mean_level level_variance"},
    Freedom: {"m": "df_robust df_between", "bm": "between", "mm": "unseen"},
    Geometry: {"Gmm": "own", "Gkm": "fitted"},
    Fill: {
        "p": "mean scale low high noise log_slopes",
        "k": "sources",
        "f": "followers",
        "kk": "covariance",
        "kf": "slopes",
    },
    Hazard: {"T": "times cumulative"},
    Gaps: {"e": "rows"},
    Repair: {"Ga": "definitions", "G": "levels slopes", "N": "curve"},
}
_FIXED = dict(zip("ABCD", prior.GRID_SHAPE, strict=True)) | {"Q": len(LEVELS)}
_PLACES = {"columns", "proxies", "rest", "sources", "followers", "first", "second"}
# The columns that each table has in every format, and that the package reads.
_COLUMNS = {
    "tuning": "value how",
    "training_scores": "n",
    "screening": "term status test statistic threshold p_value effect_size reason",
    "candidates": "origin size alpha risk chosen columns",
    "inference": "estimate error",
    "changes": "before after change std_err",
    "proxies": "lowest_link lowest_env highest_link highest_env level_range left_out column",
}
_NUMERIC = "^(value|n|risk|bias|estimate|error|cost|break_even|level_range|(lowest|highest)_.*)$"


def checked(record: Record) -> Record:
    """Return a loaded record with its labelled values in the encoder's order, or raise."""
    layout = record.layout
    _require(record.method in _METHODS, "method")
    _require(isinstance(record.nobs, int) and isinstance(record.n_missing, int), "nobs")
    _require(set(record.invariant_set) <= set(layout.columns), "invariant_set")
    params = _by_labels(record.params, layout.parameters, "params").astype(float)
    _require(np.isfinite(params).all(), "params")
    saved = {name: _checked(name, value, layout) for name, value in record.saved.items()}
    _checked("tuning", record.tuning, layout)
    _require((saved.get("fill") is not None) == record.encoder.imputes, "fill")
    _require(saved["training_scores"] is not None or record.method == "adapted", "training_scores")
    return replace(record, params=params, saved=saved)


def checked_repair(saved: RepairRecord) -> RepairRecord:
    """Return a loaded repair of calibration, or raise."""
    attributes = saved.attributes
    _check_class("repair", saved.repair, {"a": len(attributes.names), "N": len(KNOTS)})
    sizes = [len(values) for _, values in zip(attributes.names, attributes.values, strict=True)]
    _require((saved.repair.definitions < sizes).all() and saved.repair.scale > 0, "repair")
    _require(all(isinstance(name, str) for name in attributes.names), "attributes")
    _require(saved.family in FAMILIES and isinstance(saved.checksum + saved.nobs, Real), "family")
    _check_summary("short_summary", saved.short_summary)
    _check_summary("full_summary", saved.full_summary)
    return saved


def _check_summary(name: str, summary: Summary) -> None:
    texts = [summary.title]
    for table in summary.tables:
        texts += [table.title, *table.header, *table.notes, *chain(*table.rows)]
    _require(all(isinstance(text, str) for text in texts), name)


def _checked(name: str, value: Any, layout: Layout) -> Any:
    _require(isinstance(value, _TYPES[name]), name)
    if isinstance(value, pd.DataFrame):
        _require(set(_COLUMNS.get(name, "").split()) <= set(value), name)
        numbers = value.filter(regex=_NUMERIC if name in _COLUMNS else "^$")
        _require(value.empty or all(dtype.kind in "if" for dtype in numbers.dtypes), name)
    if isinstance(value, Summary):
        _check_summary(name, value)
    if name == "covariance_matrix":
        _require(set(value.index) <= set(layout.parameters), name)
        return _by_labels(value.T, list(value.index), name).T.astype(float)
    if name in ("inference", "screening", "changes"):
        labels = layout.columns if name == "screening" else layout.parameters
        return _by_labels(value, list(labels), name)
    if name == "baseline_hazard":
        _require((np.diff([value.times, value.cumulative]) >= 0).all() and value.is_grid, name)
    if name == "measures_of_fit":
        _require(all(isinstance(value[key], Real) for key in ("rsquared", "llf", "deviance")), name)
    if type(value) in _SHAPES:
        _check_class(name, value, {"p": len(layout.columns), **_FIXED})
    return value


def _by_labels(table: Any, labels: list[str], name: str) -> Any:
    _require(len(table) == len(labels) and set(table.index) == set(labels), name)
    return table.loc[labels]


def _check_class(name: str, saved: Any, known: Mapping[str, int]) -> None:
    """Check each attribute against `_SHAPES`, given the lengths that are `known`."""
    lengths = dict(known)
    shapes = {key: shape for shape, keys in _SHAPES[type(saved)].items() for key in keys.split()}
    for field in fields(saved):
        value = getattr(saved, field.name)
        where = f"{name}.{field.name}"
        if value is None and field.default is None:
            continue
        if field.name not in shapes:
            if type(value) in _SHAPES:
                _check_class(where, value, known)
            else:
                _require(isinstance(value, _TYPES.get(field.name, Real)), where)
            continue
        _require(isinstance(value, np.ndarray) and value.ndim == len(shapes[field.name]), where)
        for letter, length in zip(shapes[field.name], value.shape, strict=True):
            _require(lengths.setdefault(letter, length) == length, where)
        if field.name in _PLACES:
            _require(value.dtype.kind == "i" and np.isin(value, range(known["p"])).all(), where)
        # Comparisons that no environment shows, and estimates that rest on none, are NaN.
        _require(isinstance(saved, Benchmarks | Freedom) or np.isfinite(value).all(), where)


def _require(condition: Any, name: str) -> None:
    if not condition:
        raise ValueError(f"its {name!r} does not fit the rest")
