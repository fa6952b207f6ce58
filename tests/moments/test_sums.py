from functools import reduce
from operator import add

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairm_stats.moments.sums import Scaling, Sums, group_sums
from tests.numerical import environments, seeded

# Most chunks lack an environment, and one is a single row.
CHUNKS = [slice(0, 1), slice(1, 70), slice(70, 260), slice(260, 300)]
ENV = environments(100, 150, 50)


def merged_scaling(table):
    return reduce(add, (Scaling.of(table[rows], ENV[rows], 3) for rows in CHUNKS))


@pytest.mark.parametrize(("offset", "tol"), [(0, 1e-12), (1e9, 1e-6)])
def test_merged_scaling_equal_those_of_the_whole(offset, tol):
    table = offset + seeded().normal(size=(300, 4)) + ENV[:, None]
    small, scaling = table - offset, merged_scaling(table)
    assert list(scaling.sizes) == [100, 150, 50]
    assert_allclose(scaling.mean - offset, small.mean(axis=0), rtol=0, atol=tol)
    assert_allclose(scaling.variance, small.var(axis=0), rtol=tol)
    assert_allclose([scaling.low, scaling.high], [table.min(axis=0), table.max(axis=0)], rtol=0)
    by_env = [small[e == ENV, -1].mean() for e in range(3)]
    assert_allclose(scaling.response_means - offset, by_env, rtol=0, atol=tol)
    assert not scaling.constant.any()


@pytest.mark.parametrize(("offset", "tol"), [(0, 1e-12), (1e9, 1e-6)])
def test_merged_sums_equal_direct_products(offset, tol):
    table, fold = offset + seeded().normal(size=(300, 4)), seeded(1).integers(5, size=300)
    scaling, small = merged_scaling(table), table - offset
    sums = reduce(add, (Sums.over([table[r]], ENV[r], fold[r], scaling) for r in CHUNKS))
    z = (small - small.mean(axis=0)) / small.std(axis=0)
    for group, totals, grams in [
        (ENV, sums.env_sums, sums.env_grams),
        (fold, sums.fold_sums, sums.fold_grams),
    ]:
        parts = [z[group == g] for g in np.unique(group)]
        assert_allclose(totals[:, :4], [part.sum(axis=0) for part in parts], atol=300 * tol)
        assert_allclose(grams[:, :4, :4], [part.T @ part for part in parts], atol=300 * tol)
    assert_allclose(sums.square_gram[:4, :4], (z**2).T @ z**2, rtol=10 * tol)


def test_a_column_that_varies_by_rounding_alone_is_constant():
    table = np.column_stack([np.where(ENV, 0.3, 0.1 + 0.2), 0 * ENV, 1e-30 * ENV, ENV])
    scaling = merged_scaling(table)
    assert list(scaling.constant) == [True, True, False, False]
    assert not scaling.standardise(table, ENV)[:, :2].any()


@pytest.mark.parametrize("n_groups", [3, 200])
def test_group_sums(n_groups):
    values, group = seeded().normal(size=(150, 2)), seeded(1).integers(n_groups, size=150)
    expected = [values[group == g].sum(axis=0) for g in range(n_groups)]
    assert_allclose(group_sums(values, group, n_groups), expected, atol=1e-12)
