"""The Lasso of any family on any set of columns, with its penalty rule."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.lasso.families import GAUSSIAN, Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.lasso.newton import Newton
from fairm_stats.lasso.path import Fit, FoldLassos, fit_path
from fairm_stats.lasso.quadratic import Quadratic
from fairm_stats.moments import clusters
from fairm_stats.moments.folds import folds_by_rank
from fairm_stats.moments.moments import Moments, from_rows
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Y
from fairm_stats.numerics.ratio import ratio_or_zero

_INFORMATIVE = 0.05  # the share of the risk that a fit must explain to be called a model
_MAX_ROUNDS = 20  # of estimating sigma from the fit at the last estimate
_SETTLED = 0.99  # the ratio of two estimates at which those end
ROWS_PER_COLUMN = 10  # rows, or events, that make a column cheap to adjust for


@dataclass(frozen=True)
class Objective:
    """What each Lasso minimises.

    Attributes
    ----------
    alpha : float, "cv" or "theory"
        The penalty or the rule that chooses it.
    family : Family
        Gives the deviance.
    intercept : bool
        Whether there is an unpenalised intercept.
    kept : tuple of int
        The columns that are not penalised.
    """

    alpha: float | str = "cv"
    family: Family = GAUSSIAN
    intercept: bool = True
    kept: tuple[int, ...] = ()


@dataclass(frozen=True)
class Lasso:
    """Fits on subsets of one table's columns, each subset once.

    A linear model's offset has been taken off the response in `moments`.
    """

    moments: Moments
    objective: Objective
    _fits: dict[tuple[bytes, bool], Fit] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, sample: Sample, objective: Objective, seed: int) -> "Lasso":
        """Standardise rows in memory, and assign their folds."""
        sample = sample.less_offset() if objective.family.is_linear else sample.lifted()
        sample = sample.effective(by_env=False)
        fold = folds_by_rank(sample, seed, stratified=objective.family.is_binary)
        return cls(from_rows(sample, fold), objective)

    @property
    def family(self) -> Family:
        """The objective's family."""
        return self.objective.family

    def fit(self, columns: Ints, *, relax: bool = False) -> Fit:
        """Fit on `columns`; `relax` applies to a cross-validated linear Lasso only."""
        alpha = self.objective.alpha
        relax = relax and alpha == "cv" and self.family.is_linear
        key = (np.sort(columns).tobytes(), relax)
        if key not in self._fits:
            if alpha == "theory":
                fit = self._at_theory(columns)
            else:
                fit = self.at(columns, None if alpha == "cv" else float(alpha), relax)
            penalised = self.ordered(columns)[1] < len(columns)
            self._fits[key] = fit if penalised else replace(fit, alpha=np.nan, relaxation=0.0)
        return self._fits[key]

    def ordered(self, columns: Ints) -> tuple[Ints, int]:
        """Put the kept columns first, and count them."""
        kept = np.isin(columns, self.objective.kept)
        return np.append(columns[kept], columns[~kept]), int(kept.sum())

    def at(self, columns: Ints, alpha: float | None, relax: bool = False) -> Fit:
        """Fit at a given penalty, or else at the one that cross-validation chooses."""
        columns, kept = self.ordered(columns)
        lassos: FoldLassos
        if self.family.is_linear:
            lassos = Quadratic(self.moments, columns, kept, self.objective.intercept)
        else:
            lassos = Newton(self.moments, columns, kept, self.objective.intercept, self.family)
        return fit_path(lassos, self.moments.n, alpha, relax)

    def _at_theory(self, columns: Ints) -> Fit:
        """Use sigma * sqrt(2 log p / N); a linear fit takes sigma from its own held-out risk."""
        rate = np.sqrt(2 * np.log(max(len(columns), 2)) / self._independent_rows(columns))
        sigma = np.sqrt(self.moments.scaling.variance[-1])
        for _ in range(_MAX_ROUNDS):
            fit = self.at(columns, sigma * rate)
            if not self.family.is_linear or np.sqrt(fit.risk) > _SETTLED * sigma:
                break
            sigma = np.sqrt(fit.risk)
        return fit

    def _independent_rows(self, columns: Ints) -> float:
        """Return N over the clusters' design effect on the columns' covariances with y."""
        moments = self.moments
        if moments.cluster is None or not len(columns):
            return moments.n
        products = moments.rows(columns) * moments.rows(np.array([Y]))
        products -= moments.mass @ products / moments.n
        products *= moments.mass[:, None]
        of_clusters = (clusters.totals(products, moments.cluster) ** 2).sum()
        return moments.n / max(of_clusters / (products**2).sum(), 1)

    @cached_property
    def evidence(self) -> int:
        """The number of rows, or of events if the information lies in those."""
        return self.family.evidence(self.moments.y)

    def affords(self, columns: Ints) -> bool:
        """Say whether some columns are few enough to be fitted together without a penalty."""
        few = len(columns) <= max(self.evidence / ROWS_PER_COLUMN, ROWS_PER_COLUMN)
        return bool(few or self.objective.alpha == 0)

    def coordinates(self, fit: Fit, columns: Ints) -> Floats:
        """Return a fit's coefficients on `table`; the first is 0 if there is no intercept."""
        if not self.objective.intercept:
            return np.append(0.0, fit.coef[columns])
        return np.append(fit.intercept, fit.coef[columns])

    def table(self, columns: Ints) -> Floats:
        """Return a constant and some standardised columns, measured from the fit's origin."""
        table = self.moments.rows(np.append(Y, columns))
        table[:, 0] = 1  # y only held the place, which saves a copy
        if not self.objective.intercept:
            table[:, 1:] -= self.moments.origin(columns, intercept=False)
        return table

    def maximum_likelihood(self, columns: Ints, start: Floats, free: Mask) -> Floats:
        """Return the unpenalised `coordinates` of the `free` columns of `table`; the rest are 0."""
        moments = self.moments
        table = self.table(columns)[:, free]
        eta = table @ start[free] + moments.offset
        point = np.where(free, start, 0.0)
        point[free] += fit_glm(table, moments.y, eta, moments.mass, self.family)[0]
        return point

    def eta(self, fit: Fit) -> Floats:
        """Return the linear predictor of the rows that `moments` holds."""
        used = fit.support
        return fit.intercept + self.moments.rows(used) @ fit.coef[used] + self.moments.offset

    @cached_property
    def null_risk(self) -> float:
        """The mean loss of the intercept alone."""
        m = self.moments
        if self.family.is_linear:
            return float(m.scaling.variance[-1])
        eta = m.offset + self.family.level(m.y, m.offset, m.mass)
        return float(m.mass @ self.family.loss(m.y, eta) / m.n)

    def explained(self, fit: Fit) -> float:
        """Return the share of the intercept-only risk that `fit` removes on held-out rows."""
        return float(ratio_or_zero(self.null_risk - fit.risk, self.null_risk))

    def is_informative(self, fit: Fit) -> bool:
        """Say whether `fit` explains enough to be worth calling a model."""
        return len(fit.support) > 0 and self.explained(fit) >= _INFORMATIVE
