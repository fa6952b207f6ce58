"""Repeat a fit without each environment, or each group of environments."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fairm_stats._typing import Floats, Mask
from fairm_stats.formula.build import Design
from fairm_stats.moments.sample import Sample
from fairm_stats.progress import showing, track
from fairm_stats.results.record import Record
from fairm_stats.wording import listing


def refits(
    design: Design,
    refit: Callable[[Design, str], Record],
    methods: list[str],
    count: int,
    progress: bool,
) -> Iterator[tuple[Mask, Sample, dict[str, Record]]]:
    """Leave out each of `count` groups of environments in turn.

    Yields
    ------
    out : ndarray of bool
        The rows left out.
    held_out : Sample
        Those rows in the columns of these fits, whose knots and scales are not those of `design`.
        Any gaps are NaN, for each fit to fill.
    fits : dict
        Each method's fit to the other rows.
    """
    labels = design.encoder.layout.env_labels
    by_size = np.argsort(-design.sizes, kind="stable")
    with showing(progress):
        turns = track(range(count), "environments left out")
    for turn in turns:
        out = np.isin(design.sample.env, by_size[turn::count])
        try:
            rest, held_out = design.split(out)
            fits = {method: refit(rest, method) for method in methods}
        except ValueError as error:
            left_out = listing([labels[e] for e in by_size[turn::count]])
            raise ValueError(f"Cannot fit without {left_out}: {error}") from error
        yield out, held_out, fits


class HeldOut:
    """Collects by name what the refits predict for the rows that they left out."""

    def __init__(self, rows: int, horizon: float | None = None) -> None:
        self._rows = rows
        self._horizon = horizon
        self.predicted: dict[str, Floats] = {}

    def add(self, name: str, out: Mask, fit: Record, held_out: Sample) -> None:
        """Predict with a refit."""
        sample = fit.completed(held_out)
        eta = sample.linear_predictor(*fit.rule)
        self.put(name, out, replace(fit.judge(), horizon=self._horizon).predicted(sample, eta))

    def put(self, name: str, out: Mask, values: Floats) -> None:
        """Keep some rows' predictions."""
        self.predicted.setdefault(name, np.empty((self._rows, *values.shape[1:])))[out] = values
