import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairm_stats import EmptyInvariantSetWarning, datasets, fairm, options
from fairm_stats.methods.paper import PaperStatistics, held_out_rows
from fairm_stats.moments.sample import Sample
from tests.methods.algorithm1 import algorithm1, rho
from tests.numerical import environments, frame, moments_of, rule, seeded

ENV = environments(260, 200, 340)
SIGN = np.array([1.0, -1.0, 1.0])[ENV]
ALPHA = 0.03


def columns(indices):
    return [f"x{j}" for j in indices]


def check_against_transcription(X, y, *, intercept=True, split=0.2, **thresholds):
    """Assert that every step agrees, and return both results."""
    formula = "y ~ ." if intercept else "y ~ . - 1"
    res = fairm(
        formula, frame(X, y, ENV), "e", method="paper", alpha=ALPHA, split=split, **thresholds
    )
    second = (
        held_out_rows(Sample(X, X[:, :0], y, ENV), split, options.seed(0))
        if split
        else np.ones(len(y), dtype=bool)
    )
    first = ~second if split else second

    # The paper takes standardised data for granted.
    centre, scale = X[first].mean(axis=0) * intercept, X[first].std(axis=0)
    level, unit = y[first].mean() * intercept, y[first].std()
    Z, u = (X - centre) / scale, (y - level) / unit
    parts = [[(Z[r & (e == ENV)], u[r & (e == ENV)]) for e in range(3)] for r in (first, second)]
    c0, p = (thresholds["c0"], X.shape[1]) if "c0" in thresholds else (2, max(X.shape[1], 10))
    default = rho(c0, p, 3, len(y))
    rho_m, rho_d = (thresholds.get(name, default) for name in ("rho_m", "rho_d"))
    slow = algorithm1(*parts, rho_m, rho_d, 2 * ALPHA / unit, intercept)

    assert_allclose(res.tuning.loc[["rho_m", "rho_d"], "value"], [rho_m, rho_d])
    for j, row in enumerate(res.screening.itertuples()):
        if row.test == "link":
            assert row.statistic == pytest.approx(slow.M[j], abs=1e-12)
        else:
            assert j in slow.screened
            assert row.statistic == pytest.approx(abs(slow.D[j, [j, *slow.chosen]]).max())
    if slow.screened:
        risks = {tuple(c): r for c, r in res.candidates[["columns", "risk"]].to_numpy()}
        assert len(risks) == len(res.candidates)
        to_risk = unit**2 / second.sum()
        expected = {tuple(columns(slow.sets[j])): slow.errors[j] * to_risk for j in slow.screened}
        assert risks == pytest.approx(expected, rel=1e-6)
    # Candidates that differ only in columns that the Lasso leaves at zero are tied.
    best = min(slow.errors.values(), default=np.inf)
    tied = [columns(slow.sets[j]) for j in slow.screened if slow.errors[j] < best * (1 + 1e-7)]
    assert res.invariant_set in (tied or [[]])
    slopes = unit * slow.beta / scale
    assert_allclose(rule(res), [level + unit * slow.level - centre @ slopes, *slopes], atol=1e-6)
    return res, slow


def with_conflicts(*pairs):
    """Return 7 columns: x0 and x1 cause y, x6 is its effect, and `pairs` vary in correlation."""
    rng = seeded()
    X = rng.normal(size=(len(ENV), 7))
    y = X[:, 0] - X[:, 1] + rng.normal(size=len(ENV))
    for j, k in pairs:
        X[:, k] = 0.8 * SIGN * X[:, j] + 0.6 * X[:, k]
    X[:, 6] += SIGN * y
    return X, y


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("split", [0, 0.2, 0.5])
def test_one_spurious_column_is_screened_out(intercept, split):
    X, y = with_conflicts()
    X, y = (X + 0.3) * np.arange(1, 8), 5 * y + 1
    res, _ = check_against_transcription(X, y, intercept=intercept, split=split, c0=10)
    assert res.invariant_set == columns(range(6))
    assert {"x0", "x1"} <= set(res.selected)


def test_the_whole_matrix_d_equals_the_transcription():
    X, y = with_conflicts((2, 3))
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    parts = [(Z[rows], y[rows]) for rows in np.equal.outer(range(3), ENV)]
    table = PaperStatistics(moments_of(X, y, ENV, ENV), True)
    found = table.variability(np.arange(7), np.arange(7))
    assert_allclose(found, algorithm1(parts, parts, 0, 0, 1).D, rtol=0, atol=1e-12)


def test_overlapping_candidates_and_the_singleton_fallback():
    X, y = with_conflicts((2, 3))
    _, slow = check_against_transcription(X, y, rho_m=0.08, rho_d=0.12)
    assert slow.C[0] == (0, 1, 2, 3, 4, 5)
    assert slow.sets == {
        **{j: (j,) for j in (0, 1, 4, 5)},
        2: (0, 1, 2, 4, 5),
        3: (0, 1, 3, 4, 5),
    }


