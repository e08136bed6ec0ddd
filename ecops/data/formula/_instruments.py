"""The bracket [w1 + w2 ~ z1 + z2] of endogenous terms and their instruments."""

from typing import NamedTuple

from ecops.data.formula._parse import Terms, parse, require_text
from ecops.data.formula._pieces import inside, joined, signs, split, summands

# The name under which a design holds its instruments, the exogenous regressors first.
INSTRUMENTS = "instruments of the model"


class Bracket(NamedTuple):
    """`rest` is the formula without it."""

    rest: str
    endogenous: str
    excluded: str

    def __str__(self) -> str:
        return f"[{self.endogenous} ~ {self.excluded}]"

    def terms(self) -> tuple[Terms, Terms]:
        return parse(f"0 + {self.endogenous}")[1], parse(f"0 + {self.excluded}")[1]

    def sides(self, exogenous: Terms) -> tuple[Terms, Terms]:
        """The regressors and the instruments."""
        endogenous, excluded = self.terms()
        if not endogenous.parsed or any(str(term) == "1" for term in endogenous.parsed):
            raise ValueError(f"the left side of {self} must list the endogenous regressors, and no constant")
        for term in endogenous.parsed:
            if term in exogenous.parsed or term in excluded.parsed:
                role = "an exogenous regressor; list it in one place only (w*x holds x too, and w:x does not)"
                raise ValueError(
                    f"{term} is endogenous in {self}, and also {role if term in exogenous.parsed else 'an instrument'}"
                )
        return exogenous.followed_by(endogenous), exogenous.followed_by(excluded)


def bracket_of(formula: str) -> Bracket | None:
    require_text(formula)
    if "[" not in formula or "~" not in formula.partition("[")[2]:
        return None
    tilde = next(iter(signs(formula, "~")), -1)
    rest, found = [], []
    for sign, text in summands(formula[tilde + 1 :]):
        body = inside(text, "[")
        if body is None or not signs(body, "~"):
            rest.append((sign, text))
        elif sign == "-" or len(sides := split(body, "~")) != 2 or not all(sides):
            raise ValueError(f"cannot read {text!r} in {formula!r}; write instruments as y ~ x + [w1 + w2 ~ z1 + z2]")
        else:
            found.append(sides)
    if len(found) > 1:
        raise ValueError(f"{formula!r} has several brackets; put all in one, as in y ~ x + [w1 + w2 ~ z1 + z2]")
    return Bracket(f"{formula[: tilde + 1]} {joined(rest)}".strip(), *found[0]) if found else None
