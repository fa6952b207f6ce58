import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairm_stats.exceptions import DataWarning
from fairm_stats.formula.names import caller_namespace
from tests.designs import build, columns, sample

LIKE_PATSY = [
    "x + z",
    "x + g - 1",
    "0 + g + h",
    "-1 + x + 1",
    "g:h",
    "g:h + h",
    "g * h * x",
    "x:g",
    "x:g + x",
    "g / x",
    "(g + h) / x",
    "(x + z + g)**2 - x:z",
    "(x + z + k + h)**3",
    "(x:z + k + g)**2",
    "C(k) + np.log(z) + I(x**2)",
    "C(g, Treatment('b')) * x",
    "C(g, Sum) + C(k, Poly) + C(h, Helmert)",
    "C(g, levels=['c', 'a', 'b'])",
    "C(g, [[1, 2], [3, 4], [5, 7]])",
    "center(x) + standardize(z, ddof=1) + scale(k, center=False)",
    "standardize(center(x)**2)",
    "bs(x, df=5)",
    "bs(x, df=4, degree=1, include_intercept=True):g",
    "bs(z, knots=[2, 3], lower_bound=0, upper_bound=6)",
    "cr(x, df=4, constraints='center') + cc(z, df=3)",
    "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    "np.where(x > 0, 'up', 'down') + np.column_stack([x, z])",
]


@pytest.mark.parametrize("right", LIKE_PATSY)
def test_training_and_new_rows_equal_patsy(data, right):
    expected = patsy.dmatrix(right, data, return_type="dataframe")
    design = build(f"y ~ {right}", data)
    layout = design.encoder.layout
    names = list(layout.columns)
    assert sorted(names) == sorted(set(expected.columns) - {"Intercept"})
    assert layout.intercept == ("Intercept" in expected)
    assert_allclose(design.sample.X, expected[names], atol=1e-12)
    assert_allclose(design.encoder.transform(data[5:8])[0], expected[names][5:8], atol=1e-12)
    for name, term in zip(names, layout.terms, strict=True):
        span = expected.design_info.term_name_slices[layout.term_names[term]]
        assert name in expected.columns[span]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ .", ("x", "z", "h[T.yes]")),
        ("y~.-x", ("z", "h[T.yes]")),
        ("y ~ . - Q('x') - e", ("z", "h[T.yes]")),
        ("np.log(z) ~ .", ("y", "x", "h[T.yes]")),
        ("y ~ (. - h)**2", ("x", "z", "x:z")),
        ("y ~ (. - h):h", ("x:h[no]", "x:h[yes]", "z:h[no]", "z:h[yes]")),
        ("y ~ h + . + I(x * 1.)", ("h[T.yes]", "x", "z", "I(x * 1.)")),
    ],
)
def test_dot(data, formula, expected):
    assert columns(formula, data.drop(columns=["k", "g"])) == expected


def test_thousands_of_columns_by_dot_or_by_name():
    values = np.random.default_rng(0).normal(size=(8, 3000))
    frame = pd.DataFrame(values).add_prefix("v").assign(e=[0, 1] * 4)
    for right in (".", " + ".join(frame.columns[1:-1])):
        X = build(f"v0 ~ {right}", frame).sample.X
        assert_array_equal(X, values[:, 1:])
        assert X.flags.f_contiguous and X.flags.writeable and X.flags.owndata


def test_any_column_name(data):
    names = ["a b", "x[0]", 'it\'s "q"', "é", "class", 7, "C", "Q", "I", "np", "\u00b5g", "a.b"]
    values = np.random.default_rng(1).uniform(size=(len(data), len(names)))
    frame = pd.concat([pd.DataFrame(values, columns=names), data[["y", "e"]]], axis=1)
    design = build("y ~ .", frame)
    assert design.encoder.layout.columns == tuple(map(str, names))
    assert_array_equal(design.sample.X, values)
    right = "class + Q(7) + I(C * Q) + np.log(np) + I(Q('a b') + I) + I(\u00b5g + a.b)"
    expected = [
        frame["class"],
        frame[7],
        frame.C * frame.Q,
        np.log(frame.np),
        frame["a b"] + frame.I,
        values[:, -2] + values[:, -1],
    ]
    assert_allclose(build(f"y ~ {right}", frame).sample.X, np.column_stack(expected))


def test_names_stay_distinct(data):
    frame = data[["y", "e", "x", "z", "h"]].assign(**{"Intercept": 1, "x:z": 2, "h[T.yes]": 3})
    expected = ("x", "z", "h[T.yes]", "Q('Intercept')", "Q('x:z')", "Q('h[T.yes]')", "x:z")
    assert columns("y ~ . + x:z", frame) == expected


