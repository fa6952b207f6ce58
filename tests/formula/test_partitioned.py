import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats.formula.partitioned import build_partitioned
from fairm_stats.frames.table import is_dask_frame
from fairm_stats.sources.lazy import predict
from tests.designs import build, sample

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

EDGES = [0, 0, 1, 20, 55, 90]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def data():
    """Sorted, so that each partition lacks levels and environments."""
    frame = sample().sort_values(["g", "e"], ascending=False, ignore_index=True)
    frame["far"] = 1e9 + frame.x
    frame.loc[0, "x"] = frame.loc[30, "e"] = np.nan
    return frame


def split(frame, on_read=lambda: None):
    def read(start, stop):
        on_read()
        return frame[start:stop]

    return dd.from_map(read, EDGES[:-1], EDGES[1:], meta=frame[:0])


def assert_as_in_memory(formula, ddf, frame, env="e"):
    expected = build(formula, frame, env)
    design = build_partitioned(formula, ddf, env, namespace={})
    assert design.encoder.layout == expected.encoder.layout
    assert design.n_missing == expected.n_missing
    tasks = design.map(lambda number, s: (number, s.y, s.X, s.indicators, s.env))
    numbers, *arrays = zip(*dask.compute(*tasks), strict=True)
    assert numbers == tuple(range(len(design.counts)))
    for parts, name in zip(arrays, ("y", "X", "indicators", "env"), strict=True):
        assert_allclose(np.concatenate(parts), getattr(expected.sample, name), atol=2e-7, rtol=0)
    counts = [np.bincount(codes, minlength=design.counts.shape[1]) for codes in arrays[-1]]
    assert_array_equal(design.counts, counts)


@pytest.mark.parametrize(
    ("formula", "env"),
    [
        ("y ~ .", "e"),
        ("y ~ x * C(k, Sum) + g", ["e", "h"]),
        ("center(y) ~ standardize(far) + bs(center(x), df=5):g + cr(z, df=3)", "e"),
    ],
)
def test_same_design_as_in_memory(data, formula, env):
    assert_as_in_memory(formula, split(data), data, env)


def test_category_order_is_kept(data):
    data["g"] = pd.Categorical(data.g, ["c", "unused", "a", "b"])
    assert_as_in_memory("y ~ g + x", split(data), data)


@pytest.mark.parametrize(("right", "passes"), [(".", 1), ("center(x) + bs(z, df=4)", 2)])
def test_number_of_passes(data, right, passes):
    reads = []
    build_partitioned(f"y ~ {right}", split(data, lambda: reads.append(1)), "e", namespace={})
    assert len(reads) == passes * (len(EDGES) - 1)


def test_parquet_on_worker_processes(data, tmp_path):
    distributed = pytest.importorskip("distributed")
    split(data).to_parquet(tmp_path)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster),
    ):
        assert_as_in_memory("y ~ center(np.log(z)) * g + x", dd.read_parquet(tmp_path), data)


def test_prediction_is_lazy_and_keeps_the_index(data):
    encoder = build("y ~ x + g", data).encoder
    reads = []
    lazy = predict(encoder, split(data, lambda: reads.append(1)), lambda X, _: X @ [1, 2, 3])
    assert not reads
    expected = data.x + data.g.map({"a": 0, "b": 2, "c": 3})
    pd.testing.assert_series_equal(lazy.compute(), expected, check_names=False)
    with pytest.raises(ValueError, match="no column 'g'"):
        predict(encoder, split(data.drop(columns="g")), np.sum)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ I(x - x.mean())", {}, "partition by partition"),
        ("y ~ bs(z, knots=[z.median()])", {}, "whole column"),
        ("y ~ x", {"env": np.arange(90) % 2}, "env must be a column name"),
        ("y ~ x", {"env": "z"}, "looks continuous"),
        ("y ~ x", {"missing": "raise"}, "2 row"),
        ("I(0 * y) ~ x", {}, "is constant"),
    ],
)
def test_errors(data, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build_partitioned(formula, split(data), **{"env": "e", "namespace": {}} | options)


def test_is_dask_frame(data):
    assert is_dask_frame(split(data)) and not is_dask_frame(data)
