"""All that differs between rows in memory and in partitions. The methods see only `Moments`."""

from abc import ABC, abstractmethod

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.formula.encoder import Layout
from fairm_stats.inference.debiasing import Inference, debias
from fairm_stats.lasso.families import Family
from fairm_stats.lasso.lasso import Lasso, Objective
from fairm_stats.lasso.path import Fit
from fairm_stats.moments.moments import Moments


class Scores(ABC):
    """How a fit does on its training rows."""

    @abstractmethod
    def by_environment(self) -> list[dict[str, float]]:
        """Return the rows of ``evaluate``."""

    @abstractmethod
    def measures(self, family: Family) -> dict[str, float]:
        """Return ``rsquared``, ``llf`` and ``deviance``."""


class Source(ABC):
    """The rows of a design, as a method needs them. `notes` are further signs of trouble."""

    notes: tuple[str, ...] = ()

    @abstractmethod
    def moments(self, objective: Objective, screened: bool) -> tuple[Lasso, Moments]:
        """Return the Lasso, and the moments for the screen; its own, unless it is `screened`."""

    @abstractmethod
    def finished(self, lasso: Lasso, fit: Fit, columns: Ints) -> Fit:
        """Return the chosen `fit` on `columns`, made to rest on all rows if it does not."""

    @abstractmethod
    def scores(self, lasso: Lasso, fit: Fit) -> Scores:
        """Score a finished fit, or prepare to. Later questions read no partition."""

    def searched(self, lasso: Lasso, columns: Ints) -> Moments | None:
        """Return the moments for the search for proxies among `columns`, if not the screen's."""
        return None

    def around(self, lasso: Lasso, fit: Fit) -> Lasso:
        """Return a Lasso of which a finished fit is a solution."""
        return lasso

    def debias(
        self, lasso: Lasso, fit: Fit, columns: Ints, targets: Ints, joint: bool
    ) -> Inference:
        """Make inference on `targets`, among all the `columns` that the fit could use."""
        return debias(lasso, fit, columns, targets, joint)


def has_constant(layout: Layout, means: Floats) -> bool:
    """Say whether there is an intercept or, as statsmodels counts it, a column for every level."""
    totals = np.bincount(layout.terms, means[: len(layout.terms)])
    return layout.intercept or bool(np.isclose(totals[list(layout.indicator_terms)], 1).any())
