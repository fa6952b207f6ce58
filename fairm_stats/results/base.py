"""What every fitted rule can do, with or without its training rows."""

from __future__ import annotations

import os
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.encoder import Encoder
from fairm_stats.formula.surv import Clock
from fairm_stats.frames.table import as_frame, is_dask_frame
from fairm_stats.report import plots
from fairm_stats.report.layout import Summary
from fairm_stats.results import storage
from fairm_stats.results.audit import AuditResults
from fairm_stats.results.audited_rows import names_in, plot_by_environment, rows_of_fit
from fairm_stats.results.coefficient_table import as_ratios
from fairm_stats.results.new_data import PredictionResults
from fairm_stats.results.recalibrated import RecalibratedResults
from fairm_stats.results.record import Record
from fairm_stats.results.repair_record import learn_repair
from fairm_stats.results.shift_table import shift_table
from fairm_stats.results.summary import summarise
from fairm_stats.results.tables import why_no_slope
from fairm_stats.sources import lazy
from fairm_stats.survival.report import plot_survival
from fairm_stats.survival.times import read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Predictor:
    """A fitted rule. Every table that it returns is a copy.

    Attributes
    ----------
    method : str
        The name of the method.
    nobs : int
        The number of rows used.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self.method = record.method
        self.nobs = record.nobs

    @property
    def params(self) -> pd.Series:
        """``Intercept``, then every design column on the data's own scale; 0 where unused."""
        return self._record.params.copy()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.method}, {len(self.selected)} of "
            f"{len(self._record.layout.columns)} columns in use; see .summary()>"
        )

    @property
    def selected(self) -> list[str]:
        """The design columns with a non-zero coefficient."""
        return self._record.selected

    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predict the response, the probability of the event, or the expected count.

        A Cox model gives the hazard relative to a row whose design columns are all 0.

        Parameters
        ----------
        exog : DataFrame, dict of arrays or Dask DataFrame, optional
            The predictors in use; for a model fitted on arrays, an array too. By default, the
            training rows.
        which : {"mean", "linear"}, default "mean"
            The response's scale, or the link's.
        offset, exposure : str, array or float, optional
            By default they are read from `exog`, as in training. What is given replaces the
            model's offset or, if that has several parts, the part of the same name.

        Returns
        -------
        Series
            With the index of `exog`, and NaN where a predictor in use is missing, unless the fit
            had ``missing="impute"``. Lazy for a Dask frame.
        """
        record = self._record
        reader = record.reader()
        rule = partial(_apply, record.response_scale(which), reader, record.rule)
        if is_dask_frame(exog):
            return lazy.predict(reader, exog, rule, offset=offset, exposure=exposure)
        X, shift, index = self._new_rows(exog, "predict() without data", offset, exposure, reader)
        predicted = pd.Series(rule(X, shift), index)
        if (
            record.family.is_censored
            and which == "mean"
            and predicted.isin(record.family.bounds).any()
        ):
            warn(
                "The hazard relative to a row of zeros is too large or small for a float. Use "
                "which='linear' or predict_risk(), or center() a column such as a year.",
                DataWarning,
            )
        return predicted

    def predict_risk(self, exog: Any = None, times: Any = None) -> pd.DataFrame:
        """Predict a Cox model's probability of the event by each of some times.

        Parameters
        ----------
        exog : DataFrame, optional
            As in `predict`, but in memory.
        times : float or list
            In the unit of the response. If that held durations: durations, or days.

        Returns
        -------
        DataFrame
            With the index of `exog`, and a column for each time.

        Warns
        -----
        DataWarning
            If a time lies beyond the last follow-up in training. Its risk is NaN.
        """
        eta, clock = self._log_hazards(exog, "predict_risk")
        hazard = self._record.baseline_hazard
        values, labels = read_times(times, clock, hazard, "times")
        return pd.DataFrame(hazard.risk(eta.to_numpy(), values), eta.index, labels)

    def plot_survival(self, exog: Any = None, *, ax: Axes | None = None) -> Figure:
        """Plot a Cox model's survival curve for each row; beyond ten, at percentiles of risk.

        Parameters
        ----------
        exog : DataFrame, optional
            As in `predict`, but in memory.
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        eta, clock = self._log_hazards(exog, "plot_survival")
        unit = f"{clock.name}, in days" if clock.in_days else clock.name
        return plot_survival(self._record.baseline_hazard, eta, unit, ax)

    def _log_hazards(self, exog: Any, purpose: str) -> tuple[pd.Series, Clock]:
        clock = self._record.encoder.clock
        if clock is None:
            raise ValueError(f"{purpose} is for a Cox model, of 'Surv(time, event) ~ .'.")
        return self.predict(exog if exog is None else as_frame(exog), which="linear"), clock

    def _new_rows(
        self, exog: Any, purpose: str, offset: Any, exposure: Any, reader: Encoder
    ) -> tuple[Floats, Any, pd.Index]:
        if exog is not None:
            return reader.transform(exog, offset=offset, exposure=exposure)
        if offset is not None or exposure is not None:
            raise ValueError("offset and exposure belong to new rows. Pass those too.")
        design = self._record.design(purpose)
        return (
            design.unfilled.X,
            0 if design.sample.offset is None else design.sample.offset,
            design.index.copy(),
        )

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> PredictionResults:
        """Predict with intervals for an environment that the fit has not seen.

        They are approximate, and take that environment to be like another draw of the training
        ones. After ``adapt`` they are for the environment adapted to. They widen with the doubt
        about any gaps that are filled.

        Parameters
        ----------
        exog, offset, exposure
            As in `predict`, but in memory.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha)`` has statsmodels' columns.

        Warns
        -----
        FAIRMWarning
            If the intervals rest on fewer than five environments.
        """
        if self._record.family.is_censored:
            raise ValueError("get_prediction is not offered for a Cox model. Use predict_risk().")
        reader = self._record.reader(self._record.differences_among_environments.columns)
        rows = self._new_rows(exog, "get_prediction() without data", offset, exposure, reader)
        return PredictionResults(self._record, *rows)

    def check_shift(self, exog: Any) -> pd.DataFrame:
        """Say whether new predictors differ by more than the training environments would predict.

        It compares the means, spreads and correlations of the terms in use, on their observed
        values, and how often they are missing. Data from an environment like the training ones is
        flagged about one time in twenty, or less.

        Parameters
        ----------
        exog : DataFrame
            The predictors, as in `predict`. If it names several environments, each is checked.

        Returns
        -------
        DataFrame
            A row per term in use. ``mean_shift``, in training standard deviations, and
            ``spread_ratio`` say how it differs. ``quantity`` names its most unusual comparison,
            whose ``value`` should lie between ``lower`` and ``upper``; ``flagged`` says that it
            does not, and ``reason`` says so in words. What could not be compared is NaN.
        """
        record = self._record
        known = record.moments_by_environment
        reader = record.encoder.reading(np.flatnonzero(record.rule[1]))
        rows = reader.labelled(exog, grouped=False, outcomes=False, offsets=False, with_gaps=True)
        return shift_table(record, known, rows)

    def evaluate(
        self,
        data: Any = None,
        *,
        env: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        horizon: Any = None,
    ) -> pd.DataFrame:
        """Score the predictions in each environment.

        Parameters
        ----------
        data : DataFrame or Dask DataFrame, optional
            The response, the predictors and the environments, which may be new. For a model fitted
            on arrays, the pair ``(endog, exog)``. By default, the training rows.
        env : str, list of str or array, optional
            The groups to score; by default the training environment's column. Data without that
            column is one environment.
        weights, offset, exposure, cluster : str or array, optional
            By default, the columns that training read. Rows count equally and as independent if
            `data` lacks those of the weights and the clusters.
        horizon : float, optional
            For a Cox model, a time at which to score its risks too.

        Returns
        -------
        DataFrame
            A row per environment, on the rows that can be predicted: ``n``; ``risk``, the mean
            squared error; ``bias``, the mean residual; ``calibration``, the largest absolute mean
            residual in up to ten bins of the prediction, less noise; ``calibration_intercept`` and
            ``calibration_slope``, ideally 0 and 1; and ``rsquared``. A binary response has
            ``log_loss``, ``error_rate`` and ``auc`` in place of the last. Counts add ``deviance``.
            A Cox model has ``n``, ``events``, ``concordance``, ``calibration_slope`` and
            ``observed_over_expected``; at a horizon also ``brier``, ``predicted_risk`` and Kaplan
            and Meier's ``observed_risk``.

        Warns
        -----
        DataWarning
            If an environment has too few rows or events for a calibration slope, which is then NaN.
        """
        given = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
        table = self._scores(data, env, horizon, **given)
        if self.selected and "calibration_slope" in table:  # format 1 lacks it
            for note in why_no_slope(table, self._record.family):
                warn(note, DataWarning)
        return table

    def _scores(self, data: Any, env: Any, horizon: Any = None, **given: Any) -> pd.DataFrame:
        record = self._record
        if data is None and all(value is None for value in (env, horizon, *given.values())):
            return record.own_scores()
        name = record.group_name(env)
        if is_dask_frame(data) and horizon is None and not record.family.is_censored:
            rows = lazy.evaluate(record.reader(), record.rule, data, env, **given)
            return pd.DataFrame(rows.values(), pd.Index(list(rows), name=name))
        return record.score(record.rows(data, env, "evaluate", **given), name, horizon)

    def audit(
        self,
        data: Any = None,
        groups: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        rng: Any = 0,
    ) -> AuditResults:
        """Test calibration in everyone, in each group, and in each pair of groups.

        Parameters
        ----------
        data : DataFrame, optional
            The response, the predictors and the attributes. By default the training rows, on which
            a model looks better than it is.
        groups : str or list of str, optional
            The columns that hold the attributes; by default the environment. Or their values, as a
            frame, a Series or an array.
        weights, offset, exposure, cluster : str or array, optional
            As in `evaluate`.
        rng : int or Generator, default 0
            For the draws under the null.

        Returns
        -------
        AuditResults
            With ``pvalue``, ``table``, ``summary()`` and ``plot()``.
        """
        given = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
        return AuditResults(rows_of_fit(self._record, data, groups, **given), rng)

    def recalibrate(self, data: Any, groups: Any = None, **roles: Any) -> RecalibratedResults:
        """Learn how to move the predictions, so that they are calibrated in every subgroup.

        Only what the rows clearly show is moved. The new model reads the attributes when it
        predicts, which some uses forbid. This fit is unchanged.

        Parameters
        ----------
        data : DataFrame
            As in `audit`; best other rows than the training rows.
        groups : str or list of str, optional
            The columns that hold the attributes; by default the environment.
        **roles
            ``weights``, ``offset``, ``exposure`` and ``cluster``, as in `evaluate`.

        Returns
        -------
        RecalibratedResults
            With ``predict``, ``evaluate``, ``audit``, ``summary`` and ``save``.
        """
        if data is None or (groups is not None and names_in(groups) is None):
            raise TypeError(
                "recalibrate needs data, and groups must name its columns, since the new model "
                "reads them from the rows that it predicts."
            )
        repair = learn_repair(rows_of_fit(self._record, data, groups, **roles))
        return RecalibratedResults(self._record, repair)

    def summary(self, *, full: bool = False, exponentiate: bool = False) -> Summary:
        """Describe the fit.

        For FAIRM: the screen, the coefficients, the constants, the rates and the verdict. For a
        rival: the coefficients, the constants and the risk in each environment.

        Parameters
        ----------
        full : bool, default False
            Show every row of every table.
        exponentiate : bool, default False
            Show the coefficients as odds, rate or hazard ratios.

        Returns
        -------
        Summary
            Prints as text, and has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        summary = deepcopy(summarise(self._record, full))
        return as_ratios(summary, self._record) if exponentiate else summary

    def plot_environments(
        self, data: Any = None, *, env: Any = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the risk in each environment.

        Parameters
        ----------
        data, env
            As in `evaluate`.
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        if self._record.family.is_censored:
            raise ValueError(
                "A Cox model has no squared error to plot. Use validate().plot_forest()."
            )
        return plots.environments(self._scores(data, env), data is None, ax)

    def plot_calibration(
        self, data: Any = None, *, env: Any = None, horizon: Any = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the mean response against the prediction, as a smooth curve with a 95% band.

        Each environment has a panel; the worst twelve are shown. Counts with an exposure or an
        offset are shown as rates.

        Parameters
        ----------
        data, env
            As in `evaluate`.
        horizon : float, optional
            For a Cox model, the time by which risks are compared; rows are weighted for censoring.
        ax : Axes, optional
            Draw the worst four together in these axes.
        """
        record = self._record
        rows = record.rows(data, env, "plot_calibration")
        judge = record.judge(horizon)
        predicted = judge.predicted(rows.sample, rows.sample.linear_predictor(*record.rule))
        return plot_by_environment(rows, predicted, judge, record.layout.response, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its training rows, to a file that `load` opens.

        Parameters
        ----------
        path : str or path
            The file. It is replaced in one step, or not at all.
        """
        storage.write(path, self._record)


def record_of(results: Predictor) -> Record:
    """Return the record behind some results, for the package's own functions."""
    return results._record


def _apply(
    mean: Callable[[Floats], Floats], reader: Encoder, rule: Any, X: Floats, offset: Floats
) -> Floats:
    level, slopes = rule
    return mean(reader.linear_predictor(level, slopes, X, offset))
