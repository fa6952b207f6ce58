"""The formula functions, and `load`."""

import os
from typing import Any

from fairm_stats.model import FAIRM, read_design, results_of, run
from fairm_stats.options import Options, Seed, one_of
from fairm_stats.progress import showing
from fairm_stats.results import storage
from fairm_stats.results.fairm import FAIRMResults
from fairm_stats.results.fitted import RivalResults
from fairm_stats.results.recalibrated import RecalibratedResults
from fairm_stats.results.recalibration import Recalibration


def fairm(
    formula: str,
    data: Any,
    env: Any,
    *,
    method: str = "auto",
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    keep: Any = None,
    proxies: Any = None,
    shift: float | None = None,
    sig_level: float | None = None,
    c0: float | None = None,
    rho_m: float | None = None,
    rho_d: float | None = None,
    split: float | None = None,
    alpha: float | str = "cv",
    missing: str = "drop",
    subset: Any = None,
    rng: Seed = 0,
    progress: bool = False,
) -> FAIRMResults:
    """Screen out the predictors that vary among environments, and fit a Lasso on the rest.

    Parameters
    ----------
    formula : str
        A patsy formula. ``.`` is every column but those in the response, in an offset, or named
        by another argument. ``Surv(time, event) ~ ...`` gives a Cox model, with Breslow's ties.
    data : DataFrame
        From pandas, polars or Dask, or a dict of arrays.
    env : str, list of str or array
        The column whose values are the environments; several columns, for their combinations; or
        a label for each row.
    method : {"auto", "strict", "paper"}, default "auto"
        "strict" enforces FAIRM's constraints by calibrated tests. "auto" finds the proxies, which
        reflect the response through a link that differs among environments, and leaves out those
        alone unless the data suits "strict". "paper" is Algorithm 1.
    family : {"gaussian", "binomial", "poisson"} or statsmodels family, default "gaussian"
        Linear, logistic or log-linear regression. Counts may be overdispersed.
    weights : str or array, optional
        Relative weights of the rows, such as survey weights. Rows of weight 0 are left out.
    offset, exposure : str or array, optional
        A known part of the linear predictor; or, for counts, the time at risk, whose logarithm is
        one. A formula may also hold ``offset(...)``.
    cluster : str or array, optional
        Marks rows that belong together, such as those of one person. They share a fold, and the
        screen and the standard errors allow for them.
    keep : list of str, optional
        Terms that are neither dropped nor penalised, such as a randomised treatment.
    proxies : list of str, optional
        Terms known to be proxies. They are left out whatever that costs, and so is any term made
        from them. The search goes on among the rest. Not for "paper".
    shift : float, default 5.5
        For "auto": how many times as much new environments may differ as those seen. Proxies are
        left out if their break-even is below it. With 1, the fit is the pooled Lasso.
    sig_level : float, default 0.05
        The chance that the screen drops anything when nothing varies. Not for "paper".
    c0 : float, default 2, and more below 10 columns
        For "paper": the constant in both thresholds.
    rho_m, rho_d : float, optional
        For "paper": the thresholds themselves, for standardised data.
    split : float, default 0.2
        For "paper": the share of rows held out for step 3. With 0, all steps use all rows.
    alpha : float, "cv" or "theory", default "cv"
        The penalty in ``loss + alpha * |b|_1`` on columns of unit variance, where the loss is half
        the mean deviance. With "cv", "auto" and "strict" also
        cross-validate how far to undo the shrinkage of a linear fit on an invariant set.
    missing : {"drop", "impute", "raise"}, default "drop"
        What to do with a row that lacks a value. "impute" fills each gap in a predictor from the
        row's other predictors, here and in prediction.
    subset : array, optional
        The rows to use, as in ``data.loc[subset]``.
    rng : int or numpy.random.Generator, default 0
        Seeds the folds and the split.
    progress : bool, default False
        Show progress bars.

    Returns
    -------
    FAIRMResults
        The fit. Start with its ``summary()``.

    Warns
    -----
    EmptyInvariantSetWarning
        If no column passes the screen.
    ConvergenceWarning
        If the solver stops short.
    DataWarning
        If the data or the formula looks unintended.

    Examples
    --------
    >>> from fairm_stats import datasets, fairm
    >>> sim = datasets.simulate()
    >>> res = fairm("y ~ .", sim.data, env="e")
    >>> set(res.selected) & set(sim.spurious)
    set()
    """
    roles = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
    with showing(progress):  # a Dask frame takes a pass for its levels
        model = FAIRM.from_formula(
            formula, data, env, family=family, missing=missing, subset=subset, **roles
        )
    return model.fit(
        method,
        keep=keep,
        proxies=proxies,
        shift=shift,
        sig_level=sig_level,
        c0=c0,
        rho_m=rho_m,
        rho_d=rho_d,
        split=split,
        alpha=alpha,
        rng=rng,
        progress=progress,
    )


