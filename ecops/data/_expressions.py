"""Each factor of a formula's term as code that says which variables it reads.

Factors are compiled here and not by formulaic, because the rows that a factor may see depend on the variables that it
reads, and a lag must see rows that the rest of it must not. What another program's formula would mean in another way is
refused.
"""

import ast
import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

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


def variable_named(name: str) -> Expression:
    return _Compiler({"_quoted": name}).expression(ast.Name("_quoted", ast.Load()), name)


def expression_of(text: str) -> Expression:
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


def spelling_advice(text: str) -> str:
    """A sentence for an error about `text`, if that is spelled as in another program."""
    for pattern, ours in _SPELLINGS.items():
        if re.search(rf"(?<![\w.])({pattern})", text):
            return f" That is another program's spelling; write {ours}."
    return ""


def compiled(tree: ast.expr) -> CodeType:
    """Code in which comparisons add as numbers, and logical signs do not work on bits. It needs the `CHECKS`."""
    checked = _Checked().visit(copy.deepcopy(tree))
    return compile(ast.fix_missing_locations(ast.Expression(checked)), "<formula>", "eval")


def _kind(value: Any) -> str:
    dtype = np.dtype(type(value)) if type(value) in (bool, int) else getattr(value, "dtype", None)
    return getattr(dtype, "kind", "")


def _summand(value: Any, sign: str) -> Any:
    return value * 1 if _kind(value) == "b" else value


def _logical(value: Any, sign: str) -> Any:
    if _kind(value) not in ("i", "u", "f"):
        return value
    if sign in "&|" and np.isin(value, [0, 1]).all():
        return value == 1 if _kind(value) == "f" else value
    advice = {"^": "a power as x**2", "~": "1 - k for the opposite of a dummy"}.get(sign, f"(a > 0) {sign} (b > 0)")
    raise ValueError(f"on numbers, {sign} works bit by bit; write {advice}")


CHECKS = {"_ecops_summand": _summand, "_ecops_logical": _logical}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.USub: "-", ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.Invert: "~"}


class _Checked(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._operand(node.left, node.op), node.op, self._operand(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._operand(node.operand, node.op))

    def _operand(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        if (sign := _SIGNS.get(type(operator))) is None:
            return self.visit(node)
        check = ast.Name("_ecops_summand" if sign in "+-" else "_ecops_logical", ast.Load())
        return ast.Call(check, [self.visit(node), ast.Constant(sign)], [])
