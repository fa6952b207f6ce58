import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from sklearn.metrics import roc_auc_score

from fairm_stats import erm, fairm
from fairm_stats.transfer.meta import random_effects
from tests.helpers import clinics, hospitals, sites


# From metafor 3.8.1: predict(rma(values, sei = errors, method = "PM", test = "t")), and tau.
@pytest.mark.parametrize(
    ("values", "errors", "expected"),
    [
        (
            [0.8, 1.1, 0.95, 0.6, 1.3],
            [0.1, 0.15, 0.08, 0.2, 0.12],
            [0.96507980, 0.64714237, 1.28301724, 0.27436456, 1.65579504, 0.22085475],
        ),
        (
            [1, 1.02, 0.99],
            [0.1, 0.15, 0.08],
            [0.99775982, 0.74963306, 1.24588657, 0.74963306, 1.24588657, 0.00000000],
        ),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-100])
def test_the_summary_equals_metafors(values, errors, expected, unit):
    values, errors = unit * np.array(values), unit * np.array(errors)
    assert_allclose(
        np.divide(random_effects("bias", values, errors)[:6], unit), expected, atol=1e-4
    )
    on_logs = random_effects("risk", np.exp(values / unit), np.exp(values / unit) * errors / unit)
    assert_allclose(np.log(on_logs[:5]), expected[:5], atol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_it_equals_a_loop_over_the_environments(family):
    data = sites(family, k=3, level=0.3).sample(frac=1, random_state=0)
    data = data.assign(k=1 + data.index % 3, o=data.w / 4, person=data.index // 2)
    options = {
        "env": "e",
        "family": family,
        "weights": "k",
        "offset": "o",
        "cluster": "person",
        "keep": ["w"],
    }
    found = fairm("y ~ .", data, **options).validate()
    assert found.predictions.index.equals(data.index)
    for label, rows in data.groupby("e"):
        own, pooled = (fit("y ~ .", data[data.e != label], **options) for fit in (fairm, erm))
        expected = own.evaluate(rows)
        assert_frame_equal(found.scores.loc[[label], expected.columns], expected, atol=1e-6)
        assert_series_equal(found.predictions[rows.index], own.predict(rows), atol=1e-6)
        assert found.scores.loc[label, "pooled_risk"] == pytest.approx(
            pooled.evaluate(rows).risk.item()
        )
    assert {f"{name}_se" for name in expected.columns[1:]} <= set(found.scores)


def test_the_difference_from_pooling_is_a_paired_t_interval():
    found = fairm("y ~ .", clinics(), "e").validate()
    expected = stats.ttest_rel(
        found.scores["risk"], found.scores["pooled_risk"]
    ).confidence_interval()
    assert_allclose(found.overall.loc["risk_difference", ["ci_lower", "ci_upper"]], expected)
    assert "With 3 environments, the intervals rest on very little" in str(found.summary())


def test_two_environments_train_on_each_other_without_a_screen():
    data = sites(k=2)
    found = fairm("y ~ .", data, "e", alpha=0).validate()
    first, second = (
        np.column_stack([np.ones(200), rows[["x", "z", "w"]]]) for _, rows in data.groupby("e")
    )
    assert_allclose(
        found.predictions[200:], second @ np.linalg.lstsq(first, data.y[:200], rcond=None)[0]
    )
    assert "allows no screen" in " ".join(str(found.summary()).split())


def test_many_environments_go_in_groups(capsys):
    data = sites(k=45, n=20)
    found = erm("y ~ .", data, "e", alpha=0).validate(max_fits=4, progress=True)
    assert "0/4" in capsys.readouterr().err
    out = data.e % 4 == 1
    assert_allclose(
        found.predictions[out], erm("y ~ .", data[~out], "e", alpha=0).predict(data[out])
    )
    assert len(found.scores) == 45
    assert "left out in 4 groups" in str(found.summary())


def test_a_site_without_events_is_scored_as_far_as_it_can_be():
    data = sites("binomial").assign(y=lambda d: d.y * (d.e > 0))
    found = erm("y ~ .", data, "e", family="binomial").validate()
    assert found.scores.loc[0, ["auc", "calibration_slope"]].isna().all()
    assert found.overall.loc[["risk", "auc"], "environments"].tolist() == [6, 5]
    assert not {"nan", "inf"} & set(str(found.summary()).split())


def test_errors():
    data = sites(k=3).assign(y=lambda d: d.y.where(d.e == 2, 0))
    res = erm("y ~ .", data, "e")
    with pytest.raises(ValueError, match=r"Cannot fit without 2: .*constant"):
        res.validate()
    with pytest.raises(ValueError, match="max_fits must be"):
        res.validate(max_fits=1)
    res.remove_data()
    with pytest.raises(ValueError, match="validate needs the training rows"):
        res.validate()


def test_rare_events_in_small_sites_are_summarised_without_bias():
    """All sites share one model, whose AUC is near that of all rows and which is calibrated."""
    gaps, covered = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=3000)
        data = {"x": x, "y": x - 3.3 + rng.logistic(size=3000) > 0, "e": np.arange(3000) % 75}
        found = erm("y ~ x", data, "e", family="binomial", alpha=0).validate(max_fits=3)
        overall, brier = found.overall, np.mean((data["y"] - found.predictions) ** 2)
        gaps.append(overall.loc["auc", "estimate"] - roc_auc_score(data["y"], found.predictions))
        assert overall.loc["risk", "estimate"] == pytest.approx(brier)
        assert overall.loc["calibration_intercept", "environments"] == 75
        for name, ideal in (("calibration_intercept", 0), ("calibration_slope", 1)):
            covered.append(overall.loc[name, "ci_lower"] < ideal < overall.loc[name, "ci_upper"])
    assert abs(np.mean(gaps)) < 0.015
    assert all(covered)


def test_large_sites_of_one_size_count_equally_on_the_working_scale():
    found = erm("y ~ .", sites(level=1), "e").validate()
    expected = stats.ttest_1samp(np.log(found.scores["risk"]), 0).confidence_interval()
    assert_allclose(
        np.log(found.overall.loc["risk", ["ci_lower", "ci_upper"]]), expected, atol=1e-3
    )


def test_two_clusters_in_each_site_still_give_a_calibration_slope():
    found = erm("y ~ .", sites(), "e", cluster=np.arange(1200) // 100).validate()
    slope = found.overall.loc["calibration_slope", "estimate"]
    assert slope == pytest.approx(found.scores["calibration_slope"].mean(), abs=0.02)


@pytest.fixture(scope="module")
def two_groups():
    data = clinics(binary=True).query("e != 'south'")
    res = fairm("y ~ .", data, "e", family="binomial")
    return res, res.validate()


def test_the_limits_of_a_brier_score_are_possible_values(two_groups):
    limits = two_groups[1].overall.filter(regex="lower|upper")
    assert limits.loc["risk"].dropna().between(0, 1).all()
    assert limits.loc["risk", "ci_upper"] > 0
    assert limits.loc["risk_difference"].dropna().between(-1, 1).all()


def test_with_two_groups_the_headline_says_that_the_scores_are_not_the_fits(two_groups):
    res, validation = two_groups
    text = " ".join(str(validation.summary()).split())
    assert "NOT THIS FIT'S" in text
    assert "This fit has {:.2g} and {:.2g} there".format(*res.evaluate()["auc"]) in text


def test_with_two_groups_a_pooled_fit_keeps_its_scores():
    res = fairm("y ~ .", clinics().query("e != 'south'"), "e", shift=1)
    assert res.stability == "pooled"
    assert "NOT THIS" not in str(res.validate().summary())


def test_the_summary_says_why_a_calibration_slope_is_missing():
    data = sites().iloc[:-195]
    validation = erm("y ~ .", data, "e").validate()
    assert validation.scores["calibration_slope"].isna().tolist() == [False] * 5 + [True]
    assert "No calibration slope for 5: too few rows" in str(validation.summary())


@pytest.fixture(scope="module")
def with_a_proxy():
    data = hospitals("binomial", n=800, links=(0.2, 2))
    return data, fairm("y ~ .", data, "e", family="binomial")


def test_selection_events_and_the_headline(with_a_proxy):
    data, res = with_a_proxy
    found = res.validate()
    refits = [fairm("y ~ .", data[data.e != e], "e", family="binomial") for e in range(6)]
    for term, row in found.selection.iterrows():
        assert row.used == np.mean([term in fit.selected for fit in refits])
        assert row.proxy == np.mean([term in fit.proxies.index for fit in refits])
    assert found.selection.loc["s", "proxy"] > 0.5
    sums = data.assign(expected=found.predictions).groupby("e").sum()
    assert_allclose(found.scores["events"], sums.y)
    assert_allclose(found.scores["observed_over_expected"], sums.y / sums.expected)
    limits = found.overall.loc["calibration_intercept", ["pi_lower", "pi_upper"]]
    opening = dict(found.summary().tables[0].rows)
    assert "calibration intercept from {:.3g} to {:.3g}".format(*limits) in opening["Result:"]


def test_a_named_proxy_is_no_finding():
    found = fairm("y ~ .", hospitals(), "e", proxies=["s"]).validate()
    assert found.selection.loc["s", "proxy"] == 1
    assert "took for a proxy" not in str(found.summary())
