"""The spline bases, against patsy and R, and at their widest."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from fairm_stats.frames.limits import MAX_BASIS
from tests.designs import build

ROWS = 60
SQUARES = np.linspace(0, 1, 300) ** 2


def table(x):
    rows = np.arange(len(x))
    return pd.DataFrame({"x": x, "z": np.cos(rows), "y": np.sin(rows), "e": rows % 2})


def columns(term, training, new):
    return build(f"y ~ {term}", training).encoder.transform(new)[0]


@pytest.mark.parametrize(
    "term",
    [
        *(f"{name}(x, df={df})" for name in ("bs", "cr", "cc") for df in (3, 7, 200)),
        *(f"{name}(x, df={df}, constraints='center')" for name in ("cr", "cc") for df in (2, 200)),
        *(f"bs(x, df=9, degree={degree}, include_intercept=True)" for degree in (0, 1, 5)),
        "cc(x, df=2)",
        "cc(x, df=5, lower_bound=-0.5, upper_bound=0.5)",
        "cr(x, knots=[-0.3, 0.1], constraints='center')",
        "cr(x, df=2, constraints=[[1, 2, 3, 4], [0, 1, 0, -1]])",
        "cr(te(x), 4)",
        "te(cr(x, df=4), cc(z, df=5), constraints='center')",
    ],
)
def test_columns_are_patsys(term):
    training = table(np.random.default_rng(0).normal(size=ROWS))
    new = training if term.startswith("bs") else training.assign(x=5 * training.x)
    expected = patsy.dmatrix(f"0 + {term}", training)
    for rows in (new, new[:2]):
        (wanted,) = patsy.build_design_matrices([expected.design_info], rows)
        assert_allclose(columns(term, training, rows), wanted, atol=1e-10)


@pytest.mark.parametrize("bounds", [(0, None), (None, 0)])
def test_knots_tied_with_a_boundary_move_in_by_an_eighth_of_the_gap(bounds):
    data = table(np.random.default_rng(0).normal(size=ROWS).clip(*bounds))
    knots = np.quantile(data.x, np.arange(1, 7) / 7)
    knots[knots == 0] = min(knots[knots != 0], key=abs) / 8
    assert_allclose(columns("bs(x, df=9)", data, data), patsy.bs(data.x, knots=knots), atol=1e-12)


@pytest.mark.parametrize("term", ["bs(x, df=6)", "ns(x, df=5)", "bs(x, knots=[99.5, 100])"])
@pytest.mark.parametrize("bounds", [(None, 100), (40, 100), (99, 100)])
def test_a_spline_of_a_capped_column_holds_a_straight_line(term, bounds):
    x = np.linspace(0, 150, 3000).clip(*bounds)
    data = table(x)
    basis = np.column_stack([np.ones(len(x)), columns(term, data, data)])
    assert_allclose(basis @ np.linalg.lstsq(basis, x)[0], x, atol=1e-6)


def test_ns_places_its_knots_among_the_rows_inside_the_boundary():
    data = table(SQUARES)
    inside = SQUARES[(SQUARES >= 0.2) & (SQUARES <= 0.7)]
    knots = np.quantile(inside, [1 / 3, 2 / 3]).tolist()
    found = columns("ns(x, df=3, Boundary.knots=c(0.2, 0.7))", data, data)
    assert_allclose(found, columns(f"ns(x, knots={knots}, Boundary.knots=c(0.2, 0.7))", data, data))


def test_a_wide_natural_spline_is_rs():
    # R, with x <- seq(0, 1, length.out=300)^2: predict(ns(x, df=2000), c(-0.001, 0.3, 1.01))
    expected = np.zeros((3, 2000))
    expected[0, -3:] = [151.6206733, -454.8620199, 303.2413466]
    expected[1, 1092:1096] = [0.02903760141, 0.5147931438, 0.4418579095, 0.01431134532]
    expected[2, -3:] = [-10.87508973, 2.575017947, 9.300071788]
    found = columns("ns(x, df=2000)", table(SQUARES), {"x": [-0.001, 0.3, 1.01]})
    assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


# mgcv 1.8: PredictMat of smoothCon(s(x, bs=name, k=5), knots=list(x=c(0, .1, .3, .7, 1))) at -0.2
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("cr", [3.3551401869, -2.5654205607, 0.2313084112, -0.02725856698, 0.006230529595]),
        ("cc", [0.63728738679, -0.2634194831, -0.08598409543, 0.7121161917]),
    ],
)
def test_cubic_splines_continue_as_mgcvs(name, expected):
    found = columns(f"{name}(x, knots=[0.1, 0.3, 0.7])", table(SQUARES), {"x": [-0.2]})
    assert_allclose(found, [expected], rtol=1e-8)


def test_two_knots_give_straight_lines():
    found = columns("cr(x, df=2)", table(SQUARES), {"x": [-1, 0.25]})
    assert_allclose(found, [[2, -1], [0.75, 0.25]])


@pytest.mark.parametrize(
    "term",
    [
        *(f"{name}(x, df={MAX_BASIS})" for name in ("bs", "ns", "cr", "cc")),
        f"cc(x, df={MAX_BASIS}, constraints='center')",
        "te(cr(x, df=100), cr(z, df=100), constraints='center')",
    ],
)
def test_the_widest_bases_need_no_square_matrix(term):
    data = table(SQUARES[::15])
    build("y ~ ns(x) + cr(x, 3)", data)  # imports are not traced
    tracemalloc.start()
    try:
        width = build(f"y ~ {term}", data).sample.X.shape[1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert width >= MAX_BASIS - 1
    assert peak < width**2  # an eighth of such a matrix


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cr(x, df=0, constraints='center')", "df must be a whole number from 1 up"),
        ("te(cr(x, 3), cr(z, 3), constraints=[1, 2])", "must have 9 columns, not 2"),
        *((f"{name}(poly(x, 2), 4)", "takes one column") for name in ("bs", "ns", "cr")),
    ],
)
def test_bad_arguments_are_named(term, message):
    with pytest.raises(ValueError, match=message):
        build(f"y ~ {term}", table(SQUARES))
