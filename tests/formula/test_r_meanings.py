"""Operators and arguments in a formula, against values from R 4.2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats import DataWarning
from fairm_stats.formula.partitioned import build_partitioned
from fairm_stats.formula.state import dump, restore
from tests.designs import build, columns

ROWS = pd.DataFrame(
    {
        "x": [-1.5, 0.5, 2, -0.25, 1, 3],
        "z": [1, -2, 0.5, -1, 4, -3],
        "k": [1, 4, 3, 6, 2, 5],
        "d": [1, 0, 1, 1, 0, 0],
        "flag": [True, True, False, False, True, False],
        "g": ["b", "c", "d", "b", "c", "d"],
        "s": ["well", "dead", "well", "well", "dead", "dead"],
        "y": [3.0, 1, 4, 1, 5, 9],
        "e": [0, 0, 0, 1, 1, 1],
    }
)
# as.numeric(with(ROWS, term))
TERMS = {
    "I(k > 2 & flag)": [0, 1, 0, 0, 0, 0],
    "I(flag | x > 0)": [1, 1, 1, 0, 1, 1],
    "I(x > 0 | flag & z > 0)": [1, 1, 1, 0, 1, 1],
    "I(flag & 0 < x)": [0, 1, 0, 0, 1, 0],
    "I(k > 2 & d)": [0, 0, 1, 1, 0, 0],
    "I(d | k == 4)": [1, 1, 1, 1, 0, 0],
    "I(flag & k)": [1, 1, 0, 0, 1, 0],
    "I(x > 0 & TRUE)": [0, 1, 1, 0, 1, 1],
    "I(z * (k > 2 & flag))": [0, -2, 0, 0, 0, 0],
    "ifelse(k > 2 & flag, x, z)": [1, 0.5, 0.5, -1, 4, -3],
    "as.numeric(x > 1 | flag)": [1, 1, 1, 0, 1, 1],
    "scale(k > 2 & flag, 0.5, 2)": [-0.25, 0.25, -0.25, -0.25, -0.25, -0.25],
    "I(x^2 > 1 & flag)": [1, 0, 0, 0, 0, 0],
    "I((x > 0) - (z > 0))": [-1, 1, 0, 0, 0, 1],
    "I(-flag)": [-1, -1, 0, 0, -1, 0],
    "I(-(x > 0) * z)": [0, 2, -0.5, 0, -4, 3],
    "I((x > 0) / (k > 0))": [0, 1, 1, 0, 1, 1],
    "I(flag - (k > 2 & x > 0))": [1, 0, -1, 0, 1, -1],
    "exp(flag)": [2.718282, 2.718282, 1, 1, 2.718282, 1],
    "sign(flag)": [1, 1, 0, 0, 1, 0],
    "scale(k, 50, 10)": [-4.9, -4.6, -4.7, -4.4, -4.8, -4.5],
    "scale(k, scale=2, center=1)": [0, 1.5, 1, 2.5, 0.5, 2],
    "scale(k, 0, 1)": [1, 4, 3, 6, 2, 5],
    "scale(k, 2)": [-0.40161, 0.803219, 0.40161, 1.606439, 0, 1.204829],
    "scale(k, FALSE)": [0.234404, 0.937614, 0.703211, 1.406422, 0.468807, 1.172018],
    "scale(k, TRUE, TRUE)": [-1.336306, 0.267261, -0.267261, 1.336306, -0.801784, 0.801784],
    "scale(k, scale=F)": [-2.5, 0.5, -0.5, 2.5, -1.5, 1.5],
    "scale(k, scale=4)": [-0.625, 0.125, -0.125, 0.625, -0.375, 0.375],
    "scale(k, 2, FALSE)": [-1, 2, 1, 4, 0, 3],
    "plogis(x, 1, 2)": [0.2227, 0.437823, 0.622459, 0.348645, 0.5, 0.731059],
    "plogis(x, lower.tail=FALSE, log.p=TRUE)": [
        -0.201413,
        -0.974077,
        -2.126928,
        -0.575939,
        -1.313262,
        -3.048587,
    ],
    "qlogis(k / 7, scale=2, location=1)": [
        -2.583519,
        1.575364,
        0.424636,
        4.583519,
        -0.832581,
        2.832581,
    ],
    "qlogis(-k, 0, 1, FALSE, TRUE)": [0.541325, 3.981515, 2.948931, 5.997518, 1.854587, 4.993239],
    "pmin(x, z, 1, na.rm=FALSE)": [-1.5, -2, 0.5, -1, 1, -3],
    "log(k, base=3)": [0, 1.26186, 1, 1.63093, 0.63093, 1.464974],
    "round(k / 7, digits=2)": [0.14, 0.57, 0.43, 0.86, 0.29, 0.71],
    "round(ifelse(flag, x, z) / 3, 1)": [-0.5, 0.2, 0.2, -0.3, 0.3, -1],
}
# x <- (1:30)^1.5; predict(term, 40)
BASES = {
    "bs(x)": [0.4151002, 0.130223, 0.0136176],
    "bs(x, df=5, intercept=TRUE)": [0.0430637, 0.6294151, 0.2904839, 0.0370372, 0],
    "bs(x, df=4, Boundary.knots=c(0, 200))": [0.6779548, 0.254854, 0.0262092, 0],
    "bs(x, knots=50, degree=2)": [0.7682856, 0.1900651, 0],
    "bs(x, 4, degree=2, intercept=T)": [0.1228592, 0.7220434, 0.1550974, 0],
    "ns(x, knots=c(2, 5) * 10)": [0.0057562, 0.6334371, -0.3463116],
}
# glm(response ~ z, binomial, ROWS)$y
RESPONSES = {
    "relevel(factor(s), ref='well')": [0, 1, 0, 0, 1, 1],
    "factor(s, levels=c('well', 'dead'))": [0, 1, 0, 0, 1, 1],
    "factor(s, levels=c('lost', 'well', 'dead'))": [0, 1, 0, 0, 1, 1],
    "factor(d, levels=c(1, 0))": [0, 1, 0, 0, 1, 1],
    "factor(d, levels=c(2, 0, 1))": [1, 0, 1, 1, 0, 0],
    "factor(flag, levels=c(TRUE, FALSE))": [0, 0, 1, 1, 0, 1],
    "relevel(factor(d), ref='1')": [0, 1, 0, 0, 1, 1],
    "relevel(factor(d), ref=1)": [1, 0, 1, 1, 0, 0],
    "relevel(factor(d), ref=2)": [0, 1, 0, 0, 1, 1],
    "relevel(factor(flag), 'TRUE')": [0, 0, 1, 1, 0, 1],
    "relevel(factor(s, levels=c('well', 'lost', 'dead')), 'lost')": [0, 1, 0, 0, 1, 1],
}
# lm(x ~ term, ROWS)$xlevels, as the reference and the others
LEVELS = {
    "factor(g, levels=c('a', 'd', 'c', 'b'))": "dcb",
    "relevel(factor(g, levels=c('a', 'b', 'c', 'd')), 'c')": "cbd",
    "relevel(factor(g, levels=c('a', 'b', 'c', 'd')), 3)": "cbd",
    "relevel(factor(g, levels=c('b', 'a', 'c', 'd')), 'a')": "bcd",
    "factor(relevel(factor(g), 'c'), levels=c('d', 'c', 'b'))": "dcb",
}


def values(term, rows=ROWS, **options):
    """Return a term's columns, which must be the same once it has been saved."""
    design = build(f"y ~ {term}", rows, **options)
    assert_array_equal(restore(dump(design.encoder)).transform(rows)[0], design.sample.X)
    return design.sample.X.squeeze()


