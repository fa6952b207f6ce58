"""The results of `erm`, `maximin` and `cmi`."""

from typing import Any

from fairm_stats.core.lasso import Lasso
from fairm_stats.core.path import Fit
from fairm_stats.methods.selection import Constant
from fairm_stats.results import summary
from fairm_stats.results.base import Results
from fairm_stats.results.report import Summary


class RivalResults(Results):
    """A fit by one of the methods that the paper compares FAIRM with.

    Attributes
    ----------
    invariant_set : list of str
        The design columns that the fit could use: all of them, except for `cmi`.
    """

    _kind = "rival"

    def __init__(
        self,
        model: Any,
        method: str,
        lasso: Lasso,
        fit: Fit,
        constants: dict[str, Constant],
        columns: list[str],
    ) -> None:
        super().__init__(model, method, lasso, fit, constants)
        self.invariant_set = columns

    def _summarise(self, full: bool) -> Summary:
        return summary.of_rival(self, full)
