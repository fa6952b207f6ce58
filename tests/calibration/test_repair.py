import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fairm_stats import DataWarning, audit, erm, load
from fairm_stats.calibration import repair, subgroups
from tests.calibration.helpers import people
from tests.calibration.test_audit import every_family, of, words

GROUPS = ["sex", "age"]


def test_the_design_is_that_written_out():
    rng = np.random.default_rng(0)
    codes, t, w = rng.integers(0, 3, (300, 3)), 2 * rng.normal(size=300), rng.random(300)
    found, _ = subgroups.find(codes)
    inside = ((found.definitions == codes[:, None]) | (found.definitions < 0)).all(axis=2)
    hinges = [np.abs(np.clip(t, -2.5, 2.5) - k) for k in (-1, -0.5, 0, 0.5, 1)]
    Z = np.column_stack([inside, inside * t[:, None], *hinges])
    terms = repair._Terms(found, t)
    theta = rng.normal(size=Z.shape[1])
    assert_allclose(terms.times(theta), Z @ theta)
    assert_allclose(terms.transposed(w), w @ Z)
    assert_allclose(terms.gram(w), (Z.T * w) @ Z)


@every_family
def test_a_fault_is_repaired_on_other_rows(family):
    rule = of(people(family, 8000, fault=0.9), family).recalibrate()
    new = people(family, fault=0.9, seed=1)
    after = rule.predict(new.predicted, new)
    assert np.mean((after - new.truth) ** 2) < 0.1 * np.mean((new.predicted - new.truth) ** 2)
    assert of(new.assign(predicted=after), family).pvalue > 0.05
    assert "move most, with their mean predictions: sex = F, age = old" in words(rule)
    assert "Some uses forbid that" in words(rule)


@every_family
def test_a_small_sample_of_calibrated_predictions_is_mostly_left_alone(family):
    rules = [of(people(family, 100, seed=seed), family).recalibrate() for seed in range(10)]
    assert sum("Nothing, as these rows" in words(rule) for rule in rules) >= 5


def test_a_curve_is_straightened_and_constant_predictions_are_moved():
    data = people("gaussian", 5000).eval("y = y + abs(x)")
    rule = of(data, "gaussian").recalibrate()
    assert np.mean((rule.predict(data.predicted, data) - data.truth - data.x.abs()) ** 2) < 0.02
    data = people(fault=2).assign(predicted=0.3)
    after = of(data).recalibrate().predict(data.predicted, data)
    assert_allclose(*(v.groupby([data.sex, data.age]).mean() for v in (after, data.y)), atol=0.04)


def test_the_unit_of_a_measurement_does_not_matter():
    data = people("gaussian", fault=0.4)
    scaled = data.eval("y = 1e6 * y + 1e7").eval("predicted = 1e6 * predicted + 1e7")
    a, b = (of(d, "gaussian").recalibrate().predict(d.predicted, d) for d in (data, scaled))
    assert_allclose((b - 1e7) / 1e6, a, atol=1e-6)


def test_copies_in_clusters_count_once():
    data = people(n=400, fault=1.5)
    copies = data.loc[np.repeat(data.index, 8)].reset_index()
    rules = of(data).recalibrate(), of(copies, cluster=copies["index"]).recalibrate()
    assert_allclose(*(rule.predict(data.predicted, data) for rule in rules), atol=0.01)


def test_a_new_value_gets_no_term_and_a_gap_stays_one():
    data = people(n=8000).assign(y=lambda d: d.y | (d.sex == "F"))
    rule = audit(data.y, data.predicted, data.sex, family="binomial").recalibrate()
    with pytest.warns(DataWarning, match="'sex' has the value.s. 'X'"):
        woman, man, other, gap = rule.predict([0.5, 0.5, 0.5, np.nan], ["F", "M", "X", "F"])
    assert man < other < woman
    assert np.isnan(gap)


def test_a_repair_saves_and_loads(tmp_path):
    data = people(fault=1).assign(age=lambda d: pd.cut(d.e.mask(d.e == 3), [-1, 0, 2]))
    rule = of(data.eval("y = y | (e == 3)")).recalibrate()
    path = tmp_path / "repair.json"
    rule.save(path)
    for again in (load(path), pickle.loads(pickle.dumps(rule))):
        assert again.predict(data.predicted, data).equals(rule.predict(data.predicted, data))
        assert words(again) == words(rule)
    document = json.loads(path.read_text())
    document["recalibration"]["fields"]["attributes"]["fields"]["names"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        load(path)


@every_family
def test_a_recalibrated_fit_is_the_repair_of_its_predictions(family, tmp_path):
    train, spare, new = (people(family, fault=0.9, seed=seed) for seed in range(3))
    new.loc[:9, "x"] = np.nan
    res = erm("y ~ x", train, "e", family=family)
    model = res.recalibrate(spare, GROUPS)
    expected = res.audit(spare, GROUPS).recalibrate().predict(res.predict(new), new)
    model.save(tmp_path / "model.json")
    for each in (model, load(tmp_path / "model.json")):
        assert_allclose(each.predict(new), expected)
        risks = ((new.y - expected) ** 2).groupby(new.e).mean()
        assert_allclose(each.evaluate(new)["risk"], risks)
        assert each.audit(new).pvalue > res.audit(new, GROUPS).pvalue
        assert "repair's TRAINING ROWS" in words(each.audit(spare))
        assert "TRAINING" not in words(each.audit(new))
    with pytest.raises(ValueError, match="no column 'sex'"):
        model.predict(new[["x", "age"]])


def test_with_an_exposure_and_gaps_it_moves_rates():
    data = people("poisson", 4000, fault=0.9).eval("t = 1 + e").eval("y = y * t")
    data.loc[::9, "x"] = np.nan
    res = erm("y ~ x", data[:2000], "e", family="poisson", exposure="t", missing="impute")
    model = res.recalibrate(data[2000:], GROUPS)
    assert_allclose(model.predict(data), data.t * model.predict(data, exposure=1))
    assert_allclose(
        model.evaluate(data)["bias"], (data.y - model.predict(data)).groupby(data.e).mean()
    )


@pytest.mark.parametrize(
    ("family", "wrong"),
    [
        ("binomial", lambda p: 1.0 * (p > 0.5)),
        ("poisson", lambda p: p / 365),
        ("poisson", lambda p: 0 * p),
        ("gaussian", lambda p: 1000 * p),
    ],
)
def test_predictions_that_are_grossly_off(family, wrong):
    for seed in range(5):
        data = people(family, seed=seed).assign(predicted=lambda d: wrong(d.predicted))
        after = of(data, family).recalibrate().predict(data.predicted, data)
        assert_allclose((data.y - after).groupby(data.predicted > 0.002).mean(), 0, atol=0.07)


def test_neither_one_wild_count_nor_a_cluster_for_each_group_stops_a_repair():
    data = people("poisson", fault=1)
    data.loc[0, "predicted"] = 1000
    for options in ({}, {"cluster": data.sex + data.age}):
        after = of(data, "poisson", **options).recalibrate().predict(data.predicted, data)
        old_women = data.eval("sex == 'F' and age == 'old' and predicted < 1000")
        assert after[old_women].mean() == pytest.approx(data.y[old_women].mean(), rel=0.15)
