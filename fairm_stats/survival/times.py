"""Read the times at which a caller asks for a risk."""

from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.surv import Clock
from fairm_stats.frames.values import is_numeric, tidy
from fairm_stats.survival.hazard import Hazard
from fairm_stats.wording import listing


def read_times(times: Any, clock: Clock, hazard: Hazard, name: str) -> tuple[Floats, pd.Index]:
    """Return some times in the model's unit, and as labels. Warn of those that it cannot reach."""
    labels = pd.Index([times] if np.ndim(times) == 0 else list(times), name="time")
    column = tidy(pd.Series(labels))
    if column.dtype.kind == "m" and not clock.in_days:
        raise ValueError(
            f"{name} is a duration, but the model's times were numbers. Give a number."
        )
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.empty or not is_numeric(column) or not column.between(0, np.inf, "left").all():
        raise ValueError(
            f"{name} must be from 0 up, in the unit of the response, not {times!r:.60}."
        )
    values = column.to_numpy(float)
    if beyond := labels[values > hazard.last].tolist():
        warn(
            f"The last follow-up was at {hazard.last:g}{' days' * clock.in_days}, so the risk by "
            f"{listing(beyond)} is NaN.",
            DataWarning,
        )
    return values, labels
