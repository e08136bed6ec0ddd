"""The derivative of a covariance in a parameter, from its values at nearby points.

Differences are taken part by part: of the diagonal, of each term's core, and of the multiple of any other operand. So
whatever stays the same cancels exactly, and nothing is factorised.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, check_dense
from ecops.operators._core import Operator, total, unscaled
from ecops.operators._kinds import Dense, Diagonal, SmallBlocks, Sparse, diagonal_operator
from ecops.operators._rules._normal_form import Form, collected, normal_form, summands
from ecops.operators._rules._sparse_terms import split
from ecops.operators._rules._terms import Term, sparse_budget


def parts_of(omega: Operator) -> Form:
    """Its normal form, but with nothing merged or formed: that would depend on the values of the parameters."""
    forms = [
        Form(others=[scale * part]) if split(part)[1] else normal_form(part).times(scale)
        for scale, part in summands(omega)
    ]
    diagonals, others, terms = collected(forms)
    return Form(sum(diagonals[1:], diagonals[0]), others, terms)


class Tangent(NamedTuple):
    """The sum of `parts` and `changing`, whose operands differ from point to point, and cancel only in products."""

    parts: Form
    changing: list[Operator]

    def summands(self, size: int) -> list[Operator]:
        parts = self.parts
        diagonal = [
            diagonal_operator(parts.diagonal, size)
            if np.ndim(parts.diagonal) == 0
            else Diagonal._of(np.asarray(parts.diagonal))
        ]
        terms = [term.operator(symmetric=True) for term in parts.terms]
        return [*diagonal * bool(parts.has_diagonal), *parts.others, *terms, *self.changing]

    def operator(self, size: int) -> Operator:
        return total(self.summands(size) or [diagonal_operator(0.0, size)])

    def formed(self, size: int) -> Operator:
        """The operator, with what cancels taken out entry by entry if that can be done."""
        entries = total(self.changing)._sparse(sparse_budget(size)) if self.changing else None
        return (self if entries is None else self._replace(changing=[_symmetric(entries)])).operator(size)


def tangent(forms: Sequence[Form], weights: Array) -> Tangent:
    """Σ weightᵢ·(formᵢ − form₀), over i from 1."""
    terms: list[list[Term | None]] = []
    others: list[tuple[Operator, Array]] = []
    for i, form in enumerate(forms):
        for term in form.terms:
            at = next((j for j, row in enumerate(terms) if _any(row).has_columns(term.selectors)), len(terms))
            terms += [[None] * len(forms)] * (at == len(terms))
            terms[at][i] = term if terms[at][i] is None else term.with_core(np.add(*_alike([terms[at][i], term])))
        for scale, other in map(unscaled, form.others):
            if (scales := next((scales for known, scales in others if known._equals(other)), None)) is None:
                others.append((other, scales := np.zeros(len(forms))))
            scales[i] += scale
    steady_terms: list[Term] = []
    steady: list[Operator] = []
    changing: list[Operator] = []
    for row in terms:
        if (core := _difference(_alike(row), weights)).any():
            term = _any(row).with_core(core)
            if all(row[1:]):
                steady_terms.append(term)
            else:
                changing.append(term.operator(symmetric=True))
    for other, scales in others:
        if slope := float(_difference(scales, weights)):
            (steady if scales[1:].all() else changing).append(slope * other)
    if changing and (entries := _by_entries(changing)) is not None:
        steady, changing = [*steady, entries], []
    is_steady = all(np.array_equal(form.diagonal, forms[0].diagonal) for form in forms[1:])
    diagonal = 0.0 if is_steady else _difference([form.diagonal for form in forms], weights)
    return Tangent(Form(diagonal, steady, steady_terms), changing)


def _any(row: Sequence[Term | None]) -> Term:
    return next(term for term in row if term)


def _alike(row: Sequence[Term | None]) -> list[Array]:
    """Cores that can be added. One that happens to be diagonal at some point is levelwise there."""
    is_full = any(term and not term.levelwise for term in row)
    return [np.zeros(()) if term is None else term.full_core() if is_full else term.core for term in row]


def _difference(values: Sequence[Array | float] | Array, weights: Array) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, values))

    def change(i: int) -> Array:
        step = np.subtract(values[i + 1], values[0], out=np.empty(shape))
        return np.multiply(step, weights[i], out=step)

    result = change(0)
    for i in range(1, len(weights)):
        result += change(i)
    return result


def _by_entries(operands: list[Operator]) -> Operator | None:
    """Their sum, if they store their entries. A filter does not, and is cheaper to factorise again."""
    whole, size = total(operands), operands[0].shape[0]
    if all(operand._is_dense() for operand in operands):
        check_dense(size**2, "the derivative of this covariance")
        return Dense((matrix := whole._dense()) / 2 + matrix.T / 2, symmetric=True)
    stores = all(isinstance(unscaled(operand)[1], SmallBlocks | Sparse) for operand in operands)
    entries = whole._sparse(sparse_budget(size)) if stores else None
    return None if entries is None else _symmetric(entries)


def _symmetric(matrix: Any) -> Operator:
    return Sparse(((matrix + matrix.T) / 2).tocsr())
