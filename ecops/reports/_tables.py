"""Tables of words and numbers, rendered as text, HTML or LaTeX."""

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from textwrap import wrap

from ecops._text import printable
from ecops.reports._latex import tabular

Row = Sequence[str]

_GAP = "   "
_NOTE_WIDTH = 60


class Numeral(str):
    """A cell that holds a number, perhaps with brackets or stars. Any other cell is words, and is escaped."""


def number(value: float) -> Numeral:
    """At least four significant digits; an exponent only where the digits would be hard to count."""
    if value == 0 or not math.isfinite(value):
        return Numeral(f"{value + 0.0:g}")  # adding zero clears the sign of −0
    scientific = f"{value:.3e}"
    exponent = int(scientific.partition("e")[2])
    return Numeral(f"{value:.{max(3 - exponent, 0)}f}" if -4 <= exponent < 7 else scientific)


def decimals(value: float, places: int) -> Numeral:
    """A fixed number of decimal places, for statistics that have no units."""
    return Numeral(f"{value:z.{places}f}") if abs(value) < 1e10 else number(value)


def count(value: float, grouped: bool = True) -> Numeral:
    """A number of rows or of degrees of freedom, which need not be whole."""
    return Numeral(f"{int(value):{',' if grouped else ''}d}") if float(value).is_integer() else number(value)


def probability(value: float, floor: float = 1e-4) -> Numeral:
    """A p-value, of which all below `floor` are alike."""
    if value < floor:
        return Numeral(f"<{floor:g}")
    return Numeral(f"{value:.2e}" if value < 1e-4 else f"{value:.4f}")


def some_of(texts: Sequence[str], most: int = 10) -> str:
    """The first few of a list, and how many more there are."""
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


@dataclass(frozen=True)
class Table:
    """Sections of rows under an optional header, with a rule between sections.

    Attributes:
        align: A letter for each column: "l" (left), "r" (right), or "d" (centred, with decimal points in line).
        sections: Lists of rows. A short row is filled with blanks, and an empty section is left out.
        header: The columns' headings.
    """

    align: str
    sections: Sequence[Sequence[Row]]
    header: Row = field(default=())

    def blocks(self) -> list[list[list[str]]]:
        """The header, if any, and the sections, in full rows with numerals padded to line up."""
        blocks = [rows for rows in ([self.header] if self.header else [], *self.sections) if rows]
        cells = [[[*map(_one_line, row), *[""] * (len(self.align) - len(row))] for row in rows] for rows in blocks]
        for column in (j for j, align in enumerate(self.align) if align == "d"):
            rows = [row for block in cells for row in block if isinstance(row[column], Numeral)]
            tails = [len(re.sub(r"^[^\d.]*[\d,]*", "", row[column])) for row in rows]
            longest_tail = max(tails, default=0)
            padded = [row[column] + " " * (longest_tail - tail) for row, tail in zip(rows, tails, strict=True)]
            width = max(map(len, padded), default=0)
            for row, cell in zip(rows, padded, strict=True):
                row[column] = Numeral(cell.rjust(width))
        return cells


class Report:
    """Tables with a title and notes. It prints as text, and a notebook shows it as HTML."""

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self._title, self._tables, self._notes = _one_line(title), tables, [_one_line(note) for note in notes]

    def __repr__(self) -> str:
        tables = [
            (table.align, [[list(map(printable, row)) for row in rows] for rows in table.blocks()])
            for table in self._tables
        ]
        total = max(sum(_column_widths(blocks)) + len(_GAP) * (len(align) - 1) for align, blocks in tables)
        lines = [self._title] if self._title else []
        for align, blocks in tables:
            widths = _column_widths(blocks)
            # Spare room goes after the first half of a pair of lists, and otherwise after the labels.
            gaps = [_GAP] * len(align)
            gaps[max(align.rfind("l") - 1, 0)] += " " * (total - sum(widths) - len(_GAP) * (len(align) - 1))
            for position, rows in enumerate(blocks):
                lines.append(("-" if position else "=") * total)
                lines += ["".join(map(_padded, row, align, widths, gaps)).rstrip() for row in rows]
        lines.append("=" * total)
        for note in self._notes:
            lines += wrap(note, max(total, _NOTE_WIDTH), subsequent_indent="  ", break_on_hyphens=False)
        return printable("\n".join(lines))

    def to_html(self) -> str:
        """An HTML fragment that needs no style sheet."""
        # The classes stop a notebook from reading "$" in a label as mathematics.
        parts = ['<div class="ecops tex2jax_ignore mathjax_ignore" style="display:inline-block">']
        if self._title:
            parts.append(f'<div style="font-weight:bold;padding:0.3em 0.6em">{html.escape(self._title)}</div>')
        for table in self._tables:
            parts.append(f'<table style="{_TABLE_STYLE}">')
            for position, rows in enumerate(table.blocks()):
                group, tag = ("thead", "th") if table.header and not position else ("tbody", "td")
                parts.append(f'<{group} style="border-bottom:1px solid #888">')
                for row in rows:
                    cells = (_html_cell(tag, cell, align) for cell, align in zip(row, table.align, strict=True))
                    parts.append(f"<tr>{''.join(cells)}</tr>")
                parts.append(f"</{group}>")
            parts.append("</table>")
        parts += [f'<div style="{_NOTE_STYLE}">{html.escape(note)}</div>' for note in self._notes]
        return "\n".join([*parts, "</div>"])

    def to_latex(self) -> str:
        """A LaTeX `tabular` for each table, which needs no package. A wide one is set in smaller type."""
        parts = (
            tabular(
                table.align, table.blocks(), Numeral, self._title * (not j), self._notes * (table is self._tables[-1])
            )
            for j, table in enumerate(self._tables)
        )
        return "\n\n\\medskip\n".join(parts)

    def _repr_html_(self) -> str:
        return self.to_html()


def _one_line(text: str) -> str:
    """`text` with a space for each control character: a label from a spreadsheet may hold a line break."""
    return text if text.isprintable() else re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _width(text: str) -> int:
    """The columns that `text` takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _column_widths(blocks: list[list[list[str]]]) -> list[int]:
    return [max(map(_width, column)) for column in zip(*(row for rows in blocks for row in rows), strict=True)]


def _padded(cell: str, align: str, width: int, gap: str) -> str:
    spare = width - _width(cell)
    before = {"l": 0, "d": (spare + 1) // 2, "r": spare}[align]
    return " " * before + cell + " " * (spare - before) + gap


_TABLE_STYLE = "border-collapse:collapse;table-layout:auto;width:100%;margin:0 0 0.6em;border-top:2px solid #888"
# No width of its own, so that a long note wraps under the tables and does not stretch them.
_NOTE_STYLE = "font-size:0.85em;width:0;min-width:100%"
_CELL_STYLES = {
    "l": "padding:0.2em 0.6em;text-align:left",
    "d": "padding:0.2em 0.6em;text-align:center",
    "r": "padding:0.2em 2.5em 0.2em 0.6em;text-align:right",
}


def _html_cell(tag: str, cell: str, align: str) -> str:
    style = _CELL_STYLES[align]
    if isinstance(cell, Numeral) and align == "d":
        style += ";font-family:monospace;white-space:pre"
    return f'<{tag} style="{style}">{html.escape(cell)}</{tag}>'
