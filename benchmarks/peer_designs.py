"""Simulations after those that other methods of invariant prediction were published with.

Each is a structural model that `_design` runs in several environments. The test environments, and
any constant that a docstring does not credit, are ours.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

TEST_ROWS = 2_000
Model = Callable[[int, Any], tuple[np.ndarray, np.ndarray]]  # rows and a setting give X and y


class Design(NamedTuple):
    """Training rows, a frame for each test environment, and the columns that are safe to use."""

    train: pd.DataFrame
    tests: list[pd.DataFrame]
    causes: list[str]
    family: str


def _design(
    model: Model,
    rows: int,
    seen: Sequence,
    unseen: Sequence,
    causes: Sequence[int],
    family: str = "gaussian",
) -> Design:
    def frame(n: int, setting: Any) -> pd.DataFrame:
        X, y = model(n, setting)
        return pd.DataFrame(X).add_prefix("x").assign(y=y)

    train = pd.concat([frame(rows, s).assign(e=e) for e, s in enumerate(seen)], ignore_index=True)
    return Design(train, [frame(TEST_ROWS, s) for s in unseen], [f"x{j}" for j in causes], family)


def unit_test(rng: Generator, example: int) -> Design:
    """Aubin et al. (2021). In the tests, the five spurious columns belong to other rows."""
    into_y, out_of_y, habitats = *rng.normal(0, 0.2, (2, 5, 5)), rng.normal(size=(3, 5))

    def model(n: int, setting: tuple[int, bool]) -> tuple[np.ndarray, np.ndarray]:
        (e, broken), noise = setting, rng.normal(size=(3, n, 5))
        if example == 1:
            safe = [0.1, 1.5, 2][e] * noise[0]
            latent = safe @ into_y + [0.1, 1.5, 2][e] * noise[1]
            y, spurious = latent.sum(axis=1), latent @ out_of_y + noise[2]
        elif example == 2:
            animal = np.where(rng.random((n, 1)) < 0.3 + 0.2 * e, 1, -1)
            ground = np.where(rng.random((n, 1)) < 0.95 + 0.02 * e, animal, -animal)
            safe, spurious = 0.01 * (animal + noise[0] / 10**0.5), ground + noise[1] / 10**0.5
            y = 1.0 * (safe.sum(axis=1) > 0)
        else:
            y = 1.0 * rng.integers(2, size=n)
            side = 1 - 2 * y[:, None]
            safe, spurious = 0.1 * (side + noise[0]), side * habitats[e] + 0.1 * noise[1]
        return np.hstack([safe, rng.permutation(spurious) if broken else spurious]), y

    seen, unseen = ([(e, broken) for e in range(3)] for broken in (False, True))
    return _design(model, 1_000, seen, unseen, range(5), "gaussian" if example == 1 else "binomial")


def chain(rng: Generator) -> Design:
    """Arjovsky et al. (2019): causes and effects of a y whose noise varies, ten of each."""

    def model(n: int, spreads: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        first, second, third = rng.normal(size=(3, n, 10))
        causes = 2**0.5 * spreads[0] * first
        latent = causes + spreads[0] * second
        return np.hstack([causes, latent + spreads[1] * third]), latent.sum(axis=1)

    seen, unseen = ([(s, blur) for s in (0.2, 2, 5)] for blur in (1, 10))
    return _design(model, 1_000, seen, unseen, range(10))


def confounded(rng: Generator) -> Design:
    """After Rothenhäusler et al. (2021): a hidden cause of y and of ten shifted columns."""
    hidden_to_x, anchors = (
        rng.uniform(0.5, 1.5, 10) * rng.choice([1, -1], 10),
        rng.normal(size=(3, 10)) / 3**0.5,
    )

    def model(n: int, size: float) -> tuple[np.ndarray, np.ndarray]:
        hidden, shift = rng.normal(size=(n, 1)), size * rng.normal(size=3) @ anchors
        X = shift + hidden * hidden_to_x + rng.normal(size=(n, 10))
        return X, X[:, :3].sum(axis=1) + 2 * hidden[:, 0] + rng.normal(size=n)

    return _design(model, 250, [1] * 8, [5] * 5, range(3))


def additive(rng: Generator) -> Design:
    """After Wang, Hu, Bühlmann and Guo (2024): additive shifts of a chain and two effects."""

    def model(n: int, setting: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        X = rng.normal(size=(n, 20))
        X[:, :5] += setting[0] * np.array([1, 2, -1, -2, 1]) + setting[1] * rng.normal(size=(n, 5))
        X[:, 1] += X[:, 0]
        X[:, 2] += X[:, 1]
        y = 0.5 * (X[:, 0] - X[:, 2]) + rng.normal(size=n)
        X[:, 3], X[:, 4] = X[:, 3] + y / 2, X[:, 4] - y / 2
        return X, y

    return _design(model, 2_000, [(0, 0), (0, 3), (1, 0), (0, 0.6)], [(0, 6), (-3, 0)], [0, 2])


def random_graph(rng: Generator, nodes: int, degree: float, rows: int, kind: str) -> Design:
    """A linear model on a random graph, in whose middle y has three parents and children or more.

    Interventions shift the noise of y's children and a few others ("means", after Pfister et al.
    2021), stretch that of half the nodes ("spreads", after Peters, Bühlmann and Meinshausen 2016),
    or draw the weights of all but y anew ("weights", after Gu, Fang, Bühlmann and Fan 2024).
    """
    at = nodes // 2
    edges = np.triu(rng.random((nodes, nodes)) < degree / nodes, 1)  # from row to column
    edges[rng.choice(at, 3, replace=False), at] = True
    edges[at, at + 1 + rng.choice(nodes - at - 1, 3, replace=False)] = True
    touched = (
        edges[at] | (rng.random(nodes) < 3 / nodes) if kind == "means" else rng.random(nodes) < 0.5
    )
    touched[at] = False

    def new_weights() -> np.ndarray:
        return edges * rng.uniform(0.5, 1.5, edges.shape) * rng.choice([1, -1], edges.shape)

    usual = new_weights()

    def model(n: int, size: float) -> tuple[np.ndarray, np.ndarray]:
        values, weights = 0.5 * rng.normal(size=(n, nodes)), usual
        if kind == "means":
            values += touched * size * rng.uniform(-1, 1, nodes)
        elif kind == "spreads":
            values *= 1 + touched * size * rng.uniform(0.5, 1.5, nodes)
        else:
            weights = new_weights() * np.where(np.arange(nodes) > at, size, 1)
            weights[:, at] = usual[:, at]
        for node in range(nodes):
            values[:, node] += values @ weights[:, node]
        return values[:, np.arange(nodes) != at], values[:, at]

    settings = {
        "means": ([1] * 5, [10] * 10),
        "spreads": ([0, 2], [6.5] * 4),
        "weights": ([1, 1], [2] * 4),
    }
    return _design(model, rows, *settings[kind], np.flatnonzero(edges[:, at]))


DESIGNS: dict[str, Callable[[Generator], Design]] = {
    **{f"unit test {example}": partial(unit_test, example=example) for example in (1, 2, 3)},
    "chain": chain,
    "hidden confounder": confounded,
    "additive interventions": additive,
    "shifted means, 10 columns": partial(random_graph, nodes=11, degree=3, rows=250, kind="means"),
    "shifted means, 200 columns": partial(
        random_graph, nodes=201, degree=2, rows=100, kind="means"
    ),
    "stretched noise": partial(random_graph, nodes=21, degree=3, rows=500, kind="spreads"),
    "new weights": partial(random_graph, nodes=31, degree=3, rows=1_000, kind="weights"),
}
