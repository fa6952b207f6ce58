"""Vickers and Elkin's decision curve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.report.axes import BLUE, GREY, RED, finish, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STEPS = 100


def net_benefit(y: Floats, risk: Floats, weights: Floats, thresholds: Floats) -> Floats:
    """Return the true positives less t / (1 - t) false ones, per row, of treating from a risk t."""
    order = np.argsort(risk)
    shares = (weights / weights.sum())[order]
    first = np.searchsorted(risk[order], thresholds)
    true, false = (
        np.append(np.cumsum((shares * own)[::-1])[::-1], 0)[first]
        for own in (y[order], 1 - y[order])
    )
    return true - false * thresholds / (1 - thresholds)


def decision_curve(
    y: Floats, risks: Mapping[str, Floats], weights: Floats, horizon: float | None, ax: Axes | None
) -> Figure:
    """Plot the net benefit of some models' risks, up to a threshold that hardly a row reaches."""
    ax = new_axes(ax)
    rate = np.average(y, weights=weights)
    top = min(max(np.quantile([*risks.values()], 0.995), 2 * rate), 0.99)
    thresholds = np.linspace(0, top, _STEPS)
    for (name, risk), colour in zip(risks.items(), (BLUE, RED), strict=False):
        ax.plot(thresholds, net_benefit(y, risk, weights, thresholds), color=colour, label=name)
    everyone = net_benefit(y, np.ones(len(y)), weights, thresholds)
    ax.plot(thresholds, everyone, color=GREY, label="treat all")
    ax.axhline(0, color="black", linewidth=1, linestyle="--", label="treat none")
    what = "risk" if horizon is None else f"risk by {horizon:g}"
    ax.set(
        xlabel=f"{what} from which one would treat",
        ylabel="net benefit: true positives per row",
        ylim=(-0.15 * rate, 1.05 * rate),
        title="Decision curve, in the environments left out",
    )
    return finish(ax)
