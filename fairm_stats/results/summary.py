"""Choose and word what a summary shows. `report` lays it out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fairm_stats.diagnostics.diversity import Diversity
from fairm_stats.report.layout import Summary, Table
from fairm_stats.results.record import Record

_SCREENED_ROWS, _COEFFICIENT_ROWS, _ENVIRONMENT_ROWS = 6, 14, 12
_DEPARTURES = {
    "covariate shift": "Their distribution differs among environments, but their regression "
    "appears not to.",
    "no invariant model": "No invariant set predicts as well, and the regression differs "
    "among environments: this is close to a pooled Lasso.",
}
_RIVALS = {"erm": "Pooled Lasso (ERM)", "maximin": "Maximin", "cmi": "Conditional mean invariance"}


def summarise(record: Record, full: bool) -> Summary:
    """Word the summary of a fit, or return the one that was saved with it."""
    if record.training is None:
        return record.saved["full_summary" if full else "short_summary"]
    return (_of_fairm if record.is_fairm else _of_rival)(record, full)


def _departure(res: Any) -> str:
    return res.training.selection.departure


def _of_fairm(res: Record, full: bool) -> Summary:
    counts = res.screening["status"].value_counts()
    failed = counts.get("dropped", 0) + counts.get("re-admitted", 0)
    facts = [
        ("Passed / failed screen:", f"{counts.get('invariant', 0):,} / {failed:,}"),
        ("Diversity check:", res.diversity.verdict),
    ]
    notes = []
    if readmitted := counts.get("re-admitted", 0):
        notes.append(
            f"NOTE: FAIRM's guarantees do not cover this fit. It re-admits "
            f"{_count(readmitted, 'column')} that failed the screen. {_DEPARTURES[_departure(res)]}"
        )
    if not res.invariant_set:
        notes.append("NOTE: no column passed the screen, so the fit uses none.")
    return Summary(
        "FAIRM regression results",
        [
            _header(res, facts, notes),
            _screened(res, full),
            _coefficients(res, full),
            _tuning(res.tuning),
            _rates(res.rates, res.diversity.verdict != "infeasible" and not readmitted),
            _diversity(res.diversity, res.layout.response, res.binomial),
        ],
    )


def _of_rival(res: Record, full: bool) -> Summary:
    names = [name for name in res.params.index if res.params[name] != 0]
    shown = names if full else names[: 2 * _COEFFICIENT_ROWS]
    coefficients = Table(
        "Coefficients in use" + " (log-odds)" * res.binomial,
        ["column", "coef"],
        [[name, _number(res.params[name])] for name in shown],
        "lr",
        _more(len(names) - len(shown), ".params"),
    )
    scores = res.training_scores.dropna(axis=1, how="all").sort_values("risk", ascending=False)
    worst = scores if full else scores.head(_ENVIRONMENT_ROWS)
    environments = Table(
        "Training environments, worst first",
        [res.layout.env_name, *scores.columns],
        [[str(label), *map(_number, row)] for label, *row in worst.itertuples()],
        "l" + "r" * scores.shape[1],
        [
            *_more(len(scores) - len(worst), ".evaluate()"),
            "Risk is the mean squared error on the training rows, and bias the mean residual.",
        ],
    )
    tables = [_header(res, [], []), coefficients, _tuning(res.tuning), environments]
    return Summary(f"{_RIVALS[res.method]} results", tables)


def _header(res: Record, facts: list[tuple[str, str]], notes: list[str]) -> Table:
    layout, sizes, risks = res.layout, res.training_scores["n"], res.training_scores["risk"]
    family = "gaussian" if layout.classes is None else f"binomial, event = {layout.classes[1]}"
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
        ("Training MSE in each:", f"{_number(risks.min(), 3)} to {_number(risks.max(), 3)}"),
        *facts,
    ]
    if not res.converged:
        notes = [*notes, "NOTE: the solver did not converge; the coefficients may be inexact."]
    rows = [[*left, *right] for left, right in zip(cells[::2], cells[1::2], strict=True)]
    return Table("", [], rows, "llll", notes)


def _screened(res: Record, full: bool) -> Table:
    screening = res.screening
    out = screening[screening["status"] != "invariant"].drop_duplicates("term")
    ratios = (out["statistic"] / out["threshold"]).where(out["status"] != "duplicate")
    out = out.iloc[np.argsort(-ratios.to_numpy(), kind="stable")]
    shown = out if full else out.head(_SCREENED_ROWS)
    rows = [
        [row.term, row.status, _number(row.statistic), _number(row.threshold), row.reason]
        for row in shown.itertuples()
    ]
    rest = "All other columns passed" if rows else "Every column passed"
    notes = _more(len(out) - len(shown), ".screening") or [f"{rest}; .screening has them all."]
    if len(shown) == screening["term"].nunique():
        notes = []
    if rows and res.method != "paper":
        freedom = len(res.layout.env_labels) - 1
        notes.append(f"Where nothing varies, a statistic is about chi-squared on {freedom:,} df.")
    header = ["term", "status", "statistic", "threshold", "why"] if rows else []
    return Table(
        "Screened variables: those that vary among environments", header, rows, "llrrl", notes
    )


def _coefficients(res: Record, full: bool) -> Table:
    has_intercept = res.layout.intercept
    names = ["Intercept"] * has_intercept + res.selected
    inference = res.inference_in_use.reindex(names)
    z = inference["estimate"] / inference["error"]
    if not full and len(names) > _COEFFICIENT_ROWS:
        strength = z.abs().fillna(0).to_numpy(copy=True)
        strength[: int(has_intercept)] = np.inf
        inference = inference.iloc[np.sort(np.argsort(-strength)[:_COEFFICIENT_ROWS])]
    readmitted = set(res.screening.index[res.screening["status"] == "re-admitted"])
    reach = special.ndtri(0.975)
    rows = [
        [
            name + " *" * (name in readmitted),
            *map(_number, (res.params[name], estimate, error)),
            _fixed(z[name], 2),
            _fixed(2 * special.ndtr(-abs(z[name])), 3),
            *map(_number, (estimate - reach * error, estimate + reach * error)),
        ]
        for name, estimate, error in inference.itertuples()
    ]
    notes = _more(len(names) - len(rows), ".params", " with smaller |z|")
    refuted = " (not so here)" * (_departure(res) == "no invariant model")
    notes.append(
        "* re-admitted. "
        * bool(readmitted)
        + f"Predictions use coef{', in log-odds' * res.binomial}. The rest is the debiased Lasso "
        "with robust variances. It assumes independent rows and one sparse model in all "
        f"environments{refuted}, takes the screen as given, and is not adjusted for multiple tests."
    )
    header = ["column", "coef", "debiased", "std err", "z", "P>|z|", "[0.025", "0.975]"]
    title = f"Invariant subset: {_count(len(set(res.invariant_set) - readmitted), 'column')}"
    title += f", plus {len(readmitted):,} re-admitted" * bool(readmitted)
    return Table(f"{title}; {len(res.selected):,} in use", header, rows, "lrrrrrrr", notes)


def _tuning(tuning: pd.DataFrame) -> Table:
    rows = [[name, _number(value), how] for name, value, how in tuning.itertuples()]
    return Table("Tuning constants", [], rows, "lrl")


def _rates(rates: pd.DataFrame, apply: bool) -> Table:
    rows = [
        [name, _number(value, 3), formula, f"{source}: {flag.upper()}" if flag else source]
        for name, value, formula, source, flag in rates.itertuples()
    ]
    title = "Theoretical rates of Li and Zhang: up to constants, for var(y) = 1; small is good"
    notes = ["N rows; p columns, s of them in use; K environments of n rows; noise sigma."]
    if not apply:
        notes.append("This fit does not meet the conditions under which these rates hold.")
    return Table(title, [], rows, "lrll", notes)


def _diversity(check: Diversity, response: str, binomial: bool) -> Table:
    rows = [
        ["Failed by over twice the threshold", _names(check.clearly_varying)],
        ["In use, and passed only narrowly", _names(check.grey_zone)],
        ["Smallest shift reliably detected", f"{check.detectable_shift:.2g} standard deviations"],
        [
            "The invariant subset alone",
            f"explains {max(check.explained, 0):.0%} of held-out "
            f"{'deviance' if binomial else 'variance'}; "
            f"it has {'an' if check.has_anchor else 'no'} anchor index",
        ],
        [
            "Test of one mean in all environments",
            f"{response}: {_p(check.response_p_value)}; residuals: {_p(check.residual_p_value)}",
        ],
        ["Terms of unequal mean or variance", f"{check.unequal_columns:,}"],
    ]
    notes = [f"Verdict: {check.verdict.upper()}. {check.advice}"]
    title = "Diversity condition: data can refute it, but not prove it for new environments"
    return Table(title, [], rows, "ll", notes)


def _more(hidden: int, where: str, which: str = "") -> list[str]:
    return [f"... and {hidden:,} more{which}: see {where} or summary(full=True)."] if hidden else []


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (int(n) != 1)}"


def _names(names: Sequence[str], room: int = 44) -> str:
    shown = max(int(np.searchsorted(np.cumsum([len(name) + 2 for name in names]), room)), 1)
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more if names else "none"


def _number(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e8 else f"{value:.{digits}g}"


def _fixed(value: float, decimals: int) -> str:
    if np.isnan(value) or abs(value) >= 1e6:
        return _number(value, 3)
    return f"{value:.{decimals}f}"


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
