"""What ecops prints: tables as text, HTML or LaTeX, and the result of a test."""

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from textwrap import wrap

import scipy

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


def hyphenated(text: str) -> str:
    """Authors' names, as in Swamy–Arora, with a hyphen, so that ecops's own words print in ASCII."""
    return re.sub("(?<=[a-z])–(?=[A-Z])", "-", text) if "–" in text else text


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
    header: Row = ()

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
        tables = [(table.align, table.blocks()) for table in self._tables]
        total = max(sum(_column_widths(blocks)) + len(_GAP) * (len(align) - 1) for align, blocks in tables)
        lines = [hyphenated(self._title)] if self._title else []
        for align, blocks in tables:
            widths = _column_widths(blocks)
            # Spare room goes after the first half of a pair of lists, and otherwise after the labels.
            gaps = [_GAP] * len(align)
            gaps[max(align.rfind("l") - 1, 0)] += " " * (total - sum(widths) - len(_GAP) * (len(align) - 1))
            for position, rows in enumerate(blocks):
                lines.append(("-" if position else "=") * total)
                cells = ([label, *map(hyphenated, rest)] for label, *rest in rows)
                lines += ["".join(map(_padded, row, align, widths, gaps)).rstrip() for row in cells]
        lines.append("=" * total)
        for note in self._notes:
            lines += wrap(hyphenated(note), max(total, _NOTE_WIDTH), subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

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

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """A LaTeX `tabular` for each table, which needs no package. A wide one is set in smaller type.

        Args:
            caption: Plain text, which is escaped. With it, the result is a floating `table`.
            label: The key by which `\\ref` finds that table, such as `"tab:wages"`.
        """
        if label is not None and (caption is None or not re.fullmatch(r"[\w:./+-]+", label, re.ASCII)):
            raise ValueError(f"label={label!r} needs a caption, and may hold only ASCII letters, digits and _:./+-")
        first, last = self._tables[0], self._tables[-1]
        body = "\n\n\\medskip\n".join(
            _tabular(table, self._title if table is first else "", self._notes if table is last else [])
            for table in self._tables
        )
        if caption is None:
            return body
        heading = rf"\caption{{{_words(_one_line(caption))}}}" + ("" if label is None else rf"\label{{{label}}}")
        return "\n".join([r"\begin{table}", r"\centering", heading, body, r"\end{table}"])

    _repr_html_ = to_html


@dataclass(frozen=True, repr=False)
class TestResult:
    """A test statistic with its p-value.

    Attributes:
        statistic: The value of the statistic.
        df: Its degrees of freedom: a number for χ², a pair for F, and None for N(0, 1).
        pvalue: The probability, under the null hypothesis, of a statistic at least as large.
        null: The null hypothesis, in words.
        name: The name of the test.
        two_sided: Whether a test against N(0, 1) counts both tails, or the upper one alone.
        reference: The distribution that the p-value comes from, in words, where `df` does not say it.

    Examples:
        >>> import ecops
        >>> ecops.TestResult(statistic=6.2, df=2, pvalue=0.045, null="a = b = 0", name="Wald test")
        Wald test
        ===========================
        Null hypothesis   a = b = 0
        Statistic         6.200
        Distribution      chi2(2)
        p-value           0.0450
        ===========================
    """

    __test__ = False  # pytest would collect the class, by its name

    statistic: float
    df: float | tuple[float, float] | None
    pvalue: float
    null: str
    name: str = "Test"
    two_sided: bool = False
    reference: str = ""

    @property
    def _distribution(self) -> str:
        if self.reference:
            return self.reference
        if isinstance(self.df, tuple):
            return f"F({', '.join(count(df, grouped=False) for df in self.df)})"
        if self.df is None:
            return f"N(0, 1), {'both tails' if self.two_sided else 'upper tail'}"
        return f"chi2({count(self.df, grouped=False)})"

    def _report(self) -> Report:
        rows = [
            ["Null hypothesis", self.null],
            ["Statistic", number(self.statistic)],
            ["Distribution", self._distribution],
            ["p-value", probability(self.pvalue, floor=1e-300)],
        ]
        return Report(self.name, [Table("ll", [rows])])

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().to_html()


# Each tail is computed directly: 1 − cdf is zero below 1e-16. Rounding may leave a statistic just under zero.


def chi2_test(name: str, null: str, statistic: float, df: float) -> TestResult:
    """The test of `statistic` against χ²(df)."""
    statistic = max(_defined(name, statistic), 0.0)
    return TestResult(statistic, _plain(df), float(scipy.special.chdtrc(df, statistic)), null, name)


def f_test(name: str, null: str, statistic: float, df1: float, df2: float) -> TestResult:
    """The test of `statistic` against F(df1, df2)."""
    statistic = max(_defined(name, statistic), 0.0)
    # Unlike fdtrc, betainc gives the same far tails on every SciPy version.
    pvalue = float(scipy.special.betainc(df2 / 2, df1 / 2, df2 / (df2 + df1 * statistic)))
    return TestResult(statistic, (_plain(df1), _plain(df2)), pvalue, null, name)


def normal_test(name: str, null: str, statistic: float, two_sided: bool = False) -> TestResult:
    """The test of `statistic` against the upper tail of N(0, 1), or both."""
    pvalue = 2 * scipy.special.ndtr(-abs(statistic)) if two_sided else scipy.special.ndtr(-statistic)
    return TestResult(_defined(name, statistic), None, float(pvalue), null, name, two_sided)


def _defined(name: str, statistic: float) -> float:
    if math.isnan(statistic):
        raise ValueError(f"{name}: the statistic is undefined, as it is when the model fits the data exactly")
    return float(statistic)


def _plain(df: float) -> float:
    """Degrees of freedom as a Python number, whole if they are."""
    if not df > 0:
        raise ValueError(f"the test has {df} degrees of freedom; it needs more rows, or something to test")
    return int(df) if float(df).is_integer() else float(df)


def _one_line(text: str) -> str:
    """`text` with a space for each control character: a label from a spreadsheet may hold a line break."""
    return text if text.isprintable() else re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _width(text: str) -> int:
    """The columns that `text` takes in a terminal."""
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


_TEXT_WIDTH = 330  # that of LaTeX's class `article`, in points
# A size, the points that a character takes in it, and those on each side of a column.
_SIZES = [("", 5.0, 6), (r"\small", 4.65, 4), (r"\footnotesize", 4.3, 3), (r"\scriptsize", 4.0, 2), (r"\tiny", 3.45, 2)]
# Words are wrapped at so many characters: in the first column, and in the others.
_WRAPS = [(60, 30), (30, 16), (22, 11)]
_LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "′": "$'$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≠": r"$\ne$",
    "∞": r"$\infty$",
    "∆": r"$\Delta$",
}
_AS_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def _tabular(table: Table, title: str, notes: Sequence[str]) -> str:
    """A table in plain LaTeX, in the largest type that fits the page. Numerals are set as mathematics."""
    align, blocks = table.align, table.blocks()

    def lines_of(cell: str, width: int) -> list[str]:
        return [cell.strip()] if isinstance(cell, Numeral) or len(cell) <= width else _wrapped(cell, width) or [""]

    rows = [row for block in blocks for row in block]
    for chosen, widths in product(_SIZES, _WRAPS):
        size, per_character, gap = chosen
        wraps = [widths[kind != "l"] for kind in align]
        longest = [max(len(line) for row in rows for line in lines_of(row[j], at)) for j, at in enumerate(wraps)]
        if per_character * sum(longest) + 2 * gap * len(align) <= _TEXT_WIDTH:
            break

    def cell_of(cell: str, width: int, kind: str) -> str:
        if isinstance(cell, Numeral):
            return _mathematics(cell)
        if len(lines := lines_of(cell, width)) == 1:
            return _words(cell)
        return rf"\begin{{tabular}}[t]{{@{{}}{kind}@{{}}}}" + r"\\".join(map(_words, lines)) + r"\end{tabular}"

    across, align = rf"\multicolumn{{{len(align)}}}{{l}}", align.replace("d", "c")
    lines = [rf"\begin{{tabular}}{{{align}}}"]
    lines += [rf"{across}{{\textbf{{{_words(line)}}}}} \\" for line in _wrapped(title, _NOTE_WIDTH - 5)]
    for block in blocks:
        lines += [r"\hline", *(" & ".join(map(cell_of, row, wraps, align)) + r" \\" for row in block)]
    note_size = size if size in (r"\scriptsize", r"\tiny") else r"\footnotesize"
    lines.append(r"\hline")
    lines += [rf"{across}{{{note_size} {_words(line)}}} \\" for note in notes for line in _wrapped(note, _NOTE_WIDTH)]
    tabular = "\n".join([*lines, r"\end{tabular}"])
    return rf"{{{size}\setlength{{\tabcolsep}}{{{gap}pt}}%" + f"\n{tabular}}}" if size else tabular


