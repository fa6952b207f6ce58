import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from fairm_stats import DataWarning, audit, erm, load
from fairm_stats.calibration import null, subgroups, walk
from fairm_stats.calibration.outcomes import Outcomes
from fairm_stats.lasso.families import FAMILIES
from tests.calibration.helpers import people

every_family = pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
OLD_WOMEN = "sex = F, age = old"


def of(data, family="binomial", groups=("sex", "age"), **options):
    return audit(data.y, data.predicted, data[list(groups)], family=family, **options)


def words(found):
    return " ".join(str(found.summary()).split())


def test_the_table_is_the_definition_taken_literally():
    data = people(fault=1).assign(w=lambda d: 1 + d.e)
    found = of(data, weights=data.w)
    assert len(found.table) == 1 + 2 + 3 + 6
    data["bin"] = pd.qcut(data.predicted, 20, labels=False)
    rows = data.query("sex == 'F' and age == 'old'").eval("error = w * (y - predicted)")
    stretches = {(a, b): rows[rows.bin.between(a, b)] for a in range(20) for b in range(a, 20)}
    worst = max(stretches.values(), key=lambda rows: abs(rows.error.sum()))
    expected = {
        "n": len(rows),
        "observed": np.average(rows.y, weights=rows.w),
        "expected": np.average(rows.predicted, weights=rows.w),
        "difference": rows.error.sum() / rows.w.sum(),
        "worst_from": worst.predicted.min(),
        "worst_to": worst.predicted.max(),
        "worst_gap": worst.error.sum() / worst.w.sum(),
        "statistic": worst.error.sum()
        / rows.eval("w**2 * predicted * (1 - predicted)").sum() ** 0.5,
    }
    assert found._table.loc[OLD_WOMEN, list(expected)].to_dict() == pytest.approx(expected)


@every_family
def test_a_fault_is_found_and_said_in_words(family):
    data = people(family, fault=0.9)
    found = of(data, family)
    row = found.table.iloc[0]
    assert (row.name, row.flagged, found.pvalue) == (OLD_WOMEN, True, 0.001)
    gap = data.query("sex == 'F' and age == 'old'").eval("truth - predicted").mean()
    assert 0 < row.ci_lower < gap < row.ci_upper
    assert f"{OLD_WOMEN}: predictions are too low by {row.difference:.2g}" in words(found)
    assert "not equal error rates" in words(found)


def test_a_wrong_slope_is_found_though_the_mean_is_right():
    data = people().eval("predicted = 1 / (1 + exp(-2 * x))")
    found = of(data, groups=[])
    assert found.table.eval("flagged and ci_lower < 0 < ci_upper").item()
    assert "everyone: predictions from" in words(found)


@pytest.mark.parametrize(
    ("family", "level"), [("gaussian", 0), ("binomial", 0), ("binomial", -3.5), ("poisson", 1)]
)
def test_calibrated_predictions_have_uniform_p_values(family, level):
    found = [of(people(family, 200, level=level, seed=seed), family) for seed in range(50)]
    p_values = np.array([each.pvalue for each in found])
    assert 0.38 < p_values.mean() < 0.65
    assert (p_values <= 0.05).sum() <= 6
    assert "None of 12 subgroups was shown to be off" in words(found[p_values.argmax()])


def test_copies_of_rows_are_no_evidence_once_they_are_clusters():
    data = people(n=300).loc[np.repeat(np.arange(300), 10)].reset_index()
    assert of(data).pvalue < 0.01
    found = of(data, cluster=data["index"])
    assert found.pvalue > 0.05
    widths = [t.ci_upper - t.ci_lower for t in (found.table, of(people(n=300)).table)]
    assert widths[0]["everyone"] == pytest.approx(widths[1]["everyone"], rel=0.2)


@every_family
def test_sums_drawn_by_block_give_the_p_values_of_rows(family, monkeypatch):
    data = people(family, 3000, level=-3 * (family != "gaussian"))
    by_row = of(data, family).table["p_value"]
    monkeypatch.setattr(walk, "_MANY_ROWS", 0)
    monkeypatch.setattr(walk, "_SMALL_SUBGROUP", 0)
    assert_allclose(of(data, family).table["p_value"], by_row, atol=0.07)


def test_a_drawn_sum_has_the_cumulants_that_it_is_given():
    sums = null.draw_sums(np.random.default_rng(0), np.full(3, 2.0), np.array([-3, 0, 3]), 10**5)
    assert_allclose([np.mean(sums**k, axis=1) for k in (2, 3)], [[2] * 3, [-3, 0, 3]], atol=0.2)


def test_overdispersed_counts_have_a_negative_binomials_variance():
    data = people("poisson", 50_000)
    mu = data.predicted.values
    outcomes = Outcomes(data.y.values, mu, mu, np.ones(len(mu)), None, FAMILIES["poisson"])
    assert_allclose(null.null_of(outcomes).variance, mu + mu**2 / 2, rtol=0.1)


