"""What the results of FAIRM and of its rivals have in common."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit

from fairm_stats._typing import Floats
from fairm_stats.core.lasso import Lasso
from fairm_stats.core.path import Fit
from fairm_stats.design import Labelled, Layout, is_dask_frame
from fairm_stats.diagnostics.calibration import scores, scores_from_moments
from fairm_stats.exceptions import ConvergenceWarning, warn
from fairm_stats.methods.selection import Constant
from fairm_stats.results import plots, storage
from fairm_stats.results.report import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(ABC):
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
    tuning : DataFrame
        Every constant used: its ``value`` and ``how`` it was chosen.
    """

    _kind: ClassVar[str]  # names the class in a saved file
    # The attributes that outlive the training rows. Less any leading underscore, their names are
    # keys of the file format. The summaries are among them, so that an old file needs none of the
    # code that worded it.
    _kept: ClassVar[tuple[str, ...]] = (
        "method",
        "params",
        "nobs",
        "converged",
        "tuning",
        "invariant_set",
        "_training_scores",
        "_short_summary",
        "_full_summary",
    )

    def __init__(
        self, model: Any, method: str, lasso: Lasso, fit: Fit, constants: dict[str, Constant]
    ) -> None:
        self.model, self.method = model, method
        self._state: dict[str, Any] = {"lasso": lasso, "fit": fit}
        level, slopes = fit.on_data_scale(lasso.moments.levels)
        values = np.append(level, slopes[: len(self._layout.columns)]) + 0.0  # no negative zeros
        self.params = pd.Series(values[0 if self._layout.intercept else 1 :], model.exog_names)
        self.nobs = int(model.nobs)
        self.converged = bool(fit.converged)
        self.tuning = pd.DataFrame(constants.values(), list(constants), ["value", "how"])
        if not self.converged:
            warn(
                "The solver did not converge, so the coefficients may be inexact. The usual causes "
                "are nearly collinear columns or separable classes; try a larger alpha.",
                ConvergenceWarning,
            )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.method}, {len(self.selected)} of "
            f"{len(self._layout.columns)} columns in use; see .summary()>"
        )

    @property
    def _layout(self) -> Layout:
        return self.model._encoder.layout

    @property
    def _binomial(self) -> bool:
        return self._layout.classes is not None

    @property
    def selected(self) -> list[str]:
        """The design columns with a non-zero coefficient."""
        slopes = self.params.iloc[int(self._layout.intercept) :]
        return list(slopes.index[slopes != 0])

    @property
    def fittedvalues(self) -> pd.Series:
        """Predictions for the training rows; probabilities for a binary response."""
        design = self.model._rows("fittedvalues")
        return pd.Series(_response(self._rule, self._binomial, design.X), design.index)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self.model._rows("resid").y - self.fittedvalues

    @property
    def _rule(self) -> Floats:
        """The intercept, 0 if there is none, and the slopes."""
        values = self.params.to_numpy()
        return values if self._layout.intercept else np.append(0.0, values)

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
        rule = partial(_response, self._rule, self._binomial)
        if is_dask_frame(exog):
            return self.model._encoder.map_lazy(exog, rule)
        X, index = self.model._encoder.transform(exog)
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
            return self._training_scores.copy()
        return self._score(self._labelled(data, env, "evaluate"), env)

    def _labelled(self, data: Any, env: Any, purpose: str) -> Labelled:
        if is_dask_frame(data):
            raise TypeError(
                f"{purpose} needs data in memory. Pass data.sample(frac=...).compute()."
            )
        if data is not None:
            return self.model._encoder.labelled(data, env)
        if env is not None:
            raise ValueError("env names groups of the rows in data. Pass data too.")
        design = self.model._rows(f"{purpose} without data")
        return Labelled(design.y, design.X, design.env, self._layout.env_labels, 0)

    def _score(self, rows: Labelled, env: Any = None) -> pd.DataFrame:
        table = scores(rows.y, _linear(self._rule, rows.X), rows.env, self._binomial)
        return pd.DataFrame(table, pd.Index(rows.env_labels, name=self._group_name(env)))

    def _group_name(self, env: Any) -> str:
        return self._layout.env_name if env is None else env if isinstance(env, str) else "env"

    @cached_property
    def _training_scores(self) -> pd.DataFrame:
        if not self.model._partitioned:
            return self._score(self._labelled(None, None, "evaluate"))
        table = scores_from_moments(self._state["lasso"].moments, self._state["fit"])
        return pd.DataFrame(table, pd.Index(self._layout.env_labels, name=self._layout.env_name))

    @abstractmethod
    def _summarise(self, full: bool) -> Summary: ...

    @cached_property
    def _short_summary(self) -> Summary:
        return self._summarise(False)

    @cached_property
    def _full_summary(self) -> Summary:
        return self._summarise(True)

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
        return self._full_summary if full else self._short_summary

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
        predicted = _response(self._rule, self._binomial, rows.X)
        return plots.calibration(rows, predicted, self._layout.response, self._group_name(env), ax)

    def remove_data(self) -> None:
        """Drop the training rows. Predictions, the tables and the summary remain."""
        for name in self._kept:
            getattr(self, name)
        self._state, self.model = {}, self.model._without_data()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its training rows, to a file that `load` opens.

        Parameters
        ----------
        path : str or path
            The file. It is replaced in one step, or not at all.
        """
        attributes = {name.lstrip("_"): getattr(self, name) for name in self._kept}
        storage.write(path, self._kind, self.model._to_state(), attributes)

    @classmethod
    def _restore(cls, model: Any, attributes: dict[str, Any]) -> Any:
        results = cls.__new__(cls)
        kept = {name: attributes[name.lstrip("_")] for name in cls._kept}
        vars(results).update(kept, model=model, _state={})
        return results


def _linear(rule: Floats, X: Floats) -> Floats:
    return rule[0] + X @ rule[1:]


def _response(rule: Floats, binomial: bool, X: Floats) -> Floats:
    return expit(_linear(rule, X)) if binomial else _linear(rule, X)
