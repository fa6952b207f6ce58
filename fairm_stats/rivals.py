"""Run the paper's rival methods on a model's design."""

from typing import Any

import numpy as np

from fairm_stats import options
from fairm_stats._typing import Ints
from fairm_stats.core.folds import N_FOLDS
from fairm_stats.design.messages import listing
from fairm_stats.exceptions import EmptyInvariantSetWarning, warn
from fairm_stats.methods import cmi, erm, maximin
from fairm_stats.methods.selection import Constant
from fairm_stats.model import FAIRM, describe_penalty
from fairm_stats.results.rival import RivalResults


def fit_erm(model: FAIRM, *, alpha: Any, rng: options.Seed) -> RivalResults:
    """Fit the pooled Lasso."""
    lasso = model._lasso(model._penalty(alpha), options.seed(rng))
    terms = model._terms(lasso)
    fit = erm.erm(lasso, terms)
    constants = describe_penalty(lasso.penalty, fit)
    return RivalResults(
        model, "erm", lasso, fit, constants, _names(model, np.flatnonzero(terms.fitted))
    )


def fit_maximin(model: FAIRM, *, alpha: Any, rng: options.Seed, rule: str = "mix") -> RivalResults:
    """Fit Maximin by either rule."""
    options.one_of("rule", rule, ("mix", "worst"))
    sample, seed, layout = model._sample("maximin"), options.seed(rng), model._encoder.layout
    lasso = sample.lasso(model._penalty(alpha), seed)
    terms = model._terms(lasso)
    if rule == "mix":
        unfit = [
            label
            for env, label in enumerate(layout.env_labels)
            if len(y := sample.y[sample.env == env]) < N_FOLDS or np.ptp(y) == 0
        ]
        if unfit:
            raise ValueError(
                f"maximin fits each environment alone, but {listing(unfit)} have under {N_FOLDS} "
                "rows or a constant response. Merge them with others, or use rule='worst'."
            )
        (fit, weights), constants = maximin.mix(lasso, terms, sample, seed), {}
        how = "its Lasso's share in the mix of least variance"
    else:
        fit, weights = maximin.least_worst(lasso, terms)
        constants, how = describe_penalty(lasso.penalty, fit), "its share in the worst-case risk"
    for label, weight in zip(layout.env_labels, weights, strict=True):
        if weight > 1e-4:
            constants[f"weight of {layout.env_name} = {label}"] = Constant(weight, how)
    return RivalResults(
        model, "maximin", lasso, fit, constants, _names(model, np.flatnonzero(terms.fitted))
    )


def fit_cmi(
    model: FAIRM, *, alpha: Any, rng: options.Seed, sig_level: float | None = None
) -> RivalResults:
    """Fit the best set whose regression is the same in all environments."""
    level = options.level(sig_level)
    lasso = model._sample("cmi").lasso(model._penalty(alpha), options.seed(rng))
    terms = model._terms(lasso)
    chosen, p_value = cmi.cmi(lasso, terms, level)
    if not chosen.any():
        warn(
            "No useful set of columns has the same regression in all environments, so the fit "
            "uses none. erm() fits all columns regardless.",
            EmptyInvariantSetWarning,
        )
    search = "all sets" if terms.holding(terms.fitted).sum() <= cmi.MAX_EXACT else "greedy search"
    fit = lasso.fit(terms.to_fit(chosen))
    constants = {
        "sig_level": Constant(level, "level of Chow's test for one regression everywhere"),
        "p_value": Constant(p_value, f"of that test on the chosen set; {search}"),
    } | describe_penalty(lasso.penalty, fit)
    return RivalResults(model, "cmi", lasso, fit, constants, _names(model, terms.to_fit(chosen)))


def _names(model: FAIRM, columns: Ints) -> list[str]:
    return [model._encoder.layout.columns[j] for j in columns]
