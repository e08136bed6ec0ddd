"""Formula text to terms, and each factor of a term to code that says which variables it reads.

formulaic parses the ordinary terms. Before that, the bracket [w ~ z1 + z2] of instruments and lme4's random terms are
cut out. Factors are compiled here and not by formulaic, because the rows that a factor may see depend on the variables
that it reads, and a lag must see rows that the rest of it must not. What another program's formula would mean in
another way is refused.
"""

import ast
import keyword
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from ecops.panel import LOCK

_ALL_OTHER_COLUMNS = re.compile(r"(?<![\w.)\]`])\.(?![\w.])")
# formulaic takes the backticks off a name that Python could read, and then fails on a keyword. This keeps them on.
_NO_KEYWORD = " (column)"
_QUOTED_KEYWORD = re.compile(f"`({'|'.join(keyword.kwlist)})`")
# The name under which a design holds its instruments, the exogenous regressors first.
INSTRUMENTS = "instruments of the model"
_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")
_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`|.""", re.DOTALL)
_CLOSING = {"(": ")", "[": "]", "{": "}"}

# The names under which compiled code looks for the function that gives each call its own state, and for `checked`.
WITH_STATE, CHECKED = "_ecops_with_state", "_ecops_checked"
# While Python parses a term, a name in backticks is spelled in hexadecimal after this prefix.
_QUOTED = "_ecops_quoted_"

SHIFTS = ("lag", "diff", "lead")
# Methods that may spell a number, and those that need all its digits.
_SPELLING, _EXACT = ("astype", "map", "apply"), ("isin", "eq", "ne", "mod", "equal", "floor_divide", "remainder")
_TEXT = re.compile(r"str(ing)?(_|\[\w+\]|Dtype)?|repr|format|chr|object|category|[<|]?[OUS]\d*|.*%.*")
# The operators whose operands must stay integers, by the role of their result.
_DIVISIONS = ast.Mod | ast.FloorDiv
_SUMS = _DIVISIONS | ast.Add | ast.Sub
_PASSED_ON = {"value": _DIVISIONS, "function": _DIVISIONS, "whole": _SUMS, "stored": _SUMS, "text": _SUMS | ast.Mult}
_BIT_OPERATORS = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift, ast.Invert)
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.USub: "-", ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.Invert: "~"}
# R's, Stata's, fixest's and linearmodels' spellings, and what to write for them.
_SPELLINGS = {
    r"(as\.)?factor\(|i\.\w": "C(g)",
    r"relevel\(|ib\d+\.\w": "C(g, Treatment(reference))",
    r"i\(": "C(g), or for an event study treated:C(period, Treatment(reference))",
    r"c\.\w|as\.numeric\(": "the name of the column alone",
    r"[Ll]\d*\.\w": "lag(x, k)",
    r"[Ff]\d*\.\w": "lead(x, k)",
    r"[Dd]\.\w": "diff(x)",
    r"offset\(": "I(y - x) as the response",
    r"(Entity|Time|Fixed)Effects": 'within, with effects="unit", "time" or "both"',
    r"ifelse\(": "np.where(condition, a, b)",
    r"cbind\(": "y1 + y2 in multivariate",
    r"ln\(": "log(x)",
    r"sqrt\(": "np.sqrt(x)",
    r"\w+#": "a:b for a#b, and a*b for a##b",
}


@dataclass(frozen=True)
class Shift:
    """A call of `lag`, `lead` or `diff`. Those with the same text are one variable."""

    text: str
    function: str
    argument: "Expression" = field(compare=False)
    periods: "Expression" = field(compare=False)


class Operand(NamedTuple):
    """Something that an expression reads: a name or a shift. Its role says in what form the expression needs it."""

    source: str | Shift
    # "value": numbers as float64, which cannot overflow; "whole": likewise, unless they are integers that it would
    # round; "text": integers as int64; "stored": as it is.
    role: str


class Expression(NamedTuple):
    """A factor. Its `code` was compiled from `tree`, and reads the `operands` and `functions` under their keys."""

    text: str
    operands: dict[str, Operand]
    functions: dict[str, str]
    tree: ast.expr
    code: CodeType

    @property
    def alone(self) -> str | Shift | None:
        """What it reads, if it does nothing else."""
        return self.operands[self.tree.id].source if isinstance(self.tree, ast.Name) else None

    def variables(self) -> Iterator[str]:
        """The names that it reads, apart from functions."""
        for source, _ in self.operands.values():
            yield from source.argument.variables() if isinstance(source, Shift) else [source]


def expression_of(text: str) -> Expression:
    """Compile Python in which a name may stand in backticks."""
    source = _TOKENS.sub(lambda token: _QUOTED + token[1].encode().hex() if token[1] else token[0], text)
    return _Compiler().expression(ast.parse(source.strip(), mode="eval").body, text)


def _unquoted(source: str, quote: str = "") -> str:
    return re.sub(rf"{_QUOTED}(\w+)", lambda alias: quote + bytes.fromhex(alias[1]).decode() + quote, source)


class _Compiler(ast.NodeTransformer):
    """Replaces names and shifts by keys. It passes functions through `WITH_STATE`, and operands through `checked`."""

    def __init__(self) -> None:
        self.keys: dict[Operand, str] = {}
        self.roles: dict[ast.AST, str] = {}
        self.local_names: set[str] = set()

    def expression(self, tree: ast.expr, text: str) -> Expression:
        for node in ast.walk(tree):
            self.roles.update(_special_roles(node, self.roles.get(node, "value")))
            if isinstance(node, ast.arg):
                self.local_names.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local_names.add(node.id)
        tree = ast.fix_missing_locations(self.visit(tree))
        operands = {key: operand for operand, key in self.keys.items() if operand.role != "function"}
        functions = {key: str(name) for (name, role), key in self.keys.items() if role == "function"}
        return Expression(text, operands, functions, tree, compile(ast.Expression(tree), "<formula>", "eval"))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.local_names else self._key(node, _unquoted(node.id))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func.id if isinstance(node.func, ast.Name) else None
        if function in SHIFTS:
            return self._key(node, _shift(node, function))
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._key(node, str(node.args[0].value))
        self.generic_visit(node)
        place = ast.Constant(f"{node.end_lineno}:{node.end_col_offset}")  # which tells the calls of a term apart
        node.func = ast.Call(ast.Name(WITH_STATE, ast.Load()), [node.func, place], [])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._checked(node.left, node.op), node.op, self._checked(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._checked(node.operand, node.op))

    def _checked(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        if (sign := _SIGNS.get(type(operator))) is None:
            return self.visit(node)
        return ast.Call(ast.Name(CHECKED, ast.Load()), [self.visit(node), ast.Constant(sign)], [])

    def _key(self, node: ast.expr, source: str | Shift) -> ast.Name:
        key = self.keys.setdefault(Operand(source, self.roles.get(node, "value")), f"_operand_{len(self.keys)}")
        return ast.Name(key, ast.Load())


def _shift(call: ast.Call, function: str) -> Shift:
    text = _unquoted(ast.unparse(call), "`")
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    if not call.args or len(arguments) > 2 or any(keyword.arg != "k" for keyword in call.keywords):
        raise ValueError(f"cannot read {text}: it takes a variable and a number of periods, {function}(x, k=1)")
    variable, periods = [*arguments, ast.Constant(1)][:2]
    return Shift(text, function, *(expression_of(_unquoted(ast.unparse(node), "`")) for node in (variable, periods)))


