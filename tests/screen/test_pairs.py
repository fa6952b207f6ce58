from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from fairm_stats.screen.findings import pair_tests
from fairm_stats.screen.pairs import explain_conflict, screen_pairs
from fairm_stats.screen.terms import Terms
from tests.numerical import environments, moments_of, seeded
from tests.screen.tables import moments_for_screen, terms_for


def planted(n, p, pairs):
    """Return columns in which `pairs` are correlated, with a sign that flips in environment 2."""
    rng, env = seeded(), environments(n, n, n)
    X = rng.normal(size=(len(env), p))
    for j, k in pairs:
        X[:, k] = np.where(env == 2, -0.8, 0.8) * X[:, j] + 0.6 * X[:, k]
    moments = moments_of(X, rng.normal(size=len(env)), env, np.arange(len(env)) % 5)
    return X, env, moments, pair_tests(moments, np.arange(p), 1e-3)


@pytest.mark.parametrize("p", [6, 40, 1100])
def test_exactly_the_planted_pairs_conflict_however_many_columns_there_are(p):
    pairs = [(0, p - 1), (1, p // 2), (2, 4)]
    _, _, moments, tests = planted(200, p, pairs)
    terms = Terms.find(moments, np.arange(p), np.arange(0), twins=False)
    conflicts = screen_pairs(moments, terms, np.arange(p), tests)
    assert (conflicts == conflicts.T).all()
    assert list(zip(*np.nonzero(np.triu(conflicts)), strict=True)) == pairs


def test_pair_statistics_equal_a_direct_loop():
    X, env, moments, tests = planted(60, 6, [])
    z = stats.zscore(X)
    for j, k in combinations(range(6), 2):
        u = z[:, j] * z[:, k]
        gaps = np.array([u[env == e].mean() for e in range(3)]) - u.mean()
        found = explain_conflict(moments, np.array([j]), np.array([k]), tests)
        assert found.statistic == pytest.approx(60 * gaps @ gaps / u.var())
        assert found.env == np.abs(gaps).argmax()
        assert found.higher == (gaps[found.env] > 0)


def test_a_conflict_names_the_partner_and_the_odd_environment():
    _, _, moments, tests = planted(200, 6, [(1, 4)])
    found = explain_conflict(moments, np.array([4]), np.arange(6), tests)
    assert (found.fails, found.partner, found.env, found.higher) == (True, 1, 2, False)


def conflicts_of(X, env, y=None):
    moments = moments_for_screen(X, np.arange(len(env)) if y is None else y, env)
    columns = np.arange(X.shape[1])
    terms = terms_for(moments, columns)
    return screen_pairs(moments, terms, columns, pair_tests(moments, columns, 1e-3))


def test_a_column_may_conflict_with_more_partners_than_are_confirmed():
    rng, env = seeded(), environments(300, 300)
    X = rng.normal(size=(len(env), 30)) + 2 * rng.normal(size=(len(env), 1))
    X[:, 0] *= (-1) ** env
    assert conflicts_of(X, env, y=X[:, 0])[0, 1:].all()


def test_the_order_of_columns_does_not_decide_which_pairs_conflict():
    rng, env = seeded(), environments(300, 300, 5)
    X = rng.normal(size=(len(env), 30))
    X[:, :29] += 2 * rng.normal(size=(len(env), 1))
    X[:, 0] *= (-1) ** env
    X[-1, [0, 29]] = 10, 12  # a false alarm, weaker than the first column's true conflicts
    conflicts = conflicts_of(X, env, y=X[:, 0])
    assert (conflicts_of(X[:, ::-1], env, y=X[:, 0])[::-1, ::-1] == conflicts).all()


def test_a_constant_product_is_no_conflict_and_hides_none():
    env, sign = environments(64, 64), np.tile([1.0, -1], 64)
    X = np.column_stack([sign, -sign, sign * (-1) ** env + 0.3 * seeded().normal(size=128)])
    assert list(conflicts_of(X, env, y=sign)[0]) == [False, False, True]
