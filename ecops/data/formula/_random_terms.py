"""The random terms of a mixed model's formula, in lme4's notation."""

import re
from typing import NamedTuple

from ecops.data.formula._parse import has_bar, parse, require_text, uses_all_columns
from ecops.data.formula._pieces import inside, joined, signs, split, summands

_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")


class RandomTerm(NamedTuple):
    """The coefficients on `slopes`, a formula, vary over the levels of `group`."""

    slopes: str
    group: str
    is_correlated: bool

    def __str__(self) -> str:
        return f"({self.slopes} {'|' if self.is_correlated else '||'} {self.group})"


def random_terms(formula: str) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those, with each a/b written out as a and a:b."""
    require_text(formula)
    tilde = next(iter(signs(formula, "~")), -1)
    fixed, found = [], []
    for sign, text in summands(formula[tilde + 1 :]):
        if not has_bar(text):
            fixed.append((sign, text))
            continue
        try:
            found += _read(sign, text)
        except ValueError as error:
            raise ValueError(f"cannot read the random term {text!r} of {formula!r}: {error}") from None
    if not found:
        raise ValueError(f"the formula {formula!r} has no random term, such as (1 | firm); for none, use pooled")
    return f"{formula[: tilde + 1]} {joined(fixed)}".strip(), found


def _read(sign: str, text: str) -> list[RandomTerm]:
    body = inside(text, "(")
    while body is not None and (deeper := inside(body, "(")) is not None:
        body = deeper
    if body is None or sign == "-" or not (bars := signs(body, "|")):
        raise ValueError("it must stand in brackets of its own, and be added, as in y ~ x + (1 + x | firm)")
    slopes, groups = body[: bars[0]].strip(), body[bars[-1] + 1 :].strip()
    if bars[-1] - bars[0] > 1 or has_bar(slopes):
        raise ValueError("it must have one | or ||; for nested groups, write (1 | a/b)")
    if not slopes or signs(slopes, "~"):
        raise ValueError("what varies goes before the |, such as 1 or 1 + x")
    if not uses_all_columns(slopes):
        parse(slopes)
    groups = inside(groups, "(") or groups
    nested = [split(level, ":") for level in split(groups, "/")]
    if not all(_NAME.fullmatch(name) for level in nested for name in level):
        raise ValueError(
            "after the | goes the name of a column, a:b for the combinations of two, or a/b for b within a. Crossed "
            "groups each take a term of their own, and a name with spaces or signs goes in backticks"
        )
    names = [":".join(name.strip("`") for name in level) for level in nested]
    return [RandomTerm(slopes, ":".join(names[: j + 1]), len(bars) == 1) for j in range(len(names))]
