"""Validation on each environment left out: the scores, their summary and plot."""

from __future__ import annotations

from collections import Counter
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Labelled
from fairm_stats.lasso.families import BINOMIAL
from fairm_stats.moments.sample import Sample
from fairm_stats.report import forest
from fairm_stats.report.decision_curve import decision_curve
from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results import tables
from fairm_stats.results.audited_rows import plot_by_environment, warn_of_unplotted
from fairm_stats.results.new_data import FEW_ENVIRONMENTS
from fairm_stats.results.record import Record
from fairm_stats.results.refits import HeldOut, refits
from fairm_stats.results.site_rows import completed_site
from fairm_stats.results.unlabeled import check_unlabeled, without_outcomes
from fairm_stats.scoring.scores import groups
from fairm_stats.transfer import meta
from fairm_stats.transfer.judge import Judge
from fairm_stats.transfer.overall import DIFFERENCES
from fairm_stats.wording import counted, listing, more, name_list, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 20  # environments
_LABELS = {
    "risk": "mean squared error",
    "log_loss": "log-loss",
    "deviance": "mean deviance",
    "concordance": "concordance",
    "calibration_intercept": "calibration intercept",
    "calibration_slope": "calibration slope",
    "auc": "AUC",
    "rsquared": "R-squared",
    "observed_over_expected": "observed over expected events",
    "brier": "Brier score at the horizon",
    "pooled_concordance": "pooled Lasso's concordance",
    "concordance_difference": "this fit's less the pooled Lasso's",
    "pooled_risk": "pooled Lasso's mean squared error",
    "risk_difference": "this fit's less the pooled Lasso's",
    "unadapted_risk": "unadapted fit's mean squared error",
    "adapting_difference": "this fit's less the unadapted one's",
}
_IDEALS = {"calibration_intercept": 0, "calibration_slope": 1, "observed_over_expected": 1}
_IDEALS |= dict.fromkeys([*DIFFERENCES, "concordance_difference"], 0)
# The columns of the table of environments, with their headings.
_HEADINGS = {
    "risk": "MSE",
    "concordance": "concordance",
    "calibration_intercept": "intercept",
    "calibration_slope": "slope",
    "auc": "AUC",
    "rsquared": "R-squared",
    "observed_over_expected": "O / E",
    "predicted_risk": "risk",
    "observed_risk": "Kaplan-Meier",
    "pooled_risk": "pooled",
    "unadapted_risk": "unadapted",
}
_WITH_ERRORS = list(_HEADINGS)[:6]


def validate(
    record: Record, horizon: Any, unlabeled: bool, max_fits: int, progress: bool
) -> ValidationResults:
    """Repeat a fit, and the pooled Lasso, without each environment."""
    if not isinstance(max_fits, Integral) or max_fits < 2:
        raise ValueError(f"max_fits must be a whole number from 2 up, not {max_fits!r}.")
    if not isinstance(unlabeled, bool | np.bool_):
        raise TypeError("validate takes unlabeled=True or False. Pass rows to adapt(unlabeled=).")
    if unlabeled:
        check_unlabeled(record)
    design = record.design("validate")
    assert record.training is not None
    judge = record.judge(horizon)
    count = min(len(design.sizes), int(max_fits))
    kinds = Counter[str]()
    methods = list(dict.fromkeys([record.method, "erm"]))
    held = HeldOut(len(design.index), judge.horizon)
    selections = []
    for out, held_out, fits in refits(design, record.training.refit, methods, count, progress):
        fit = fits[record.method]
        held.add("pooled", out, fits["erm"], held_out)
        held.add("unadapted" if unlabeled else "own", out, fit, held_out)
        if unlabeled:
            held.put("own", out, _adapted_in_each(fit, held_out))
        selections.append(_selection(fit))
        if fit.is_fairm:
            kinds[fit.stability] += 1
    selection = sum(selections[1:], selections[0]) / count
    return ValidationResults(record, judge, held.predicted, selection, count, kinds)


def _selection(fit: Record) -> pd.DataFrame:
    """Mark with 1 the terms that a refit uses, and those that it takes for proxies."""
    layout = fit.layout
    marks = np.zeros((len(layout.term_names), 2))
    marks[np.array(layout.terms)[fit.rule[1] != 0], 0] = 1
    if fit.is_fairm:
        sets = fit.proxy_sets
        marks[list(sets.named | sets.found | sets.kept), 1] = 1
    return pd.DataFrame(marks, pd.Index(layout.term_names, name="term"), ["used", "proxy"])


