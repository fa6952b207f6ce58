from math import log, sqrt

import numpy as np
import pytest

from fairm_stats import fairm
from fairm_stats.diagnostics.rates import rates
from tests.numerical import frame, regression


def test_rates_equal_the_papers_formulas():
    table = rates(10, 400, np.array([100, 300, 400, 100]), 0.25)
    assert {name: rate.value for name, rate in table.items()} == pytest.approx(
        {
            "sparsity": log(400) / 90,
            "smallest environment": log(400) / 100,
            "choice of set": 1 / 30,
            "excess risk": log(400) / 90 + 1 / 30,
            "minimax lower bound": log(400) / 360 + 1 / 30,
            "calibration error": sqrt(log(400) / 90) + sqrt(sqrt(log(400)) / 30),
            "moment tolerance": sqrt(log(400)) / 10,
            "lambda": sqrt(log(400)) / 30,
            "rho": (log(400) ** 2 + 2 * sqrt(log(400))) / 900,
        }
    )
    assert not any(rate.flag for rate in table.values())


@pytest.mark.parametrize(
    ("s", "sizes", "flagged"),
    [(90, [500, 500], "sparsity"), (3, [990, 10], "smallest environment")],
)
def test_a_side_condition_that_is_not_small_is_flagged(s, sizes, flagged):
    table = rates(s, 400, np.array(sizes), 0.5)
    assert [name for name, rate in table.items() if rate.flag] == [flagged]


def test_a_fit_uses_its_own_dimensions_and_noise():
    X, y, env = regression(900, 20)
    res = fairm("y ~ .", frame(X, y, env), "e")
    values, sparsity = res.rates["value"], len(res.selected) * log(20) / 900
    assert values["sparsity"] == pytest.approx(sparsity)
    assert values["smallest environment"] == pytest.approx(log(20) / 300)
    noise = (values["minimax lower bound"] - 1 / 30) / sparsity
    assert noise == pytest.approx(res.resid.var() / y.var(), rel=0.1)


def test_one_column_has_rates_above_0():
    assert all(rate.value > 0 for rate in rates(1, 1, np.array([50, 50]), 0.5).values())
