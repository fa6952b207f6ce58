"""Regression on the predictors that behave alike in all environments (FAIRM, by Li and Zhang).

The public interface is `__all__` here, in `datasets` and in `sklearn`.
"""

import importlib
from typing import Any

from fairm_stats import datasets
from fairm_stats._version import __version__
from fairm_stats.api import cmi, erm, fairm, load, maximin
from fairm_stats.auditing import audit
from fairm_stats.comparison import compare, cross_validate
from fairm_stats.exceptions import (
    ConvergenceWarning,
    DataWarning,
    EmptyInvariantSetWarning,
    FAIRMWarning,
)
from fairm_stats.model import FAIRM
from fairm_stats.results.fairm import FAIRMResults
from fairm_stats.results.fitted import RivalResults

__all__ = [
    "FAIRM",
    "ConvergenceWarning",
    "DataWarning",
    "EmptyInvariantSetWarning",
    "FAIRMResults",
    "FAIRMWarning",
    "RivalResults",
    "__version__",
    "audit",
    "cmi",
    "compare",
    "cross_validate",
    "datasets",
    "erm",
    "fairm",
    "load",
    "maximin",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, and kept out of `__all__` so that `import *` cannot hide scikit-learn.
    if name == "sklearn":
        return importlib.import_module("fairm_stats.sklearn")
    raise AttributeError(f"module 'fairm_stats' has no attribute {name!r}")
