"""What the default takes for a proxy, and what it does not."""

import numpy as np
import pandas as pd
import pytest

from fairm_stats import datasets, fairm
from tests.helpers import hospitals, sites
from tests.numerical import seeded


def found(data, formula="y ~ .", **options):
    return list(fairm(formula, data, "e", **options).proxies.index)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_it_finds_a_proxy_where_everything_varies_and_nothing_where_there_is_none(family):
    tables = [hospitals(family, seed=seed) for seed in range(5)]
    assert sum(found(data, family=family) == ["s"] for data in tables) >= 4
    assert sum(found(data, "y ~ . - s", family=family) == [] for data in tables) >= 4


def test_a_link_that_is_strong_everywhere_is_found_by_its_exposure():
    assert found(hospitals(links=(1, 2.2))) == ["s"]


def test_a_measurement_of_y_whose_level_differs_is_found():
    tables = [hospitals(links=(1, 1), seed=seed) for seed in range(8)]
    assert sum(found(data) == [] for data in tables) >= 7
    assert sum(found(data.assign(s=data.s + 0.5 * data.e)) == ["s"] for data in tables) >= 4


def test_a_factor_is_found_whole():
    data = hospitals(links=(-0.3, 1.5))
    res = fairm("y ~ .", data.assign(s=pd.cut(data.s, [-99, -1, 0, 1, 99], labels=[*"klmn"])), "e")
    assert list(res.proxies.index) == ["s"]
    assert res.proxies.loc["s", "column"].startswith("s[T.")
    assert not res.params.filter(like="s[").any()


def test_proxies_that_mask_each_other_are_found_together():
    data, rng = hospitals(), seeded()
    for j in range(3):
        data[f"s{j}"] = data.s + 0.1 * rng.normal(size=len(data))
    noise = pd.DataFrame(rng.normal(size=(len(data), 10)) + rng.normal(size=(6, 10))[data.e])
    assert found(data.join(noise.add_prefix("n"))) == ["s", "s0", "s1", "s2"]


def test_a_second_look_finds_the_proxies_that_others_outshine():
    complete = 0
    for stream in range(10):
        sim = datasets.simulate(p=30, scale_sd=0.3, rng=seeded(stream))
        complete += set(found(sim.data)) == set(sim.spurious)
    assert complete >= 7


def test_a_cause_that_is_spread_differently_is_no_proxy():
    data = sites(n=1000)
    data["w"] *= 0.3 + 0.4 * data.e
    assert found(data.assign(y=data.y + 0.7 * data.w)) == []


def test_a_cause_whose_slope_varies_is_no_proxy():
    data = sites(n=1000)
    assert found(data.assign(y=data.y + (0.2 + 0.08 * data.e) * data.w)) == []


def test_a_link_that_varies_only_slightly_is_not_worth_its_price():
    assert found(hospitals(n=20_000, links=(0.3, 0.4))) == []


def test_small_tables_do_not_lose_causes_to_chance():
    wrong = [found(hospitals(k=2, n=60, seed=seed), "y ~ . - s") for seed in range(60)]
    assert sum(map(bool, wrong)) <= 3


def test_copies_in_a_cluster_are_no_more_evidence_than_one_row():
    wrong = 0
    for seed in range(15):
        data = hospitals(k=3, n=40, seed=seed).assign(person=lambda d: d.index)
        wrong += bool(found(data.loc[data.index.repeat(20)], "y ~ . - s", cluster="person"))
    assert wrong <= 1


def test_wide_data_is_searched_among_the_heaviest_terms():
    data, rng = hospitals(), seeded()
    noise = pd.DataFrame(rng.normal(size=(len(data), 80)) + rng.normal(size=(6, 80))[data.e])
    assert found(data.join(noise.add_prefix("n"))) == ["s"]


def test_weights_count_as_copies_do_in_the_links():
    data = hospitals().assign(w=lambda d: 1 + 2 * (d.a > d.groupby("e").a.transform("median")))
    weighted = fairm("y ~ .", data, "e", weights="w").proxies
    copied = fairm("y ~ . - w", data.loc[data.index.repeat(data.w)], "e").proxies
    links = ["lowest_link", "highest_link"]
    pd.testing.assert_frame_equal(weighted[links], copied[links])


def test_an_offset_is_taken_off_the_response():
    data = hospitals().assign(o=lambda d: 5 * d.e + seeded().normal(size=len(d)))
    with_offset = fairm("y ~ .", data.assign(y=data.y + data.o), "e", offset="o")
    pd.testing.assert_frame_equal(with_offset.proxies, fairm("y ~ . - o", data, "e").proxies)


