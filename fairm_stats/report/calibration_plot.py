"""Calibration curves: a small panel for each group, or all in the axes that a caller gives."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fairm_stats.calibration.curve import Curve
from fairm_stats.report.axes import AMBER, BLUE, GREEN, RED, finish, new_axes, new_panels, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 12
_COLOURS = (RED, BLUE, GREEN, AMBER)  # more bands than these cannot be told apart in one panel
_DIAGONAL: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}


class Panel(NamedTuple):
    """A group's curve, the parts of its name, a line to go below that, and whether it is off."""

    curve: Curve
    name: Sequence[Any]
    note: str
    flagged: bool = False


def calibration(
    panels: Sequence[Panel], count: int, response: str, rate: str, ax: Axes | None
) -> Figure:
    """Plot the first `panels`, which are the worst of `count` groups, as any kind of `rate`."""
    panels = panels[: MAX_PANELS if ax is None else len(_COLOURS)]
    title = "Calibration, with 95% bands"
    if len(panels) < count:
        title += f": the worst {len(panels)} of {count:,}"
    xlabel = f"predicted {rate}" if rate else "mean prediction"
    ylabel = f"{rate} of {shorten(response)}" if rate else f"mean {shorten(response)}"
    centre = (float(panels[0].curve.expected.mean()),) * 2
    if ax is not None or count == 1:
        ax = new_axes(ax)
        for panel, colour in zip(panels, cycle(_COLOURS if count > 1 else [BLUE]), strict=False):
            _draw(ax, panel, colour)
        ax.axline(centre, slope=1, label="calibrated", **_DIAGONAL)
        ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
        return finish(ax)
    figure, axes = new_panels(len(panels), shared=True)
    for own, panel in zip(axes, panels, strict=True):
        _draw(own, panel, RED if panel.flagged else BLUE)
        own.axline(centre, slope=1, **_DIAGONAL)
        own.set_title("\n".join([*map(shorten, panel.name), panel.note]), fontsize=9)
    figure.suptitle(title)
    figure.supxlabel(xlabel, fontsize=10)
    figure.supylabel(ylabel, fontsize=10)
    return figure


def _draw(ax: Axes, panel: Panel, colour: str) -> None:
    x, y, lower, upper = panel.curve
    label = ", ".join(map(shorten, panel.name))
    if np.allclose(x, x[0], rtol=1e-9, atol=0):  # one prediction for all
        ax.plot(x[:1], y[:1], "o", color=colour, label=label)
        ax.vlines(x[0], lower[0], upper[0], color=colour)
    else:
        ax.plot(x, y, color=colour, label=label)
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
