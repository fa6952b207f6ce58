import csv
import io
import shutil
import string
import subprocess
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pytest

from fairm_stats.report.layout import Summary, SummaryTable

SMALL = Summary(
    "Results",
    [
        SummaryTable("", [], [["Rows:", "800", "Method:", "auto"]], "lrlr"),
        SummaryTable("Fit", ["", "coef"], [["age", "-0.25"], ["dose", "11.50"]], "lr", ["A note."]),
        SummaryTable("Dropped", ["name"], [], "l", ["None."]),
    ],
)
NAMES = [
    string.punctuation,
    "<b>bold</b> &amp;",
    r"\end{longtable} 5% $x_1^2$",
    "[1, 2)",
    "(0, 1]",
    "*star",
    "a--b",
    "Größe, año, Łódź ≤ χ² λ₁ β\u0302",
    "年齢 вес 🙂",
    "W" * 130,
]


def holding(name):
    """A summary with `name` in each of the five places that hold text."""
    return Summary(
        name, [SummaryTable(name, [name, "n"], [["a", "1"], [name, "-2"]], "lr", [name])]
    )


def many_columns():
    header = ["name", *(f"env{j}" for j in range(30))]
    return SummaryTable(
        "Wide", header, [["risk", *(f"-{j}.125" for j in range(30))]], "l" + "r" * 30
    )


def test_text_layout():
    assert SMALL.as_text().split("\n") == [
        " " * 35 + "Results",
        "=" * 78,
        "Rows:    800    Method:    auto",
        "-- Fit ".ljust(78, "-"),
        "         coef",
        "age     -0.25",
        "dose    11.50",
        "A note.",
        "-- Dropped ".ljust(78, "-"),
        "None.",
        "=" * 78,
    ]
    assert str(SMALL) == repr(SMALL) == SMALL.as_text()
    assert SMALL._repr_html_() == SMALL.as_html()


def test_only_the_widest_text_wraps_and_at_spaces():
    reason = " ".join(f"word{j}" for j in range(40))
    table = SummaryTable("", [], [["a name of some length", "-1.2345e-06", reason]], "lrl")
    lines = Summary("T", [table]).as_text().split("\n")[2:-1]
    assert [line[:36].strip() for line in lines] == ["a name of some length  -1.2345e-06"] + [
        ""
    ] * (len(lines) - 1)
    assert " ".join(line[36:] for line in lines) == reason


@pytest.mark.parametrize("seed", range(20))
def test_text_fits_and_loses_nothing(seed):
    rng = np.random.default_rng(seed)

    def text():
        return "".join(rng.choice(list("abcdefgh "), rng.choice([0, 3, 20, 150])))

    align = "".join(rng.choice(["l", "r"], 3))
    rows = [[text() for _ in align] for _ in range(4)]
    title, heading, note = text(), text(), text()
    out = Summary(title, [SummaryTable(heading, rows[0], rows[1:], align, [note])]).as_text()
    assert max(map(len, out.split("\n"))) <= 100
    given = title + heading + note + "".join(map("".join, rows))
    assert Counter(filter(str.isalpha, out)) == Counter(filter(str.isalpha, given))


def test_too_many_columns_continue_below_with_numbers_whole():
    table = many_columns()
    lines = Summary("T", [table]).as_text().split("\n")[3:-1]
    assert max(map(len, lines)) <= 100
    assert {line.split()[0] for line in lines[1::2]} == {"risk"}
    assert [cell for line in lines[1::2] for cell in line.split()[1:]] == table.rows[0][1:]


def test_wide_and_combining_characters_stay_aligned():
    table = SummaryTable("", [], [["年齢", "1"], ["abcd", "2"], ["e\u0301", "3"]], "lr")
    lines = Summary("T", [table]).as_text().split("\n")[2:-1]
    assert lines == ["年齢    1", "abcd    2", "é       3"]


@pytest.mark.parametrize("render", ["as_text", "as_html", "as_latex", "as_csv"])
def test_control_characters_are_spelt_out(render):
    raw, spelt = holding("a\n\r\t\x1b\u2028\u202eb"), holding(r"a\n\r\t\x1b\u2028\u202eb")
    assert getattr(raw, render)() == getattr(spelt, render)()


@pytest.mark.parametrize("name", NAMES)
def test_html_keeps_names_as_text(name):
    root = ElementTree.fromstring(holding(name).as_html())
    assert [node.tag for node in root.iter() if node.text == name] == ["h3", "h4", "th", "td", "p"]


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "-1+2", '=A1,"x"'])
def test_csv_holds_no_formula(name):
    cells = [cell for row in csv.reader(io.StringIO(holding(name).as_csv())) for cell in row]
    assert cells.count("'" + name) == 5


@pytest.mark.parametrize("cell", ["-1", "-0.25", "-1.5e-07", "+3", "-12%", "-", 'a,"b"'])
def test_csv_leaves_numbers_and_plain_text(cell):
    out = Summary("T", [SummaryTable("U", ["k", "v"], [["x", cell]], "lr", ["N"])]).as_csv()
    expected = [["T", ""], ["", ""], ["U", ""], ["k", "v"], ["x", cell], ["N", ""]]
    assert list(csv.reader(io.StringIO(out))) == expected


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("a_b&5%#$", r"a\_b\&5\%\#\$"),
        (r"\x{~^}", r"\textbackslash{}x\{\textasciitilde{}\textasciicircum{}\}"),
        ("a--b", "a-{}-b"),
        ("é λ 年", r"\'{e} ${\lambda}$ (U+5E74)"),
    ],
)
def test_latex_escapes_titles_cells_and_notes(name, source):
    assert holding(name).as_latex().count(source) == 5


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(tmp_path):
    rows = [[name, "-1.5e-07", "a long reason " * 12] for name in NAMES * 4]
    long = Summary("T", [SummaryTable("Long", ["a", "b", "c"], rows, "lrl"), many_columns()])
    body = "\n".join(summary.as_latex() for summary in [SMALL, long, *map(holding, NAMES)])
    (tmp_path / "s.tex").write_text(
        "\\documentclass{article}\\usepackage{array,booktabs,longtable}\n"
        f"\\begin{{document}}\n{body}\n\\end{{document}}\n",
        encoding="ascii",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "s.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout


@pytest.mark.parametrize(
    ("header", "row", "align"), [([], ["a"], "lr"), (["h"], ["a", "b"], "lr"), ([], ["a"], "c")]
)
def test_a_ragged_table_is_refused(header, row, align):
    with pytest.raises(ValueError, match="Table 'T' does not match"):
        SummaryTable("T", header, [row], align)
