"""The plain lines that open a FAIRM summary."""

import numpy as np
import pandas as pd

from fairm_stats.report.layout import Table
from fairm_stats.results.record import Record, Training
from fairm_stats.wording import counted, name_list


def headline(record: Record, training: Training) -> Table:
    """Say which kind of fit this is, what it leaves out, what that costs, and what to do next."""
    terms = record.screening.drop_duplicates("term")
    terms = terms.iloc[
        np.argsort(-(terms["statistic"] / terms["threshold"]).to_numpy(), kind="stable")
    ]
    dropped = terms[terms["status"] == "dropped"]
    lines = {"Fit:": _kind(record, terms), "Left out:": _left_out(record, dropped)}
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
    return Table("", [], [list(line) for line in lines.items()], "ll")


def _kind(record: Record, terms: pd.DataFrame) -> str:
    everywhere = f"all {len(record.layout.env_labels):,} environments"
    if record.stability == "pooled":
        why = "no useful set of terms has the same regression in " + everywhere
        if record.tuning.loc["shift", "value"] == 1:
            why = "shift=1 asks for it"
        else:
            why += " at a fair price"
        return (
            f"POOLED. An ordinary Lasso on all terms, since {why}. "
            "FAIRM's guarantees do not cover it."
        )
    if record.stability == "stable":
        again = list(terms["term"][terms["status"] == "re-admitted"])
        return (
            f"STABLE. Its regression shows no difference among the {everywhere[4:]}, although "
            f"some of its terms are distributed differently ({name_list(again, 30)}). FAIRM's "
            "guarantees do not cover those."
        )
    if not record.invariant_set:
        return "INVARIANT, but empty: every term varies among environments."
    own = " Apart from those kept, it" if (terms["status"] == "kept").any() else " It"
    return f"INVARIANT.{own} uses only terms that look alike in {everywhere}."


def _left_out(record: Record, dropped: pd.DataFrame) -> str:
    if dropped.empty:
        return (
            "Nothing." if record.stability != "invariant" else "Nothing: no term was found to vary."
        )
    links = dropped["test"].str.endswith("link")
    what = f"link with {record.layout.response}"
    what = what if links.all() else f"distribution or {what}" if links.any() else "distribution"
    why = f"whose {what} differs among environments"
    if record.stability == "stable":
        why = "which would make the regression differ among environments, or add nothing"
    return f"{counted(len(dropped), 'term')} ({name_list(list(dropped['term']), 36)}), {why}."


def _cost(record: Record, training: Training) -> str:
    assert training.selection is not None
    lasso = training.problem.lasso
    own = training.fit.risk if record.method != "paper" else lasso.fit(training.allowed).risk
    cost = own / training.problem.pooled_fit().risk - 1
    break_even = record.tradeoff.of_candidate(training.selection.winner).break_even
    if break_even == 1 or cost < 0.005:
        return "None beyond chance: on data like these it predicts as well as a pooled Lasso."
    size = f"{cost:.0%} higher than" if cost < 2 else f"{cost + 1:,.1f} times"
    repaid = (
        f"That is repaid where new environments differ {break_even:.1f} times as much as these do."
    )
    if break_even > 100:
        repaid = "The pooled fit shows no more drift, so these data name no shift that repays it."
    return f"On data like these its error is {size} a pooled Lasso's. {repaid}"


def _next(record: Record) -> str:
    check = "validate() shows how it does in an environment left out"
    if record.method != "auto" and record.diversity.verdict == "infeasible":
        return f"This method does not suit these data: try method='auto'. {check}."
    if record.stability == "stable":
        check = (
            f"Check that the re-admitted terms are causes of {record.layout.response}, "
            f"not effects. {check}"
        )
    if not record.training or not hasattr(record.training.design, "sample"):
        check = "Score it on a sample of new data with evaluate()"
    return f"{check}. In a new one, use check_shift(), and adapt() on a few labelled rows."
