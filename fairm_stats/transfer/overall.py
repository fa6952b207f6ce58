"""Combine each score over the environments, also where they are small and events are rare.

There a score and its standard error move together, so weights from the errors would favour the
environments that look best. And the log, logit or maximum of the likelihood is biased, or does not
exist. So weights follow from sizes alone, and a small environment enters by one linear step from
the value that all have in common.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Mask
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.moments.clusters import effective_rows
from fairm_stats.scoring.scores import Group
from fairm_stats.transfer import meta

DIFFERENCES = ("risk_difference", "adapting_difference")  # between two fits, on the same rows
# An environment is small with fewer expected events than this or, if y has no events, fewer rows.
_FEW_EVENTS = 10
_FEW_ROWS = 30
_TOLERANCE = 1e-10  # of the common calibration slope's deviance, over var(y)
_ROUNDING = 1e-12  # a predictor that keeps less of its variance in an environment is constant there


class _Steps(NamedTuple):
    """For each environment: a step from a common value, its error, and the information in it."""

    values: Floats
    errors: Floats
    information: Floats


def overall(
    scores: Mapping[str, tuple[Floats, Floats]], groups: list[Group], family: Family
) -> dict[str, meta.Overall]:
    """Summarise scores, each given as its values and standard errors in the `groups`."""
    rows = np.array([effective_rows(group.shares) for group in groups])
    steps = _calibration_steps(groups, rows, family)
    # The information on the intercept is the number of rows or, if rare, of expected events.
    sizes = steps["calibration_intercept"].information
    one_event = family.one_event(np.concatenate([group.y for group in groups]))
    small = sizes < (_FEW_EVENTS * one_event if family.has_events else _FEW_ROWS)

    found = {}
    for name, (values, errors) in scores.items():
        if name in DIFFERENCES:
            found[name] = meta.mean_difference(values, errors, 1 if family.is_binary else np.inf)
        elif name in steps:
            stepped = small | np.isnan(values)
            values = np.where(stepped, steps[name].values, values)
            errors = np.where(stepped | np.isnan(errors), steps[name].errors, errors)
            errors = _errors_from_sizes(errors, steps[name].information)
            found[name] = meta.random_effects(name, values, errors)
        else:
            # R-squared is a ratio, whose mean a few rows can throw far off.
            stepped = small & (name != "rsquared")
            weights = sizes if name == "auc" else rows  # a loss is a mean over rows
            scale = meta.scale_of(name, family.is_binary)
            found[name] = on_working_scale(scale, values, errors, weights, stepped)
    return found


def on_working_scale(
    scale: meta.Scale, values: Floats, errors: Floats, sizes: Floats, small: Mask
) -> meta.Overall:
    """Combine f(value) or, for `small` environments, f(m) + f'(m) (value - m) about the mean m."""
    known = np.isfinite(values)
    with np.errstate(all="ignore"):
        mean = sizes[known] @ values[known] / sizes[known].sum()
        about = np.where(small | ~np.isfinite(scale.forward(values)), mean, values)
        working = scale.forward(about) + scale.slope(about) * (values - about)
        errors = _errors_from_sizes(errors * scale.slope(about), sizes)
    return meta.combined(working, errors, scale.back)


def _errors_from_sizes(errors: Floats, sizes: Floats) -> Floats:
    """Return sqrt(c / size), where c is the environments' mean of size * error**2."""
    sizes = np.where(sizes > 0, sizes, np.nan)
    products = (sizes * errors**2)[np.isfinite(sizes * errors)]
    return np.sqrt(products.mean() / sizes) if len(products) else np.full(len(sizes), np.nan)


def _calibration_steps(groups: list[Group], rows: Floats, family: Family) -> dict[str, _Steps]:
    """Fit a calibration intercept and a slope to all the groups, and step from them in each."""
    y = np.concatenate([group.y for group in groups])
    eta = np.concatenate([group.eta for group in groups])
    offset = np.concatenate([group.offset for group in groups])
    weights = np.concatenate([n * group.shares for n, group in zip(rows, groups, strict=True)])
    intercept = family.level(y, eta, weights)

    x = eta - offset - np.average(eta - offset, weights=weights)
    spread = x.std() or 1
    table = np.column_stack([np.ones(len(y)), x / spread])
    change, fitted = fit_glm(table, y, eta + intercept, weights, family, tol=_TOLERANCE * y.var())
    slope = 1 + change[1] / spread
    return {
        "calibration_intercept": _newton_steps(groups, rows, family, intercept, eta + intercept),
        "calibration_slope": _newton_steps(groups, rows, family, slope, fitted, x),
    }


def _newton_steps(
    groups: list[Group],
    rows: Floats,
    family: Family,
    common: float,
    fitted: Floats,
    x: Floats | None = None,
) -> _Steps:
    """Add score / information in each group to a `common` coefficient, which gave `fitted`.

    That is the intercept or, given `x`, its slope beside an intercept of the group's own.
    """
    values = np.full(len(groups), np.nan)
    errors = np.full(len(groups), np.nan)
    information = np.zeros(len(groups))
    mean_square = 1 if x is None else np.mean(x**2)
    ends = np.cumsum([len(group.y) for group in groups])
    for e, group in enumerate(groups):
        own = slice(ends[e] - len(group.y), ends[e])
        each = family.linearise(group.y, fitted[own])
        weights = group.shares * each.information
        if not weights.any():
            continue
        column = np.ones(len(weights))
        if x is not None:
            column = x[own] - np.average(x[own], weights=weights)
        per_row = weights @ column**2
        if per_row <= _ROUNDING * weights.sum() * mean_square:
            continue
        step, errors[e] = group.mean(column * each.score / per_row)
        values[e] = common + step
        information[e] = rows[e] * per_row
    return _Steps(values, errors, information)
