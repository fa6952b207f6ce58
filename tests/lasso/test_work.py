"""Counts of the solver's work, which stand in for times."""

from unittest.mock import Mock

import numpy as np
import pytest

from fairm_stats import datasets, erm, fairm
from fairm_stats.lasso import quadratic, solver
from tests.numerical import frame, regression


def spy_on(monkeypatch, name):
    spy = Mock(wraps=getattr(solver, name))
    monkeypatch.setattr(solver, name, spy)
    return spy


@pytest.mark.parametrize("seed", range(5))
def test_independent_columns_need_no_active_set_method(seed, monkeypatch):
    fallback = spy_on(monkeypatch, "_active_set")
    assert fairm("y ~ .", datasets.simulate(design=1, n_envs=12, rng=seed).data, "e").selected
    assert not fallback.called


def test_nearly_collinear_columns_do(monkeypatch):
    fallback = spy_on(monkeypatch, "_active_set")
    assert erm("y ~ .", frame(*regression(200, 30, correlation=0.9999)), "e").converged
    assert fallback.called


@pytest.mark.parametrize("keep", [[], ["x5", "x200"]])
@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_folds_solved_one_at_a_time_give_the_same_fit_from_less(keep, correlation, monkeypatch):
    data = frame(*regression(400, 300, correlation=correlation))
    calls = spy_on(monkeypatch, "_celer")

    def fit_and_cells(limit):
        monkeypatch.setattr(quadratic, "_SOLVED_TOGETHER", limit)
        calls.reset_mock()
        res = erm("y ~ .", data, "e", keep=keep)
        return res, sum(call.args[0].size for call in calls.call_args_list)

    alone, fewer = fit_and_cells(0)
    together, more = fit_and_cells(300)
    assert alone.selected == together.selected != []
    assert alone.tuning.loc["alpha", "value"] == together.tuning.loc["alpha", "value"]
    np.testing.assert_allclose(alone.params, together.params, atol=1e-6)
    assert fewer < more
