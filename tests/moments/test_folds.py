import numpy as np
import pytest

from fairm_stats.moments.folds import folds_by_position, folds_by_rank
from fairm_stats.moments.sample import Sample
from tests.numerical import seeded


def folds(X, y, stratified=False, **more):
    return folds_by_rank(Sample(X, X[:, :0], y, np.zeros(len(y), int), **more), 1, stratified)


def test_every_run_of_five_rows_covers_the_folds():
    runs = folds_by_position(np.arange(1000), 2**61).reshape(-1, 5)
    assert (np.sort(runs, axis=1) == np.arange(5)).all()


def test_folds_do_not_follow_a_period_of_five_in_the_rows():
    every_fifth = folds_by_position(np.arange(0, 25_000, 5), 7)
    np.testing.assert_allclose(np.bincount(every_fifth), 1000, rtol=0.15)


def test_a_chunk_gets_the_folds_that_its_rows_have_in_the_whole():
    whole = folds_by_position(np.arange(100), 3)
    assert list(folds_by_position(np.arange(37, 62), 3)) == list(whole[37:62])
    assert list(folds_by_position(np.arange(100), 4)) != list(whole)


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
