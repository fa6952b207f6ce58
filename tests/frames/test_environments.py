import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fairm_stats.exceptions import DataWarning
from tests.designs import build, columns


def labels_by_row(design):
    return [design.encoder.layout.env_labels[code] for code in design.sample.env]


@pytest.mark.parametrize("form", [lambda e: "e", lambda e: ["e"], list, np.array, pd.Series])
def test_forms_of_env(data, form):
    design = build("y ~ x", data, form(data.e))
    assert design.encoder.layout.env_labels == ("east", "north", "west")
    assert labels_by_row(design) == data.e.tolist()


def test_labels_are_plain_and_in_category_order(data):
    labels = build("y ~ x", data, "k").encoder.layout.env_labels
    assert labels == (1, 2, 3) and type(labels[0]) is int
    order = pd.Categorical(data.e, ["west", "south", "north", "east"])
    assert build("y ~ x", data, order).encoder.layout.env_labels == ("west", "north", "east")


def test_dot_leaves_out_the_env_columns(data):
    frame = data.drop(columns=["g", "e"])
    for env in (["k", "h"], data[["k", "h"]]):
        assert columns("y ~ .", frame, env=env) == ("x", "z")
        assert labels_by_row(build("y ~ .", frame, env)) == list(data.k.astype(str) + ", " + data.h)


def test_combinations_are_never_merged(data):
    frame = data.assign(a=["p, q", "p"] * 45, b=["r", "q, r"] * 45)
    design = build("y ~ x", frame, ["a", "b"])
    assert len(set(design.encoder.layout.env_labels)) == 2
    assert_array_equal(design.sample.env, [1, 0] * 45)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("E", "Did you mean 'e'"),
        (["e", "hh"], "Did you mean 'h'"),
        (None, "env is required"),
        ("z", "'z' looks continuous"),
        (np.arange(90), "looks continuous or like an identifier"),
        (np.zeros(90), "only one environment"),
        ([0, 1, 0], "3 values, but the data has 90 rows"),
        (pd.Series(np.arange(90) % 2)[::-1], "index of env differs"),
    ],
)
def test_env_errors(data, env, message):
    with pytest.raises(ValueError, match=message):
        build("y ~ x", data, env)


@pytest.mark.parametrize(
    ("column", "label", "message"),
    [
        ("e", "North ", "case or spaces"),
        ("g", "A", "case or spaces"),
        ("e", " ", "blank"),
        ("e", "\uff4eorth.", "form of their characters"),
        ("g", "a\u200b", "form of their characters"),
    ],
)
def test_lookalike_labels_warn(data, column, label, message):
    data.loc[0, column] = label
    with pytest.warns(DataWarning, match=message):
        build("y ~ g", data)
