"""Plant a shortcut in a real table: columns that reflect y, by a link that differs by environment.

The training environments get evenly spaced settings in a random order. In the new environment the
link fades or turns round.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


class Site:
    """The rows of a table, and the random parts of a shortcut for them."""

    def __init__(self, data: pd.DataFrame, new: Any, seed: Any) -> None:
        self.data, self.rng = data, np.random.default_rng(seed)
        self.seen = [label for label in data["e"].unique() if label != new]
        self.new = new
        self.y = data["y"].to_numpy(float)
        self.z = (self.y - self.y.mean()) / self.y.std()

    def setting(self, seen: np.ndarray, new: float) -> np.ndarray:
        """Deal the values `seen` to the training environments, and return each row's."""
        values = dict(zip(self.seen, self.rng.permutation(seen), strict=True)) | {self.new: new}
        return self.data["e"].map(values).to_numpy(float)

    def spaced(self, low: float, high: float, new: float) -> np.ndarray:
        """Return a setting that runs from `low` to `high` in training."""
        return self.setting(np.linspace(low, high, len(self.seen)), new)

    def noise(self) -> np.ndarray:
        """Draw a standard normal value for each row."""
        return self.rng.normal(size=len(self.y))

    def linear(self, low: float, high: float, new: float) -> np.ndarray:
        """Return the standardised response times a spaced link, plus noise."""
        return self.spaced(low, high, new) * self.z + self.noise()


def _flag(site: Site) -> list[np.ndarray]:
    threshold = 0.5 if len(set(site.y)) == 2 else np.median(site.y)
    truthful = site.rng.random(len(site.y)) < site.spaced(0.65, 0.95, 0.3)
    return [np.where(truthful, site.y > threshold, site.y <= threshold).astype(float)]


def _leak(site: Site, every: int, new: float) -> list[np.ndarray]:
    leaking = (np.arange(len(site.seen)) % every) == 1
    return [site.setting(2.0 * leaking, new) * site.z + site.noise()]


def _many(site: Site) -> list[np.ndarray]:
    draw = site.rng.normal
    links = [site.setting(draw(0.4, 0.3, len(site.seen)), draw(-0.4, 0.3)) for _ in range(5)]
    return [link * site.z + site.noise() for link in links]


def _count(site: Site) -> list[np.ndarray]:
    log_rate = 0.5 + site.spaced(0.1, 0.8, -0.3) * np.clip(site.z, -2.5, 2.5)
    return [site.rng.poisson(np.exp(log_rate))]


def _drug(site: Site) -> list[np.ndarray]:
    log_odds = site.spaced(-1, 0, 0) + site.spaced(0.5, 2.5, 0) * site.z
    return [(log_odds + site.rng.logistic(size=len(site.y)) > 0).astype(float)]


def _grade(site: Site) -> list[np.ndarray]:
    return [np.array(list("abcd"))[np.digitize(site.linear(0.2, 1.4, -0.6), [-1, 0, 1])]]


def _pair(site: Site) -> list[np.ndarray]:
    shared = site.noise()
    return [site.linear(0.3, 1.2, -0.4) + shared, site.linear(0, 1, -0.4) + shared]


def _blurred(site: Site) -> list[np.ndarray]:
    return [site.spaced(0.3, 1.2, -0.3) * site.z + site.spaced(0.6, 1.5, 1) * site.noise()]


_Kind = Callable[[Site], list[np.ndarray]]
BASIC: dict[str, _Kind] = {
    "link": lambda site: [site.linear(0.3, 1.5, -0.5)],
    "strong": lambda site: [site.linear(1, 2, 0)],
    "flag": _flag,
    "some": lambda site: _leak(site, 2, -1),
    "level": lambda site: [site.linear(1, 1, 1) + site.spaced(-0.7, 0.7, 3)],
    "many": _many,
}
FURTHER: dict[str, _Kind] = {
    "count": _count,
    "drug": _drug,
    "grade": _grade,
    "one site": lambda site: _leak(site, len(site.seen) + 1, 0),
    "pair": _pair,
    "blurred": _blurred,
}
KINDS = BASIC | FURTHER


def planted(data: pd.DataFrame, kind: str, new: Any, seed: Any) -> tuple[pd.DataFrame, list[str]]:
    """Return a table that has y and e with a shortcut added, and the names of its columns."""
    columns = KINDS[kind](Site(data, new, seed))
    named = {f"shortcut{j}": column for j, column in enumerate(columns)}
    return data.assign(**named), list(named)