def _mathematics(cell: str) -> str:
    formula = re.sub(r"e([+-]\d+)", lambda exponent: rf"\times 10^{{{int(exponent[1])}}}", cell.strip())
    formula = re.sub(r"\*+", r"{}^{\g<0>}", formula)
    return "$" + formula.replace(",", "{,}").replace("inf", r"\infty").replace("nan", r"\mathrm{nan}") + "$"


def _wrapped(text: str, width: int) -> list[str]:
    """Lines end at spaces alone, so that a name stays whole."""
    return wrap(text, width, break_long_words=False, break_on_hyphens=False)


def _words(cell: str) -> str:
    text = re.sub(r"([-,'])(?=\1)", r"\1{}", "".join(map(_character, cell)))  # doubled, these would be one other sign
    # After the \\ that ends a row, [ and * would be read as its options.
    return ("{}" if cell.lstrip().startswith(("[", "*")) else "") + text


def _character(character: str) -> str:
    """pdfLaTeX knows accented Latin letters, but not Greek ones or raised digits."""
    if character.isascii() or character in _LATEX_ESCAPES:
        return _LATEX_ESCAPES.get(character, character)
    kind, plain = unicodedata.decomposition(character).partition(" ")[0], unicodedata.normalize("NFKD", character)
    if kind in ("<super>", "<sub>"):
        return rf"\text{kind[1:-1]}script{{{_words(plain)}}}"
    words = unicodedata.name(plain[0], "").replace("LAMDA", "LAMBDA").split()
    if "Α" <= plain[0] <= "ω" and words[2:3] == ["LETTER"]:
        name = words[-1].title() if words[1] == "CAPITAL" else words[-1].lower()
        return _AS_LATIN.get(plain[0]) or rf"$\{name}$"
    return character