def _special_roles(node: ast.AST, role: str) -> Iterator[tuple[ast.AST, str]]:
    """The children of a node with this `role` that are functions, or that would not work as floats."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        yield node.func, "function"
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", "")
        owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        if name == "C" and node.args:
            yield node.args[0], "stored"
        elif name in _SPELLING or name in _EXACT:
            spells = name in _SPELLING and any(map(_spells, (it for arg in children[1:] for it in ast.walk(arg))))
            yield from ((child, "text" if spells else "whole") for child in [*owner, *node.args])
    elif isinstance(node, ast.Subscript):
        yield node.slice, "stored"
    elif isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, _BIT_OPERATORS):
        yield from ((child, "stored") for child in children)
    elif isinstance(node, ast.Compare) or (isinstance(node, ast.BinOp) and isinstance(node.op, _PASSED_ON[role])):
        yield from ((child, "text" if role == "text" else "whole") for child in children)


def _spells(node: ast.AST) -> bool:
    """Whether this part of an argument makes text of a number, or a position in a list."""
    word = getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "value", None)
    return isinstance(node, ast.JoinedStr | ast.Subscript) or (isinstance(word, str) and bool(_TEXT.fullmatch(word)))


def spelling_advice(text: str) -> str:
    """A sentence for an error about `text`, if that is spelled as in another program."""
    for pattern, ours in _SPELLINGS.items():
        if re.search(rf"(?<![\w.])({pattern})", text):
            return f" That is another program's spelling; write {ours}."
    return ""


def checked(value: Any, sign: str) -> Any:
    """An operand of `sign`, such that comparisons add as numbers and logical signs do not work on bits."""
    dtype = np.dtype(type(value)) if type(value) in (bool, int) else getattr(value, "dtype", None)
    kind = getattr(dtype, "kind", "")
    if sign in "+-":
        return value * 1 if kind == "b" else value
    if kind not in ("i", "u", "f"):
        return value
    if sign in "&|" and np.isin(value, [0, 1]).all():
        return value == 1 if kind == "f" else value
    advice = {"^": "a power as x**2", "~": "1 - k for the opposite of a dummy"}.get(sign, f"(a > 0) {sign} (b > 0)")
    raise ValueError(f"on numbers, {sign} works bit by bit; write {advice}")


class Terms(NamedTuple):
    """One side of a formula.

    Attributes:
        parsed: formulaic's terms, in its order, with each factor as a name to look up.
        factors: Their factors, each once, apart from constants.
        is_response: Whether it is the left side.
    """

    parsed: tuple[Any, ...]
    factors: tuple[Expression, ...]
    is_response: bool = False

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
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        _refuse_misreadings(formula, columns)
        available = [name + _NO_KEYWORD * keyword.iskeyword(name) for name in columns]
        with LOCK:  # all three steps call Python's parser, which in 3.11 can fail in threads
            text = _QUOTED_KEYWORD.sub(rf"`\1{_NO_KEYWORD}`", _with_each_lag(formula))
            parsed = Formula(text, _context={"__formulaic_variables_available__": available})
            return (_terms(parsed.lhs, True), _terms(parsed.rhs)) if hasattr(parsed, "lhs") else (None, _terms(parsed))
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        hint = " (A name with spaces or signs goes in backticks, and arithmetic in I(...).)"
        raise ValueError(f"cannot read the formula {formula!r}: {reason}{spelling_advice(formula) or hint}") from None


def listed_terms(name: str, terms: Any) -> list[str]:
    """An argument that is a list of terms, or one."""
    terms = [terms] if isinstance(terms, str) else terms
    if not isinstance(terms, list | tuple) or not all(isinstance(term, str) and term.strip() for term in terms):
        raise TypeError(f'{name} must be a list of terms, such as ["x", "log(z)"], not {terms!r:.80}')
    return list(terms)


def _refuse_misreadings(formula: str, columns: tuple[str, ...]) -> None:
    outline = _masked(formula)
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


def _terms(side: Any, is_response: bool = False) -> Terms:
    from formulaic.parser.types import Factor, Term

    factors: dict[str, Expression] = {}
    parsed = []
    for term in side:
        constants = [factor for factor in term.factors if factor.eval_method.value == "literal"]
        variables = {it.expr.replace(_NO_KEYWORD, ""): it for it in term.factors if it not in constants}
        for text, factor in variables.items():
            source = f"Q({text!r})" if factor.eval_method.value == "lookup" else text
            factors[text] = expression_of(source)._replace(text=text)
        parsed.append(Term([*constants, *(Factor(text, eval_method="lookup") for text in variables)]))
    return Terms(tuple(parsed), tuple(factors.values()), is_response)


def _with_each_lag(formula: str) -> str:
    """`lag(x, [1, 2])` stands for `(lag(x, 1) + lag(x, 2))`."""
    for call in reversed(list(re.finditer(rf"(?<![\w.])({'|'.join(SHIFTS)})\(_*\)(?![.\[])", _masked(formula)))):
        shift = expression_of(formula[call.start() : call.end()]).alone
        assert isinstance(shift, Shift)
        if isinstance(shift.periods.tree, ast.List | ast.Tuple) and shift.periods.tree.elts:
            periods = filter(None, _split(shift.periods.text[1:-1], ","))
            each = " + ".join(f"{shift.function}({shift.argument.text}, {k})" for k in periods)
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
    """The formula's endogenous terms and instruments, if it has any."""
    rest, found = _taken_out(formula, lambda term: bool(_signs(_inside(term.lstrip("- "), "[") or "", "~")))
    if not found:
        return None
    if len(found) > 1:
        raise ValueError(f"{formula!r} has several brackets; put all in one, as in y ~ x + [w1 + w2 ~ z1 + z2]")
    if len(sides := _split(_inside(found[0], "[") or "", "~")) != 2 or not all(sides):
        raise ValueError(f"cannot read {found[0]!r} in {formula!r}; write instruments as y ~ x + [w1 + w2 ~ z1 + z2]")
    return Bracket(rest, *sides)


