"""Choose the terms of a design that has gaps, so that a term which is left out fills none.

Otherwise a proxy would come back through the gaps of the causes. And a cause that was filled from a
proxy looks like a proxy itself, so the terms are chosen once more without that.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from fairm_stats._typing import Ints, Mask
from fairm_stats.choosing import Choice, choose, refitted
from fairm_stats.formula.build import Design
from fairm_stats.formula.encoder import Layout
from fairm_stats.formula.lookup import proxy_terms
from fairm_stats.formula.partitioned import Partitioned
from fairm_stats.gaps.fill import Fill
from fairm_stats.gaps.sources import MAX_SOURCES, learn_fill
from fairm_stats.moments.partitions import Partitions, sample_for_a_fill
from fairm_stats.options import Options
from fairm_stats.wording import listing


def choose_with_gaps(design: Design | Partitioned, options: Options) -> Choice:
    """Fill the gaps and choose the terms. The design of the choice holds the final fill."""
    if isinstance(design, Partitioned):
        return _from_a_sample(design, options)
    choice = _in_rounds(design, options)
    if not choice.job.problem.lasso.family.is_lifted:
        return choice
    return refitted(choice, design.filled(_lifted(_fill_of(choice), choice)))


def _in_rounds(design: Design, options: Options) -> Choice:
    unnamed = ~np.isin(design.encoder.layout.terms, proxy_terms(design.encoder, options.proxies))
    first = choose(design.filled(_fill(design, unnamed, np.empty(0, dtype=np.intp))), options)
    is_wide = unnamed.sum() > MAX_SOURCES  # so far, its gaps hold their columns' means
    if np.array_equal(unnamed & first.not_left_out, unnamed) and not is_wide:
        return first

    second = choose(design.filled(_fill_for(design, first)), options)
    if np.array_equal(second.not_left_out, first.not_left_out):
        return second
    return refitted(second, design.filled(_fill_for(design, second)))


def _from_a_sample(design: Partitioned, options: Options) -> Choice:
    """Take the fill that a sample ends with, and choose once on all rows."""
    layout = design.encoder.layout
    parts = Partitions(design.map, design.counts, options.seed)
    rows = sample_for_a_fill(parts, len(layout.columns) + len(layout.indicator_names))
    sample = Design(rows, pd.RangeIndex(len(rows.y)), 0, design.encoder)
    fill = _fill_of(choose_with_gaps(sample, options))
    choice = choose(design.filled(fill), options)

    left_out = fill.sources[~choice.not_left_out[fill.sources]]
    if not len(left_out):
        return choice
    # Another fit would take all its passes again. New rows, at least, are filled without them.
    final = design.filled(_lifted(_fill_for(sample, choice), choice))
    return replace(choice, job=choice.job._replace(design=final), notes=(_read(layout, left_out),))


def _read(layout: Layout, left_out: Ints) -> str:
    names = dict.fromkeys(layout.term_names[layout.terms[j]] for j in left_out)
    return (
        f"The fit leaves out {listing(names)}, which a sample of the rows did not, and which thus "
        "helped to fill the training rows' gaps. That can bias the slopes. Name such terms in "
        "proxies=, and fit again."
    )


def _fill_of(choice: Choice) -> Fill:
    fill = choice.job.design.encoder.fill
    assert fill is not None
    return fill


def _lifted(fill: Fill, choice: Choice) -> Fill:
    """Give a fill the slopes of a fit with a log link."""
    lasso = choice.job.problem.lasso
    if not lasso.family.is_lifted:
        return fill
    _, slopes = choice.fit.on_data_scale(lasso.moments.scaling)
    return replace(fill, log_slopes=slopes[: len(choice.job.design.encoder.layout.columns)])


def _fill_for(design: Design, choice: Choice) -> Fill:
    return _fill(design, choice.not_left_out, choice.fit.heaviest)


def _fill(design: Design, allowed: Mask, in_use: Ints) -> Fill:
    layout = design.encoder.layout
    terms = np.array([*layout.terms, *layout.indicator_terms])
    return learn_fill(design.sample.predictors, design.sample.row_weights, terms, allowed, in_use)
