"""Run a method on a design, and record what it found."""

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints
from fairm_stats.exceptions import ConvergenceWarning, EmptyInvariantSetWarning, warn
from fairm_stats.formula.build import Design
from fairm_stats.formula.encoder import Layout
from fairm_stats.formula.partitioned import Partitioned, in_memory
from fairm_stats.frames.messages import listing
from fairm_stats.lasso.lasso import Lasso, Penalty
from fairm_stats.lasso.path import Fit
from fairm_stats.methods import cmi, maximin, paper
from fairm_stats.methods.auto import auto
from fairm_stats.methods.selection import Constant, Selection
from fairm_stats.methods.strict import strict
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.partitions import partitioned_moments
from fairm_stats.moments.sample import Sample
from fairm_stats.options import Options, paper_constants
from fairm_stats.results.record import Record, Training
from fairm_stats.screen.terms import Terms

_Constants = dict[str, Constant]


def fit(design: Design | Partitioned, options: Options) -> Record:
    """Run the method that `options` names."""
    layout, method = design.encoder.layout, options.method
    if method == "paper":
        lasso, terms, selection = _paper(in_memory(design, "method='paper'"), options)
        return _of_selection(design, options, lasso, terms, selection)
    if method in ("maximin", "cmi"):
        in_memory(design, method)
    lasso = _lasso(design, options)
    terms = _terms(layout, lasso, twins=layout.intercept)
    if method in ("auto", "strict"):
        selection = (auto if method == "auto" else strict)(lasso, terms, options.sig_level)
        return _of_selection(design, options, lasso, terms, selection)
    allowed = np.flatnonzero(terms.fitted)
    if method == "maximin":
        found, constants = _maximin(in_memory(design, method), options, lasso, terms)
    else:
        allowed, constants = _cmi(options, lasso, terms) if method == "cmi" else (allowed, {})
        found = lasso.fit(allowed)
        constants |= _describe_penalty(options, found)
    return _record(Training(design, lasso, terms, found, allowed, None), options, constants)


def _lasso(design: Design | Partitioned, options: Options, part: Sample | None = None) -> Lasso:
    layout = design.encoder.layout
    penalty = Penalty(options.alpha, layout.classes is not None, layout.intercept)
    if isinstance(design, Design):
        return Lasso((part or design.sample).moments(options.seed, penalty.binomial), penalty)
    columns = len(layout.columns) + len(layout.indicator_names)
    return Lasso(partitioned_moments(design.map, design.counts, columns, options.seed), penalty)


def _terms(layout: Layout, lasso: Lasso, twins: bool) -> Terms:
    scaling = lasso.moments.scaling
    if scaling.constant[-1]:
        raise ValueError(f"The response {layout.response!r} is constant in the rows to fit.")
    names = [*layout.columns, *layout.indicator_names, layout.response]
    extreme = ~scaling.constant & ~((scaling.variance > 1e-300) & (scaling.variance < 1e300))
    if extreme.any():
        raise ValueError(
            f"The values of {names[extreme.argmax()]!r} are too large or too small to square. "
            "Change its units, or look for a number that stands for a missing value."
        )
    p = len(layout.columns)
    ones = np.flatnonzero(scaling.constant[:p] & (scaling.mean[:p] != 0))
    if len(ones) and not layout.intercept:
        raise ValueError(
            f"Column {layout.columns[ones[0]]!r} is constant, so it would be a penalised "
            "intercept. Remove '- 1' from the formula to fit a proper one."
        )
    design, indicators = np.array(layout.terms), np.array(layout.indicator_terms)
    return Terms.find(lasso.moments, design, indicators, twins=twins)


