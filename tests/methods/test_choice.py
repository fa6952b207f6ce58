"""When the default takes the strict fit, and when the Lasso on all but the proxies."""

from types import SimpleNamespace

import numpy as np
import pytest

from fairm_stats import erm, fairm
from fairm_stats.methods.auto import SHIFT, _is_sound, _is_trusted
from fairm_stats.methods.tradeoff import Balance, Tradeoff
from tests.helpers import hospitals
from tests.methods.worlds import ENV, World, training
from tests.numerical import frame, seeded

# In each world, the other choice has the larger error where the effects of y differ more.
STRICT = {
    "a shifted effect hides behind levels": World(2, 0, level=1, link=(0, 1), offset=1),
}
WIDER = {
    "the invariant set explains little": World(
        0.3, 0, shift=0.5, link=(1, 0.2), second=(1, 0.2), offset=0.5, noise=25
    ),
    "no proxy was left out": World(level=1, link=(0.5, 0.2), noise=25),
    "it has little of the gain": World(0.3, 0, level=0.5, link=(0, 1), second=(1, 0.2)),
    "it has over twice the error": World(2, link=(4, 0.2), noise=25),
    "it lacks a shifted cause": World(2, 0.5, shift=1, link=(0, 1)),
}


def mostly_strict(world):
    fits = [fairm("y ~ .", world.draw(stream), "e", sig_level=1e-4) for stream in range(7)]
    return sum(res.stability == "invariant" for res in fits) >= 4


@pytest.mark.parametrize("case", STRICT)
def test_it_takes_the_strict_fit_where(case):
    assert mostly_strict(STRICT[case])


@pytest.mark.parametrize("case", WIDER)
def test_it_takes_the_wider_fit_where(case):
    assert not mostly_strict(WIDER[case])


REPAYS = Balance(drift=0, cost=2, break_even=2, explains=0.8)
CLOSE = Balance(drift=0, cost=0.5, break_even=np.inf, explains=0.8)
COSTLY = Balance(drift=0, cost=2, break_even=np.inf, explains=0.8)


@pytest.mark.parametrize(
    ("overall", "explained", "sound"),
    [
        pytest.param(REPAYS, 0.4, True, id="repays"),
        pytest.param(REPAYS._replace(drift=0.1), 0.4, False, id="repays but drifts"),
        pytest.param(REPAYS._replace(explains=0.4), 0.4, False, id="repays but is weak"),
        pytest.param(CLOSE, 0.6, True, id="close"),
        pytest.param(CLOSE, 0.4, False, id="close but explains little"),
        pytest.param(CLOSE._replace(drift=0.1), 0.6, False, id="close but drifts"),
        pytest.param(COSTLY, 0.6, False, id="over twice the error"),
    ],
)
def test_where_own_levels_do_not_help_it_follows_the_manual(overall, explained, sound):
    """These conditions decide too seldom for any one world to show them."""
    balances = {False: overall, True: COSTLY}
    tradeoff = SimpleNamespace(
        problem=SimpleNamespace(lasso=SimpleNamespace(explained=lambda _: explained)),
        residual_p_value=0.5,
        base=None,
        drift=lambda _: None,
        balance=lambda _, within=False: balances[within],
    )
    assert _is_sound(tradeoff, SimpleNamespace(fit=None), SHIFT) == sound


def test_where_every_term_passes_the_fit_is_strict_even_if_the_noise_varies():
    rng = seeded()
    X = rng.normal(size=(len(ENV), 3))
    data = frame(X, X[:, 0] + (1 + ENV / 4) * rng.normal(size=len(ENV)), ENV)
    assert fairm("y ~ .", data, "e", sig_level=1e-6).stability == "invariant"


def test_a_shift_of_1_pools_even_where_every_term_passes():
    data = World().draw()
    res = fairm("y ~ .", data, "e", sig_level=1e-6, shift=1)
    assert res.stability == "pooled"
    assert res.params.equals(erm("y ~ .", data, "e").params)


def test_a_fit_that_holds_a_proxy_is_not_called_stable_though_nothing_drifts(monkeypatch):
    monkeypatch.setattr("fairm_stats.methods.tradeoff.Tradeoff.wide_drifts", False)
    assert fairm("y ~ .", hospitals(), "e", keep="s").stability == "pooled"


def test_a_pruned_fit_is_not_relaxed():
    data = World(level=1, shift=1, link=(0, 1), noise=25).draw()
    res = fairm("y ~ .", data, "e", sig_level=1e-4)
    assert res.stability == "pruned"
    assert "relaxation" not in res.tuning.index


def framed(seed, agreements):
    """A binary y, ten causes, and forty nearly equal columns that are lit when a flag is."""
    rng, env = seeded(seed), np.repeat([0, 1], 1000)
    y = rng.integers(2, size=len(env))
    lit = np.where(rng.random(len(env)) < np.take(agreements, env), y, 1 - y)
    causes = 1.5 * y[:, None] + rng.normal(size=(len(env), 10))
    copies = lit[:, None] + rng.normal(0, 0.05, (len(env), 40))
    return frame(np.column_stack([causes, copies]), y, env)


def test_a_strict_fit_that_costs_nothing_is_trusted_if_a_link_fails_by_far():
    def is_trusted(data):
        fitted = training(data, sig_level=0.05, family="binomial")
        terms = fitted.problem.terms
        tradeoff = Tradeoff.of(fitted.problem, fitted.selection.winner, terms.usable)
        return _is_trusted(tradeoff, terms.usable, found=False, sig_level=0.05)

    assert is_trusted(framed(0, (0.8, 0.3)))
    shifted = framed(0, (0.5, 0.5))
    shifted.loc[shifted.e == 1, "x10":"x49"] += 3
    assert not is_trusted(shifted)
    costly = framed(0, (1, 0.6)).drop(columns=[f"x{j}" for j in range(1, 10)])
    assert not is_trusted(costly)