class RandomTerm(NamedTuple):
    """The coefficients on `slopes`, a formula, vary over the levels of `group`."""

    slopes: str
    group: str
    is_correlated: bool

    def __str__(self) -> str:
        return f"({self.slopes} {'|' if self.is_correlated else '||'} {self.group})"


def random_terms(formula: str) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those, with each a/b written out as a and a:b."""
    fixed, written = _taken_out(formula, lambda term: "|" in _masked(term))
    found = []
    for text in written:
        try:
            found += _random_terms(text)
        except ValueError as error:
            raise ValueError(f"cannot read the random term {text!r} of {formula!r}: {error}") from None
    return fixed, found


def _random_terms(text: str) -> list[RandomTerm]:
    body = text
    while (deeper := _inside(body, "(")) is not None:
        body = deeper
    if body == text or not (bars := _signs(body, "|")):
        raise ValueError("it must stand in brackets of its own, and be added, as in y ~ x + (1 + x | firm)")
    slopes, groups = body[: bars[0]].strip(), body[bars[-1] + 1 :].strip()
    if bars[-1] - bars[0] > 1 or "|" in _masked(slopes):
        raise ValueError("it must have one | or ||; for nested groups, write (1 | a/b)")
    if not slopes or _signs(slopes, "~"):
        raise ValueError("what varies goes before the |, such as 1 or 1 + x")
    if not uses_all_columns(slopes):
        parse(slopes)
    nested = [_split(level, ":") for level in _split(_inside(groups, "(") or groups, "/")]
    if not all(_NAME.fullmatch(name) for level in nested for name in level):
        raise ValueError(
            "after the | goes the name of a column, a:b for the combinations of two, or a/b for b within a. Crossed "
            "groups each take a term of their own, and a name with spaces or signs goes in backticks"
        )
    names = [":".join(name.strip("`") for name in level) for level in nested]
    return [RandomTerm(slopes, ":".join(names[: j + 1]), len(bars) == 1) for j in range(len(names))]


def _taken_out(formula: str, is_wanted: Callable[[str], bool]) -> tuple[str, list[str]]:
    """The formula without some terms of its right side, and those terms. One that is subtracted keeps its sign."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'y ~ x1 + x2', not {type(formula).__name__}")
    start = _masked(formula, True).find("~") + 1
    left, right = formula[:start], formula[start:]
    terms = [right[i:j] for i, j in pairwise([0, *_signs(right, "+-"), len(right)])]
    rest = "".join(term for term in terms if not is_wanted(_without_plus(term)))
    return f"{left} {_without_plus(rest) or 1}".strip(), list(filter(is_wanted, map(_without_plus, terms)))


