"""Inference with few clusters or environments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fairm_stats import DataWarning, erm, load
from tests.helpers import sites
from tests.numerical import seeded

# From clubSandwich 0.5.8, on the data below:
#   f <- lm(y ~ x + z + t, d); V <- vcovCR(f, d$id, "CR2"); coef_test(f, V)
#   Wald_test(f, constraints, V, test = "HTZ"): F, its denominator's df, and p
ERRORS = [0.3368566213, 0.1066005062, 0.3368386141, 0.3609886032]
DF = [4.407241781, 4.848113127, 4.793793880, 4.602038030]
JOINT = {
    "x = 0, z = 0, t = 0": [487.6430578, 3.011713281, 1.525617571e-04],
    "z = 0, t = 0": [0.1225831960, 3.9728123518, 0.8878525714],
    "x = z": [8.96328161545, 4.48914886744, 0.03471294696],
}


@pytest.mark.parametrize("saved", [False, True])
def test_errors_and_tests_are_clubsandwichs(saved, tmp_path):
    i = np.arange(1, 91)
    d = pd.DataFrame({"x": np.sin(i**2 / 7), "z": np.cos(i**2 / 3), "id": np.floor(i**0.5 / 1.2)})
    d["t"] = np.cos(3 * d.id)
    d["y"] = d.x + np.sin(5 * d.id) * (1 + d.z) + np.sin(i**2 / 11)
    res = erm("y ~ x + z + t", d, i % 2, cluster="id", alpha=0)
    if saved:
        res.save(tmp_path / "model.json")
        res = load(tmp_path / "model.json")
    assert_allclose(res.summary_frame()[["std_err", "df"]].T, [ERRORS, DF], rtol=1e-6)
    for hypotheses, expected in JOINT.items():
        test = res.wald_test(hypotheses)
        assert_allclose([test.statistic, test.df_denom, test.pvalue], expected, rtol=1e-5)


@pytest.mark.parametrize("cluster", [None, "e"])
def test_a_joint_test_keeps_its_level_where_six_sites_differ(cluster):
    rejected = 0
    for stream in range(60):
        rng, e = seeded(stream), np.repeat(np.arange(6), 100)
        g = rng.integers(4, size=600)
        data = {"y": rng.normal(0, 0.5, (6, 4))[e, g] + rng.normal(size=600), "g": g, "e": e}
        res = erm("y ~ C(g)", data, "e", cluster=cluster, alpha=0)
        rejected += res.wald_test_terms().table.loc["C(g)", "pvalue"] < 0.05
    assert rejected <= 7


def test_more_hypotheses_than_the_clusters_can_show_give_nan_and_the_reason():
    res = erm("y ~ .", sites(k=3), "e", cluster="e", alpha=0)
    with pytest.warns(DataWarning, match="too few clusters or environments to test 3"):
        assert np.isnan(res.wald_test("x = 0, z = 0, w = 0").pvalue)


@pytest.mark.parametrize("term", ["C(e)", "I(e == 2)"])
def test_a_contrast_of_single_clusters_has_no_error_and_the_others_keep_theirs(term):
    res = erm(f"y ~ x + {term}", sites(), "e", cluster="e", alpha=0, keep=term)
    with pytest.warns(DataWarning, match="rests on single clusters"):
        errors = res.bse
    assert errors.iloc[2:].isna().all()
    assert errors["x"] == pytest.approx(1200**-0.5, rel=0.6)


def test_pooled_counts_allow_for_lying_above_the_average_site():
    """With site effects of spread 1 the pooled intercept is too high by about a half."""
    covered = 0
    for seed in range(20):
        res = erm(
            "y ~ x + z", sites("poisson", k=40, n=40, level=1, seed=seed), "e", family="poisson"
        )
        low, high = res.conf_int().loc["Intercept"]
        covered += low < 0.3 < high
    assert covered >= 18


def test_intervals_seldom_widen_where_environments_are_alike():
    df = [erm("y ~ .", sites(seed=seed), "e").summary_frame()["df"] for seed in range(40)]
    assert np.isfinite(df).any(axis=1).mean() < 0.2


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_the_unit_of_a_rate_changes_only_the_intercept(unit):
    data = sites("poisson", n=60, level=0.5, follow_up=True)
    counts = erm("y ~ x + z", data, "e", family="poisson", exposure="t", alpha=0).summary_frame()
    rates = data.assign(y=unit * data.y)
    table = erm("y ~ x + z", rates, "e", family="poisson", exposure="t", alpha=0).summary_frame()
    assert_allclose(table[["std_err", "df"]], counts[["std_err", "df"]], rtol=1e-5)
    assert_allclose(table["debiased"] - counts["debiased"], [np.log(unit), 0, 0], atol=1e-6)


def test_a_difference_can_rest_on_single_clusters_though_its_coefficients_do_not():
    data = sites().assign(year=lambda d: 2000 + 5 * d.z)
    res = erm("y ~ 0 + C(e) + x + year", data, "e", cluster="e", alpha=0)
    with pytest.warns(DataWarning, match="rests on single clusters"):
        assert np.isnan(res.t_test("C(e)[1] = C(e)[0], x = 0").pvalue).tolist() == [True, False]
    with pytest.warns(DataWarning, match="rests on single clusters"):
        assert np.isnan(res.wald_test("C(e)[1] = C(e)[0]").pvalue)


@pytest.mark.parametrize("cluster", [None, "e"])
def test_a_joint_test_does_not_depend_on_units_or_on_how_it_is_written(cluster):
    data = sites()
    plain, scaled = (
        erm("y ~ .", d, "e", cluster=cluster, alpha=0) for d in (data, data.assign(x=1e8 * data.x))
    )
    expected = plain.wald_test("x = 0, w = 0.1").statistic
    for hypotheses in ("x = 0, w = 0.1", "x + w = 0.1, w = 0.1, 2 * w = 0.2"):
        assert scaled.wald_test(hypotheses).statistic == pytest.approx(expected, rel=1e-4)
