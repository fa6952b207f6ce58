import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf

from fairm_stats import cmi, datasets, erm, fairm, maximin
from fairm_stats.report.latex import escape
from tests.helpers import clinics, hospitals


def rows_of(summary):
    """Return the cells of the CSV form by their row's first cell."""
    rows = csv.reader(io.StringIO(summary.as_csv()))
    return {row[0]: [cell for cell in row[1:] if cell] for row in rows}


def prose(summary):
    return " ".join(str(summary).split())


@pytest.fixture(scope="module")
def shifted():
    """A fit in which the cause a is spread differently in each environment."""
    data = clinics()
    shift = 2.0 * (data.index % 3)
    return fairm("y ~ a + b + g", data.assign(a=data.a + shift, y=data.y + 2 * shift), "e")


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_400_columns_fit_on_a_page(method):
    sim = datasets.simulate(2)
    res = fairm("y ~ .", sim.data, "e", method=method)
    lines = str(res.summary()).splitlines()
    assert len(lines) <= 80
    assert max(map(len, lines)) <= 100
    assert {line.split()[0] for line in lines if " dropped " in line} >= set(sim.spurious)
    assert set(rows_of(res.summary(full=True))) >= set(res.selected)


def test_the_numbers_are_those_of_the_data():
    data = clinics()
    res = fairm("y ~ .", data, "e")
    rows = rows_of(res.summary())
    ols = smf.ols("y ~ a + b + c + g", data).fit(cov_type="HC3")
    expected = [res.params["b"], ols.params["b"], ols.bse["b"], ols.tvalues["b"], 0]
    assert [*map(float, rows["b"])] == pytest.approx([*expected, *ols.conf_int().loc["b"]], 1e-3)
    assert rows["Response:"] == ["y", "Observations:", "600"]
    assert rows["Training R-squared:"] == [
        f"{res.rsquared:.3f}",
        "Passed / failed screen:",
        "5 / 1",
    ]
    risks = (res.resid**2).groupby(data.e).mean()
    assert rows["Columns / in use:"][-1] == f"{risks.min():.3g} to {risks.max():.3g}"
    links = data.groupby("e")[["s", "y"]].apply(lambda group: group.s.cov(group.y))
    assert rows["s"][-1] == f"covariance with y is low in e = {links.idxmin()}"
    assert "NOTE" not in prose(res.summary())


def test_hidden_rows_are_counted():
    res = fairm("y ~ .", datasets.simulate(p=50).data, "e", alpha=0)
    short, full = (set(rows_of(res.summary(full=full))) for full in (False, True))
    hidden = re.search(r"and (\d+) more that are less clear: see \.params", prose(res.summary()))
    assert int(hidden[1]) == len(set(res.selected) - short) > 0
    assert full >= set(res.selected)


def test_it_opens_with_the_kind_of_fit_what_is_left_out_the_cost_and_what_to_do():
    data = clinics()
    data["s"] = np.array([1.0, 2, 3])[data.index % 3] * (data.y - 1.5) + 4 * data.c
    data["wide"] = np.random.default_rng(0).normal(size=len(data)) * (1 + data.index % 3)
    res = fairm("y ~ . - c", data, "e")
    opening = dict(res.summary().tables[0].rows)
    assert list(opening) == ["Fit:", "Proxies:", "", "Left out:", "Cost:", "Next:"]
    assert opening["Fit:"].startswith("INVARIANT")
    assert "2 terms (wide, s), whose" in opening["Left out:"]
    chosen, pooled = res.candidates.query("chosen"), res.candidates.iloc[-1]
    assert f"{chosen['risk'].item() / pooled['risk'] - 1:.0%} higher" in opening["Cost:"]
    assert f"differ {chosen['break_even'].item():.1f} times" in opening["Cost:"]
    assert "p is adjusted" in prose(res.summary())


@pytest.mark.parametrize(
    ("options", "fate"),
    [
        ({}, "LEFT OUT. "),
        ({"proxies": "s"}, "LEFT OUT, as named."),
        ({"shift": 1}, "STAYS IN. "),
        ({"keep": "s"}, "STAYS IN, as keep asks."),
    ],
)
def test_it_names_each_proxy_with_its_links_and_its_cost(options, fate):
    res = fairm("y ~ .", hospitals(), "e", **options)
    row, text = res.proxies.loc["s"], " ".join(line for _, line in res.summary().tables[0].rows)
    assert f"s: {row.lowest_link:.2f} (e = 0) to {row.highest_link:.2f} (e = 5)" in text
    assert fate in text
    assert f"raises the error by {row.cost:.0%}" in text
    assert f"differ {row.break_even:.1f} times" in text
    assert res.summary().tables[2].rows[0][0] == "s"  # above the harmless shifts of means


def test_a_pooled_fit_says_that_a_proxy_can_be_missed_and_how_to_name_one():
    text = prose(fairm("y ~ . - s", hospitals(), "e").summary())
    assert re.search(r"POOLED.*None was found.*can be missed.*proxies=", text)


def test_readmitted_columns_are_not_called_invariant(shifted):
    text = prose(shifted.summary())
    assert re.search(r"STABLE.*distributed differently \(a\). FAIRM's guarantees do not", text)
    assert "The stable fit: an invariant subset of 3 columns, plus 1 re-admitted" in text
    assert "INFEASIBLE" not in text
    assert "does not meet the conditions" in text
    assert "*" not in text
    assert float(rows_of(shifted.summary())["a"][0]) == pytest.approx(2, abs=0.1)


def test_a_pooled_fit_says_so_and_widens_its_intervals():
    text = prose(fairm("y ~ s", clinics().query("e != 'west'"), "e").summary())
    assert "POOLED. An ordinary Lasso" in text
    assert "Environments differ in the value of s" in text
    assert "Verdict: an invariant fit is infeasible, which is why this one is POOLED" in text
    assert "1 tests" not in prose(fairm("y ~ a + b", clinics(), "e").summary())


def test_a_kept_term_that_varies_is_named():
    opening = dict(fairm("y ~ .", clinics(), "e", keep=["s", "c"]).summary().tables[0].rows)
    assert opening["Kept:"].endswith("Varies among environments: s.")


@pytest.mark.parametrize("fit", [erm, maximin, cmi])
def test_rivals(fit):
    data = clinics(binary=True)
    res = fit("y ~ a + b + s", data, "e", family="binomial", alpha=0.02)
    rows = rows_of(res.summary())
    assert "Coefficients in use (log-odds)" in rows
    assert float(rows["a"][0]) == pytest.approx(res.params["a"], rel=1e-3)
    risk = (res.resid[data.e == "west"] ** 2).mean()
    assert [*map(float, rows["west"][:2])] == pytest.approx([200, risk], rel=1e-3)


@pytest.mark.parametrize("fit", [fairm, erm])
def test_names_stay_text(fit):
    names = {"a": "<script>x()</script>", "b": r"\input{f}_$1%", "s": "=1+1", "e": "@site"}
    data = clinics().replace({"e": {"west": "-<i>w"}}).rename(columns=names)
    summary = fit("y ~ .", data, "@site").summary()

    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(summary.as_html())
    assert not tags & {"script", "i"}
    assert {names["a"], names["b"], names["s"]} <= set(texts)

    assert escape(names["b"]) in summary.as_latex().replace(r"\hskip0pt ", "")
    assert r"\input" not in summary.as_latex()

    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'=1+1" in cells
    assert not [cell for cell in cells if re.match(r"[=@]|-<", cell)]
