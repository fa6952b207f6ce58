import io
import sys
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairm_stats import DataWarning, datasets, erm, fairm
from tests.helpers import clinics, hospitals, run_python, sites
from tests.survival.test_cox import FORMULA, centres

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

PLOTS = [
    "plot_screening",
    "plot_moments",
    "plot_environments",
    "plot_calibration",
    "plot_coefficients",
    "plot_tradeoff",
    "plot_proxies",
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    return clinics()


@pytest.fixture(scope="module")
def res(data):
    return fairm("y ~ .", data, "e")


def drawn(figure):
    """Return the artists by their label in the legend."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def ticks(figure):
    return [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_screening(res):
    figure = res.plot_screening()
    artists, names = drawn(figure), ticks(figure)
    ((place, height),) = artists["dropped"].get_offsets()
    assert names[int(place)] == "s"
    assert height == res.screening.statistic["s"] / res.screening.threshold["s"]
    assert [names[int(j)] for j, _ in artists["invariant, in use"].get_offsets()] == res.selected
    assert_allclose(artists["threshold"].get_ydata(), 1)


@pytest.mark.parametrize(
    ("arguments", "moment"),
    [
        ({}, lambda group: group.s.cov(group.y)),
        ({"column": "a", "moment": "variance"}, lambda group: group.a.var()),
        ({"column": "g[T.top]", "moment": "mean"}, lambda group: (group.g == "top").mean()),
    ],
)
def test_moments(data, res, arguments, moment):
    figure = res.plot_moments(**arguments)
    expected = {label: moment(group) for label, group in data.groupby("e")}
    assert ticks(figure) == list(expected)
    assert_allclose(
        drawn(figure)["95% interval"][0].get_ydata().astype(float), [*expected.values()]
    )


def test_error_bars(data, res):
    bars = drawn(res.plot_moments("b", moment="mean"))["95% interval"][2][0].get_segments()
    assert_allclose([np.ptp(bar[:, 1]) for bar in bars], 2 * 1.96 * data.groupby("e").b.sem())


def test_moments_errors(res):
    with pytest.raises(ValueError, match=r"g\[T\.top\]"):
        res.plot_moments("g[T.tip]")
    with pytest.raises(ValueError, match="moment must be one of"):
        res.plot_moments("a", moment="skew")


def test_environments(res):
    test = clinics(seed=3).assign(y=lambda d: d.y + (d.e == "west"))
    residuals = (test.y - res.predict(test)).groupby(test.e)
    artists = drawn(res.plot_environments(test))
    assert_allclose([bar.get_height() for bar in artists["squared bias"]], residuals.mean() ** 2)
    assert_allclose([bar.get_height() for bar in artists["variance"]], residuals.var(ddof=0))


def smoothed(rows, values, power=1):
    """Weigh rows by a normal kernel in their ranks, about the median."""
    ranks = (rows.rate.rank() - 0.5) / len(rows)
    return np.exp(-0.5 * ((ranks - 0.5) / (0.35 * len(rows) ** -0.2)) ** 2) ** power @ values


def test_calibration_is_a_kernel_average_with_its_band(data, res):
    west = data.assign(rate=res.fittedvalues, r=res.resid).query("e == 'west'")
    axes = res.plot_calibration(west).axes[0]
    total = smoothed(west, np.ones(len(west)))
    x, y = axes.lines[0].get_xydata()[20]
    assert_allclose([x, y], smoothed(west, west[["rate", "y"]]) / total, atol=0.01)
    band = axes.collections[0].get_paths()[0].vertices
    error = np.sqrt(smoothed(west, (west.r - west.r.mean()) ** 2, 2)) / total
    assert np.ptp(band[band[:, 0] == x, 1]) == pytest.approx(2 * 1.96 * error, rel=0.02)


def test_an_audit_has_a_panel_for_each_subgroup_and_the_worst_is_first(data, res):
    found = res.audit(data.assign(y=data.y + 3 * (data.g == "top")), ["g", "e"])
    titles = [axes.get_title() for axes in found.plot().axes]
    assert len(titles) == 12
    assert titles[0].startswith("g = top\nn = ")
    assert len(drawn(found.plot(ax=pyplot.subplots()[1]))) == 4 + 1


def test_many_columns_and_environments():
    sim = datasets.simulate(n_envs=50, n=40, rng=1)
    data = sim.data.assign(y=sim.data.y + 4 * (sim.data.e == 7))
    res = fairm("y ~ .", sim.data, "e", alpha=0.1)
    figure = res.plot_screening()
    figure.canvas.draw()
    labels = figure.axes[0].texts
    assert {label.get_text() for label in labels} == set(sim.spurious)
    boxes = [label.get_window_extent() for label in labels]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    figure = res.plot_calibration(data)
    assert (figure.axes[0].get_title(), len(figure.axes)) == ("7\nn = 40", 12)
    assert len(ticks(res.plot_environments())) == 50


@pytest.mark.parametrize("plot", PLOTS)
def test_awkward_labels_on_given_axes(data, plot):
    awkward = data.rename(columns={"s": r"$\nosuch$"}).replace({"e": {"west": r"_$\nosuch$"}})
    figure, (other, ax) = pyplot.subplots(1, 2)
    assert getattr(fairm("y ~ .", awkward, "e"), plot)(ax=ax) is figure
    figure.savefig(io.BytesIO(), dpi=30)  # would fail if a label were read as mathematics
    assert ax.has_data()
    assert not other.has_data()


def test_long_names_stay_distinct(data):
    long = data.rename(columns={"g": "the_highest_level_of_education"})
    assert len(set(ticks(fairm("y ~ .", long, "e").plot_screening()))) == 6


def test_matplotlib_is_imported_on_first_use():
    code = """
import os, sys
os.environ["MPLBACKEND"] = "agg"
from fairm_stats import fairm
from tests.helpers import clinics
res = fairm("y ~ .", clinics(), "e")
res.summary()
print("matplotlib" in sys.modules, "dask" in sys.modules)
res.plot_screening()
print("matplotlib" in sys.modules)
"""
    assert run_python(code).split() == ["False", "False", "True"]


def test_without_matplotlib(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        res.plot_screening()


def test_the_worst_of_hundreds_of_environments_stay_visible():
    data = sites(k=545, n=6).assign(y=lambda d: d.y + 9 * (d.e == 333))
    figure = erm("y ~ .", data, "e").plot_environments()
    assert ticks(figure)[0] == "333"
    assert "the worst 30 of 545" in figure.axes[0].get_title()


def test_coefficients(res):
    artists, table = drawn(res.plot_coefficients(0.1)), res.summary_frame(0.1).loc[res.selected]
    bars = artists["debiased, 90% interval"][2][0].get_segments()
    assert_allclose([bar[:, 0] for bar in bars], table[["ci_lower", "ci_upper"]])
    assert_allclose(artists["used to predict"].get_xdata(), table["coef"])


def test_tradeoff(res):
    artists = drawn(res.plot_tradeoff())
    assert_allclose(
        [a.get_offsets()[0] for a in artists.values()], res.candidates[["drift", "risk"]]
    )
    assert next(iter(artists)).startswith("CHOSEN")


def test_forest(res):
    found = res.validate()
    artists = drawn(found.plot_forest("calibration_slope"))
    assert_allclose(
        artists["left out, 95% interval"].get_xdata(), sorted(found.scores["calibration_slope"])
    )
    expected = found.overall.loc["calibration_slope", ["pi_lower", "pi_upper"]]
    assert_allclose(artists["95% prediction interval"].get_xdata(), expected)
    assert "pooled Lasso" in drawn(found.plot_forest())
    with pytest.raises(ValueError, match="score must be one of"):
        found.plot_forest("auc")


def test_plot_proxies_draws_each_environments_link():
    data = hospitals()
    ax = fairm("y ~ .", data, "e").plot_proxies().axes[0]
    assert_allclose(ax.lines[0].get_ydata() * data.s.std(), np.linspace(0.2, 1.4, 6), atol=0.12)
    assert "No proxy" in fairm("y ~ . - s", data, "e").plot_proxies().axes[0].get_title()


def test_counts_with_an_exposure_are_calibrated_as_rates():
    data = sites("poisson", k=2, follow_up=True)
    res = erm("y ~ x + z", data, "e", family="poisson", exposure="t")
    rows = data.assign(expected=res.fittedvalues).query("e == 1").eval("rate = expected / t")
    axes = res.plot_calibration(rows).axes[0]
    expected = smoothed(rows, rows[["expected", "y"]]) / smoothed(rows, rows.t)
    assert_allclose(axes.lines[0].get_xydata()[20], expected, rtol=0.01)
    assert axes.get_xlabel() == "predicted rate"


def test_the_decision_curve_and_the_calibration_of_held_out_risks():
    data = clinics(binary=True)
    found = erm("y ~ a + b", data, "e", family="binomial").validate()
    curves = drawn(found.plot_decision_curve())
    t, benefit = curves["this fit"].get_xydata()[30]
    treated = found.predictions >= t
    expected = np.mean(treated * data.y) - np.mean(treated * (1 - data.y)) * t / (1 - t)
    assert benefit == pytest.approx(expected)
    assert curves["treat all"].get_ydata()[30] == pytest.approx((data.y.mean() - t) / (1 - t))
    assert found.plot_calibration().axes[0].get_title() == "all environments\nn = 600"
    texts = [
        text.get_text() for text in found.plot_forest().axes[0].child_axes[0].get_yticklabels()
    ]
    worst = found.scores.nsmallest(1, "auc").iloc[0]
    assert texts[0].startswith(f"{worst.auc:.3g} (")
    assert texts[0].endswith(f"200 rows, {worst.events:.0f} events")


def test_at_a_horizon_treating_all_goes_by_kaplan_and_meier():
    found = erm(FORMULA, centres(), "e").validate(horizon=40)
    risk = found.scores["observed_risk"].mean()
    t, benefit = drawn(found.plot_decision_curve())["treat all"].get_xydata()[20]
    assert benefit == pytest.approx((risk - t) / (1 - t))


@pytest.mark.parametrize("followed", [0, 1])
def test_a_site_that_hardly_reaches_the_horizon_is_named_and_not_plotted(followed):
    data = centres()
    late = data.index[(data.e == 0) & (data.time > 30)][followed:]
    data.loc[late, ["time", "event"]] = 30, False
    data.loc[(data.e == 0) & (data.time > 30), "time"] = 100
    found = erm(FORMULA, data, "e").validate(horizon=40)
    with pytest.warns(DataWarning, match="leaves out 0, where too few rows"):
        figure = found.plot_calibration()
    assert figure.axes[0].get_title() == "all of these\nn = 1,000"
    with pytest.warns(DataWarning, match="leaves out 0, where too few rows"):
        figure = found.plot_decision_curve()
    assert figure.axes[0].get_xlabel().startswith("risk by 40")


def test_a_site_that_alone_reaches_the_horizon_is_not_blamed_for_its_follow_up():
    data = centres(events=1)
    data["time"] = data.time.where(data.e == 0, data.time / (2 * data.time.max()))
    found = erm(FORMULA, data, "e").validate(horizon=40)
    with pytest.warns(DataWarning, match="leaves out 0, .* or none of those that the model"):
        found.plot_calibration()


def test_a_panel_of_effects_says_when_it_lacks_intervals():
    res = erm("y ~ cr(a, df=4) + b", clinics(), "e")
    labels = [ax.get_xlabel() for ax in res.plot_effects().axes]
    assert labels == ["a\nintervals lacking: see the summary", "b"]
