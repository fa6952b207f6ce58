import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.designs import build


def test_every_row_is_kept_in_any_column_order(data):
    design = build("y ~ bs(x, df=4) + z + g", data)
    new = data[["g", "z", "x"]][:6].set_axis(list("aabbcc")).astype({"g": "category"})
    new.iloc[1, 0] = new.iloc[4, 2] = np.nan
    expected = design.sample.X[:6].copy()
    expected[[1, 4]] = np.nan
    X, _, index = design.encoder.transform(new)
    assert_array_equal(X, expected)
    assert index.equals(new.index)
    assert design.encoder.transform(new[:0])[0].shape == (0, 7)
    assert np.isnan(design.encoder.transform(new.assign(x=None))[0]).all()


def test_a_single_row(data):
    design = build("y ~ center(x) * g", data)
    for row in (data.iloc[3], data.iloc[3].to_dict()):
        assert_array_equal(design.encoder.transform(row)[0], design.sample.X[3:4])


def test_errors_name_the_column(data):
    encoder = build("y ~ np.log(z) + x + g", data, namespace={"z": data.z}).encoder
    for new, message in [
        (data.drop(columns="z"), "no column 'z'"),
        (data.assign(g="d"), "'g' has the unseen level.*'d'"),
        (data.assign(x="1,5"), "'x' holds numbers stored as text"),
        (data.assign(z=0), "is infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            encoder.transform(new)


def test_a_b_spline_is_constant_beyond_its_boundary(data):
    design = build("y ~ bs(x, df=5)", data)
    X, *_ = design.encoder.transform({"x": [-99, 99]})
    assert_array_equal(X, design.sample.X[[data.x.argmin(), data.x.argmax()]])


def test_labelled_takes_new_environments_and_one_class(data):
    design = build("h ~ x", data, binary=True)
    new = data[data.h == "yes"].assign(e="south")
    new.iloc[0, 1] = np.nan
    found = design.encoder.labelled(new)
    assert (found.env_labels, found.n_missing) == (("south",), 1)
    assert_array_equal(found.sample.y, np.ones(len(new) - 1))
    assert_array_equal(found.sample.X[:, 0], new.x.iloc[1:])
    assert_array_equal(design.encoder.labelled(data, "g").sample.env, pd.Categorical(data.g).codes)


def test_labelled_needs_env_if_it_was_an_array(data):
    encoder = build("y ~ x", data, data.e.to_numpy()).encoder
    with pytest.raises(ValueError, match="Pass env="):
        encoder.labelled(data)
