"""Intervals for the rows of a new environment, and the check of its predictors."""

from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.exceptions import FAIRMWarning, warn
from fairm_stats.formula.encoder import Labelled, Layout
from fairm_stats.lasso.families import BINOMIAL, POISSON
from fairm_stats.moments.sums import group_rows
from fairm_stats.results.record import Record
from fairm_stats.results.tables import critical_value
from fairm_stats.transfer import shift
from fairm_stats.transfer.rehearsal import quantile_of

_FEW_ENVIRONMENTS = 5
_SHIFT_COLUMNS = {
    **dict.fromkeys(["mean_shift", "spread_ratio"], float),
    "quantity": str,
    **dict.fromkeys(["value", "lower", "upper"], float),
    "flagged": bool,
    "reason": str,
}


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
        known, own = record.differences_among_environments, record.saved.get("adaptation")
        level, slopes = record.rule
        self._known, self._own, self._family = known, own, record.family
        self._eta, table = level + X @ slopes + offset, known.table(X)
        covariance = known.covariance_in_a_new_environment() if own is None else own.covariance
        self._error = np.sqrt(np.einsum("ij,ij->i", table @ covariance, table))
        mean = record.family.mean(self._eta)
        self.predicted_mean = pd.Series(mean, index)
        self.se_mean = pd.Series(self._error * record.family.variance(mean), index)
        self.note = f"The intervals rest on how {known.n_envs:,} training environments differ"
        self.note += "." if own is None else f", and on {record.nobs:,} row(s) from this one."
        if own is None and known.n_envs < _FEW_ENVIRONMENTS:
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
        """Return the lower and upper limits for the mean or, with `obs`, for a row's response."""
        known, own, family = self._known, self._own, self._family
        reach = critical_value(alpha, known.n_envs - 1 + (0 if own is None else own.rows))
        if not obs:
            return family.mean(self._eta[:, None] + np.outer(self._error, [-reach, reach]))
        if family is BINOMIAL:
            raise ValueError(
                "A binary response is 0 or 1, so only its probability has an interval."
            )
        mean = self.predicted_mean.to_numpy()
        variance, quantiles = family.variance(mean), known.quantiles
        if own is not None:
            variance, quantiles = (
                own.dispersion * variance + self.se_mean.to_numpy() ** 2,
                known.quantiles_within,
            )
        limits = mean[:, None] + np.outer(np.sqrt(variance), quantile_of(quantiles, alpha / 2))
        if family is POISSON:  # a lower limit of 0.01 would shut out all the zeros
            return np.where(limits < [0.5, 0], 0, limits)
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
        for name in ("mean",) if self._family is BINOMIAL else ("mean", "obs"):
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = self.conf_int(
                name == "obs", alpha
            ).T
        return pd.DataFrame(columns, self.predicted_mean.index)


def shift_table(layout: Layout, known: shift.Benchmarks, rows: Labelled) -> pd.DataFrame:
    """Return a row per term in use, for the environment of `rows` in which it differs most."""
    sample, several = rows.sample, len(rows.env_labels) > 1
    term_of = np.array(layout.terms)[known.columns]
    first, second, kind = term_of[known.first], term_of[known.second], known.kind
    worst: dict[int, tuple[float, list[Any]]] = {}
    for e, at in group_rows(sample.env):
        cluster = None if sample.cluster is None else sample.cluster[at]
        values, reach = shift.compare(
            known, sample.X[at], sample.row_weights[at], cluster, len(rows.env_labels)
        )
        gaps = values - known.usual
        excess = np.nan_to_num(np.abs(gaps) / reach)
        # A term that is itself astray is no evidence against its partners.
        astray = first[(excess > 1) & (kind != shift.CORRELATION)]
        excess[(kind == shift.CORRELATION) & (np.isin(first, astray) | np.isin(second, astray))] = 0
        for term in dict.fromkeys(term_of.tolist()):
            own = (first == term) | (second == term)
            i = int(np.argmax(np.where(own, excess, -1)))
            if excess[i] > worst.get(term, (-1.0, []))[0]:
                parts = (np.nan_to_num(gaps[own & (kind == k)]) for k in (shift.MEAN, shift.SPREAD))
                mean, spread = (max(part, key=abs, default=np.nan) for part in parts)
                place = f"In {layout.env_name} = {rows.env_labels[e]}, " * several
                worst[term] = (
                    excess[i],
                    [
                        mean,
                        np.exp(spread),
                        *_describe(layout, known, i, values[i], reach[i], excess[i] > 1, place),
                    ],
                )
    index = pd.Index([layout.term_names[term] for term in worst], name="term")
    return pd.DataFrame([row for _, row in worst.values()], index, list(_SHIFT_COLUMNS)).astype(
        _SHIFT_COLUMNS
    )


def _describe(
    layout: Layout,
    known: shift.Benchmarks,
    i: int,
    value: float,
    reach: float,
    flagged: bool,
    place: str,
) -> list[Any]:
    """Put one comparison on the data's own scale, and into words."""
    j, numbers = known.first[i], np.array([value, *known.usual[i] + np.array([-reach, reach, 0])])
    name, other = (layout.columns[known.columns[k]] for k in (j, known.second[i]))
    if known.kind[i] == shift.MEAN:
        quantity, numbers = f"mean of {name}", known.centre[j] + known.scale[j] * numbers
    elif known.kind[i] == shift.SPREAD:
        quantity, numbers = f"standard deviation of {name}", known.scale[j] * np.exp(numbers)
    else:
        quantity, numbers = f"correlation of {name} with {other}", np.tanh(numbers)
    reason = "within what the training environments predict"
    if flagged:
        cure = "Check its units and coding." if name == other else "Check how both are recorded."
        reason = (
            f"{place}{'the' if place else 'The'} {quantity} is {numbers[0]:.3g}, "
            f"against about {numbers[3]:.3g} in training. {cure}"
        )
    return [quantity, *numbers[:3], flagged, reason]
