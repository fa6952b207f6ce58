"""Run a method on a design: set up its problem, choose the terms, and fit them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.diagnostics.leaks import recodes_of_environment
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
from fairm_stats.moments.sample import Sample
from fairm_stats.options import Options, paper_constants
from fairm_stats.results.record import FAIRM_METHODS
from fairm_stats.screen.terms import Terms
from fairm_stats.sources.memory import InMemory
from fairm_stats.sources.partitions import InPartitions
from fairm_stats.sources.source import Source
from fairm_stats.survival.source import Censored
from fairm_stats.wording import each_of, listing

_Constants = dict[str, Constant]
_LARGEST_VARIANCE = 1e300  # near the end of double precision


class Job(NamedTuple):
    """What a method is run on. Only the paper's method has `held_out` rows."""

    design: Design | Partitioned
    options: Options
    source: Source
    problem: Problem
    held_out: Sample | None = None


@dataclass(frozen=True)
class Choice:
    """The `terms` that a method allows, and its fit on them. A rival has no `selection`."""

    job: Job
    terms: Mask
    fit: Fit
    constants: _Constants
    selection: Selection | None = None
    notes: tuple[str, ...] = ()

    @property
    def not_left_out(self) -> Mask:
        """Mark the design columns of those terms, and any that are constant or repeat one."""
        terms = self.job.problem.terms
        columns = np.arange(len(terms.twin))
        originals = np.where(terms.twin < 0, columns, terms.twin)
        allowed = np.isin(originals, terms.to_fit(self.terms))
        return allowed | self.job.problem.lasso.moments.scaling.constant[columns]


def choose(design: Design | Partitioned, options: Options) -> Choice:
    """Run the method that `options` names."""
    method = options.method
    job = _job(design, options)
    problem = job.problem
    if method == "auto":
        return _of_selection(job, auto(problem, options.sig_level, options.shift))
    if method == "strict":
        return _of_selection(job, strict(problem, options.sig_level))
    if method == "paper":
        assert job.held_out is not None
        constants = _paper_constants(in_memory(design, method), options)
        return _of_selection(job, paper.paper(problem, job.held_out, constants))

    terms = ~problem.terms.named
    if method == "maximin":
        return Choice(job, terms, *_maximin(in_memory(design, method), options, problem))
    terms, constants = _cmi(options, problem) if method == "cmi" else (terms, {})
    return _finished(job, terms, problem.lasso.fit(problem.terms.to_fit(terms)), constants)


def refitted(choice: Choice, design: Design) -> Choice:
    """Fit the chosen terms to another design of the same rows, without choosing again."""
    if choice.job.options.method == "maximin":  # it takes all terms, and has a fit of its own
        return choose(design, choice.job.options)
    job = _job(design, choice.job.options)
    problem = job.problem
    fit = problem.lasso.fit(problem.terms.to_fit(choice.terms), relax=choice.fit.relaxation > 0)
    constants = {name: value for name, value in choice.constants.items() if name != "relaxation"}
    return _finished(job, choice.terms, fit, constants, choice.selection)


def check_source(design: Design | Partitioned, method: str) -> None:
    """Refuse a method that needs the rows in memory, if they are not; or if they are censored."""
    if method in ("paper", "maximin", "cmi"):
        name = "method='paper'" if method == "paper" else method
        if FAMILIES[in_memory(design, name).encoder.layout.family].is_censored:
            raise ValueError(f"{name} does not take Surv(). Use method='auto' or 'strict', or erm.")


def _job(design: Design | Partitioned, options: Options) -> Job:
    held_out = None
    source: Source
    if isinstance(design, Partitioned):
        source = InPartitions(design, options.seed)
    elif design.sample.time is not None:
        source = Censored(design.sample, options.seed)
    elif options.method == "paper":
        first, held_out = _split_for_paper(design, options)
        source = InMemory(design, first, options.seed)
    else:
        source = InMemory(design, design.sample, options.seed)
    return Job(design, options, source, _problem(design.encoder, source, options), held_out)


