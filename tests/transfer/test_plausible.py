"""Adapting warns of labelled rows that no site like the training ones would give."""

import warnings

import pytest

from fairm_stats import DataWarning, erm, load
from tests.helpers import sites


def fitted(family, level=0.2):
    return erm("y ~ .", sites(family, k=8, level=level), "e", family=family)


def site(family, n=40, seed=1):
    return sites(family, k=1, n=n, level=0.2, seed=seed).drop(columns="e")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_forty_rows_without_an_event(family, tmp_path):
    with pytest.warns(DataWarning, match=r"have 0 event\(s\), where the fit expects"):
        fitted(family).adapt(site(family).assign(y=0)).save(tmp_path / "model.json")
    assert "WARNING" in str(load(tmp_path / "model.json").summary())


@pytest.mark.parametrize(
    ("fault", "cause"), [("y = y + 3", "Their mean y is"), ("y = 0.6 - y", "different slope")]
)
def test_a_response_with_another_origin_or_direction(fault, cause):
    with pytest.warns(DataWarning, match=cause):
        fitted("gaussian").adapt(site("gaussian").eval(fault))


def warns(res, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.adapt(rows)
    return bool(caught)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_sites_like_the_training_ones_seldom_warn(family):
    res = fitted(family)
    assert sum(warns(res, site(family, n, seed)) for n in (1, 40, 400) for seed in range(9)) <= 1


def test_the_limit_follows_the_training_sites_and_the_number_of_rows():
    assert not warns(fitted("gaussian", level=2), site("gaussian").eval("y = y + 3"))
    assert not warns(fitted("binomial"), site("binomial", 3).assign(y=0))
