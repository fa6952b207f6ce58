"""The tidy frames behind a fit's summary and plots."""

from collections import Counter
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fairm_stats._typing import Floats, Ints
from fairm_stats.formula.encoder import Labelled, Layout
from fairm_stats.inference.debiasing import Inference
from fairm_stats.lasso.families import Family
from fairm_stats.methods.selection import Candidate, Selection
from fairm_stats.methods.tradeoff import Balance
from fairm_stats.scoring import scores as scoring
from fairm_stats.screen.findings import Finding
from fairm_stats.screen.terms import Terms
from fairm_stats.transfer.judge import Judge
from fairm_stats.wording import listing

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
    labels = list(layout.term_names)
    widths = Counter(layout.terms)
    for column, term in zip(layout.columns, layout.terms, strict=True):
        if widths[term] == 1:
            labels[term] = column
    return labels


def screening(layout: Layout, terms: Terms, selection: Selection) -> pd.DataFrame:
    """Return a row per design column; the columns of a term share its finding."""
    labels = term_labels(layout)
    rows: list[tuple] = []
    for j, term in enumerate(layout.terms):
        source = j if terms.twin[j] < 0 else terms.twin[j]
        status, *evidence, reason = _fate(layout, terms, selection, source)
        if source != j:
            copy = f"repeats {layout.columns[source]}"
            dropped = status == "dropped"
            status, reason = (status, f"{copy}, whose {reason}") if dropped else ("duplicate", copy)
        rows.append((labels[term], status, *evidence, reason))
    return pd.DataFrame(rows, list(layout.columns), _COLUMNS)


def _fate(layout: Layout, terms: Terms, selection: Selection, column: int) -> tuple:
    if not terms.fitted[column] and terms.of_environments[layout.terms[column]]:
        return "dropped", "", *[np.nan] * 4, f"only recodes {layout.env_name}"
    if not terms.fitted[column]:
        return "constant", "", *[np.nan] * 4, "takes one value"
    term = layout.terms[column]
    found = selection.findings[term]
    status = "re-admitted" if selection.winner.terms[term] else "dropped"
    reason = "not in the chosen set"
    if selection.screened.terms[term]:
        status = "kept" if terms.kept[term] else "invariant"
        reason = "no sign that it varies"
    if terms.named[term]:
        reason = "named as a proxy"
    elif found.fails and status != "invariant":
        reason = _reason(found, column, layout)
    return status, found.test, found.statistic, found.threshold, found.p_value, found.effect, reason


def _reason(found: Finding, column: int, layout: Layout) -> str:
    def name(j: int) -> str:
        p = len(layout.columns)
        return layout.columns[j] if j < p else layout.indicator_names[j - p]

    quantity = _QUANTITIES[found.test].format(response=layout.response, partner=name(found.partner))
    owner = "" if found.column == column else f"{name(found.column)}: "
    place = f"{layout.env_name} = {layout.env_labels[found.env]}"
    return f"{owner}{quantity} is {'high' if found.higher else 'low'} in {place}"


def candidates(
    layout: Layout, terms: Terms, selection: Selection, weighed: list[tuple[Candidate, Balance]]
) -> pd.DataFrame:
    """Return a row per candidate set."""
    rows = []
    for candidate, balance in weighed:
        columns = [layout.columns[j] for j in terms.to_fit(candidate.terms)]
        fit = candidate.fit
        chosen = candidate is selection.winner
        numbers = float(balance.drift), float(balance.break_even)
        rows.append(
            (candidate.origin, len(columns), fit.alpha, fit.risk, chosen, columns, *numbers)
        )
    names = ["origin", "size", "alpha", "risk", "chosen", "columns", "drift", "break_even"]
    return pd.DataFrame(rows, columns=names)


def scores(
    rows: Labelled, predicted: Floats, judge: Judge, name: str, errors: bool = False
) -> pd.DataFrame:
    """Return a row per environment; with `errors`, each score is followed by its ``_se``."""
    table = judge.rows(rows.sample, predicted, errors)
    return pd.DataFrame(table, pd.Index(rows.env_labels, name=name))


def why_no_slope(table: pd.DataFrame, family: Family) -> list[str]:
    """Name the environments of a table of scores that lack a calibration slope, and say why."""
    labels = table.index[table["calibration_slope"].isna()].tolist()
    if not labels:
        return []
    needs = f"{scoring.FEWEST_ROWS} rows"
    if family.is_binary:
        needs += f", {scoring.FEWEST_EVENTS} events and as many non-events that overlap,"
    elif family.has_events:
        needs += f", {scoring.FEWEST_EVENTS} of them with events,"
    return [
        f"No calibration slope for {listing(labels)}: too few rows or events, or one prediction "
        f"for all. It needs {needs} and predictions that vary."
    ]


def inference(layout: Layout, targets: Ints, found: Inference) -> tuple[pd.DataFrame, Any, Any]:
    """Return a row per parameter; and any covariance matrix and `Freedom` of the estimates."""
    names = pd.Index(["Intercept", *(layout.columns[j] for j in targets)])
    columns = {
        "estimate": found.estimate,
        "error": found.error,
        "df": found.df,
        "note": found.note.tolist(),
    }
    table = pd.DataFrame(columns, names).reindex(layout.parameters).fillna({"note": ""})
    if found.covariance is None:
        return table, None, None
    known = names[np.isfinite(found.estimate)]
    return table, pd.DataFrame(found.covariance, known, known), found.freedom


def coefficients(params: pd.Series, inference: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return the tidy table of coefficients, tests and intervals."""
    estimate = inference["estimate"]
    error = inference["error"]
    df = inference.get("df", np.inf)  # format 1 has neither this nor the notes
    reach = critical_value(alpha, df) * error
    return pd.DataFrame(
        {
            "coef": params,
            "debiased": estimate,
            "std_err": error,
            "t": estimate / error,
            "p_value": 2 * special.stdtr(np.minimum(df, 1e15), -(estimate / error).abs()),
            "ci_lower": estimate - reach,
            "ci_upper": estimate + reach,
            "df": df,
            "note": inference.get("note", ""),
        }
    )


def exponentiated(table: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Turn a table's estimates and limits into ratios. Errors stay on the link's scale."""
    if not family.ratio_label:
        raise ValueError("exponentiate gives odds, rate or hazard ratios; a linear model has none.")
    estimates = ["coef", "debiased", "ci_lower", "ci_upper", "before", "after", "change"]
    with np.errstate(over="ignore"):
        return table.assign(**np.exp(table.filter(estimates)))


def critical_value(alpha: float, df: Any) -> Any:
    """Return how many standard errors a two-sided interval reaches."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}. Use 0.05 for 95%.")
    return -special.stdtrit(np.minimum(df, 1e15), alpha / 2)