def erm(
    formula: str,
    data: Any,
    env: Any,
    *,
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    keep: Any = None,
    alpha: float | str = "cv",
    missing: str = "drop",
    subset: Any = None,
    rng: Seed = 0,
    progress: bool = False,
) -> RivalResults:
    """Fit the pooled Lasso (empirical risk minimisation), which ignores the environments.

    Parameters
    ----------
    formula, data, env, family, weights, offset, exposure, cluster, keep
        As for `fairm`.
    alpha, missing, subset, rng, progress
        As in `fairm`.

    Returns
    -------
    RivalResults
        The fit.
    """
    roles = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
    with showing(progress):
        design = read_design(formula, data, env, family, missing, subset, **roles)
    return run(design, Options.checked("erm", alpha, rng, keep=keep), progress)


def maximin(
    formula: str,
    data: Any,
    env: Any,
    *,
    rule: str = "mix",
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    keep: Any = None,
    alpha: float | str = "cv",
    missing: str = "drop",
    subset: Any = None,
    rng: Seed = 0,
    progress: bool = False,
) -> RivalResults:
    """Fit the Maximin estimator, which guards against the worst training environment.

    Parameters
    ----------
    formula, data, env, family, weights, offset, exposure, cluster, keep
        As for `fairm`.
    alpha, missing, subset, rng, progress
        As in `fairm`.
    rule : {"mix", "worst"}, default "mix"
        "mix" is the convex combination of per-environment Lassos whose predictions vary least, as
        in the paper's experiments. "worst" minimises the worst training environment's loss plus
        the pooled Lasso's penalty, as in the paper's text.

    Returns
    -------
    RivalResults
        The fit.
    """
    one_of("rule", rule, ("mix", "worst"))
    roles = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
    design = read_design(formula, data, env, family, missing, subset, **roles)
    return run(design, Options.checked("maximin", alpha, rng, keep=keep, rule=rule), progress)


def cmi(
    formula: str,
    data: Any,
    env: Any,
    *,
    sig_level: float = 0.05,
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    keep: Any = None,
    alpha: float | str = "cv",
    missing: str = "drop",
    subset: Any = None,
    rng: Seed = 0,
    progress: bool = False,
) -> RivalResults:
    """Fit the best set of terms whose regression is the same in all training environments.

    Up to 12 terms, every set is tried. Beyond that the search is greedy, among the 50 terms on
    which the pooled Lasso leans most. Binary responses and counts are tested on the link's scale.

    Parameters
    ----------
    formula, data, env, family, weights, offset, exposure, cluster, keep
        As for `fairm`.
    alpha, missing, subset, rng, progress
        As in `fairm`.
    sig_level : float, default 0.05
        The level of Chow's test that a set must pass.

    Returns
    -------
    RivalResults
        The fit.
    """
    roles = {"weights": weights, "offset": offset, "exposure": exposure, "cluster": cluster}
    design = read_design(formula, data, env, family, missing, subset, **roles)
    return run(design, Options.checked("cmi", alpha, rng, sig_level, keep), progress)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that ``save`` wrote.

    A model's formula runs code, so open only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    FAIRMResults, RivalResults, AdaptedResults, RecalibratedResults or Recalibration
        What was saved, without its training rows.
    """
    record, repair = storage.read(path)
    if repair is not None:
        return Recalibration(repair) if record is None else RecalibratedResults(record, repair)
    assert record is not None
    return results_of(record)
