"""Singular systems, against numpy, scipy and scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from sklearn.linear_model import Ridge

from fairm_stats.numerics import linalg
from fairm_stats.numerics.ratio import ratio_or_zero
from tests.numerical import seeded


@pytest.fixture
def collinear():
    """Five columns of rank four, and a response."""
    rng = seeded()
    X = rng.normal(size=(30, 4))
    return np.column_stack([X, X[:, 0] - X[:, 1]]), rng.normal(size=30)


def test_least_squares_fits_as_lstsq_does_without_a_spanned_column(collinear):
    X, y = collinear
    b = linalg.least_squares(X.T @ X, X.T @ y)
    assert_allclose(X @ b, X @ np.linalg.lstsq(X, y, rcond=None)[0])
    assert np.count_nonzero(b) == linalg.rank_of(X.T @ X) == 4


def test_ridge_solve_is_ridge_regression(collinear):
    X, y = collinear
    expected = Ridge(linalg.RIDGE, fit_intercept=False).fit(X, y).coef_
    assert_allclose(linalg.ridge_solve(X.T @ X, X.T @ y), expected, atol=1e-7)


def test_powers_of_a_singular_matrix(collinear):
    X, _ = collinear
    gram = X.T @ X
    assert_allclose(linalg.matrix_power(gram, -1), np.linalg.pinv(gram, 1e-10), atol=1e-12)
    assert_allclose(linalg.matrix_power(gram, 0), np.linalg.pinv(X, 1e-10) @ X, atol=1e-12)
    assert_allclose(linalg.matrix_power(gram, 0.5), sqrtm(gram + 1e-12 * np.eye(5)).real, atol=1e-5)


def test_roots_of_a_singular_matrix(collinear):
    X, _ = collinear
    gram = X.T @ X
    lower = linalg.cholesky(gram - 1e-12 * np.eye(5))
    assert_allclose(lower @ lower.T, gram, atol=1e-7)
    in_units = gram * np.outer(*[10.0 ** np.arange(-8, 12, 4)] * 2)
    root = linalg.short_root(in_units)
    assert_allclose(root.T @ root, in_units, rtol=1e-9)


def test_a_share_of_nothing_is_none():
    assert ratio_or_zero(np.array([0.0, 1.0, 1.0]), np.array([0.0, 0.0, 4.0])).tolist() == [
        0,
        0,
        0.25,
    ]
