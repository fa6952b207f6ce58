"""The summary's table of coefficients, on the link's scale or as ratios."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fairm_stats.inference.debiasing import BETWEEN
from fairm_stats.inference.unshrunk import adjusts_for_all
from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results.record import Record
from fairm_stats.results.tables import coefficients, exponentiated
from fairm_stats.survival.report import proportionality
from fairm_stats.wording import counted, fixed, more, name_list, number, p_cell

_FITS = {"stable": "stable fit", "pruned": "pruned fit", "pooled": "pooled Lasso"}
_WIDEST = 60  # columns of a term that is shown although it overruns the table
_ON_A_PAGE = 20
_ADVICE = "Predict with coef; report debiased and its interval, which undo coef's shrinkage"


def coefficient_table(res: Record, most: float) -> SummaryTable:
    """List the terms in use, each whole: the clearest that fit in `most` rows."""
    assert res.training is not None
    layout = res.layout
    columns = res.columns_of_terms_in_use
    names = layout.after_intercept([layout.columns[j] for j in columns])
    terms = pd.Series([-1] * layout.intercept + [layout.terms[j] for j in columns], names)
    if res.method == "maximin":
        shown = res.params[_clearest(res, res.params[names].abs(), terms, most)]
        rows = [[str(name), number(value)] for name, value in shown.items()]
        hidden = more(len(names) - len(rows), ".params")
        return SummaryTable(_title(res), ["column", "coef"], rows, "lr", hidden)

    table = coefficients(res.params, res.inference_in_use[0], 0.05).loc[names]
    shown = table.loc[_clearest(res, table["t"].abs().fillna(0), terms, most)]
    units = "clusters" if "cluster" in res.encoder.roles else "rows"
    notes = more(len(names) - len(shown), ".params", " that are less clear")
    if wide := [
        layout.term_names[t] for t, n in terms.value_counts().items() if n > _WIDEST and n > most
    ]:
        notes = more(len(names) - len(shown), ".params", f", {name_list(wide)} among them")
    notes.append(
        f"{_ADVICE}{_on_unused_terms(res)}. Tests are for independent {units}, take the choice of "
        "terms as given, and are not adjusted for their number."
    )
    notes += _on_intervals(table)
    z = "t" if np.isfinite(shown["df"]).any() else "z"
    header = ["column", "coef", "debiased", "std err", z, f"P>|{z}|", "[0.025", "0.975]"]
    rows = [
        [
            str(row.Index),
            *map(number, (row.coef, row.debiased, row.std_err)),
            fixed(row.t, 2),
            fixed(row.p_value, 3),
            *map(number, (row.ci_lower, row.ci_upper)),
        ]
        for row in shown.itertuples()
    ]
    if res.family.is_censored:
        header.insert(6, res.family.ratio_label)
        ratios = exponentiated(shown, res.family)[["debiased", "ci_lower", "ci_upper"]].to_numpy()
        rows = [[*row[:6], *map(number, own)] for row, own in zip(rows, ratios, strict=True)]
        notes += proportionality(res.proportional_hazards)
    return SummaryTable(_title(res), header, rows, "l" + "r" * (len(header) - 1), notes)


def _clearest(res: Record, strength: pd.Series, terms: pd.Series, most: float) -> pd.Index:
    """Choose the intercept, the kept terms, and then the strongest that there is room for."""
    assert res.training is not None
    first = [-1, *np.flatnonzero(res.training.problem.terms.kept)]
    widths = terms.value_counts()
    chosen = [term for term in first if term in widths and widths[term] <= most]
    room = most - widths[chosen].sum()
    for term in strength.groupby(terms).max().sort_values(ascending=False, kind="stable").index:
        # A wide term could never fit, and so may run over.
        is_wide = max(most, _ON_A_PAGE) < widths[term] <= _WIDEST
        if term not in chosen and (widths[term] <= room or (is_wide and room > 0)):
            chosen.append(term)
            room -= 1 if is_wide else widths[term]
    return terms.index[terms.isin(chosen)]


def _title(res: Record) -> str:
    scale = f" ({res.family.link_label})" if res.family.link_label else ""
    if not res.is_fairm:
        return f"Coefficients in use{scale}"
    status = res.screening["status"][res.invariant_set].value_counts()
    subset = counted(status.get("invariant", 0), "column")
    subset += "".join(
        f", plus {status[name]:,} {name}" for name in ("kept", "re-admitted") if name in status
    )
    if res.stability == "invariant":
        return f"Invariant subset{scale}: {subset}; {len(res.selected):,} in use"
    return f"The {_FITS[res.stability]}{scale}: an invariant subset of {subset}"


def _on_unused_terms(res: Record) -> str:
    assert res.training is not None
    layout = res.layout
    unused = np.setdiff1d(res.training.allowed, res.columns_of_terms_in_use)
    if not len(unused) or not adjusts_for_all(res.training.problem.lasso, res.training.allowed):
        return ""
    names = list(dict.fromkeys(layout.term_names[layout.terms[j]] for j in unused))
    return f" and adjust for unused terms too ({name_list(names, 30)})"


def _on_intervals(table: pd.DataFrame) -> list[str]:
    notes = []
    for note, group in table[table["note"] != ""].groupby("note"):
        which = name_list(list(group.index), 30 if note == BETWEEN else 60)
        if note == BETWEEN:
            notes.append(
                f"Environments differ in the value of {which}; intervals are for the average one."
            )
        else:
            notes.append(f"No interval for {which}: {note}.")
    return notes


def as_ratios(summary: Summary, res: Record) -> Summary:
    """Give a summary's coefficients as odds, rate or hazard ratios; also one that was saved."""
    if res.method == "adapted":
        raise ValueError("For an adapted model, use summary_frame(exponentiate=True).")
    table = res.params.to_frame("coef")
    if res.method != "maximin":
        inference = res.inference if res.training is None else res.inference_in_use[0]
        table = coefficients(res.params, inference, 0.05)
    table = exponentiated(table, res.family)
    headings = {"coef": "coef", "debiased": "debiased", "ci_lower": "[0.025", "ci_upper": "0.975]"}
    headings = {name: text for name, text in (headings | {"p_value": "p"}).items() if name in table}

    def converted(old: SummaryTable) -> SummaryTable:
        shown = table.loc[[row[0] for row in old.rows], list(headings)]
        rows = [
            [name, *(p_cell(v) if key == "p_value" else number(v) for key, v in row.items())]
            for name, row in shown.iterrows()
        ]
        label = f"{res.family.ratio_label}s"
        title = old.title.replace(f" ({res.family.link_label})", f" ({label})")
        title = title if label in title else f"{title} ({label})"  # as in an older file
        header = ["column", *headings.values()]
        align = "l" + "r" * len(headings)
        return replace(old, title=title, header=header, rows=rows, align=align)

    is_it = [list(each.header[:2]) == ["column", "coef"] for each in summary.tables]
    tables = [converted(t) if it else t for t, it in zip(summary.tables, is_it, strict=True)]
    return replace(summary, tables=tables)