def _paper(design: Design, options: Options) -> tuple[Lasso, Terms, Selection]:
    layout, first, second = design.encoder.layout, design.sample, design.sample
    constants = paper_constants(options, len(layout.columns), len(layout.env_labels), len(first.y))
    if share := constants["split"].value:
        held_out = paper.held_out_rows(first.env, share, options.seed)
        if not held_out.any() or np.ptp(first.y[~held_out]) == 0:
            raise ValueError(
                f"split={share} leaves no rows for step 3, or a constant response for step 2. "
                "Change it, or use split=0 to give both steps all rows."
            )
        first, second = first.take(~held_out), first.take(held_out)
    lasso = _lasso(design, options, first)
    terms = _terms(layout, lasso, twins=False)
    return lasso, terms, paper.paper(lasso, terms, second, constants)


def _maximin(
    design: Design, options: Options, lasso: Lasso, terms: Terms
) -> tuple[Fit, _Constants]:
    layout, sample = design.encoder.layout, design.sample
    if options.rule == "mix":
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
        (found, weights), constants = maximin.mix(lasso, terms, sample, options.seed), {}
        how = "its Lasso's share in the mix of least variance"
    else:
        found, weights = maximin.least_worst(lasso, terms)
        constants, how = _describe_penalty(options, found), "its share in the worst-case risk"
    for label, weight in zip(layout.env_labels, weights, strict=True):
        if weight > 1e-4:
            constants[f"weight of {layout.env_name} = {label}"] = Constant(weight, how)
    return found, constants


def _cmi(options: Options, lasso: Lasso, terms: Terms) -> tuple[Ints, _Constants]:
    chosen, p_value = cmi.cmi(lasso, terms, options.sig_level)
    if not chosen.any():
        warn(
            "No useful set of columns has the same regression in all environments, so the fit "
            "uses none. erm() fits all columns regardless.",
            EmptyInvariantSetWarning,
        )
    search = "all sets" if terms.holding(terms.fitted).sum() <= cmi.MAX_EXACT else "greedy search"
    return terms.to_fit(chosen), {
        "sig_level": Constant(
            options.sig_level, "level of Chow's test for one regression everywhere"
        ),
        "p_value": Constant(p_value, f"of that test on the chosen set; {search}"),
    }


def _of_selection(
    design: Design | Partitioned, options: Options, lasso: Lasso, terms: Terms, selection: Selection
) -> Record:
    winner = selection.winner
    if not winner.terms.any():
        warn(
            "No column passed the screen, so the fit uses none. Read .summary() for the "
            "reasons; erm() fits all columns regardless.",
            EmptyInvariantSetWarning,
        )
    training = Training(design, lasso, terms, winner.fit, terms.to_fit(winner.terms), selection)
    return _record(training, options, selection.constants | _describe_penalty(options, winner.fit))


def _record(training: Training, options: Options, constants: _Constants) -> Record:
    design, layout = training.design, training.design.encoder.layout
    if not training.fit.converged:
        warn(
            "The solver did not converge, so the coefficients may be inexact. The usual causes "
            "are nearly collinear columns or separable classes; try a larger alpha.",
            ConvergenceWarning,
        )
    level, slopes = training.fit.on_data_scale(training.lasso.moments.scaling)
    values = np.append(level, slopes[: len(layout.columns)]) + 0.0  # no negative zeros
    return Record(
        encoder=design.encoder,
        nobs=int(design.sizes.sum()),
        n_missing=int(design.n_missing),
        method=options.method,
        params=pd.Series(values[0 if layout.intercept else 1 :], layout.parameters),
        converged=bool(training.fit.converged),
        tuning=pd.DataFrame(constants.values(), list(constants), ["value", "how"]),
        invariant_set=[layout.columns[j] for j in training.allowed],
        training=training,
    )


def _describe_penalty(options: Options, found: Fit) -> _Constants:
    rules: dict[float | str, str] = {
        "cv": f"{N_FOLDS}-fold cross-validation",
        "theory": "sigma sqrt(2 log p / N)",
    }
    how = f"{rules.get(options.alpha, 'given')}; Lasso penalty on standardised columns"
    constants = {
        "alpha": Constant(found.alpha, "no column to penalise" if np.isnan(found.alpha) else how)
    }
    if found.relaxation:
        how = "cross-validation; 0 is the Lasso, 1 is least squares on its support"
        constants["relaxation"] = Constant(found.relaxation, how)
    return constants
