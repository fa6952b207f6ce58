"""The model and the gain, from Gram matrices, against the same formulas on rows."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from fairm_stats.proxies.covariances import Covariances
from fairm_stats.proxies.gain import risk_with_y_hidden, stakes
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.screen.terms import Terms
from tests.helpers import hospitals
from tests.numerical import moments_of

COLUMNS = [*"abcds"]
IS_PROXY = np.array([False, False, False, True, True])


@pytest.fixture(scope="module")
def rows():
    data = hospitals(n=300).iloc[150:].reset_index(drop=True)
    names = [*COLUMNS, "y"]
    data[names] = (data[names] - data[names].mean()) / data[names].std(ddof=0)
    return data


def covariances(rows, columns=COLUMNS):
    moments = moments_of(
        rows[columns].to_numpy(), rows.y.to_numpy(), rows.e.to_numpy(), np.arange(len(rows)) % 5
    )
    terms = Terms.find(moments, np.arange(len(columns)), np.arange(0), twins=False)
    return Covariances.of(moments, terms, terms.usable)


def fitted(data, is_proxy=IS_PROXY):
    return ProxyModel.fit(data, is_proxy, data.regress_y(~is_proxy))


def test_the_parameters_are_those_of_least_squares_within_environments(rows):
    model = fitted(covariances(rows))
    on_rest = smf.ols("y ~ C(e) + a + b + c", rows).fit()
    assert_allclose(model.beta, on_rest.params[[*"abc"]])
    assert model.sigma2 == pytest.approx(np.mean(on_rest.resid**2))
    fits = [smf.ols(f"{name} ~ 0 + C(e) + C(e):y + a + b + c", rows).fit() for name in "ds"]
    assert_allclose(model.kappa.T, [fit.params[[*"abc"]] for fit in fits])
    assert_allclose(model.links.T, [fit.params.filter(like=":y") for fit in fits])
    assert_allclose(model.noise, np.cov([fit.resid for fit in fits], ddof=0), atol=1e-8)
    assert_allclose(model.link_errors.T, [fit.bse.filter(like=":y") for fit in fits], rtol=0.12)


def test_the_risk_with_y_hidden_is_that_of_the_three_steps_on_rows(rows):
    data = covariances(rows)
    model, squares = fitted(data), 0
    precision = rows.groupby("e").y.var(ddof=0) * rows.groupby("e").size()
    mean = np.average(model.links, axis=0, weights=precision)
    prior = 9 * np.average((model.links - mean) ** 2, axis=0, weights=precision)
    for _, site in rows.groupby("e"):
        site = site - site.mean()
        y_hat = site[[*"abc"]].to_numpy() @ model.beta
        u = site[[*"ds"]].to_numpy() - site[[*"abc"]].to_numpy() @ model.kappa
        link = y_hat @ u / (y_hat @ y_hat)
        variance = (u - np.outer(y_hat, link)).var(axis=0) / (y_hat @ y_hat)
        doubt = 1 / (1 / variance + 1 / prior)
        link = doubt * (link / variance + mean / prior)
        r = u - np.outer(y_hat, link)
        excess = np.maximum(r.var(axis=0) - np.diag(model.noise) - model.sigma2 * link**2, 0)
        noise = model.noise + np.diag(excess + model.sigma2 * doubt)
        weights = model.sigma2 * np.linalg.inv(noise + model.sigma2 * np.outer(link, link)) @ link
        squares += np.sum((site.y - y_hat - r @ weights) ** 2)
    assert risk_with_y_hidden(data, IS_PROXY, model) == pytest.approx(squares / len(rows))


def test_the_rise_is_that_of_pooled_least_squares(rows):
    found = stakes(covariances(rows), IS_PROXY)
    full, rest = (smf.ols(f"y ~ a + b + c{more}", rows).fit().ssr for more in (" + d + s", ""))
    assert_allclose([found.risk, found.rise], np.array([full, rest - full]) / len(rows))
    assert found.break_even == pytest.approx(np.sqrt(1 + found.rise / found.gain))


def test_an_environment_with_a_constant_response_gets_the_mean_link(rows):
    model = fitted(covariances(rows.assign(y=rows.y.where(rows.e != 2, 0.3))))
    assert_allclose(model.links[2], model.mean_link)
    assert np.isnan(model.link_errors[2]).all()


def test_the_huge_slopes_of_collinear_columns_are_no_gain(rows):
    noise = np.random.default_rng(0).normal(size=len(rows))
    rows = rows.assign(near=rows.s + 1e-3 * noise, y=rows.y + 0.1 * noise)
    found = stakes(covariances(rows, [*"abs", "near"]), np.array([False, False, False, True]))
    assert found.gain < 2 * found.rise
