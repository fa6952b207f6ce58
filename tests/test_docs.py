"""Run the examples of the README and the manual, check what they print, and follow links."""

import importlib
import re

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# An example, and the output that the page shows for it if a text block comes right after.
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```(?:\s*^```text\n(?P<output>.*?)^```)?", re.DOTALL | re.MULTILINE
)


def text_of(page):
    return page.read_text(encoding="utf-8")


def lines_of(output):
    return [line.rstrip() for line in output.rstrip().splitlines()]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.name
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib").use("agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = text_of(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start("code"))  # so errors give the page's line
        exec(compile(padding + block["code"], str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if block["output"] is not None:
            assert lines_of(printed) == lines_of(block["output"])
    pytest.importorskip("matplotlib.pyplot").close("all")
    assert set(namespace) > {"__name__", "__builtins__"}


def test_every_shown_output_is_compared():
    """A text block that has drifted away from its example would go unchecked."""
    for page in PAGES:
        text = text_of(page)
        compared = [block for block in BLOCK.finditer(text) if block["output"] is not None]
        assert len(compared) == text.count("```text\n"), page.name
        assert compared or page.name != "README.md"


@pytest.mark.parametrize("module", ["fairm_stats", "fairm_stats.datasets", "fairm_stats.sklearn"])
def test_the_reference_lists_every_public_name(module):
    pages = (ROOT / "docs" / "reference").glob("*.rst")
    listed = {line.strip() for page in pages for line in text_of(page).splitlines()}
    public = set(importlib.import_module(module).__all__) - {"__version__", "datasets"}
    assert public - listed == set()


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`]*`", "", text_of(page), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []


def test_the_manual_stays_short():
    assert sum(len(text_of(page).split()) for page in PAGES[1:]) < 18_000
