import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats.formula.build import design_from_arrays
from fairm_stats.formula.state import VERSION, dump, restore
from fairm_stats.frames.table import Table
from tests.designs import build, double, sample

FORMULA = (
    "np.exp(y) ~ bs(center(x), df=4):h + te(cr(x, df=3), cc(z, df=3), constraints='center')"
    " + C(g, coding) + standardize(double(z)) + expit(x * rate) + scipy.special.erf(x)"
    " + pd.cut(x, edges) + g.map(scores) + k"
)
NAMESPACE = {
    "coding": patsy.Sum(),
    "double": double,
    "expit": scipy.special.expit,
    "scipy": scipy,
    "pd": pd,
    "rate": np.float64(0.5),
    "edges": [-np.inf, 0, np.inf],
    "scores": {"a": 1, "b": 2, "c": 4},
    "unused": lambda: None,
}


def through_json(encoder):
    return restore(json.loads(json.dumps(dump(encoder), allow_nan=False)))


def through_pickle(encoder):
    return pickle.loads(pickle.dumps(encoder))


@pytest.mark.parametrize("trip", [through_json, through_pickle, copy.deepcopy])
def test_round_trip(data, trip):
    design = build(FORMULA, data, namespace=NAMESPACE)
    restored = trip(design.encoder)
    assert restored.layout == design.encoder.layout
    found = restored.labelled(data[:7])
    assert_allclose(found.sample.X, design.sample.X[:7], atol=1e-12)
    assert_array_equal(found.sample.y, design.sample.y[:7])

    exog = np.column_stack([np.ones(90), data.x])
    restored = trip(design_from_arrays(data.h, exog, data.e, family="binomial").encoder)
    assert restored.layout.classes == ("no", "yes")
    assert_array_equal(restored.transform(exog)[0], exog[:, 1:])


def test_restores_in_a_new_process(data):
    design = build(FORMULA, data, namespace=NAMESPACE)
    script = (
        "import json, sys; from fairm_stats.formula.state import restore;"
        "state, new = json.load(sys.stdin);"
        "print(restore(state).transform(new)[0].tolist())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script],
        input=json.dumps([dump(design.encoder), data[:3].to_dict("list")]),
        text=True,
        cwd=Path(__file__).parents[2],
    )
    assert_allclose(json.loads(output), design.sample.X[:3], atol=1e-12)


def test_holds_no_rows():
    small, large = (build(FORMULA, sample(n), namespace=NAMESPACE).encoder for n in (90, 3000))
    assert len(pickle.dumps(large)) < 1.05 * len(pickle.dumps(small))


def test_reads_format_1():
    saved = json.loads(Path(__file__).with_name("encoder_format_1.json").read_text())
    X, *_ = restore(saved["state"]).transform(saved["data"])
    assert_allclose(X, saved["patsy"], atol=1e-12)


def format_2():
    """Read what an earlier release made of terms that are now read otherwise. Never regenerate."""
    return json.loads(Path(__file__).with_name("encoder_format_2.json").read_text())


@pytest.mark.parametrize("trip", [copy.copy, through_json, through_pickle, copy.deepcopy])
def test_format_2_keeps_its_reading(trip):
    saved = format_2()
    found = trip(restore(saved["state"])).labelled(saved["data"]).sample
    assert_array_equal(found.X, saved["X"])
    assert_array_equal(found.y, saved["y"])


def test_an_earlier_pickle_keeps_its_reading():
    saved = format_2()
    term = through_pickle(pickle.loads(saved["pickled_term"].encode()))
    before = [row[0] for row in saved["X"]]
    assert_array_equal(term.evaluate(Table(saved["data"])).values, before)
    assert build(f"y ~ {term.code}", saved["data"]).sample.X[:, 0].tolist() != before


def test_a_function_that_cannot_be_restored(data):
    encoder = build("y ~ mine(x)", data, namespace={"mine": lambda x: -x}).encoder
    with pytest.raises(ValueError, match="uses 'mine', which could not be restored"):
        dump(encoder)
    assert_array_equal(copy.deepcopy(encoder).transform(data)[0][:, 0], -data.x)


def test_states_that_cannot_be_read(data):
    state = dump(build("y ~ double(x)", data, namespace=NAMESPACE).encoder)
    with pytest.raises(ValueError, match="Upgrade"):
        restore(state | {"version": VERSION + 1})
    with pytest.raises(ValueError, match="widths of its formula do not fit"):
        restore(state | {"blocks": []})
    state["variables"][0]["expression"]["names"]["double"]["name"] = "gone"
    with pytest.raises(ImportError, match=r"designs\.gone"):
        restore(state)
