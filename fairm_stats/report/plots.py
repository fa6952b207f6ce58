"""The plots of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Layout
from fairm_stats.lasso.families import Family
from fairm_stats.moments import clusters
from fairm_stats.moments.sample import Sample
from fairm_stats.report.axes import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    MAX_TICKS,
    RED,
    finish,
    name_ticks,
    new_axes,
    shorten,
)
from fairm_stats.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOMENTS = {
    "link": "covariance of {x} with {y}",
    "mean": "mean of {x}",
    "variance": "variance of {x}",
}
_MAX_ROWS = 30  # bars or coefficients
_MAX_NAMED = 8  # points or curves


def screening(table: pd.DataFrame, selected: Sequence[str], ax: Axes | None) -> Figure:
    """Plot the statistics of `FAIRMResults.screening` over their thresholds."""
    ax = new_axes(ax)
    ratio = (table["statistic"] / table["threshold"].clip(lower=1e-12)).clip(lower=0).to_numpy()
    status = table["status"].to_numpy()
    used = table.index.isin(selected)
    size = 30 if len(table) <= MAX_TICKS else 14
    for label, rows, colour, marker in (
        ("invariant, unused", (status == "invariant") & ~used, GREY, "."),
        ("invariant, in use", (status == "invariant") & used, BLUE, "o"),
        ("re-admitted", status == "re-admitted", AMBER, "s"),
        ("kept", status == "kept", GREEN, "D"),
        ("dropped", status == "dropped", RED, "^"),
    ):
        if rows.any():
            ax.scatter(np.flatnonzero(rows), ratio[rows], size, colour, marker=marker, label=label)
    ax.axhline(1, color="black", linewidth=1, linestyle="--", label="threshold")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(-0.05, 1.6 * np.nanmax(ratio, initial=1.0))
    ticks = [0, 0.5, *np.outer(10.0 ** np.arange(7), [1, 3]).ravel()]
    ticks = [tick for tick in ticks if tick < ax.get_ylim()[1]]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    if len(table) <= MAX_TICKS:
        name_ticks(ax, table.index)
    else:
        _name_highest(ax, ratio, table.index)
    ylabel = "statistic / threshold (log above 1)"
    ax.set(xlabel="design column", ylabel=ylabel, title="Which columns vary")
    return finish(ax)


def _name_highest(ax: Axes, ratio: Floats, names: Sequence[str]) -> None:
    """Label the points furthest over the threshold, each at a corner that has room."""
    ax.set_xlim(-0.03 * len(ratio), 1.03 * len(ratio))
    taken: list[Any] = []
    for j in np.argsort(-ratio)[: min(_MAX_NAMED, np.sum(ratio > 1))].tolist():
        for rise, (shift, side) in product((3, -10), ((4, "left"), (-4, "right"))):
            style: dict[str, Any] = {"textcoords": "offset points", "ha": side, "fontsize": 8}
            label = ax.annotate(shorten(names[j]), (j, ratio[j]), (shift, rise), **style)
            box = label.get_window_extent().padded(1)
            if not box.count_overlaps(taken) and ax.bbox.x0 < box.x0 < box.x1 < ax.bbox.x1:
                taken.append(box)
                break
            label.remove()


def moments(
    x: Floats, rows: Sample, name: str, moment: str, layout: Layout, ax: Axes | None
) -> Figure:
    """Plot one of `MOMENTS` of the column `x` in each environment, with weights and clusters."""
    if moment not in MOMENTS:
        raise ValueError(f"moment must be one of {', '.join(map(repr, MOMENTS))}, not {moment!r}.")
    ax = new_axes(ax)
    env = rows.env
    sizes = np.bincount(env)
    shares = rows.row_weights / np.bincount(env, rows.row_weights)[env]

    def mean(values: Floats) -> Floats:
        return np.bincount(env, shares * values)

    u = x
    other = rows.y if moment == "link" else x
    if moment != "mean":
        spare = np.where(sizes > 1, 1 - mean(shares), np.nan)
        u = (x - mean(x)[env]) * (other - mean(other)[env]) / spare[env]
    unit = clusters.units(rows.cluster, env)
    errors = 1.96 * np.sqrt(clusters.variance_of_sum(shares * (u - mean(u)[env]), unit, env))
    ax.errorbar(
        np.arange(len(sizes)),
        mean(u),
        errors,
        fmt="o",
        color=BLUE,
        markersize=4,
        label="95% interval",
    )
    ax.axhline(float(np.nanmean(u)), color="black", linewidth=1, linestyle="--", label="average")
    name_ticks(ax, layout.env_labels)
    quantity = MOMENTS[moment].format(x=shorten(name), y=shorten(layout.response))
    ax.set(
        xlabel=shorten(layout.env_name), ylabel=quantity, title=f"{shorten(name)} by environment"
    )
    return finish(ax)


def environments(scores: pd.DataFrame, training: bool, ax: Axes | None) -> Figure:
    """Plot the risks in a table from `evaluate`, and the part of each that is bias."""
    ax = new_axes(ax)
    pooled = np.average(scores["risk"], weights=scores["n"])
    count = len(scores)
    title = "Risk by environment (training rows)" if training else "Risk by environment"
    if count > MAX_TICKS:  # thinner bars would vanish
        median = scores["risk"].median()
        ax.axhline(median, color=GREY, linewidth=1, label=f"median of all {count:,}")
        scores = scores.nlargest(_MAX_ROWS, "risk")
        title = f"{title}: the worst {_MAX_ROWS} of {count:,}"
    places = np.arange(len(scores))
    bias = scores["bias"] ** 2
    ax.bar(places, scores["risk"] - bias, 0.7, bottom=bias, color=BLUE, label="variance")
    ax.bar(places, bias, 0.7, color=RED, label="squared bias")
    ax.axhline(pooled, color="black", linewidth=1, linestyle="--", label="all rows")
    ax.set_ylim(0, 1.05 * scores["risk"].max() or 1)
    name_ticks(ax, scores.index)
    ax.set(xlabel=shorten(scores.index.name), ylabel="mean squared error", title=title)
    return finish(ax)


def coefficients(table: pd.DataFrame, alpha: float, family: Family, ax: Axes | None) -> Figure:
    """Plot rows of `summary_frame`; among many, the clearest."""
    title = "Coefficients in use" if len(table) else "The fit uses no column"
    if len(table) > _MAX_ROWS:
        title += f": the clearest {_MAX_ROWS} of {len(table):,}"
        table = table[table["t"].abs().fillna(0).rank(method="first", ascending=False) <= _MAX_ROWS]
    ax = new_axes(ax, max(3, 1.2 + 0.22 * len(table)))
    places = np.arange(len(table))
    reach = (table["ci_upper"] - table["debiased"]).to_numpy()
    ax.errorbar(
        table["debiased"],
        places,
        xerr=reach,
        fmt="o",
        color=BLUE,
        markersize=4,
        label=f"debiased, {100 * (1 - alpha):g}% interval",
    )
    ax.plot(table["coef"], places, "|", color=RED, markersize=9, label="used to predict")
    ax.axvline(0, color="black", linewidth=1, linestyle="--")
    ax.set_yticks(places, [shorten(name) for name in table.index])
    scale = family.link_label or "the response"
    ax.set(
        xlabel=f"change in {scale} per unit of the column",
        title=title,
        ylim=(len(table) - 0.3, -0.8),
    )
    return finish(ax)


def tradeoff(table: pd.DataFrame, family: Family, ax: Axes | None) -> Figure:
    """Plot the `candidates` of a fit, and describe each in the legend."""
    ax = new_axes(ax)
    chosen = table["chosen"]
    shown = table[
        chosen
        | (table["risk"].rank(method="first") <= _MAX_NAMED)
        | (table["size"] == table["size"].max())
    ]
    for row, marker in zip(shown.itertuples(), cycle("o^sDvP<>X"), strict=False):
        repays = (
            f"breaks even at shift {row.break_even:.1f}"
            if row.break_even < 100
            else "never breaks even"
        )
        repays = "" if row.origin.startswith("pooled") else f"\n{repays}"
        label = f"{row.origin}, {counted(row.size, 'column')}{repays}"
        if row.chosen:
            label = f"CHOSEN: {label}"
        style = (
            {"color": RED, "zorder": 3} if row.chosen else {"edgecolor": BLUE, "facecolor": "none"}
        )
        ax.scatter(row.drift, row.risk, 70, marker=marker, label=label, **style)
    ax.set_xlim(np.array([-0.06, 1.08]) * (table["drift"].max() or 0.01))
    ax.set_ylim(0, 1.1 * shown["risk"].max())
    ax.set(
        xlabel="drift among environments, as a share of the response's variance",
        ylabel=f"{family.loss_label} on data like the training data",
        title="What stability costs",
    )
    return finish(ax)