def test_two_unrelated_conflicts_leave_only_single_columns():
    res, _ = check_against_transcription(*with_conflicts((2, 3), (4, 5)), rho_m=0.08, rho_d=0.12)
    assert list(res.candidates["size"]) == [1] * 6
    assert res.invariant_set in (["x0"], ["x1"])


def test_the_fallback_keeps_a_column_whose_own_variance_varies():
    X, y = with_conflicts((2, 3))
    X[:, 0] *= np.where(ENV == 1, 3, 1)
    _, slow = check_against_transcription(X, y, rho_m=0.2, rho_d=0.12)
    assert 0 not in slow.C[0]
    assert slow.sets[0] == (0,)


@pytest.mark.filterwarnings("ignore::fairm_stats.EmptyInvariantSetWarning")
@pytest.mark.parametrize("stream", range(4))
@pytest.mark.parametrize("rho_d", [0.001, 0.008, 0.02])
def test_arbitrary_graphs_of_conflicts(stream, rho_d):
    rng = seeded(stream)
    mixing = np.eye(6) + 0.06 * rng.normal(size=(3, 6, 6))
    X = np.einsum("ij,ijk->ik", rng.normal(size=(len(ENV), 6)), mixing[ENV])
    y = X @ rng.uniform(0.5, 1, 6) + rng.normal(size=len(ENV))
    res, _ = check_against_transcription(X, y, rho_m=0.02, rho_d=rho_d)
    assert res.selected == res.invariant_set


def test_an_empty_screen_gives_the_intercept_and_a_warning():
    X, y = with_conflicts()
    with pytest.warns(EmptyInvariantSetWarning):
        res, slow = check_against_transcription(X[:, :3] + (2 * SIGN * y)[:, None], y)
    assert slow.screened == []
    assert res.selected == []


# At p = 2 the paper's threshold, a rate for large p, needs a larger constant than the default.
@pytest.mark.parametrize("settings", [{"method": "paper"}, {}])
def test_example_1_keeps_both_causes(settings):
    rng, env, right = seeded(), environments(*[1000] * 4), 0
    for _ in range(20):
        X = rng.normal(size=(len(env), 2))
        data = frame(X, X.sum(axis=1) + rng.normal(size=len(env)), env)
        res = fairm("y ~ .", data, "e", **settings)
        right += res.invariant_set == ["x0", "x1"] and np.allclose(res.params, [0, 1, 1], atol=0.1)
    assert right >= 17  # any test has false alarms


def test_pairs_are_found_across_blocks_of_columns():
    X, y = with_conflicts((2, 3))
    X = np.column_stack([X[:, :3], seeded(1).normal(size=(len(y), 600)), X[:, 3]])
    res = fairm("y ~ .", frame(X, y, ENV), "e", method="paper", rho_m=1, rho_d=0.15, alpha=0.2)
    large = res.candidates.query("size > 1")["columns"]
    assert [set(columns(range(604))) - set(c) for c in large] == [{"x603"}, {"x2"}]


def test_the_default_constants_suit_the_papers_simulation():
    draws = [datasets.simulate(1, 12, rng=seeded(i)) for i in range(3)]
    risks = [s.risk(fairm("y ~ .", s.data, "e", method="paper").params).max() for s in draws]
    assert np.median(risks) < 1.2


def test_the_split_takes_its_share_of_each_environment_but_never_the_last_row():
    env = seeded().permutation(environments(100, 10, 2, 1))
    X = seeded(1).normal(size=(len(env), 1))
    sample = Sample(X, X[:, :0], X[:, 0], env)
    assert list(np.bincount(env, held_out_rows(sample, 0.3, 1))) == [30, 3, 1, 0]
    assert list(np.bincount(env, ~held_out_rows(sample, 0.999, 1))) == [1, 1, 1, 1]


def test_a_fifth_of_the_rows_is_held_out_by_default():
    data = frame(*with_conflicts(), ENV)
    default, fifth = (fairm("y ~ .", data, "e", method="paper", **o) for o in ({}, {"split": 0.2}))
    assert default.params.equals(fifth.params)


def test_weights_count_as_copies_in_the_statistics():
    X, y = with_conflicts((2, 3))
    copies = 1 + 2 * (X[:, 0] > 0)
    at, each = np.repeat(np.arange(len(y)), copies), np.arange(7)
    weighted = PaperStatistics(moments_of(X, y, ENV, ENV, 1.0 * copies), True)
    copied = PaperStatistics(moments_of(X[at], y[at], ENV[at], ENV[at]), True)
    assert_allclose(weighted.variability(each, each), copied.variability(each, each), atol=1e-12)


def test_step_3_weighs_the_rows():
    X, y = with_conflicts()
    data, weights = frame(X, y, ENV), 1 + 2 * (np.abs(y) > 1)
    res = fairm("y ~ .", data, "e", method="paper", split=0, c0=10, weights=weights)
    expected = np.average((y - res.fittedvalues) ** 2, weights=weights)
    assert res.candidates.query("chosen")["risk"].item() == pytest.approx(expected)


def test_a_kept_term_is_in_the_fit_though_it_fails():
    res = fairm("y ~ .", frame(*with_conflicts(), ENV), "e", method="paper", keep="x6")
    assert "x6" in res.selected