def test_unequal_rates_and_follow_up_make_no_proxy_of_a_shifted_cause():
    for seed in range(10):
        data = sites("poisson", n=800, level=0.7, follow_up=True, seed=seed)
        assert found(data.assign(x=data.x + 0.2 * data.e), family="poisson", exposure="t") == []


def test_units_and_order_change_nothing():
    data = hospitals()
    other = data.assign(s=1e6 + 1e3 * data.s, y=1e-4 * data.y).iloc[::-1, ::-1]
    pd.testing.assert_frame_equal(*(fairm("y ~ .", d, "e").proxies for d in (data, other)))


def test_dask_finds_what_memory_does():
    dd, data = pytest.importorskip("dask.dataframe"), hospitals()
    lazy, eager = (fairm("y ~ .", d, "e") for d in (dd.from_pandas(data, npartitions=3), data))
    pd.testing.assert_frame_equal(*(res.proxies.drop(columns="cost") for res in (lazy, eager)))
    assert lazy.stability == "pruned"
    assert np.isfinite(lazy.proxies["cost"]).all()


def test_a_cause_is_no_proxy_for_the_response_being_noisier_in_some_environments():
    data = sites(n=1000)
    noise = 0.5 * data.e * seeded().normal(size=len(data))
    assert (
        found(data.assign(y=data.y + data.x + noise + 0.16 * data.e, x=data.x + 0.1 * data.e)) == []
    )


def test_more_near_copies_of_a_proxy_than_a_shortlist_holds_are_tried_together():
    data, rng = sites(n=1500), seeded()
    proxy = (data.e - 1) / 3 * data.y + rng.normal(size=len(data))
    copies = {f"s{j}": proxy + 0.1 * rng.normal(size=len(data)) for j in range(12)}
    assert found(data.assign(**copies)) == list(copies)


def test_many_measurements_whose_levels_move_together_are_found_by_the_backward_search():
    """No one of them gains alone, and their slopes on y do not differ."""
    data, rng = hospitals(n=400).drop(columns="s"), seeded()
    names = [f"s{j}" for j in range(6)]
    for name in names:
        data[name] = 1.5 * data.y / data.y.std() + 0.5 * data.e + rng.normal(size=len(data))
    noise = rng.normal(size=(len(data), 8)) * rng.uniform(0.7, 1.4, (6, 8))[data.e]
    assert set(found(data.join(pd.DataFrame(noise).add_prefix("n")))) >= set(names)


def test_the_second_look_takes_no_cause_that_is_costly_to_leave_out():
    data = hospitals(n=1000, links=(-3, 5), seed=4)  # here the cause b has some gain by chance
    assert fairm("y ~ . - s", data, "e").proxies.loc["b", "break_even"] > 2
    noise = np.random.default_rng(4).normal(size=len(data))
    assert found(data.assign(t=(1.5 + 0.15 * data.e) * data.y / data.y.std() + noise)) == ["s", "t"]


def test_the_only_predictor_is_no_proxy_as_nothing_could_reveal_its_link():
    data = sites(n=1000)
    data["s"] = data.y + 0.5 * data.e + seeded().normal(size=len(data))
    assert found(data, "y ~ s + x") == ["s"]
    assert found(data, "y ~ s") == []


def of_sizes(sizes, seed):
    """Three causes, and a proxy whose link runs from 0.3 to 1.6 over sites of these sizes."""
    rng, e = seeded(seed), np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(len(e), 3))
    y = X @ [1, 0.7, -0.5] + rng.normal(size=len(e))
    s = np.linspace(0.3, 1.6, len(sizes))[e] * y / y.std() + rng.normal(size=len(e))
    return pd.DataFrame(X, columns=[*"abc"]).assign(s=s, y=y, e=e)


@pytest.mark.parametrize("sizes", [[50] * 100, [200] * 4 + [20_000] + [200] * 4])
def test_a_proxy_is_found_among_many_small_sites_and_beside_a_huge_one(sizes):
    assert sum(found(of_sizes(sizes, seed)) == ["s"] for seed in range(5)) >= 4


@pytest.mark.parametrize(("rows", "cautions"), [(20, True), (200, False)])
def test_the_summary_says_when_sites_are_too_small_for_the_search(rows, cautions):
    text = " ".join(str(fairm("y ~ .", of_sizes([rows] * 20, 0), "e").summary()).split())
    assert ("too small for the search" in text) == cautions


def test_there_is_no_such_caution_where_the_search_found_a_proxy():
    res = fairm("y ~ .", of_sizes([3000, 10, 10, 3000, 10, 10, 3000], 0), "e")
    assert "s" in res.proxies.index
    assert "Caution" not in str(res.summary())
