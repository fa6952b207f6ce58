"""What a method is given, and what every FAIRM method hands back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Ints, Mask
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import Moments
from fairm_stats.proxies.gain import Stakes
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.screen.findings import Finding
from fairm_stats.screen.terms import Terms, TermSet

MAX_SUSPECTS = 30  # terms; each environment must have rows enough to regress on them


@dataclass(frozen=True)
class Problem:
    """What every method is given: the Lasso, the moments to screen, and the terms.

    The search for proxies reads those moments too, unless it has its own in `searched`.
    """

    lasso: Lasso
    moments: Moments
    terms: Terms
    searched: Moments | None = None

    def pooled_fit(self) -> Fit:
        """Return the Lasso on every usable column."""
        return self.lasso.fit(np.flatnonzero(self.terms.fitted))

    def heaviest(self, among: Mask, allowed: Mask) -> Ints:
        """Return those `among` some terms that the Lasso on the `allowed` uses, largest first."""
        ranking = self.terms.heaviest(self.lasso.fit(self.terms.to_fit(allowed)).coef)
        return ranking[among[ranking]]

    def suspects(self, failed: Mask, allowed: Mask) -> Mask:
        """Return the terms that `failed` the screen or, if they are many, the heaviest of them."""
        if failed.sum() <= MAX_SUSPECTS:
            return failed
        return self.terms.mark(self.heaviest(failed, allowed)[:MAX_SUSPECTS])


class Constant(NamedTuple):
    """A tuning constant and how it was chosen."""

    value: float
    how: str


@dataclass(frozen=True)
class Candidate:
    """A set of terms, where it came from, and the Lasso on it."""

    terms: Mask
    origin: str
    fit: Fit


@dataclass(frozen=True)
class Proxies:
    """Three sets of proxies, any of which may be empty.

    Attributes
    ----------
    named, found, kept : frozenset of int
        The terms that the user named; those found, which a fit may leave out; and those found
        that the user keeps.
    stakes : dict
        For each set that is not empty, its stakes with the other two left out.
    model : ProxyModel or None
        The model of all three together.
    """

    named: TermSet
    found: TermSet
    kept: TermSet
    stakes: dict[TermSet, Stakes]
    model: ProxyModel | None


@dataclass(frozen=True)
class Selection:
    """The outcome of a FAIRM method.

    Attributes
    ----------
    winner : Candidate
        The final set and its fit.
    candidates : list of Candidate
        Every set that was compared, the winner among them.
    screened : Candidate
        The best set that meets FAIRM's constraints. Any other term of the winner was re-admitted.
    anchored : bool
        Whether that set has an anchor index.
    findings : dict
        By term, the evidence that decided its fate.
    constants : dict
        By name, the tuning constants.
    stability : str
        What the winner is: "invariant", "stable", "pruned" or "pooled".
    proxies : Proxies or None
        None, unless the method looked for them.
    """

    winner: Candidate
    candidates: list[Candidate]
    screened: Candidate
    anchored: bool
    findings: dict[int, Finding]
    constants: dict[str, Constant]
    stability: str = "invariant"
    proxies: Proxies | None = None

    def with_fit(self, fit: Fit) -> "Selection":
        """Give the winner another fit, wherever it appears."""
        winner = replace(self.winner, fit=fit)
        candidates = [winner if each is self.winner else each for each in self.candidates]
        screened = winner if self.screened is self.winner else self.screened
        return replace(self, winner=winner, candidates=candidates, screened=screened)
