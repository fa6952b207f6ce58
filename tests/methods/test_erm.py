import numpy as np
import pytest
from sklearn.linear_model import LassoCV

from fairm_stats import erm
from tests.numerical import frame, regression, seeded, sklearn_lasso


@pytest.mark.parametrize(("n", "p"), [(600, 10), (150, 200)])
def test_it_is_the_pooled_lasso_at_a_penalty_as_good_as_scikit_learns(n, p):
    X, y, env = regression(n + 4000, p, correlation=0.3)
    data = frame(X, y, env)
    res = erm("y ~ .", data[:n], "e")
    assert {"x0", "x1", "x2"} <= set(res.selected)
    expected = sklearn_lasso(X[:n], y[:n], res.tuning.loc["alpha", "value"])
    np.testing.assert_allclose(res.params, expected, rtol=0, atol=1e-6)

    Z = X / X[:n].std(axis=0)
    rival = LassoCV(eps=0.02).fit(Z[:n], y[:n]).predict(Z[n:])
    assert np.mean((y[n:] - res.predict(data[n:])) ** 2) < 1.15 * np.mean((y[n:] - rival) ** 2)


def test_it_ignores_the_environments():
    X, y, env = regression(200, 10)
    fits = [erm("y ~ .", frame(X, y, e), "e").params for e in (env, seeded(1).permutation(env))]
    np.testing.assert_allclose(*fits, atol=1e-8)
