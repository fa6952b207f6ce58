"""The frozen record of a fit, from which its results, its summary and its file are made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.diagnostics.calibration import scores, scores_from_moments
from fairm_stats.diagnostics.diversity import Diversity, check_diversity
from fairm_stats.diagnostics.inference import debias
from fairm_stats.diagnostics.rates import rates
from fairm_stats.formula.build import Design
from fairm_stats.formula.encoder import Encoder, Labelled, Layout
from fairm_stats.formula.partitioned import Partitioned, in_memory
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.methods.selection import Selection
from fairm_stats.results import tables
from fairm_stats.screen.terms import Terms


@dataclass(frozen=True)
class Training:
    """The part of a fit that holds rows. `selection` is None for a rival method."""

    design: Design | Partitioned
    lasso: Lasso
    terms: Terms
    fit: Fit
    allowed: Ints
    selection: Selection | None


def _derived(compute: Callable[[Record, Any], Any]) -> Any:
    """Make a property that is computed from the training on first use, unless it was saved."""

    @wraps(compute)
    def read(record: Record) -> Any:
        if record.training is None:
            return record.saved[compute.__name__]
        return compute(record, record.training)

    return cached_property(read)


@dataclass(frozen=True, eq=False)
class Record:
    """A fit. Without `training`, what was derived from it is in `saved`."""

    encoder: Encoder
    nobs: int
    n_missing: int
    method: str
    params: pd.Series
    converged: bool
    tuning: pd.DataFrame
    invariant_set: list[str]
    training: Training | None = None
    saved: Mapping[str, Any] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """The names of the columns and the environments."""
        return self.encoder.layout

    @property
    def is_fairm(self) -> bool:
        """Whether the method is FAIRM, and not a rival."""
        return self.method in ("auto", "strict", "paper")

    @property
    def binomial(self) -> bool:
        """Whether the response is binary."""
        return self.layout.classes is not None

    @property
    def selected(self) -> list[str]:
        """The design columns with a non-zero coefficient."""
        slopes = self.params.iloc[int(self.layout.intercept) :]
        return list(slopes.index[slopes != 0])

    @property
    def rule(self) -> Floats:
        """The intercept, 0 if there is none, and the slopes."""
        values = self.params.to_numpy()
        return values if self.layout.intercept else np.append(0.0, values)

    def design(self, purpose: str) -> Design:
        """Return the training rows, or say why `purpose` cannot have them."""
        return in_memory(self.training.design if self.training else None, purpose)

    def training_rows(self, purpose: str) -> Labelled:
        """Return the training rows in the form of a test set."""
        sample = self.design(purpose).sample
        return Labelled(sample.y, sample.X, sample.env, self.layout.env_labels, 0)

    def score(self, rows: Labelled, name: str) -> pd.DataFrame:
        """Score the predictions in each group of `rows`, under an index called `name`."""
        table = scores(rows.y, self.rule[0] + rows.X @ self.rule[1:], rows.env, self.binomial)
        return pd.DataFrame(table, pd.Index(rows.env_labels, name=name))

    @_derived
    def training_scores(self, training: Training) -> pd.DataFrame:
        """The scores in each training environment."""
        if isinstance(training.design, Design):
            return self.score(self.training_rows("evaluate"), self.layout.env_name)
        table = scores_from_moments(training.lasso.moments, training.fit)
        return pd.DataFrame(table, pd.Index(self.layout.env_labels, name=self.layout.env_name))

    @_derived
    def screening(self, training: Any) -> pd.DataFrame:
        """A row per design column."""
        return tables.screening(self.layout, training.terms, training.selection)

    @_derived
    def candidates(self, training: Any) -> pd.DataFrame:
        """A row per candidate set."""
        return tables.candidates(self.layout, training.terms, training.selection)

    @_derived
    def rates(self, training: Training) -> pd.DataFrame:
        """The paper's rates at this fit's size."""
        noise, sizes = 1 - training.lasso.explained(training.fit), training.design.sizes
        table = rates(len(self.selected), len(self.layout.columns), sizes, noise)
        return pd.DataFrame(table.values(), list(table))

    @_derived
    def diversity(self, training: Any) -> Diversity:
        """The diversity-condition check."""
        names = tables.term_labels(self.layout)
        return check_diversity(training.lasso, training.terms, training.selection, names)

    @_derived
    def inference(self, training: Training) -> pd.DataFrame:
        """The debiased ``estimate`` and its ``error`` for each of `params`."""
        return self._debias(training, training.allowed)

    @_derived
    def inference_in_use(self, training: Training) -> pd.DataFrame:
        """The same for the columns in use alone, which is all that the summary needs."""
        return self._debias(training, training.fit.support)

    def _debias(self, training: Training, targets: Ints) -> pd.DataFrame:
        values = debias(training.lasso, training.fit, training.allowed, targets)
        names = ["Intercept", *(self.layout.columns[j] for j in targets)]
        table = pd.DataFrame(np.column_stack(values), names, ["estimate", "error"])
        return table.reindex(self.params.index)
