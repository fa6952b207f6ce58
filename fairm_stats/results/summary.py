"""Choose and word what a summary shows. `report` lays it out."""

import numpy as np
import pandas as pd

from fairm_stats.diagnostics.diversity import Diversity
from fairm_stats.formula.encoder import Layout
from fairm_stats.inference.debiasing import BETWEEN
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results.gaps_line import describe_gaps
from fairm_stats.results.headline import headline
from fairm_stats.results.record import Record
from fairm_stats.results.tables import coefficients
from fairm_stats.survival.hazard import risk_sets
from fairm_stats.survival.report import cautions, proportionality
from fairm_stats.wording import counted, fixed, name_list, number, p_value

_SCREENED_ROWS = 5
_COEFFICIENT_ROWS = 12
_ENVIRONMENT_ROWS = 12
_RIVALS = {"erm": "Pooled Lasso (ERM)", "maximin": "Maximin", "cmi": "Conditional mean invariance"}


def summarise(record: Record, full: bool) -> Summary:
    """Word the summary of a fit, or return the one that was saved with it."""
    if record.training is None:
        return record.saved["full_summary" if full else "short_summary"]
    if not record.is_fairm:
        return _of_rival(record, full)
    counts = record.screening["status"].value_counts()
    failed = counts.get("dropped", 0) + counts.get("re-admitted", 0)
    facts = [
        ("Passed / failed screen:", f"{counts.get('invariant', 0):,} / {failed:,}"),
        ("Diversity check:", record.diversity.verdict),
    ]
    covered = record.diversity.verdict != "infeasible" and record.stability == "invariant"
    return Summary(
        "FAIRM regression results",
        [
            headline(record, record.training, full),
            _header(record, facts),
            _screened(record, full),
            _coefficients(record, full, _subset(record)),
            _tuning(record.tuning, full),
            _rates(record.rates, covered),
            _diversity(record.diversity, record.layout),
        ],
    )


def _of_rival(res: Record, full: bool) -> Summary:
    scale = res.family.link_label
    title = f"Coefficients in use ({scale})" if scale else "Coefficients in use"
    if res.method == "maximin":
        names = list(res.params.index[res.params != 0])
        rows = [
            [name, number(res.params[name])]
            for name in names[: None if full else 2 * _COEFFICIENT_ROWS]
        ]
        coefficients = SummaryTable(
            title, ["column", "coef"], rows, "lr", more(len(names) - len(rows), ".params")
        )
    else:
        coefficients = _coefficients(res, full, title)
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
        each = [f"{label}: {count:,}" for label, count in events.items()]
        notes.append(f"Events: {events.sum():,}; by {layout.env_name}, {name_list(each, 150)}.")
        in_vain = res.is_fairm and not res.proxy_sets.found
        sets = risk_sets(res.design("summary").sample)
        notes += [f"NOTE: {note}" for note in cautions(res.training_scores, sets, in_vain)]
    if res.is_fairm and not res.invariant_set:
        notes.append("NOTE: no column passed the screen, so the fit uses none.")
    if not res.converged:
        notes.append("NOTE: the solver did not converge; the coefficients may be inexact.")
    rows = [[*left, *right] for left, right in zip(cells[::2], cells[1::2], strict=True)]
    return SummaryTable("", [], rows, "llll", notes)


def _screened(res: Record, full: bool) -> SummaryTable:
    screening = res.screening
    out = screening[screening["status"] != "invariant"].drop_duplicates("term")
    ratios = (out["statistic"] / out["threshold"]).where(out["status"] != "duplicate")
    out = out.iloc[np.lexsort((-ratios.to_numpy(), ~out["term"].isin(res.proxies.index)))]
    shown = out if full else out.head(_SCREENED_ROWS)
    rows = [
        [
            row.term,
            row.status,
            number(row.statistic),
            number(row.threshold),
            _p(row.p_value),
            row.reason,
        ]
        for row in shown.itertuples()
    ]
    rest = "All other columns passed" if rows else "Every column passed"
    notes = more(len(out) - len(shown), ".screening") or [f"{rest}; .screening has them all."]
    if len(shown) == screening["term"].nunique():
        notes = []
    if rows and res.method != "paper":
        notes.append(
            "A term fails if its statistic is over its threshold. p is adjusted for the number "
            "of tests."
        )
    header = ["term", "status", "statistic", "threshold", "p", "why"] if rows else []
    return SummaryTable(
        "Screened variables: those that vary among environments", header, rows, "llrrrl", notes
    )


def _p(value: float) -> str:
    return "<0.001" if value < 0.001 else fixed(value, 3)


def _subset(res: Record) -> str:
    status = res.screening["status"][res.invariant_set].value_counts()
    title = f"Invariant subset: {counted(status.get('invariant', 0), 'column')}"
    title += "".join(
        f", plus {status[name]:,} {name}" for name in ("kept", "re-admitted") if name in status
    )
    return f"{title}; {len(res.selected):,} in use"