def _adapted_in_each(fit: Record, held_out: Sample) -> Floats:
    """Return the linear predictor, with the fit adapted to each environment's predictors."""
    held_out = fit.completed(held_out)
    eta = held_out.linear_predictor(*fit.rule)
    for env in np.unique(held_out.env) if fit.is_fairm else ():
        own = held_out.env == env
        rows = Labelled(held_out.take(own), (env,), pd.RangeIndex(own.sum()), 0)
        site = completed_site(fit, None, rows).unlabeled
        assert site is not None
        if (found := without_outcomes(fit, site.sample)) is not None:
            eta[own] = site.sample.linear_predictor(found.params[0], found.params[1:])
    return eta


def _a(score: str) -> str:
    return f"{'a' if score == 'concordance' else 'an'} {_LABELS[score]}"


def _span(lower: float, upper: float) -> str:
    return f"{number(lower, 3)} to {number(upper, 3)}"


def _with_error(value: float, error: float) -> str:
    return number(value, 3) if np.isnan(error) else f"{number(value, 3)} ({number(error, 2)})"


class ValidationResults:
    """How a method does in environments that it has not seen, from ``validate``.

    Attributes
    ----------
    scores : DataFrame
        A row per environment: the columns of ``evaluate``, ``pooled_risk``, and
        ``risk_difference``, which is ``risk`` less that. With `unlabeled`, ``unadapted_risk`` and
        ``adapting_difference`` do the same for the refit before it was adapted. Each has its
        standard error in ``_se``. A response with events also has ``events`` and
        ``observed_over_expected``. A Cox model is compared by ``concordance``.
    overall : DataFrame
        A row per score: the random-effects ``estimate``, its 95% interval from ``ci_lower`` to
        ``ci_upper``, the 95% prediction interval for the next environment from ``pi_lower`` to
        ``pi_upper``, the spread ``tau`` among environments on the score's working scale, and the
        number of ``environments`` that have the score.
    predictions : Series
        Each row's prediction by the fit that lacked its environment. For a Cox model it is the risk
        by the `horizon` or, without one, the hazard relative to that fit's average row.
    selection : DataFrame
        A row per term: the share of refits that ``used`` it, and that took it for a ``proxy``.
    """

    def __init__(
        self,
        record: Record,
        judge: Judge,
        predicted: dict[str, Floats],
        selection: pd.DataFrame,
        count: int,
        kinds: Counter[str],
    ) -> None:
        rows = record.rows(None, None, "validate")
        self._layout = record.layout
        self._method = record.method
        self._family = record.family
        self._judge = judge
        self._is_pooled = (
            record.stability == "pooled" if record.is_fairm else record.method == "erm"
        )
        self._in_training = record.training_scores
        self._count = count
        self._kinds = kinds
        self._rows = rows
        self._predicted = predicted
        named = record.proxy_sets.named if record.is_fairm else ()
        self._named = [record.layout.term_names[term] for term in named]
        self.selection = selection
        own = predicted["own"]
        self.predictions = pd.Series(judge.means(own), rows.index.copy())
        self.scores = tables.scores(rows, own, judge, record.layout.env_name, errors=True)
        compared = {
            "pooled": (f"pooled_{judge.compared}", f"{judge.compared}_difference"),
            "unadapted": ("unadapted_risk", "adapting_difference"),
        }
        for fit in (fit for fit in compared if fit in predicted):
            estimates = zip(*judge.against(rows.sample, own, predicted[fit]), strict=True)
            for name, column in zip(compared[fit], estimates, strict=True):
                self.scores[[name, f"{name}_se"]] = list(column)
        pairs = {
            name: (self.scores[name].to_numpy(), self.scores[f"{name}_se"].to_numpy())
            for name in _LABELS
            if name in self.scores
        }
        summaries = judge.overall(pairs, rows.sample, own)
        self.overall = pd.DataFrame(summaries.values(), list(summaries))
        if self._family.has_events and "events" not in self.scores:
            parts = groups(rows.sample, own)
            self.scores.insert(1, "events", [part.y.sum() for part in parts])
            self.scores[["observed_over_expected", "observed_over_expected_se"]] = [
                part.ratio(part.y, self._family.mean(part.eta)) for part in parts
            ]

    def __repr__(self) -> str:
        return f"<ValidationResults: {self._method}, {len(self.scores):,} environments>"

    def summary(self, *, full: bool = False) -> Summary:
        """Describe the validation.

        Parameters
        ----------
        full : bool, default False
            Show every environment, and not just the 20 of highest risk.

        Returns
        -------
        Summary
            Prints as text, and has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        lines = [["Method:", self._how()], ["Result:", self._result()], *self._unsteady()]
        if self._judge.horizon is not None:
            lines.insert(1, ["Horizon:", f"Risks are by time {self._judge.horizon:g}."])
        opening = SummaryTable("", [], lines, "ll")
        parts = [opening, self._over_environments(), self._each_environment(full)]
        return Summary(f"Validation of the model for {self._layout.response}", parts)

    def _over_environments(self) -> SummaryTable:
        rows = []
        for row in self.overall.itertuples():
            intervals = ["", ""]
            if row.environments > 1:
                intervals = [_span(row.ci_lower, row.ci_upper), _span(row.pi_lower, row.pi_upper)]
            estimate = number(row.estimate, 3)
            rows.append([_LABELS[row.Index], estimate, *intervals, str(row.environments)])
        notes = [
            "A calibration slope below 1 means that predictions are too extreme; an intercept "
            "above 0, or more events than expected, that they are too low. A difference is a "
            "plain mean."
        ]
        if len(self.scores) < FEW_ENVIRONMENTS:
            notes.append(
                f"With {len(self.scores)} environments, the intervals rest on very little."
            )
        header = ["score", "average", "95% interval", "next environment, 95%", "from"]
        title = "Over environments: random-effects summary"
        return SummaryTable(title, header, rows, "lrrrr", notes)

    def _each_environment(self, full: bool) -> SummaryTable:
        names = [name for name in _HEADINGS if name in self.scores]
        counts = [name for name in ("n", "events") if name in self.scores]
        shown = self.scores
        if not full and len(shown) > _SHOWN:
            shown = shown.nlargest(_SHOWN, "risk" if "risk" in shown else "n")
        rows = [
            [
                str(label),
                *(f"{row[name]:,.0f}" for name in counts),
                *(
                    _with_error(row[name], row[f"{name}_se"] if name in _WITH_ERRORS else np.nan)
                    for name in names
                ),
            ]
            for label, row in shown.iterrows()
        ]
        header = [self._layout.env_name, *counts, *(_HEADINGS[name] for name in names)]
        which = " of lower risk" if "risk" in shown else " that are smaller"
        notes = more(len(self.scores) - len(rows), ".scores", which)
        notes += tables.why_no_slope(shown, self._family)
        if "brier" in shown and len(short := self.scores.index[self.scores["brier"].isna()]):
            notes.append(
                f"No score at the horizon for {listing(short.tolist())}: follow-up ends before it "
                "there, or in all the other environments."
            )
        title = "Each environment when left out: error, calibration and discrimination (std err)"
        return SummaryTable(title, header, rows, "l" + "r" * (len(header) - 1), notes)

    @property
    def _adapted(self) -> bool:
        return "unadapted_risk" in self.scores

    @property
    def _discrimination(self) -> str:
        return self._judge.discrimination

    def _how(self) -> str:
        total = len(self.scores)
        if total == 2:
            return (
                "A Lasso was trained on each of the two environments, and scored on the other. "
                "One environment allows no screen, so this does not test the screen."
            )
        text = (
            f"Each of {total:,} environments was left out"
            if self._count == total
            else f"The {total:,} environments were left out in {self._count:,} groups"
        )
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in self._kinds.most_common())
        text += ", and the whole fit repeated."
        if kinds:
            text += f" Of the {counted(self._count, 'refit')}: {kinds}."
        if self._adapted:
            text += " Each was adapted to the unlabelled predictors of the environment left out."
        return text

    def _result(self) -> str:
        if len(self.scores) == 2 and not self._is_pooled:
            return self._result_without_a_screen()
        best = self.overall.loc[self._discrimination]
        text = ""
        if best["environments"] > 1:
            text = (
                f"Expect {_a(self._discrimination)} of about {number(best['estimate'], 2)} "
                f"in a new environment, and between {number(best['pi_lower'], 2)} and "
                f"{number(best['pi_upper'], 2)}. "
            )
        text += self._calibration("There" if text else "In a new environment")
        compared = self._judge.compared
        if self.scores[f"{compared}_difference"].any():
            what = "error" if compared == "risk" else compared
            text += f"Its {what} is {self._verdict(f'{compared}_difference')} the pooled Lasso's."
        else:
            text += "Every refit predicts as the pooled Lasso does."
        if not self._adapted:
            return text
        differences = self.scores["adapting_difference"]
        if not differences.any():
            return f"{text} Adapting changed nothing, as no refit had a proxy to weigh."
        return (
            f"{text} Adapting lowered it in {(differences < 0).sum():,} of "
            f"{counted(len(differences), 'environment')} and raised it in "
            f"{(differences > 0).sum():,}; on average it is "
            f"{self._verdict('adapting_difference')} the unadapted fit's."
        )

    def _calibration(self, where: str) -> str:
        """Say what the prediction intervals allow in the next environment."""
        level = "observed_over_expected" if self._family.is_censored else "calibration_intercept"
        spans = [
            f"{_LABELS[name]} from {_span(row.pi_lower, row.pi_upper)} (ideally {_IDEALS[name]})"
            for name, row in self.overall.loc[[level, "calibration_slope"]].iterrows()
            if row.environments > 1
        ]
        return f"{where}, allow for {' and '.join(spans)}. " if spans else ""

    def _unsteady(self) -> list[list[str]]:
        """Name the terms that some refit took for a proxy unasked."""
        shares = self.selection["proxy"].drop(self._named)
        shares = shares.sort_values(ascending=False, kind="stable")
        names = [f"{name} ({share:.0%})" for name, share in shares[shares > 0].items()]
        text = f"Refits took for a proxy: {name_list(names, 120)}. See .selection."
        return [["Proxies:", text]] if names else []

    def _result_without_a_screen(self) -> str:
        def both(table: pd.DataFrame) -> str:
            return " and ".join(number(value, 2) or "none" for value in table[self._discrimination])

        return (
            "These scores are NOT THIS FIT'S, since a refit on one environment has no screen. "
            "That plain Lasso has "
            f"{_a(self._discrimination)} of {both(self.scores)} in the environment left out. This "
            f"fit has {both(self._in_training)} there, on its training rows."
        )

    def _verdict(self, difference: str) -> str:
        gap = self.overall.loc[difference]
        if gap["ci_upper"] < 0:
            return "lower than"
        return "higher than" if gap["ci_lower"] > 0 else "not clearly different from"

    def plot_forest(self, score: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot a score in each environment, with its summary and prediction interval.

        Parameters
        ----------
        score : str, optional
            A row of `overall`; by default the AUC for a binary response, and else the risk.
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        score = score or ("auc" if "auc" in self.scores else self._judge.compared)
        if score not in self.overall.index:
            raise ValueError(
                f"score must be one of {listing(self.overall.index, 9)}, not {score!r}."
            )
        values = self.scores[score]
        errors = self.scores[f"{score}_se"].to_numpy()
        limits = meta.intervals(score, values.to_numpy(), errors, self._family.is_binary)
        pooled = self.scores.get(f"pooled_{score}") if self._method != "erm" else None
        label = _LABELS[score].replace("this fit's", _LABELS[self._judge.compared])
        counts = self.scores.filter(["n", "events"])
        return forest.forest(
            values, limits, self.overall.loc[score], pooled, label, _IDEALS.get(score), counts, ax
        )

    def plot_calibration(self, *, ax: Axes | None = None) -> Figure:
        """Plot the calibration of the held-out predictions: in all, and in each environment.

        A Cox model needs the `horizon` of ``validate``.

        Parameters
        ----------
        ax : Axes, optional
            Draw all and the worst three environments together in these axes.
        """
        own = self._predicted["own"]
        return plot_by_environment(self._rows, own, self._judge, self._layout.response, ax, True)

    def plot_decision_curve(self, *, ax: Axes | None = None) -> Figure:
        """Plot the net benefit of acting on the held-out risks, against the threshold for acting.

        It is for a binary response, or a Cox model that was validated at a `horizon`. There, rows
        are weighted for censoring.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        if not (self._family.is_binary or self._family.is_censored):
            raise ValueError("A decision curve needs a binary response, or a Cox model's horizon.")
        own = "this fit" if len(self.scores) > 2 else "Lasso on the other one"
        risks: dict[str, Floats] = {}
        for name, fit in {own: "own", "pooled Lasso": "pooled"}.items():
            sample, eta = self._judge.uncensored(self._rows.sample, self._predicted[fit])
            if not any(np.array_equal(BINOMIAL.mean(eta), risk) for risk in risks.values()):
                risks[name] = BINOMIAL.mean(eta)
        warn_of_unplotted(self._rows, sample)
        return decision_curve(sample.y, risks, sample.row_weights, self._judge.horizon, ax)
