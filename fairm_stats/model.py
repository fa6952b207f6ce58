"""The model: a design, and the choice of a method to run on it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fairm_stats import options
from fairm_stats._typing import Floats, Mask
from fairm_stats.core.folds import N_FOLDS
from fairm_stats.core.lasso import Lasso, Penalty
from fairm_stats.core.path import Fit
from fairm_stats.core.progress import showing
from fairm_stats.core.sample import Sample
from fairm_stats.core.terms import Terms
from fairm_stats.design import (
    Design,
    Encoder,
    Partitioned,
    build_design,
    build_partitioned,
    caller_namespace,
    design_from_arrays,
    is_dask_frame,
)
from fairm_stats.design.messages import listing
from fairm_stats.exceptions import DataWarning, EmptyInvariantSetWarning, warn
from fairm_stats.methods import paper
from fairm_stats.methods.auto import auto
from fairm_stats.methods.selection import Constant
from fairm_stats.methods.strict import strict
from fairm_stats.partitions import partitioned_moments
from fairm_stats.results.fairm import FAIRMResults

_FEW_ROWS = 3


class FAIRM:
    """Regression on the predictors that behave alike in all environments.

    Parameters
    ----------
    endog : array of shape (n,)
        The response.
    exog : array or DataFrame of shape (n, p)
        The predictors. An intercept is always fitted; a column of ones is taken as that.
    env : array of shape (n,)
        The environment of each row.
    family : {"gaussian", "binomial"} or statsmodels family, default "gaussian"
        Linear or logistic regression.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value.

    Attributes
    ----------
    nobs : int
        The number of complete rows.

    See Also
    --------
    fairm : Build and fit in one call.
    """

    def __init__(
        self, endog: Any, exog: Any, env: Any, *, family: Any = "gaussian", missing: str = "drop"
    ) -> None:
        if is_dask_frame(exog):
            raise TypeError("exog is a Dask DataFrame, which needs a formula. Use fairm().")
        binary = options.is_binomial(family)
        self._hold(design_from_arrays(endog, exog, env, binary=binary, missing=missing))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        env: Any,
        *,
        family: Any = "gaussian",
        missing: str = "drop",
        subset: Any = None,
    ) -> FAIRM:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, env, family, missing, subset
            As in `fairm`.

        Returns
        -------
        FAIRM
            The model, ready for `fit`.
        """
        binary, names = options.is_binomial(family), caller_namespace()
        design: Design | Partitioned
        if not is_dask_frame(data):
            design = build_design(
                formula, data, env, binary=binary, missing=missing, subset=subset, namespace=names
            )
        elif binary:
            raise _needs_memory("family='binomial'")
        elif subset is not None:
            raise ValueError("subset does not apply to a Dask DataFrame. Pass data[condition].")
        else:
            design = build_partitioned(formula, data, env, missing=missing, namespace=names)
        return cls.__new__(cls)._hold(design)

    def _hold(self, design: Design | Partitioned) -> FAIRM:
        self._design: Design | Partitioned | None = design
        self._encoder, self._n_missing = design.encoder, int(design.n_missing)
        sizes = design.counts.sum(0) if isinstance(design, Partitioned) else np.bincount(design.env)
        self.nobs = int(sizes.sum())
        if self.nobs < N_FOLDS:
            raise ValueError(f"There are only {self.nobs} complete rows. A fit needs {N_FOLDS}.")
        if tiny := [self._encoder.layout.env_labels[e] for e in np.flatnonzero(sizes < _FEW_ROWS)]:
            warn(
                f"Environments with one or two rows say little about what varies: {listing(tiny)}. "
                "Check their labels, or merge them with others.",
                DataWarning,
            )
        return self

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._encoder.layout.formula

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._encoder.layout.response

    @property
    def exog_names(self) -> list[str]:
        """``Intercept``, if there is one, and the design columns."""
        layout = self._encoder.layout
        return ["Intercept"] * layout.intercept + list(layout.columns)

    @property
    def endog(self) -> Floats:
        """A copy of the response; 0 or 1 if it is binary."""
        return self._rows("endog").y.copy()

    @property
    def exog(self) -> Floats:
        """A copy of the design matrix, whose columns are `exog_names`."""
        X = self._rows("exog").X
        return np.column_stack([np.ones((len(X), int(self._encoder.layout.intercept))), X])

    def fit(
        self,
        method: str = "auto",
        *,
        sig_level: float | None = None,
        c0: float | None = None,
        rho_m: float | None = None,
        rho_d: float | None = None,
        split: float | None = None,
        alpha: float | str = "cv",
        rng: options.Seed = 0,
        progress: bool = False,
    ) -> FAIRMResults:
        """Screen the columns, and fit a Lasso on those that pass.

        Parameters
        ----------
        method, sig_level, c0, rho_m, rho_d, split, alpha, rng, progress
            As in `fairm`.

        Returns
        -------
        FAIRMResults
            The fit.
        """
        options.one_of("method", method, ("auto", "strict", "paper"))
        penalty, seed = self._penalty(alpha), options.seed(rng)
        with showing(progress):
            if method == "paper":
                options.refuse(method, "method='auto' or 'strict'", sig_level=sig_level)
                layout = self._encoder.layout
                size = len(layout.columns), len(layout.env_labels), self.nobs
                constants = options.paper_constants(size, c0, rho_m, rho_d, split)
                first, second = self._split(constants["split"].value, seed)
                lasso = first.lasso(penalty, seed)
                terms = self._terms(lasso, twins=False)
                selection = paper.paper(lasso, terms, second, constants)
            else:
                options.refuse(
                    method, "method='paper'", c0=c0, rho_m=rho_m, rho_d=rho_d, split=split
                )
                level = options.level(sig_level)
                lasso = self._lasso(penalty, seed)
                terms = self._terms(lasso)
                selection = (auto if method == "auto" else strict)(lasso, terms, level)
        if not selection.winner.terms.any():
            warn(
                "No column passed the screen, so the fit uses none. Read .summary() for the "
                "reasons; erm() fits all columns regardless.",
                EmptyInvariantSetWarning,
            )
        constants = describe_penalty(penalty, selection.winner.fit)
        return FAIRMResults(self, method, lasso, terms, selection, constants)

    @property
    def _partitioned(self) -> bool:
        return isinstance(self._design, Partitioned)

    def _rows(self, purpose: str) -> Design:
        """Return the training rows, or say why `purpose` cannot have them."""
        if self._design is None:
            raise ValueError(
                f"{purpose} needs the training rows, which a model no longer has after save() and "
                "load(), or remove_data(). Pass data to predict() or evaluate(), or fit again."
            )
        if isinstance(self._design, Partitioned):
            raise _needs_memory(purpose)
        return self._design

    def _sample(self, purpose: str) -> Sample:
        design = self._rows(purpose)
        return Sample(design.X, design.indicators, design.y, design.env)

    def _penalty(self, alpha: Any) -> Penalty:
        layout = self._encoder.layout
        return Penalty(options.penalty(alpha), layout.classes is not None, layout.intercept)

    def _lasso(self, penalty: Penalty, seed: int) -> Lasso:
        if isinstance(self._design, Partitioned):
            return Lasso(partitioned_moments(self._design, seed), penalty)
        return self._sample("fit").lasso(penalty, seed)

    def _split(self, share: float, seed: int) -> tuple[Sample, Sample]:
        """Return the two parts of Algorithm 1; with a share of 0, both are all rows."""
        sample = self._sample("method='paper'")
        if share == 0:
            return sample, sample
        held_out = paper.held_out_rows(sample.env, share, seed)
        if not held_out.any() or np.ptp(sample.y[~held_out]) == 0:
            raise ValueError(
                f"split={share} leaves no rows for step 3, or a constant response for step 2. "
                "Change it, or use split=0 to give both steps all rows."
            )
        return sample.take(~held_out), sample.take(held_out)

    def _terms(self, lasso: Lasso, twins: bool = True) -> Terms:
        layout, levels = self._encoder.layout, lasso.moments.levels
        if levels.constant[-1]:
            raise ValueError(f"The response {layout.response!r} is constant in the rows to fit.")
        names = [*layout.columns, *layout.indicator_names, layout.response]
        extreme = ~levels.constant & ~((levels.variance > 1e-300) & (levels.variance < 1e300))
        if extreme.any():
            raise ValueError(
                f"The values of {names[extreme.argmax()]!r} are too large or too small to square. "
                "Change its units, or look for a number that stands for a missing value."
            )
        p = len(layout.columns)
        ones = np.flatnonzero(levels.constant[:p] & (levels.mean[:p] != 0))
        if len(ones) and not layout.intercept:
            raise ValueError(
                f"Column {layout.columns[ones[0]]!r} is constant, so it would be a penalised "
                "intercept. Remove '- 1' from the formula to fit a proper one."
            )
        design, indicators = np.array(layout.terms), np.array(layout.indicator_terms)
        return Terms.find(lasso.moments, design, indicators, twins=twins and layout.intercept)

    def _on_rows(self, rows: Mask) -> FAIRM:
        """Return the model of some rows, which may lack some environments."""
        design, layout = self._rows("cross_validate"), self._encoder.layout
        part = self._sample("cross_validate").take(rows)
        labels = tuple(layout.env_labels[e] for e in np.unique(design.env[rows]))
        encoder = replace(self._encoder, layout=replace(layout, env_labels=labels))
        smaller = Design(part.y, part.X, part.indicators, part.env, design.index[rows], 0, encoder)
        return FAIRM.__new__(FAIRM)._hold(smaller)

    def _without_data(self) -> FAIRM:
        return self._empty(self._encoder, self.nobs, self._n_missing)

    def _to_state(self) -> dict[str, Any]:
        return {
            "encoder": self._encoder.to_state(),
            "nobs": self.nobs,
            "n_missing": self._n_missing,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> FAIRM:
        return cls._empty(Encoder.from_state(state["encoder"]), state["nobs"], state["n_missing"])

    @classmethod
    def _empty(cls, encoder: Encoder, nobs: int, n_missing: int) -> FAIRM:
        model = cls.__new__(cls)
        model._design, model._encoder, model.nobs, model._n_missing = None, encoder, nobs, n_missing
        return model


def describe_penalty(penalty: Penalty, fit: Fit) -> dict[str, Constant]:
    """Return the penalty and the relaxation of a fit as tuning constants."""
    rules: dict[float | str, str] = {
        "cv": f"{N_FOLDS}-fold cross-validation",
        "theory": "sigma sqrt(2 log p / N)",
    }
    how = f"{rules.get(penalty.alpha, 'given')}; Lasso penalty on standardised columns"
    constants = {
        "alpha": Constant(fit.alpha, "no column to penalise" if np.isnan(fit.alpha) else how)
    }
    if fit.relaxation:
        how = "cross-validation; 0 is the Lasso, 1 is least squares on its support"
        constants["relaxation"] = Constant(fit.relaxation, how)
    return constants


def _needs_memory(purpose: str) -> ValueError:
    return ValueError(
        f"{purpose} needs the rows in memory, and the data is a Dask DataFrame. "
        "Use data.compute(), or a sample of it."
    )
