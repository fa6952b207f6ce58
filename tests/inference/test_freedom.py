import numpy as np
import pytest
from scipy import stats

from fairm_stats.inference.freedom import Freedom, combined_df
from tests.numerical import seeded


def test_intervals_cover_although_the_share_between_four_sites_is_estimated():
    """The variance is four times its robust part. Satterthwaite's s**2 covers 0.90 here."""
    variance = np.maximum(4 * seeded().chisquare(3, 20_000) / 3, 1)
    df = combined_df(1 - 1 / variance, np.inf, 3.0)
    reach = stats.t.ppf(0.975, np.minimum(df, 1e6)) * np.sqrt(variance)
    assert np.mean(1 - 2 * stats.norm.sf(reach / 2)) > 0.915


def test_a_contrast_along_which_the_sites_differ_has_the_df_of_its_own_share():
    between = np.array([[1.0, 1.0]])
    freedom = Freedom(np.full(2, np.inf), np.full(2, 3.0), between)
    covariance = np.eye(2) + between.T @ between
    assert freedom.of(np.array([[1.0, 1]]), covariance) == pytest.approx(3 / np.sqrt(4 / 6))


def test_a_contrast_that_the_sites_do_not_show_has_the_df_of_its_coefficients():
    between = np.array([[1.0, 1.0]])
    freedom = Freedom(np.full(2, np.inf), np.full(2, 3.0), between)
    covariance = np.eye(2) + between.T @ between
    assert freedom.of(np.array([[1.0, -1]]), covariance) == pytest.approx(3 / np.sqrt(1 / 2))


def test_a_contrast_takes_its_df_from_the_coefficients_that_make_its_variance():
    freedom = Freedom(np.array([4.0, 25]), np.full(2, np.inf), np.zeros((0, 2)))
    assert freedom.of(np.ones((1, 2)), np.diag([1e4, 1])) == pytest.approx(4, rel=1e-3)
    assert freedom.of(np.ones((1, 2)), np.diag([1, 1e4])) == pytest.approx(25, rel=1e-3)


def test_contrasts_with_a_singular_covariance_have_no_df():
    freedom = Freedom(np.full(2, 10.0), np.full(2, np.inf), np.zeros((0, 2)))
    assert freedom.of(np.eye(2), np.ones((2, 2))) == 0
