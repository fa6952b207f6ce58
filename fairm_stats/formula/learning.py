"""Learn an encoder from data that may come in several parts.

The data is seen only through a ``scan``, which runs a function on the usable rows of each
part and returns the results. There is one scan for each level of nesting of stateful
transforms, one for any text or categories inside terms, and one more for everything else.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import count
from operator import add
from typing import Any

import numpy as np

from fairm_stats._typing import Ints
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula import variables
from fairm_stats.formula.coding import code_terms
from fairm_stats.formula.encoder import Encoder, Layout
from fairm_stats.formula.expression import Expression
from fairm_stats.formula.misreadings import misreadings
from fairm_stats.formula.parse import Formula, Source, columns_of
from fairm_stats.formula.surv import learn_event
from fairm_stats.formula.variables import Profile, Variable
from fairm_stats.frames import kinds
from fairm_stats.frames.codes import Ranges
from fairm_stats.frames.environments import EnvironmentCounts, Environments, count_environments
from fairm_stats.frames.gaps import Gaps
from fairm_stats.frames.table import Table
from fairm_stats.frames.trouble import empty_columns, labelled_numbers, lost_rows
from fairm_stats.frames.usable import Missingness
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.wording import listing

_MAX_NOTES = 10  # of one kind

# For each part, its gaps and the function's result, which is None if it has no complete rows.
Scan = Callable[[Callable[[Table], Any]], Sequence[tuple[Missingness, Any]]]


@dataclass(frozen=True)
class Learned:
    """An encoder, and what was counted on the way; `counts` is parts by environments."""

    encoder: Encoder
    environments: Environments
    counts: Ints
    n_missing: int
    notes: tuple[str, ...]
    gaps: Gaps


@dataclass(frozen=True)
class _Survey:
    """What one part shows of the response, the predictors and the environments."""

    response: Profile | None
    extremes: tuple[float, ...]
    predictors: list[Profile | None]
    env_counts: EnvironmentCounts
    ranges: Ranges
    notes: list[str]


def learn(
    formula: Formula,
    env: tuple[str, ...],
    header: Table,
    scan: Scan,
    *,
    family: str,
    missing: str,
    lazy: bool,
) -> Learned:
    """Learn the kinds, transforms, levels and environments.

    `header` gives the columns' types, and `lazy` marks a Dask frame.
    """
    sources = formula.predictors
    binary = FAMILIES[family].is_binary or formula.time is not None
    expressions = [
        source
        for source in (*formula.outcomes, *sources, *formula.offsets)
        if isinstance(source, Expression)
    ]
    _learn_kinds(expressions, header, scan, missing)
    _learn_transforms(expressions, scan, missing)
    parts = scan(partial(_survey, formula, env, binary))
    gaps, surveys = _gather(parts, missing)

    environments = Environments.merge(env, [survey.env_counts for survey in surveys])
    lost = lost_rows(gaps, columns_of(formula.outcomes), set(environments.keys))
    try:
        environments.check_trainable(gaps.n_complete)
    except ValueError as error:
        raise (ValueError(" ".join([*lost, "As it is,", str(error)])) if lost else error) from None
    by_source = zip(*([s.response, *s.predictors] for s in surveys), strict=True)
    profiles = [[profile for profile in seen if profile is not None] for seen in by_source]
    notes = [*formula.notes, *lost, *_check_sources([formula.response, *sources], profiles, lazy)]
    notes += [note for survey in surveys for note in survey.notes]
    if formula.time is None:
        response = variables.learn_response(formula.response, profiles[0], binary=binary)
    else:
        response = learn_event(formula.response, profiles[0])
    extremes = {value for survey in surveys for value in survey.extremes}
    if len(extremes) == 1:
        raise variables.constant_response(response.name, extremes.pop())

    predictors = [
        variables.learn_predictor(source, seen)
        for source, seen in zip(sources, profiles[1:], strict=True)
    ]
    contrasts = {i: profiles[i + 1][0].contrast for i, v in enumerate(predictors) if v.levels}
    encoder = _assemble(formula, response, predictors, contrasts, environments, family)
    codes = reduce(add, (survey.ranges for survey in surveys)).missing_codes()
    for variable, seen in zip(predictors, profiles[1:], strict=True):
        if variable.levels and not seen[0].marked:
            notes += labelled_numbers(variable.name, variable.levels)
        elif variable.levels:  # codes such as 99 are harmless as levels
            codes = {
                name: note
                for name, note in codes.items()
                if name not in columns_of([variable.source])
            }
    counts = np.array(
        [
            [0 if part is None else part.env_counts.counts.get(key, 0) for key in environments.keys]
            for _, part in parts
        ]
    )
    shares = Gaps.of(gaps, environments, counts.sum(axis=0), columns_of(sources))
    notes += [*empty_columns(shares.never_observed), *list(codes.values())[:_MAX_NOTES]]
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warn(note, DataWarning)
    encoder = replace(encoder, coded=tuple(codes), imputes=missing == "impute")
    return Learned(encoder, environments, counts, gaps.n_missing, tuple(notes), shares)


def _gather(
    parts: Sequence[tuple[Missingness, Any]], missing: str
) -> tuple[Missingness, list[Any]]:
    gaps = reduce(add, (gaps for gaps, _ in parts))
    gaps.check(missing)
    return gaps, [result for _, result in parts if result is not None]


def _learn_kinds(
    expressions: Sequence[Expression], header: Table, scan: Scan, missing: str
) -> None:
    """Record the kind of each column in a term. Only text, objects and categories take a scan."""
    unknown = []
    for expression in expressions:
        for name in expression.usage.computed:
            if kind := kinds.kind_of_type(header.dtype(name)):
                expression.kinds[name] = kind
            else:
                unknown.append((expression, name))
    if unknown:
        _, results = _gather(scan(partial(_kinds_in, unknown)), missing)
        for (expression, name), parts in zip(unknown, zip(*results, strict=True), strict=True):
            if seen := [kind for kind in parts if kind is not None]:
                expression.kinds[name] = kinds.merged(seen)


def _kinds_in(uses: Sequence[tuple[Expression, str]], table: Table) -> list[kinds.Kind | None]:
    return [
        kinds.kind_of(
            table.having([name]).column(name),
            as_numbers=name in expression.usage.as_numbers,
            in_order=name in expression.usage.in_order,
        )
        for expression, name in uses
    ]


def _learn_transforms(expressions: Sequence[Expression], scan: Scan, missing: str) -> None:
    for depth in count():
        calls = [(each, number) for each in expressions for number in each.calls_at(depth)]
        if not calls:
            return
        _, results = _gather(scan(partial(_summarise, calls)), missing)
        for (expression, number), summaries in zip(calls, zip(*results, strict=True), strict=True):
            expression.learn(number, summaries)


def _summarise(calls: Sequence[tuple[Expression, int]], table: Table) -> list[Any]:
    return [expression.summarise(number, table) for expression, number in calls]


def _survey(formula: Formula, env: Sequence[str], binary: bool, table: Table) -> _Survey:
    notes = misreadings(formula, table)
    response = formula.response
    sources = formula.predictors
    profile = variables.profile_of(response, table, as_labels=binary)
    extremes: tuple[float, ...] = ()
    if not binary and profile is not None and profile.width == 1:
        y = Variable(variables.label(response), response).read(table)
        extremes = float(y.min()), float(y.max())
    predictors = [variables.profile_of(source, table) for source in sources]
    ranges = Ranges.of(table, columns_of([*formula.outcomes, *sources]))
    return _Survey(profile, extremes, predictors, count_environments(table, env)[1], ranges, notes)


def _check_sources(
    sources: Sequence[Source], profiles: Sequence[Sequence[Profile]], lazy: bool
) -> list[str]:
    """Point out terms that depend on other rows, and row numbers taken for data."""
    notes = []
    whole = [
        source.code
        for source, seen in zip(sources, profiles, strict=True)
        if isinstance(source, Expression) and not all(profile.rowwise for profile in seen)
    ]
    if whole:
        problem = f"The value of {listing(whole)} in one row depends on the other rows, so"
        cure = "Use center() or standardize(), or compute the column in the data first."
        if lazy:
            raise ValueError(f"{problem} it cannot be computed partition by partition. {cure}")
        notes.append(f"{problem} on new data it will not mean what it does here. {cure}")
    if "Unnamed: 0" in sources:
        notes.append(
            "The column 'Unnamed: 0' is used as a predictor, but is usually the row numbers that "
            "to_csv writes. Read the file with index_col=0, or rename the column."
        )
    return notes


def _assemble(
    formula: Formula,
    response: Variable,
    predictors: list[Variable],
    contrasts: dict[int, Any],
    environments: Environments,
    family: str,
) -> Encoder:
    positions = {source: position for position, source in enumerate(formula.predictors)}
    terms = [tuple(map(positions.__getitem__, term)) for term in formula.terms]
    design, indicators = code_terms(terms, predictors, contrasts, intercept=formula.intercept)
    layout = Layout(
        formula=formula.text,
        response=formula.outcome or response.name,
        intercept=formula.intercept and formula.time is None,
        columns=tuple(design.names),
        terms=tuple(design.terms),
        term_names=tuple(":".join([predictors[i].name for i in term]) for term in terms),
        indicator_names=tuple(indicators.names),
        indicator_terms=tuple(indicators.terms),
        env_name=", ".join(environments.names),
        env_labels=environments.labels,
        classes=response.levels,
        family=family,
    )
    blocks = tuple(design.blocks), tuple(indicators.blocks)
    offsets = tuple(Variable(variables.label(source), source) for source in formula.offsets)
    return Encoder(
        layout, response, tuple(predictors), *blocks, environments.names, offsets=offsets
    )
