"""Render tables of formatted strings as text, HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from fairm_stats.results import latex

_MIN_TEXT_WIDTH = 78
_MAX_TEXT_WIDTH = 100
_LATEX_WIDTH = 80  # digits of \footnotesize on a line of the article class
_GAP = 2
_MAX_GAP = 4
# A column is never squeezed below this, so that numbers ("r") stay on one line.
_NARROWEST = {"l": 12, "r": 24}
_NUMBER = re.compile(r"[+-]?((\d[\d,]*\.?\d*|\.\d+)([eE][+-]?\d+)?%?|inf)")

_Measure = Callable[[str], float]  # the width of one character


@dataclass(frozen=True)
class Table:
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
    tables : sequence of Table
        The blocks, in order.
    """

    title: str
    tables: Sequence[Table]

    def as_text(self) -> str:
        """Return plain text, at most 100 characters wide."""
        title, tables = self._printable()
        needed = max([_width(title), *map(_text_width, tables)])
        width = min(max(needed, _MIN_TEXT_WIDTH), _MAX_TEXT_WIDTH)
        lines = [" " * ((width - _width(line)) // 2) + line for line in _wrap(title, width)]
        lines.append("=" * width)
        for position, table in enumerate(tables):
            if table.title or position:
                lines += _text_rule(table.title, width)
            for panel in _panels(table, width, _char_width):
                lines += _text_rows(panel, width)
            for note in table.notes:
                lines += _wrap(note, width)
        lines.append("=" * width)
        return "\n".join(line.rstrip() for line in lines)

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

    def _printable(self) -> tuple[str, list[Table]]:
        """Return the title and the tables with their control characters spelt out."""
        return _visible(self.title), [
            Table(
                _visible(table.title),
                [*map(_visible, table.header)],
                [[*map(_visible, row)] for row in table.rows],
                table.align,
                [*map(_visible, table.notes)],
            )
            for table in self.tables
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


def _grid(table: Table) -> list[Sequence[str]]:
    """Return the rows to print, the header first if there is one."""
    return [table.header, *table.rows] if table.header and table.rows else list(table.rows)


def _char_width(char: str) -> float:
    """Return the number of terminal cells that a character takes."""
    if unicodedata.combining(char):
        return 0
    return 2 if unicodedata.east_asian_width(char) in "WF" else 1


def _width(text: str, measure: _Measure = _char_width) -> int:
    return math.ceil(sum(map(measure, text)))


def _natural_widths(table: Table, measure: _Measure) -> list[int]:
    columns = zip(*_grid(table), strict=True)
    return [max(1, *(_width(cell, measure) for cell in column)) for column in columns]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _wrap(text: str, width: int, measure: _Measure = _char_width) -> list[str]:
    """Break `text` at spaces, and inside a word only where that is longer than a line."""
    lines = []
    start, used = 0, 0.0
    for end, char in enumerate(text):
        used += measure(char)
        while used > width and char != " " and end > start:
            cut = text.rfind(" ", start, end) + 1 or end
            lines.append(text[start:cut].rstrip())
            start, used = cut, sum(map(measure, text[cut : end + 1]))
    return [*lines, text[start:].rstrip()]


def _floors(table: Table, measure: _Measure) -> list[int]:
    """Return the least width that each column may be given."""
    widths = _natural_widths(table, measure)
    return [min(w, _NARROWEST[side]) for w, side in zip(widths, table.align, strict=True)]


def _panels(table: Table, limit: int, measure: _Measure) -> Iterator[Table]:
    """Split a table with too many columns for one line into several that repeat the first."""
    if not table.rows:
        return
    floors = _floors(table, measure)
    groups = [[0]]
    for column in range(1, len(floors)):
        if _span([floors[j] for j in (*groups[-1], column)]) > limit:
            groups.append([0])
        groups[-1].append(column)
    for group in groups:
        yield replace(
            table,
            header=[table.header[j] for j in group] if table.header else (),
            rows=[[row[j] for j in group] for row in table.rows],
            align="".join(table.align[j] for j in group),
        )


def _fitted_widths(panel: Table, limit: int, measure: _Measure) -> list[int]:
    """Narrow the widest columns of a panel until it fits."""
    widths = [min(width, limit) for width in _natural_widths(panel, measure)]
    floors = _floors(panel, measure)
    while _span(widths) > limit:
        widest = max((j for j, w in enumerate(widths) if w > floors[j]), key=widths.__getitem__)
        widths[widest] -= 1
    return widths


# Text


def _text_width(table: Table) -> int:
    """Return the width at which nothing in the table would wrap."""
    rows = _span(_natural_widths(table, _char_width))
    return max(rows, _width(f"-- {table.title} --"), *map(_width, table.notes))


def _text_rule(title: str, width: int) -> list[str]:
    starts = [f"-- {line} " for line in _wrap(title, width - len("--  --"))] if title else [""]
    return [start + "-" * (width - _width(start)) for start in starts]


def _text_rows(panel: Table, limit: int) -> Iterator[str]:
    widths = _fitted_widths(panel, limit, _char_width)
    gap = " " * min((limit - sum(widths)) // max(len(widths) - 1, 1), _MAX_GAP)
    for row in _grid(panel):
        cells = [_wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
        for i in range(max(map(len, cells))):
            parts = [cell[i] if i < len(cell) else "" for cell in cells]
            yield gap.join(map(_pad, parts, widths, panel.align))


def _pad(text: str, width: int, side: str) -> str:
    padding = " " * (width - _width(text))
    return text + padding if side == "l" else padding + text


# HTML


def _html_table(table: Table) -> Iterator[str]:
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


def _latex_table(table: Table) -> Iterator[str]:
    yield r"\medskip"
    if table.title:
        yield rf"\textbf{{{_latex_text(table.title, _LATEX_WIDTH // 2)}}}\par\nopagebreak"
    for panel in _panels(table, _LATEX_WIDTH, latex.char_width):
        widths = _fitted_widths(panel, _LATEX_WIDTH, latex.char_width)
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
    """Escape `text`, and let its words break where they are wider than `width`."""
    if _NUMBER.fullmatch(text):
        return re.sub("^-", "$-$", latex.escape(text))
    words = (_wrap(word, width, latex.char_width) for word in text.split(" "))
    return " ".join(r"\allowbreak{}".join(map(latex.escape, pieces)) for pieces in words)


# CSV


def _csv_cell(text: str) -> str:
    bare = text.strip()
    is_formula = len(bare) > 1 and bare[0] in "=+-@" and not _NUMBER.fullmatch(bare)
    return "'" + text if is_formula else text
