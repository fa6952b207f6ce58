import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats.gaps import normal
from fairm_stats.gaps.fill import Fill
from fairm_stats.gaps.sources import MAX_SOURCES, learn_fill
from tests.numerical import seeded

P = 5
COVARIANCE = 0.7 ** np.abs(np.subtract.outer(range(P), range(P)))
ALL = np.arange(P)


def rows(n=400, share=0.25, seed=0):
    rng = seeded(seed)
    z = rng.multivariate_normal(np.zeros(P), COVARIANCE, n)
    return z, np.where(rng.random(z.shape) < share, np.nan, z)


def given_the_rest(row, mean, covariance):
    """The textbook's conditional mean and covariance, from the covariance matrix."""
    m = np.isnan(row)
    slopes = np.linalg.solve(covariance[~m][:, ~m], covariance[~m][:, m])
    filled, left = row.copy(), np.zeros(covariance.shape)
    filled[m] = mean[m] + (row[~m] - mean[~m]) @ slopes
    left[np.ix_(m, m)] = covariance[m][:, m] - covariance[m][:, ~m] @ slopes
    return filled, left


@pytest.mark.parametrize("cells", [1_000_000, 20])
def test_conditional_moments_are_the_textbooks(monkeypatch, cells):
    monkeypatch.setattr(normal, "_BATCH_CELLS", cells)
    z, slopes = rows(share=0.5)[1], np.arange(P) - 1.5
    means, left = zip(*(given_the_rest(row, np.zeros(P), COVARIANCE) for row in z), strict=True)
    assert_allclose(normal.conditional_means(z, COVARIANCE), means, atol=1e-12)
    variances = normal.conditional_variances(np.isnan(z), COVARIANCE, slopes)
    assert_allclose(variances, np.array(left) @ slopes @ slopes, atol=1e-12)


@pytest.mark.parametrize(("tolerance", "within"), [(0, 1e-10), (normal._TOLERANCE, 2e-3)])
def test_em_is_a_loop_over_rows_with_p_rows_of_the_identity(monkeypatch, tolerance, within):
    monkeypatch.setattr(normal, "_TOLERANCE", tolerance)
    z, w = rows(100)[1], seeded(1).uniform(0.5, 1.5, 100)
    mean, covariance = np.zeros(P), np.eye(P)
    for _ in range(normal._MAX_ITERATIONS):
        filled, left = zip(*(given_the_rest(row, mean, covariance) for row in z), strict=True)
        mean = np.average(filled, axis=0, weights=w)
        scatter = (w * (filled - mean).T) @ (filled - mean) + np.tensordot(w, left, 1)
        covariance = (scatter + P * np.eye(P)) / (w.sum() + P)
    for found, expected in zip(normal.estimate(z, w), (mean, covariance), strict=True):
        assert_allclose(found, expected, atol=within)


def test_gaps_that_depend_on_another_column_leave_little_bias_in_the_mean():
    z = rows(20_000)[0]
    X = z.copy()
    X[z[:, 1] > 0.3, 0] = np.nan
    assert np.nanmean(X[:, 0]) < -0.3
    for sources, followers in ((ALL, ALL[:0]), (ALL[1:], ALL[:1])):
        fill = Fill.learn(X, np.ones(len(X)), sources, followers)
        assert fill.mean[0] == pytest.approx(0, abs=0.04)
        filled = fill.filled(X)[:, 0]
        doubt = fill.doubt(np.isnan(X), 1.0 * (ALL == 0))
        assert doubt.mean() == pytest.approx(np.mean((filled - z[:, 0]) ** 2), rel=0.06)


def test_the_doubt_of_a_follower_includes_that_of_its_sources():
    z, X = rows(20_000)
    fill, slopes = Fill.learn(X, np.ones(len(X)), ALL[1:], ALL[:1]), np.ones(P)
    both = np.isnan(X[:, :2]).all(axis=1)
    errors = (fill.filled(X) - z)[both] @ slopes
    assert fill.doubt(np.isnan(X), slopes)[both].mean() == pytest.approx(errors.var(), rel=0.15)


def test_a_follower_fills_nothing():
    X = rows()[1]
    other = np.column_stack([seeded(1).normal(size=len(X)), X[:, 1:]])
    one, two = (Fill.learn(t, np.ones(len(X)), ALL[1:], ALL[:1]).filled(t) for t in (X, other))
    assert_array_equal(one[:, 1:], two[:, 1:])


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_and_the_scale_of_the_weights_do_not_matter(unit):
    X, w = rows()[1], seeded(1).uniform(1, 3, 400)
    expected = Fill.learn(X, w, ALL[1:], ALL[:1]).filled(X)
    moved = unit * (X + 100)
    found = Fill.learn(moved, 1000 * w, ALL[1:], ALL[:1]).filled(moved)
    assert_allclose(found / unit - 100, expected, atol=1e-9)


def test_a_filled_value_stays_in_the_training_range():
    X = rows()[1]
    filled = Fill.learn(X, np.ones(400), ALL).filled(np.array([[np.nan, 1e6, 0, 0, 0]]))
    assert list(filled[0, :2]) == [np.nanmax(X[:, 0]), 1e6]


def test_columns_that_are_constant_or_never_observed():
    X = rows()[1]
    X[:, 0] = np.nan
    X[:, 1] = 0 * X[:, 1] + 7
    filled = Fill.learn(X, np.ones(400), ALL).filled(X)
    assert_array_equal(filled[:, :2], np.tile([0, 7], (400, 1)))
    assert_allclose(filled[:, 2:], Fill.learn(X[:, 2:], np.ones(400), ALL[:3]).filled(X[:, 2:]))


def test_in_wide_data_a_fill_reads_the_columns_in_use_and_their_neighbours():
    p = 2 * MAX_SOURCES
    X = seeded().normal(size=(300, p))
    X[:, [50, 60]] += X[:, [7]]
    allowed = np.arange(p) != 60
    fill = learn_fill(X, np.ones(300), np.arange(p), allowed, np.array([7, 3]))
    assert {3, 7, 50} <= set(fill.sources)
    assert len(fill.sources) < 6
    assert list(fill.followers) == [60]
    assert len(learn_fill(X, np.ones(300), np.arange(p), allowed, np.arange(p)).sources) == 200
