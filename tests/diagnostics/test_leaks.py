import numpy as np
import pytest

from fairm_stats import DataWarning, erm
from tests.numerical import frame, seeded


def fit(x, y, **options):
    return erm(
        "y ~ x0", frame(1.0 * x[:, None], y, np.arange(len(y)) % 2), "e", alpha=0.1, **options
    )


def is_quiet(res):
    return "copy or transform" not in " ".join(str(res.summary()).split())


def test_in_a_few_rows_a_strong_predictor_may_follow_the_response():
    x = np.arange(12.0)
    assert is_quiet(fit(x, x + seeded().normal(0, 0.2, 12)))


@pytest.mark.parametrize(("n", "marked"), [(40, 3), (1000, 20)])
def test_a_rare_cause_may_mark_the_highest_responses(n, marked):
    x = np.arange(n) < marked
    assert is_quiet(fit(x, 20 * x + seeded().normal(size=n)))


def test_a_rare_column_may_mark_a_few_responses_in_the_middle():
    y = np.arange(100.0)
    assert is_quiet(fit((y >= 50) & (y < 56), y))


def test_a_cause_that_is_sorted_within_each_class_is_no_copy():
    x = np.arange(200.0)
    assert is_quiet(fit(x, 1.0 * (x >= 120)))


def test_a_copy_of_a_rare_event_is_named():
    y = 1.0 * (np.arange(1000) < 15)
    with pytest.warns(DataWarning, match="copy or transform"):
        fit(y, y)


def test_a_measurement_of_each_site_is_no_recode_though_it_rounds_to_distinct_numbers():
    res = fit(np.tile([3.5, 71.2], 50), seeded().normal(size=100))
    assert "recode" not in str(res.summary())
