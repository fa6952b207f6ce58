import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from fairm_stats import erm, fairm, maximin
from fairm_stats.moments import clusters
from tests.helpers import sites
from tests.numerical import seeded


def test_an_environment_that_is_one_cluster_has_its_rows_for_units():
    unit = clusters.units(np.array([0, 0, 0, 1, 1, 0]), np.array([0, 0, 0, 1, 1, 1]))
    assert unit[3] == unit[4]
    assert len(set(unit)) == 5


def test_the_variance_of_a_mean_is_statsmodels():
    y, person = seeded().normal(size=60), np.arange(60) // 4
    expected = sm.OLS(y, np.ones(60)).fit(cov_type="cluster", cov_kwds={"groups": person})
    assert_allclose(
        clusters.variance_of_sum((y - y.mean()) / 60, person, 0 * person), expected.bse**2
    )


def test_effective_rows_follow_the_design_effect():
    person = np.arange(60) // 4
    assert clusters.effective_rows(np.ones(60), person, 0.5) == pytest.approx(60 / (1 + 3 * 0.5))


def test_with_the_site_as_the_cluster_each_site_is_scored_and_fitted_by_its_rows():
    data = sites(k=3)
    assert maximin("y ~ .", data, "e", cluster="e").params.equals(
        maximin("y ~ .", data, "e").params
    )
    by_site = erm("y ~ .", data, "e", cluster="e", alpha=0).validate()
    assert_allclose(by_site.scores, erm("y ~ .", data, "e", alpha=0).validate().scores)
    assert (fairm("y ~ .", sites(k=2), "e", cluster="e").validate().scores.rsquared > 0.2).all()


def test_copies_in_a_cluster_leave_the_theoretical_penalty_alone():
    data = sites(n=30).assign(person=lambda d: d.index)
    once, often = (
        erm("y ~ .", rows, "e", cluster="person", alpha="theory").tuning.loc["alpha", "value"]
        for rows in (data, data.loc[data.index.repeat(10)])
    )
    assert often == pytest.approx(once, rel=0.05)
