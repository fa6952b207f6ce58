"""A repair of calibration for any model's predictions."""

from __future__ import annotations

import os
from copy import deepcopy
from typing import Any

import pandas as pd

from fairm_stats.calibration.repair import linear_prediction
from fairm_stats.frames.attributes import attribute_frame
from fairm_stats.frames.predictions import read_predictions, shared_index
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.report.layout import Summary
from fairm_stats.results import storage
from fairm_stats.results.repair_record import RepairRecord


class Recalibration:
    """A rule that moves any model's predictions, by their size and the rows' attributes."""

    def __init__(self, repair: RepairRecord) -> None:
        self._repair = repair

    def __repr__(self) -> str:
        return f"<Recalibration by {self._repair.attributes.names}; see .summary()>"

    def predict(self, predicted: Any, groups: Any) -> pd.Series:
        """Return repaired predictions.

        Parameters
        ----------
        predicted : array
            The same model's predictions, on the response's scale. If the repair was learned from a
            fit with an exposure, its rates.
        groups : DataFrame, Series or array
            The attributes. A frame's columns go by their names.

        Returns
        -------
        Series
            NaN where `predicted` is.

        Warns
        -----
        DataWarning
            If an attribute has a new value, which gets no term of its own.
        """
        family = FAMILIES[self._repair.family]
        eta = linear_prediction(read_predictions(predicted, family), family)
        frame = attribute_frame(groups, self._repair.attributes.names)
        index = shared_index({"predicted": predicted, "groups": groups}, len(eta))
        return pd.Series(family.mean(eta + self._repair.change(eta, frame)), index)

    def summary(self, *, full: bool = False) -> Summary:
        """Say what moved.

        Parameters
        ----------
        full : bool, default False
            Show every subgroup.

        Returns
        -------
        Summary
        """
        return deepcopy(self._repair.full_summary if full else self._repair.short_summary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the repair to a file that `load` opens.

        Parameters
        ----------
        path : str or path
            The file. It is replaced in one step, or not at all.
        """
        storage.write(path, None, self._repair)
