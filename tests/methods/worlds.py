"""Linear worlds with known causes and effects, and a way into what a method was given."""

from typing import NamedTuple

import numpy as np

from fairm_stats import fairm
from tests.numerical import environments, frame, seeded

ENV = environments(*[400] * 4)
# Four patterns over the environments, for the shifts, the levels and the links.
PATTERNS = np.array([[-3, -1, 1, 3], [1, -3, 3, -1], [3, -3, -1, 1], [-1, 3, 1, -3]]) / np.sqrt(5)


class World(NamedTuple):
    """x0 and x1 cause y, x2 and x3 may be its effects, and any further columns are noise.

    All but `steady`, `other`, the two mean links and `noise` are spreads among environments.
    """

    steady: float = 1  # the slope of x0
    other: float = 1  # the slope of x1
    shift: float = 0  # of the mean of x1
    slope: float = 0  # of the slope of x1
    level: float = 0  # of y
    link: tuple[float, float] = (0, 0)  # of x2 with y: its mean and its spread
    second: tuple[float, float] = (0, 0)  # the same for x3
    offset: float = 0  # of the mean of x3
    noise: int = 0  # columns

    def draw(self, stream=0):
        """Return four environments of 400 rows."""
        rng = seeded(stream)
        a, b, c, d = PATTERNS[:, ENV]
        X = rng.normal(size=(len(ENV), 4 + self.noise))
        X[:, 1] += self.shift * a
        y = self.steady * X[:, 0] + (self.other + self.slope * c) * X[:, 1] + self.level * b
        y += rng.normal(size=len(ENV))
        z = y / y.std()
        X[:, 2] += (self.link[0] + self.link[1] * d) * z
        X[:, 3] += (self.second[0] + self.second[1] * c) * z + self.offset * b
        return frame(X, y, ENV)


def training(data, **options):
    """Return the `problem` and the `selection` of a strict fit."""
    options = {"method": "strict", "sig_level": 1e-6} | options
    return fairm("y ~ .", data, "e", **options)._record.training
