"""The file of a saved model. docs/saving.md specifies it; every later release must read it."""

import json
import math
import os
import shutil
import uuid
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._version import __version__
from fairm_stats.design import portable
from fairm_stats.diagnostics.diversity import Diversity
from fairm_stats.results.report import Summary, Table

_FORMAT = "fairm-stats model"
_VERSION = 1


def write(
    path: str | os.PathLike[str], kind: str, model: dict[str, Any], attributes: dict[str, Any]
) -> None:
    """Write a temporary file beside `path`, and rename it once it is complete."""
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": __version__,
        "kind": kind,
        "model": model,
        "results": {name: _encode(value) for name, value in attributes.items()},
    }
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


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Return the three things that `write` was given."""
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError:
        raise ValueError(
            f"'{path}' is truncated, or was not written by save(). Save or copy the model again; "
            "open a pickle with pickle.load."
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"'{path}' is JSON, but not a model written by save().")
    if document["version"] > _VERSION:
        raise ValueError(
            f"'{path}' has format version {document['version']}, newer than the version {_VERSION} "
            "that this release reads. Upgrade fairm-stats."
        )
    results = {name: _decode(value) for name, value in document["results"].items()}
    return document["kind"], document["model"], results


def _encode(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        index = {
            "name": value.index.name,
            "labels": [portable.dump(v, "label") for v in value.index],
        }
        return {"frame": {name: _encode(list(value[name])) for name in value}, "index": index}
    if isinstance(value, pd.Series):
        return {"series": _encode(value.to_frame("value"))}
    if isinstance(value, Diversity):
        return {"diversity": {name: _encode(field) for name, field in asdict(value).items()}}
    if isinstance(value, Summary):
        return {"summary": value.title, "tables": [vars(table) for table in value.tables]}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    match value:
        case {"frame": columns, "index": {"name": name, "labels": labels}}:
            index = pd.Index([portable.restore(label) for label in labels], name=name)
            return pd.DataFrame({key: _decode(cells) for key, cells in columns.items()}, index)
        case {"series": frame}:
            return _decode(frame)["value"].rename(None)
        case {"diversity": saved}:
            # Evidence that an older release did not collect is None.
            return Diversity(**{f.name: _decode(saved.get(f.name)) for f in fields(Diversity)})
        case {"summary": title, "tables": tables}:
            return Summary(title, [Table(**table) for table in tables])
        case {"float": text}:
            return float(text)
        case list():
            return [_decode(item) for item in value]
    return value
