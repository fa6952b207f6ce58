"""The check of the paper's diversity conditions (3.1, 4.2 and 4.3) and of Condition 4.1."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fairm_stats.methods.selection import Problem, Selection
from fairm_stats.screen.columns import column_statistics
from fairm_stats.screen.drift import drift_of
from fairm_stats.screen.findings import Finding, column_tests, second_tests
from fairm_stats.screen.retest import retest
from fairm_stats.screen.working import Working

_LEVEL = 0.05  # fixed, so that a lax screen cannot earn a kinder verdict
_CLEAR_MARGIN = 2  # times the threshold; a term that fails by less might pass in another sample
_GREY_LEVEL = 0.5  # a term in use passed narrowly if it would fail at this level
# Times a statistic's null mean, K - 1. Many environments leave little chance that a spurious column
# hides, and their threshold at the lax level is near that mean.
_LEAST_GREY = 3
_RESIDUAL_LEVEL = 0.01  # of each of three tests, so that together they seldom raise a false doubt
_ADVICE = {
    "supported": "Some columns clearly vary and those in use show no sign of it; use the fit "
    "where environments differ in the ways that these do.",
    "no variation": "The predictors look alike in all environments, so the screen protects "
    "against nothing; treat this as an ordinary Lasso, or add environments that differ.",
    "infeasible": "No set that passes the screen gives a good model; judge this one by validate().",
    "covariate shift": "The useful predictors are themselves distributed differently among "
    "environments, which FAIRM rules out.",
    "re-admitted": "Columns that failed the screen are in use; check that they are causes of the "
    "response, not effects.",
    "grey zone": "Columns in use passed only narrowly and may be spurious; refit without them, "
    "or add environments.",
    "unlike": "The residuals differ among environments in spread or slope, so a cause that varies "
    "may be missing; compare with erm() by validate().",
    "level": "The level of the response differs among environments for reasons outside the "
    "model; expect a bias in a new one, and adapt() the model there.",
    "faint": "No column varies by a clear margin, so others may have slipped through; add rows "
    "or environments.",
    "no anchor": "Every term of the invariant set is also in a rival set, so the theory "
    "cannot single it out; compare them in .candidates.",
}


@dataclass(frozen=True)
class Diversity:
    """Whether the training environments differ enough, and in the right way, for FAIRM.

    Data can refute the diversity condition, but cannot prove it for unseen environments.

    Attributes
    ----------
    verdict : str
        "supported", "borderline", "no variation" or "infeasible".
    advice : str
        Why, and what to do.
    clearly_varying : list of str
        Terms that failed the screen by at least twice their threshold.
    barely_varying : list of str
        Terms that failed it by less.
    grey_zone : list of str
        Terms in use that passed, but narrowly.
    detectable_shift : float
        The root mean square shift in a standardised moment that Condition 4.2 asks for.
    has_anchor : bool
        Whether the invariant set has an anchor index (Condition 4.3).
    response_p_value : float
        Of the test that the response has one mean in all environments (Condition 4.1).
    residual_p_value : float
        The same for the residuals of the invariant set (the paper's Remark 1).
    unequal_columns : int
        The number of terms whose mean or variance differs among environments (Condition 4.1).
    explained : float
        The share of held-out risk that the invariant set removes, without re-admitted terms.
    """

    verdict: str
    advice: str
    clearly_varying: list[str]
    barely_varying: list[str]
    grey_zone: list[str]
    detectable_shift: float
    has_anchor: bool
    response_p_value: float
    residual_p_value: float
    unequal_columns: int
    explained: float

    def __str__(self) -> str:
        return f"{self.verdict}: {self.advice}"


class _SecondTest(NamedTuple):
    """Whether a term in use fails the second test; and those in or past the grey zone."""

    any_fails: bool
    doubtful: list[int]


class _Residuals(NamedTuple):
    """The p-value for one mean of the residuals; and whether their spread or slopes differ."""

    p_level: float
    unlike: bool


def check_diversity(problem: Problem, selection: Selection, names: list[str]) -> Diversity:
    """Weigh the evidence on a fit, whose terms are called `names`."""
    failed = _failed(problem, selection)
    clear = [t for t, f in failed.items() if f.statistic >= _CLEAR_MARGIN * f.threshold]
    second = _second_test(problem, selection)
    grey = [t for t in second.doubtful if t not in failed]
    residuals = _test_residuals(problem, selection)
    in_use = problem.terms.holding(selection.winner.fit.support)
    doubts = {  # the gravest first
        "re-admitted": any(in_use[t] and f.fails for t, f in selection.findings.items()),
        "unlike": residuals.unlike,
        "grey zone": bool(grey),
        "level": residuals.p_level < _RESIDUAL_LEVEL,
        "faint": not clear,
        "no anchor": not selection.anchored,
    }
    varies = bool(failed) or second.any_fails
    verdict, reason = _verdict(problem, selection, varies, doubts)
    return Diversity(
        verdict=verdict,
        advice=_ADVICE[reason],
        clearly_varying=[names[t] for t in clear],
        barely_varying=[names[t] for t in failed if t not in clear],
        grey_zone=[names[t] for t in grey],
        detectable_shift=float(np.sqrt(2 * max(selection.constants["rho_m"].value, 0))),
        has_anchor=selection.anchored,
        response_p_value=_test_response(problem),
        residual_p_value=residuals.p_level,
        unequal_columns=_count_unequal(problem),
        explained=float(problem.lasso.explained(selection.screened.fit)),
    )


def _verdict(
    problem: Problem, selection: Selection, varies: bool, doubts: dict[str, bool]
) -> tuple[str, str]:
    """Return the verdict, and the key of its advice."""
    if not varies:
        return "no variation", "no variation"
    if _screen_gave_way(selection) or not problem.lasso.is_informative(selection.screened.fit):
        return "infeasible", "covariate shift" if selection.stability == "stable" else "infeasible"
    for doubt, holds in doubts.items():
        if holds:
            return "borderline", doubt
    return "supported", "supported"


def _screen_gave_way(selection: Selection) -> bool:
    """Say whether a fit that drifts won on its merits. At a shift of 1, it was asked for."""
    return selection.stability in ("pooled", "pruned") and selection.constants["shift"].value > 1


def _failed(problem: Problem, selection: Selection) -> dict[int, Finding]:
    """Return the findings of the terms that failed the screen, in the terms' order.

    A property of whole environments is bound to vary, and so shows nothing of their diversity.
    """
    return {
        term: finding
        for term, finding in sorted(selection.findings.items())
        if finding.fails and not problem.terms.of_environments[term]
    }


def _second_test(problem: Problem, selection: Selection) -> _SecondTest:
    """Test each invariant term in use, given the others."""
    used = problem.terms.holding(selection.winner.fit.support) & selection.screened.terms
    tests = second_tests(problem.moments, problem.terms, used, _LEVEL)
    findings = retest(problem.moments, problem.terms, used, tests, selection.findings)
    lax = replace(tests, sig_level=_GREY_LEVEL)
    null_mean = len(tests.sizes) - 1
    grey_from = min(max(lax.threshold, _LEAST_GREY * null_mean), tests.threshold)
    return _SecondTest(
        any_fails=any(finding.fails for finding in findings.values()),
        doubtful=sorted(t for t, finding in findings.items() if finding.statistic > grey_from),
    )


def _test_residuals(problem: Problem, selection: Selection) -> _Residuals:
    """Compare the environments' residuals on the invariant set (the paper's Remark 1)."""
    support = selection.screened.fit.support
    working = Working.of(problem.moments, problem.lasso.family, support)
    p_level, p_spread, p_slope = working.residual_p_values(support)
    drifts = drift_of(working, support).of_slopes > 0
    return _Residuals(p_level, bool(drifts or min(p_spread, p_slope) < _RESIDUAL_LEVEL))


def _test_response(problem: Problem) -> float:
    """Return the p-value for one mean of the response, which is the residual on no column."""
    no_columns = np.empty(0, dtype=np.intp)
    working = Working.of(problem.moments, problem.lasso.family, no_columns)
    return float(working.residual_p_values(no_columns)[0])


def _count_unequal(problem: Problem) -> int:
    """Count the terms with a column whose mean or variance differs among environments."""
    columns = np.flatnonzero(problem.terms.tested)
    tests = column_tests(problem.moments, problem.terms, _LEVEL)
    of_means = column_statistics(problem.moments, columns, "mean", tests)[0]
    of_variances = column_statistics(problem.moments, columns, "variance", tests)[0]
    unequal = np.maximum(of_means, of_variances) > tests.threshold
    return int(problem.terms.holding(columns[unequal]).sum())
