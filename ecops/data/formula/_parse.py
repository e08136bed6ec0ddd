"""Formula text to terms, and each factor of a term to code that says which variables it reads.

formulaic parses the terms. Their factors are compiled here, because the rows that a factor may see depend on the
variables that it reads, and a lag must see rows that the rest of it must not.
"""

import ast
import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from ecops.data.formula._pieces import masked
from ecops.data.formula._spellings import compiled, spelling_advice

# The name under which compiled code looks for the function that gives each call its own state.
WITH_STATE = "_ecops_with_state"

SHIFTS = ("lag", "diff", "lead")
# Methods that may spell a number, and those that need all its digits.
_SPELLING, _EXACT = ("astype", "map", "apply"), ("isin", "eq", "ne", "mod", "equal", "floor_divide", "remainder")
_TEXT = re.compile(r"str(ing)?(_|\[\w+\]|Dtype)?|repr|format|chr|object|category|[<|]?[OUS]\d*|.*%.*")
# The operators whose operands must stay integers, by the role of their result.
_DIVISIONS = ast.Mod | ast.FloorDiv
_SUMS = _DIVISIONS | ast.Add | ast.Sub
_PASSED_ON = {"value": _DIVISIONS, "function": _DIVISIONS, "whole": _SUMS, "stored": _SUMS, "text": _SUMS | ast.Mult}
_BIT_OPERATORS = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift, ast.Invert)
_ALL_OTHER_COLUMNS = re.compile(r"(?<![\w.)\]`])\.(?![\w.])")
# formulaic takes the backticks off a name that Python could read, and then fails on a keyword. This keeps them on.
_NO_KEYWORD = " (column)"
_QUOTED_KEYWORD = re.compile(f"`({'|'.join(keyword.kwlist)})`")


@dataclass(frozen=True)
class Shift:
    """A call of `lag`, `lead` or `diff`."""

    text: str
    function: str
    argument: "Expression"
    periods: "Expression"


class Operand(NamedTuple):
    """Something that an expression reads: a name or a shift. Its role says in what form the expression needs it."""

    source: str | Shift
    # "value": numbers as float64, which cannot overflow; "whole": likewise, unless they are integers that it would
    # round; "text": integers as int64; "stored": as it is; or "function".
    role: str


@dataclass(frozen=True)
class Expression:
    """A factor. Its `code` reads each operand under the operand's key, and was compiled from `tree`."""

    text: str
    operands: tuple[tuple[str, Operand], ...]
    code: CodeType
    alone: str | Shift | None  # what it reads, if it does nothing else
    tree: ast.expr = field(compare=False)

    def variables(self) -> Iterator[str]:
        """The names that it reads, apart from functions."""
        for _, (source, role) in self.operands:
            if isinstance(source, Shift):
                yield from source.argument.variables()
            elif role != "function":
                yield source


@dataclass(frozen=True)
class Terms:
    """One side of a formula.

    Attributes:
        parsed: formulaic's terms, in its order, with each factor as a name to look up.
        factors: Their factors, each once, apart from constants.
        products: For each term the texts of its factors, with none for the intercept; None if a term is scaled (`2:x`).
    """

    parsed: tuple[Any, ...]
    factors: tuple[Expression, ...]
    products: tuple[tuple[str, ...], ...] | None

    def followed_by(self, more: "Terms") -> "Terms":
        """These terms, and then the new ones among `more`."""
        new = [j for j, term in enumerate(more.parsed) if term not in self.parsed]
        products = (
            None
            if self.products is None or more.products is None
            else (*self.products, *(more.products[j] for j in new))
        )
        factors = {factor.text: factor for factor in (*self.factors, *more.factors)}
        return Terms((*self.parsed, *(more.parsed[j] for j in new)), tuple(factors.values()), products)


def uses_all_columns(formula: str) -> bool:
    """Whether the formula may have a lone dot, which stands for all the other columns."""
    return _ALL_OTHER_COLUMNS.search(formula) is not None


@lru_cache(maxsize=256)
def parse(formula: str, columns: tuple[str, ...] = ()) -> tuple[Terms | None, Terms]:
    """The left side, if there is one, and the right side. `columns` are those that a dot stands for."""
    from formulaic.errors import FormulaicError

    try:
        _refuse_misreadings(formula, columns)
        parsed = _formula(
            formula,
            _context={
                "__formulaic_variables_available__": [name + _NO_KEYWORD * keyword.iskeyword(name) for name in columns]
            },
        )
        return (_terms(parsed.lhs), _terms(parsed.rhs)) if hasattr(parsed, "lhs") else (None, _terms(parsed))
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        advice = (
            spelling_advice(formula) or " (A name with spaces or signs goes in backticks, and arithmetic in I(...).)"
        )
        raise ValueError(f"cannot read the formula {formula!r}: {reason}{advice}") from None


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


