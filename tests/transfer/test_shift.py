import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fairm_stats import erm
from tests.helpers import sites
from tests.numerical import seeded


def site(rng, n=150, spread=1.0):
    """Return one hospital, whose patients differ from others' by chance and by `spread`."""
    shift, scale = spread * rng.normal(0, 0.3, 3), np.exp(spread * rng.normal(0, 0.1, 3))
    z = shift + scale * rng.normal(size=(n, 3))
    data = pd.DataFrame(
        {"weight": 75 + 10 * z[:, 0], "lab": np.exp(z[:, 1] / 2), "bp": z[:, 0] + z[:, 2]}
    )
    data["ward"] = rng.choice(["a", "b", "c"], n, p=[0.6, 0.35, 0.05])
    return data.assign(y=z @ [2, 1, 1] + (data.ward == "b") + rng.normal(size=n), unused=0.0)


def fit(rng, k, spread=1.0):
    return erm(
        "y ~ .",
        pd.concat([site(rng, spread=spread).assign(e=e) for e in range(k)]),
        "e",
        alpha=0.02,
    )


@pytest.mark.parametrize(("k", "spread", "n"), [(3, 1, 200), (4, 0, 20), (12, 1, 5), (12, 1, 2000)])
def test_it_is_quiet_in_environments_like_the_training_ones(k, spread, n):
    rng = seeded()
    fits = [fit(rng, k, spread) for _ in range(20)]
    alarms = sum(
        res.check_shift(site(rng, n, spread))["flagged"].any() for res in fits for _ in range(3)
    )
    assert alarms <= stats.binom.isf(1e-3, 60, 0.05)


@pytest.mark.parametrize(
    ("change", "flagged", "quantity"),
    [
        ({"weight": lambda d: 2.2 * d.weight}, ["weight"], "mean of weight"),
        ({"bp": lambda d: d.bp / 7.5}, ["bp"], "standard deviation of bp"),
        ({"lab": 0.0}, ["lab"], "standard deviation of lab"),
        ({"ward": "c"}, ["ward"], "mean of ward[T.c]"),
        (
            {"bp": lambda d: 2 * d.bp.mean() - d.bp},
            ["weight", "bp"],
            "correlation of weight with bp",
        ),
    ],
)
def test_it_names_the_term_that_changed(change, flagged, quantity):
    rng = seeded()
    table = fit(rng, 6).check_shift(site(rng, spread=0).drop(columns="y").assign(**change))
    assert list(table.index) == ["weight", "lab", "bp", "ward"]
    assert list(table.index[table["flagged"]]) == flagged
    row = table.loc[flagged[0]]
    assert row["quantity"] == quantity
    assert quantity in row["reason"]
    assert not row["lower"] < row["value"] < row["upper"]


def test_the_numbers_are_the_datas_and_each_site_is_checked():
    rng = seeded()
    res, good, bad = fit(rng, 6), site(rng, spread=0), site(rng).eval("weight = weight * 2.2")
    row, training = res.check_shift(bad).loc["weight"], pd.Series(res.model.exog[:, 1])
    assert row["value"] == pytest.approx(bad.weight.mean())
    assert row["mean_shift"] == pytest.approx(
        (bad.weight.mean() - training.mean()) / training.std(ddof=0)
    )
    both = res.check_shift(pd.concat([good.assign(e="good"), bad.assign(e="bad")]))
    assert both.loc["weight", "reason"].startswith("In e = bad, the mean of weight")
    assert res.check_shift(bad[:1]).loc["weight", "flagged"]


@pytest.mark.parametrize("factor", [100, 0.01])
@pytest.mark.parametrize("cluster", ["e", "ward"])
def test_a_wrong_unit_is_seen_in_a_few_clusters(cluster, factor):
    data = sites().assign(ward=lambda d: d.index // 50)
    res, new = erm("y ~ x + z", data, "e", cluster=cluster), data[:200]
    assert not res.check_shift(new)["flagged"].any()
    table = res.check_shift(new.assign(x=factor * new.x))
    assert table["flagged"].to_dict() == {"x": True, "z": False}


def test_a_trait_of_two_people_is_not_compared_as_if_of_many():
    data = sites().assign(person=lambda d: d.index // 20)
    data["z"] = data.groupby("person").z.transform("first")
    res = erm("y ~ x + z", data, "e", cluster="person", alpha=0)
    row = res.check_shift(data[:40].assign(z=0.1)).loc["z"]
    assert np.isnan(row["spread_ratio"])
    assert not row["flagged"]
    assert "not compared" in row["reason"]


def test_an_adapted_model_checks_the_columns_that_it_took_into_use():
    data = sites(k=7)
    res, site = erm("y ~ .", data[:1200], "e", alpha=0.2), data[1200:].eval("y = y + w")
    assert "w" not in res.check_shift(site).index
    table = res.adapt(site).check_shift(site.assign(w=1000 * site.w))
    assert table["flagged"].to_dict() == {"x": False, "z": False, "w": True}


def test_the_new_rows_are_weighted_as_the_training_rows_were():
    data = sites().assign(k=lambda d: 1.0 + d.index % 2)
    res, new = erm("y ~ x", data, "e", weights="k", alpha=0), data[:200].eval("x = x + 5 * k")
    assert res.check_shift(new).loc["x", "value"] == pytest.approx(np.average(new.x, weights=new.k))
