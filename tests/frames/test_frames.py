import io
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats.exceptions import DataWarning
from tests.designs import build, columns, sample


def assert_same(design, expected):
    assert design.encoder.layout == expected.encoder.layout
    for part in ("y", "X", "indicators", "env"):
        assert_array_equal(getattr(design.sample, part), getattr(expected.sample, part))


def with_arrow_dictionary(frame):
    pa = pytest.importorskip("pyarrow")
    return frame.astype({"g": pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))})


def with_arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


def as_polars(frame):
    pl = pytest.importorskip("polars")
    return pl.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list"))


FORMS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": with_arrow,
    "arrow dictionary": with_arrow_dictionary,
    "objects": lambda frame: frame.convert_dtypes().astype(object),
    "decimals": lambda frame: frame.assign(x=frame.x.map(Decimal)),
    "sparse": lambda frame: frame.astype({"x": "Sparse[float]"}),
    "unused category": lambda frame: frame.assign(g=pd.Categorical(frame.g, list("0abcd"))),
    "dict": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "polars": as_polars,
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_types_give_the_clean_frames_design(data, form, gaps):
    data["b"] = data.x > 0
    clean = data
    if gaps:
        clean = data[data.shape[1] :]
        data = data.astype({"b": object}).mask(np.eye(*data.shape, dtype=bool))
    formula = "y ~ . + center(x):g + np.sqrt(k)"
    expected, design = build(formula, clean), build(formula, FORMS[form](data))
    assert_same(design, expected)
    assert design.n_missing == len(data) - len(clean)
    assert_array_equal(
        expected.encoder.transform(FORMS[form](data))[0][-len(clean) :], expected.sample.X
    )


def test_bool_and_float32_are_numbers(data):
    frame = data.assign(b=data.x > 0, f=data.x.astype("float32"))
    design = build("y ~ b + f + I(x > 0)", frame)
    assert design.encoder.layout.columns == ("b", "f", "I(x > 0)")
    assert_array_equal(design.sample.X, frame[["b", "f", "b"]].to_numpy(float))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,25"], "numbers stored as text.*'1,5'"),
        (["1.234.567", "2.000.000"], "numbers stored as text"),
        (["12%", "7 %"], "numbers stored as text"),
        (["$1,200.50", "(3.00)", "\u22124"], "numbers stored as text"),
        ([f"{i}.5 kg" for i in range(15)], "numbers with units"),
        (["2024-01", "2024-02"], "dates"),
        (["1.5", "2", "n/a"], "mixed with text.*'n/a'"),
        ([0, 1, "?"], "mixed with text.*'\\?'"),
        (["2024-01-31", "2024-02-01T10:00"], "dates"),
        (["31/01/2024", "1 Feb 2024"], "dates"),
        (pd.date_range("2024", periods=2), "dates"),
        (pd.to_timedelta([1, 2], "D"), "dates"),
        ([1j, 2j], "complex"),
        ([[1], [2]], "containers"),
        ([f"id{i}" for i in range(90)], "identifier"),
        (pd.Categorical([f"id{i}" for i in range(90)]), "identifier"),
        ([1.0, -np.inf], "infinite in 45 row"),
    ],
)
def test_columns_that_are_not_what_they_seem(data, values, message):
    data["odd"] = pd.Series(values).take(np.arange(90) % len(values)).array
    with pytest.raises(ValueError, match=f"'odd'.*{message}"):
        build("y ~ .", data)
    assert "odd" not in columns("y ~ . - odd", data)


def test_such_columns_can_be_used_on_purpose(data):
    data["day"] = pd.to_datetime(data.k, unit="D")
    data["code"] = data.k.astype(str)
    expected = build("y ~ C(k)", data).sample.X
    for term in ("C(day)", "C(code)", "C(day.dt.day)"):
        assert_array_equal(build(f"y ~ {term}", data).sample.X, expected)


def test_files_read_with_the_wrong_options(data):
    with pytest.raises(ValueError, match="sep="):
        build("y ~ .", pd.read_csv(io.StringIO(data.to_csv(sep=";", index=False))))
    with pytest.raises(ValueError, match="skiprows="):
        build("y ~ .", pd.read_csv(io.StringIO("Report,,,,,,\n" + data.to_csv(index=False))))
    with pytest.warns(DataWarning, match="index_col=0"):
        build("y ~ .", pd.read_csv(io.StringIO(data.to_csv())))