def in_written_order(side: str, names: list[str]) -> list[int]:
    """The positions of a side's columns, which formulaic sorts by degree: the intercept, and then as written."""
    if not any(":" in name for name in names):
        return list(range(len(names)))
    terms = [_bare(str(term)) for term in _formula(side, _ordering="none")]
    places = {"Intercept": -1} | {term: place for place, term in enumerate(terms)}
    return sorted(range(len(names)), key=lambda j: places.get(_bare(names[j]), len(terms)))


def _bare(name: str) -> str:
    return re.sub(r"\[[^][]*\]|`", "", name.replace(_NO_KEYWORD, ""))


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
    parsed, products, is_scaled = [], [], False
    for term in side:
        constants = [factor for factor in term.factors if factor.eval_method.value == "literal"]
        variables = {own.expr.replace(_NO_KEYWORD, ""): own for own in term.factors if own not in constants}
        for text, factor in variables.items():
            factors[text] = _name(text) if factor.eval_method.value == "lookup" else _python(text)
        is_scaled |= bool(constants) and str(term) != "1"
        parsed.append(Term([*constants, *(Factor(text, eval_method="lookup") for text in variables)]))
        products.append(tuple(variables))
    return Terms(tuple(parsed), tuple(factors.values()), None if is_scaled else tuple(products))


def _with_each_lag(formula: str) -> str:
    """`lag(x, [1, 2])` stands for `(lag(x, 1) + lag(x, 2))`."""
    for call in reversed(list(re.finditer(rf"(?<![\w.])({'|'.join(SHIFTS)})\(_*\)(?![.\[])", masked(formula)))):
        shift = _python(formula[call.start() : call.end()]).alone
        assert isinstance(shift, Shift)
        try:
            periods = ast.literal_eval(shift.periods.tree)
        except ValueError:
            continue
        if isinstance(periods, list | tuple) and periods:
            each = " + ".join(f"{shift.function}({shift.argument.text}, {k!r})" for k in periods)
            formula = f"{formula[: call.start()]}({each}){formula[call.end() :]}"
    return formula


def _name(name: str) -> Expression:
    return _Compiler({"_quoted": name}).expression(ast.Name("_quoted", ast.Load()), name)


def _python(text: str) -> Expression:
    names: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if match["name"] is None:
            return match[0]
        alias = "_quoted_" + match["name"].encode().hex()
        names[alias] = match["name"]
        return alias

    source = re.sub(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`(?P<name>[^`]*)`""", unquote, text)
    return _Compiler(names).expression(ast.parse(source.strip(), mode="eval").body, text)


class _Compiler(ast.NodeTransformer):
    """Replaces each name and shift by the key of an operand, and passes each function through `WITH_STATE`."""

    def __init__(self, quoted_names: dict[str, str]) -> None:
        self.quoted_names = quoted_names
        self.keys: dict[Operand, str] = {}
        self.roles: dict[ast.AST, str] = {}
        self.local_names: set[str] = set()
        self.n_calls = 0

    def expression(self, tree: ast.expr, text: str) -> Expression:
        for node in ast.walk(tree):
            self.roles.update(_special_roles(node, self.roles.get(node, "value")))
            if isinstance(node, ast.arg):
                self.local_names.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local_names.add(node.id)
        tree = self.visit(tree)
        operands = tuple((key, operand) for operand, key in self.keys.items())
        return Expression(
            text, operands, compiled(tree), operands[0][1].source if isinstance(tree, ast.Name) else None, tree
        )

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.local_names else self._operand(node, self.quoted_names.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func.id if isinstance(node.func, ast.Name) else None
        if function in SHIFTS:
            return self._operand(node, self._shift(node, function))
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._operand(node, str(node.args[0].value))
        self.generic_visit(node)
        self.n_calls += 1
        node.func = ast.Call(ast.Name(WITH_STATE, ast.Load()), [node.func, ast.Constant(self.n_calls)], [])
        return node

    def _operand(self, node: ast.expr, source: str | Shift) -> ast.Name:
        key = self.keys.setdefault(Operand(source, self.roles.get(node, "value")), f"_operand_{len(self.keys)}")
        return ast.Name(key, ast.Load())

    def _shift(self, node: ast.Call, function: str) -> Shift:
        text = self._text(node)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if not node.args or len(arguments) > 2 or any(keyword.arg != "k" for keyword in node.keywords):
            raise ValueError(f"cannot read {text}: it takes a variable and a number of periods, {function}(x, k=1)")
        variable, periods = (
            _Compiler(self.quoted_names).expression(argument, self._text(argument))
            for argument in [*arguments, ast.Constant(1)][:2]
        )
        return Shift(text, function, variable, periods)

    def _text(self, node: ast.expr) -> str:
        return re.sub(r"_quoted_\w*", lambda match: f"`{self.quoted_names.get(match[0])}`", ast.unparse(node))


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
