import numpy as np
import pytest

from fairm_stats.lasso.solver import Solver
from fairm_stats.numerics.linalg import least_squares, short_root
from tests.numerical import assert_optimal, regression, seeded, sklearn_lasso


def solve_lasso(gram, cross, alpha, start, tol):
    solver = Solver()
    b = solver.solve(gram[None], cross[None], np.array([alpha]), start[None], tol)
    return b[0, :, 0], solver.converged


def centred(n, p, correlation):
    X, y, _ = regression(n, p, correlation=correlation)
    return (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()


@pytest.mark.parametrize(("n", "p", "correlation"), [(200, 20, 0), (200, 20, 0.9), (60, 80, 0.3)])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_solution_matches_scikit_learn_from_any_start(n, p, correlation, start):
    Z, y = centred(n, p, correlation)
    guess = start * seeded(1).normal(size=p)
    b, converged = solve_lasso(Z.T @ Z / n, Z.T @ y / n, 0.06, guess, 1e-12)
    assert converged
    assert_optimal(Z, y - Z @ b, b, 0.06)
    np.testing.assert_allclose(b, sklearn_lasso(Z, y, 0.06)[1:], rtol=0, atol=1e-6)


def test_orthogonal_columns_are_soft_thresholded():
    cross = np.array([2.0, -1.0, 0.3, -0.5, 0.0])
    b, _ = solve_lasso(np.eye(5), cross, 0.5, np.zeros(5), 1e-12)
    np.testing.assert_allclose(b, [1.5, -0.5, 0, 0, 0], atol=1e-10)


def test_a_column_of_zeros_gets_no_coefficient():
    b, converged = solve_lasso(np.diag([1.0, 0.0]), np.array([2.0, 0.0]), 0.5, np.ones(2), 1e-12)
    assert converged
    np.testing.assert_allclose(b, [1.5, 0], atol=1e-10)


def test_a_short_root_keeps_columns_of_any_size():
    X = seeded().normal(size=(50, 4)) * [1e-9, 1, 1e9, 0]
    X = np.column_stack([X, 3 * X[:, 1]])
    root = short_root(X.T @ X)
    assert len(root) <= 4
    np.testing.assert_allclose(root.T @ root, X.T @ X, rtol=1e-9)


def test_least_squares_on_dependent_columns_gives_the_projection():
    Z, y = centred(50, 4, 0.2)
    Z = np.column_stack([Z, Z[:, 0] - Z[:, 1], Z[:, 2]])
    b = least_squares(Z.T @ Z, Z.T @ y)
    assert np.count_nonzero(b) == 4
    np.testing.assert_allclose(Z @ b, Z @ np.linalg.lstsq(Z, y, rcond=None)[0], atol=1e-9)
