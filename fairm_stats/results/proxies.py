"""The table of proxies."""

import numpy as np
import pandas as pd

from fairm_stats._typing import Mask
from fairm_stats.formula.encoder import Layout
from fairm_stats.methods.proxies import held_out_costs
from fairm_stats.methods.selection import Problem, Proxies
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.results.tables import term_labels
from fairm_stats.screen.terms import Terms

_NO_ENVIRONMENT = -1
_COLUMNS = {
    "lowest_link": float,
    "lowest_env": int,
    "highest_link": float,
    "highest_env": int,
    "level_range": float,
    "left_out": bool,
    "cost": float,
    "break_even": float,
    "named": bool,
    "column": str,
}


def proxy_table(layout: Layout, problem: Problem, proxies: Proxies, allowed: Mask) -> pd.DataFrame:
    """Return a row per proxy, for a fit on the terms `allowed`. Environments are numbered."""
    terms = problem.terms
    labels = term_labels(layout)
    rows = []
    costs = held_out_costs(problem, proxies, allowed)
    for chosen, stakes in proxies.stakes.items():
        assert proxies.model is not None
        for term in sorted(chosen):
            rows.append(
                _links(layout, terms, proxies.model, term)
                | {"term": labels[term], "left_out": not allowed[term], "named": terms.named[term]}
                | {"cost": costs[chosen], "break_even": stakes.break_even}
            )
    # A named term that is constant, or repeats another, is in no fit and has no link of its own.
    for term in np.flatnonzero(terms.named & ~terms.usable).tolist():
        rows.append(
            {"term": labels[term], "left_out": True, "named": True, "column": ""}
            | {"lowest_env": _NO_ENVIRONMENT, "highest_env": _NO_ENVIRONMENT}
        )
    return pd.DataFrame(rows, columns=["term", *_COLUMNS]).set_index("term").astype(_COLUMNS)


def _links(layout: Layout, terms: Terms, model: ProxyModel, term: int) -> dict[str, object]:
    """Describe a term's links by those of its column whose link varies most."""
    own = np.flatnonzero(terms.of[model.proxies] == term)
    place = own[np.argmax(model.link_variance[own])]
    shown = np.flatnonzero(model.informative)
    links = model.links[shown, place]
    return {
        "lowest_link": links.min(),
        "lowest_env": shown[links.argmin()],
        "highest_link": links.max(),
        "highest_env": shown[links.argmax()],
        "level_range": np.ptp(model.levels[shown, place]),
        "column": layout.columns[model.proxies[place]],
    }


def with_labels(table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Return a copy of a `proxy_table` that names its environments."""
    table = table.astype(_COLUMNS).set_axis(table.index.astype(str))
    labels = dict(enumerate(layout.env_labels))
    for name in ("lowest_env", "highest_env"):
        table[name] = pd.Series([labels.get(e) for e in table[name]], table.index, dtype=object)
    return table
