import gzip
import struct
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats.datasets import color_mnist


@pytest.fixture(scope="module")
def arrays():
    """Noise in MNIST's shape, so that every image is unique."""
    rng = np.random.default_rng(0)
    out = {}
    for part, n in (("train", 4000), ("test", 2000)):
        out[f"X_{part}"] = rng.integers(0, 256, (n, 784), dtype=np.uint8)
        out[f"y_{part}"] = np.resize(np.uint8([0, 1, 6, 7]), n)
    return out


@pytest.fixture(scope="module")
def npz(arrays, tmp_path_factory):
    path = tmp_path_factory.mktemp("mnist") / "mnist.npz"
    np.savez(path, **arrays)
    return path


def write_idx(folder, arrays, zipped=False):
    for part, prefix in (("train", "train"), ("test", "t10k")):
        x, y = arrays[f"X_{part}"], arrays[f"y_{part}"]
        files = {
            "images-idx3-ubyte": struct.pack(">4I", 2051, len(y), 28, 28) + x.tobytes(),
            "labels-idx1-ubyte": struct.pack(">2I", 2049, len(y)) + y.tobytes(),
        }
        for name, raw in files.items():
            path = folder / f"{prefix}-{name}{'.gz' * zipped}"
            path.write_bytes(gzip.compress(raw, 0) if zipped else raw)


def interiors(pixels):
    squares = np.asarray(pixels)[:, -784:].astype(np.uint8).reshape(-1, 28, 28)
    return [square[4:24, 5:22].tobytes() for square in squares]


def test_frame_is_the_444_pixels_round_the_digit(npz):
    data = color_mnist(source=npz)
    expected = np.ones((28, 28))
    expected[4:24, 5:22] = 0
    assert len(data.frame) == 444
    assert_array_equal(data.image(pd.Series(1, index=data.frame)), expected)


@pytest.mark.parametrize(("digits", "second"), [((1, 7), 0.6), ((0, 6), 0.4), ((6, 0), 0.4)])
def test_frames_agree_with_labels_at_the_papers_rates(npz, digits, second):
    data = color_mnist(digits, source=npz)
    rows = pd.concat([data.train, data.test], ignore_index=True)
    shades = rows[data.frame].to_numpy()
    assert set(shades[:, 0]) == {0, 100}
    assert (shades == shades[:, :1]).all()
    agrees = (shades[:, 0] == 100 * rows["y"]).groupby(rows["e"])
    assert agrees.size().to_dict() == dict.fromkeys([1, 2, 3, 4, 5], 1000)
    assert_allclose(agrees.mean(), [0.9, second, 0.8, 0.5, 0.2], atol=0.05)


@pytest.mark.parametrize("part", ["train", "test"])
def test_interiors_and_labels_are_the_sources(npz, arrays, part):
    rows = getattr(color_mnist((7, 1), source=npz), part)
    digit = dict(zip(interiors(arrays[f"X_{part}"]), arrays[f"y_{part}"], strict=True))
    assert [digit[image] for image in interiors(rows)] == list(rows["y"].map({0: 7, 1: 1}))


@pytest.mark.parametrize(("same_images", "distinct"), [(True, 50), (False, 150)])
def test_environments_share_images_on_request(npz, same_images, distinct):
    data = color_mnist(source=npz, n_train=50, train_agreement=(1, 0, 1), same_images=same_images)
    assert len(set(interiors(data.train))) == distinct
    assert list(data.train["x1"] == 100 * data.train["y"]) == list(data.train["e"] != 2)
    assert list(data.test["e"].unique()) == [4, 5, 6]


@pytest.mark.parametrize("zipped", [False, True])
def test_idx_files_give_the_same_rows_as_the_npz(npz, arrays, tmp_path, zipped):
    write_idx(tmp_path, arrays, zipped)
    ours, theirs = color_mnist(source=str(tmp_path)), color_mnist(source=npz)
    assert ours.train.equals(theirs.train)
    assert ours.test.equals(theirs.test)
    assert not color_mnist(source=npz, rng=1).train.equals(theirs.train)


def test_image_places_coefficients_by_name(npz):
    data = color_mnist(source=npz, n_train=1)
    expected = np.zeros((28, 28))
    expected[0, 1], expected[1, 0] = 2, -3
    assert_array_equal(data.image(pd.Series({"x29": -3, "Intercept": 9, "x2": 2})), expected)
    assert_array_equal(data.image(data.test.iloc[0]).ravel(), data.test.iloc[0, 2:])
    with pytest.raises(ValueError, match="x785"):
        data.image(pd.Series({"x785": 1}))


@pytest.mark.parametrize(("same_images", "per_env"), [(True, 700), (False, 350)])
def test_defaults_work_on_mlxtends_images(same_images, per_env):
    pytest.importorskip("mlxtend")
    data = color_mnist(same_images=same_images)
    assert data.train.shape == (2 * per_env, 786)
    assert data.test.shape == (900, 786)
    assert not set(interiors(data.train)) & set(interiors(data.test))
    assert data.test["y"].mean() == pytest.approx(0.5, abs=0.1)


def test_without_mlxtend_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mlxtend.data", None)
    with pytest.raises(ImportError, match=r"fairm-stats\[mnist\]"):
        color_mnist()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("digits", (1, 1)),
        ("digits", 7),
        ("digits", (1, 3)),
        ("n_train", 2001),
        ("train_agreement", (0.9, 60)),
        ("test_agreement", 0.5),
    ],
)
def test_invalid_options_are_named(npz, name, value):
    with pytest.raises(ValueError, match=f"^{name}="):
        color_mnist(source=npz, **{name: value})


def test_unusable_sources_are_explained(arrays, tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        color_mnist(source=tmp_path / "absent")
    with pytest.raises(ValueError, match="no train-images file"):
        color_mnist(source=tmp_path)
    np.savez(tmp_path / "part.npz", X_train=arrays["X_train"])
    with pytest.raises(ValueError, match="y_train is not a file"):
        color_mnist(source=tmp_path / "part.npz")
    write_idx(tmp_path, arrays)
    labels = tmp_path / "t10k-labels-idx1-ubyte"
    labels.write_bytes(labels.read_bytes()[:-1])
    with pytest.raises(ValueError, match="1999 values, not the 2000"):
        color_mnist(source=tmp_path)
    with pytest.raises(ValueError, match="cannot be read as MNIST"):
        color_mnist(source=labels)
