"""The results of FAIRM."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from fairm_stats._typing import Ints
from fairm_stats.core.lasso import Lasso
from fairm_stats.core.terms import Terms
from fairm_stats.design.messages import unknown_column
from fairm_stats.diagnostics.diversity import Diversity, check_diversity
from fairm_stats.diagnostics.inference import debias
from fairm_stats.diagnostics.rates import rates
from fairm_stats.methods.selection import Constant, Selection
from fairm_stats.results import plots, summary, tables
from fairm_stats.results.base import Results
from fairm_stats.results.report import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FAIRMResults(Results):
    """A FAIRM fit, with its screen, diagnostics and inference.

    Attributes
    ----------
    model : FAIRM
        The model that was fitted.
    method : str
        "auto", "strict" or "paper".
    params : Series
        ``Intercept``, then every design column on the data's own scale; 0 where unused.
    nobs : int
        The number of complete rows.
    converged : bool
        Whether the solver reached its tolerance.
    invariant_set : list of str
        The design columns that the fit could use, re-admitted ones included.
    tuning : DataFrame
        Every constant used: its ``value`` and ``how`` it was chosen.
    """

    _kind = "fairm"
    _kept = (*Results._kept, "screening", "candidates", "rates", "diversity", "_inference")

    def __init__(
        self,
        model: Any,
        method: str,
        lasso: Lasso,
        terms: Terms,
        selection: Selection,
        constants: dict[str, Constant],
    ) -> None:
        super().__init__(
            model, method, lasso, selection.winner.fit, selection.constants | constants
        )
        self._state |= {"terms": terms, "selection": selection}
        self._departure = selection.departure
        self.invariant_set = [self._layout.columns[j] for j in self._allowed]

    @property
    def _allowed(self) -> Ints:
        return self._state["terms"].to_fit(self._state["selection"].winner.terms)

    @cached_property
    def screening(self) -> pd.DataFrame:
        """A row per design column: the evidence that it varies, and what became of it.

        The columns are ``term``, ``status``, ``test``, ``statistic``, ``threshold``, ``p_value``
        (adjusted for the number of tests), ``effect_size`` and ``reason``. The status is
        "invariant", "dropped", "re-admitted", "constant" or "duplicate".
        """
        return tables.screening(self._layout, self._state["terms"], self._state["selection"])

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """A row per candidate set: ``origin``, ``size``, ``alpha``, ``risk`` and ``chosen``.

        The risk is held-out mean squared error, or log-loss. ``columns`` lists the set.
        """
        return tables.candidates(self._layout, self._state["terms"], self._state["selection"])

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The paper's rates at this fit's size, up to constants, for a response of variance 1."""
        noise = 1 - self._state["lasso"].explained(self._state["fit"])
        sizes = self._training_scores["n"].to_numpy()
        table = rates(len(self.selected), len(self._layout.columns), sizes, noise)
        return pd.DataFrame(table.values(), list(table))

    @cached_property
    def diversity(self) -> Diversity:
        """The diversity-condition check: ``verdict``, ``advice`` and the evidence."""
        lasso, terms, selection = (self._state[key] for key in ("lasso", "terms", "selection"))
        return check_diversity(lasso, terms, selection, tables.term_labels(self._layout))

    def _debias(self, targets: Ints) -> pd.DataFrame:
        values = debias(self._state["lasso"], self._state["fit"], self._allowed, targets)
        names = ["Intercept", *(self._layout.columns[j] for j in targets)]
        table = pd.DataFrame(np.column_stack(values), names, ["estimate", "error"])
        return table.reindex(self.params.index)

    @cached_property
    def _inference(self) -> pd.DataFrame:
        return self._debias(self._allowed)

    def _selected_inference(self) -> pd.DataFrame:
        """Return the same for the columns in use alone, which is all that the summary needs."""
        return self._debias(self._state["fit"].support).dropna(how="all")

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors of the debiased coefficients; NaN outside `invariant_set`."""
        return self._inference["error"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """The debiased coefficients over `bse`. They are not ``params / bse``."""
        return (self._inference["estimate"] / self.bse).rename(None)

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
        centre, reach = self._inference["estimate"], -special.ndtri(alpha / 2) * self.bse
        return pd.DataFrame({0: centre - reach, 1: centre + reach})

    def _summarise(self, full: bool) -> Summary:
        return summary.of_fairm(self, full)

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
        rows, screening = self.model._rows("plot_moments"), self.screening
        if column is None:
            column = (screening["statistic"] / screening["threshold"]).fillna(-np.inf).idxmax()
        if (column := str(column)) not in screening.index:
            raise unknown_column(column, self._layout.columns)
        if moment is None:
            test = screening.loc[column, "test"].removeprefix("partial ")
            moment = test if test in plots.MOMENTS else "link"
        x = rows.X[:, screening.index.get_loc(column)]
        return plots.moments(x, rows.y, rows.env, column, moment, self._layout, ax)
