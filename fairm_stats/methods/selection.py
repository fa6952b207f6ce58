"""What every FAIRM method hands back."""

from dataclasses import dataclass
from typing import NamedTuple

from fairm_stats._typing import Mask
from fairm_stats.lasso.path import Fit
from fairm_stats.screen.findings import Finding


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
    departure : str
        Why terms were re-admitted, if any were: "covariate shift" or "no invariant model".
    """

    winner: Candidate
    candidates: list[Candidate]
    screened: Candidate
    anchored: bool
    findings: dict[int, Finding]
    constants: dict[str, Constant]
    departure: str = ""