def _without_plus(text: str) -> str:
    return text.strip().removeprefix("+").strip()


@lru_cache(maxsize=1024)
def _masked(text: str, in_all_brackets: bool = False) -> str:
    """The text with underscores for all that is quoted or Python's, as are the arguments of a call.

    With `in_all_brackets`, what any other bracket holds is hidden too. It refuses brackets that do not match.
    """
    shown = ""
    unclosed: list[tuple[int, bool]] = []  # where each open bracket is, and whether it hides what it holds
    for token in _TOKENS.finditer(text):
        if token[0] in _CLOSING.values() and (not unclosed or _CLOSING[text[unclosed.pop()[0]]] != token[0]):
            fault = f"the {token[0]} that ends {text[: token.end()]!r} closes nothing"
            raise ValueError(f"cannot read the formula {text!r}: {fault}")
        shown += "_" * len(token[0]) if len(token[0]) > 1 or any(hides for _, hides in unclosed) else token[0]
        if token[0] in _CLOSING:
            is_python = token[0] == "{" or re.fullmatch(r"[\w)\]].", shown[-2:]) is not None
            unclosed.append((token.start(), in_all_brackets or is_python))
    if unclosed:
        fault = f"the bracket that opens {text[unclosed[-1][0] :]!r} is not closed"
        raise ValueError(f"cannot read the formula {text!r}: {fault}")
    return shown


def _signs(text: str, wanted: str) -> list[int]:
    """The positions of those characters outside all brackets and quotes."""
    return [at for at, character in enumerate(_masked(text, True)) if character in wanted]


def _split(text: str, sign: str) -> list[str]:
    return [text[start + 1 : stop].strip() for start, stop in pairwise([-1, *_signs(text, sign), len(text)])]


def _inside(term: str, bracket: str) -> str | None:
    """What one pair of these brackets holds, if they enclose the whole term."""
    return term[1:-1].strip() if re.fullmatch(rf"\{bracket}_*.", _masked(term, True)) else None
