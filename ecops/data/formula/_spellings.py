"""What other programs' formulas say, and Python would refuse or read in another way."""

import ast
import copy
import re
from types import CodeType
from typing import Any

import numpy as np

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
    return (
        "b"
        if isinstance(value, bool)
        else "i"
        if isinstance(value, int)
        else getattr(getattr(value, "dtype", None), "kind", "")
    )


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
