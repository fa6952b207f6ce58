"""Choose and word what a summary shows. `report` lays it out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results.coefficient_table import coefficient_table
from fairm_stats.results.gaps_line import describe_gaps
from fairm_stats.results.headline import headline
from fairm_stats.results.record import Record
from fairm_stats.survival.hazard import risk_sets
from fairm_stats.survival.report import cautions
from fairm_stats.wording import fixed, more, name_list, number, p_cell, p_value

_SCREENED_ROWS = 5
_ENVIRONMENT_ROWS = 12
_PAGE = 70  # lines, for a fit of up to `_FEW_COLUMNS`
_FEW_COLUMNS = 20
_MAIN_RATES = ["sparsity", "excess risk"]
_RIVALS = {"erm": "Pooled Lasso (ERM)", "maximin": "Maximin", "cmi": "Conditional mean invariance"}


def summarise(record: Record, full: bool) -> Summary:
    """Word the summary of a fit, or return the one that was saved with it."""
    if record.training is None:
        return record.saved["full_summary" if full else "short_summary"]
    if not record.is_fairm:
        return _of_rival(record, full)
    most = _coefficient_rows(record, full)
    summary = _of_fairm(record, full, _SCREENED_ROWS, most)
    if full or len(record.layout.columns) > _FEW_COLUMNS:
        return summary
    # To fit on a page, show fewer screened terms and then, if need be, fewer coefficients.
    if _excess(summary) > 0:
        summary = _of_fairm(record, full, _SCREENED_ROWS - 2, most)
    if (excess := _excess(summary)) > 0:
        most = max(len(summary.tables[3].rows) - excess - 1, _FEW_COLUMNS // 2)
        summary = _of_fairm(record, full, _SCREENED_ROWS - 2, most)
    return summary


def _excess(summary: Summary) -> int:
    return len(str(summary).splitlines()) - _PAGE


def _coefficient_rows(record: Record, full: bool) -> float:
    """Leave room for all of a table, unless the columns are many and mostly noise."""
    return np.inf if full else 12 if len(record.layout.term_names) > 100 else 36


def _of_fairm(record: Record, full: bool, screened: int, coefficients: float) -> Summary:
    assert record.training is not None
    counts = record.screening["status"].value_counts()
    failed = counts.get("dropped", 0) + counts.get("re-admitted", 0)
    facts = [("Passed / failed screen:", f"{counts.get('invariant', 0):,} / {failed:,}")]
    if record.stability == "invariant":
        facts.append(("Diversity check:", record.diversity.verdict))
    covered = record.diversity.verdict != "infeasible" and record.stability == "invariant"
    return Summary(
        "FAIRM regression results",
        [
            headline(record, record.training, full),
            _header(record, facts),
            _screened(record, None if full else screened),
            coefficient_table(record, coefficients),
            _tuning(record.tuning, full),
            _rates(record.rates, covered, full),
            _diversity(record, full),
        ],
    )


def _of_rival(res: Record, full: bool) -> Summary:
    coefficients = coefficient_table(res, _coefficient_rows(res, full))
    tables = [_header(res, []), coefficients, _tuning(res.tuning, full)]
    if not res.family.is_censored:
        tables.append(_environments(res, full))
    return Summary(f"{_RIVALS[res.method]} results", tables)


def _environments(res: Record, full: bool) -> SummaryTable:
    scores = res.training_scores.dropna(axis=1, how="all").sort_values("risk", ascending=False)
    scores = scores.drop(columns=["calibration_intercept", "calibration_slope"], errors="ignore")
    worst = scores if full else scores.head(_ENVIRONMENT_ROWS)
    return SummaryTable(
        "Training environments, worst first",
        [res.layout.env_name, *scores.columns],
        [[str(label), *map(number, row)] for label, *row in worst.itertuples()],
        "l" + "r" * scores.shape[1],
        [
            *more(len(scores) - len(worst), ".evaluate()"),
            "Risk is the mean squared error on the training rows, and bias the mean residual.",
        ],
    )


def _header(res: Record, facts: list[tuple[str, str]]) -> SummaryTable:
    layout = res.layout
    sizes = res.training_scores["n"]
    label, score = ("concordance",) * 2 if res.family.is_censored else ("MSE", "risk")
    risks = res.training_scores[score]
    family = layout.family
    if res.family.is_binary and layout.classes is not None:
        family += f", event = {layout.classes[1]}"
    span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    missing = f" ({res.n_missing:,} dropped as missing)" if res.n_missing else ""
    cells = [
        ("Response:", layout.response),
        ("Observations:", f"{res.nobs:,}{missing}"),
        ("Family:", family),
        ("Environments:", f"{len(sizes):,} by {layout.env_name}"),
        ("Method:", res.method),
        ("Rows in each:", span),
        ("Columns / in use:", f"{len(layout.columns):,} / {len(res.selected):,}"),
        (f"Training {label} in each:", f"{number(risks.min(), 3)} to {number(risks.max(), 3)}"),
        *_events(res),
        _how_well(res),
        *facts,
    ]
    roles = {role: name or "an array" for role, name in res.encoder.roles.items()}
    if res.encoder.offsets:
        named = [variable.name for variable in res.encoder.offsets]
        roles["offset"] = " + ".join(filter(None, [roles.get("offset"), *named]))
    cells += [(f"{role.capitalize()}:", name) for role, name in roles.items()]
    if len(cells) % 2:
        cells.append(("", ""))
    notes = [f"WARNING: {note}" for note in (res.training.notes if res.training else ())]
    notes += describe_gaps(res)
    if res.family.is_censored:
        events = res.training_scores["events"]
        each = [f"{count:,} in {label}" for label, count in events.items()]
        notes.append(f"Events by {layout.env_name}: {name_list(each, 160)}.")
        in_vain = res.is_fairm and not res.proxy_sets.found
        sets = risk_sets(res.design("summary").sample)
        notes += [f"NOTE: {note}" for note in cautions(res.training_scores, sets, in_vain)]
    if res.is_fairm and not res.invariant_set:
        notes.append("NOTE: no column passed the screen, so the fit uses none.")
    if not res.converged:
        notes.append("NOTE: the solver did not converge; the coefficients may be inexact.")
    rows = [[*left, *right] for left, right in zip(cells[::2], cells[1::2], strict=True)]
    return SummaryTable("", [], rows, "llll", notes)


def _events(res: Record) -> list[tuple[str, str]]:
    if not res.family.has_events:
        return []
    assert res.training is not None
    if res.has_rows:
        total = res.design("summary").sample.y.sum()
    else:
        total = res.training.problem.lasso.moments.scaling.mean[-1] * res.nobs
    label = "Events:" if res.has_rows or "weights" not in res.encoder.roles else "Events, weighted:"
    share = res.family.is_binary or res.family.is_censored
    return [(label, f"{total:,.0f}" + (f" ({total / res.nobs:.1%})" if share else ""))]


def _how_well(res: Record) -> tuple[str, str]:
    """Give R-squared, the AUC or the concordance of all training rows together."""
    judge = res.judge()
    name = judge.discrimination
    label = {"auc": "AUC", "rsquared": "R-squared"}.get(name, name)
    if name == "rsquared":
        label += "" if res.family.is_linear else ", of deviance"
        value = res.measures_of_fit["rsquared"]
    elif res.has_rows:
        sample = res.design("summary").sample
        together = replace(sample, env=np.zeros_like(sample.env), cluster=None)
        predicted = judge.predicted(together, together.linear_predictor(*res.rule))
        value = judge.rows(together, predicted)[0][name]
    else:
        label += ", mean of each"
        value = res.training_scores[name].mean()
    return f"Training {label}:", fixed(value, 3)


def _screened(res: Record, most: int | None) -> SummaryTable:
    screening = res.screening
    out = screening[screening["status"] != "invariant"].drop_duplicates("term")
    ratios = (out["statistic"] / out["threshold"]).where(out["status"] != "duplicate")
    out = out.iloc[np.lexsort((-ratios.to_numpy(), ~out["term"].isin(res.proxies.index)))]
    shown = out.iloc[:most]
    rows = [
        [
            row.term,
            row.status,
            number(row.statistic),
            number(row.threshold),
            p_cell(row.p_value),
            row.reason,
        ]
        for row in shown.itertuples()
    ]
    notes = more(len(out) - len(shown), ".screening")
    if not notes and len(shown) < screening["term"].nunique():
        notes = ["All other columns passed." if rows else "Every column passed."]
    if rows and res.method != "paper":
        notes = [" ".join([*notes, "p is adjusted for the number of tests."])]
    header = ["term", "status", "statistic", "threshold", "p", "why"] if rows else []
    return SummaryTable(
        "Screened variables: those that vary among environments", header, rows, "llrrrl", notes
    )


def _tuning(tuning: pd.DataFrame, full: bool) -> SummaryTable:
    if not full and "column threshold" in tuning.index:  # these all follow from sig_level
        tuning = tuning[~tuning.index.str.contains("threshold|rho_")]
    rows = [[name, number(value), how] for name, value, how in tuning.itertuples()]
    return SummaryTable("Tuning constants", [], rows, "lrl")


def _rates(rates: pd.DataFrame, apply: bool, full: bool) -> SummaryTable:
    shown = rates if full else rates[rates.index.isin(_MAIN_RATES) | (rates["flag"] != "")]
    rows = [
        [name, number(value, 3), formula, f"{source}: {flag.upper()}" if flag else source]
        for name, value, formula, source, flag in shown.itertuples()
    ]
    title = (
        "Theoretical rates (Li and Zhang): bounds up to constants, for var(y) = 1; small is good"
    )
    note = "N rows; p columns, s in use"
    note += "; K environments of n rows; noise sigma." if full else "; n rows in an environment."
    if not apply:
        note += " This fit does not meet the conditions."
    return SummaryTable(title, [], rows, "lrll", [note])


def _diversity(res: Record, full: bool) -> SummaryTable:
    check = res.diversity
    explains = f"explains {max(check.explained, 0):.0%} of held-out {res.family.deviance_label}"
    rows = [
        ["Terms that clearly vary", name_list(check.clearly_varying)],
        [
            "The invariant subset alone",
            explains + ("" if check.has_anchor else "; other subsets rival it"),
        ],
    ]
    if full or check.grey_zone:
        rows.append(["In use, and passed only narrowly", name_list(check.grey_zone)])
    if full:
        means = (
            f"{res.layout.response}: {p_value(check.response_p_value)}; that subset's residuals: "
            f"{p_value(check.residual_p_value)}"
        )
        rows += [
            [
                "Smallest shift reliably detected",
                f"{check.detectable_shift:.2g} standard deviations",
            ],
            ["Same mean in all environments?", means],
            ["Terms of unequal mean or variance", f"{check.unequal_columns:,}"],
        ]
    verdict = f"{check.verdict.upper()}."
    kind = res.stability.upper()
    if res.stability != "invariant" and check.verdict == "infeasible":
        verdict = f"an invariant fit is infeasible, which is why this one is {kind}."
    elif res.stability != "invariant":
        verdict = f"{check.verdict}, for the invariant subset; this {kind} fit goes beyond that."
    title = (
        "Diversity condition: do these environments expose the terms that could fail in new ones?"
    )
    return SummaryTable(title, [], rows, "ll", [f"Verdict: {verdict} {check.advice}"])
