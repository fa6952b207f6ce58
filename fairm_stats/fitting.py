"""Fit a design, and record what was found."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fairm_stats.choosing import Choice, check_source, choose, recoding_terms
from fairm_stats.diagnostics.leaks import copies_of_response
from fairm_stats.exceptions import ConvergenceWarning, DataWarning, EmptyInvariantSetWarning, warn
from fairm_stats.formula.build import Design
from fairm_stats.formula.partitioned import Partitioned
from fairm_stats.imputing import choose_with_gaps
from fairm_stats.options import Options
from fairm_stats.results.record import Record, Training
from fairm_stats.screen.uneven_gaps import unevenly_filled
from fairm_stats.wording import each_of


def fit(design: Design | Partitioned, options: Options) -> Record:
    """Run the method that `options` names."""
    check_source(design, options.method)
    choice = choose_with_gaps(design, options) if design.has_gaps else choose(design, options)
    choice = replace(choice, notes=(*choice.notes, *_dropped_for_gaps(choice)))
    _warn_of_shortcomings(choice)
    return _record(choice)


def _warn_of_shortcomings(choice: Choice) -> None:
    if not choice.terms.any():
        reason = (
            "No column passed the screen, so the fit uses none. Read .summary() for the reasons;"
        )
        if choice.selection is None:
            reason = (
                "No useful set of columns has the same regression in all environments, so the fit "
                "uses none."
            )
        warn(f"{reason} erm() fits all columns regardless.", EmptyInvariantSetWarning)
    if not choice.fit.converged:
        warn(
            "The solver did not converge, so the coefficients may be inexact. The usual causes "
            "are nearly collinear columns or separable classes; try a larger alpha.",
            ConvergenceWarning,
        )
    for note in choice.notes:
        warn(note, DataWarning)


def _dropped_for_gaps(choice: Choice) -> tuple[str, ...]:
    """Name the terms that a screen, with no search for proxies, may have dropped for their gaps."""
    problem = choice.job.problem
    if choice.job.options.method not in ("strict", "paper"):
        return ()
    dropped = unevenly_filled(problem.moments, problem.terms) & ~choice.terms & ~problem.terms.named
    if not dropped.any():
        return ()
    names = [choice.job.design.encoder.layout.term_names[t] for t in np.flatnonzero(dropped)]
    return (
        f"{each_of(names)} failed the screen, but has more gaps in some environments than in "
        "others. Filled values vary less, so that may be the only reason. Use method='auto', or "
        "name a known cause in keep.",
    )


def _record(choice: Choice) -> Record:
    design, options, source, problem, _ = choice.job
    layout = design.encoder.layout
    found = choice.fit
    allowed = problem.terms.to_fit(choice.terms)
    level, slopes = found.on_data_scale(problem.lasso.moments.scaling)
    values = np.append(level, slopes[: len(layout.columns)]) + 0.0  # no negative zeros
    return Record(
        encoder=design.encoder,
        nobs=int(design.sizes.sum()),
        n_missing=int(design.n_missing),
        method=options.method,
        params=pd.Series(values[0 if layout.intercept else 1 :], layout.parameters),
        converged=bool(found.converged),
        tuning=pd.DataFrame(choice.constants.values(), list(choice.constants), ["value", "how"]),
        invariant_set=[layout.columns[j] for j in allowed],
        training=Training(
            design=design,
            source=source,
            problem=problem,
            fit=found,
            allowed=allowed,
            scores=source.scores(problem.lasso, found),
            selection=choice.selection,
            refit=partial(refit, options),
            notes=(*design.notes, *source.notes, *choice.notes),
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


def with_leaks_noted(record: Record) -> Record:
    """Warn of the terms that give away the response or the environment, and note them."""
    assert record.training is not None
    problem = record.training.problem
    layout = record.layout
    names = np.array(layout.term_names, dtype=object)
    notes = []
    if copies := list(names[copies_of_response(problem.lasso.moments, problem.terms)]):
        notes.append(
            f"{each_of(copies)} is a copy or transform of the response {layout.response!r}, so "
            "the fit may look better than it can be on new data. Leave it out of the formula."
        )
    if recodes := list(
        names[recoding_terms(record.encoder, problem.lasso, problem.terms) & ~problem.terms.kept]
    ):
        notes.append(
            f"{each_of(recodes)} has one value for each {layout.env_name!r}, as a recode of the "
            "environment has, and would then say nothing in a new one. Leave it out of the "
            "formula or, if it is a measurement, name it in keep."
        )
    for note in notes:
        warn(note, DataWarning)
    training = replace(record.training, notes=(*record.training.notes, *notes))
    return replace(record, training=training)
