"""Fill values, codes for missing and tiny units, where a numerical shortcut would fail."""

import numpy as np
import pytest
import statsmodels.api as sm

from fairm_stats import erm, fairm
from fairm_stats.lasso.families import BINOMIAL
from fairm_stats.moments.sample import Sample
from fairm_stats.scoring.scores import groups, scores
from tests.helpers import hospitals, sites
from tests.numerical import respond


@pytest.mark.filterwarnings("ignore::fairm_stats.DataWarning")
@pytest.mark.parametrize("fill", [1e20, 9.97e36])
def test_a_fill_value_in_an_event_leaves_the_calibration_of_the_other_rows(fill):
    data = sites("binomial", k=4, n=50)
    res = erm("y ~ x + z", data, "e", family="binomial")
    site = data[data.e == 0]
    event = site.y.idxmax()
    filled = site.assign(x=site.x.mask(site.index == event, fill))
    with_it, without_it = (res.evaluate(rows) for rows in (filled, site.drop(index=event)))
    assert with_it.calibration_intercept.item() == pytest.approx(
        without_it.calibration_intercept.item()
    )
    assert np.isfinite(res.adapt(filled).params).all()


@pytest.mark.filterwarnings("ignore::fairm_stats.DataWarning")
def test_a_fill_value_does_not_stop_adapting_without_outcomes():
    data = hospitals("binomial", n=200)
    res = fairm("y ~ .", data, "e", family="binomial", proxies="s")
    site = data[data.e == 0]
    filled = site.assign(a=site.a.mask(site.index == 0, 1e20))
    assert np.isfinite(res.adapt(unlabeled=filled).params).all()


def test_a_row_that_is_fitted_with_certainty_leaves_the_calibration_slopes_error():
    data = sites("binomial", k=1, n=50)
    data["y"] = respond("binomial", 3 * data.x.to_numpy(), np.random.default_rng(0))
    y, eta = np.append(data.y, 0), np.append(data.x, -6e5)
    none = np.empty((len(y), 0))
    (group,) = groups(Sample(none, none, y, np.zeros(len(y), int)), eta)
    reference = sm.GLM(data.y, sm.add_constant(data.x), sm.families.Binomial()).fit(cov_type="HC0")
    slope, error = scores(group, BINOMIAL)["calibration_slope"]
    assert slope == pytest.approx(reference.params["x"], rel=1e-3)
    assert error == pytest.approx(reference.bse["x"], rel=0.05)


def test_a_fold_without_events_leaves_the_fit_free_of_the_rates_unit():
    data = sites("poisson", k=4, n=50).assign(person=lambda d: d.index % 5)
    data["y"] *= data.person == 0
    options = {"family": "poisson", "cluster": "person"}
    risks = [
        fairm("y ~ x + z", data.assign(y=data.y * unit), "e", **options).candidates.risk / unit
        for unit in (1, 1e-5)
    ]
    assert risks[1].tolist() == pytest.approx(risks[0].tolist(), rel=1e-3)


def test_rates_in_a_tiny_unit_converge_to_the_same_slopes():
    data = sites("poisson", k=4, n=50)
    plain, tiny = (
        erm("y ~ x + z", data.assign(y=data.y * unit), "e", family="poisson") for unit in (1, 1e-9)
    )
    assert tiny.converged
    assert tiny.params["x"] == pytest.approx(plain.params["x"], rel=1e-4)
