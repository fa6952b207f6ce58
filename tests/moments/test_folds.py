import numpy as np
import pytest
from scipy import stats

from fairm_stats import erm
from fairm_stats.moments.folds import folds_by_rank, lots_by_content
from fairm_stats.moments.sample import Sample
from fairm_stats.results.base import record_of
from tests.helpers import sites
from tests.numerical import seeded


def folds(X, y, stratified=False, **more):
    return folds_by_rank(Sample(X, X[:, :0], y, np.zeros(len(y), int), **more), 1, stratified)


def rows(X):
    return Sample(X, X[:, :0], X[:, 0].copy(), np.zeros(len(X), int))


def test_a_row_has_its_fold_and_its_draw_wherever_it_stands_and_however_it_is_rounded():
    X = seeded().normal(size=(5000, 3)).round(3)
    some = seeded().permutation(5000)[:500]
    for whole, rounded, reseeded in zip(
        lots_by_content(rows(X), 3),
        lots_by_content(rows(X[some] * (1 + 2e-16) + 1e-17), 3),
        lots_by_content(rows(X), 2**61),
        strict=True,
    ):
        assert (rounded == whole[some]).all()
        assert (reseeded != whole).mean() > 0.7
    np.testing.assert_allclose(np.bincount(lots_by_content(rows(X), 3).fold), 1000, rtol=0.12)
    assert stats.kstest(lots_by_content(rows(X), 3).draw, "uniform").pvalue > 1e-3


def test_equal_rows_take_the_folds_in_turn_and_are_drawn_independently():
    X = np.tile([[0.0], [1.0]], (500, 1))
    assert list(np.bincount(lots_by_content(rows(X), 3).fold[::2])) == [100] * 5
    assert stats.kstest(lots_by_content(rows(X), 3).draw, "uniform").pvalue > 1e-3


def test_rare_events_are_spread_over_the_folds():
    y = seeded().permutation(np.arange(200) < 10)
    assert list(np.bincount(folds(seeded(1).normal(size=(200, 2)), 1.0 * y, True)[y])) == [2] * 5


@pytest.mark.parametrize("respond", [np.asarray, np.round, lambda y: 1.0 * (y > np.median(y))])
def test_folds_follow_the_rows_whatever_their_order_units_or_columns(respond):
    rng = seeded()
    X, order = rng.normal(size=(300, 4)), rng.permutation(300)
    y = respond(X[:, 0] + rng.normal(size=300))
    expected = folds(X, y)
    assert list(np.bincount(expected)) == [60] * 5
    assert list(folds(X[order], y[order])) == list(expected[order])
    assert list(folds(X[:, ::-1] * [1e6, -1, 2.54, 1] + 32, 7 - 3 * y)) == list(expected)


@pytest.mark.parametrize("respond", [np.asarray, np.sign])
def test_copies_of_a_row_share_a_fold(respond):
    X = seeded().normal(size=(100, 3))
    found = folds(np.tile(X, (4, 1)), np.tile(respond(X.sum(axis=1)), 4)).reshape(4, 100)
    assert (found == found[0]).all()
    assert list(np.bincount(found[0])) == [20] * 5


def test_rows_that_discrete_data_repeats_by_chance_are_spread():
    rng = seeded()
    X = rng.integers(2, size=(2000, 4)).astype(float)
    y = 1.0 * (rng.random(2000) < 0.2 + 0.5 * X[:, 0])
    assert set(folds(X, y, True)[X.all(axis=1) & (y == 1)]) == set(range(5))


def test_a_cluster_shares_a_fold_whatever_its_name():
    X, person = seeded().normal(size=(200, 2)), np.arange(200) % 40
    found = folds(X, X[:, 0] ** 2, cluster=person)
    assert (found.reshape(5, 40) == found[:40]).all()
    assert list(np.bincount(found)) == [40] * 5
    assert list(folds(X, X[:, 0] ** 2, cluster=39 - person)) == list(found)


def test_a_binary_fit_has_as_many_events_in_each_fold():
    data = sites("binomial").assign(y=lambda d: d.index % 48 == 0)
    moments = record_of(erm("y ~ x", data, "e", family="binomial")).training.problem.lasso.moments
    assert list(np.bincount(moments.fold, moments.y)) == [5] * 5
