"""The plot of each proxy's link by environment."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fairm_stats.formula.encoder import Layout
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.report.axes import finish, name_ticks, new_axes, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PROXIES = 8


def proxy_links(
    table: pd.DataFrame, model: ProxyModel | None, layout: Layout, ax: Axes | None
) -> Figure:
    """Plot the rows of `FAIRMResults.proxies`; among many, those whose links range most widely."""
    ax = new_axes(ax)
    table = table[table["column"] != ""]
    title = "Links of the proxies, with 95% intervals" if len(table) else "No proxy was found"
    if len(table) > _MAX_PROXIES:
        title += f": {_MAX_PROXIES} of {len(table):,}"
        table = table.loc[
            (table["highest_link"] - table["lowest_link"]).nlargest(_MAX_PROXIES).index
        ]
    envs = np.arange(len(layout.env_labels))
    nudges = 0.6 * (np.arange(len(table)) - (len(table) - 1) / 2) / _MAX_PROXIES
    for row, nudge, marker in zip(table.itertuples(), nudges, cycle("osD^v<>P"), strict=False):
        assert model is not None
        place = model.proxies.tolist().index(layout.columns.index(row.column))
        errors = model.link_errors[:, place]
        links = np.where(model.informative, model.links[:, place], np.nan)
        label = f"{shorten(row.column)}, {'left out' if row.left_out else 'stays in'}"
        ax.errorbar(envs + nudge, links, 1.96 * errors, fmt=marker, markersize=4, label=label)
    ax.axhline(0, color="black", linewidth=1, linestyle="--", label="no link")
    name_ticks(ax, layout.env_labels)
    ylabel = f"standard deviations, for one of {shorten(layout.response)}"
    ax.set(xlabel=shorten(layout.env_name), ylabel=ylabel, title=title)
    return finish(ax)
