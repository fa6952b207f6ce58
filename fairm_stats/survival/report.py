"""What the summary and the plots of a Cox model add."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.report.axes import finish, new_axes, shorten
from fairm_stats.survival.hazard import Hazard
from fairm_stats.survival.partial_likelihood import RiskSets
from fairm_stats.wording import name_list, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ALL_TERMS = "(all terms)"
_MAX_CURVES = 10
_LEVEL = 0.05
_FEW_EVENTS = 0.4  # of the rows; with fewer the search misses most proxies
_HEAVY_TIES = 0.1  # of the rows, at one time
_WIDE_SPREAD = 0.35  # the standard deviation of the environments' log baselines


def proportionality(tests: pd.DataFrame) -> list[str]:
    """Word the test of proportional hazards, if any term is in use. Terms go by Bonferroni."""
    if tests.empty or not tests.loc[ALL_TERMS, "df"]:
        return []
    overall = tests.loc[ALL_TERMS, "p_value"]
    result = "too few clusters to test" if np.isnan(overall) else p_value(overall)
    text = f"Proportional hazards, for all terms in use: {result}."
    p_values = tests["p_value"].drop(ALL_TERMS).sort_values()
    if names := list(p_values.index[p_values < _LEVEL / len(p_values)]):
        text += f" The ratio CHANGES with time for {name_list(names, 40)}, so it is an average."
    return [f"{text} See .proportional_hazards."]


def cautions(scores: pd.DataFrame, sets: RiskSets, searched_in_vain: bool) -> list[str]:
    """Say if ties are heavy, baselines differ much, or events are too few for the search."""
    notes = []
    rows = len(sets.event)
    tied = sets.ending(sets.event).max() / rows
    if tied > _HEAVY_TIES + 1 / rows:
        notes.append(
            f"{tied:.0%} of the rows have their event at one time. With such ties, Breslow's "
            "method shrinks the slopes and predicts risks that are too low. Give finer times."
        )
    events = scores["events"] + 0.5
    ratios = scores["observed_over_expected"]
    levels = np.log(ratios[ratios > 0])
    weights = np.minimum(events[ratios > 0], events.median())
    noise = np.average(1 / events[ratios > 0], weights=weights)
    if len(levels) > 1 and np.cov(levels, aweights=weights) - noise > _WIDE_SPREAD**2:
        notes.append(
            f"The environments' baselines differ much: they have {ratios.min():.2g} to "
            f"{ratios.max():.2g} times the expected events. One baseline for all shrinks the "
            "slopes, and the intervals allow for that. Use adapt() in each."
        )
    share = scores["events"].sum() / scores["n"].sum()
    if searched_in_vain and share < _FEW_EVENTS:
        notes.append(
            f"Only {share:.0%} of the rows have an event, which is too few for the search for "
            f"proxies."
        )
    return notes


def plot_survival(hazard: Hazard, eta: pd.Series, unit: str, ax: Axes | None) -> Figure:
    """Plot each row's survival curve; among many rows, those at some percentiles of risk."""
    eta = eta.dropna()
    if eta.empty:
        raise ValueError("No row can be predicted, as each lacks a predictor in use.")
    title = "Predicted survival"
    if len(eta) > _MAX_CURVES:
        title += f", at percentiles of risk among {len(eta):,} rows"
        eta = eta.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).rename("{:.0%}".format)
    ax = new_axes(ax)
    times: Floats = np.append(0, hazard.times)
    style = "default" if hazard.is_grid else "steps-post"
    for label, risk in zip(eta.index, hazard.risk(eta.to_numpy(), times), strict=True):
        ax.plot(times, 1 - risk, drawstyle=style, label=shorten(label))
    ax.set(xlabel=shorten(unit), ylabel="probability of no event yet", ylim=(0, 1.02), title=title)
    return finish(ax)
