"""Validation on each environment left out: the scores, their summary and plot."""

from __future__ import annotations

from collections import Counter
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.diagnostics.scores import groups
from fairm_stats.formula.encoder import Labelled
from fairm_stats.report import forest
from fairm_stats.report.layout import Summary, Table
from fairm_stats.results import tables
from fairm_stats.results.record import Record
from fairm_stats.results.refits import refits
from fairm_stats.results.summary import more
from fairm_stats.transfer import meta
from fairm_stats.transfer.overall import overall
from fairm_stats.wording import counted, listing, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 20  # environments
_LABELS = {
    "risk": "mean squared error",
    "log_loss": "log-loss",
    "deviance": "mean deviance",
    "calibration_intercept": "calibration intercept",
    "calibration_slope": "calibration slope",
    "auc": "AUC",
    "rsquared": "R-squared",
    "pooled_risk": "pooled Lasso's mean squared error",
    "risk_difference": "this fit's less the pooled Lasso's",
}
_IDEALS = {"calibration_intercept": 0, "calibration_slope": 1, "risk_difference": 0, "bias": 0}


def validate(record: Record, max_fits: int, progress: bool) -> ValidationResults:
    """Repeat a fit, and the pooled Lasso, without each environment."""
    if not isinstance(max_fits, Integral) or max_fits < 2:
        raise ValueError(f"max_fits must be a whole number from 2 up, not {max_fits!r}.")
    design = record.design("validate")
    assert record.training is not None
    count, kinds = min(len(design.sizes), int(max_fits)), Counter[str]()
    methods = list(dict.fromkeys([record.method, "erm"]))
    etas = {method: np.empty(len(design.index)) for method in methods}
    for out, held_out, fits in refits(design, record.training.refit, methods, count, progress):
        for method, fit in fits.items():
            etas[method][out] = held_out.linear_predictor(*fit.rule)
        if fits[record.method].is_fairm:
            kinds[fits[record.method].stability] += 1
    rows = record.rows(None, None, "validate")
    return ValidationResults(record, rows, etas[record.method], etas["erm"], count, kinds)


