"""The families, against statsmodels, scipy and numerical derivatives."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from fairm_stats.lasso.families import BINOMIAL, GAUSSIAN, POISSON
from tests.helpers import ROOT
from tests.numerical import respond, seeded

each_family = pytest.mark.parametrize(
    "family", [GAUSSIAN, BINOMIAL, POISSON], ids=lambda family: family.name
)
ETA = np.linspace(-2, 2, 41)


def theirs(family):
    return getattr(sm.families, family.in_statsmodels[0])()


@each_family
def test_the_linearisation_is_statsmodels(family):
    y, other = respond(family.name, ETA, seeded()), theirs(family)
    rows = family.linearise(y, ETA)
    mu = other.fitted(ETA)
    assert_allclose(rows.mean, mu)
    assert_allclose(rows.information, other.weights(mu))
    assert_allclose(rows.residuals, (y - mu) * other.link.deriv(mu))
    assert_allclose(rows.pearson, (y - mu) / np.sqrt(other.variance(mu)))
    assert_allclose(family.deviance(y, ETA), other.resid_dev(y, mu) ** 2, atol=1e-12)


@each_family
def test_the_derivatives_of_the_mean(family):
    h = 1e-4
    below, mu, above = (family.mean(ETA + step) for step in (-h, 0, h))
    assert_allclose(family.link(mu), ETA, atol=1e-12)
    assert_allclose(family.mean_slope(mu), (above - below) / (2 * h), atol=1e-6)
    assert_allclose(family.mean_bend(mu), (above - 2 * mu + below) / h**2, atol=1e-6)


@each_family
def test_the_kurtosis_is_scipys(family):
    mu = family.mean(ETA)
    law = {"gaussian": stats.norm, "binomial": stats.bernoulli, "poisson": stats.poisson}
    expected = 3 + law[family.name](mu).stats("k")
    assert_allclose(family.kurtosis(family.variance(mu), np.ones(len(mu))), expected)


@each_family
@pytest.mark.parametrize("offset", [ETA, np.full(len(ETA), 0.7)], ids=["varies", "constant"])
def test_the_level_is_that_of_a_glm_without_columns(family, offset):
    rng = seeded()
    y, weights = respond(family.name, offset - 0.5, rng), rng.uniform(0.2, 3, len(offset))
    fit = sm.GLM(y, np.ones(len(y)), theirs(family), offset=offset, var_weights=weights).fit()
    assert family.level(y, offset, weights) == pytest.approx(fit.params[0])


def test_no_event_counts_as_half_of_one():
    zeros, ones = np.zeros(10), np.ones(10)
    assert POISSON.mean(POISSON.level(zeros, zeros, ones)) == pytest.approx(0.05)
    assert BINOMIAL.mean(BINOMIAL.level(zeros, zeros, ones)) == pytest.approx(0.05)
    assert BINOMIAL.mean(BINOMIAL.level(ones, zeros, ones)) == pytest.approx(0.95)


def test_no_code_asks_which_family_it_has():
    asks = re.compile(r"family (is|is not|==|!=) \(?(GAUSSIAN|BINOMIAL|POISSON|\")")
    paths = (ROOT / "fairm_stats").rglob("*.py")
    assert [path.name for path in paths if asks.search(path.read_text(encoding="utf-8"))] == []
