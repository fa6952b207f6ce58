"""The paper's Example 1 and Propositions 1 to 4, on small centred Gaussian models."""

from itertools import chain, combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from fairm_stats.datasets import population_fairm

TRAIN = [0, 1]


def moments_of(*loadings):
    """Second moments of variables given by their loadings on independent standard normals."""
    return np.array(loadings) @ np.array(loadings).T


def with_spurious(*gammas):
    """y = x1 + noise, and x2 = gamma y + noise."""
    return np.array([moments_of([1, 0, 0], [g, g, 1], [1, 1, 0]) for g in gammas])


def with_rescaled_cause(*sds):
    """y = x1 + x2 + noise where sd(x2) varies; the noise keeps var(y) at 6."""
    return np.array([moments_of([1, 0, 0], [0, s, 0], [1, s, np.sqrt(5 - s**2)]) for s in sds])


def with_fading_cause(*shares):
    """x2 causes a varying share of var(y) = 1, and x1 = y + noise everywhere."""
    loadings = np.sqrt([[share, 1 - share] for share in shares])
    return np.array([moments_of([a, b, 1], [a, 0, 0], [a, b, 0]) for a, b in loadings])


def risks(moments, slopes):
    residual = np.append(-slopes, 1)
    return moments @ residual @ residual


def calibration_slopes(moments, slopes):
    """c such that E[y - v | prediction = v] = c v, in each environment."""
    return moments[:, -1, :-1] @ slopes / (moments[:, :-1, :-1] @ slopes @ slopes) - 1


def subsets(moments):
    p = moments.shape[1] - 1
    return map(list, chain.from_iterable(combinations(range(p), k) for k in range(p + 1)))


def regression(matrix, columns):
    slopes = np.zeros(len(matrix) - 1)
    slopes[columns] = np.linalg.solve(matrix[np.ix_(columns, columns)], matrix[columns, -1])
    return slopes


def best_fit(moments, sets):
    fits = [regression(moments.mean(axis=0), columns) for columns in sets]
    return min(fits, key=lambda slopes: risks(moments, slopes).mean())


def erm(moments):
    return best_fit(moments[TRAIN], subsets(moments))


def maximin(moments):
    bound = {"type": "ineq", "fun": lambda v: v[-1] - risks(moments[TRAIN], v[:-1])}
    fit = minimize(lambda v: v[-1], [0, 0, 10], method="SLSQP", constraints=bound, tol=1e-10)
    assert fit.success
    return fit.x[:-1]


def cmi(moments):
    """As in the paper, the conditional mean must agree in all environments, unseen ones too."""

    def agrees(columns):
        return np.ptp([regression(matrix, columns) for matrix in moments], axis=0).max() < 1e-9

    return best_fit(moments[TRAIN], filter(agrees, subsets(moments)))


def test_example_1_uses_both_causes():
    moments = moments_of([1, 0, 0], [0, 1, 0], [1, 1, 1])
    assert_allclose(population_fairm([moments] * 3), [1, 1])


def test_proposition_1_no_rule_has_a_lower_worst_risk():
    moments = with_spurious(1, -1, 0)
    rule = population_fairm(moments)
    assert_allclose(risks(moments, rule), 1)
    for other in rule + np.random.default_rng(0).normal(0, 0.5, (200, 2)):
        assert risks(moments, other).max() > 1


def test_proposition_2_diverse_training_recovers_the_full_information_rule():
    moments = with_spurious(1, 0.5, -1)
    assert_allclose(population_fairm(moments), [1, 0])
    assert_allclose(population_fairm(moments, train=TRAIN), [1, 0])


def test_proposition_2_fails_without_diversity():
    moments = with_spurious(1, 1, -1)
    rule = population_fairm(moments, train=TRAIN)
    assert_allclose(population_fairm(moments), [1, 0])
    assert_allclose(rule, [0.5, 0.5])
    assert_allclose(risks(moments, rule), [0.5, 0.5, 3.5])


