"""The default: the strict set where it accounts for the response, and else a stated retreat.

The screen drops a term whenever its distribution varies. That catches effects of y whose link to
it changes, but also ordinary causes that are merely spread differently from place to place. The
regression tells them apart: the first kind makes it drift among environments, and leaving out the
second kind shows in the residuals.
"""

from collections.abc import Iterator
from dataclasses import replace

from fairm_stats._typing import Mask
from fairm_stats.methods.selection import Candidate, Constant, Problem, Selection
from fairm_stats.methods.strict import strict
from fairm_stats.methods.tradeoff import Balance, Tradeoff
from fairm_stats.screen.drift import Regressions, TermSet

SHIFT = 5.5
_LEVEL = 0.01  # of the test that residuals have one variance everywhere
_MOST, _NEARLY_ALL = 0.5, 0.9
_MAX_ALTERNATIVES = 3


def auto(problem: Problem, sig_level: float, shift: float) -> Selection:
    """Return the strict set, a wider one without drift, or the pooled Lasso."""
    screened = strict(problem, sig_level)
    how = "new environments may differ this many times as much as those seen"
    screened = replace(screened, constants=screened.constants | {"shift": Constant(shift, how)})
    if shift == 1:
        return _retreat(screened, _pooled(problem), "pooled")
    if not _failed(problem, screened).any():
        return screened

    tradeoff = Tradeoff.of(problem, screened.winner)
    own = tradeoff.fits.of(frozenset())
    alike, balance = tradeoff.residual_p_value(frozenset()) > _LEVEL, tradeoff.balance(own)
    # It suffices if it removes half of the error, and pooling would not remove half of the rest.
    suffices = problem.lasso.explained(screened.winner.fit) >= _MOST and balance.cost <= 1
    if alike and balance.drift == 0 and (suffices or _repays(balance, shift)):
        return screened

    wide = tradeoff.about_pooled
    if (
        chosen := next((s for s in _by_risk(wide) if _is_credible(wide, s, shift)), None)
    ) is not None:
        widens = _failed(problem, screened)[list(chosen)].any()
        return (
            _retreat(screened, _widened(wide, chosen, "stable set"), "stable")
            if widens
            else screened
        )

    if alike and _repays(tradeoff.balance(own, within=True), shift):
        return screened
    return _retreat(screened, _pooled(problem), "pooled")


def _is_credible(tradeoff: Tradeoff, chosen: TermSet, shift: float) -> bool:
    balance = tradeoff.balance(tradeoff.fits.of(chosen), searched=True)
    if balance.drift > 0 or not _repays(balance, shift):
        return False
    return balance.explains >= _NEARLY_ALL or tradeoff.residual_p_value(chosen) > _LEVEL


def _repays(balance: Balance, shift: float) -> bool:
    return bool(balance.explains >= _MOST and balance.break_even < shift)


def _by_risk(tradeoff: Tradeoff) -> list[TermSet]:
    """List the sets worth a look. If all terms together do not drift, the Lasso may choose."""
    fits = tradeoff.fits
    if tradeoff.pooled.total == 0:
        return [frozenset(fits.terms)]
    return sorted(dict.fromkeys(_search(fits)), key=lambda chosen: fits.of(chosen).risk)


def _search(fits: Regressions) -> Iterator[TermSet]:
    """Yield the sets met by greedy searches on risk plus a price times drift, from both ends."""
    everything = frozenset(fits.terms)
    for chosen, prices in ((everything, (1, 30, 1000)), (frozenset[int](), (30, 3))):
        for price in prices:
            for _ in range(2 * len(everything) + 1):  # rounding could make it circle
                yield chosen
                near = fits.around(chosen)
                score = near.risk + price * near.total
                if score.min() >= score[-1] * (1 - 1e-6):
                    break
                chosen ^= {fits.terms[score.argmin()]}
    chosen = everything
    while chosen and (near := fits.around(chosen)).total[-1] > 0:
        shares = dict(zip(fits.terms, near.total / near.risk, strict=False))
        chosen -= {min(chosen, key=shares.__getitem__)}
        yield chosen


def _failed(problem: Problem, selection: Selection) -> Mask:
    return problem.terms.usable & ~selection.screened.terms


def _pooled(problem: Problem) -> Candidate:
    return Candidate(problem.terms.usable, "pooled set", problem.pooled_fit())


def _widened(tradeoff: Tradeoff, chosen: TermSet, origin: str) -> Candidate:
    problem, allowed = tradeoff.problem, tradeoff.allowed(chosen)
    return Candidate(
        allowed, origin, problem.lasso.fit(problem.terms.to_fit(allowed), relax=True), chosen
    )


def _retreat(screened: Selection, winner: Candidate, stability: str) -> Selection:
    return replace(
        screened, winner=winner, candidates=[*screened.candidates, winner], stability=stability
    )


def alternatives(tradeoff: Tradeoff, selection: Selection) -> list[tuple[Candidate, Balance]]:
    """Weigh every candidate. For the default, add a few that drift less, and the pooled set."""
    candidates, failed = list(selection.candidates), _failed(tradeoff.problem, selection)
    if "shift" in selection.constants and failed.any():
        wide = tradeoff.about_pooled
        frontier, least = [], wide.pooled.total
        for chosen in _by_risk(wide):
            if wide.fits.of(chosen).total < least / 2:
                least = wide.fits.of(chosen).total
                frontier += [chosen] * bool(
                    failed[list(chosen)].any() and chosen != selection.winner.further
                )
        candidates += [
            _widened(wide, chosen, "searched set") for chosen in frontier[-_MAX_ALTERNATIVES:]
        ]
        candidates += [] if selection.stability == "pooled" else [_pooled(tradeoff.problem)]
    return [(candidate, tradeoff.of_candidate(candidate)) for candidate in candidates]
