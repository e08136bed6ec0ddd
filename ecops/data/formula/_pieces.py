"""Cutting a formula at the signs that stand outside all brackets and quotes."""

import re
from collections.abc import Iterable

_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|.""", re.DOTALL)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def signs(text: str, wanted: str) -> list[int]:
    """The positions of those characters. Raises `ValueError` if the brackets do not match."""
    found, unclosed = [], []
    for token in _TOKENS.finditer(text):
        if token[0] in _CLOSING:
            unclosed.append(token)
        elif token[0] in _CLOSING.values() and (not unclosed or _CLOSING[unclosed.pop()[0]] != token[0]):
            raise ValueError(f"cannot read {text!r}: the {token[0]} that ends {text[: token.end()]!r} closes nothing")
        if token[0] in set(wanted) and not unclosed:
            found.append(token.start())
    if unclosed:
        raise ValueError(f"cannot read {text!r}: the bracket that opens {text[unclosed[-1].start() :]!r} is not closed")
    return found


def masked(formula: str) -> str:
    """The formula with underscores for all that is quoted or Python's, as are the arguments of a call."""
    parts: list[str] = []
    is_python: list[bool] = []
    for token in _TOKENS.findall(formula):
        if token in _CLOSING.values() and is_python:
            is_python.pop()
        parts.append("_" * len(token) if any(is_python) or len(token) > 1 else token)
        if token in _CLOSING:
            is_python.append(token == "{" or bool(re.fullmatch(r"[\w)\]]+", "".join(parts[-2:-1]))))
    return "".join(parts)


def split(text: str, sign: str) -> list[str]:
    cuts = signs(text, sign)
    return [text[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def summands(side: str) -> list[tuple[str, str]]:
    """Each term of a sum, with its sign."""
    cuts = signs(side, "+-")
    terms = zip(["+", *(side[cut] for cut in cuts)], [-1, *cuts], [*cuts, len(side)], strict=True)
    return [(sign, side[start + 1 : stop].strip()) for sign, start, stop in terms]


def inside(term: str, bracket: str) -> str | None:
    """What one pair of these brackets holds, if they enclose the whole term."""
    is_enclosed = term.startswith(bracket) and signs(term, _CLOSING[bracket])[:1] == [len(term) - 1]
    return term[1:-1].strip() if is_enclosed else None


def joined(terms: Iterable[tuple[str, str]]) -> str:
    """The sum of some of the `summands`; the intercept if there are none."""
    return " ".join(f"{sign} {term}" for sign, term in terms).removeprefix("+ ").strip() or "1"
