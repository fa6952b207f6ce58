"""What a fit to training data adds: inference, validation and adaptation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.parse import columns_of
from fairm_stats.inference.debiasing import FEW_EVENTS, FEW_ROWS, SEPARATED, SINGLE_CLUSTERS
from fairm_stats.report import plots
from fairm_stats.report.effects_plot import plot_effects
from fairm_stats.results import storage
from fairm_stats.results.adapted import AdaptedResults, adapted_record
from fairm_stats.results.base import Predictor
from fairm_stats.results.effects import effects_of
from fairm_stats.results.record import Record
from fairm_stats.results.site_rows import read_site
from fairm_stats.results.tables import coefficients, exponentiated
from fairm_stats.results.unlabeled import check_unlabeled
from fairm_stats.results.validation import ValidationResults, validate
from fairm_stats.survival.hazard import risk_sets
from fairm_stats.survival.partial_likelihood import Likelihood
from fairm_stats.wording import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(Predictor):
    """A fit to data from several environments.

    Attributes
    ----------
    model : FAIRM
        The model that was fitted.
    converged : bool
        Whether the solver reached its tolerance.
    """

    def __init__(self, record: Record, model: Any, model_without_rows: Any) -> None:
        super().__init__(record)
        self.model = model
        self._model_without_rows = model_without_rows
        self.converged = record.converged

    @property
    def invariant_set(self) -> list[str]:
        """The design columns that the fit could use."""
        return list(self._record.invariant_set)

    @property
    def tuning(self) -> pd.DataFrame:
        """The main constants: the ``value`` of each, and ``how`` it was chosen."""
        return self._record.tuning.copy()

    @property
    def gaps(self) -> pd.DataFrame:
        """The share of each predictor that is missing, with a row per environment.

        It is of the rows that have a response and all else but predictors, used or not.
        """
        predictors = columns_of(variable.source for variable in self._record.encoder.variables)
        return self._record.gaps.shares.reindex(columns=predictors, fill_value=0.0).astype(float)

    @property
    def fittedvalues(self) -> pd.Series:
        """Predictions for the training rows, on the response's scale."""
        self._record.design("fittedvalues")
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`; for a Cox model, the martingale residuals."""
        design = self._record.design("resid")
        if design.sample.time is None:
            return design.sample.y - self.predict()
        here = Likelihood(risk_sets(design.sample), self.predict(which="linear").to_numpy())
        return pd.Series(design.sample.y - here.expected, design.index.copy())

    @property
    def proportional_hazards(self) -> pd.DataFrame:
        """A Cox model's test of that for each term in use; empty for any other model."""
        if not self._record.family.is_censored:
            return pd.DataFrame(columns=["statistic", "df", "p_value"])
        return self._record.proportional_hazards.copy()

    @property
    def rsquared(self) -> float:
        """The share of the training variance, or deviance, that `params` explain."""
        return self._record.measures_of_fit["rsquared"]

    @property
    def llf(self) -> float:
        """The log-likelihood at `params`, with any weights scaled to a mean of 1."""
        return self._record.measures_of_fit["llf"]

    @property
    def deviance(self) -> float:
        """The deviance at `params`, with any weights scaled to a mean of 1."""
        return self._record.measures_of_fit["deviance"]

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the tidy table of coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        exponentiate : bool, default False
            Give the estimates and limits as odds, rate or hazard ratios. ``std_err`` stays that of
            their logarithm.

        Returns
        -------
        DataFrame
            A row for each of `params`: ``coef``; the ``debiased`` estimate with its ``std_err``,
            ``t``, ``p_value``, ``ci_lower``, ``ci_upper`` and ``df``; and a ``note`` where there
            is no estimate, or its variance is that among environments.
        """
        if self.method == "maximin":
            raise AttributeError(
                "maximin has no standard errors. Use fairm() or erm() for inference."
            )
        table = coefficients(self.params, self._record.inference, alpha)
        return exponentiated(table, self._record.family) if exponentiate else table

    def _inference(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return that table, and say why it lacks what the data cannot support."""
        table = self.summary_frame(alpha)
        for note in (FEW_EVENTS, SEPARATED, FEW_ROWS, SINGLE_CLUSTERS):
            if names := list(table.index[table["note"] == note]):
                warn(
                    f"No standard error for {listing(names)}: {note}. Merge or drop such terms, "
                    "or add data.",
                    DataWarning,
                )
        return table

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors of the debiased coefficients; NaN outside `invariant_set`."""
        return self._inference()["std_err"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """The debiased coefficients over `bse`. They are not ``params / bse``."""
        return self._inference()["t"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, each on its own degrees of freedom."""
        return self._inference()["p_value"].rename(None)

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
        return self._inference(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    @property
    def debiased(self) -> Any:
        """The debiased coefficients as statsmodels results, for tests and ``summary_col``.

        They hold the columns that have an estimate or, beyond 500, those in use.
        """
        from fairm_stats.results.debiased import Debiased  # statsmodels is slow to import

        return Debiased(self._record, self._inference())

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance matrix of `debiased`, with statsmodels' arguments."""
        return self.debiased.cov_params(*args, **kwargs)

    def t_test(self, r_matrix: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses on `debiased` one by one, as in ``t_test("x1 = x2")``."""
        return self.debiased.t_test(r_matrix, **kwargs)

    def wald_test(self, r_matrix: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses on `debiased` jointly, as in ``wald_test("x1 = 0, x2 = 0")``."""
        return self.debiased.wald_test(r_matrix, **kwargs)

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> Any:
        """Test that each term of `debiased` is zero, all its columns at once."""
        return self.debiased.wald_test_terms(*args, **kwargs)

    def plot_coefficients(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot the slopes in use, with their debiased estimates and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        table = self.summary_frame(alpha).loc[self.selected]
        return plots.coefficients(table, alpha, self._record.family, ax)

    def plot_effects(
        self,
        variables: Any = None,
        *,
        data: Any = None,
        alpha: float = 0.05,
        exponentiate: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot each variable's effect on its own scale: a curve, or a point for each level.

        The terms of one variable are added up, against its median or its reference level. An
        interaction shows its coefficients. Intervals are those of the debiased estimates.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data, or interactions; by default the twelve in use of largest effect.
        data : DataFrame, optional
            Rows that give the variables' ranges, for a model that lacks its training rows.
        alpha : float, default 0.05
            One minus the confidence level.
        exponentiate : bool, default False
            Show odds, rate or hazard ratios.
        ax : Axes, optional
            Where to draw, for one variable.
        """
        family = self._record.family
        debiased = None if self.method == "maximin" else self.debiased
        effects = effects_of(self._record, debiased, variables, data, alpha)
        label = f"change in {family.link_label or self._record.layout.response}"
        if exponentiate:
            effects = {name: exponentiated(table, family) for name, table in effects.items()}
            label = family.ratio_label
        return plot_effects(effects, label, alpha, exponentiate, ax)

    def validate(
        self,
        *,
        horizon: Any = None,
        unlabeled: bool = False,
        max_fits: int = 30,
        progress: bool = False,
    ) -> ValidationResults:
        """Leave out each environment, repeat the whole fit, and score it on the one left out.

        Knots, scales and any fill are learned anew each time. Factor levels come from all rows.

        Parameters
        ----------
        horizon : float, optional
            For a Cox model, a time at which to score its risks too.
        unlabeled : bool, default False
            Adapt each refit to the predictors of the environment left out, as
            ``adapt(unlabeled=...)`` does, and compare it with the same refit unadapted.
        max_fits : int, default 30
            With more environments than this, they are left out in this many groups.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        ValidationResults
            The scores, their summary and the held-out predictions.
        """
        return validate(self._record, horizon, unlabeled, max_fits, progress)

    def adapt(
        self,
        rows: Any = None,
        *,
        unlabeled: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
    ) -> AdaptedResults:
        """Update the fit for one new environment, on rows from it with or without outcomes.

        Unlabelled rows reveal how each proxy is linked to the response there, and so what weight
        it deserves. Labelled rows then move the level, the strength of the predictions and each
        slope, as far as they and the differences among the training environments warrant. This
        fit is unchanged.

        Parameters
        ----------
        rows : DataFrame, optional
            The response and the predictors, from one row up. For a model fitted on arrays, the
            pair ``(endog, exog)``.
        unlabeled : DataFrame, optional
            The predictors, as in `predict` but in memory; a response among them is not read. For
            FAIRM results of a Gaussian or binary response.
        weights, offset, exposure, cluster : str or array, optional
            As in `evaluate`. With both kinds of rows, a column's name or one number is for both,
            and an array is for `rows`.

        Returns
        -------
        AdaptedResults
            The updated rule.

        Warns
        -----
        DataWarning
            If the rows lack a column that the fit does not use. That one is not adapted. Also
            if labelled rows are beyond what the training environments make plausible.
        """
        record = self._record
        if rows is None and unlabeled is None:
            raise TypeError("adapt needs labelled rows from the new environment, or unlabeled=.")
        if unlabeled is not None:
            check_unlabeled(record)
        if record.old_format == 1:
            raise record.needs_refit("differences among environments")
        given = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
        both = rows is not None and unlabeled is not None
        if both and np.ndim(offset) and record.family.is_binary:
            raise ValueError(
                "Both rows and unlabeled need the offset, so it cannot be one array. Put it "
                "in a column of each, and pass that column's name."
            )
        return AdaptedResults(adapted_record(record, read_site(record, rows, unlabeled, given)))

    def remove_data(self) -> None:
        """Drop the training rows. What remains is what `save` would write."""
        self._record = storage.without_rows(self._record)
        self.model = self._model_without_rows


class RivalResults(Results):
    """A fit by one of the methods that the paper compares FAIRM with.

    Its `invariant_set` holds all the columns, except for `cmi`. `maximin` has no standard errors.

    Attributes
    ----------
    model : FAIRM
        The model that was fitted.
    method : str
        "erm", "maximin" or "cmi".
    nobs : int
        The number of rows used.
    converged : bool
        Whether the solver reached its tolerance.
    """
