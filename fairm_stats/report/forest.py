"""The forest plot of a validation.

statsmodels' has no prediction interval, and cannot be read with hundreds of environments.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.report.axes import BLUE, GREY, MAX_TICKS, RED, finish, new_axes, shorten
from fairm_stats.wording import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROOMY_ROWS = 30  # beyond these the figure stops growing, and the names get smaller
_NAMED_OF_MANY = 22


def forest(
    values: pd.Series,
    limits: Floats,
    overall: pd.Series,
    pooled: pd.Series | None,
    label: str,
    ideal: float | None,
    counts: pd.DataFrame,
    ax: Axes | None,
) -> Figure:
    """Plot each environment's score and `limits`, lowest first, above their summary.

    Their `counts` of rows and events, and the estimates, stand on the right.
    """
    count = len(values)
    order = np.argsort(values.to_numpy(), kind="stable")
    ax = new_axes(ax, max(3.8, 2.4 + 0.2 * min(count, _ROOMY_ROWS)))
    _draw_environments(
        ax, values.iloc[order], limits[:, order], None if pooled is None else pooled.iloc[order]
    )
    gap = max(1, count / 25)  # between the summary's rows, in rows of the environments
    below = count - 1 + gap * np.array([1.5, 2.5])
    _draw_summary(ax, overall, below, gap)
    if ideal is not None:
        name = "equal" if "less" in label else "ideal"
        ax.axvline(ideal, color="black", linewidth=1, linestyle="--", label=name)

    named = np.arange(count)
    if count > MAX_TICKS:
        named = np.unique(np.linspace(0, count - 1, _NAMED_OF_MANY).round().astype(int))
    names = [shorten(name) for name in values.index[order[named]]]
    fontsize = 9 if len(names) <= _ROOMY_ROWS else 7
    ax.set_yticks([*named, *below], [*names, "average", "next one"], fontsize=fontsize)
    sizes = [
        ", ".join(f"{value:,.0f} {'rows' if name == 'n' else name}" for name, value in row.items())
        for _, row in counts.iterrows()
    ]
    texts = [f"{_estimate(values.iloc[e], *limits[:, e])}; {sizes[e]}" for e in order[named]]
    texts.append(_estimate(*overall[["estimate", "ci_lower", "ci_upper"]]))
    texts.append(" to ".join(number(end, 3) for end in overall[["pi_lower", "pi_upper"]].dropna()))
    right = ax.secondary_yaxis("right")
    right.set_yticks([*named, *below], texts, fontsize=fontsize - 1)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    ax.set(
        xlabel=label,
        ylabel=shorten(values.index.name),
        ylim=(below[1] + gap, -gap),
        title=f"Each of {count:,} environments when left out",
    )
    return finish(ax, above=True)


def _estimate(value: float, lower: float, upper: float) -> str:
    limits = f" ({number(lower, 3)} to {number(upper, 3)})" if np.isfinite(upper - lower) else ""
    return (number(value, 3) or "none") + limits


def _draw_environments(
    ax: Axes, values: pd.Series, limits: Floats, pooled: pd.Series | None
) -> None:
    """Draw a row for each environment; fainter and finer if there are many."""
    places = np.arange(len(values))
    many = len(values) > MAX_TICKS
    ax.hlines(places, *limits, color=BLUE, linewidth=0.4 if many else 1.2, alpha=0.4 if many else 1)
    size = 2 if many else 4
    ax.plot(values, places, "s", color=BLUE, markersize=size, label="left out, 95% interval")
    if pooled is not None:
        size = 2 if many else 5
        behind = 1.5  # the fit's own marks
        ax.plot(
            pooled, places, "x", color=GREY, markersize=size, zorder=behind, label="pooled Lasso"
        )


def _draw_summary(ax: Axes, overall: pd.Series, places: Floats, gap: float) -> None:
    """Draw the average as a diamond, and the prediction interval as a bar, at two `places`."""
    across = overall[["ci_lower", "estimate", "ci_upper", "estimate"]]
    down = places[0] + gap * np.array([0, 0.35, 0, -0.35])
    ax.fill(across, down, color=RED, label="average, 95% interval")
    ends = overall[["pi_lower", "pi_upper"]]
    ax.plot(ends, places[[1, 1]], color=RED, linewidth=2.5, label="95% prediction interval")
