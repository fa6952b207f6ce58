"""Run a method on a design, and record what it found."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints, Mask
from fairm_stats.diagnostics.leaks import copies_of_response, recodes_of_environment
from fairm_stats.exceptions import ConvergenceWarning, DataWarning, EmptyInvariantSetWarning, warn
from fairm_stats.formula.build import Design
from fairm_stats.formula.encoder import Encoder, Layout
from fairm_stats.formula.lookup import kept_terms, proxy_terms
from fairm_stats.formula.parse import columns_of
from fairm_stats.formula.partitioned import Partitioned, in_memory
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.lasso.lasso import Lasso, Objective
from fairm_stats.lasso.path import Fit
from fairm_stats.methods import cmi, maximin, paper
from fairm_stats.methods.auto import auto
from fairm_stats.methods.selection import Constant, Problem, Selection
from fairm_stats.methods.strict import strict
from fairm_stats.moments.clusters import effective_rows
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.options import Options, paper_constants
from fairm_stats.results.record import FAIRM_METHODS, Record, Training
from fairm_stats.screen.terms import Terms
from fairm_stats.sources.memory import InMemory
from fairm_stats.sources.partitions import InPartitions
from fairm_stats.sources.source import Source
from fairm_stats.wording import listing

_Constants = dict[str, Constant]


class _Job(NamedTuple):
    """What a method was run on."""

    design: Design | Partitioned
    options: Options
    source: Source
    problem: Problem


_LARGEST_VARIANCE = 1e300  # near the end of double precision


def fit(design: Design | Partitioned, options: Options) -> Record:
    """Run the method that `options` names."""
    method = options.method
    if method == "paper":
        return _paper(in_memory(design, "method='paper'"), options)
    if method in ("maximin", "cmi"):
        in_memory(design, method)
    source = _source(design, options.seed)
    job = _Job(design, options, source, _problem(design.encoder, source, options))
    problem = job.problem
    if method == "auto":
        return _of_selection(job, auto(problem, options.sig_level, options.shift))
    if method == "strict":
        return _of_selection(job, strict(problem, options.sig_level))
    allowed = problem.terms.to_fit(~problem.terms.named)
    if method == "maximin":
        found, constants = _maximin(in_memory(design, method), options, problem)
    else:
        allowed, constants = _cmi(options, problem) if method == "cmi" else (allowed, {})
        found = source.finished(problem.lasso, problem.lasso.fit(allowed), allowed)
        constants |= _describe_penalty(options, found)
    return _record(job, found, allowed, constants)


def _source(design: Design | Partitioned, seed: int) -> Source:
    if isinstance(design, Design):
        return InMemory(design, design.sample, seed)
    return InPartitions(design, seed)


def _problem(encoder: Encoder, source: Source, options: Options) -> Problem:
    layout = encoder.layout
    kept = kept_terms(encoder, options.keep)
    named = proxy_terms(encoder, options.proxies)
    columns = tuple(np.flatnonzero(np.isin(layout.terms, kept)).tolist())
    objective = Objective(options.alpha, FAMILIES[layout.family], layout.intercept, columns)
    lasso, moments = source.moments(objective, screened=options.method not in ("erm", "maximin"))
    terms = _terms(layout, lasso, kept, named, twins=layout.intercept and options.method != "paper")
    if options.method in FAIRM_METHODS:
        recodes = _recodes(encoder, lasso, terms) & ~terms.kept
        factors = {v.name for v in encoder.variables if v.levels} if recodes.any() else ()
        terms = terms.without(
            terms.mark(
                t for t in np.flatnonzero(recodes).tolist() if layout.term_names[t] in factors
            )
        )
    _check_proxies(layout, terms)
    return Problem(lasso, moments, terms)


def _check_proxies(layout: Layout, terms: Terms) -> None:
    if both := [layout.term_names[term] for term in np.flatnonzero(terms.kept & terms.named)]:
        raise ValueError(
            f"{_each(both)} is in keep, but is also in proxies, or is made from or repeats a term "
            "there. A term cannot be both kept and left out: remove it from one of them."
        )
    if terms.named.any() and not (terms.usable & ~terms.named).any():
        raise ValueError("proxies leaves no term to predict with. Name fewer, or add predictors.")


def _recodes(encoder: Encoder, lasso: Lasso, terms: Terms) -> Mask:
    """Mark the terms that recode the environment, unless they are made from its own columns."""
    found = recodes_of_environment(lasso.moments, terms)
    if found.any():
        own = {
            v.name
            for v in encoder.variables
            if {*columns_of([v.source])} & {*(encoder.env_columns or ())}
        }
        found &= ~np.isin(encoder.layout.term_names, list(own))
    return found


def with_leaks_noted(record: Record) -> Record:
    """Warn of the terms that give away the response or the environment, and note them."""
    assert record.training is not None
    problem = record.training.problem
    layout = record.layout
    names = np.array(layout.term_names, dtype=object)
    notes = []
    if copies := list(names[copies_of_response(problem.lasso.moments, problem.terms)]):
        notes.append(
            f"{_each(copies)} is a copy or transform of the response {layout.response!r}, so "
            "the fit may look better than it can be on new data. Leave it out of the formula."
        )
    if recodes := list(
        names[_recodes(record.encoder, problem.lasso, problem.terms) & ~problem.terms.kept]
    ):
        notes.append(
            f"{_each(recodes)} has one value for each {layout.env_name!r}, as a recode of the "
            "environment has, and would then say nothing in a new one. Leave it out of the "
            "formula or, if it is a measurement, name it in keep."
        )
    for note in notes:
        warn(note, DataWarning)
    training = replace(record.training, notes=(*record.training.notes, *notes))
    return replace(record, training=training)


def _each(names: list[str]) -> str:
    return f"Each of {listing(names)}" if len(names) > 1 else listing(names)


def _terms(layout: Layout, lasso: Lasso, kept: list[int], named: list[int], twins: bool) -> Terms:
    scaling = lasso.moments.scaling
    if scaling.constant[-1]:
        raise ValueError(f"The response {layout.response!r} is constant in the rows to fit.")
    names = [*layout.columns, *layout.indicator_names, layout.response]
    in_range = (scaling.variance > 1 / _LARGEST_VARIANCE) & (scaling.variance < _LARGEST_VARIANCE)
    extreme = ~scaling.constant & ~in_range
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
    design = np.array(layout.terms)
    indicators = np.array(layout.indicator_terms)
    return Terms.find(lasso.moments, design, indicators, twins=twins, kept=kept, named=named)


def _paper(design: Design, options: Options) -> Record:
    layout = design.encoder.layout
    first = second = design.sample
    if first.cluster is not None:
        raise ValueError(
            "cluster has no meaning for method='paper', whose thresholds are for independent rows. "
            "Use method='auto' or 'strict'."
        )
    size = round(float(effective_rows(first.row_weights)))
    constants = paper_constants(options, len(layout.columns), len(layout.env_labels), size)
    if share := constants["split"].value:
        held_out = paper.held_out_rows(first, share, options.seed)
        if not held_out.any() or np.ptp(first.y[~held_out]) == 0:
            raise ValueError(
                f"split={share} leaves no rows for step 3, or a constant response for step 2. "
                "Change it, or use split=0 to give both steps all rows."
            )
        first, second = design.sample.take(~held_out), design.sample.take(held_out)
    source = InMemory(design, first, options.seed)
    job = _Job(design, options, source, _problem(design.encoder, source, options))
    return _of_selection(job, paper.paper(job.problem, second, constants))


def _maximin(design: Design, options: Options, problem: Problem) -> tuple[Fit, _Constants]:
    layout = design.encoder.layout
    sample = design.sample
    lasso = problem.lasso
    terms = problem.terms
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
        found, weights = maximin.mix(lasso, terms, sample, options.seed)
        constants = {}
        how = "its Lasso's share in the mix of least variance"
    else:
        found, weights = maximin.least_worst(lasso, terms)
        constants = _describe_penalty(options, found)
        how = "its share in the worst-case risk"
    for label, weight in zip(layout.env_labels, weights, strict=True):
        if weight > 1e-4:
            constants[f"weight of {layout.env_name} = {label}"] = Constant(weight, how)
    return found, constants


def _cmi(options: Options, problem: Problem) -> tuple[Ints, _Constants]:
    terms = problem.terms
    chosen, p_value = cmi.cmi(problem, options.sig_level)
    if not chosen.any():
        warn(
            "No useful set of columns has the same regression in all environments, so the fit "
            "uses none. erm() fits all columns regardless.",
            EmptyInvariantSetWarning,
        )
    search = "all sets" if terms.usable.sum() <= cmi.MAX_EXACT else "greedy search"
    return terms.to_fit(chosen), {
        "sig_level": Constant(
            options.sig_level, "level of Chow's test for one regression everywhere"
        ),
        "p_value": Constant(p_value, f"of that test on the chosen set; {search}"),
    }


def _of_selection(job: _Job, selection: Selection) -> Record:
    winner = selection.winner
    if not winner.terms.any():
        warn(
            "No column passed the screen, so the fit uses none. Read .summary() for the "
            "reasons; erm() fits all columns regardless.",
            EmptyInvariantSetWarning,
        )
    allowed = job.problem.terms.to_fit(winner.terms)
    found = job.source.finished(job.problem.lasso, winner.fit, allowed)
    constants = selection.constants | _describe_penalty(job.options, found)
    return _record(job, found, allowed, constants, selection.with_fit(found))


def _record(
    job: _Job, found: Fit, allowed: Ints, constants: _Constants, selection: Selection | None = None
) -> Record:
    design, options, source, problem = job
    layout = design.encoder.layout
    if not found.converged:
        warn(
            "The solver did not converge, so the coefficients may be inexact. The usual causes "
            "are nearly collinear columns or separable classes; try a larger alpha.",
            ConvergenceWarning,
        )
    level, slopes = found.on_data_scale(problem.lasso.moments.scaling)
    values = np.append(level, slopes[: len(layout.columns)]) + 0.0  # no negative zeros
    return Record(
        encoder=design.encoder,
        nobs=int(design.sizes.sum()),
        n_missing=int(design.n_missing),
        method=options.method,
        params=pd.Series(values[0 if layout.intercept else 1 :], layout.parameters),
        converged=bool(found.converged),
        tuning=pd.DataFrame(constants.values(), list(constants), ["value", "how"]),
        invariant_set=[layout.columns[j] for j in allowed],
        training=Training(
            design=design,
            problem=problem,
            fit=found,
            allowed=allowed,
            scores=source.scores(problem.lasso, found),
            selection=selection,
            refit=partial(refit, options),
            notes=(*design.notes, *source.notes),
        ),
    )


def refit(options: Options, design: Design, method: str) -> Record:
    """Run any method with the options of an earlier fit.

    The pooled Lasso uses named proxies too. One environment allows no screen, so there any other
    method is a Lasso without them.
    """
    if method == "erm":
        return fit(design, replace(options, method=method, proxies=()))
    return fit(design, replace(options, method=method if len(design.sizes) > 1 else "erm"))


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
