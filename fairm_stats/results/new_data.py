"""Intervals for the rows of a new environment."""

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.exceptions import FAIRMWarning, warn
from fairm_stats.results.record import Record
from fairm_stats.results.tables import critical_value

FEW_ENVIRONMENTS = 5


class PredictionResults:
    """Predictions and their uncertainty in a new environment, from ``get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The prediction, and its standard error as an estimate of that environment's mean response.
    note : str
        What the intervals rest on.
    """

    def __init__(self, record: Record, X: Floats, offset: Floats, index: pd.Index) -> None:
        known = record.differences_among_environments
        own = record.saved.get("adaptation")
        level, slopes = record.rule
        self._known = known
        self._own = own
        self._family = record.family
        used = slopes != 0
        self._doubt = np.zeros(len(X))  # the standard deviation of eta, from a row's gaps
        if record.encoder.imputes:
            self._doubt = np.sqrt(record.fill.doubt(np.isnan(X), slopes))
            offset = offset + record.fill.lift(np.isnan(X))
            X = np.where(used, record.fill.filled(X), X)
        self._eta = level + np.where(used, X, 0) @ slopes + offset
        covariance = known.covariance_in_a_new_environment() if own is None else own.covariance
        self._error = np.sqrt(_variances(known.table(X), covariance))
        self._error[np.isnan(self._eta)] = np.nan
        mean = record.family.mean(self._eta)
        self.predicted_mean = pd.Series(mean, index)
        self.se_mean = pd.Series(
            np.hypot(self._error, self._doubt) * record.family.mean_slope(mean), index
        )
        self.note = f"The intervals rest on how {known.n_envs:,} training environments differ"
        labelled = own is not None and own.rows > 0
        self.note += f", and on {record.nobs:,} row(s) from this one." if labelled else "."
        if not labelled and known.n_envs < FEW_ENVIRONMENTS:
            self.note += (
                " So few say little about the next, which may lie well outside them. "
                "Use adapt() on labelled rows from it."
            )
            warn(self.note, FAIRMWarning)

    def __repr__(self) -> str:
        return (
            f"<PredictionResults for {len(self._eta):,} row(s); see .summary_frame(). {self.note}>"
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return the lower and upper limits for the mean or, with `obs`, for a row's response.

        A response is its environment's mean plus independent noise. So on each side, its distance
        from the prediction is the root sum of squares of theirs (Zou and Donner's MOVER).
        """
        known = self._known
        own = self._own
        family = self._family
        df = known.n_envs - 1 + known.extra_df + (0 if own is None else own.rows)
        reach = critical_value(alpha, df) * self._error
        # However skewed the distribution, the interval holds the prediction.
        gap = np.maximum(known.median_gap, -reach / 2) if own is None else 0
        reach = np.hypot(reach, critical_value(alpha, np.inf) * self._doubt)
        of_mean = family.mean(self._eta[:, None] + np.column_stack([gap - reach, gap + reach]))
        if not obs:
            return of_mean
        if family.is_binary:
            raise ValueError(
                "A binary response is 0 or 1, so only its probability has an interval."
            )
        mean = family.mean(self._eta)[:, None]
        dispersion = known.dispersion if own is None else own.dispersion
        noise = np.sqrt(dispersion * family.variance(mean)) * known.noise_limits(mean, alpha / 2)
        limits = mean + np.hypot(of_mean - mean, noise) * [-1, 1]
        if family.has_events:  # a lower limit of 0.01 would shut out all the zeros
            limits[limits[:, 0] < 0.5 * known.smallest_count, 0] = 0
        return limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with their intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` and, unless the response
            is binary, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name in ("mean",) if self._family.is_binary else ("mean", "obs"):
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = self.conf_int(
                name == "obs", alpha
            ).T
        return pd.DataFrame(columns, self.predicted_mean.index)


def _variances(table: Floats, covariance: Floats) -> Floats:
    """Return z' V z for each row z. A gap in z stands for a value of mean 0 and variance 1."""
    gaps = np.isnan(table)
    table = np.where(gaps, 0, table)
    return np.einsum("ij,ij->i", table @ covariance, table) + gaps @ covariance.diagonal()
