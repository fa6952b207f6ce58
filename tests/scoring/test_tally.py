import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from fairm_stats.lasso.families import BINOMIAL, GAUSSIAN
from fairm_stats.moments.sample import Sample
from fairm_stats.scoring import tally
from fairm_stats.scoring.tally import Tally
from tests.numerical import respond, seeded


def tally_of(y, eta, family, weights=None, seed=0):
    none = np.empty((len(y), 0))
    return Tally.of(Sample(none, none, y, np.zeros(len(y), int), weights), ["a"], eta, family, seed)


def test_a_sample_keeps_rare_events_at_their_own_weight_and_the_means_exact(monkeypatch):
    monkeypatch.setattr(tally, "_MOST_ROWS", 1000)
    rng = seeded()
    eta = rng.normal(-6, 1, 50_000)
    y = respond("binomial", eta, rng)
    w = rng.uniform(1, 2, len(y))
    found = tally_of(y, eta, BINOMIAL, w)
    assert [len(stratum) for stratum in found.strata.values()] == [500, y.sum()]
    row = found.scores("a", BINOMIAL)
    assert row["bias"] == pytest.approx(np.average(y - expit(eta), weights=w))
    assert row["auc"] == pytest.approx(roc_auc_score(y, eta, sample_weight=w), abs=0.03)
    assert row["calibration_intercept"] == pytest.approx(0, abs=0.35)


def test_a_part_that_was_thinned_for_many_strata_stays_a_fair_sample(monkeypatch):
    """The other part has all its rows, and predictions that are 1 too low."""
    y = 5 + seeded().random(20_000)
    monkeypatch.setattr(tally, "_MOST_ROWS", 500)
    thinned = tally_of(y, y, GAUSSIAN)
    monkeypatch.setattr(tally, "_MOST_ROWS", 2000)
    merged = thinned + tally_of(y[:500], y[:500] - 1, GAUSSIAN, seed=1)
    level = merged.scores("a", GAUSSIAN)["calibration_intercept"]
    assert level == pytest.approx(500 / 20_500, abs=0.03)


def test_however_many_strata_there_are_each_keeps_rows_to_score(monkeypatch):
    monkeypatch.setattr(tally, "_MOST_ROWS", 2)
    eta = seeded().normal(size=2000)
    y = respond("binomial", eta, seeded(1))
    auc = tally_of(y, eta, BINOMIAL).scores("a", BINOMIAL)["auc"]
    assert auc == pytest.approx(roc_auc_score(y, eta), abs=0.1)
