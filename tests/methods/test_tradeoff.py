"""Which terms are in play, and how a set of them is weighed."""

import numpy as np
import pytest

from fairm_stats.methods import proxies
from fairm_stats.methods.tradeoff import Tradeoff
from tests.methods.worlds import ENV, training
from tests.numerical import frame, respond, seeded


def tradeoff(X, y, **options):
    fitted = training(frame(X, y, ENV), **options)
    return Tradeoff.of(fitted.problem, fitted.selection.screened, fitted.problem.terms.usable)


def shifted(p, failing):
    """Return columns of which the last few are shifted."""
    X = seeded().normal(size=(len(ENV), p))
    X[:, p - failing :] += seeded(1).choice([-1, 1], failing) * (ENV[:, None] - 1.5) / 3
    return X


def noise():
    return seeded(2).normal(size=len(ENV))


def test_few_terms_are_all_in_play():
    X = shifted(10, 1)
    assert tradeoff(X, X[:, 0] + noise(), alpha=0.3).in_play.all()


def test_of_many_terms_those_in_use_and_all_of_a_few_that_failed_are_in_play():
    X = shifted(40, 2)
    assert list(np.flatnonzero(tradeoff(X, X[:, 0] + noise(), alpha=0.3).in_play)) == [0, 38, 39]


def test_of_many_terms_that_failed_the_30_heaviest_are_in_play():
    X = shifted(36, 35)
    y = X @ np.r_[5, [0.3] * 5, [1] * 30] + noise()
    assert list(np.flatnonzero(tradeoff(X, y, alpha=0.01).further)) == list(range(6, 36))


def test_counts_with_a_strong_cause_that_is_spread_differently_have_no_drift():
    X = shifted(2, 1)
    X[:, 1] *= 0.3 + 0.4 * ENV
    y = respond("poisson", 0.3 * X[:, 0] + X[:, 1], seeded(2))
    assert not tradeoff(X, y, family="poisson").wide_drifts


def balance_of_base(found):
    return found.balance(found.drift(found.base))


def test_a_cost_that_chance_explains_is_none():
    X, e = shifted(2, 1), noise()
    design = np.column_stack([np.ones(len(ENV)), X])
    e -= design @ np.linalg.lstsq(design, e, rcond=None)[0]
    slope = 2 * e.std() / (X[:, 1].std() * np.sqrt(len(ENV)))  # two standard errors
    balance = balance_of_base(tradeoff(X, X[:, 0] + slope * X[:, 1] + e))
    assert balance.cost == pytest.approx((2**2 - 2) / len(ENV), rel=0.1)
    assert (balance.break_even, balance.explains) == (1, 1)


def test_needless_terms_cost_nothing_where_classes_are_separable():
    X = shifted(11, 10)
    X[:, 0] += 0.2 * np.sign(X[:, 0])
    found = tradeoff(X, X[:, 0] > 0, family="binomial", alpha=0.01).about_pooled
    assert abs(balance_of_base(found).cost) < 0.002


def test_the_gain_that_a_set_shares_in_is_that_over_the_kept_terms():
    X = shifted(3, 1)
    y = 5 * X[:, 0] + X[:, 1] + X[:, 2] / X[:, 2].std() + noise()
    assert balance_of_base(tradeoff(X, y, keep="x0")).explains == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("rows", "p", "all_in_play"), [(1, 10, True), (1, 70, False), (16, 30, False)]
)
def test_the_search_for_proxies_takes_all_terms_only_if_they_are_few(rows, p, all_in_play):
    X = shifted(p, 1)
    fitted = training(frame(X, X[:, 0] + noise() / 10, ENV)[::rows], alpha=0.3)
    failed = np.arange(p) == p - 1
    found = proxies._in_play(fitted.problem, fitted.selection, failed)
    assert list(np.flatnonzero(found)) == (list(range(p)) if all_in_play else [0, p - 1])


def test_the_widest_term_gives_way_where_memory_is_short(monkeypatch):
    X = shifted(2, 1)
    problem = training(frame(X, noise(), ENV, g=np.tile(list("abcdefgh"), 200))).problem
    monkeypatch.setattr(proxies, "_MAX_CELLS", 100)
    assert list(proxies._within_memory(problem, problem.terms.usable)) == [True, True, False]
