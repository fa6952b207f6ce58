"""A fit together with a repair of its calibration."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Labelled
from fairm_stats.report.layout import Summary
from fairm_stats.results import storage, tables
from fairm_stats.results.audit import AuditResults
from fairm_stats.results.audited_rows import rows_of_fit, table_of
from fairm_stats.results.recalibration import Recalibration
from fairm_stats.results.record import Record
from fairm_stats.results.repair_record import RepairRecord


class RecalibratedResults:
    """A fit whose predictions are moved by the attributes of each row, which it must be given.

    Attributes
    ----------
    nobs : int
        The number of rows that the repair was learned on.
    """

    def __init__(self, record: Record, repair: RepairRecord) -> None:
        self._record = record
        self._repair = repair
        self.nobs = repair.nobs

    def __repr__(self) -> str:
        names = self._repair.attributes.names
        return f"<RecalibratedResults: {self._record.method}, by {names}; see .summary()>"

    def predict(
        self, exog: Any, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Predict the response, the probability of the event, or the expected count.

        Parameters
        ----------
        exog : DataFrame
            The predictors in use, and the attributes.
        which, offset, exposure
            As in the fit's ``predict``.

        Returns
        -------
        Series
        """
        record = self._record
        mean = record.response_scale(which)
        reader = record.reader()
        X, shift, index = reader.transform(exog, offset=offset, exposure=exposure)
        eta = reader.linear_predictor(*record.rule, X, shift)
        return pd.Series(mean(eta + self._change(exog, eta, shift, slice(None))), index)

    def _change(self, data: Any, eta: Floats, offset: Floats | None, rows: Any) -> Floats:
        if self._record.family.is_multiplicative and offset is not None:
            eta = eta - offset
        groups = table_of(self._record, data).copied(self._repair.attributes.names)
        return self._repair.change(eta, groups.iloc[rows])

    def _change_of_rows(self, data: Any, rows: Labelled) -> Floats:
        eta = rows.sample.linear_predictor(*self._record.rule)
        return self._change(data, eta, rows.sample.offset, rows.positions)

    def evaluate(self, data: Any, *, env: Any = None, **roles: Any) -> pd.DataFrame:
        """Score the predictions in each environment.

        Parameters
        ----------
        data, env, **roles
            As in the fit's ``evaluate``, in memory and with the attributes.

        Returns
        -------
        DataFrame
            As from the fit's ``evaluate``.
        """
        record = self._record
        rows = record.rows(_given(data), env, "evaluate", **roles)
        eta = rows.sample.linear_predictor(*record.rule) + self._change_of_rows(data, rows)
        return tables.scores(rows, eta, record.judge(), record.group_name(env))

    def audit(self, data: Any, groups: Any = None, *, rng: Any = 0, **roles: Any) -> AuditResults:
        """Test the calibration of the repaired predictions.

        Parameters
        ----------
        data, groups, rng, **roles
            As in the fit's ``audit``, but `groups` defaults to the attributes of the repair.

        Returns
        -------
        AuditResults
        """
        groups = self._repair.attributes.names if groups is None else groups
        change = partial(self._change_of_rows, data)
        rows = rows_of_fit(self._record, _given(data), groups, change, **roles)
        if self._repair.was_learned_on(rows.outcomes):
            note = "These are the repair's TRAINING ROWS, on which it looks better than it is."
            rows = replace(rows, notes=[note, *rows.notes])
        return AuditResults(rows, rng)

    def summary(self, *, full: bool = False) -> Summary:
        """Say what the repair moved.

        Parameters
        ----------
        full : bool, default False
            Show every subgroup.

        Returns
        -------
        Summary
        """
        return Recalibration(self._repair).summary(full=full)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and the repair to one file that `load` opens.

        Parameters
        ----------
        path : str or path
            The file. It is replaced in one step, or not at all.
        """
        storage.write(path, self._record, self._repair)


def _given(data: Any) -> Any:
    if data is None:
        raise ValueError("A recalibrated model keeps no attributes of any rows. Pass data.")
    return data
