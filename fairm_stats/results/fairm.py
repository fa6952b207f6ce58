"""The results of FAIRM."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from fairm_stats.diagnostics.diversity import Diversity
from fairm_stats.frames.messages import unknown_column
from fairm_stats.report import plots
from fairm_stats.results.base import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FAIRMResults(Results):
    """A FAIRM fit, with its screen, diagnostics and inference.

    Its `method` is "auto", "strict" or "paper". `invariant_set` includes any re-admitted column.
    """

    @property
    def screening(self) -> pd.DataFrame:
        """A row per design column: the evidence that it varies, and what became of it.

        The columns are ``term``, ``status``, ``test``, ``statistic``, ``threshold``, ``p_value``
        (adjusted for the number of tests), ``effect_size`` and ``reason``. The status is
        "invariant", "dropped", "re-admitted", "constant" or "duplicate".
        """
        return self._record.screening

    @property
    def candidates(self) -> pd.DataFrame:
        """A row per candidate set: ``origin``, ``size``, ``alpha``, ``risk`` and ``chosen``.

        The risk is held-out mean squared error, or log-loss. ``columns`` lists the set.
        """
        return self._record.candidates

    @property
    def rates(self) -> pd.DataFrame:
        """The paper's rates at this fit's size, up to constants, for a response of variance 1."""
        return self._record.rates

    @property
    def diversity(self) -> Diversity:
        """The diversity-condition check: ``verdict``, ``advice`` and the evidence."""
        return self._record.diversity

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors of the debiased coefficients; NaN outside `invariant_set`."""
        return self._record.inference["error"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """The debiased coefficients over `bse`. They are not ``params / bse``."""
        return (self._record.inference["estimate"] / self.bse).rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal distribution."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals, centred on the debiased coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper limits in columns 0 and 1; NaN outside `invariant_set`.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}. Use 0.05 for 95%.")
        centre, reach = self._record.inference["estimate"], -special.ndtri(alpha / 2) * self.bse
        return pd.DataFrame({0: centre - reach, 1: centre + reach})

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
        rows, screening = self._record.design("plot_moments").sample, self.screening
        if column is None:
            column = (screening["statistic"] / screening["threshold"]).fillna(-np.inf).idxmax()
        if (column := str(column)) not in screening.index:
            raise unknown_column(column, self._record.layout.columns)
        if moment is None:
            test = screening.loc[column, "test"].removeprefix("partial ")
            moment = test if test in plots.MOMENTS else "link"
        x = rows.X[:, screening.index.get_loc(column)]
        return plots.moments(x, rows.y, rows.env, column, moment, self._record.layout, ax)