def test_a_few_rows_that_show_no_spread_still_get_a_wide_interval():
    data = people("gaussian").assign(rare=lambda d: d.index < 12)
    data.loc[data.rare, "y"] = data.predicted
    assert of(data, "gaussian", ["rare"]).table.loc["rare = True", "ci_upper"] > 0.5
    data = people().assign(rare=data.rare)
    data.loc[data.rare, ["y", "predicted"]] = 0, 0.1
    assert of(data, groups=["rare"]).table.loc["rare = True", "ci_upper"] > 0.1


def test_certain_and_exact_predictions():
    data = people().assign(predicted=lambda d: d.y)
    assert of(data).pvalue == of(data, "gaussian").pvalue == 1
    data.loc[:3, "predicted"] = 1 - data.y
    assert of(data).pvalue < 0.01


def test_the_form_of_the_input_does_not_matter():
    data = people()
    expected = of(data).table
    labels = pd.Categorical.from_codes(data.y, ["well", "ill"])
    same = audit(labels, list(data.predicted), data[["sex", "age"]], family="binomial")
    assert_frame_equal(same.table, expected)
    plain = audit(data.y == 1, data.predicted, data[["sex", "age"]].values, family="binomial")
    assert_allclose(plain.table["difference"], expected["difference"])
    assert_frame_equal(of(data, weights=np.full(2000, 1e-200)).table, expected)


def test_missing_attributes_small_subgroups_and_markup():
    data = people().assign(kind=lambda d: pd.Series("<b>$a$", d.index).mask(d.index < 50))
    data.loc[60:64, "kind"] = "rare"
    found = of(data, groups=["kind"])
    assert found.table["n"].to_dict() == {
        "everyone": 2000,
        "kind = (missing)": 50,
        "kind = <b>$a$": 1945,
    }
    assert "too small to test: 'kind = rare'" in words(found)
    assert "<b>" not in found.summary().as_html()


def test_rows_without_a_prediction_are_left_out_with_a_warning():
    data = people().assign(predicted=lambda d: d.predicted.mask(d.index < 5))
    with pytest.warns(DataWarning, match="5 row"):
        assert_frame_equal(of(data).table, of(data[5:]).table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"predicted": 100 * d.predicted}, "between 0 and 1"),
        (lambda d: {"predicted": np.ones((2000, 2))}, "predict_proba"),
        (lambda d: {"y": d.y[1:]}, "lengths differ: y has 1,999"),
        (lambda d: {"groups": d.sex[::-1]}, "index of groups differs"),
        (lambda d: {"groups": d.x}, "'x' looks continuous"),
        (lambda d: {"groups": d.index % 70}, "looks continuous"),
        (lambda d: {"y": d.e}, "two classes"),
        (lambda d: {"weights": d.x}, "weights is negative"),
        (lambda d: {"y": [0, 1], "predicted": [0.5, 0.5], "groups": [1, 1]}, "under 10 rows"),
    ],
)
def test_bad_input(change, message):
    data = people()
    arguments = {"y": data.y, "predicted": data.predicted, "groups": data.sex} | change(data)
    with pytest.raises(ValueError, match=message):
        audit(**arguments, family="binomial")


def test_too_many_subgroups(monkeypatch):
    monkeypatch.setattr(subgroups, "MAX_SUBGROUPS", 11)
    with pytest.raises(ValueError, match="more than 11 subgroups"):
        of(people())


@every_family
def test_a_fit_is_audited_as_its_predictions_are(family, tmp_path):
    train, new = people(family), people(family, seed=1)
    res = erm("y ~ x", train, "e", family=family)
    expected = audit(new.y, res.predict(new), new[["sex", "age"]], family=family)
    assert_frame_equal(res.audit(new.drop(columns="e"), ["sex", "age"]).table, expected.table)
    assert_frame_equal(res.audit().table, res.audit(train).table)
    assert len(res.audit().table) == 5
    res.save(tmp_path / "model.json")
    for found in (res.audit(), res.audit(train[:500]), load(tmp_path / "model.json").audit(train)):
        assert "TRAINING ROWS" in words(found)
    assert "TRAINING" not in words(res.audit(new))
    with pytest.raises(ValueError, match="Pass data too"):
        res.audit(groups="sex")


def test_counts_go_by_their_rates_when_follow_up_depends_on_the_outcome():
    data = people()
    time = np.random.default_rng(1).exponential(np.exp(-0.7 * data.x))
    data = data.assign(y=time < 1, t=time.clip(max=1))
    res = erm("y ~ x", data[:1000], "e", family="poisson", exposure="t")
    assert res.audit(data[1000:], "sex").pvalue > 0.05
    assert audit(data.y, res.predict(data), data.sex, family="poisson").pvalue < 0.01


def test_the_summary_says_that_a_few_clusters_can_show_no_gap():
    data = people("gaussian").eval("y = y + 5")
    assert "Could miss: Any gap in" in words(of(data, "gaussian", cluster=data.e))
