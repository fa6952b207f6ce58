"""The file of a saved model. docs/appendix.md specifies it; every later release must read it."""

import base64
import json
import math
import os
import shutil
import uuid
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._version import __version__
from fairm_stats.diagnostics.diversity import Diversity
from fairm_stats.formula import portable, state
from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results import integrity
from fairm_stats.results.record import Record
from fairm_stats.results.repair_record import RepairRecord
from fairm_stats.results.saved_keys import CLASSES
from fairm_stats.results.summary import summarise
from fairm_stats.wording import listing

_FORMAT = "fairm-stats model"
_VERSION = 4
# Spelling out a covariance matrix with more rows than this would take as long as the fit.
_SPELT_OUT = 50
_FLOAT = "<f8"

# The keys of "results": fields of the record, then what is derived, by kind and format. Summaries
# are saved as worded, so that an old file needs none of the code that worded it.
_FIELDS = ("method", "params", "nobs", "converged", "tuning", "invariant_set")
_SUMMARIES = {"short_summary": False, "full_summary": True}
_SCREEN = ("screening", "candidates", "rates", "diversity", "inference")
_TRANSFER = ("differences_among_environments", "moments_by_environment")
_INFERENCE = ("inference", "covariance_matrix", "degrees_of_freedom")
_PROXIES = ("proxies", "proxy_model", "baseline")
_OF_A_COX_MODEL = ("baseline_hazard", "proportional_hazards")
_ADDED_IN_FORMAT: dict[int, dict[str, tuple[str, ...]]] = {
    1: {"fairm": _SCREEN},
    2: {
        "fairm": ("stability", "covariance_matrix", "measures_of_fit", *_TRANSFER),
        "rival": ("inference", "covariance_matrix", "measures_of_fit", *_TRANSFER),
        "adapted": ("changes", "adaptation", *_TRANSFER),
    },
    3: {
        "fairm": (*_PROXIES, "degrees_of_freedom", "moments_of_unused_terms"),
        "rival": ("degrees_of_freedom", "moments_of_unused_terms"),
    },
    4: dict.fromkeys(("fairm", "rival", "adapted"), ("fill", "gaps")),
}


def _kind(record: Record) -> str:
    return "fairm" if record.is_fairm else "adapted" if record.method == "adapted" else "rival"


def _names(kind: str, method: str, censored: bool, version: int = _VERSION) -> list[str]:
    """List what a file of some format holds, besides the record's fields and the summaries."""
    names = ["training_scores"]
    for number in range(1, version + 1):
        names += _ADDED_IN_FORMAT[number].get(kind, ())
    if censored:
        names += _OF_A_COX_MODEL[:1] if kind == "adapted" else _OF_A_COX_MODEL
    if method == "maximin":
        return [name for name in names if name not in _INFERENCE]
    return names


def without_rows(record: Record) -> Record:
    """Derive all that outlives the training rows, and drop them."""
    saved = dict(record.saved)
    if record.training is not None:
        names = _names(_kind(record), record.method, record.family.is_censored)
        saved = {name: getattr(record, name) for name in names}
        saved |= {name: summarise(record, full) for name, full in _SUMMARIES.items()}
    if "baseline_hazard" in saved:
        saved["baseline_hazard"] = saved["baseline_hazard"].on_a_grid()
    return replace(record, training=None, saved=saved)


def _document(record: Record) -> dict[str, Any]:
    model = {
        "encoder": state.dump(record.encoder),
        "nobs": record.nobs,
        "n_missing": record.n_missing,
    }
    attributes = {name: getattr(record, name) for name in _FIELDS} | {**without_rows(record).saved}
    document: dict[str, Any] = {
        "kind": _kind(record),
        "model": model,
        "results": {name: _encode(value) for name, value in attributes.items()},
    }
    if record.old_format is not None:  # it still lacks what that format lacked
        document["migrated_from"] = record.old_format
    return document


def write(
    path: str | os.PathLike[str], record: Record | None, repair: RepairRecord | None = None
) -> None:
    """Write a temporary file beside `path`, and rename it once it is complete."""
    document = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
    document |= {"kind": "recalibration"} if record is None else _document(record)
    if repair is not None:
        document["recalibration"] = _encode(repair)
    text = json.dumps(document, allow_nan=False)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to '{path}': the folder '{target.parent}' is absent.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to '{path}', which is a folder. Name a file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Record | None, RepairRecord | None]:
    """Return the fit in a file, and the repair of calibration. It holds either or both."""
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError:
        raise ValueError(
            f"'{path}' is truncated, or was not written by save(). Save or copy the model again; "
            "open a pickle with pickle.load."
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"'{path}' is JSON, but not a model written by save().")
    if isinstance(document.get("version"), int) and document["version"] > _VERSION:
        raise ValueError(
            f"'{path}' has format version {document['version']}, newer than the version {_VERSION} "
            "that this release reads. Upgrade fairm-stats."
        )
    try:
        repair = _decode(document.get("recalibration"))
        if document["kind"] == "recalibration":
            return None, integrity.checked_repair(repair)
        return integrity.checked(_record(document)), repair and integrity.checked_repair(repair)
    except (LookupError, TypeError, AttributeError, ValueError, SyntaxError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"'{path}' is damaged: {cause}. Save or copy the model again.") from error


