"""The model: a design, and the choice of a method to run on it."""

from __future__ import annotations

from typing import Any

import numpy as np

from fairm_stats import fitting, options
from fairm_stats._typing import Floats
from fairm_stats.exceptions import FILTER_LOCK, DataWarning, warn
from fairm_stats.formula.build import Design, build_design, design_from_arrays
from fairm_stats.formula.names import caller_namespace
from fairm_stats.formula.partitioned import Partitioned, build_partitioned, in_memory
from fairm_stats.frames.table import is_dask_frame
from fairm_stats.memory import explaining_shortage
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.progress import showing
from fairm_stats.results.adapted import AdaptedResults
from fairm_stats.results.fairm import FAIRMResults
from fairm_stats.results.fitted import RivalResults
from fairm_stats.results.record import Record
from fairm_stats.wording import listing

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
    family, weights, offset, exposure, cluster, missing
        As in `fairm`.

    Attributes
    ----------
    nobs : int
        The number of rows used.

    See Also
    --------
    fairm : Build and fit in one call.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        env: Any,
        *,
        family: Any = "gaussian",
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        missing: str = "drop",
    ) -> None:
        if is_dask_frame(exog):
            raise TypeError("exog is a Dask DataFrame, which needs a formula. Use fairm().")
        name = options.family_name(family, exposure)
        with FILTER_LOCK, explaining_shortage():
            design = design_from_arrays(
                endog,
                exog,
                env,
                family=name,
                missing=missing,
                weights=weights,
                offset=offset,
                exposure=exposure,
                cluster=cluster,
            )
        self._hold(checked(design))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        env: Any,
        *,
        family: Any = "gaussian",
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        subset: Any = None,
    ) -> FAIRM:
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, env, family, weights, offset, exposure, cluster, missing, subset
            As in `fairm`.

        Returns
        -------
        FAIRM
            The model, ready for `fit`.
        """
        return cls._of(
            read_design(
                formula,
                data,
                env,
                family,
                missing,
                subset,
                weights=weights,
                offset=offset,
                exposure=exposure,
                cluster=cluster,
            )
        )

    @classmethod
    def _of(cls, source: Design | Partitioned | Record) -> FAIRM:
        return cls.__new__(cls)._hold(source)

    def _hold(self, source: Design | Partitioned | Record) -> FAIRM:
        """Take the rows of a design or, from a record, their description alone."""
        self._design = None if isinstance(source, Record) else source
        self._layout = source.encoder.layout
        self.nobs = source.nobs if isinstance(source, Record) else int(source.sizes.sum())
        return self

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._layout.formula

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._layout.response

    @property
    def exog_names(self) -> list[str]:
        """``Intercept``, if there is one, and the design columns."""
        return self._layout.parameters

    @property
    def endog(self) -> Floats:
        """A copy of the response; 0 or 1 if it is binary."""
        return in_memory(self._design, "endog").sample.y.copy()

    @property
    def exog(self) -> Floats:
        """A copy of the design matrix, whose columns are `exog_names`; gaps are NaN."""
        X = in_memory(self._design, "exog").sample.X
        return np.column_stack([np.ones((len(X), int(self._layout.intercept))), X])

    def fit(
        self,
        method: str = "auto",
        *,
        keep: Any = None,
        proxies: Any = None,
        shift: float | None = None,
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
        method, keep, proxies, shift, sig_level, c0, rho_m, rho_d, split, alpha, rng, progress
            As in `fairm`.

        Returns
        -------
        FAIRMResults
            The fit.
        """
        options.one_of("method", method, ("auto", "strict", "paper"))
        of_paper = {"c0": c0, "rho_m": rho_m, "rho_d": rho_d, "split": split}
        if method == "paper":
            options.refuse(
                method, "method='auto' or 'strict'", sig_level=sig_level, proxies=proxies
            )
        else:
            options.refuse(method, "method='paper'", **of_paper)
        if method != "auto":
            options.refuse(method, "method='auto'", shift=shift)
        chosen = options.Options.checked(
            method, alpha, rng, sig_level, keep, shift, proxies, **of_paper
        )
        return run(self._design or in_memory(None, "fit"), chosen, progress, self)


def read_design(
    formula: str, data: Any, env: Any, family: Any, missing: str, subset: Any, **roles: Any
) -> Design | Partitioned:
    """Build the design of a formula, with the names of the first caller outside the package."""
    name = options.family_name(family, roles["exposure"], with_formula=True)
    common = {"family": name, "missing": missing, "subset": subset, "namespace": caller_namespace()}
    if is_dask_frame(data):
        return checked(build_partitioned(formula, data, env, **common, **roles))
    with FILTER_LOCK, explaining_shortage():
        return checked(build_design(formula, data, env, **common, **roles))


def checked(design: Any) -> Any:
    """Return a design, if it has rows enough."""
    if design.sizes.sum() < N_FOLDS:
        raise ValueError(
            f"There are only {design.sizes.sum()} complete rows. A fit needs {N_FOLDS}."
        )
    labels = design.encoder.layout.env_labels
    if tiny := [labels[e] for e in np.flatnonzero(design.sizes < _FEW_ROWS)]:
        warn(
            f"Environments with one or two rows say little about what varies: {listing(tiny)}. "
            "Check their labels, or merge them with others.",
            DataWarning,
        )
    return design


def run(
    design: Design | Partitioned,
    chosen: options.Options,
    progress: bool,
    model: FAIRM | None = None,
) -> Any:
    """Fit a design, and wrap the record in its results class."""
    with showing(progress), explaining_shortage():
        return results_of(
            fitting.with_leaks_noted(fitting.fit(design, chosen)), model or FAIRM._of(design)
        )


def results_of(
    record: Record, model: FAIRM | None = None
) -> FAIRMResults | RivalResults | AdaptedResults:
    """Wrap a record in its results class."""
    if record.method == "adapted":
        return AdaptedResults(record)
    kind = FAIRMResults if record.is_fairm else RivalResults
    bare = FAIRM._of(record)
    return kind(record, model or bare, bare)
