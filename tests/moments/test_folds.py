import numpy as np

from fairm_stats.moments.folds import assign_folds, stratified_folds
from tests.numerical import seeded


def test_every_run_of_five_rows_covers_the_folds():
    runs = assign_folds(np.arange(1000), 2**61).reshape(-1, 5)
    assert (np.sort(runs, axis=1) == np.arange(5)).all()


def test_folds_do_not_follow_a_period_of_five_in_the_rows():
    every_fifth = assign_folds(np.arange(0, 25_000, 5), 7)
    np.testing.assert_allclose(np.bincount(every_fifth), 1000, rtol=0.15)


def test_a_chunk_gets_the_folds_that_its_rows_have_in_the_whole():
    whole = assign_folds(np.arange(100), 3)
    assert list(assign_folds(np.arange(37, 62), 3)) == list(whole[37:62])
    assert list(assign_folds(np.arange(100), 4)) != list(whole)


def test_rare_events_are_spread_over_the_folds():
    y = seeded().permutation(np.arange(200) < 10)
    assert list(np.bincount(stratified_folds(y, 1)[y])) == [2] * 5
