"""The plain lines that open a FAIRM summary."""

from typing import Any

import numpy as np
import pandas as pd

from fairm_stats.report.layout import SummaryTable
from fairm_stats.results.proxies import with_labels
from fairm_stats.results.record import Record, Training
from fairm_stats.wording import counted, name_list, number

_SHOWN = 8  # proxies
_NEVER = 100  # a break-even beyond any plausible shift
_NO_COST = 0.005
_SMALL_SITE = 50  # rows; the search needs each environment's predictors to reveal its link


def headline(record: Record, training: Training, full: bool) -> SummaryTable:
    """Say which kind of fit this is, what it leaves out, what that costs, and what to do next."""
    terms = record.screening.drop_duplicates("term")
    terms = terms.iloc[
        np.argsort(-(terms["statistic"] / terms["threshold"]).to_numpy(), kind="stable")
    ]
    dropped = terms[terms["status"] == "dropped"]
    opening = [["Fit:", _kind(record, terms)], *_proxies(record, full)]
    usual = np.median(training.design.sizes)
    if usual <= _SMALL_SITE and not record.proxy_sets.found:
        text = (
            f"The usual environment has {usual:.0f} rows, which is too small for the search for "
            "proxies: it often misses even a plain one. Merge similar environments, if you can."
        )
        opening.append(["Caution:", text])
    lines = {}
    if record.proxies.empty or not dropped["term"].isin(record.proxies.index).all():
        if len(dropped) or record.stability == "invariant":
            lines["Left out:"] = _left_out(record, dropped)
        if len(dropped):
            lines["Cost:"] = _cost(record, training)
    if len(kept := terms[terms["status"] == "kept"]):
        varying = list(kept["term"][kept["statistic"] > kept["threshold"]])
        verdict = (
            f"Varies among environments: {name_list(varying)}."
            if varying
            else "No sign that any varies."
        )
        lines["Kept:"] = f"{name_list(list(kept['term']))}, unpenalised, as asked. {verdict}"
    lines["Next:"] = _next(record)
    return SummaryTable("", [], [*opening, *map(list, lines.items())], "ll")


def _proxies(record: Record, full: bool) -> list[list[str]]:
    """Name each proxy with its links; after each set of them, say what leaving it out costs."""
    table = with_labels(record.proxies, record.layout)
    response = record.layout.response
    if table.empty:
        if record.stability == "invariant":
            return []
        text = (
            "None was found, though one can be missed. Name in proxies= only what a new site will "
            "record differently, and check that by validate()."
        )
        return [["Proxies:", text]]
    what = "reflects" if len(table) == 1 else "reflect"
    if table["named"].any():
        what = "named or found to reflect"
    text = f"{counted(len(table), 'term')} {what} {response}, by these standardised slopes on it:"
    lines = [["Proxies:", text]]
    for _, rows in table.dropna(subset="cost").groupby(["named", "cost", "break_even"], sort=False):
        shown = rows if full else rows.head(_SHOWN)
        lines += [
            ["", _links(record, row, rows["left_out"].nunique() > 1)] for row in shown.itertuples()
        ]
        if len(shown) < len(rows):
            lines.append(["", f"- and {name_list(list(rows.index[_SHOWN:]), 60)}: see .proxies"])
        lines.append(["", _fate(record, rows)])
    if idle := list(table.index[table["cost"].isna()]):
        lines.append(["", f"- {name_list(idle, 60)}: constant, or a repeat of another; left out"])
    return lines


def _links(record: Record, row: Any, with_fate: bool) -> str:
    env = record.layout.env_name
    text = (
        f"- {row.column}: {row.lowest_link:.2f} ({env} = {row.lowest_env}) to "
        f"{row.highest_link:.2f} ({env} = {row.highest_env})"
    )
    if row.level_range > row.highest_link - row.lowest_link:
        text += f"; its mean differs by {row.level_range:.2f}"
    if with_fate:
        text += "; left out" if row.left_out else "; stays in"
    return text


