"""The results of FAIRM."""

from __future__ import annotations

from copy import deepcopy
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fairm_stats.diagnostics.diversity import Diversity
from fairm_stats.frames.messages import unknown_column
from fairm_stats.report import plots
from fairm_stats.report.proxy_links import proxy_links
from fairm_stats.results.fitted import Results
from fairm_stats.results.proxies import with_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FAIRMResults(Results):
    """A FAIRM fit, with its screen, diagnostics and inference.

    `invariant_set` includes any re-admitted column.

    Attributes
    ----------
    model : FAIRM
        The model that was fitted.
    method : str
        "auto", "strict" or "paper".
    nobs : int
        The number of rows used.
    converged : bool
        Whether the solver reached its tolerance.
    """

    @property
    def stability(self) -> str:
        """The kind of fit.

        "invariant" is the strict fit. "stable" is a wider one whose regression shows no difference
        among environments. "pruned" leaves out proxies, though the rest still differs. "pooled" is
        the Lasso on all terms.
        """
        return self._record.stability

    @property
    def proxies(self) -> pd.DataFrame:
        """A row per term that reflects the response through a link that differs by environment.

        Its link runs from ``lowest_link`` in ``lowest_env`` to ``highest_link`` in ``highest_env``,
        in standard deviations of the term for one of the response. Given the response, its level
        differs by up to ``level_range`` standard deviations. For a term of several columns, these
        describe the ``column`` whose link varies most.

        ``named`` says whether it was in the option ``proxies``, and ``left_out`` whether the fit
        does without it. Leaving out its set raises the Lasso's held-out risk by the share
        ``cost``, which is repaid where new environments differ ``break_even`` times as much as
        those seen. The named, the found and the kept proxies each form a set.
        """
        return with_labels(self._record.proxies, self._record.layout)

    @property
    def screening(self) -> pd.DataFrame:
        """A row per design column: the evidence that it varies, and what became of it.

        The columns are ``term``, ``status``, ``test``, ``statistic``, ``threshold``, ``p_value``
        (adjusted for the number of tests), ``effect_size`` and ``reason``. The status is
        "invariant", "dropped", "re-admitted", "kept", "constant" or "duplicate".
        """
        return self._record.screening.copy()

    @property
    def candidates(self) -> pd.DataFrame:
        """A row per candidate set: ``origin``, ``size``, ``alpha``, ``risk`` and ``chosen``.

        The risk is held-out mean squared error, log-loss or deviance, and ``columns`` lists the
        set. ``drift`` is how much its regression differs among environments, as a share of the
        response's variance. It beats the pooled fit where new environments differ ``break_even``
        times as much as those seen.
        """
        table = self._record.candidates
        return table.assign(columns=table["columns"].map(list))

    @property
    def rates(self) -> pd.DataFrame:
        """The paper's rates at this fit's size, up to constants, for a response of variance 1."""
        return self._record.rates.copy()

    @property
    def diversity(self) -> Diversity:
        """The diversity-condition check: ``verdict``, ``advice`` and the evidence."""
        return deepcopy(self._record.diversity)

    def plot_proxies(self, *, ax: Axes | None = None) -> Figure:
        """Plot each proxy's link with the response in each environment, with 95% intervals.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        return proxy_links(self.proxies, self._record.proxy_model, self._record.layout, ax)

    def plot_tradeoff(self, *, ax: Axes | None = None) -> Figure:
        """Plot each candidate set's held-out risk against its drift, with its break-even shift.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        if "drift" not in self.candidates:
            raise self._record.needs_refit("drift")
        return plots.tradeoff(self.candidates, self._record.family, ax)

    def plot_screening(self, *, ax: Axes | None = None) -> Figure:
        """Plot each column's statistic over its threshold.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        return plots.screening(self.screening, self.selected, ax)

    def plot_moments(
        self, column: str | None = None, *, moment: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot a moment of one column in each environment, with 95% error bars.

        Parameters
        ----------
        column : str, optional
            A design column; by default the one furthest over its threshold.
        moment : {"link", "mean", "variance"}, optional
            The covariance with the response, the mean or the variance; by default the one that
            gave the column's statistic.
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        rows = self._record.design("plot_moments").sample
        screening = self.screening
        if column is None:
            column = (screening["statistic"] / screening["threshold"]).fillna(-np.inf).idxmax()
        if (column := str(column)) not in screening.index:
            raise unknown_column(column, self._record.layout.columns)
        if moment is None:
            test = screening.loc[column, "test"].removeprefix("partial ")
            moment = test if test in plots.MOMENTS else "link"
        x = rows.X[:, screening.index.get_loc(column)]
        return plots.moments(x, rows, column, moment, self._record.layout, ax)
