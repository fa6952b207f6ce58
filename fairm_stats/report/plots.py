"""The four plots. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.diagnostics.calibration import calibration_curve
from fairm_stats.formula.encoder import Labelled, Layout
from fairm_stats.moments.sums import group_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOMENTS = {
    "link": "covariance of {x} with {y}",
    "mean": "mean of {x}",
    "variance": "variance of {x}",
}
_BLUE, _RED, _AMBER, _GREY = "#0072B2", "#D55E00", "#E69F00", "#999999"
_MAX_TICKS = 50
_MAX_NAMED = 8  # points or curves


def screening(table: pd.DataFrame, selected: Sequence[str], ax: Axes | None) -> Figure:
    """Plot the statistics of `FAIRMResults.screening` over their thresholds."""
    ax = _axes(ax)
    ratio = (table["statistic"] / table["threshold"].clip(lower=1e-12)).clip(lower=0).to_numpy()
    status, used = table["status"].to_numpy(), table.index.isin(selected)
    size = 30 if len(table) <= _MAX_TICKS else 14
    for label, rows, colour, marker in (
        ("invariant, unused", (status == "invariant") & ~used, _GREY, "."),
        ("invariant, in use", (status == "invariant") & used, _BLUE, "o"),
        ("re-admitted", status == "re-admitted", _AMBER, "s"),
        ("dropped", status == "dropped", _RED, "^"),
    ):
        if rows.any():
            ax.scatter(np.flatnonzero(rows), ratio[rows], size, colour, marker=marker, label=label)
    ax.axhline(1, color="black", linewidth=1, linestyle="--", label="threshold")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(-0.05, 1.6 * np.nanmax(ratio, initial=1.0))
    ticks = [0, 0.5, *np.outer(10.0 ** np.arange(7), [1, 3]).ravel()]
    ticks = [tick for tick in ticks if tick < ax.get_ylim()[1]]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    if len(table) <= _MAX_TICKS:
        _name_ticks(ax, table.index)
    else:
        _name_highest(ax, ratio, table.index)
    ylabel = "statistic / threshold (log above 1)"
    ax.set(xlabel="design column", ylabel=ylabel, title="Which columns vary")
    return _finish(ax)


def _name_highest(ax: Axes, ratio: Floats, names: Sequence[str]) -> None:
    """Label the points furthest over the threshold, each at a corner that has room."""
    ax.set_xlim(-0.03 * len(ratio), 1.03 * len(ratio))
    taken: list[Any] = []
    for j in np.argsort(-ratio)[: min(_MAX_NAMED, np.sum(ratio > 1))].tolist():
        for rise, (shift, side) in product((3, -10), ((4, "left"), (-4, "right"))):
            style: dict[str, Any] = {"textcoords": "offset points", "ha": side, "fontsize": 8}
            label = ax.annotate(_text(names[j]), (j, ratio[j]), (shift, rise), **style)
            box = label.get_window_extent().padded(1)
            if not box.count_overlaps(taken) and ax.bbox.x0 < box.x0 < box.x1 < ax.bbox.x1:
                taken.append(box)
                break
            label.remove()


def moments(
    x: Floats, y: Floats, env: Ints, name: str, moment: str, layout: Layout, ax: Axes | None
) -> Figure:
    """Plot one of `MOMENTS` of the column `x` in each environment."""
    if moment not in MOMENTS:
        raise ValueError(f"moment must be one of {', '.join(map(repr, MOMENTS))}, not {moment!r}.")
    ax = _axes(ax)
    sizes = np.bincount(env)

    def mean(values: Floats) -> Floats:
        return np.bincount(env, values) / sizes

    correction = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), np.nan)
    u, other = x, y if moment == "link" else x
    if moment != "mean":
        u = (x - mean(x)[env]) * (other - mean(other)[env]) * correction[env]
    errors = 1.96 * np.sqrt(mean((u - mean(u)[env]) ** 2) * correction / sizes)
    ax.errorbar(
        np.arange(len(sizes)),
        mean(u),
        errors,
        fmt="o",
        color=_BLUE,
        markersize=4,
        label="95% interval",
    )
    ax.axhline(float(np.nanmean(u)), color="black", linewidth=1, linestyle="--", label="average")
    _name_ticks(ax, layout.env_labels)
    quantity = MOMENTS[moment].format(x=_text(name), y=_text(layout.response))
    ax.set(xlabel=_text(layout.env_name), ylabel=quantity, title=f"{_text(name)} by environment")
    return _finish(ax)


def environments(scores: pd.DataFrame, training: bool, ax: Axes | None) -> Figure:
    """Plot the risks in a table from `evaluate`, and the part of each that is bias."""
    ax = _axes(ax)
    places, bias = np.arange(len(scores)), scores["bias"] ** 2
    ax.bar(places, scores["risk"] - bias, 0.7, bottom=bias, color=_BLUE, label="variance")
    ax.bar(places, bias, 0.7, color=_RED, label="squared bias")
    pooled = np.average(scores["risk"], weights=scores["n"])
    ax.axhline(pooled, color="black", linewidth=1, linestyle="--", label="all rows")
    ax.set_ylim(bottom=0)
    _name_ticks(ax, scores.index)
    title = "Risk by environment" + " (training rows)" * training
    ax.set(xlabel=_text(scores.index.name), ylabel="mean squared error", title=title)
    return _finish(ax)


def calibration(
    rows: Labelled, predicted: Floats, response: str, env_name: str, ax: Axes | None
) -> Figure:
    """Plot a calibration curve per environment; among many, only the worst get a colour."""
    ax = _axes(ax)
    curves = {e: calibration_curve(rows.y[at], predicted[at], 20) for e, at in group_rows(rows.env)}
    worst = sorted(curves, key=lambda e: -np.abs(np.subtract(*curves[e])).max())
    named = sorted(worst if len(worst) <= _MAX_NAMED else worst[: _MAX_NAMED // 2])
    for e in named:
        ax.plot(*curves[e], marker="o", markersize=4, label=_text(rows.env_labels[e]), zorder=3)
    for i, e in enumerate(worst[len(named) :]):
        label = None if i else f"{len(worst) - len(named)} better ones"
        ax.plot(*curves[e], color=_GREY, linewidth=0.6, marker=".", markersize=3, label=label)
    centre = float(predicted.mean())
    ax.axline(
        (centre, centre), slope=1, color="black", linewidth=1, linestyle="--", label="calibrated"
    )
    ax.set(
        xlabel="mean prediction",
        ylabel=f"mean {_text(response)}",
        title="Calibration by environment",
    )
    return _finish(ax, _text(env_name))


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(figsize=(8, 4.5), layout="constrained")[1]


def _finish(ax: Axes, legend_title: str | None = None) -> Any:
    ax.legend(
        title=legend_title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9
    )
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure  # the Figure, also for axes in a subfigure


def _name_ticks(ax: Axes, labels: Sequence[Any]) -> None:
    step = -(-len(labels) // _MAX_TICKS)
    names = [_text(label) for label in labels][::step]
    style: dict[str, Any] = {}
    if len(names) > 25:
        style = {"rotation": 90, "fontsize": 7}
    elif len(names) * max(map(len, names)) > 55:
        style = {"rotation": 40, "fontsize": 9, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(np.arange(0, len(labels), step), names, **style)
    ax.set_xlim(-0.7, len(labels) - 0.3)


def _text(label: Any) -> str:
    """Shorten a user's label, and keep matplotlib from reading it as maths or hiding it."""
    text = " ".join(str(label).split())
    text = text if len(text) <= 24 else f"{text[:15]}…{text[-8:]}"  # levels differ at the end
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
