"""Checking and adapting at a site whose rows have gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from fairm_stats import DataWarning, fairm, load
from fairm_stats.gaps import observed
from fairm_stats.transfer.missing_share import highest_share, usual_share
from tests.helpers import correlated, hospitals, punctured


def fitted(data, **options):
    return fairm("y ~ .", data, "e", missing="impute", **options)


def site_with(link, seed=1):
    return hospitals(n=2000, links=(link, link), seed=seed).query("e == 0")


def risk(fit, rows):
    return np.mean((rows.y - fit.predict(rows)) ** 2)


def test_observed_moments_are_those_of_pandas():
    data = punctured(correlated(), 0.3)[[*"abcd"]]
    z, w = data.to_numpy(), np.ones(len(data))
    assert_allclose(observed.means(z, w), data.mean())
    assert_allclose(observed.variances(z - observed.means(z, w), w), data.var())
    assert_allclose(observed.correlations(z, w, 1e-3), data.corr())


def test_the_check_compares_observed_values_only():
    res = fitted(punctured(correlated(), 0.6))
    new = punctured(correlated(n=600, seed=1), 0.6, seed=1).query("e == 0")
    assert not res.check_shift(new)["flagged"].any()
    assert not res.check_shift(correlated(n=600, seed=1).query("e == 0"))["flagged"].any()
    row = res.check_shift(new.assign(a=2.54 * new.a)).loc["a"]
    assert row["flagged"]
    assert row["value"] == pytest.approx(2.54 * new.a.std())


@pytest.mark.parametrize("missing", ["impute", "drop"])
def test_a_column_that_is_missing_far_more_often_is_flagged(missing):
    data = correlated().assign(a=lambda d: d.a.mask(d.index % 5 == 0))
    res, new = fairm("y ~ .", data, "e", missing=missing), correlated(seed=1).query("e == 0")
    for every, flagged in ((4, False), (2, True), (1, True)):
        table = res.check_shift(new.assign(a=new.a.mask(new.index % every == 0)))
        assert list(table.index[table["flagged"]]) == ["a"] * flagged
    assert "share of a that is missing is 100%, against 20% in training" in table.loc["a", "reason"]
    assert not res.check_shift(new[:2].assign(a=np.nan))["flagged"].any()


def test_the_usual_share_of_gaps_is_the_highest_but_for_tiny_environments():
    assert usual_share(np.array([1, 0.3, 0.1]), np.array([5, 100, 100])) == 0.3
    assert usual_share(np.array([1, 0.3, 0.1]), np.array([50, 100, 100])) == 1
    assert highest_share(0.3, 10**8, 1) == pytest.approx(0.4, abs=0.001)


@pytest.mark.parametrize(("link", "most"), [(-1, 0.95), (0.3, 1.02)])
@pytest.mark.parametrize("kinds", [["unlabeled"], ["rows"], ["rows", "unlabeled"]])
def test_a_proxy_that_is_mostly_missing_still_helps(link, most, kinds, tmp_path):
    """Its filled values must follow the site, and must not count in the training's model of it."""

    def with_gaps(data):
        return punctured(data, 0.1).assign(s=lambda d: d.s.where(d.index % 3 == 0))

    res, site = fitted(with_gaps(hospitals()), proxies=["s"]), with_gaps(site_with(link))
    adapted = res.adapt(**dict.fromkeys(kinds, site))
    assert adapted.nobs == len(site)
    assert risk(adapted, site) < most * risk(res, site)
    adapted.save(tmp_path / "model.json")
    assert_series_equal(load(tmp_path / "model.json").predict(site), adapted.predict(site))


def test_a_proxy_that_the_site_never_measured_is_not_adapted():
    res, site = fitted(punctured(hospitals(), 0.1)), punctured(site_with(-1), 0.1)
    with pytest.warns(DataWarning, match="Could not adapt 's'"):
        adapted = res.adapt(unlabeled=site.assign(s=np.nan))
    assert_allclose(adapted.params, res.params, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Could not adapt")
def test_validation_adapts_as_adapt_does():
    data = punctured(hospitals(), 0.2).assign(s=lambda d: d.s.mask(d.e == 1))
    found = fitted(data, proxies=["s"]).validate(unlabeled=True).predictions
    expected = pd.concat(
        fitted(data[data.e != e], proxies=["s"]).adapt(unlabeled=site).predict(site)
        for e, site in data.groupby("e")
    )
    assert_allclose(found, expected, atol=1e-8)
