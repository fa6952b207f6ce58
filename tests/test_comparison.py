import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import metrics

from fairm_stats import cmi, compare, cross_validate, erm, fairm, maximin
from tests.helpers import clinics


def by_hand(res, data, env="e"):
    """Score groups whose size is a multiple of 50."""
    rows = {}
    for label, group in data.groupby(env):
        predicted = res.predict(group)
        residuals = group.y - predicted
        bins = pd.qcut(predicted, len(group) // 50, labels=False)
        rows[label] = {
            "n": len(group),
            "risk": metrics.mean_squared_error(group.y, predicted),
            "bias": residuals.mean(),
            "calibration": residuals.groupby(bins).mean().abs().max(),
        }
        if data.y.nunique() == 2:
            rows[label]["log_loss"] = metrics.log_loss(group.y, predicted)
            rows[label]["error_rate"] = metrics.zero_one_loss(group.y, predicted > 0.5)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(env)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_evaluate(family):
    train, test = (clinics(binary=family == "binomial", seed=seed) for seed in (2, 3))
    test = test.assign(e=test.e.str.upper(), half=test.index // 300)
    res = fairm("y ~ .", train, "e", family=family)
    assert_frame_equal(res.evaluate(), by_hand(res, train))
    assert_frame_equal(res.evaluate(test), by_hand(res, test))
    assert_frame_equal(res.evaluate(test, env="half"), by_hand(res, test, "half"))
    with pytest.raises(ValueError, match="Pass data too"):
        res.evaluate(env="g")


def test_compare():
    train, test = clinics(), clinics(seed=3)
    test["s"] *= -5
    fits = {"FAIRM": fairm("y ~ .", train, "e"), "ERM": erm("y ~ .", train, "e")}
    table = compare(fits, test)
    assert list(table) == ["worst_risk", "mean_risk", "worst_bias", "worst_calibration"]
    for name, res in fits.items():
        _, risk, bias, calibration = by_hand(res, test).to_numpy().T
        expected = [risk.max(), risk.mean(), np.abs(bias).max(), calibration.max()]
        assert_allclose(table.loc[name], expected)
    assert table.worst_risk["FAIRM"] < table.worst_risk["ERM"]


def test_compare_refuses_what_is_not_comparable():
    data = clinics()
    fits = {"a": erm("y ~ a", data, "e"), "b": erm("y ~ b", data, "e")}
    with pytest.raises(ValueError, match="'a' and 'b' would be scored on different rows"):
        compare(fits, data.assign(b=data.b.where(data.index > 0)))
    with pytest.raises(ValueError, match="different responses, 'y' and 'c'"):
        compare({"a": fits["a"], "c": erm("c ~ a", data, "e")})
    for wrong in (list(fits.values()), {}, {"a": fits["a"].params}):
        with pytest.raises(TypeError, match="dict of fits"):
            compare(wrong)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_cross_validate_equals_a_loop(family):
    data, options = clinics(binary=family == "binomial"), {"family": family, "alpha": 0.02}
    fits = {"fairm": fairm, "erm": erm, "maximin": maximin, "cmi": cmi}
    table = cross_validate("y ~ .", data, "e", methods=list(fits), by_env=True, **options)
    for name, fit in fits.items():
        for label, group in data.groupby("e"):
            res = fit("y ~ .", data[data.e != label], "e", **options)
            assert_allclose(table.loc[name, label], by_hand(res, group).iloc[0])
    worst = cross_validate("y ~ .", data, "e", methods="erm", **options)
    assert worst.loc["erm", "worst_risk"] == table.loc["erm", "risk"].max()


def test_cross_validate_needs_three_environments():
    with pytest.raises(ValueError, match="three environments or more"):
        cross_validate("y ~ .", clinics().query("e != 'west'"), "e")
