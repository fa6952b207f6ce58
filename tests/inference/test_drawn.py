"""Inference from a small sample of a Dask frame's rows, against that from all of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairm_stats import erm
from fairm_stats.inference import drawn
from fairm_stats.inference.pooling import _half_squares, error_of_pooling
from fairm_stats.inference.unshrunk import unshrunk_step
from fairm_stats.moments import partitions
from tests.numerical import frame, respond, seeded

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


def draw(family, p, sites, differ=0.0, n=4000):
    rng = seeded()
    X = rng.normal(size=(n, p))
    env = np.arange(n) % sites
    level, slope = differ * rng.normal(size=(2, sites))[:, env]
    return frame(X, respond(family, level + (0.6 + slope) * X[:, 0] - 0.4 * X[:, 1], rng), env)


@pytest.fixture
def both(monkeypatch):
    """Fit from a sample of about so many rows, and in memory."""

    def fit(data, rows, **options):
        monkeypatch.setattr(partitions, "_SAMPLE_CELLS", rows * data.shape[1])
        with dask.config.set(scheduler="synchronous"):
            return [erm("y ~ .", d, "e", **options) for d in (dd.from_pandas(data, 1), data)]

    return fit


def step_of(res):
    training = res._record.training
    return unshrunk_step(training.problem.lasso, training.fit, training.allowed).step


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_estimates_and_their_variance_between_sites_are_those_of_all_rows(both, family):
    lazy, eager = both(draw(family, 3, 5, differ=0.25), 300, family=family, alpha=0.1)
    assert_allclose(lazy.debiased.params, eager.debiased.params, atol=1e-3)
    assert lazy.bse["x0"] == pytest.approx(eager.bse["x0"], rel=0.03)


def test_the_error_of_pooling_is_summed_over_all_rows(both):
    fits = both(draw("poisson", 3, 5, differ=0.5), 300, family="poisson", alpha=0.1)
    lazy, eager = map(step_of, fits)
    a, b, c = _half_squares(lazy)[:, eager.lasso.moments.env]
    table = eager.lasso.table(eager.columns)
    eta = table @ lazy.start
    expected = (np.exp(eta) * (a + b * eta + c * eta**2)) @ table
    assert_allclose(error_of_pooling(lazy) @ lazy.matched_table, expected, rtol=1e-6)


def test_the_dispersion_of_a_sample_is_that_of_one_row(both):
    lazy, _ = both(draw("gaussian", 3, 2), 300, alpha=0.01)
    assert step_of(lazy).dispersion == pytest.approx(1, abs=0.35)


def test_a_site_with_fewer_drawn_rows_than_columns_keeps_its_rows():
    """A root of its singular Gram matrix would project away 7/10 of its information."""
    rng = seeded()
    table = rng.choice([-1.0, 1], size=(3, 10))
    exact = drawn.ExactSums(3 * np.eye(10)[None], np.zeros((1, 10)))
    moved, _ = drawn.matched(table, rng.normal(size=3), np.zeros(3, dtype=int), exact)
    assert (moved**2).sum() == pytest.approx(np.trace(exact.grams[0]))


def test_away_from_the_anchor_the_gradient_is_that_of_all_rows_to_first_order(both):
    lazy, eager = map(step_of, both(draw("binomial", 3, 4), 200, family="binomial", alpha=0.02))
    start = lazy.anchor.point + 0.02

    def weighted(step):
        moments = step.lasso.moments
        table = step.lasso.table(step.columns)
        rows = step.lasso.family.linearise(moments.y, table @ start)
        root = np.sqrt(moments.mass * rows.information)
        return table * root[:, None], rows.residuals * root

    found = drawn.exact_sums(lazy.lasso, lazy.columns, start, lazy.anchor, *weighted(lazy))
    table, r = weighted(eager)
    env = eager.lasso.moments.env
    expected = np.array([r[env == e] @ table[env == e] for e in range(4)])
    first_order = np.abs(lazy.anchor.missing_hessians.sum(axis=2) * 0.02).max()
    assert_allclose(found.gradients, expected, atol=0.1 * first_order)
