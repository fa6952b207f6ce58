"""The forest plot of a validation.

statsmodels' has no prediction interval, and cannot be read with hundreds of environments.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.report.axes import BLUE, GREY, MAX_TICKS, RED, finish, new_axes, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def forest(
    values: pd.Series,
    limits: Floats,
    overall: pd.Series,
    pooled: pd.Series | None,
    label: str,
    ideal: float | None,
    ax: Axes | None,
) -> Figure:
    """Plot each environment's score and `limits`, lowest first, above their summary."""
    count, order = len(values), np.argsort(values.to_numpy(), kind="stable")
    ax, many = new_axes(ax, max(3.2, 1.8 + 0.2 * min(count, 30))), count > MAX_TICKS
    places, gap = np.arange(count), max(1, count / 25)
    ax.hlines(
        places,
        *limits[:, order],
        color=BLUE,
        linewidth=0.4 if many else 1.2,
        alpha=0.4 if many else 1,
    )
    ax.plot(
        values.iloc[order],
        places,
        "s",
        color=BLUE,
        markersize=2 if many else 4,
        label="left out, 95% interval",
    )
    if pooled is not None:
        ax.plot(
            pooled.iloc[order],
            places,
            "x",
            color=GREY,
            markersize=2 if many else 5,
            zorder=1.5,  # behind the fit's own
            label="pooled Lasso",
        )
    below = count - 1 + gap * np.array([1.5, 2.5])
    corners = overall[["ci_lower", "estimate", "ci_upper", "estimate"]]
    ax.fill(
        corners,
        below[0] + gap * np.array([0, 0.35, 0, -0.35]),
        color=RED,
        label="average, 95% interval",
    )
    ax.plot(
        overall[["pi_lower", "pi_upper"]],
        below[[1, 1]],
        color=RED,
        linewidth=2.5,
        label="95% prediction interval",
    )
    if ideal is not None:
        ax.axvline(
            ideal,
            color="black",
            linewidth=1,
            linestyle="--",
            label="ideal" if "less" not in label else "equal",
        )
    named = np.unique(np.linspace(0, count - 1, 22).round().astype(int)) if many else places
    names = [shorten(name) for name in values.index[order[named]]]
    ax.set_yticks(
        [*named, *below], [*names, "average", "next one"], fontsize=9 if len(names) <= 30 else 7
    )
    ax.set(
        xlabel=label,
        ylabel=shorten(values.index.name),
        ylim=(below[1] + gap, -gap),
        title=f"Each of {count:,} environments when left out",
    )
    return finish(ax)
