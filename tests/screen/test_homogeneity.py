import numpy as np
import pytest
from scipy import optimize, special, stats

from fairm_stats.screen import homogeneity
from tests.numerical import environments, moments_of, seeded

SIZES = np.array([200, 100, 15, 10])
ENV = environments(*SIZES)


def gaps_of(u):
    means = np.array([u[e == ENV].mean(axis=0) for e in range(4)])
    return homogeneity.standard_gaps(means, u.var(axis=0), SIZES)


def test_the_p_value_is_that_of_one_way_analysis_of_variance():
    u = seeded().normal(size=(len(ENV), 6)) + np.outer(ENV, np.linspace(0, 0.5, 6))
    expected = stats.f_oneway(*(u[e == ENV] for e in range(4))).pvalue
    found = homogeneity.p_value(SIZES @ gaps_of(u) ** 2, SIZES)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("level", [0.05, 1e-9])
def test_the_threshold_inverts_the_p_value_and_tends_to_chi_squared(level):
    limit = homogeneity.threshold(level, SIZES)
    assert homogeneity.p_value(np.array(limit), SIZES) == pytest.approx(level, rel=1e-6)
    expected = stats.chi2.isf(level, 3)
    assert homogeneity.threshold(level, 10_000 * SIZES) == pytest.approx(expected, rel=1e-4)


def saddlepoint_statistic(u):
    u = (u - u.mean()) / u.std()

    def rate(mean):
        return -optimize.minimize_scalar(
            lambda t: special.logsumexp(t * u) - np.log(len(u)) - t * mean, bounds=(-30, 30)
        ).fun

    return 2 * sum(size * rate(u[e == ENV].mean()) for e, size in enumerate(SIZES))


def test_an_outlier_in_a_small_environment_is_judged_by_the_saddlepoint_statistic():
    u = seeded().exponential(size=(len(ENV), 3))
    u[-1] = [30, 60, 500]
    plain = SIZES @ gaps_of(u) ** 2
    confirmed = homogeneity.confirmed_statistic(
        u.copy(), gaps_of(u), moments_of(u, u[:, 0], ENV, ENV)
    )
    assert (confirmed < plain).all()
    np.testing.assert_allclose(confirmed, [saddlepoint_statistic(v) for v in u.T], rtol=0.2)