def _problem(encoder: Encoder, source: Source, options: Options) -> Problem:
    layout = encoder.layout
    kept = kept_terms(encoder, options.keep)
    named = proxy_terms(encoder, options.proxies)
    columns = tuple(np.flatnonzero(np.isin(layout.terms, kept)).tolist())
    family = FAMILIES[layout.family]
    has_level = layout.intercept or family.is_censored
    screened = options.method not in ("erm", "maximin")
    lasso, moments = source.moments(Objective(options.alpha, family, has_level, columns), screened)
    terms = _terms(layout, lasso, kept, named, twins=has_level and options.method != "paper")
    if options.method in FAIRM_METHODS:
        recodes = recoding_terms(encoder, lasso, terms) & ~terms.kept
        factors = {v.name for v in encoder.variables if v.levels} if recodes.any() else ()
        terms = terms.without(
            terms.mark(
                t for t in np.flatnonzero(recodes).tolist() if layout.term_names[t] in factors
            )
        )
    _check_proxies(layout, terms)
    searched = source.searched(lasso, np.flatnonzero(terms.fitted)) if screened else None
    return Problem(lasso, moments, terms, searched)


def _check_proxies(layout: Layout, terms: Terms) -> None:
    if both := [layout.term_names[term] for term in np.flatnonzero(terms.kept & terms.named)]:
        raise ValueError(
            f"{each_of(both)} is in keep, but is also in proxies, or is made from or repeats a "
            "term there. A term cannot be both kept and left out: remove it from one of them."
        )
    if terms.named.any() and not (terms.usable & ~terms.named).any():
        raise ValueError("proxies leaves no term to predict with. Name fewer, or add predictors.")


def recoding_terms(encoder: Encoder, lasso: Lasso, terms: Terms) -> Mask:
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
    if len(ones) and not lasso.objective.intercept:
        raise ValueError(
            f"Column {layout.columns[ones[0]]!r} is constant, so it would be a penalised "
            "intercept. Remove '- 1' from the formula to fit a proper one."
        )
    design = np.array(layout.terms)
    indicators = np.array(layout.indicator_terms)
    return Terms.find(lasso.moments, design, indicators, twins=twins, kept=kept, named=named)


def _paper_constants(design: Design, options: Options) -> _Constants:
    layout = design.encoder.layout
    size = round(float(effective_rows(design.sample.row_weights)))
    return paper_constants(options, len(layout.columns), len(layout.env_labels), size)


def _split_for_paper(design: Design, options: Options) -> tuple[Sample, Sample]:
    """Return the rows for step 2 of Algorithm 1, and those for step 3."""
    sample = design.sample
    if sample.cluster is not None:
        raise ValueError(
            "cluster has no meaning for method='paper', whose thresholds are for independent rows. "
            "Use method='auto' or 'strict'."
        )
    share = _paper_constants(design, options)["split"].value
    if not share:
        return sample, sample
    held_out = paper.held_out_rows(sample, share, options.seed)
    if not held_out.any() or np.ptp(sample.y[~held_out]) == 0:
        raise ValueError(
            f"split={share} leaves no rows for step 3, or a constant response for step 2. "
            "Change it, or use split=0 to give both steps all rows."
        )
    return sample.take(~held_out), sample.take(held_out)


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


def _cmi(options: Options, problem: Problem) -> tuple[Mask, _Constants]:
    terms = problem.terms
    chosen, p_value = cmi.cmi(problem, options.sig_level)
    search = "all sets" if terms.usable.sum() <= cmi.MAX_EXACT else "greedy search"
    return chosen, {
        "sig_level": Constant(
            options.sig_level, "level of Chow's test for one regression everywhere"
        ),
        "p_value": Constant(p_value, f"of that test on the chosen set; {search}"),
    }


def _of_selection(job: Job, selection: Selection) -> Choice:
    winner = selection.winner
    return _finished(job, winner.terms, winner.fit, selection.constants, selection)


def _finished(
    job: Job, terms: Mask, fit: Fit, constants: _Constants, selection: Selection | None = None
) -> Choice:
    """Make a fit rest on all rows, and describe its penalty."""
    fit = job.source.finished(job.problem.lasso, fit, job.problem.terms.to_fit(terms))
    constants = constants | _describe_penalty(job.options, fit)
    # Cox's own fit is no solution of the Poisson models among which the selection was made.
    if selection is not None and not job.problem.lasso.family.is_censored:
        selection = selection.with_fit(fit)
    return Choice(job, terms, fit, constants, selection)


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
