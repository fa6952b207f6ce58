"""Rows in the partitions of a Dask DataFrame. docs/dask.md lists the passes over them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.partitioned import Partitioned
from fairm_stats.frames.unlogged import unlogged_offsets
from fairm_stats.lasso.families import FAMILIES, Family
from fairm_stats.lasso.lasso import Lasso, Objective
from fairm_stats.lasso.passes import on_all_rows
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.partitions import (
    Each,
    Partitions,
    check_width,
    compute,
    partitioned_moments,
    summed,
)
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.totals import Totals
from fairm_stats.scoring.measures import Deviances
from fairm_stats.scoring.scores import scores_from_moments
from fairm_stats.scoring.tally import Tally
from fairm_stats.screen.response import WorkingResponse, needs_working_response
from fairm_stats.sources.source import Scores, Source, has_constant


@dataclass(frozen=True)
class _View:
    """Multiply each environment's weights by its `factor`, and put in any `working` response."""

    family: Family
    factors: Floats | None
    working: WorkingResponse | None = None

    def __call__(self, part: Sample) -> Sample:
        weights = None
        if self.factors is not None:
            weights = part.weights * self.factors[part.env]
        part = replace(part, weights=weights)
        if self.working is not None:
            return self.working.put_in(part)
        return part.less_offset() if self.family.is_linear else part.lifted()


class InPartitions(Source):
    """A design whose moments are exact sums, beside a weighted sample of its rows."""

    def __init__(self, design: Partitioned, seed: int) -> None:
        self._design = design
        self._encoder = design.encoder
        self._family = FAMILIES[design.encoder.layout.family]
        self._parts = Partitions(design.map, design.counts, seed)

    @cached_property
    def _totals(self) -> Totals:
        """These take a pass, which only weights and a working response need."""
        by_offset = not self._family.is_linear
        each = partial(Totals.of, len(self._design.sizes), by_offset)
        return self._parts.total(each, "totals of the weights and the response")

    def _factors(self, by_env: bool) -> Floats | None:
        return self._totals.to_effective(by_env) if "weights" in self._encoder.roles else None

    @cached_property
    def _view(self) -> _View:
        """The rows as the Lasso sees them."""
        return _View(self._family, self._factors(by_env=False))

    def _screened_view(self) -> _View | None:
        """Return the rows as `screened_moments` has them; None if the Lasso's will serve."""
        factors = self._factors(by_env=True)
        if not needs_working_response(self._family, self._encoder.has_offset):
            return None if factors is None else _View(self._family, factors)
        cells = self._totals.cells
        env = cells.index.get_level_values(0).to_numpy()
        weights = cells["weight"].to_numpy()
        if factors is not None:
            weights = weights * factors[env] * self._totals.heaviest
        working = WorkingResponse.of(
            y=(cells["y"] / cells["weight"]).to_numpy(),
            offset=(cells["offset"] / cells["weight"]).to_numpy(),
            weights=weights * self._design.sizes.sum() / weights.sum(),
            env=env,
            family=self._family,
            event=self._family.one_event(np.array([self._totals.least_response])),
        )
        return _View(self._family, factors, working)

    def moments(self, objective: Objective, screened: bool) -> tuple[Lasso, Moments]:
        """Reduce the partitions to sums, and draw the sample."""
        layout = self._encoder.layout
        check_width(len(layout.columns) + len(layout.indicator_names), len(layout.env_labels))
        views = [self._view]
        if screened and (other := self._screened_view()) is not None:
            views.append(other)
        # The screen's own view is there because its rows differ in precision.
        found = partitioned_moments(
            self._parts, views, needs_robust_variances=[False, True][: len(views)]
        )
        self._check_offset(found[0])
        return Lasso(found[0], objective), found[-1]

    def _check_offset(self, moments: Moments) -> None:
        """Warn of a count's offset that looks unlogged, if it is all of one part."""
        roles = self._encoder.roles
        names = [variable.name for variable in self._encoder.offsets]
        names += [str(roles["offset"])] if "offset" in roles else []
        if self._family.is_multiplicative and len(names) == 1 and "exposure" not in roles:
            X = moments.rows(np.arange(len(self._encoder.layout.columns)))
            rows = Sample(X, X[:, :0], moments.y, moments.env, moments.weights, moments.offset)
            self.notes = tuple(unlogged_offsets(rows, {names[0]: moments.offset}))
        for note in self.notes:
            warn(note, DataWarning)

    def finished(self, lasso: Lasso, fit: Fit, columns: Ints) -> Fit:
        """Take Newton steps over all rows, unless the fit came from their sums or from them all."""
        if self._family.is_linear or not lasso.moments.sampled:
            return fit
        return on_all_rows(lasso, fit, columns, self._parts, self._view)

    def scores(self, lasso: Lasso, fit: Fit) -> Scores:
        """Score a linear fit from the sums, and any other in one more pass."""
        if self._family.is_linear:
            return self._from_sums(lasso.moments, fit)
        moments = lasso.moments
        null_level = self._family.level(moments.y, moments.offset, moments.mass)
        envs = range(len(moments.sizes))
        rule = fit.on_data_scale(moments.scaling)
        tasks = self._parts.each(partial(_score, rule, null_level, envs, self._family))
        tally, deviances = compute(summed(tasks), "scores")
        return _Computed([tally.scores(e, self._family) for e in envs], deviances)

    def _from_sums(self, moments: Moments, fit: Fit) -> Scores:
        rows = scores_from_moments(moments, fit)
        sizes = self._design.sizes
        mean = moments.scaling.mean
        variance = moments.scaling.variance
        null = variance[-1]
        if not has_constant(self._encoder.layout, mean):
            null += mean[-1] ** 2
        log_weights = 0.0
        if (factors := self._view.factors) is not None:
            log_weights = self._totals.log_weights + sizes @ np.log(factors)
        own = float(moments.sizes @ [row["risk"] for row in rows])
        deviances = Deviances(sizes.sum(), moments.n, log_weights, own, moments.n * null)
        return _Computed([row | {"n": n} for row, n in zip(rows, sizes, strict=True)], deviances)


def _score(
    rule: tuple[float, Floats],
    null_level: float,
    envs: range,
    family: Family,
    number: int,
    part: Sample,
) -> Each:
    eta = part.linear_predictor(*rule)
    tally = Tally.of(part, envs, eta, family, seed=number)
    return Each([tally, Deviances.of(part, eta, null_level, family)])


@dataclass(frozen=True)
class _Computed(Scores):
    rows: list[dict[str, float]]
    sums: Deviances

    def by_environment(self) -> list[dict[str, float]]:
        return self.rows

    def measures(self, family: Family) -> dict[str, float]:
        return self.sums.measures(family)
