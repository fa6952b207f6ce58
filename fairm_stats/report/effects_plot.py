"""The plot of each variable's effect."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fairm_stats.report.axes import BLUE, RED, name_ticks, new_panels, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS = 12
_UPRIGHT = 28  # characters of labels that fit side by side under a panel


def plot_effects(
    effects: Mapping[str, pd.DataFrame], label: str, alpha: float, as_ratios: bool, ax: Axes | None
) -> Figure:
    """Give each table a panel; among many, those of the largest effects."""
    has_limits = any("debiased" in table for table in effects.values())
    title = "Effects" + f", with {100 * (1 - alpha):g}% intervals" * has_limits
    if len(effects) > _MAX_PANELS:
        title += f": the largest {_MAX_PANELS} of {len(effects):,}"
        scale = np.log if as_ratios else np.asarray
        sizes = pd.Series(
            {name: np.abs(scale(each["coef"])).max() for name, each in effects.items()}
        )
        largest = sizes.nlargest(_MAX_PANELS).index
        effects = {name: table for name, table in effects.items() if name in largest}
    if ax is not None and len(effects) > 1:
        raise ValueError("ax holds one panel. Name one variable, as in plot_effects('age', ax=ax).")
    figure, axes = (
        new_panels(len(effects), shared=False) if ax is None else (ax.figure.figure, [ax])
    )
    for own, (name, table) in zip(axes, effects.items(), strict=True):
        (_levels if pd.api.types.is_string_dtype(table.index) else _curve)(own, table)
        own.axhline(int(as_ratios), color="black", linewidth=0.6, linestyle=":")
        own.set_xlabel(_label(name, table))
        if as_ratios:
            _log_scale(own)
    if ax is not None:
        ax.set(ylabel=shorten(label), title=title)
        ax.legend(frameon=False, fontsize=9)
        return figure
    figure.suptitle(title)
    figure.supylabel(shorten(label), fontsize=10)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _label(name: str, table: pd.DataFrame) -> str:
    lines = [shorten(name)]
    if table.attrs["interacts"]:
        lines.append("where its interactions are 0")
    if "debiased" in table and table["debiased"].isna().any():
        lines.append("intervals lacking: see the summary")
    return "\n".join(lines)


def _curve(ax: Axes, table: pd.DataFrame) -> None:
    x = table.index
    if x.dtype.kind == "m":
        x = x / pd.Timedelta(days=1)
    if "debiased" in table:
        ax.plot(x, table["debiased"], color=BLUE, label="debiased")
        ax.fill_between(x, table["ci_lower"], table["ci_upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(x, table["coef"], color=RED, linewidth=1, linestyle="--", label="used to predict")
    if x.dtype.kind == "M":
        ax.tick_params(axis="x", rotation=40)


def _levels(ax: Axes, table: pd.DataFrame) -> None:
    x = np.arange(len(table))
    if "debiased" in table:
        ax.plot(x, table["debiased"], "o", color=BLUE, markersize=4, label="debiased")
        ax.vlines(x, table["ci_lower"], table["ci_upper"], color=BLUE)
    ax.plot(x, table["coef"], "_", color=RED, markersize=10, label="used to predict")
    name_ticks(ax, table.index, _UPRIGHT)


def _log_scale(ax: Axes) -> None:
    """Space ratios by their logarithms, and label them as plain numbers."""
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    ax.yaxis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 6 * low else ticker.MaxNLocator(5)
    )
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())
