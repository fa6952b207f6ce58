"""Write the caller's objects that a formula names as JSON values, and read them back.

None, bools, integers, finite floats, strings and lists stand for themselves. Anything else is
an object whose ``"type"`` is one of:

========== ==============================================================
``float``  ``"value"``: ``"inf"``, ``"-inf"`` or ``"nan"``
``tuple``  ``"items"``; ``set`` likewise
``dict``   ``"items"``: a list of [key, value]
``array``  ``"items"``: nested lists
``module`` ``"module"``: its import path
``import`` ``"module"`` and ``"name"``: a function or class in that module
========== ==============================================================
"""

import importlib
import math
import pickle
import sys
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np

_CONTAINERS: dict[str, Any] = {"tuple": tuple, "set": set, "dict": dict, "array": np.array}


def dump(value: Any, name: str) -> Any:
    """Describe `value`, which the formula knows as `name`."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if type(value) is float and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [dump(item, name) for item in value]
    if type(value) in (tuple, set):
        return {"type": type(value).__name__, "items": dump(list(value), name)}
    if type(value) is dict:
        return {"type": "dict", "items": dump([list(pair) for pair in value.items()], name)}
    if type(value) is np.ndarray and value.dtype.kind in "biufU":
        return {"type": "array", "items": dump(value.tolist(), name)}
    if isinstance(value, ModuleType) and _is_importable(value.__name__):
        return {"type": "module", "module": value.__name__}
    if callable(value) and (path := _import_path(value)):
        return {"type": "import", "module": path[0], "name": path[1]}
    raise ValueError(
        f"Cannot save the model: its formula uses {name!r}, which could not be restored in a new "
        "process. Define functions at the top level of an importable module (not a lambda, a "
        "script or a notebook), give constants as numbers, text, lists or dicts, or compute the "
        "column in the data first."
    )


def restore(saved: Any) -> Any:
    """Rebuild what `dump` described."""
    if isinstance(saved, list):
        return [restore(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    if saved["type"] == "float":
        return float(saved["value"])
    if saved["type"] in _CONTAINERS:
        return _CONTAINERS[saved["type"]](restore(saved["items"]))
    path = saved["name"].split(".") if saved["type"] == "import" else []
    try:
        return reduce(getattr, path, importlib.import_module(saved["module"]))
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"The saved formula uses {'.'.join([saved['module'], *path])}, which cannot be "
            f"imported here ({error}). Install it, or put it on the Python path."
        ) from error


def _is_importable(module: str) -> bool:
    return module != "__main__" and getattr(sys.modules.get(module), "__spec__", None) is not None


def _import_path(function: Any) -> tuple[str, str] | None:
    """Find the shortest path to a function, since private submodules move between releases."""
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", "<")
    if "<" in name:
        return None
    parts = pickle.whichmodule(function, name).split(".")  # type: ignore[attr-defined]
    for length in range(1, len(parts) + 1):
        module = ".".join(parts[:length])
        found: Any = sys.modules.get(module)
        for attribute in name.split("."):
            found = getattr(found, "__dict__", {}).get(attribute)
        if found is function and _is_importable(module):
            return module, name
    return None