class ValidationResults:
    """How a method does in environments that it has not seen, from ``validate``.

    Attributes
    ----------
    scores : DataFrame
        A row per environment: the columns of ``evaluate``, ``pooled_risk``, and
        ``risk_difference``, which is ``risk`` less that. Each has its standard error in ``_se``.
    overall : DataFrame
        A row per score: the random-effects ``estimate``, its 95% interval from ``ci_lower`` to
        ``ci_upper``, the 95% prediction interval for the next environment from ``pi_lower`` to
        ``pi_upper``, the spread ``tau`` among environments on the score's working scale, and the
        number of ``environments`` that have the score.
    predictions : Series
        Each row's prediction by the fit that lacked its environment.
    """

    def __init__(
        self,
        record: Record,
        rows: Labelled,
        eta: Floats,
        pooled: Floats,
        count: int,
        kinds: Counter[str],
    ) -> None:
        family, y = record.family, rows.sample.y
        self._layout, self._method, self._count, self._kinds = (
            record.layout,
            record.method,
            count,
            kinds,
        )
        self.predictions = pd.Series(family.mean(eta), rows.index.copy())
        self.scores = tables.scores(rows, eta, family, record.layout.env_name, errors=True)
        own, other = ((y - family.mean(values)) ** 2 for values in (eta, pooled))
        for name, losses in (("pooled_risk", other), ("risk_difference", own - other)):
            self.scores[[name, f"{name}_se"]] = [
                part.mean(part.eta) for part in groups(rows.sample, losses)
            ]
        pairs = {
            name: (self.scores[name].to_numpy(), self.scores[f"{name}_se"].to_numpy())
            for name in _LABELS
            if name in self.scores
        }
        summaries = overall(pairs, groups(rows.sample, eta), family)
        self.overall = pd.DataFrame(summaries.values(), list(summaries))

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
        averages = [
            [
                _LABELS[name],
                number(mean, 3),
                *(
                    f"{number(a, 3)} to {number(b, 3)}" * (count > 1)
                    for a, b in (limits[:2], limits[2:4])
                ),
                str(count),
            ]
            for name, mean, *limits, count in self.overall.itertuples()
        ]
        notes = [
            "The calibration intercept is ideally 0 and the slope 1; a slope below 1 means that "
            "predictions are too extreme. The last row is a plain mean."
        ]
        if len(self.scores) < 5:
            notes.append(
                f"With {len(self.scores)} environments, the intervals rest on very little."
            )
        header = ["score", "average", "95% interval", "next environment, 95%", "from"]
        names = ["risk", "calibration_intercept", "calibration_slope", self._discrimination]
        shown = (
            self.scores
            if full or len(self.scores) <= _SHOWN
            else self.scores.nlargest(_SHOWN, "risk")
        )
        rows = [
            [
                str(label),
                f"{row['n']:,.0f}",
                *(
                    f"{number(row[n], 3)} ({number(row[n + '_se'], 2)})".removesuffix(" ()")
                    for n in names
                ),
                number(row["pooled_risk"], 3),
            ]
            for label, row in shown.iterrows()
        ]
        each = [
            self._layout.env_name,
            "n",
            "MSE",
            "cal. intercept",
            "cal. slope",
            _LABELS[names[-1]],
            "pooled MSE",
        ]
        return Summary(
            f"Validation of the model for {self._layout.response}",
            [
                Table("", [], [["Method:", self._how()], ["Result:", self._result()]], "ll"),
                Table(
                    "Over environments: random-effects summary", header, averages, "lrrrr", notes
                ),
                Table(
                    "Each environment when left out (standard errors)",
                    each,
                    rows,
                    "lrrrrrr",
                    more(len(self.scores) - len(rows), ".scores", " of lower risk"),
                ),
            ],
        )

    @property
    def _discrimination(self) -> str:
        return "auc" if "auc" in self.scores else "rsquared"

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
        return (
            f"{text}, and the whole fit repeated."
            + f" Of the {counted(self._count, 'refit')}: {kinds}." * bool(kinds)
        )

    def _result(self) -> str:
        best, gap = self.overall.loc[self._discrimination], self.overall.loc["risk_difference"]
        text = (
            f"Expect an {_LABELS[self._discrimination]} of about {number(best['estimate'], 2)} in "
            f"a new environment, and between {number(best['pi_lower'], 2)} and "
            f"{number(best['pi_upper'], 2)}. " * bool(best["environments"] > 1)
        )
        if not self.scores["risk_difference"].any():
            return text + "Every refit was the pooled Lasso."
        verdict = (
            "lower than"
            if gap["ci_upper"] < 0
            else "higher than"
            if gap["ci_lower"] > 0
            else "not clearly different from"
        )
        return f"{text}Its error is {verdict} the pooled Lasso's."

    def plot_forest(self, score: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot a score in each environment, with its summary and prediction interval.

        Parameters
        ----------
        score : str, optional
            A row of `overall`; by default the AUC for a binary response, and else the risk.
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        score = score or ("auc" if "auc" in self.scores else "risk")
        if score not in self.overall.index:
            raise ValueError(
                f"score must be one of {listing(self.overall.index, 9)}, not {score!r}."
            )
        values = self.scores[score]
        limits = meta.intervals(score, values.to_numpy(), self.scores[f"{score}_se"].to_numpy())
        pooled = self.scores["pooled_risk"] if score == "risk" and self._method != "erm" else None
        label = (
            _LABELS[score]
            if score != "risk_difference"
            else "mean squared error less the pooled Lasso's"
        )
        return forest.forest(
            values, limits, self.overall.loc[score], pooled, label, _IDEALS.get(score), ax
        )
