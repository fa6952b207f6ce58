"""The results of testing calibration in every subgroup."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairm_stats.calibration import subgroups, walk
from fairm_stats.calibration.curve import smooth_curve
from fairm_stats.frames.attributes import Attributes
from fairm_stats.report import calibration_plot
from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results.audited_rows import AuditedRows
from fairm_stats.results.recalibration import Recalibration
from fairm_stats.results.repair_record import learn_repair
from fairm_stats.wording import counted, fixed, listing, more, number, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_IN_WORDS = 4  # subgroups
_SHOWN = 12


class AuditResults:
    """A test of calibration in everyone, in each value of each attribute, and in each pair.

    Attributes
    ----------
    pvalue : float
        Of the hypothesis that the predictions are calibrated in all subgroups. From 999 draws, so
        at least 0.001.
    nobs : int
        The number of rows used.
    """

    def __init__(self, rows: AuditedRows, rng: Any) -> None:
        self._rows = rows
        self._attributes = Attributes.of(rows.groups)
        self._subgroups, self._small = subgroups.find(self._attributes.codes(rows.groups))
        table = walk.tested(rows.outcomes, self._subgroups, np.random.default_rng(rng))
        table.index = pd.Index(
            self._attributes.labels(self._subgroups.definitions), name="subgroup"
        )
        self._order = np.argsort(-table["statistic"].to_numpy(), kind="stable")
        self._table = table.take(self._order)
        self.pvalue = float(table["p_value"].min())
        self.nobs = len(rows.groups)

    def __repr__(self) -> str:
        flagged = self._table["flagged"]
        return f"<AuditResults: {flagged.sum()} of {len(flagged)} subgroups off; see .summary()>"

    @property
    def table(self) -> pd.DataFrame:
        """A row per subgroup, the worst first.

        ``n``; the ``observed`` and ``expected`` mean; their ``difference``, with 95% limits
        ``ci_lower`` and ``ci_upper`` that hold for all subgroups at once; the predictions from
        ``worst_from`` to ``worst_to``, over which the errors add up to most, and their mean
        ``worst_gap`` there; the adjusted ``p_value``; and ``flagged``, if that is 0.05 or less.
        """
        return self._table.drop(columns=["statistic", "detectable"])

    def summary(self, *, full: bool = False) -> Summary:
        """Say which subgroups are off, by how much, and what could have been missed.

        Parameters
        ----------
        full : bool, default False
            Show every subgroup.

        Returns
        -------
        Summary
        """
        lines = [
            *self._findings(),
            *(["Caution:", note] for note in self._rows.notes),
            ["Could miss:", self._could_miss()],
        ]
        if len(self._small):
            text = (
                f"{counted(len(self._small), 'subgroup')} with under {subgroups.FEWEST_ROWS} rows, "
                f"too small to test: {listing(self._attributes.labels(self._small[:999]), 3)}."
            )
            lines.append(["Not tested:", text])
        lines.append(
            [
                "Meaning:",
                "Calibration is that, among those with one prediction, the mean outcome equals it. "
                "That is not equal error rates: a calibrated model can err more in one group.",
            ]
        )
        title = f"Calibration of {self._rows.response} in every subgroup, on {self.nobs:,} rows"
        return Summary(title, [SummaryTable("", [], lines, "ll"), self._listed(full)])

    def _findings(self) -> list[list[str]]:
        table = self._table
        off = table[table["flagged"]]
        among = counted(len(table), "subgroup")
        if off.empty:
            return [["Result:", f"None of {among} was shown to be off ({p_value(self.pvalue)})."]]
        verb = "is" if len(off) == 1 else "are"
        text = f"{len(off):,} of {among} {verb} MISCALIBRATED ({p_value(self.pvalue)})."
        if len(off) > 1:
            text += " They may overlap, so one fault can show in several."
        worst = off.head(_IN_WORDS).itertuples()
        return [["Result:", text], *(["", self._in_words(row)] for row in worst)]

    def _in_words(self, row: Any) -> str:
        def by(gap: float) -> str:
            return f"too {'low' if gap > 0 else 'high'} by {number(abs(gap), 2)}"

        rate = self._rows.outcomes.rate_label
        what = f"predictions at {rate}s" if rate else "predictions"
        stretch = f"{what} from {number(row.worst_from, 3)} to {number(row.worst_to, 3)}"
        if row.ci_lower <= 0 <= row.ci_upper and abs(row.worst_gap) > 1.2 * abs(row.difference):
            return f"{row.Index}: {stretch} are {by(row.worst_gap)} on average."
        return (
            f"{row.Index}: predictions are {by(row.difference)} on average "
            f"({number(row.observed, 3)} observed, {number(row.expected, 3)} expected)."
        )

    def _could_miss(self) -> str:
        gaps = self._table["detectable"]
        sentences = []
        if len(finite := gaps[np.isfinite(gaps)]):
            text = f"A mean gap of up to {number(finite.min(), 2)} in {finite.idxmin()}"
            if finite.max() > finite.min():
                text += (
                    f", {number(finite.median(), 2)} in the median subgroup, and "
                    f"{number(finite.max(), 2)} in {finite.idxmax()}"
                )
            sentences.append(f"{text}. A larger one is found four times in five.")
        if blind := list(gaps.index[np.isinf(gaps)]):
            sentences.append(
                f"Any gap in {listing(blind, 3)}: so few rows or clusters are seldom flagged, so "
                "read the intervals."
            )
        return " ".join(sentences)

    def _listed(self, full: bool) -> SummaryTable:
        shown = self._table if full else self._table.head(_SHOWN)
        spread = float((self._table["ci_upper"] - self._table["difference"]).median())
        decimals = int(np.clip(1 - np.floor(np.log10(spread or 1)), 0, 12))

        def both(low: float, high: float) -> str:
            return f"{fixed(low, decimals)} to {fixed(high, decimals)}"

        rows = [
            [
                row.Index,
                f"{row.n:,}",
                *(fixed(mean, decimals) for mean in (row.observed, row.expected, row.difference)),
                both(row.ci_lower, row.ci_upper),
                f"{row.p_value:.3f}{'*' if row.flagged else ' '}",
            ]
            for row in shown.itertuples()
        ]
        header = ["subgroup", "n", "observed", "expected", "difference", "95% interval", "p"]
        notes = more(len(self._table) - len(rows), ".table")
        notes.append(
            "Intervals and p-values allow for all subgroups. The test looks at every range "
            "of predictions, so it can flag (*) a subgroup whose mean is right."
        )
        return SummaryTable("Subgroups, the worst first", header, rows, "lrrrrrr", notes)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot a smooth calibration curve with its band, in a panel for each subgroup.

        The worst twelve are shown, and those that are flagged are red.

        Parameters
        ----------
        ax : Axes, optional
            Draw the worst four together in these axes.
        """
        outcomes = self._rows.outcomes
        panels = []
        for place, row in zip(
            self._order[: calibration_plot.MAX_PANELS], self._table.itertuples(), strict=False
        ):
            curve = smooth_curve(
                outcomes.take(np.flatnonzero(self._subgroups.rows(np.array([place]))))
            )
            name = self._attributes.parts(self._subgroups.definitions[place])
            note = f"n = {row.n:,}, {p_value(row.p_value)}"
            panels.append(calibration_plot.Panel(curve, name, note, row.flagged))
        return calibration_plot.calibration(
            panels, len(self._table), self._rows.response, outcomes.rate_label, ax
        )

    def recalibrate(self) -> Recalibration:
        """Learn from these rows how to move the predictions in each subgroup.

        Only what the rows clearly show is moved. The result reads the attributes when it predicts,
        which some uses forbid.

        Returns
        -------
        Recalibration
            With ``predict(predicted, groups)``, ``summary`` and ``save``.
        """
        return Recalibration(learn_repair(self._rows))