def test_duplicate_names(data):
    with pytest.raises(ValueError, match="duplicate column names: 'x'"):
        build("y ~ .", data.rename(columns={"z": "x"}))


def test_one_mask_by_position_before_transforms(data):
    data.loc[0, "y"] = data.loc[1, "x"] = data.loc[2, "e"] = data.loc[3, "z"] = np.nan
    data.index = np.arange(90) // 2
    design = build("y ~ center(x)", data)
    assert design.n_missing == 3
    assert design.index.equals(data.index[3:])
    assert_allclose(design.sample.X[:, 0], data.x.iloc[3:] - data.x.iloc[3:].mean())
    with pytest.raises(ValueError, match=r"3 row.*'x' \(1\)"):
        build("y ~ x", data, missing="raise")


def test_no_rows(data):
    with pytest.raises(ValueError, match=r"No rows are left.*'z' \(90\)"):
        build("y ~ .", data.assign(z=None))
    with pytest.raises(ValueError, match="no rows"):
        build("y ~ .", data[:0])
    with pytest.raises(ValueError, match="'drop', 'impute' or 'raise'"):
        build("y ~ .", data, missing="none")


def test_subset_applies_to_an_env_array_too(data):
    data.index = data.index[::-1] + 100
    keep = data.x > -0.5
    expected = build("y ~ center(x)", data[keep], data.e[keep].to_numpy())
    for subset in (keep, keep.to_numpy(), data.index[keep]):
        assert_same(build("y ~ center(x)", data, data.e.to_numpy(), subset=subset), expected)
    for subset in (keep.astype(int), keep.to_numpy()[1:], [-1]):
        with pytest.raises(ValueError, match="subset must be"):
            build("y ~ x", data, subset=subset)


def test_degenerate_columns_pass_through(data):
    frame = data[["y", "x", "e"]].assign(twin=data.x, flat=2, word="same")
    frame.loc[0, "e"] = "tiny"
    design = build("y ~ . + standardize(flat)", frame)
    assert_array_equal(design.sample.X[:, 1], data.x)
    assert_array_equal(design.sample.X[:, 2:], np.tile([2, 1, 0], (90, 1)))
    assert np.bincount(design.sample.env).min() == 1


def test_the_frame_is_neither_changed_nor_shared(data):
    def in_place(values):
        values += 1
        return values

    before = data.copy()
    design = build("y ~ x + in_place(z)", data, namespace={"in_place": in_place})
    pd.testing.assert_frame_equal(data, before)
    for array in (design.sample.y, design.sample.X, build("y ~ x", data).sample.X):
        assert array.flags.writeable
        assert not any(np.shares_memory(array, data[name].to_numpy()) for name in "xyz")


def test_numeric_columns_are_copied_once():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 100)))
    frame["e"] = np.arange(len(frame)) % 3
    tracemalloc.start()
    X = build("Q(0) ~ .", frame).sample.X
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * X.nbytes


@pytest.mark.parametrize(
    ("values", "classes"),
    [
        ([0, 1], (0, 1)),
        ([False, True], (False, True)),
        ([-1.0, 1.0], (-1, 1)),
        (["no", "yes"], ("no", "yes")),
        (pd.Categorical(["well", "ill"], ["well", "unused", "ill"]), ("well", "ill")),
        (pd.Categorical([0, 1], [1, 0]), (0, 1)),
    ],
)
def test_binary_response(data, values, classes):
    event = (data.y > 0).to_numpy().astype(int)
    design = build("y ~ x", data.assign(y=pd.Series(values).take(event).array), binary=True)
    assert design.encoder.layout.classes == classes
    assert_array_equal(design.sample.y, event)


@pytest.mark.parametrize(
    ("response", "binary", "message"),
    [
        ("I(0 * y)", False, "is constant"),
        ("I(y > 99)", True, "is constant"),
        ("k", True, "two classes"),
        ("h", False, "family='binomial'"),
    ],
)
def test_response_errors(response, binary, message):
    with pytest.raises(ValueError, match=message):
        build(f"{response} ~ x", sample(), binary=binary)