@pytest.mark.parametrize("term", TERMS)
def test_terms(term):
    assert_allclose(values(term), TERMS[term], atol=1e-6)


@pytest.mark.parametrize("term", BASES)
def test_bases(term):
    rows = pd.DataFrame({"x": np.arange(1, 31) ** 1.5, "y": np.arange(30), "e": [0, 1] * 15})
    encoder = restore(dump(build(f"y ~ {term}", rows).encoder))
    assert_allclose(encoder.transform({"x": [40]})[0][0], BASES[term], atol=1e-7)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k & 4 > 0)", (ROWS.k & 4) > 0),
        ("I(4 & k != 0)", (ROWS.k & 4) > 0),
        ("I(0 < k & mask)", (ROWS.k & 4) > 0),
        ("I(k & 1 << 2 == mask)", (ROWS.k & 4) > 0),
        ("I(k | 1 == 5)", (ROWS.k | 1) == 5),
        ("I(k & 1 == d & 1)", ROWS.k % 2 == ROWS.d),
        ("I(k & 4 > 0 & flag)", ((ROWS.k & 4) > 0) & ROWS.flag),
        ("I(x * (k & 4 > 0))", ROWS.x * ((ROWS.k & 4) > 0)),
        ("I((k & d) > 0)", (ROWS.k & ROWS.d) > 0),
        ("C((k & d) == 0, Treatment)", (ROWS.k & ROWS.d) == 0),
        ("C(k^2 > 4 & flag, Treatment)", (ROWS.k > 2) & ROWS.flag),
        ("I((g != '\u00e9') & (k > (d | 2)))", ROWS.k > (ROWS.d | 2)),
        ("I(x > 1 & on)", ROWS.x > 1),
        ("I(~flag & x > 0)", ~ROWS.flag & (ROWS.x > 0)),
        ("k.apply(lambda mask: mask & 2 > 0 and 2 < mask < 6)", ROWS.k == 3),
        ("ifelse(x > 0 and z > 0, 1, 0)", (ROWS.x > 0) & (ROWS.z > 0)),
        ("I(x * (mask or 1))", 4 * ROWS.x),
        ("g.isin({'b'} | {'c'})", ROWS.g != "d"),
        ("scale(k)", (ROWS.k - 3.5) / ROWS.k.std(ddof=0)),
        ("scale(k, False)", ROWS.k / ROWS.k.std(ddof=0)),
        ("standardize(k, 50, 10)", (ROWS.k - 50) / 10),
        ("standardize(k, center=2)", (ROWS.k - 2) / ROWS.k.std(ddof=0)),
        ("standardize(k, rescale=0)", ROWS.k - 3.5),
        ("center(k, 50)", ROWS.k - 50),
        ("round(x, ndigits=1)", ROWS.x.round(1)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_python_and_patsy(term, expected):
    assert_allclose(values(term, namespace={"mask": 4, "on": True}), expected)


def test_a_centre_and_scale_for_each_column():
    found = values("scale(np.column_stack([x, z]), c(1, 2), c(2, 4))")
    assert_allclose(found, (ROWS[["x", "z"]] - [1, 2]) / [2, 4])


def test_the_meaning_holds_for_new_columns_of_other_types():
    design = build("y ~ I(k > 2 & flag) + I(k & 4 > 0) + I(d & flag) + I(-flag)", ROWS)
    floats = ROWS.astype({"k": float, "d": float, "flag": float})
    assert_array_equal(design.encoder.transform(floats)[0], design.sample.X)


def test_a_column_that_may_be_a_mask_warns():
    with pytest.warns(DataWarning, match=r"Write \(a & b\) > 0 for a bit mask"):
        assert_array_equal(values("I(k & d > 0)"), ROWS.d)


@pytest.mark.parametrize("response", RESPONSES)
def test_the_reference_of_a_response_is_the_non_event(response):
    design = build(f"{response} ~ z", ROWS, binary=True)
    assert_array_equal(design.sample.y, RESPONSES[response])
    assert_array_equal(restore(dump(design.encoder)).labelled(ROWS).sample.y, RESPONSES[response])


@pytest.mark.parametrize(
    ("response", "classes"),
    [
        ("C(s, Treatment('well'))", ("well", "dead")),
        ("C(d, Treatment(1))", (1, 0)),
        ("C(d, Treatment(0), levels=[1, 0])", (0, 1)),
        ("C(d, levels=[1, 0])", (0, 1)),
        ("C(s, Treatment)", ("dead", "well")),
    ],
)
def test_a_response_in_patsys_c(response, classes):
    assert build(f"{response} ~ z", ROWS, binary=True).encoder.layout.classes == classes


def test_a_response_without_its_reference():
    with pytest.raises(ValueError, match="not among its classes, 'dead'"):
        build("relevel(s, 'ill') ~ z", ROWS, binary=True)


@pytest.mark.parametrize("term", LEVELS)
def test_factor_drops_levels_that_no_row_has(term):
    assert columns(f"y ~ {term}", ROWS) == tuple(f"{term}[T.{g}]" for g in LEVELS[term][1:])


def test_levels_in_quotes_match_numbers():
    assert_array_equal(values("factor(d, levels=c('2', '1', '0'))"), 1 - ROWS.d)


@pytest.mark.parametrize(
    "term", ["C(g, levels=['a', 'b', 'c', 'd'])", "C(factor(g, c('a', 'b', 'c', 'd')), Sum)"]
)
def test_patsys_c_keeps_them(term):
    assert values(term).shape[1] == 3


def test_partitions_that_each_lack_a_level():
    dd = pytest.importorskip("dask.dataframe")
    formula = "y ~ relevel(factor(g, c('a', 'b', 'c', 'd')), 3) + scale(k, 2) + I(k > 2 & flag)"
    parts = dd.from_pandas(ROWS, npartitions=3)
    found = build_partitioned(formula, parts, "e", namespace={}).encoder
    expected = build(formula, ROWS)
    assert found.layout == expected.encoder.layout
    assert_allclose(found.transform(ROWS)[0], expected.sample.X)
    with pytest.raises(ValueError, match="give them as numbers"):
        build_partitioned("y ~ scale(x, x.min())", parts, "e", namespace={})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("exp(x, z)", r"Write exp\(x\)"),
        ("np.log(k, 2)", r"write log\(x, 2\)"),
        ("np.maximum(x, z, k)", r"pmax\(a, b, c\)"),
        ("log(k, b=2)", r"Write log\(x, base\)"),
        ("as.numeric(x, 2)", r"Write as.numeric\(x\)"),
        ("pmin(x, z, na.rm=TRUE)", "np.fmin"),
        ("plogis(x, scale=-1)", "lower.tail=FALSE"),
        ("factor(d, c(0, 1), c('no', 'yes'))", r"g\.map"),
        ("factor(g, exclude='b')", "leave excluded rows out"),
        ("factor(g, levels=c('a', 'b', 'c'))", "unseen level.*'d'"),
        ("poly(x, 2, coefs=1)", r"Write poly\(x, degree, raw\)"),
        ("poly(x, 2, z)", "takes one column"),
        ("bs(x, Boundary.knots=c(0, 1))", "must enclose the data"),
        ("ns(x, Boundary.knots=5)", "two numbers"),
        ("scale(x, z)", r"write I\(\(x - a\) / b\)"),
        ("scale(x, 1, 0)", "cannot be 0"),
        ("scale(x, sd=2)", r"Write scale\(x, center, scale\)"),
        ("I(x & z)", r"write \(x != 0\)"),
        ("I(x * T)", "no column 'T'"),
    ],
)
def test_an_argument_that_is_not_honoured_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        build(f"y ~ {term}", ROWS)
