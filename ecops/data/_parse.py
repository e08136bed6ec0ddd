"""Formula text to terms.

formulaic parses the ordinary terms. Before that, the bracket [w ~ z1 + z2] of instruments and lme4's random terms are
cut out, at the signs that stand outside all brackets and quotes.
"""

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from ecops.data._expressions import SHIFTS, Expression, Shift, expression_of, spelling_advice, variable_named

_ALL_OTHER_COLUMNS = re.compile(r"(?<![\w.)\]`])\.(?![\w.])")
# formulaic takes the backticks off a name that Python could read, and then fails on a keyword. This keeps them on.
_NO_KEYWORD = " (column)"
_QUOTED_KEYWORD = re.compile(f"`({'|'.join(keyword.kwlist)})`")
# The name under which a design holds its instruments, the exogenous regressors first.
INSTRUMENTS = "instruments of the model"
_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")
_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|.""", re.DOTALL)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Terms:
    """One side of a formula.

    Attributes:
        parsed: formulaic's terms, in its order, with each factor as a name to look up.
        factors: Their factors, each once, apart from constants.
    """

    parsed: tuple[Any, ...]
    factors: tuple[Expression, ...]

    def variables(self) -> set[str]:
        """The names that the factors read, apart from functions."""
        return {name for factor in self.factors for name in factor.variables()}

    def followed_by(self, more: "Terms") -> "Terms":
        """These terms, and then the new ones among `more`."""
        factors = {factor.text: factor for factor in (*self.factors, *more.factors)}
        return Terms(tuple(dict.fromkeys([*self.parsed, *more.parsed])), tuple(factors.values()))


def uses_all_columns(formula: str) -> bool:
    """Whether the formula may have a lone dot, which stands for all the other columns."""
    return _ALL_OTHER_COLUMNS.search(formula) is not None


@lru_cache(maxsize=256)
def parse(formula: str, columns: tuple[str, ...] = ()) -> tuple[Terms | None, Terms]:
    """The left side, if there is one, and the right side. `columns` are those that a dot stands for."""
    from formulaic.errors import FormulaicError

    try:
        _refuse_misreadings(formula, columns)
        available = [name + _NO_KEYWORD * keyword.iskeyword(name) for name in columns]
        parsed = _formula(formula, _context={"__formulaic_variables_available__": available})
        return (_terms(parsed.lhs), _terms(parsed.rhs)) if hasattr(parsed, "lhs") else (None, _terms(parsed))
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        hint = " (A name with spaces or signs goes in backticks, and arithmetic in I(...).)"
        raise ValueError(f"cannot read the formula {formula!r}: {reason}{spelling_advice(formula) or hint}") from None


def _formula(text: str, **options: Any) -> Any:
    from formulaic import Formula

    return Formula(_QUOTED_KEYWORD.sub(rf"`\1{_NO_KEYWORD}`", _with_each_lag(text)), **options)


def require_text(formula: Any) -> None:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'y ~ x1 + x2', not {type(formula).__name__}")


def listed_terms(name: str, terms: Any) -> list[str]:
    """An argument that is a list of terms, or one."""
    terms = [terms] if isinstance(terms, str) else terms
    if not isinstance(terms, list | tuple) or not all(isinstance(term, str) and term.strip() for term in terms):
        raise TypeError(f'{name} must be a list of terms, such as ["x", "log(z)"], not {terms!r:.80}')
    return list(terms)


def has_bar(text: str) -> bool:
    """Whether it has a | outside all calls and quotes."""
    return "|" in masked(text)


def _refuse_misreadings(formula: str, columns: tuple[str, ...]) -> None:
    outline = masked(formula)
    operators = re.sub(r"[^-+*/:^|~%]", "", outline)
    for name in ("0", "1"):
        if name in columns or f"`{name}`" in formula:
            raise ValueError(f"in a formula, a column named {name!r} would be taken for the constant; rename it")
    if "|" in operators:
        raise ValueError(
            f"the formula {formula!r} has a |, which has no meaning here; name the effects with unit=, time= and "
            "effects=, or fit random terms with mixed; write a logical or as I(a | b)"
        )
    if operators.count("~") > 1:
        raise ValueError(
            f"cannot read the formula {formula!r}: it has a second ~; instruments are added as y ~ x + [w ~ z1 + z2]"
        )
    left, tilde, _ = operators.partition("~")
    # formulaic would read "y - x ~ z" as "y ~ z".
    if tilde and left.strip("+:"):
        raise ValueError(f"the response of {formula!r} has arithmetic, which must go in I(...), as in I(y - x) ~ z")
    # It would also read "x^2" as x crossed with itself, which is x.
    if power := re.search(r"(?:\w|\w[(\[]_*[)\]]|\})\s*(\^|\*\*)", outline):
        raise ValueError(f"in the formula {formula!r}, {power[1]} crosses terms; write a power as I(x**2)")


def _terms(side: Any) -> Terms:
    from formulaic.parser.types import Factor, Term

    factors: dict[str, Expression] = {}
    parsed = []
    for term in side:
        constants = [factor for factor in term.factors if factor.eval_method.value == "literal"]
        variables = {it.expr.replace(_NO_KEYWORD, ""): it for it in term.factors if it not in constants}
        for text, factor in variables.items():
            factors[text] = variable_named(text) if factor.eval_method.value == "lookup" else expression_of(text)
        parsed.append(Term([*constants, *(Factor(text, eval_method="lookup") for text in variables)]))
    return Terms(tuple(parsed), tuple(factors.values()))


def _with_each_lag(formula: str) -> str:
    """`lag(x, [1, 2])` stands for `(lag(x, 1) + lag(x, 2))`."""
    for call in reversed(list(re.finditer(rf"(?<![\w.])({'|'.join(SHIFTS)})\(_*\)(?![.\[])", masked(formula)))):
        shift = expression_of(formula[call.start() : call.end()]).alone
        assert isinstance(shift, Shift)
        try:
            periods = ast.literal_eval(shift.periods.tree)
        except ValueError:
            continue
        if isinstance(periods, list | tuple) and periods:
            each = " + ".join(f"{shift.function}({shift.argument.text}, {k!r})" for k in periods)
            formula = f"{formula[: call.start()]}({each}){formula[call.end() :]}"
    return formula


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
