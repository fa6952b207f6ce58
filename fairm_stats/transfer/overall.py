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
from fairm_stats.diagnostics.scores import Group
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.glm import fit_glm
from fairm_stats.moments.clusters import effective_rows
from fairm_stats.transfer import meta

DIFFERENCES = ("risk_difference", "adapting_difference")  # between two fits, on the same rows
_FEW_EVENTS = 10  # expected
_FEW_ROWS = 30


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
    steps = {
        "calibration_intercept": _calibration_steps(groups, rows, family, slope=False),
        "calibration_slope": _calibration_steps(groups, rows, family, slope=True),
    }
    # The information on the intercept is the number of rows or, if rare, of expected events.
    sizes = steps["calibration_intercept"].information
    one_event = family.one_event(np.concatenate([group.y for group in groups]))
    small = sizes < (_FEW_EVENTS * one_event if family.has_events else _FEW_ROWS)

    found = {}
    for name, (values, errors) in scores.items():
        if name in DIFFERENCES:
            found[name] = meta.mean_difference(values, errors)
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
            found[name] = _on_working_scale(name, values, errors, weights, stepped)
    return found


def _on_working_scale(
    name: str, values: Floats, errors: Floats, sizes: Floats, small: Mask
) -> meta.Overall:
    """Combine f(value) or, for `small` environments, f(m) + f'(m) (value - m) about the mean m."""
    scale, known = meta.scale_of(name), np.isfinite(values)
    with np.errstate(all="ignore"):
        mean = sizes[known] @ values[known] / sizes[known].sum()
        about = np.where(small | ~np.isfinite(scale.forward(values)), mean, values)
        working = scale.forward(about) + scale.slope(about) * (values - about)
        errors = _errors_from_sizes(errors * scale.slope(about), sizes)
    return meta.combined(working, errors, scale.back)


def _errors_from_sizes(errors: Floats, sizes: Floats) -> Floats:
    """Return sqrt(c / size), with one c for all environments."""
    sizes = np.where(sizes > 0, sizes, np.nan)
    products = (sizes * errors**2)[np.isfinite(sizes * errors)]
    return np.sqrt(products.mean() / sizes) if len(products) else np.full(len(sizes), np.nan)


def _calibration_steps(groups: list[Group], rows: Floats, family: Family, slope: bool) -> _Steps:
    """Take one Newton step in each environment, from the common calibration intercept or slope."""
    y = np.concatenate([group.y for group in groups])
    eta = np.concatenate([group.eta for group in groups])
    offset = np.concatenate([group.offset for group in groups])
    weights = np.concatenate([n * group.shares for n, group in zip(rows, groups, strict=True)])
    common = family.level(y, eta, weights)
    fitted, x = eta + common, np.ones(len(y))
    if slope:
        x = eta - offset - np.average(eta - offset, weights=weights)
        table = np.column_stack([np.ones(len(y)), x / (x.std() or 1)])
        change, fitted = fit_glm(table, y, fitted, weights, family, tol=1e-10 * y.var())
        common = 1 + change[1] / (x.std() or 1)

    found, start = [], 0
    for n, group in zip(rows, groups, strict=True):
        own = slice(start, start + len(group.y))
        start = own.stop
        each = family.linearise(group.y, fitted[own])
        curvature = group.shares * each.information
        direction = x[own]
        if slope and curvature.any():  # the environment has an intercept of its own
            direction = direction - np.average(direction, weights=curvature)
        information = curvature @ direction**2
        if information <= 1e-12 * curvature.sum() * np.mean(x**2):
            found.append((np.nan, np.nan, 0.0))
            continue
        step, error = group.mean(direction * each.score / information)
        found.append((common + step, error, n * information))
    return _Steps(*np.array(found).T)
