import numpy as np
import pytest
import statsmodels.api as sm

from fairm_stats.lasso.families import GAUSSIAN, POISSON
from fairm_stats.moments.sample import Sample
from fairm_stats.scoring.measures import Deviances
from tests.numerical import respond, seeded


def rows(family, offset=None):
    rng = seeded()
    X = rng.normal(size=(200, 1))
    y = respond(family, 0.5 * X[:, 0], rng)
    return Sample(X, X[:, :0], y, np.zeros(200, dtype=int), rng.uniform(1, 9, 200), offset)


def test_weighted_measures_are_those_of_weighted_least_squares():
    data = rows("gaussian")
    wls = sm.WLS(data.y, sm.add_constant(data.X), data.weights / data.weights.mean()).fit()
    level = np.average(data.y, weights=data.weights)
    found = Deviances.of(data, wls.fittedvalues, level, GAUSSIAN).measures(GAUSSIAN)
    assert found == pytest.approx({"rsquared": wls.rsquared, "llf": wls.llf, "deviance": wls.ssr})


def test_the_null_model_of_counts_has_the_offset():
    data = rows("poisson", offset=np.linspace(-1, 1, 200))
    weights = data.weights / data.weights.mean()
    own, null = (
        sm.GLM(data.y, X, sm.families.Poisson(), data.offset, var_weights=weights).fit()
        for X in (sm.add_constant(data.X), np.ones(200))
    )
    found = Deviances.of(data, np.log(own.mu), null.params[0], POISSON).measures(POISSON)
    rsquared = 1 - own.deviance / null.deviance
    assert found == pytest.approx({"rsquared": rsquared, "llf": own.llf, "deviance": own.deviance})
