"""The frozen record of a fit, from which its results, its summary and its file are made."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any

import numpy as np
import pandas as pd

from fairm_stats._typing import Floats, Ints
from fairm_stats.diagnostics.diversity import Diversity, check_diversity
from fairm_stats.diagnostics.rates import rates
from fairm_stats.formula.build import Design
from fairm_stats.formula.encoder import Encoder, Labelled, Layout
from fairm_stats.formula.partitioned import Partitioned, in_memory
from fairm_stats.frames.gaps import Gaps
from fairm_stats.frames.table import is_dask_frame
from fairm_stats.gaps.fill import Fill
from fairm_stats.gaps.sources import learn_fill
from fairm_stats.inference.freedom import Freedom
from fairm_stats.lasso.families import FAMILIES, GAUSSIAN, Family
from fairm_stats.lasso.path import Fit
from fairm_stats.methods.auto import alternatives
from fairm_stats.methods.proxies import proxies_of
from fairm_stats.methods.selection import Problem, Proxies, Selection
from fairm_stats.methods.tradeoff import Tradeoff
from fairm_stats.moments.sample import Sample
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.results import tables
from fairm_stats.results.proxies import proxy_table
from fairm_stats.sources.source import Scores, Source
from fairm_stats.survival.hazard import Hazard, risk_sets
from fairm_stats.survival.inference import sets_of
from fairm_stats.survival.judge import CoxJudge
from fairm_stats.survival.proportional import proportional_hazards
from fairm_stats.survival.report import ALL_TERMS
from fairm_stats.survival.times import read_times
from fairm_stats.transfer.baseline import Baseline, baseline
from fairm_stats.transfer.heterogeneity import Heterogeneity
from fairm_stats.transfer.judge import Judge
from fairm_stats.transfer.shift import Benchmarks, benchmarks
from fairm_stats.transfer.variance_components import estimate_heterogeneity

FAIRM_METHODS = ("auto", "strict", "paper")
MAX_JOINT = 500  # columns whose whole covariance matrix is kept


@dataclass(frozen=True)
class Training:
    """The part of a fit that holds rows.

    `selection` is None for a rival method. `refit` runs a method on another design, with the same
    options. `notes` are signs of trouble in the data.
    """

    design: Design | Partitioned
    source: Source
    problem: Problem
    fit: Fit
    allowed: Ints
    scores: Scores
    selection: Selection | None
    refit: Callable[[Design, str], Record]
    notes: tuple[str, ...] = ()


def _derived(compute: Callable[[Record, Any], Any]) -> Any:
    """Make a property that is computed from the training on first use, unless it was saved."""

    @wraps(compute)
    def read(record: Record) -> Any:
        if record.training is not None:
            return compute(record, record.training)
        if compute.__name__ not in record.saved:
            raise record.needs_refit(compute.__name__.replace("_", " "))
        return record.saved[compute.__name__]

    return cached_property(read)


@dataclass(frozen=True, eq=False)
class Record:
    """A fit. Without `training`, what was derived from it is in `saved`.

    `old_format` is that of the file that it came from, if that lacks anything.
    """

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
    old_format: int | None = None

    def holds(self, name: str) -> bool:
        """Say whether something derived can be had, which an old file may lack."""
        return self.training is not None or name in self.saved

    def needs_refit(self, lacking: str) -> ValueError:
        """Make the error for what an old file does not hold."""
        saved = f"in format {self.old_format}" if self.old_format else "by an earlier version"
        return ValueError(
            f"This model was saved {saved}, which lacks the {lacking}. To get that, refit the "
            "model with this release and save it again."
        )

    @property
    def layout(self) -> Layout:
        """The names of the columns and the environments."""
        return self.encoder.layout

    @property
    def is_fairm(self) -> bool:
        """Whether the method is FAIRM, and not a rival."""
        return self.method in FAIRM_METHODS

    @property
    def family(self) -> Family:
        """The family of the response."""
        return FAMILIES[self.layout.family]

    @property
    def selected(self) -> list[str]:
        """The design columns with a non-zero coefficient."""
        slopes = self.params.iloc[int(self.layout.intercept) :]
        return list(slopes.index[slopes != 0])

    @property
    def rule(self) -> tuple[float, Floats]:
        """The intercept, 0 if there is none, and the slopes."""
        values = self.params.to_numpy()
        return (values[0], values[1:]) if self.layout.intercept else (0.0, values)

    @property
    def has_rows(self) -> bool:
        """Whether the training rows are in memory."""
        return self.training is not None and isinstance(self.training.design, Design)

    def design(self, purpose: str) -> Design:
        """Return the training rows, or say why `purpose` cannot have them."""
        if self.method == "adapted":
            raise ValueError(
                f"{purpose} needs the training rows, and an adapted model keeps none. Pass the "
                "rows of its environment."
            )
        return in_memory(self.training.design if self.training else None, purpose)

    def reader(self, optional: Collection[int] = ()) -> Encoder:
        """Return the encoder for new rows: of the terms in use, and of some `optional` columns."""
        fill = self.fill if self.encoder.imputes else None
        return self.encoder.reading(np.flatnonzero(self.rule[1]), optional, fill)

    def completed(self, sample: Sample) -> Sample:
        """Fill any gaps of rows that are already in this fit's columns."""
        if not self.encoder.imputes:
            return sample
        return self.fill.completed(replace(sample, indicators=sample.X[:, :0]))

    def rows(
        self, data: Any, env: Any, purpose: str, optional: Collection[int] = (), **more: Any
    ) -> Labelled:
        """Read labelled rows; without `data`, return those of the training."""
        if is_dask_frame(data):
            raise TypeError(
                f"{purpose} needs data in memory. Pass data.sample(frac=...).compute()."
            )
        if data is not None:
            return self.reader(optional).labelled(data, env, **more)
        for name, value in {"env": env, **more}.items():
            if value is not None:
                raise ValueError(f"{name} describes the rows in data. Pass data too.")
        design = self.design(f"{purpose} without data")
        return Labelled(design.sample, self.layout.env_labels, design.index, 0)

    def judge(self, horizon: Any = None) -> Judge:
        """Return what scores this model's predictions; a Cox model's also at a `horizon`."""
        if self.encoder.clock is None:
            if horizon is not None:
                raise ValueError("horizon applies to a Cox model only, of 'Surv(time, event) ~ .'.")
            return Judge(self.family)
        if np.ndim(horizon):
            raise ValueError("horizon must be one time.")
        if horizon is not None:
            (horizon,), _ = read_times(horizon, self.encoder.clock, self.baseline_hazard, "horizon")
        centre = np.nan
        if self.has_rows:
            sample = self.design("validate").sample
            centre = np.average(sample.linear_predictor(*self.rule), weights=sample.row_weights)
        return CoxJudge(self.family, self.baseline_hazard, float(centre), horizon=horizon)

    def score(self, rows: Labelled, name: str, horizon: Any = None) -> pd.DataFrame:
        """Score the predictions in each group of `rows`, under an index called `name`."""
        judge = self.judge(horizon)
        predicted = judge.predicted(rows.sample, rows.sample.linear_predictor(*self.rule))
        return tables.scores(rows, predicted, judge, name)

    def as_counts(self, rows: Labelled) -> Labelled:
        """Give censored rows their cumulative baseline hazard for an exposure; leave any others."""
        if rows.sample.time is None:
            return rows
        return replace(rows, sample=self.baseline_hazard.as_counts(rows.sample))

    def group_name(self, env: Any) -> str:
        """Name the groups that an argument `env` gives."""
        return self.layout.env_name if env is None else env if isinstance(env, str) else "env"

    def response_scale(self, which: str) -> Callable[[Floats], Floats]:
        """Return what turns a linear predictor into the predictions that `which` asks for."""
        if which not in ("mean", "linear"):
            raise ValueError(f"which must be 'mean' or 'linear', not {which!r}.")
        return (self.family if which == "mean" else GAUSSIAN).mean

    def own_scores(self) -> pd.DataFrame:
        """Return a copy of the scores on the rows that the fit, or the adaptation, had."""
        if self.training_scores is None:
            raise ValueError("This model was adapted without outcomes. Pass labelled data.")
        return self.training_scores.copy()

    @_derived
    def training_scores(self, training: Training) -> pd.DataFrame:
        """The scores in each training environment."""
        index = pd.Index(self.layout.env_labels, name=self.layout.env_name)
        return pd.DataFrame(training.scores.by_environment(), index)

    @_derived
    def gaps(self, training: Training) -> Gaps | None:
        """How often each predictor was missing."""
        return training.design.gaps

    @_derived
    def fill(self, training: Training) -> Fill | None:
        """What fills the gaps of new rows; None unless the model imputes."""
        p = len(self.layout.columns)
        if not self.encoder.imputes:
            return None
        if self.encoder.fill is not None:
            return self.encoder.fill.of_first(p)
        # The training rows had no gaps, so the fit did without one.
        moments = training.problem.lasso.moments
        X = moments.rows(np.arange(p)) * np.sqrt(moments.scaling.variance[:p])
        X += moments.scaling.mean[:p]
        allowed = np.isin(np.arange(p), training.allowed)
        terms = np.array(self.layout.terms)
        fill = learn_fill(X, moments.mass, terms, allowed, training.fit.heaviest)
        return replace(fill, log_slopes=self.rule[1]) if self.family.is_lifted else fill

    @_derived
    def baseline_hazard(self, training: Any) -> Hazard:
        """Breslow's, for a Cox model."""
        sample = training.design.sample
        return Hazard.of(risk_sets(sample), sample.linear_predictor(*self.rule))

    @_derived
    def proportional_hazards(self, training: Training) -> pd.DataFrame:
        """A Cox model's test for each term in use, and for all."""
        moments = training.problem.lasso.moments
        terms = training.problem.terms
        columns = self.columns_of_terms_in_use
        names = [self.layout.term_names[term] for term in np.unique(terms.of[columns])]
        X, start = moments.rows(columns), training.fit.coef[columns]
        rows = []
        if names:
            sets = sets_of(moments)
            rows = proportional_hazards(sets, X, start, terms.of[columns], moments.cluster)
        index = pd.Index([*names, ALL_TERMS] if names else [], name="term")
        return pd.DataFrame(rows, index, ["statistic", "df", "p_value"])

    @_derived
    def measures_of_fit(self, training: Training) -> dict[str, float]:
        """``rsquared``, ``llf`` and ``deviance``."""
        return training.scores.measures(self.family)

    @_derived
    def screening(self, training: Any) -> pd.DataFrame:
        """A row per design column."""
        return tables.screening(self.layout, training.problem.terms, training.selection)

    @_derived
    def stability(self, training: Any) -> str:
        """The kind of fit."""
        return str(training.selection.stability)

    @_derived
    def tradeoff(self, training: Any) -> Tradeoff:
        """The regressions that weigh one set of terms against another."""
        problem = training.problem
        return Tradeoff.of(problem, training.selection.screened, problem.terms.usable)

    @_derived
    def proxy_sets(self, training: Any) -> Proxies:
        """The proxies that the method found or, if it did not look, would have found."""
        return training.selection.proxies or proxies_of(training.problem, training.selection)

    @_derived
    def proxies(self, training: Any) -> pd.DataFrame:
        """A row per proxy, with environments by their numbers."""
        allowed = training.selection.winner.terms
        return proxy_table(self.layout, training.problem, self.proxy_sets, allowed)

    @_derived
    def proxy_model(self, training: Training) -> ProxyModel | None:
        """The model of those proxies; None if there are none."""
        return self.proxy_sets.model

    @_derived
    def candidates(self, training: Any) -> pd.DataFrame:
        """A row per candidate set."""
        weighed = [
            (candidate, self.tradeoff.of_candidate(candidate, self.proxy_sets))
            for candidate in alternatives(training.problem, training.selection)
        ]
        return tables.candidates(self.layout, training.problem.terms, training.selection, weighed)

    @_derived
    def rates(self, training: Training) -> pd.DataFrame:
        """The paper's rates at this fit's size."""
        noise = 1 - training.problem.lasso.explained(training.fit)
        table = rates(len(self.selected), len(self.layout.columns), training.design.sizes, noise)
        return pd.DataFrame(table.values(), list(table))

    @_derived
    def diversity(self, training: Any) -> Diversity:
        """The diversity-condition check."""
        return check_diversity(
            training.problem, training.selection, tables.term_labels(self.layout)
        )

    @_derived
    def inference(self, training: Training) -> pd.DataFrame:
        """The debiased ``estimate``, ``error``, ``df`` and ``note`` of each of `params`."""
        return self._inference_in_full[0]

    @_derived
    def covariance_matrix(self, training: Training) -> pd.DataFrame:
        """That of the debiased estimates or, if they are many, of those in use."""
        return self._joint_inference[1]

    @_derived
    def degrees_of_freedom(self, training: Training) -> Freedom:
        """What tests of those estimates rest on."""
        return self._joint_inference[2]

    @_derived
    def _joint_inference(self, training: Training) -> tuple[pd.DataFrame, Any, Any]:
        many = len(training.allowed) > MAX_JOINT
        return self.inference_in_use if many else self._inference_in_full

    @_derived
    def _inference_in_full(self, training: Training) -> tuple[pd.DataFrame, Any, Any]:
        return self._debias(training, training.allowed, len(training.allowed) <= MAX_JOINT)

    @_derived
    def columns_of_terms_in_use(self, training: Training) -> Ints:
        """The columns in use, and the others of their factors and splines."""
        terms = training.problem.terms
        return np.intersect1d(terms.to_fit(terms.holding(training.fit.support)), training.allowed)

    @_derived
    def inference_in_use(self, training: Training) -> tuple[pd.DataFrame, Any, Any]:
        """Those for the terms in use alone, which is all that the summary needs."""
        return self._debias(training, self.columns_of_terms_in_use, True)

    def _debias(
        self, training: Training, targets: Ints, joint: bool
    ) -> tuple[pd.DataFrame, Any, Any]:
        lasso = training.problem.lasso
        found = training.source.debias(lasso, training.fit, training.allowed, targets, joint)
        return tables.inference(self.layout, targets, found)

    @_derived
    def differences_among_environments(self, training: Training) -> Heterogeneity:
        """What adapting and the intervals for a new environment need."""
        lasso = training.source.around(training.problem.lasso, training.fit)
        return estimate_heterogeneity(lasso, training.problem.terms, training.fit)

    @_derived
    def moments_by_environment(self, training: Training) -> Benchmarks:
        """What the check of new data needs."""
        terms = training.problem.terms
        fit = training.fit
        columns = terms.to_fit(terms.holding(fit.support))
        return benchmarks(training.problem.lasso.moments, terms, fit, columns)

    @_derived
    def moments_of_unused_terms(self, training: Training) -> Benchmarks:
        """The same for the other columns that adapting may take into use."""
        columns = self.differences_among_environments.columns
        if self.is_fairm and self.baseline is not None:
            columns = np.append(columns, self.baseline.differences.columns)
        columns = np.setdiff1d(columns, self.moments_by_environment.columns)
        problem = training.problem
        return benchmarks(problem.lasso.moments, problem.terms, training.fit, columns)

    @_derived
    def baseline(self, training: Any) -> Baseline | None:
        """What adapting without outcomes needs; None without proxies, and for counts."""
        if self.proxy_model is None or self.family.is_multiplicative:
            return None
        problem = training.problem
        allowed = training.selection.winner.terms
        return baseline(problem.lasso, problem.terms, training.fit, allowed, self.proxy_model)
