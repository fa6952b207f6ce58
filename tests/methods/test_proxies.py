"""What the default does with the proxies that it finds, or is told of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fairm_stats import FAIRM, erm, fairm
from fairm_stats.sklearn import FAIRMClassifier, FAIRMRegressor, InvariantSelector
from tests.helpers import clinics, hospitals, sites
from tests.methods.worlds import World


@pytest.fixture(scope="module")
def data():
    return hospitals()


def test_a_pruned_fit_is_the_lasso_on_all_other_terms(data):
    res = fairm("y ~ .", data, "e", alpha=0.01)
    assert res.stability == "pruned"
    assert res.screening.loc["s", "status"] == "dropped"
    assert_allclose(res.params.drop("s"), erm("y ~ . - s", data, "e", alpha=0.01).params)
    assert res.params["s"] == 0


def test_with_no_proxy_it_is_the_pooled_lasso(data):
    res = fairm("y ~ . - s", data, "e")
    assert res.stability == "pooled"
    assert res.proxies.empty
    assert res.params.equals(erm("y ~ . - s", data, "e").params)


def test_the_table_gives_the_planted_links_and_the_cost_in_the_candidates(data):
    res = fairm("y ~ .", data, "e")
    row, sets = res.proxies.loc["s"], res.candidates.set_index("origin")
    assert (row.lowest_env, row.highest_env, row.left_out, row.named) == (0, 5, True, False)
    links = np.array([row.lowest_link, row.highest_link]) * data.s.std()
    assert_allclose(links, [0.2, 1.4], atol=0.1)
    assert row.cost == pytest.approx(sets.risk["pruned set"] / sets.risk["pooled set"] - 1)
    assert row.break_even == sets.break_even["pruned set"]
    res.proxies.drop(index="s", inplace=True)
    assert len(res.proxies) == 1


def test_a_proxy_is_left_out_if_its_break_even_is_below_shift(data):
    break_even = fairm("y ~ .", data, "e").proxies.loc["s", "break_even"]
    for shift, out in ((break_even + 0.01, True), (break_even - 0.01, False), (1, False)):
        res = fairm("y ~ .", data, "e", shift=shift)
        assert res.proxies.loc["s", ["left_out", "break_even"]].tolist() == [out, break_even]
        assert res.stability == ("pruned" if out else "pooled")
        assert ("s" not in res.selected) == out


def test_a_kept_proxy_stays_and_is_listed(data):
    res = fairm("y ~ .", data, "e", keep="s")
    assert res.proxies["left_out"].to_dict() == {"s": False}
    assert {"s", "a", "b", "c"} <= set(res.selected)


@pytest.mark.parametrize("options", [{}, {"shift": 1}, {"method": "strict"}])
def test_a_named_proxy_is_left_out_whatever_it_costs(options):
    res = fairm("y ~ .", sites(), "e", proxies=["x"], **options)
    assert "x" not in res.invariant_set
    assert "z" in res.selected
    assert res.screening.loc["x", ["status", "reason"]].tolist() == ["dropped", "named as a proxy"]
    assert res.proxies.loc["x", ["named", "left_out"]].all()
    assert res.proxies.loc["x", "cost"] == pytest.approx(0.36, abs=0.1)


def test_the_search_goes_on_among_the_rest(data):
    table = FAIRM.from_formula("y ~ .", data, "e").fit(proxies="d").proxies
    assert table["named"].to_dict() == {"d": True, "s": False}
    assert table["left_out"].all()


def test_naming_a_column_leaves_out_the_terms_made_from_it(data):
    res = fairm("y ~ a * d + I(d**2) + b + a:c", data, "e", proxies="d")
    assert set(res.proxies.query("named").index) == {"d", "a:d", "I(d ** 2)"}
    assert list(fairm("y ~ a * d", data, "e", proxies="d:a").proxies.index) == ["a:d"]


@pytest.mark.parametrize("name", ["a", "twice"])
def test_naming_one_of_two_copies_leaves_out_both(data, name):
    res = fairm("y ~ . - s", data.assign(twice=2 * data.a), "e", proxies=name)
    assert not {"a", "twice"} & set(res.selected)
    assert name in res.proxies.index
    assert "LEFT OUT, as named" in str(res.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proxies": "ss"}, "proxies names 'ss', which is not among.*Did you mean 's'"),
        ({"proxies": "s", "keep": ["a", "s"]}, "'s' is in keep, but is also in proxies"),
        ({"proxies": [*"abcds"]}, "proxies leaves no term"),
        ({"proxies": 3}, "proxies must be a list of terms"),
        ({"proxies": pd.DataFrame({"s": [1]})}, "list of terms.*not a table"),
        ({"proxies": "s", "method": "paper"}, "proxies does not apply to method='paper'"),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(ValueError, match=message):
        fairm("y ~ .", data, "e", **options)


@pytest.mark.parametrize("method", ["strict", "paper"])
def test_the_other_methods_list_proxies_too(method):
    assert fairm("y ~ .", clinics(), "e", method=method).proxies.loc["s", "left_out"]


@pytest.mark.parametrize("k", [2, 4])
def test_validation_leaves_named_proxies_out_of_the_refits_but_not_of_the_pooled_lasso(k):
    scores = fairm("y ~ .", sites(k=k), "e", proxies="x").validate().scores
    assert (scores["risk_difference"] > 0.15).all()


@pytest.mark.parametrize("named", [["x"], "x", [0], [True, False, False]])
def test_the_scikit_learn_adapters_take_names_positions_or_masks(named):
    data = sites("binomial")
    X = data[["x", "z", "w"]]
    for kind in (FAIRMRegressor, FAIRMClassifier):
        slopes = kind(proxies=named).fit(X, data.y, env=data.e).coef_.ravel()
        assert slopes[0] == 0 > slopes[1]
    assert not InvariantSelector(proxies=named).fit(X, data.y, env=data.e).get_support()[0]


def test_a_kept_proxy_does_not_hide_another(data):
    z = (data.y - data.y.mean()) / data.y.std()
    other = np.linspace(1.5, -0.5, 6)[data.e] * z + np.random.default_rng(1).normal(size=len(z))
    res = fairm("y ~ .", data.assign(other=other), "e", keep="s")
    assert res.proxies["left_out"].to_dict() == {"other": True, "s": False}
    alone = fairm("y ~ .", data, "e", keep="s").proxies.loc["s", "cost"]
    assert res.proxies.loc["s", "cost"] == pytest.approx(alone, rel=0.02)


def test_a_tiny_environment_does_not_set_the_range_of_links(data):
    more = pd.concat([data, data.head(3).assign(e=9, y=[1, 1.01, 1.02])], ignore_index=True)
    row = fairm("y ~ .", more, "e").proxies.loc["s"]
    assert (row.lowest_env, row.highest_env) == (0, 5)


def test_a_shifted_cause_does_not_leave_with_the_proxies_where_the_level_of_y_varies():
    for seed in range(10):
        data, rng = sites(k=4, n=500, seed=seed), np.random.default_rng(seed + 50)
        data["x"] += 0.5 * data.e
        data["y"] += 0.3 * data.e - data.z + np.array([0, 0.5, -0.5, 0.2])[data.e]
        data["s"] = np.linspace(0, 2, 4)[data.e] * data.y + rng.normal(size=len(data))
        assert {"x", "s"} & set(fairm("y ~ .", data, "e").selected) == {"x"}


def test_a_near_copy_of_a_named_proxy_is_found_and_weighed_without_it(data):
    copied = data.assign(near=data.s + 0.1 * np.random.default_rng(1).normal(size=len(data)))
    found = fairm("y ~ .", copied, "e", proxies="s").proxies.loc["near", "break_even"]
    assert found == pytest.approx(fairm("y ~ . - s", copied, "e").proxies.loc["near", "break_even"])


def test_a_term_that_passed_the_screen_is_no_proxy():
    data = World(link=(0.5, 0.3), offset=2).draw()
    assert "x2" in fairm("y ~ .", data, "e").proxies.index
    res = fairm("y ~ .", data, "e", method="strict", sig_level=1e-100)
    assert res.screening.loc["x2", "status"] == "invariant"
    assert "x2" not in res.proxies.index


def test_leaving_out_useless_terms_costs_nothing_and_no_less():
    named = [f"x{j}" for j in range(2, 24)]
    res = fairm("y ~ .", World(noise=20).draw()[::8], "e", proxies=named, alpha=1e-4)
    assert (res.proxies["cost"] == 0).all()
