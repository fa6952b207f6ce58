"""The package's warning classes."""

import os
import sys
import threading
import warnings
from types import FrameType

__all__ = ["ConvergenceWarning", "DataWarning", "EmptyInvariantSetWarning", "FAIRMWarning"]

# `warnings.catch_warnings` is not safe in threads. Code that reaches it, in celer, scikit-learn or
# pandas, runs under this lock.
FILTER_LOCK = threading.RLock()

_PACKAGE = os.path.dirname(__file__) + os.sep


class FAIRMWarning(UserWarning):
    """Base class of every warning that this package gives."""


class EmptyInvariantSetWarning(FAIRMWarning):
    """No column passed the screen, so the fit is the intercept alone."""


class ConvergenceWarning(FAIRMWarning):
    """A solver stopped before it reached its tolerance."""


class DataWarning(FAIRMWarning):
    """The data can be fitted, but something in it looks unintended."""


def warn(message: str, category: type[FAIRMWarning]) -> None:
    """Give a warning that points at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
