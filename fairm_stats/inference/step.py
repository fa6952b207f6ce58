"""One Newton step of a GLM's likelihood, as weighted least squares.

At a point b, let w be the rows' weights times their working weights, and r their working residuals.
The step is the regression of sqrt(w) r on the columns times sqrt(w). So coefficient j moves to
``b_j + z_j @ (sqrt(w) r)``, for its direction z_j.
"""

from collections.abc import Iterator

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.inference import drawn
from fairm_stats.inference.directions import Directions
from fairm_stats.inference.variances import Noise
from fairm_stats.lasso.lasso import Lasso
from fairm_stats.lasso.path import Anchor

_BLOCK_CELLS = 2_000_000  # of the directions that are held at a time
_FEWEST_IN_BLOCK = 8
_LEAST_VARIANCE = 1e-10  # of that at the mean of y; a row fitted with certainty would give 0 / 0
_NORMAL_KURTOSIS = 3


class NewtonStep:
    """The step from `start`, on a constant and some `columns`, adjusted for those `in_base`.

    Attributes
    ----------
    eta, mu : ndarray
        The predictor at `start`, without the offset, and the mean.
    root, residuals : ndarray
        sqrt(w) and sqrt(w) r.
    intercept : ndarray
        The contrast of the coefficients that is the intercept on the data's scale.
    matched_table : ndarray
        Only if the rows are a sample: the weighted table, with the Gram matrices of all rows.
    dispersion : float
        Pearson's estimate after the step, or 1 if the family has none.
    noise : Noise
        The residuals after the step.
    """

    def __init__(
        self, lasso: Lasso, columns: Ints, start: Floats, in_base: Mask, anchor: Anchor | None
    ) -> None:
        self.lasso = lasso
        self.columns = columns
        self.start = start
        self.in_base = in_base
        self.anchor = anchor
        moments = lasso.moments
        family = lasso.family
        self.intercept = np.append(1.0, moments.origin(columns, intercept=False))

        table = lasso.table(columns)
        self.eta = table @ start
        rows = family.linearise(moments.y, self.eta + moments.offset)
        rows = rows.floored(_LEAST_VARIANCE * family.information(moments.y.mean()))
        self.mu = rows.mean
        self.root = np.sqrt(moments.mass * rows.information)
        self.residuals = rows.residuals * self.root
        table *= self.root[:, None]
        if moments.sampled:
            exact = drawn.exact_sums(lasso, columns, start, anchor, table, self.residuals)
            table, self.residuals = drawn.matched(table, self.residuals, moments.env, exact)
            self.matched_table = table.copy()

        self.directions = Directions(table, in_base)
        basis = self.directions.basis
        left = self.residuals - basis @ (self.residuals @ basis)
        self.dispersion = family.dispersion(left @ left / moments.copies.sum())
        self.noise = Noise(moments, basis, left, self._kurtosis())

    def _kurtosis(self) -> Floats:
        """Return that of each row's response, but no less than a normal's.

        A binary response with a mean of 1/2 has a constant squared residual. A variance from one
        such row would seem to be known exactly. A rate's weight counts as its exposure.
        """
        moments = self.lasso.moments
        family = self.lasso.family
        least = _LEAST_VARIANCE * family.variance(moments.y.mean())
        variance = np.maximum(family.variance(self.mu), least)
        dispersion_of_row = self.dispersion * moments.copies / moments.mass
        return np.maximum(family.kurtosis(variance, dispersion_of_row), _NORMAL_KURTOSIS)

    def blocks_of_directions(self, places: Ints) -> Iterator[Floats]:
        """Yield the direction of the intercept, 0 if there is none, and then those of `places`."""
        if self.lasso.objective.intercept:
            yield self.directions.of_contrast(self.intercept[self.in_base])
        else:
            yield np.zeros((len(self.root), 1))
        size = max(_BLOCK_CELLS // len(self.root), _FEWEST_IN_BLOCK)
        for first in range(0, len(places), size):
            yield self.directions.of_columns(places[first : first + size])