def _fate(record: Record, rows: pd.DataFrame) -> str:
    """Say whether a set of proxies was left out, and what is at stake."""
    first = rows.iloc[0]
    it = "it" if len(rows) == 1 else "them"
    stays = "STAYS IN" if len(rows) == 1 else "STAY IN"
    cure = ""
    if rows["left_out"].all():
        fate = "LEFT OUT, as named." if first["named"] else "LEFT OUT."
    elif record.screening.loc[first["column"], "status"] == "kept":
        fate = f"{stays}, as keep asks."
    else:
        fate = f"{'SOME STAY IN' if rows['left_out'].any() else stays}."
        if record.method == "auto":
            shift = record.tuning.loc["shift", "value"]
            raise_it = f"raise shift from {shift:g}, or " if first["break_even"] < _NEVER else ""
            cure = f" To leave {it} out, {raise_it}name {it} in proxies=."
    if first["cost"] < _NO_COST:
        return f"{fate} Leaving {it} out costs next to nothing on data like these.{cure}"
    cost = first["cost"]
    size = f"by {cost:.0%}" if cost < 2 else f"{number(cost + 1, 3)}-fold"
    repaid = _repaid(first["break_even"])
    return f"{fate} Leaving {it} out raises the error {size} on data like these. {repaid}{cure}"


def _repaid(break_even: float) -> str:
    if break_even > _NEVER:
        return "These environments name no shift that repays that."
    if break_even < 1.05:
        return "That is repaid where new environments differ slightly more than these do."
    return (
        f"That is repaid where new environments differ {break_even:.1f} times as much as these do."
    )


def _kind(record: Record, terms: pd.DataFrame) -> str:
    everywhere = f"all {len(record.layout.env_labels):,} environments"
    if record.stability == "pooled":
        asked = ", as shift=1 asks" if record.tuning.loc["shift", "value"] == 1 else ""
        return f"POOLED. An ordinary Lasso on all terms{asked}. FAIRM's guarantees do not cover it."
    if record.stability == "pruned":
        return (
            "PRUNED. A Lasso on all terms but the proxies left out. Other terms vary among "
            "environments too, so FAIRM's guarantees do not cover it."
        )
    if record.stability == "stable":
        again = list(terms["term"][terms["status"] == "re-admitted"])
        return (
            f"STABLE. Its regression is alike in {everywhere}, but some terms are distributed "
            f"differently ({name_list(again, 30)}). FAIRM's guarantees do not cover those."
        )
    if not record.invariant_set:
        return "INVARIANT, but empty: every term varies among environments."
    own = " Apart from those kept, it" if (terms["status"] == "kept").any() else " It"
    text = f"INVARIANT.{own} uses only terms that look alike in {everywhere}."
    if record.diversity.verdict == "infeasible":
        text += " But those explain little, so a good invariant fit is infeasible."
    return text


def _left_out(record: Record, dropped: pd.DataFrame) -> str:
    if dropped.empty:
        return "Nothing: no term was found to vary."
    links = dropped["test"].str.endswith("link")
    what = f"link with {record.layout.response}"
    what = what if links.all() else f"distribution or {what}" if links.any() else "distribution"
    why = f"whose {what} differs among environments"
    return f"{counted(len(dropped), 'term')} ({name_list(list(dropped['term']), 36)}), {why}."


def _cost(record: Record, training: Training) -> str:
    assert training.selection is not None
    lasso = training.problem.lasso
    own = training.fit.risk if record.method != "paper" else lasso.fit(training.allowed).risk
    cost = own / training.problem.pooled_fit().risk - 1
    winner = training.selection.winner
    break_even = record.tradeoff.of_candidate(winner, record.proxy_sets).break_even
    if break_even == 1 or cost < _NO_COST:
        return "None beyond chance: on data like these it predicts as well as a pooled Lasso."
    size = f"{cost:.0%} higher than" if cost < 2 else f"{cost + 1:,.1f} times"
    return f"On data like these its error is {size} a pooled Lasso's. {_repaid(break_even)}"


def _next(record: Record) -> str:
    check = "validate() scores each environment left out"
    if record.method != "auto" and record.diversity.verdict == "infeasible":
        return f"This method does not suit these data: try method='auto'. {check}."
    if record.stability in ("stable", "pruned"):
        check = f"Check that the re-admitted terms are causes, not effects. {check}"
    if not record.has_rows:
        check = "Score it on new data with evaluate()"
    rows = "a few labelled rows"
    if record.proxy_model is not None and not record.family.is_multiplicative:
        rows = f"its unlabeled= predictors or on {rows}"
    return f"{check}. In a new one, use check_shift(), and adapt() on {rows}."
