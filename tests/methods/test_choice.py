"""When the default takes the strict fit, and when the Lasso on all but the proxies."""

from types import SimpleNamespace

import numpy as np
import pytest

from fairm_stats import erm, fairm
from fairm_stats.methods.auto import SHIFT, _is_sound
from fairm_stats.methods.tradeoff import Balance
from tests.helpers import hospitals
from tests.methods.worlds import ENV, World
from tests.numerical import frame, seeded

# In each world, the other choice has the larger error where the effects of y differ more.
STRICT = {
    "a shifted effect hides behind levels": World(2, 0, level=1, link=(0, 1), offset=1),
    "the search misses a faint proxy": World(2, level=1, link=(0, 1), second=(1, 0.25)),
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
    ("overall", "within", "explained", "sound"),
    [
        pytest.param(REPAYS, COSTLY, 0.4, True, id="repays"),
        pytest.param(REPAYS._replace(drift=0.1), COSTLY, 0.4, False, id="repays but drifts"),
        pytest.param(REPAYS._replace(explains=0.4), COSTLY, 0.4, False, id="repays but is weak"),
        pytest.param(CLOSE, CLOSE, 0.6, True, id="close"),
        pytest.param(CLOSE, CLOSE, 0.4, False, id="close but explains little"),
    ],
)
def test_beside_a_rest_without_drift_it_follows_the_manual(
    monkeypatch, overall, within, explained, sound
):
    """These conditions decide too seldom for any one world to show them."""
    monkeypatch.setattr("fairm_stats.methods.auto._lacks_only_varying_links", lambda _: True)
    balances = {False: overall, True: within}
    tradeoff = SimpleNamespace(
        problem=SimpleNamespace(lasso=SimpleNamespace(explained=lambda _: explained)),
        residual_p_value=0.5,
        wide_drifts=False,
        base=None,
        drift=lambda _: None,
        balance=lambda _, within=False: balances[within],
    )
    assert _is_sound(tradeoff, SimpleNamespace(fit=None), SHIFT, pruned=True) == sound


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
