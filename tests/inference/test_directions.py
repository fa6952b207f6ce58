import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairm_stats.inference.directions import Directions
from tests.numerical import seeded


def residual(x, others):
    return x - others @ np.linalg.lstsq(others, x, rcond=None)[0]


def literal(table, in_base, j):
    """Return the direction of column j, by one regression after another."""
    n, p = table.shape
    base = [k for k in range(p) if in_base[k] and k != j]
    rest = [k for k in range(1, p) if not in_base[k] and k != j]
    u = residual(table[:, j], table[:, base])
    left = residual(table[:, rest], table[:, base])
    r_squared = (u @ left) ** 2 / (u @ u) / (left**2).sum(axis=0)
    strongest = np.argsort(-r_squared)[: min(20, n // 10)]
    near = [rest[k] for k in strongest if r_squared[k] > 2 * np.log(p) / n]
    u = residual(table[:, j], table[:, base + near])
    return u / (u @ u)


@pytest.mark.parametrize(
    ("n", "common", "intercept"), [(80, 2, True), (400, 2, True), (400, 0, True), (80, 0, False)]
)
def test_a_direction_adjusts_for_the_base_and_its_strongest_neighbours(n, common, intercept):
    rng = seeded()
    table = 1 + rng.normal(size=(n, 50)) + common * rng.normal(size=(n, 1))
    table[:, 0] = 1
    in_base = np.arange(50) < 3
    in_base[0] = intercept
    places = np.arange(1, 8)
    expected = np.column_stack([literal(table, in_base, j) for j in places])
    assert_allclose(Directions(table, in_base).of_columns(places), expected, atol=1e-8)
