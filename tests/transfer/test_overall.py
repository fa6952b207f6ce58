"""The summary of each score over environments, from given predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from fairm_stats.lasso.families import BINOMIAL, GAUSSIAN, POISSON
from fairm_stats.moments.sample import Sample
from fairm_stats.scoring.scores import groups, scores
from fairm_stats.transfer import meta
from fairm_stats.transfer.overall import overall
from tests.numerical import environments, respond, seeded


def split(y, eta, env, weights=None):
    nothing = np.empty((len(y), 0))
    return groups(Sample(nothing, nothing, y, env, weights), eta)


def scored(parts, family):
    """Return each score's values and errors in the environments."""
    each = [scores(part, family) for part in parts]
    return {name: tuple(np.transpose([own[name] for own in each])) for name in each[0]}


def summary(family, y, eta, env, weights=None):
    parts = split(y, eta, env, weights)
    return overall(scored(parts, family), parts, family)


@pytest.mark.parametrize(
    ("name", "scale"), [("auc", special.logit), ("rsquared", lambda x: -np.log(1 - x))]
)
def test_a_bounded_score_has_a_t_interval_on_its_working_scale(name, scale):
    values = np.array([0.6, 0.9, 0.99, 0.97])
    found = meta.random_effects(name, values, np.full(4, 1e-4))
    expected = stats.ttest_1samp(scale(values), 0).confidence_interval()
    assert_allclose(scale(np.array([found.ci_lower, found.ci_upper])), expected, atol=1e-3)
    assert found.pi_upper < 1


def test_differences_that_agree_by_chance_keep_their_sampling_error():
    found = meta.mean_difference(np.full(4, 0.1), np.full(4, 0.3))
    assert found.ci_upper == pytest.approx(0.1 + stats.t(3).isf(0.025) * 0.3 / np.sqrt(4))


def test_environments_of_a_few_rows_show_the_mean_loss_and_a_typical_r_squared():
    rng, env = seeded(), environments(*[5] * 30)
    eta = rng.normal(0, 2, 150)
    y = respond("gaussian", eta, rng)
    found, (each, _) = (
        summary(GAUSSIAN, y, eta, env),
        scored(split(y, eta, env), GAUSSIAN)["rsquared"],
    )
    assert found["risk"].estimate == pytest.approx(np.mean((y - eta) ** 2))
    assert found["rsquared"].estimate == pytest.approx(1 - stats.gmean(1 - each))


def test_the_unit_of_a_rate_does_not_make_environments_small():
    rng, env = seeded(), environments(*[100] * 4)
    eta = rng.normal(0, 0.5, 400)
    y = respond("poisson", eta + env / 2, rng)
    counts, rates = (summary(POISSON, y * unit, eta + np.log(unit), env) for unit in (1, 1e-5))
    assert_allclose(rates["calibration_intercept"], counts["calibration_intercept"], rtol=1e-4)


def test_rows_without_weight_do_not_add_to_an_environments_size():
    rng, env = seeded(), environments(400, 50, 50)
    eta, real = rng.normal(size=500), np.arange(500) >= 350
    parts = split(eta, eta, env, real + 1e-12)
    found = overall({"bias": (np.array([0.3, 0, 0]), np.ones(3))}, parts, GAUSSIAN)
    assert found["bias"].estimate == pytest.approx(0.1)


@pytest.mark.parametrize("name", ["bias", "calibration_intercept"])
def test_an_environment_with_a_small_error_of_its_own_gains_no_weight(name):
    eta = seeded().normal(size=150)
    parts = split(eta, eta, environments(50, 50, 50))
    found = overall({name: (np.array([0.3, 0, 0]), np.array([0.1, 1, 1]))}, parts, GAUSSIAN)
    assert found[name].estimate == pytest.approx(0.1)


@pytest.fixture
def common_and_rare():
    """Return two large environments of one size, with events in a half and a tenth of the rows."""
    y = 1.0 * np.append(np.arange(400) % 2 == 0, np.arange(400) % 10 == 0)
    eta = special.logit(np.repeat([0.5, 0.1], 400)) + seeded().normal(0, 1e-4, 800)
    return split(y, eta, environments(400, 400))


def test_the_auc_is_weighted_by_events_and_a_loss_by_rows(common_and_rare):
    values = np.array([0.6, 0.8])
    given = dict.fromkeys(["auc", "risk"], (values, np.ones(2)))
    found = overall(given, common_and_rare, BINOMIAL)
    by_events = np.average(special.logit(values), weights=[0.5 * 0.5, 0.1 * 0.9])
    assert found["auc"].estimate == pytest.approx(special.expit(by_events), rel=1e-3)
    assert found["risk"].estimate == pytest.approx(special.expit(special.logit(values).mean()))


@pytest.mark.parametrize(
    ("name", "value", "error"), [("auc", 1.0, 0.0), ("calibration_slope", np.nan, np.nan)]
)
def test_a_large_environment_that_is_predicted_perfectly_still_counts(
    common_and_rare, name, value, error
):
    given = {name: (np.array([value, 0.8]), np.array([error, 0.05]))}
    assert overall(given, common_and_rare, BINOMIAL)[name].environments == 2


def test_small_environments_show_the_calibration_slope_within_them():
    rng, env = seeded(), environments(*[10] * 20)
    eta = env / 4 + rng.normal(size=200)
    y = eta - env / 2 + rng.normal(0, 0.1, 200)
    assert summary(GAUSSIAN, y, eta, env)["calibration_slope"].estimate == pytest.approx(
        1, abs=0.05
    )


def test_an_environment_with_one_prediction_has_no_calibration_slope():
    rng, env = seeded(), environments(*[20] * 4)
    eta = np.where(env == 0, 0.7, rng.normal(size=80))
    found = summary(GAUSSIAN, respond("gaussian", eta, rng), eta, env)
    assert found["calibration_slope"].environments == 3


def test_few_events_enter_by_one_step_from_the_common_intercept():
    """Their own log rates would average below the log of the common rate."""
    y = 1.0 * (np.arange(50) < np.array([[1], [1], [1], [9]])).ravel()
    found = summary(POISSON, y, np.full(200, np.log(3 / 50)), environments(*[50] * 4))
    assert found["calibration_intercept"].estimate == pytest.approx(0, abs=1e-6)
