import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairm_stats.moments.sums import Y_WITHIN, Y
from tests.numerical import moments_of, regression, seeded


@pytest.fixture(params=[60, 2000], ids=["from rows", "from sums"])
def case(request):
    """Return moments, and the standardised table with its environments and folds."""
    X, y, _ = regression(request.param, 6, correlation=0.4)
    env, fold = seeded(1).choice(3, len(y), p=[0.5, 0.3, 0.2]), np.arange(len(y)) % 5
    y = y + env
    within = y - np.array([y[env == e].mean() for e in range(3)])[env]
    z = np.column_stack([X - X.mean(axis=0), y - y.mean(), within])
    z /= np.r_[X.std(axis=0), y.std(), y.std()]
    return moments_of(X, y, env, fold), z, env, fold


def test_sums_by_environment_and_fold(case):
    moments, z, env, fold = case
    assert list(moments.sizes) == list(np.bincount(env))
    assert list(moments.fold_sizes) == list(np.bincount(fold))
    assert_allclose(moments.env_sums, [z[env == e].sum(axis=0) for e in range(3)], atol=1e-9)
    assert_allclose(moments.env_squares, [(z[env == e] ** 2).sum(axis=0) for e in range(3)])
    assert_allclose(moments.fold_sums, [z[fold == f].sum(axis=0) for f in range(5)], atol=1e-9)
    assert_allclose(moments.fourth_powers, (z**4).sum(axis=0))
    assert_allclose(moments.correlations[:7], np.corrcoef(z.T)[:7, Y])


def test_rows_stay_with_their_environment_and_fold(case):
    moments, z, env, fold = case
    a = np.array([4, 0, Y, Y_WITHIN])
    rows = np.column_stack([moments.rows(a), moments.env, moments.fold])
    expected = np.column_stack([z[:, a], env, fold])
    assert_allclose(rows[rows[:, 0].argsort()], expected[z[:, 4].argsort()], atol=1e-12)


def test_gram_matrices(case):
    moments, z, env, fold = case
    a = np.array([5, 1, Y])
    by_env, by_fold = ([z[g == i][:, a] for i in np.unique(g)] for g in (env, fold))
    assert_allclose(moments.env_grams(a), [part.T @ part for part in by_env])
    assert_allclose(moments.fold_grams(a), [part.T @ part for part in by_fold])
    means, scatter = moments.env_scatter(a)
    assert_allclose(means, [part.mean(axis=0) for part in by_env])
    assert_allclose(scatter, [np.cov(part.T) * (len(part) - 1) for part in by_env])


def test_training_products_leave_out_each_fold_and_then_none(case):
    moments, z, _, fold = case
    a, v = np.array([3, 0, Y]), seeded(2).normal(size=(6, 3, 2))
    expected = [z[fold != f].T @ z[fold != f][:, a] @ v[f] for f in range(6)]
    assert_allclose(moments.training_products(a, v), expected)


@pytest.mark.parametrize("same", [True, False])
def test_sums_of_pairs_equal_a_loop(case, same):
    moments, z, env, _ = case
    a = np.array([0, 3, 4])
    b = a if same else np.array([5, 3])
    expected = np.empty((3, len(a), len(b)))
    for i, j in np.ndindex(len(a), len(b)):
        u = z[:, a[i]] * z[:, b[j]]
        between = sum(np.sum(env == e) * u[env == e].mean() ** 2 for e in range(3))
        expected[:, i, j] = u.sum(), between, u @ u
    assert_allclose(moments.pair_sums(a, b), expected, rtol=1e-4, atol=1e-3)

    u = z[:, b] * z[:, [2]]
    sums, squares = moments.product_sums(2, b)
    assert_allclose(sums, [u[env == e].sum(axis=0) for e in range(3)])
    assert_allclose(squares, (u**2).sum(axis=0))
