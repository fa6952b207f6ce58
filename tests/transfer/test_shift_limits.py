"""The limits of the check of new data, against exact limits and the rate of false alarms."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fairm_stats.lasso.path import Fit
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.moments.moments import from_rows
from fairm_stats.moments.sample import Sample
from fairm_stats.transfer.shift import CORRELATION, MEAN, SPREAD, benchmarks, departures
from tests.numerical import environments, seeded

SHARES = np.array([0.02, 0.02, 0.01])  # of false alarms, for means, spreads and correlations


def trained(envs, slopes=None, terms=None, **of_rows):
    """Summarise environments, each an array whose columns are all in use unless `slopes` differ."""
    X, env = np.vstack(envs), environments(*map(len, envs))
    rows, columns = np.arange(len(X)), np.arange(X.shape[1])
    moments = from_rows(Sample(X, X[:, :0], 1.0 * rows, env, **of_rows), rows % N_FOLDS)
    fit = Fit(np.ones(len(columns)) if slopes is None else slopes, 0.0)
    return benchmarks(
        moments, SimpleNamespace(of=columns if terms is None else terms), fit, columns
    )


def checked(known, X, weights=None, cluster=None, samples=1):
    return departures(known, X, np.ones(len(X)) if weights is None else weights, cluster, samples)


def flags(known, X):
    values, reach = checked(known, X)
    return np.abs(values - known.usual) > reach


def false_alarms(draw, n, p, samples=1):
    """Return the share of samples of n rows that each kind flags, if no environment differs."""
    rng = seeded()
    known = trained(list(draw(rng, (12, 3000, p))))
    z = (draw(rng, (10_000, n, p)) - known.centre) / known.scale
    compared, reach = checked(known, draw(rng, (n, p)), samples=samples)

    means, spreads = z.mean(axis=1), z.std(axis=1, ddof=1)
    z = (z - means[:, None]) / spreads[:, None]
    j, k = known.first, known.second
    r = np.where(j == k, 0, (z.transpose(0, 2, 1) @ z)[:, j, k] / (n - 1))
    values = np.choose(known.kind, [means[:, j], np.log(spreads)[:, j], np.arctanh(r)])
    flagged = (np.abs(values - known.usual) > reach) & np.isfinite(compared)
    return np.array([flagged[:, known.kind == kind].any(axis=1).mean() for kind in range(3)])


def normal(rng, shape):
    return rng.normal(size=shape)


def heavy_together(rng, shape):
    return rng.normal(size=shape) * np.where(rng.random((*shape[:-1], 1)) < 0.1, 4, 1)


def two_humps(rng, shape):
    return rng.choice([-1, 1], shape) + rng.normal(0, 0.05, shape)


def one_or_the_other(rng, shape):
    return rng.normal(size=shape) * (rng.integers(2, size=(*shape[:-1], 1)) == [0, 1])


@pytest.mark.parametrize(
    ("draw", "n", "p", "kind"),
    [
        (normal, 50, 4, MEAN),
        (normal, 4, 1, SPREAD),
        (normal, 25, 2, SPREAD),
        (normal, 6, 2, CORRELATION),
        (normal, 27, 3, CORRELATION),
        (heavy_together, 3, 2, MEAN),
        (heavy_together, 100, 2, SPREAD),
        (heavy_together, 100, 2, CORRELATION),
        (two_humps, 12, 1, SPREAD),
        (one_or_the_other, 50, 2, CORRELATION),
    ],
)
def test_each_kind_keeps_to_its_share_of_false_alarms(draw, n, p, kind):
    assert false_alarms(draw, n, p)[kind] < 1.2 * SHARES[kind]


def test_several_new_samples_share_the_false_alarms():
    assert false_alarms(normal, 50, 1, samples=10)[MEAN] < 2 * SHARES[MEAN] / 10


def test_a_large_sample_has_students_prediction_limits_for_its_mean():
    rng = seeded()
    envs = [rng.normal(mean, 1, (200, 1)) for mean in (0, 1, 3, 4)]
    known, means = trained(envs), [env.mean() for env in envs]
    expected = stats.t(3).isf(SHARES[MEAN] / 2) * np.std(means, ddof=1) * np.sqrt(1 + 1 / 4)
    reach = checked(known, rng.normal(size=(10_000, 1))).reach[0]
    assert reach * known.scale[0] == pytest.approx(expected, rel=1e-3)


def test_the_statistics_are_the_samples_own():
    rng = seeded()
    known, X = trained(list(rng.normal(size=(4, 100, 2)))), rng.normal(size=(40, 2))
    means, spreads, fisher = np.split(checked(known, X).values, [2, 4])
    assert_allclose(known.centre + known.scale * means, X.mean(axis=0))
    assert_allclose(known.scale * np.exp(spreads), X.std(axis=0, ddof=1))
    assert_allclose(np.tanh(fisher), np.corrcoef(X.T)[0, 1])


def test_three_environments_show_a_shift_by_borrowing_from_the_other_columns():
    X = seeded().normal(size=(500, 4))
    assert flags(trained([X - 1, X, X + 1]), X + np.array([8, 0, 0, 0]))[0]


def test_a_column_that_differs_more_than_the_others_keeps_its_own_variance():
    X, step = seeded().normal(size=(500, 4)), np.array([1, 0, 0, 0])
    known = trained([X - step, X, X + step])
    assert known.variance[0] * known.scale[0] ** 2 == pytest.approx(1 + 1 / 3)


def test_small_environments_that_agree_by_chance_do_not_narrow_the_limits():
    X = stats.norm.ppf((np.arange(30) + 0.5) / 30)[:, None] + 0.2  # one standard error out
    assert not flags(trained([X] * 4), seeded().normal(size=(5000, 1))).any()


def pairs(known):
    paired = known.kind == CORRELATION
    return set(zip(known.first[paired].tolist(), known.second[paired].tolist(), strict=True))


def test_pairs_are_of_the_20_heaviest_columns_and_of_different_terms():
    envs, columns = list(seeded().normal(size=(3, 50, 24))), np.arange(24)
    known = trained(envs, slopes=1.0 + columns, terms=columns // 2)
    assert pairs(known) == {(j, k) for k in range(4, 24) for j in range(4, k) if j // 2 != k // 2}
    assert not pairs(trained(envs, slopes=np.zeros(24)))


def test_a_rare_level_that_is_absent_by_chance_is_not_flagged():
    known = trained(list(1.0 * (seeded().random((6, 500, 1)) < 0.1)))
    assert not flags(known, np.zeros((30, 1))).any()


def test_a_constant_column_is_flagged_for_its_spread_and_has_no_correlation():
    envs = seeded().normal(size=(5, 200, 2))
    known = trained(list(envs))
    X = np.column_stack([envs[0, :64, 0], np.full(64, known.centre[1])])
    assert flags(known, X).tolist() == [False, False, False, True, False]
    assert np.isnan(checked(known, X).values[known.kind == CORRELATION])


def test_columns_that_are_multiples_of_each_other_are_still_compared():
    envs = seeded().normal(size=(6, 200, 1)) * [1, 2.54]
    known = trained(list(envs[:5]))
    assert not flags(known, envs[5])[-1]
    assert flags(known, envs[5] * [1, -1])[-1]


@pytest.mark.parametrize("odd", [np.zeros((200, 1)), np.array([[0.0], [0.01]])])
def test_a_constant_or_tiny_training_environment_does_not_hide_a_wrong_unit(odd):
    envs = seeded().normal(size=(6, 200, 1))
    assert flags(trained([*envs[:5], odd]), 2.54 * envs[5])[SPREAD]


def padded(X):
    """Return the rows followed by as many of nonsense, and weights that ignore those."""
    return np.vstack([X, 5 + X**3]), np.repeat([1, 1e-12], len(X))


def test_new_rows_without_weight_change_nothing():
    envs = seeded().normal(size=(5, 60, 2))
    known = trained(list(envs[:4]))
    assert_allclose(checked(known, *padded(envs[4])), checked(known, envs[4]), atol=1e-6)


def test_training_rows_without_weight_change_nothing():
    X = seeded().normal(size=(60, 2))
    more, weights = padded(X)
    found, expected = trained([more] * 4, weights=np.tile(weights, 4)), trained([X] * 4)
    for name in ("usual", "variance", "per_row"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)


@pytest.mark.parametrize("old_file", [False, True])
def test_copies_in_a_cluster_narrow_no_limit(old_file):
    X, new = seeded().normal(size=(2, 60, 2))
    known = trained([X.repeat(5, axis=0)] * 4, cluster=np.arange(1200) // 5)
    if old_file:
        known = replace(known, within_cluster=None)
    reach = checked(known, new.repeat(5, axis=0), cluster=np.arange(300) // 5).reach
    assert_allclose(reach, checked(trained([X] * 4), new).reach, rtol=1e-6)


def test_rows_drawn_from_partitions_give_the_limits_of_all_that_they_stand_for():
    X, copies = seeded().normal(size=(60, 2)), np.full(240, 5.0)
    drawn = trained([X] * 4, weights=copies, copies=copies)
    assert_allclose(drawn.variance, trained([X.repeat(5, axis=0)] * 4).variance)


def test_clusters_of_unrelated_rows_widen_no_limit_much():
    envs, cluster = seeded().normal(size=(5, 400, 2)), np.arange(1600) // 10
    reach = checked(trained([envs[0]] * 4, cluster=cluster), envs[4], cluster=cluster[:400]).reach
    assert (reach < 1.4 * checked(trained([envs[0]] * 4), envs[4]).reach).all()


def test_five_people_can_show_too_wide_a_spread_but_not_too_narrow_a_one():
    people = seeded().normal(size=(4, 50, 1)).repeat(10, axis=1)
    known = trained(list(people), cluster=np.arange(2000) // 10)
    wide, narrow = (
        checked(known, factor * people[0, :50], cluster=np.arange(50) // 10)
        for factor in (100, 0.01)
    )
    assert wide.values[SPREAD] - known.usual[SPREAD] > wide.reach[SPREAD]
    assert np.isnan(narrow.values[SPREAD])