def test_indicators_do_not_depend_on_the_reference_level(data):
    design = build("y ~ x + h + C(g, Treatment('b')) + x:h", data)
    layout = design.encoder.layout
    by_level = [pd.get_dummies(data.g), pd.get_dummies(data.h).mul(data.x, axis=0)]
    assert_array_equal(design.sample.indicators, np.hstack(by_level))
    assert layout.indicator_terms == (2, 2, 2, 3, 3)
    assert layout.indicator_names[3:] == ("x:h[no]", "x:h[yes]")
    assert build("y ~ x", data).sample.indicators.shape == (len(data), 0)


def test_the_callers_functions_and_constants(data):
    weights, C = [1, 3], 5

    def shifted(values):
        return values + C

    design = build("y ~ I(shifted(x) * weights[1]) + C(h)", data, namespace=caller_namespace())
    weights[1] = 0
    assert_allclose(design.encoder.transform(data)[0][:, 0], (data.x + 5) * 3)


def test_the_callers_stateful_transform(data):
    class FromTop:
        def memorize_chunk(self, x):
            self.top = x.max()

        def memorize_finish(self):
            pass

        def transform(self, x):
            return self.top - x

    namespace = {"from_top": patsy.stateful_transform(FromTop), "patsy": patsy}
    encoder = build("y ~ from_top(x) + patsy.center(z)", data, namespace=namespace).encoder
    expected = np.column_stack([data.x.max() - data.x, data.z - data.z.mean()])
    assert_allclose(encoder.transform(data[:3])[0], expected[:3])


def test_lambdas_and_comprehensions_have_their_own_variables(data):
    X = build("y ~ x.apply(lambda x: x + 1) + np.array([z * 2 for z in z])", data).sample.X
    assert_allclose(X, np.column_stack([data.x + 1, data.z * 2]))


def test_integer_powers_do_not_overflow(data):
    frame = data.assign(big=data.k * 10**6, small=(data.k * 80).astype("uint8"))
    X = build("y ~ I(big**4) + I(small + small)", frame).sample.X
    assert_allclose(X, np.column_stack([data.k**4 * 1e24, data.k * 160]))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > x.median())", "pd.qcut(x, 3)"])
def test_a_function_of_the_whole_column_warns(data, term):
    with pytest.warns(DataWarning, match="depends on the other rows"):
        build(f"y ~ {term}", data, namespace={"pd": pd})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ 1", "no predictors"),
        ("x + z", "one response"),
        ("y - z ~ x", "one response"),
        ("y ~ x + y", "also a predictor"),
        ("y ~ x +", "Cannot read the formula"),
        ("y ~ (x ~ z)", "only once"),
        ("y ~ x$z", "Q\\('...'\\)"),
        ("y ~ X", "no column 'X'. Did you mean 'x'"),
        ("y ~ . - zz", "no column 'zz'. Did you mean 'z'"),
        ("y ~ np.log(zz)", "no column 'zz'"),
        ("y ~ outside", "no column 'outside'"),
        ("y ~ I(outside)", "uses no column"),
        ("y ~ arctan(z)", "Write np.arctan"),
        ("y ~ x + (1 | k)", "Random effects"),
        ("y ~ bs(np.log(k - 1), df=4)", "Cannot compute 'bs.*infinite"),
        ("y ~ x.fillna(0)", "cannot use fillna"),
        ("y ~ x.sort_values()", "reorders the rows"),
        ("y ~ x.mean()", "one value for each row"),
        ("y ~ np.log(g)", "Cannot compute 'np.log\\(g\\)'.*'g' does not hold numbers"),
        ("y ~ np.log(k - 1)", "'np.log\\(k - 1\\)' is infinite"),
        ("y ~ np.log(x)", "'np.log\\(x\\)' is undefined"),
        ("y ~ bs(x, df=1)", "Cannot compute 'bs\\(x, df=1\\)'"),
        ("y ~ C(g, Treatment('d'))", "contrast in .* does not fit"),
        ("y ~ C(g, levels=['a', 'b'])", "unseen level.*'c'"),
        ("y ~ x:1", "intercept"),
        ("y ~ (x + z)**0.5", "positive integer"),
        ("bs(y, df=4) ~ x", "has 4 columns"),
    ],
)
def test_formula_errors(data, formula, message):
    with pytest.raises(ValueError, match=message):
        build(formula, data, namespace={"outside": np.ones(len(data))})


@pytest.mark.parametrize(
    "right", [".**3", ".:.:.", "C(v0):C(v1):C(v2):C(v3)", "v0+" * 400_000], ids=len
)
def test_limits(right):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 400))).add_prefix("v")
    with pytest.raises(ValueError, match="the limit is"):
        build(f"y ~ {right}", frame.join(sample(30)[["y", "e"]]))
