"""The refits without each environment, against regressions on the other rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from fairm_stats import DataWarning, erm
from fairm_stats.results.base import record_of
from fairm_stats.transfer.left_out import leave_one_out
from tests.helpers import sites
from tests.numerical import seeded, sklearn_lasso


@pytest.fixture
def data():
    return sites(k=3, n=60, level=0.7, slope=0.2)


def refits(res, **changes):
    training = record_of(res).training
    lasso, fit = training.problem.lasso, replace(training.fit, **changes)
    z = lasso.moments.rows(lasso.ordered(fit.support)[0])
    return leave_one_out(lasso, fit, np.column_stack([np.ones(len(z)), z]))


def least_squares_without_each(formula, data):
    data = data if "k" in data else data.assign(k=1.0)
    others = ((data[data.e != e], rows) for e, rows in data.groupby("e"))
    return pd.concat(
        smf.wls(formula, rest, weights=rest.k).fit().predict(rows) for rest, rows in others
    )


@pytest.mark.parametrize("keep", [None, "z"])
def test_each_row_is_predicted_by_the_lasso_on_the_other_environments(data, keep):
    found = refits(erm("y ~ x + z", data, "e", alpha=0.1, keep=keep))
    X = data[["x", "z"]].to_numpy()
    scale = X.std(axis=0) * [1, 1e-4 if keep else 1]
    for e in range(3):
        out = (data.e == e).to_numpy()
        b = sklearn_lasso(X[~out], data.y[~out], 0.1, scale=scale)
        assert_allclose(found.eta[out], b[0] + X[out] @ b[1:], atol=1e-4)


def test_the_refits_are_weighted(data):
    data["k"] = seeded().uniform(0.2, 3, len(data))
    data["k"] /= data.groupby("e").k.transform(lambda k: k @ k / k.sum())  # Kish's size, already
    found = refits(erm("y ~ x + z", data, "e", alpha=0, weights="k"))
    assert_allclose(found.eta, least_squares_without_each("y ~ x + z", data), atol=1e-8)


def test_a_relaxed_fit_has_relaxed_refits(data):
    found = refits(erm("y ~ x + z", data, "e", alpha=0), alpha=0.1, relaxation=1.0)
    assert_allclose(found.eta, least_squares_without_each("y ~ x + z", data), atol=1e-8)


def test_a_fit_that_is_no_lasso_stays_as_it_is_if_the_environments_are_copies(data):
    copies = pd.concat([data.assign(e=e) for e in range(3)], ignore_index=True)
    res = erm("y ~ x + z", copies, "e", alpha=0)
    found = refits(res, coef=record_of(res).training.fit.coef / 2)
    assert_allclose(found.eta, (res.fittedvalues + copies.y.mean()) / 2, atol=1e-8)


@pytest.mark.parametrize("alpha", [0, 1e-6])
def test_a_column_that_only_one_environment_has_is_unknown_without_it(data, alpha):
    first = data.e == 0
    data["v"] = (data.w - data.w[first].mean()).where(first, 0)
    data["y"] += data.v
    found = refits(erm("y ~ x + v", data, "e", alpha=alpha))
    assert_allclose(found.eta[first], least_squares_without_each("y ~ x", data)[first], atol=1e-4)


def test_the_slopes_within_environments_are_those_beside_a_factor():
    data = sites(k=5, level=1).eval("x = x + e")
    res = erm("y ~ x + z", data, "e", alpha=0)
    change = smf.ols("y ~ x + z + C(e)", data).fit().params[["x", "z"]] - res.params[["x", "z"]]
    assert abs(change["x"]) > 0.2
    assert_allclose(refits(res).within / data[["x", "z"]].std(ddof=0), change, atol=0.01)


def test_a_trait_of_the_environments_keeps_its_slope_within_them():
    data = sites(k=8).eval("trait = e ** 2").eval("y = y + trait")
    with pytest.warns(DataWarning, match="one value for each"):
        res = erm("y ~ x + trait", data, "e", alpha=0)
    assert np.abs(refits(res).within).max() < 0.05