def _coefficients(res: Record, full: bool, title: str) -> SummaryTable:
    has_intercept = res.layout.intercept
    names = res.layout.after_intercept(res.selected)
    shown = table = coefficients(res.params, res.inference_in_use[0], 0.05).loc[names]
    most = _COEFFICIENT_ROWS * (1 if len(res.params) > 100 else 2)
    if not full and len(names) > most:
        strength = table["t"].abs().fillna(0).to_numpy(copy=True)
        strength[: int(has_intercept)] = np.inf
        if res.training:
            kept = [res.layout.columns[j] for j in res.training.problem.lasso.objective.kept]
            strength[table.index.isin(kept)] = np.inf
        shown = table.iloc[np.sort(np.argsort(-strength)[:most])]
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
    notes = more(len(names) - len(rows), ".params", " that are less clear")
    scale = res.family.link_label
    coef = f"coef ({scale})" if scale else "coef"
    units = "clusters" if "cluster" in res.encoder.roles else "rows"
    notes.append(
        f"Predictions use {coef}. The rest undoes its shrinkage, for "
        f"independent {units}; it takes the choice of terms as given, and is not adjusted for "
        "multiple tests."
    )
    for note, group in table[table["note"] != ""].groupby("note"):
        which = name_list(list(group.index), 60)
        if note == BETWEEN:
            df = " to ".join(
                dict.fromkeys(f"{value:.0f}" for value in (group["df"].min(), group["df"].max()))
            )
            notes.append(
                f"Environments differ in the value of {which}. These intervals are for the "
                f"average environment, on {df} degrees of freedom. Others widen as they differ."
            )
        else:
            notes.append(f"No interval for {which}: {note}.")
    z = "t" if np.isfinite(shown["df"]).any() else "z"
    header = ["column", "coef", "debiased", "std err", z, f"P>|{z}|", "[0.025", "0.975]"]
    if res.family.is_censored:
        header.insert(6, "hazard ratio")
        ratios = np.exp(shown[["debiased", "ci_lower", "ci_upper"]]).to_numpy()
        rows = [[*row[:6], *map(number, own)] for row, own in zip(rows, ratios, strict=True)]
        notes += proportionality(res.proportional_hazards)
    return SummaryTable(title, header, rows, "l" + "r" * (len(header) - 1), notes)


def _tuning(tuning: pd.DataFrame, full: bool) -> SummaryTable:
    if not full and "column threshold" in tuning.index:  # these only restate the thresholds
        tuning = tuning.drop(["rho_m", "rho_d"])
    rows = [[name, number(value), how] for name, value, how in tuning.itertuples()]
    return SummaryTable("Tuning constants", [], rows, "lrl")


def _rates(rates: pd.DataFrame, apply: bool) -> SummaryTable:
    rows = [
        [name, number(value, 3), formula, f"{source}: {flag.upper()}" if flag else source]
        for name, value, formula, source, flag in rates.itertuples()
    ]
    title = (
        "Theoretical rates (Li and Zhang): error bounds up to constants, for var(y) = 1; "
        "small is good"
    )
    notes = ["N rows; p columns, s of them in use; K environments of n rows; noise sigma."]
    if not apply:
        notes.append("This fit does not meet the conditions under which these rates hold.")
    return SummaryTable(title, [], rows, "lrll", notes)


def _diversity(check: Diversity, layout: Layout) -> SummaryTable:
    measure = FAMILIES[layout.family].deviance_label
    rows = [
        ["Terms that clearly vary", name_list(check.clearly_varying)],
        ["In use, and passed only narrowly", name_list(check.grey_zone)],
        ["Smallest shift reliably detected", f"{check.detectable_shift:.2g} standard deviations"],
        [
            "The invariant subset alone",
            f"explains {max(check.explained, 0):.0%} of held-out {measure}"
            + ("" if check.has_anchor else "; other subsets rival it"),
        ],
        [
            "Same mean in all environments?",
            f"{layout.response}: {p_value(check.response_p_value)}; that subset's residuals: "
            f"{p_value(check.residual_p_value)}",
        ],
        ["Terms of unequal mean or variance", f"{check.unequal_columns:,}"],
    ]
    notes = [f"Verdict: {check.verdict.upper()}. {check.advice}"]
    title = (
        "Diversity condition: do these environments expose the terms that could fail in new ones?"
    )
    return SummaryTable(title, [], rows, "ll", notes)


def more(hidden: int, where: str, which: str = "") -> list[str]:
    """Count the rows that a table hides, if any."""
    places = f"{where} or summary(full=True)" if where else "summary(full=True)"
    return [f"... and {hidden:,} more{which}: see {places}."] if hidden else []