@pytest.mark.parametrize("rival", [erm, maximin])
@pytest.mark.parametrize("gamma", [0.5, 1, 3])
def test_proposition_3_erm_and_maximin_pay_for_a_reversed_correlation(rival, gamma):
    moments = with_spurious(gamma, gamma / 2, -gamma)
    rho = gamma**2 / (1 + gamma**2)  # the most that x2 explains beyond x1
    ours, theirs = (
        risks(moments, population_fairm(moments, train=TRAIN)),
        risks(moments, rival(moments)),
    )
    assert theirs[TRAIN].max() < ours[TRAIN].max()
    assert theirs.max() > ours.max() + rho


def test_proposition_3_cmi_pays_for_a_cause_that_fades():
    moments = with_fading_cause(0.9, 0.8, 0.1)
    assert_allclose(cmi(moments), [0, 1])
    assert_allclose(risks(moments, cmi(moments)), [0.1, 0.2, 0.9])
    assert_allclose(risks(moments, population_fairm(moments, train=TRAIN)), 0.5)


def test_proposition_3_is_about_worst_cases_and_cmi_can_win_elsewhere():
    moments = with_rescaled_cause(1, 2, 0.5)
    ours = population_fairm(moments, train=TRAIN)
    assert_allclose(ours, [1, 0])
    assert_allclose(cmi(moments), [1, 1])
    assert (risks(moments, cmi(moments)) < risks(moments, ours)).all()


@pytest.mark.parametrize("moments", [with_spurious(1, 0.5, -1), with_fading_cause(0.9, 0.8, 0.1)])
def test_proposition_4_fairm_and_cmi_are_calibrated_everywhere(moments):
    for rule in (population_fairm(moments, train=TRAIN), cmi(moments)):
        assert_allclose(calibration_slopes(moments, rule), 0, atol=1e-12)


@pytest.mark.parametrize("rival", [erm, maximin])
def test_proposition_4_erm_and_maximin_are_not(rival):
    moments = with_spurious(1, 0.5, -1)
    assert abs(calibration_slopes(moments, rival(moments))[-1]) > 0.3


@pytest.mark.parametrize("seed", range(20))
def test_matches_a_search_over_every_subset_in_any_units(seed):
    rng = np.random.default_rng(seed)
    base = moments_of(*rng.normal(size=(7, 12))) + np.eye(7)
    shift = np.triu(rng.random((7, 7)) < 0.25) * 0.05
    moments = np.array([base, base + shift + shift.T])
    feasible = [s for s in subsets(moments) if not (shift + shift.T)[np.ix_(s, [*s, 6])].any()]
    expected = best_fit(moments, feasible)
    assert_allclose(population_fairm(moments), expected)
    units = 10.0 ** rng.integers(-6, 7, 7)
    rescaled = population_fairm(moments * np.outer(units, units))
    assert_allclose(rescaled * units[:-1] / units[-1], expected)


def test_nothing_feasible_gives_the_zero_rule():
    assert_allclose(population_fairm([moments_of([s, 0], [1, 1]) for s in (1, 2)]), [0])


def test_duplicate_and_zero_columns_do_no_harm():
    moments = moments_of([1, 0], [1, 0], [0, 0], [2, 1])
    assert_allclose(population_fairm([moments] * 2), [1, 1, 0], atol=1e-12)


def test_only_conflicting_predictors_count_towards_the_limit():
    assert_allclose(population_fairm([np.eye(41) + 1] * 2), 1 / 41)
    with pytest.raises(ValueError, match="17 predictors"):
        varying = np.pad(0.01 * (1 - np.eye(17)), (0, 1))
        population_fairm([np.eye(18), np.eye(18) + varying])


@pytest.mark.parametrize(
    ("moments", "train", "message"),
    [
        (np.eye(3), None, "has shape"),
        ([[[1, 2], [2, 1]]], None, "positive semi-definite"),
        ([[[1, 0], [0, np.nan]]], None, "not finite"),
        ([np.eye(2)] * 2, [1, 2], "from 0 to 1"),
        ([np.eye(2)] * 2, [], "one or more"),
    ],
)
def test_invalid_arguments_are_explained(moments, train, message):
    with pytest.raises(ValueError, match=message):
        population_fairm(moments, train=train)
