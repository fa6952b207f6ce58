"""The tidy frames behind a FAIRM fit's summary and plots."""

from collections import Counter

import numpy as np
import pandas as pd

from fairm_stats.formula.encoder import Layout
from fairm_stats.methods.selection import Selection
from fairm_stats.screen.findings import Finding
from fairm_stats.screen.terms import Terms

_QUANTITIES = {
    "link": "covariance with {response}",
    "mean": "mean",
    "variance": "variance",
    "pair": "covariance with {partner}",
    "partial link": "link with {response}, given the others,",
    "partial mean": "mean, given the others,",
}
_COLUMNS = ["term", "status", "test", "statistic", "threshold", "p_value", "effect_size", "reason"]


def term_labels(layout: Layout) -> list[str]:
    """Name each term, by its design column where it has just one."""
    labels, widths = list(layout.term_names), Counter(layout.terms)
    for column, term in zip(layout.columns, layout.terms, strict=True):
        if widths[term] == 1:
            labels[term] = column
    return labels


def screening(layout: Layout, terms: Terms, selection: Selection) -> pd.DataFrame:
    """Return a row per design column; the columns of a term share its finding."""
    labels = term_labels(layout)
    rows: list[tuple] = []
    for j, term in enumerate(layout.terms):
        twin = terms.twin[j]
        if twin >= 0:
            _, status, *evidence, reason = rows[twin]
            copy = f"repeats {layout.columns[twin]}"
            if status == "dropped":
                rows.append((labels[term], status, *evidence, f"{copy}, whose {reason}"))
            else:
                rows.append((labels[term], "duplicate", *evidence, copy))
        elif not terms.fitted[j]:
            rows.append((labels[term], "constant", "", *[np.nan] * 4, "takes one value"))
        else:
            found = selection.findings[term]
            if selection.screened.terms[term]:
                status, reason = "invariant", "no sign that it varies"
            else:
                status = "re-admitted" if selection.winner.terms[term] else "dropped"
                reason = _reason(found, j, layout) if found.fails else "not in the chosen set"
            numbers = found.statistic, found.threshold, found.p_value, found.effect
            rows.append((labels[term], status, found.test, *numbers, reason))
    return pd.DataFrame(rows, list(layout.columns), _COLUMNS)


def _reason(found: Finding, column: int, layout: Layout) -> str:
    def name(j: int) -> str:
        p = len(layout.columns)
        return layout.columns[j] if j < p else layout.indicator_names[j - p]

    quantity = _QUANTITIES[found.test].format(response=layout.response, partner=name(found.partner))
    owner = "" if found.column == column else f"{name(found.column)}: "
    place = f"{layout.env_name} = {layout.env_labels[found.env]}"
    return f"{owner}{quantity} is {'high' if found.higher else 'low'} in {place}"


def candidates(layout: Layout, terms: Terms, selection: Selection) -> pd.DataFrame:
    """Return a row per candidate set."""
    rows = []
    for candidate in selection.candidates:
        columns = [layout.columns[j] for j in terms.to_fit(candidate.terms)]
        fit, chosen = candidate.fit, candidate is selection.winner
        rows.append((candidate.origin, len(columns), fit.alpha, fit.risk, chosen, columns))
    return pd.DataFrame(rows, columns=["origin", "size", "alpha", "risk", "chosen", "columns"])