def _record(document: dict[str, Any]) -> Record:
    results = {name: _decode(value) for name, value in document["results"].items()}
    kind = document["kind"]
    version = document.get("migrated_from", document["version"])
    encoder = state.restore(document["model"]["encoder"])
    names = _names(kind, results["method"], encoder.clock is not None, version)
    if version == 1 and kind == "fairm":
        results["stability"] = _stability_in_format_1(results)
        names.append("stability")
    if version == 3 and kind == "fairm" and "baseline" not in results:  # for `adapt(unlabeled=)`
        names.remove("baseline")
    return Record(
        encoder=encoder,
        n_missing=document["model"]["n_missing"],
        saved={name: results[name] for name in (*names, *_SUMMARIES)},
        old_format=version if version < _VERSION else None,
        **{name: results[name] for name in _FIELDS},
    )


def _stability_in_format_1(results: dict[str, Any]) -> str:
    origin = results["candidates"].query("chosen")["origin"].iloc[0]
    kinds = {"stable terms re-admitted": "stable", "all helpful terms re-admitted": "pooled"}
    return kinds.get(origin, "invariant")


def _is_covariance(frame: pd.DataFrame) -> bool:
    """Say whether a frame is a square matrix of floats, with the same labels on both sides."""
    return frame.index.equals(frame.columns) and bool((frame.dtypes == np.float64).all())


def _encode_index(index: pd.Index) -> dict[str, Any]:
    return {"name": index.name, "labels": [portable.dump(label, "label") for label in index]}


def _encode(value: Any) -> Any:
    if isinstance(value, str):  # the commonest by far
        return str(value)
    if isinstance(value, pd.DataFrame) and len(value) > _SPELT_OUT and _is_covariance(value):
        packed = base64.b64encode(value.to_numpy(_FLOAT).tobytes()).decode()
        return {"matrix": packed, "labels": list(value.index)}
    if isinstance(value, pd.DataFrame):
        columns = {name: _encode_all(cells) for name, cells in value.items()}
        return {"frame": columns, "order": list(columns), "index": _encode_index(value.index)}
    if isinstance(value, pd.Series):
        return {"series": _encode(value.to_frame("value"))}
    if isinstance(value, Diversity):
        return {"diversity": {name: _encode(field) for name, field in asdict(value).items()}}
    if isinstance(value, Summary):
        return {"summary": value.title, "tables": [vars(table) for table in value.tables]}
    for name, (kind, attributes) in CLASSES.items():
        if isinstance(value, kind):
            saved = {key: _encode(getattr(value, held)) for key, held in attributes.items()}
            return {"class": name, "fields": saved}
    if isinstance(value, np.ndarray):
        return {
            "array": _encode_all(value.ravel()),
            "shape": value.shape,
            "dtype": value.dtype.name,
        }
    if isinstance(value, dict):
        return {"mapping": {key: _encode(item) for key, item in value.items()}}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _encode_all(values: np.ndarray | pd.Series) -> list[Any]:
    """Encode a vector. In one of floats, only those that are not finite need a second look."""
    items = values.tolist()
    if values.dtype != np.float64:
        return [_encode(item) for item in items]
    for place in np.flatnonzero(~np.isfinite(np.asarray(values))):
        items[place] = _encode(items[place])
    return items


def _decode(value: Any) -> Any:
    match value:
        case {"frame": columns, "index": {"name": name, "labels": labels}}:
            index = pd.Index([portable.restore(label) for label in labels], name=name)
            order = value.get("order", columns)
            return pd.DataFrame({key: _decode_all(columns[key]) for key in order}, index)
        case {"matrix": packed, "labels": labels}:
            cells = np.frombuffer(base64.b64decode(packed), _FLOAT).reshape(len(labels), -1)
            return pd.DataFrame(cells.astype(float), labels, labels)
        case {"series": frame}:
            return _decode(frame)["value"].rename(None)
        case {"diversity": saved}:
            # Evidence that an older release did not collect is None.
            return Diversity(**{f.name: _decode(saved.get(f.name)) for f in fields(Diversity)})
        case {"summary": title, "tables": tables}:
            return Summary(title, [SummaryTable(**table) for table in tables])
        case {"class": name, "fields": saved}:
            # Format 2 also holds `quantiles`, which nothing reads.
            kind, attributes = CLASSES[name]
            keys = attributes.keys() & saved.keys()
            return kind(**{attributes[key]: _decode(saved[key]) for key in keys})
        case {"array": values, "shape": shape, "dtype": dtype}:
            return np.array(_decode_all(values), dtype).reshape(shape)
        case {"mapping": saved}:
            return {key: _decode(item) for key, item in saved.items()}
        case {"float": text}:
            return float(text)
        case list():
            return [_decode(item) for item in value]
        case dict():
            raise ValueError(f"the keys {listing(value)} describe no value")
    return value


def _decode_all(values: list[Any]) -> list[Any]:
    """Decode a vector, whose items are all numbers or all of one other type."""
    items = [_decode(item) for item in values]
    types = set(map(type, items))
    if not isinstance(values, list) or (len(types) > 1 and types != {int, float}):
        raise ValueError(f"a column holds {listing(sorted(kind.__name__ for kind in types))}")
    return items
