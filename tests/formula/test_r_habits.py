import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats import DataWarning
from fairm_stats.formula.state import dump, restore
from tests.designs import build, columns

# From R 4.2, with x <- (1:30)^1.5: t(predict(term, c(-5, 40, 200)))
# fmt: off
FROM_R = {
    "poly(x, 3)": [
        -0.26743042, 0.35161843, -0.47261244, -0.10366919, -0.10177850, 0.21327860,
        0.47859293, 1.05218913, 2.38140976,
    ],
    "ns(x, 3)": [
        0.04038212, -0.11237779, 0.07199567, -0.07868454, 0.54627352, -0.34988303,
        -0.71409859, 0.51293098, 1.20116761,
    ],
    "splines::ns(x, df=4, intercept=TRUE)": [
        -0.38591709, -0.25719871, 0.71574802, -0.45854930, 0.60135636, 0.03773469,
        0.22229509, -0.14232383, 0.00000000, -0.71409859, 0.51293098, 1.20116761,
    ],
    "ns(x, knots=c(20, 50), Boundary.knots=c(5, 150))": [
        0.17171336, -0.39494073, 0.22322737, 0.01858484, 0.62974725, -0.34702548,
        -0.83959900, 0.43107769, 1.40852130,
    ],
    "ns(x)": [-0.02945627, 0.19146574, 0.97696620],
}
# fmt: on


@pytest.mark.parametrize("term", FROM_R)
def test_bases_give_rs_numbers_on_new_rows_after_saving(term):
    data = pd.DataFrame(
        {"x": np.arange(1, 31) ** 1.5, "y": np.arange(30) % 7, "e": np.arange(30) % 2}
    )
    encoder = restore(dump(build(f"y ~ {term}", data).encoder))
    assert_allclose(encoder.transform({"x": [-5, 40, 200]})[0].ravel(), FROM_R[term], atol=1e-7)


@pytest.mark.parametrize(
    ("r", "python"),
    [
        (
            "log(z) + log(z, 2) + log10(k) + exp(x) + sqrt(z)",
            "np.log(z) + np.log2(z) + np.log10(k) + np.exp(x) + np.sqrt(z)",
        ),
        (
            "pmin(x, 0) + ceiling(z) + sin(2 * pi * z)",
            "np.minimum(x, 0) + np.ceil(z) + np.sin(2 * np.pi * z)",
        ),
        ("factor(k)", "C(k)"),
        ("as.factor(k):x", "C(k):x"),
        ("factor(g, levels=c('c', 'a', 'b'))", "C(g, levels=['c', 'a', 'b'])"),
        ("relevel(g, ref='b')", "C(g, Treatment('b'))"),
        ("relevel(factor(k + 5), '7')", "C(k, Treatment(2))"),
        ("relevel(factor(k + 5), ref=3)", "C(k, Treatment(3))"),
        ("ifelse(x > 0 & z > 2 | k == 1, 3, z)", "np.where((x > 0) & (z > 2) | (k == 1), 3, z)"),
        ("ifelse(g == 'a^b', 1, x)", "x"),
        ("as.numeric(x > 0)", "I(1.0 * (x > 0))"),
        ("I(2 * x^2 + k^-1) + I(-z^2)", "I(2 * x**2 + 1 / k) + I(-z**2)"),
        ("I((x > 0) ^ (z > 2))", "I(1.0 * ((x > 0) != (z > 2)))"),
        ("(x + z + log(z^2))^2", "(x + z + np.log(z**2))**2"),
        ("poly(x, 2, raw=TRUE)", "x + I(x**2)"),
        ("`x` + log(`z`)", "x + np.log(z)"),
    ],
)
def test_r_means_what_its_python_does(data, r, python):
    design, expected = build(f"y ~ {r}", data), patsy.dmatrix(python, data)[:, 1:]
    assert_allclose(design.sample.X, expected, atol=1e-12)
    assert_allclose(restore(dump(design.encoder)).transform(data[:4])[0], expected[:4], atol=1e-12)


def test_backticks_hold_any_name(data):
    frame = data.rename(columns={"x": "it's m^2 (a)", "y": "the y"})
    assert columns("`the y` ~ `it's m^2 (a)` * z", frame) == ("it's m^2 (a)", "z", "it's m^2 (a):z")


def test_the_callers_function_wins_and_a_column_hides_none(data):
    own = {"log": np.negative, "offset": np.square, "exp": 3}
    X = build("y ~ log(x) + offset(z) + exp(c)", data.assign(c=data.x), namespace=own).sample.X
    assert_array_equal(X, np.column_stack([-data.x, data.z**2, np.exp(data.x)]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(k|k)", "Random effects.*env=.*cluster="),
        ("(1 + x | g)", "Random effects"),
        ("(x || g)", "Random effects"),
        ("s(x)", r"Write ns\(x, df=4\)"),
        ("is.na(x > 0)", "is.na takes one column"),
        ("I(g %in% c('a'))", r"g\.isin"),
        ("poly(k, 3)", "less than the number of distinct"),
        ("poly(x, z)", "takes one column"),
        ("relevel(g, 'd')", "ref must be one of 'a', 'b', 'c'"),
        ("factor(k, labels=c(1, 2, 3))", "only levels="),
        ("ns(k, knots=99)", "knots must lie inside"),
        *((f"{name}(x, df=50000)", "limit of 10,000") for name in ("bs", "cr", "cc", "ns")),
    ],
)
def test_what_cannot_be_read_says_what_to_write(data, term, message):
    with pytest.raises(ValueError, match=message):
        build(f"y ~ {term}", data)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(p + q)", r"I\(1 \* a \+ b\) for the count"),
        ("I(x * ((z > 2) + p))", "logical or and not a count"),
        ("(p|q)", "fitted as a logical or"),
        ("z + x**2", r"write I\(x\*\*2\)"),
        ("log(z)^3", r"write I\(log\(z\)\*\*3\)"),
        ("p:x", r"Write C\(p\) for a slope at each value"),
        ("p / x", r"Write C\(p\)"),
    ],
)
def test_terms_that_mean_something_else_warn(data, right, message):
    with pytest.warns(DataWarning, match=message):
        build(f"y ~ {right}", data.assign(p=data.x > 0, q=data.k > 1))


def test_terms_that_mean_what_they_say_do_not(data):
    frame = data.assign(p=data.x > 0, q=data.k > 1)
    X = build("y ~ p * x + I(p | q) + I(1 * p + q) + C(q):z", frame).sample.X
    assert_array_equal(X[:, 3:5], np.column_stack([frame.p | frame.q, 1 * frame.p + frame.q]))
