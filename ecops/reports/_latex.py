"""A table in plain LaTeX, that fits the text width of `article`."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import product
from textwrap import wrap

from ecops._text import greek_name

_TEXT_WIDTH, _NOTE_WIDTH = 330, 60
# A size, the points that a character takes in it, and those on each side of a column.
_SIZES = [("", 5.0, 6), (r"\small", 4.65, 4), (r"\footnotesize", 4.3, 3), (r"\scriptsize", 4.0, 2), (r"\tiny", 3.45, 2)]
# Words are wrapped at so many characters: in the first column, and in the others.
_WRAPS = [(60, 30), (30, 16), (22, 11)]
_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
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


def tabular(align: str, blocks: list[list[list[str]]], numeral: type, title: str, notes: Sequence[str]) -> str:
    """Cells of the type `numeral` are set as mathematics, and the others as words."""

    def lines_of(cell: str, width: int) -> list[str]:
        return [cell.strip()] if isinstance(cell, numeral) or len(cell) <= width else _wrapped(cell, width) or [""]

    rows = [row for block in blocks for row in block]
    for chosen, widths in product(_SIZES, _WRAPS):
        size, per_character, gap = chosen
        wraps = [widths[kind != "l"] for kind in align]
        longest = [max(len(line) for row in rows for line in lines_of(row[j], at)) for j, at in enumerate(wraps)]
        if per_character * sum(longest) + 2 * gap * len(align) <= _TEXT_WIDTH:
            break

    def cell_of(cell: str, width: int, kind: str) -> str:
        if isinstance(cell, numeral):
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
    lines.append(r"\end{tabular}")
    return "\n".join(
        [rf"{{{size}\setlength{{\tabcolsep}}{{{gap}pt}}%", *lines[:-1], lines[-1] + "}"] if size else lines
    )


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
    if character.isascii() or character in _ESCAPES:
        return _ESCAPES.get(character, character)
    kind, plain = unicodedata.decomposition(character).partition(" ")[0], unicodedata.normalize("NFKD", character)
    if kind in ("<super>", "<sub>"):
        return rf"\text{kind[1:-1]}script{{{_words(plain)}}}"
    if name := greek_name(plain[0]):
        return _AS_LATIN.get(plain[0]) or rf"$\{name}$"
    return character
