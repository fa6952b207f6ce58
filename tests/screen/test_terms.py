import numpy as np

from fairm_stats.moments.moments import from_rows
from fairm_stats.moments.sample import Sample
from fairm_stats.screen.terms import Terms
from tests.numerical import environments, seeded

ENV = environments(50, 50)
FOLD = np.arange(100) % 5
Y = np.arange(100.0)


def find(X, design, indicators=()):
    sample = Sample(X[:, : len(design)], X[:, len(design) :], Y, ENV)
    return Terms.find(from_rows(sample, FOLD), np.array(design), np.array(indicators), twins=True)


def test_a_column_that_repeats_part_of_a_wider_term_is_no_twin():
    X = seeded().normal(size=(100, 2))[:, [0, 1, 0]]
    assert find(X, [0, 0, 1]).fitted.all()


def test_a_near_copy_is_no_twin_even_with_the_same_sums():
    x, gap = seeded().normal(size=(2, 100))
    known = np.column_stack([np.eye(5)[FOLD], Y, x])
    gap -= known @ np.linalg.lstsq(known, gap, rcond=None)[0]
    X = np.column_stack([x + 0.01 * gap, x - 0.01 * gap, -2 * (x + 0.01 * gap)])
    terms = find(X, [0, 1, 2])
    assert list(terms.twin) == [-1, -1, 0]
    assert list(terms.fitted) == [True, True, False]


def test_a_factor_is_fitted_by_its_contrasts_and_tested_by_its_indicators():
    levels = np.eye(3)[np.arange(100) % 3]
    terms = find(np.hstack([levels[:, 1:], levels]), [0, 0], [0, 0, 0])
    assert list(np.flatnonzero(terms.fitted)) == [0, 1]
    assert list(np.flatnonzero(terms.tested)) == [2, 3, 4]


def test_a_property_of_environments_varies_between_them_and_not_within():
    X = np.column_stack([0.1 + ENV / 3, np.ones(100), seeded().normal(size=100)])
    assert list(find(X, [0, 1, 2]).of_environments) == [True, False, False]
