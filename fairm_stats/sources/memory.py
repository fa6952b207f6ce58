"""Rows in memory."""

from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.formula.build import Design
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.lasso import Lasso, Objective
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sample import Sample
from fairm_stats.scoring.measures import Deviances
from fairm_stats.screen.response import screened_moments
from fairm_stats.sources.source import Scores, Source, has_constant
from fairm_stats.transfer.judge import Judge


@dataclass
class InMemory(Source):
    """A design, of which the method gets the rows `part`."""

    design: Design
    part: Sample
    seed: int

    def moments(self, objective: Objective, screened: bool) -> tuple[Lasso, Moments]:
        """Standardise the rows."""
        lasso = Lasso.of(self.part, objective, self.seed)
        return lasso, screened_moments(self.part, lasso) if screened else lasso.moments

    def finished(self, lasso: Lasso, fit: Fit, columns: Ints) -> Fit:
        """Return the fit as it is."""
        return fit

    def scores(self, lasso: Lasso, fit: Fit) -> Scores:
        """Leave the work until it is asked for."""
        return _OfRows(self.design, lasso, fit)


@dataclass(frozen=True)
class _OfRows(Scores):
    design: Design
    lasso: Lasso
    fit: Fit

    @property
    def eta(self) -> Floats:
        rule = self.fit.on_data_scale(self.lasso.moments.scaling)
        return self.design.sample.linear_predictor(*rule)

    def by_environment(self) -> list[dict[str, float]]:
        return Judge(self.lasso.family).rows(self.design.sample, self.eta)

    def measures(self, family: Family) -> dict[str, float]:
        sample = self.design.sample
        offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        level = family.level(sample.y, offset, sample.row_weights)
        means = self.lasso.moments.scaling.mean
        if family.is_linear and not has_constant(self.design.encoder.layout, means):
            level = 0.0
        return Deviances.of(sample, self.eta, level, family).measures(family)
