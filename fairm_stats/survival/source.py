"""Rows with a censored time, as the methods and the record need them."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.inference.debiasing import Inference
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.lasso import Lasso, Objective
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import Moments, from_rows
from fairm_stats.moments.sample import Sample
from fairm_stats.screen.response import screened_moments
from fairm_stats.sources.source import Scores, Source
from fairm_stats.survival import inference
from fairm_stats.survival.hazard import Hazard, log_time_score, risk_sets
from fairm_stats.survival.judge import CoxJudge
from fairm_stats.survival.partial_likelihood import Likelihood, maximise

_NEXT_TO_NOTHING = 1e-9  # the weight in the search of an environment without events


@dataclass
class Censored(Source):
    """The methods choose among Poisson models with Nelson and Aalen's hazard for an exposure.

    The terms and the penalty that they choose then get Cox's own fit.
    """

    sample: Sample
    seed: int

    @cached_property
    def _marginal(self) -> Hazard:
        if not self.sample.y.any():
            raise ValueError("There are no events in the rows to fit.")
        return Hazard.of(risk_sets(self.sample), np.zeros(len(self.sample.y)))

    def moments(self, objective: Objective, screened: bool) -> tuple[Lasso, Moments]:
        """Standardise the rows. The martingale residual stands for y, which may be all events."""
        counts = self._marginal.as_counts(self.sample)
        assert counts.offset is not None
        residuals = counts.y - np.exp(counts.offset)
        lasso = Lasso.of(replace(counts, screened=residuals), objective, self.seed)
        return lasso, screened_moments(counts, lasso) if screened else lasso.moments

    def searched(self, lasso: Lasso, columns: Ints) -> Moments:
        """Give the search the log-time score, since it finds no proxy in a count's residual."""
        pooled = self.finished(lasso, lasso.fit(columns), columns)
        eta = self.sample.linear_predictor(*pooled.on_data_scale(lasso.moments.scaling))
        sample = replace(self.sample, screened=log_time_score(self.sample, eta))
        sample = sample.effective(by_env=True)
        if (silent := np.bincount(sample.env, sample.y) == 0).any():
            weights = np.ones(len(sample.y)) if sample.weights is None else sample.weights
            sample = replace(
                sample, weights=np.where(silent, _NEXT_TO_NOTHING, 1)[sample.env] * weights
            )
        return from_rows(sample, np.arange(len(sample.y)) % N_FOLDS, needs_robust_variances=True)

    def finished(self, lasso: Lasso, fit: Fit, columns: Ints) -> Fit:
        """Maximise the partial likelihood at the fit's penalty. Its held-out risk is kept."""
        columns, kept = lasso.ordered(columns)
        moments = lasso.moments
        alpha = float(np.nan_to_num(fit.alpha))
        coef = np.zeros(len(fit.coef))
        coef[columns], converged = maximise(
            inference.sets_of(moments), moments.rows(columns), fit.coef[columns], alpha, kept
        )
        return replace(fit, coef=coef, intercept=0.0, converged=converged)

    def around(self, lasso: Lasso, fit: Fit) -> Lasso:
        """Put Breslow's hazard for the fit in the place of Nelson and Aalen's."""
        moments = copy(lasso.moments)
        eta = moments.rows(fit.support) @ fit.coef[fit.support]
        none = np.empty((len(eta), 0))
        rows = Sample(none, none, moments.y, moments.env, time=moments.time)
        moments.offset = np.asarray(
            Hazard.of(inference.sets_of(moments), eta).as_counts(rows).offset
        )
        return Lasso(moments, lasso.objective)

    def debias(
        self, lasso: Lasso, fit: Fit, columns: Ints, targets: Ints, joint: bool
    ) -> Inference:
        """Use Cox's information and score residuals."""
        return inference.debias(lasso, fit, columns, targets, joint)

    def scores(self, lasso: Lasso, fit: Fit) -> Scores:
        """Leave the work until it is asked for."""
        _, slopes = fit.on_data_scale(lasso.moments.scaling)
        return _OfRows(self.sample, self.sample.linear_predictor(0, slopes), lasso.family)


@dataclass(frozen=True)
class _OfRows(Scores):
    sample: Sample
    eta: Floats
    family: Family

    def by_environment(self) -> list[dict[str, float]]:
        judge = CoxJudge(self.family, Hazard.of(risk_sets(self.sample), self.eta))
        return judge.rows(self.sample, judge.predicted(self.sample, self.eta))

    def measures(self, family: Family) -> dict[str, float]:
        """Return the partial log-likelihood, and Cox and Snell's R-squared."""
        sets = risk_sets(self.sample)
        own, null = (Likelihood(sets, eta).log for eta in (self.eta, np.zeros(len(self.eta))))
        rsquared = float(-np.expm1(2 * (null - own) / len(self.eta)))
        return {"rsquared": rsquared, "llf": own, "deviance": -2 * own}
