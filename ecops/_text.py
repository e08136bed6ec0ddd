"""Text for an output that lacks some characters, as a file on Windows does."""

import sys
import unicodedata

_PLAIN = {
    "├": "|",
    "│": "|",
    "└": "`",
    "─": "-",
    "×": "x",
    "−": "-",
    "–": "-",
    "′": "'",
    "⊗": "(x)",
    "⁄": "/",
    "·": "*",
}


def printable(text: str) -> str:
    """`text`, with plain spellings for the characters that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if _fits(text, encoding) else "".join(_spelt(character, encoding) for character in text)


def greek_name(character: str) -> str | None:
    """As LaTeX spells it: "beta", or "Omega"."""
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] != ["GREEK"] or words[2:3] != ["LETTER"] or not "Α" <= character <= "ω":
        return None
    return words[-1].title() if words[1] == "CAPITAL" else words[-1].lower()


def _fits(text: str, encoding: str) -> bool:
    return text.encode(encoding, "replace").decode(encoding) == text


def _spelt(character: str, encoding: str) -> str:
    if _fits(character, encoding):
        return character
    if (plain := unicodedata.normalize("NFKD", character)) != character:
        raised = "^" * unicodedata.decomposition(character).startswith("<super>")
        return raised + "".join(_spelt(part, encoding) for part in plain if not unicodedata.combining(part))
    return _PLAIN.get(character) or greek_name(character) or character.encode("ascii", "backslashreplace").decode()
