import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fairm_stats.formula.build import design_from_arrays


def from_arrays(endog, exog, env):
    return design_from_arrays(endog, exog, env, family="gaussian")


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, pd.DataFrame])
def test_unnamed_columns(data, form):
    X = np.asfortranarray(data[["x", "z"]])
    design = from_arrays(form(data.y.to_numpy()), form(X), form(data.k.to_numpy()))
    layout = design.encoder.layout
    assert (layout.columns, layout.response, layout.formula) == (("x1", "x2"), "y", None)
    assert_array_equal(design.sample.X, X)
    assert_array_equal(design.sample.y, data.y)
    assert_array_equal(design.sample.env, data.k - 1)
    assert not np.shares_memory(design.sample.X, X)
    assert_array_equal(design.encoder.transform(X[4])[0], X[4:5])
    assert_array_equal(design.encoder.transform(data[["x", "z"]])[0], X)
    assert_array_equal(design.encoder.labelled((data.y, X), data.e).sample.X, X)
    with pytest.raises(ValueError, match="3 column"):
        design.encoder.transform(np.ones((4, 3)))


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
def test_a_column_of_ones_is_the_intercept(data, form):
    plain = data[["x", "z"]]
    exog = plain.assign(const=1)[["x", "const", "z"]]
    design = from_arrays(data.y, form(exog), data.e)
    assert_array_equal(design.sample.X, plain)
    for new in (exog, plain, exog.to_numpy(), plain.to_numpy()):
        assert_array_equal(design.encoder.transform(new)[0], plain)


def test_named_columns(data):
    exog = data[["y", "h"]].assign(ones=1)
    design = from_arrays(data.x.to_numpy(), exog, data.e)
    assert design.encoder.layout.columns == ("y", "h[T.yes]", "ones")
    assert_array_equal(design.sample.y, data.x)
    assert_array_equal(design.encoder.transform(exog.iloc[:, ::-1])[0], design.sample.X)
    assert from_arrays(data.y, data.x, data.e).encoder.layout.columns == ("x",)


def test_missing_and_masked_values(data):
    X = np.ma.masked_array(data[["x", "z"]], mask=np.eye(90, 2))
    y = data.y.set_axis(data.index + 100).mask(lambda y: y.index == 102)
    design = from_arrays(y, X, data.e.to_numpy())
    assert design.index.equals(y.index[3:])
    assert_array_equal(design.sample.X, X[3:])


def test_rows_must_line_up(data):
    for endog, exog, env, message in [
        (data.y[::-1], data[["x"]], data.e, "index of endog differs"),
        (data.y, data.x.to_numpy(), data.e[::-1], "index of env differs"),
        (data.y[1:], data[["x"]], data.e, "89 values"),
        (data[["y", "z"]], data[["x"]], data.e, "one column"),
        (data.y, np.ones(90), data.e, "no predictors"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_arrays(endog, exog, env)
