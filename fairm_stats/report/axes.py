"""What all plots share. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#0072B2"
RED = "#D55E00"
AMBER = "#E69F00"
GREEN = "#009E73"
GREY = "#999999"
MAX_TICKS = 50


def new_axes(ax: Axes | None, height: float = 4.5) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    return _pyplot().subplots(figsize=(8, height), layout="constrained")[1]


def new_panels(count: int, *, shared: bool) -> tuple[Any, list[Axes]]:
    """Return a new figure with up to four panels in a row, which may share their scales."""
    rows = -(-count // 4)
    columns = -(-count // rows)
    size = max(0.6 + 2.5 * columns, 5), 0.9 + 2.5 * rows
    figure = _pyplot().figure(figsize=size, layout="constrained")
    axes: list[Axes] = []
    for place in range(count):
        first = axes[0] if shared and axes else None
        axes.append(figure.add_subplot(rows, columns, place + 1, sharex=first, sharey=first))
        axes[-1].spines[["top", "right"]].set_visible(False)
        axes[-1].tick_params(labelsize=8)
    return figure, axes


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot


def finish(ax: Axes, *, above: bool = False) -> Any:
    """Add the legend, to the right or else `above` the axes, and return the figure."""
    style: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if above:
        style = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2}
        ax.set_title(ax.get_title(), pad=40)
    ax.legend(frameon=False, fontsize=9, **style)
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure  # the Figure, also for axes in a subfigure


def name_ticks(ax: Axes, labels: Sequence[Any], room: int = 55) -> None:
    """Label the horizontal axis, with as many labels as can be read in `room` characters."""
    step = -(-len(labels) // MAX_TICKS)
    names = [shorten(label) for label in labels][::step]
    style: dict[str, Any] = {}
    if len(names) > 25:
        style = {"rotation": 90, "fontsize": 7}
    elif len(names) * max(map(len, names)) > room:
        style = {"rotation": 40, "fontsize": 9, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(np.arange(0, len(labels), step), names, **style)
    ax.set_xlim(-0.7, len(labels) - 0.3)


def shorten(label: Any) -> str:
    """Shorten a user's label, and keep matplotlib from reading it as maths or hiding it."""
    text = " ".join(str(label).split())
    text = text if len(text) <= 24 else f"{text[:15]}…{text[-8:]}"  # levels differ at the end
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
