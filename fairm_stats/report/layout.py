"""Render tables of formatted strings as text, HTML, LaTeX and CSV.

statsmodels' SimpleTable aligns the text. It wraps no cell, and escapes nothing in HTML or CSV.
"""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from fairm_stats.report import latex

_MIN_TEXT_WIDTH = 78
_MAX_TEXT_WIDTH = 100
_LATEX_WIDTH = 80  # digits of \footnotesize on a line of the article class
_GAP = 2
_MAX_GAP = 4
# A column is never squeezed below this, so that numbers ("r") stay on one line.
_NARROWEST = {"l": 12, "r": 24}
_NUMBER = re.compile(r"[+-]?((\d[\d,]*\.?\d*|\.\d+)([eE][+-]?\d+)?%?|inf)")

_FILLER = "\0"

_Measure = Callable[[str], int]  # the printed width of some text


@dataclass(frozen=True)
class SummaryTable:
    """One block of a summary.

    Attributes
    ----------
    title : str
        May be empty.
    header : sequence of str
        Column names; empty for a block of keys and values.
    rows : sequence of sequence of str
        Formatted cells. Without rows, only the title and the notes show.
    align : str
        ``"l"`` or ``"r"`` for each column.
    notes : sequence of str
        Paragraphs to print below the rows.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if set(self.align) - set("lr") or any(len(row) != len(self.align) for row in _grid(self)):
            raise ValueError(
                f"Table {self.title!r} does not match align={self.align!r}. "
                "Give one 'l' or 'r' per column, and as many cells in the header and each row."
            )


@dataclass(frozen=True, repr=False)
class Summary:
    """A titled list of tables that prints as text, and shows as HTML in notebooks.

    In every format, names and labels stay text; control characters show as escape sequences.

    Attributes
    ----------
    title : str
        The heading.
    tables : sequence of SummaryTable
        The blocks, in order.
    """

    title: str
    tables: Sequence[SummaryTable]

    def as_text(self) -> str:
        """Return plain text, at most 100 characters wide."""
        title, tables = self._printable(_printed)
        width = min(max(len(title), *map(_text_width, tables), _MIN_TEXT_WIDTH), _MAX_TEXT_WIDTH)
        lines = [" " * ((width - len(line)) // 2) + line for line in _wrap(title, width)]
        lines.append("=" * width)
        for position, table in enumerate(tables):
            lines += _text_table(table, width, position > 0)
        return re.sub(f"{_FILLER}| +(?=\n)", "", "\n".join([*lines, "=" * width]))

    def as_html(self) -> str:
        """Return an HTML fragment that takes its font and colours from the page."""
        title, tables = self._printable()
        lines = [
            # The classes stop a notebook from typesetting names that hold dollar signs.
            '<div class="fairm-summary tex2jax_ignore mathjax_ignore" '
            'style="max-width:60em;overflow-wrap:anywhere">',
            f"<h3>{html.escape(title)}</h3>",
        ]
        for table in tables:
            lines += _html_table(table)
        return "\n".join([*lines, "</div>"])

    def as_latex(self) -> str:
        """Return a LaTeX fragment, which needs the packages array, booktabs and longtable."""
        title, tables = self._printable()
        lines = [
            r"% Needs \usepackage{array,booktabs,longtable}",
            r"\par\begingroup\footnotesize\raggedright",
            rf"\setlength{{\tabcolsep}}{{{_GAP / 2 / _LATEX_WIDTH}\linewidth}}",
            r"\setlength{\LTpre}{2pt}\setlength{\LTpost}{2pt}",
            rf"{{\centering\normalsize\bfseries {_latex_text(title, _LATEX_WIDTH // 2)}\par}}",
        ]
        for table in tables:
            lines += _latex_table(table)
        return "\n".join([*lines, r"\endgroup"])

    def as_csv(self) -> str:
        """Return CSV; text that a spreadsheet would run as a formula gets a leading quote."""
        title, tables = self._printable()
        rows: list[Sequence[str]] = [[title]]
        for table in tables:
            rows += [[], [table.title]] if table.title else [[]]
            rows += [*_grid(table), *([note] for note in table.notes)]
        n_columns = max(map(len, rows))
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(
            [*map(_csv_cell, row), *[""] * (n_columns - len(row))] for row in rows
        )
        return out.getvalue()

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _printable(self, convert: Callable[[str], str] = str) -> tuple[str, list[SummaryTable]]:
        """Return the title and the tables with their control characters spelt out."""

        def clean(texts: Sequence[str]) -> list[str]:
            return [convert(_visible(text)) for text in texts]

        return clean([self.title])[0], [
            SummaryTable(
                clean([t.title])[0], clean(t.header), [*map(clean, t.rows)], t.align, clean(t.notes)
            )
            for t in self.tables
        ]


# Layout


def _visible(text: str) -> str:
    # Spaces and the two joiners are part of ordinary spelling in some scripts.
    return "".join(
        char
        if char.isprintable() or unicodedata.category(char) == "Zs" or char in "\u200c\u200d"
        else repr(char)[1:-1]
        for char in text
    )


def _grid(table: SummaryTable) -> list[Sequence[str]]:
    """Return the rows to print, the header first if there is one."""
    return [table.header, *table.rows] if table.header and table.rows else list(table.rows)


def _printed(text: str) -> str:
    """Return text whose length is its width on a terminal, by a filler after each wide letter."""
    if text.isascii():
        return text
    letters = unicodedata.normalize("NFC", text)
    return "".join(c + _FILLER * (unicodedata.east_asian_width(c) in "WF") for c in letters)


def _natural_widths(table: SummaryTable, measure: _Measure = len) -> list[int]:
    return [max(1, *map(measure, column)) for column in zip(*_grid(table), strict=True)]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False) or [""]


def _panels(
    table: SummaryTable, limit: int, measure: _Measure
) -> Iterator[tuple[SummaryTable, list[int]]]:
    """Yield a table with column widths that fit; if need be, in parts that repeat the first."""
    if not table.rows:
        return
    natural = _natural_widths(table, measure)
    floors = [min(w, _NARROWEST[side]) for w, side in zip(natural, table.align, strict=True)]
    groups = [[0]]
    for column in range(1, len(floors)):
        if _span([floors[j] for j in (*groups[-1], column)]) > limit:
            groups.append([0])
        groups[-1].append(column)
    for group in groups:
        widths = {j: min(natural[j], limit) for j in group}
        while _span([*widths.values()]) > limit:
            widths[max((j for j in group if widths[j] > floors[j]), key=widths.__getitem__)] -= 1
        header = [table.header[j] for j in group] if table.header else ()
        rows = [[row[j] for j in group] for row in table.rows]
        yield (
            SummaryTable("", header, rows, "".join(table.align[j] for j in group)),
            [*widths.values()],
        )


# Text


def _text_width(table: SummaryTable) -> int:
    """Return the width at which nothing in the table would wrap."""
    return max(_span(_natural_widths(table)), len(f"-- {table.title} --"), *map(len, table.notes))


def _text_table(table: SummaryTable, width: int, ruled: bool) -> Iterator[str]:
    from statsmodels.iolib.table import SimpleTable  # slow to import

    if table.title:
        yield from (f"-- {line} ".ljust(width, "-") for line in _wrap(table.title, width - 6))
    elif ruled:
        yield "-" * width
    for panel, widths in _panels(table, width, len):
        gap = " " * min((width - sum(widths)) // max(len(widths) - 1, 1), _MAX_GAP)
        wrapped = (zip_longest(*map(_wrap, row, widths), fillvalue="") for row in _grid(panel))
        style = {"colwidths": widths, "colsep": gap, "data_aligns": panel.align}
        cells = SimpleTable([line for lines in wrapped for line in lines])
        yield cells.as_text(**style, table_dec_above="", table_dec_below="")
    for note in table.notes:
        yield from _wrap(note, width)


# HTML


def _html_table(table: SummaryTable) -> Iterator[str]:
    if table.title:
        yield f'<h4 style="margin:1.2em 0 0.3em">{html.escape(table.title)}</h4>'
    if table.rows:
        yield (
            '<div style="overflow-x:auto"><table style="border-collapse:collapse;margin:0.3em 0;'
            'border-top:1px solid;border-bottom:1px solid;font-variant-numeric:tabular-nums">'
        )
        if table.header:
            header = _html_row(table.header, table.align, "th")
            yield f'<thead style="border-bottom:1px solid">{header}</thead>'
        yield "<tbody>"
        yield from (_html_row(row, table.align, "td") for row in table.rows)
        yield "</tbody></table></div>"
    for note in table.notes:
        yield f'<p style="margin:0.3em 0">{html.escape(note)}</p>'


def _html_row(row: Sequence[str], align: str, tag: str) -> str:
    cells = []
    for cell, side in zip(row, align, strict=True):
        style = "padding:0.1em 0.7em;vertical-align:top;text-align:"
        style += "left" if side == "l" else "right"
        style += ";white-space:nowrap" if len(cell) <= _NARROWEST[side] else ""
        cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


# LaTeX


def _latex_table(table: SummaryTable) -> Iterator[str]:
    yield r"\medskip"
    if table.title:
        yield rf"\textbf{{{_latex_text(table.title, _LATEX_WIDTH // 2)}}}\par\nopagebreak"
    for panel, widths in _panels(table, _LATEX_WIDTH, latex.width):
        yield r"\begin{longtable}[l]{@{}"
        for width, side in zip(widths, panel.align, strict=True):
            ragged = r"\raggedright" if side == "l" else r"\raggedleft"
            share = 0.999 * width / _LATEX_WIDTH  # rounding must not overfill the line
            yield rf"  >{{{ragged}\arraybackslash}}p{{{share:.4f}\linewidth}}"
        yield r"  @{}}\toprule\relax"  # else a cell's opening "(" is read as an option
        rows = [" & ".join(map(_latex_text, row, widths)) + r" \\" for row in _grid(panel)]
        if panel.header:
            rows[0] += r" \midrule\endhead"
        yield from rows
        yield r"\bottomrule\end{longtable}"
    for note in table.notes:
        yield _latex_text(note, _LATEX_WIDTH) + r"\par"


def _latex_text(text: str, width: int) -> str:
    if _NUMBER.fullmatch(text):
        return re.sub("^-", "$-$", latex.escape(text))
    return " ".join(latex.breakable(word, width) for word in text.split(" "))


# CSV


def _csv_cell(text: str) -> str:
    bare = text.strip()
    is_formula = len(bare) > 1 and bare[0] in "=+-@" and not _NUMBER.fullmatch(bare)
    return "'" + text if is_formula else text
