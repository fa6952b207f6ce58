"""What the results of FAIRM and of its rivals have in common."""

from __future__ import annotations

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy.special import expit

from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Labelled
from fairm_stats.frames.table import is_dask_frame
from fairm_stats.report import plots
from fairm_stats.report.layout import Summary
from fairm_stats.results import storage
from fairm_stats.results.record import Record
from fairm_stats.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results:
    """A fitted linear or logistic rule.

    Attributes
    ----------
    model : FAIRM
        The model that was fitted.
    method : str
        The name of the method.
    params : Series
        ``Intercept``, then every design column on the data's own scale; 0 where unused.
    nobs : int
        The number of complete rows.
    converged : bool
        Whether the solver reached its tolerance.
    invariant_set : list of str
        The design columns that the fit could use.
    tuning : DataFrame
        Every constant used: its ``value`` and ``how`` it was chosen.
    """

    def __init__(self, record: Record, model: Any, model_without_rows: Any) -> None:
        self._record, self.model, self._model_without_rows = record, model, model_without_rows
        self.method, self.params, self.nobs = record.method, record.params, record.nobs
        self.converged, self.tuning = record.converged, record.tuning
        self.invariant_set = record.invariant_set

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.method}, {len(self.selected)} of "
            f"{len(self._record.layout.columns)} columns in use; see .summary()>"
        )

    @property
    def selected(self) -> list[str]:
        """The design columns with a non-zero coefficient."""
        return self._record.selected

    @property
    def fittedvalues(self) -> pd.Series:
        """Predictions for the training rows; probabilities for a binary response."""
        design = self._record.design("fittedvalues")
        return pd.Series(
            _response(self._record.rule, self._record.binomial, design.sample.X), design.index
        )

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._record.design("resid").sample.y - self.fittedvalues

    def predict(self, exog: Any = None) -> Any:
        """Predict the response, or the probability of the event.

        Parameters
        ----------
        exog : DataFrame, dict of arrays or Dask DataFrame, optional
            The predictors; for a model fitted on arrays, an array too. By default, the training
            rows.

        Returns
        -------
        Series
            With the index of `exog`, and NaN where a predictor is missing. Lazy for a Dask frame.
        """
        if exog is None:
            return self.fittedvalues
        rule = partial(_response, self._record.rule, self._record.binomial)
        if is_dask_frame(exog):
            return self._record.encoder.map_lazy(exog, rule)
        X, index = self._record.encoder.transform(exog)
        return pd.Series(rule(X), index)

    def evaluate(self, data: Any = None, *, env: Any = None) -> pd.DataFrame:
        """Score the predictions in each environment.

        Parameters
        ----------
        data : DataFrame, optional
            The response, the predictors and the environments, which may be new. For a model fitted
            on arrays, the pair ``(endog, exog)``. By default, the training rows.
        env : str, list of str or array, optional
            The groups to score; by default the training environment's column.

        Returns
        -------
        DataFrame
            A row per environment, on its complete rows: ``n``; ``risk``, the mean squared error;
            ``bias``, the mean residual; and ``calibration``, the largest absolute mean residual
            in up to ten quantile bins of the prediction, of 50 rows or more. For a binary response
            also ``log_loss`` and ``error_rate``.
        """
        if data is None and env is None:
            return self._record.training_scores.copy()
        return self._record.score(self._labelled(data, env, "evaluate"), self._group_name(env))

    def _labelled(self, data: Any, env: Any, purpose: str) -> Labelled:
        if is_dask_frame(data):
            raise TypeError(
                f"{purpose} needs data in memory. Pass data.sample(frac=...).compute()."
            )
        if data is not None:
            return self._record.encoder.labelled(data, env)
        if env is not None:
            raise ValueError("env names groups of the rows in data. Pass data too.")
        return self._record.training_rows(f"{purpose} without data")

    def _group_name(self, env: Any) -> str:
        return (
            self._record.layout.env_name if env is None else env if isinstance(env, str) else "env"
        )

    def summary(self, *, full: bool = False) -> Summary:
        """Describe the fit.

        For FAIRM: the screen, the coefficients, the constants, the rates and the verdict. For a
        rival: the coefficients, the constants and the risk in each environment.

        Parameters
        ----------
        full : bool, default False
            Show every row of the long tables.

        Returns
        -------
        Summary
            Prints as text, and has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summarise(self._record, full)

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
        return plots.environments(self.evaluate(data, env=env), data is None, ax)

    def plot_calibration(
        self, data: Any = None, *, env: Any = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the mean response against the mean prediction, in bins, for each environment.

        Parameters
        ----------
        data, env
            As in `evaluate`.
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        rows = self._labelled(data, env, "plot_calibration")
        predicted = _response(self._record.rule, self._record.binomial, rows.X)
        return plots.calibration(
            rows, predicted, self._record.layout.response, self._group_name(env), ax
        )

    def remove_data(self) -> None:
        """Drop the training rows. Predictions, the tables and the summary remain."""
        self._record, self.model = storage.without_rows(self._record), self._model_without_rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its training rows, to a file that `load` opens.

        Parameters
        ----------
        path : str or path
            The file. It is replaced in one step, or not at all.
        """
        storage.write(path, self._record)


def _response(rule: Floats, binomial: bool, X: Floats) -> Floats:
    eta = rule[0] + X @ rule[1:]
    return expit(eta) if binomial else eta
