"""Changes to the data that must not change a fit."""

from functools import cache

import numpy as np
import pytest

from fairm_stats import erm, fairm
from tests.numerical import environments, frame, seeded

ENV = environments(200, 120, 160, 100)
NUMERIC = [f"x{j}" for j in range(10)]
METHODS = ["auto", "strict", "paper"]
SCALES = [(1e7, 1e11), (-1e-7, 1e-4)]

every_fit = pytest.mark.parametrize(
    ("method", "family"), [*((method, "gaussian") for method in METHODS), ("auto", "binomial")]
)


def messy(family):
    """Return causes x0 to x2 and g, of which x2 shifts; an effect x3; a pair; a shifting h."""
    rng, n = seeded(), len(ENV)
    X = rng.normal(size=(n, 10)) + 0.5 * rng.normal(size=(n, 1))
    X[:, 2] += ENV
    g = rng.choice(list("abc"), n)
    h = np.where((ENV == 1) & (rng.random(n) < 0.7), "u", rng.choice(list("uvw"), n))
    y = 2 * X[:, 0] - X[:, 1] + 0.7 * X[:, 2] + 1.5 * (g == "b") + rng.normal(size=n)
    X[:, 3] += np.array([1, -1, 0.5, -0.5])[ENV] * y
    X[:, 4] = rng.normal(size=n)
    X[:, 5] = np.where(ENV % 2, -1, 1) * X[:, 4] + rng.normal(size=n)
    return frame(X, y > y.mean() if family == "binomial" else y, ENV, g=g, h=h)


def fit(data, method, family, formula="y ~ .", **options):
    options |= {"c0": 5} if method == "paper" else {}
    return fairm(formula, data, "e", method=method, family=family, **options)


@cache
def reference(method, family):
    res = fit(messy(family), method, family)
    assert "x0" in res.selected
    assert res.screening.loc["x3", "status"] != "invariant"
    return res


def assert_same(res, expected, unit=1.0, origin=0.0):
    predicted = (res.fittedvalues - origin) / unit
    np.testing.assert_allclose(predicted, expected.fittedvalues, rtol=0, atol=1e-5)
    assert set(res.selected) == set(expected.selected)
    assert res.diversity.verdict == expected.diversity.verdict
    # The two columns of the pair are useless, and Algorithm 1 keeps whichever comes first.
    tied = ["x4", "x5"] if res.method == "paper" else []
    statuses = (r.screening["status"].drop(tied).to_dict() for r in (res, expected))
    assert next(statuses) == next(statuses)


@every_fit
def test_units_and_origins_of_the_columns(method, family):
    data, rng = messy(family), seeded(1)
    units = rng.choice([-1, 1], 10) * 10.0 ** rng.uniform(-8, 8, 10)
    data[NUMERIC] = (data[NUMERIC] + rng.uniform(-1e5, 1e5, 10)) * units
    assert_same(fit(data, method, family), reference(method, family))


@pytest.mark.parametrize(("method", "unit", "origin"), [(m, *c) for m in METHODS for c in SCALES])
def test_unit_and_origin_of_the_response(method, unit, origin):
    data = messy("gaussian")
    data["y"] = origin + unit * data["y"]
    assert_same(fit(data, method, "gaussian"), reference(method, "gaussian"), unit, origin)


def test_which_class_is_the_event():
    data = messy("binomial")
    data["y"] = ~data["y"]
    assert_same(fit(data, "auto", "binomial"), reference("auto", "binomial"), -1, 1)


@every_fit
def test_order_of_the_columns(method, family):
    data = messy(family)
    assert_same(fit(data[data.columns[::-1]], method, family), reference(method, family))


@every_fit
def test_names_of_the_environments(method, family):
    data = messy(family).assign(e=np.array(["west", "east", "south", "north"])[ENV])
    assert_same(fit(data, method, family), reference(method, family))


@every_fit
def test_the_reference_level_does_not_decide_which_terms_stay(method, family):
    def kept(g, h):
        formula = f"y ~ x0 + x1 + x3 + C(g, Treatment({g!r})) + C(h, Treatment({h!r}))"
        return list(fit(messy(family), method, family, formula).screening["status"])

    assert kept("a", "u") == kept("b", "v") == kept("c", "w")


@every_fit
def test_terms_stay_or_go_whole(method, family):
    res = fit(messy(family), method, family, "y ~ bs(x0, df=4) + x1 + bs(x3, df=4) + g + h")
    statuses = res.screening.groupby("term")["status"].agg(set)
    assert all(len(status) == 1 for status in statuses)
    assert statuses["bs(x3, df=4)"] != {"invariant"}
    assert res.invariant_set == list(res.screening.query("status != 'dropped'").index)


@every_fit
def test_order_of_the_rows(method, family):
    res = fit(messy(family).sample(frac=1, random_state=1), method, family)
    np.testing.assert_allclose(res.params, reference(method, family).params, atol=1e-7)


def test_repeated_rows_bring_in_no_more_noise():
    X = seeded().normal(size=(200, 40))
    data = frame(X, X[:, 0] + seeded(1).normal(size=200), np.arange(200) % 2)
    once, often = (
        erm("y ~ .", rows, "e").selected for rows in (data, data.loc[data.index.repeat(5)])
    )
    assert len(often) <= len(once) + 8
