"""The check of the paper's diversity conditions (3.1, 4.2 and 4.3) and of Condition 4.1."""

from dataclasses import dataclass, replace

import numpy as np

from fairm_stats.methods.selection import Problem, Selection
from fairm_stats.screen.columns import column_statistics
from fairm_stats.screen.drift import drift_of
from fairm_stats.screen.findings import Finding, column_tests, second_tests
from fairm_stats.screen.retest import retest
from fairm_stats.screen.working import Working

_LEVEL = 0.05  # fixed, so that a lax screen cannot earn a kinder verdict
_GREY_LEVEL = 0.5
_RESIDUAL_LEVEL = 0.01
_ADVICE = {
    "supported": "Some columns clearly vary and those in use show no sign of it; use the fit "
    "where environments differ in the ways that these do.",
    "no variation": "The predictors look alike in all environments, so the screen protects "
    "against nothing; treat this as an ordinary Lasso, or add environments that differ.",
    "infeasible": "No set that passes the screen gives a good model, so the paper's guarantees do "
    "not apply; judge any fit by validate() before using it in a new environment.",
    "covariate shift": "The useful predictors are themselves distributed differently among "
    "environments, which FAIRM rules out; check that the re-admitted ones are causes, not effects.",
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


def check_diversity(problem: Problem, selection: Selection, names: list[str]) -> Diversity:
    """Weigh the evidence on a fit, whose terms are called `names`."""
    lasso, moments, screened = problem.lasso, problem.moments, selection.screened
    # A property of whole environments is bound to vary, and so shows nothing of their diversity.
    failed = {
        t: f
        for t, f in sorted(selection.findings.items())
        if f.fails and not problem.terms.of_environments[t]
    }
    clear = [names[t] for t, f in failed.items() if f.statistic >= 2 * f.threshold]
    findings, limit = _second_test(problem, selection)
    grey = [
        names[t] for t, f in sorted(findings.items()) if f.statistic > limit and t not in failed
    ]
    support = screened.fit.support
    working = Working.of(moments, lasso.family, support)
    residual_p, *others = working.residual_p_values(support).tolist()
    drifts = drift_of(working, support).of_slopes > 0
    in_use = problem.terms.holding(selection.winner.fit.support)

    doubts = {
        "re-admitted": any(in_use[t] and f.fails for t, f in selection.findings.items()),
        "unlike": drifts or min(others) < _RESIDUAL_LEVEL,
        "grey zone": grey,
        "level": residual_p < _RESIDUAL_LEVEL,
        "faint": not clear,
        "no anchor": not selection.anchored,
    }
    if not failed and not any(finding.fails for finding in findings.values()):
        verdict = reason = "no variation"
    elif (
        selection.stability in ("pooled", "pruned") and selection.constants["shift"].value > 1
    ) or not lasso.is_informative(screened.fit):
        verdict = "infeasible"
        reason = "covariate shift" if selection.stability == "stable" else verdict
    else:
        reason = next((doubt for doubt, holds in doubts.items() if holds), "supported")
        verdict = "borderline" if reason in doubts else reason
    return Diversity(
        verdict=verdict,
        advice=_ADVICE[reason],
        clearly_varying=clear,
        barely_varying=[names[t] for t, f in failed.items() if f.statistic < 2 * f.threshold],
        grey_zone=grey,
        detectable_shift=float(np.sqrt(2 * max(selection.constants["rho_m"].value, 0))),
        has_anchor=selection.anchored,
        response_p_value=float(
            Working.of(moments, lasso.family, support[:0]).residual_p_values(support[:0])[0]
        ),
        residual_p_value=residual_p,
        unequal_columns=_count_unequal(problem),
        explained=float(lasso.explained(screened.fit)),
    )


def _second_test(problem: Problem, selection: Selection) -> tuple[dict[int, Finding], float]:
    """Test the invariant terms in use; also return the statistic at which the grey zone starts.

    That is the threshold at a ten times laxer level. Many environments leave little chance that a
    spurious column hides, so the zone starts no lower than three times the null mean, K - 1.
    """
    used = problem.terms.holding(selection.winner.fit.support) & selection.screened.terms
    tests = second_tests(problem.moments, problem.terms, used, _LEVEL)
    lax = replace(tests, sig_level=_GREY_LEVEL)
    start = min(max(lax.threshold, 3 * (len(tests.sizes) - 1)), tests.threshold)
    return retest(problem.moments, problem.terms, used, tests, selection.findings), start


def _count_unequal(problem: Problem) -> int:
    columns, tests = (
        np.flatnonzero(problem.terms.tested),
        column_tests(problem.moments, problem.terms, _LEVEL),
    )
    statistics = [
        column_statistics(problem.moments, columns, t, tests)[0] for t in ("mean", "variance")
    ]
    return int(problem.terms.holding(columns[np.maximum(*statistics) > tests.threshold]).sum())
