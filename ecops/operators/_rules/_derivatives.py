"""The derivative of a covariance in a parameter, from its values at nearby points.

Differences are taken leaf by leaf: of the diagonal, of each term's core and values, of a matrix that the units share,
of the scale of each row, and of the multiple of any other operand. So whatever stays the same cancels exactly, and
nothing is factorised.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, check_dense, small
from ecops.operators._core import Identity, Operator, congruent, total, unscaled
from ecops.operators._kinds import (
    Dense,
    Diagonal,
    Kronecker,
    Patterns,
    Selector,
    SharedBlocks,
    SmallBlocks,
    Sparse,
    StateSpace,
    principal_part,
)
from ecops.operators._rules._normal_form import Form, _dense_form, added, normal_form
from ecops.operators._rules._terms import Term, grouped, split, summands


def parts_of(omega: Operator) -> Form:
    """Its normal form, but with nothing merged or formed: that would depend on the values of the parameters."""
    return added([_form(part).times(scale) for scale, part in summands(omega)])


def _form(part: Operator) -> Form:
    if (blocks := _as_shared(part)) is not None:
        return Form(others=[blocks])
    if (picked := principal_part(part)) and any(_as_shared(inner) for _, inner in summands(picked[1])):
        return parts_of(total([scale * congruent(picked[0], inner) for scale, inner in summands(picked[1])]))
    return Form(others=[part]) if split(part)[1] else normal_form(part)


def _as_shared(part: Operator) -> SharedBlocks | None:
    """I⊗S or a principal part of it, where S has no structure of its own."""
    if picked := principal_part(part):
        whole = _as_shared(picked[1])
        return whole and SharedBlocks(whole.patterns.at_rows(picked[0]._partition), whole.matrix)
    if not (isinstance(part, Kronecker) and part.symmetric and part._right._is_dense()):
        return part if isinstance(part, SharedBlocks) else None
    (scale, left), matrix = unscaled(part._left), part._right.to_dense()
    if not (isinstance(left, Identity) and _dense_form(matrix).others):
        return None
    return SharedBlocks(Patterns.complete(left.shape[0], len(matrix)), scale * matrix)


def without_row_scales(operator: Operator) -> tuple[float, Diagonal | None, Operator]:
    """c, D and A for c·D·A·D."""
    multiple, inner = unscaled(operator)
    D, A = inner._congruence() or (None, inner)
    return (multiple, D, A) if isinstance(D, Diagonal) else (multiple, None, inner)


def scaled_blocks(operator: Operator) -> tuple[float, Diagonal | None, Operator]:
    """c, D and A of c·D·A·D, where a process on few periods becomes one covariance between them."""
    multiple, D, A = without_row_scales(operator)
    return multiple, D, A.as_shared() if isinstance(A, StateSpace) and A.as_shared else A


class Tangent(NamedTuple):
    """A sum of three kinds of summand.

    Attributes:
        changing: Operands that differ from point to point, and cancel only in products.
        by_row: Pairs d and A, for diag(d)·A and its transpose. A is the same in every direction.
    """

    parts: Form
    changing: Sequence[Operator] = ()
    by_row: Sequence[tuple[Array, Operator]] = ()

    def summands(self, size: int) -> list[Operator]:
        parts = self.parts
        entries = np.asarray(parts.diagonal)
        diagonal = [Diagonal(entries) if entries.ndim else float(entries) * Identity(size)]
        terms = [term.operator(symmetric=True) for term in parts.terms]
        return [*diagonal * bool(parts.has_diagonal), *parts.others, *terms, *self.changing]

    def operator(self, size: int) -> Operator:
        halves = [Diagonal(weights) @ A for weights, A in self.by_row]
        return total([*self.summands(size), *halves, *(half.T for half in halves)] or [0.0 * Identity(size)])

    def by_entries(self, if_stored: bool = True) -> "Tangent":
        """With the `changing` operands summed entry by entry, so that what cancels is taken out.

        By default that is done only if they store their entries: a filter is cheaper to factorise again.
        """
        if not self.changing:
            return self
        whole = total(self.changing)
        are_stored = all(isinstance(unscaled(A)[1], SmallBlocks | SharedBlocks | Sparse) for A in self.changing)
        if all(operand._is_dense() for operand in self.changing):
            check_dense(whole.shape[0] ** 2, "the derivative of this covariance")
            summed: Operator = Dense(small.symmetrised(whole._dense()), symmetric=True)
        elif (are_stored or not if_stored) and (entries := whole._if_sparse()) is not None:
            summed = Sparse(((entries + entries.T) / 2).tocsr())
        else:
            return self
        return Tangent(self.parts._replace(others=[*self.parts.others, summed]), (), self.by_row)

    def formed(self, size: int) -> Operator:
        """The operator, with what cancels taken out wherever that can be done."""
        return self.by_entries(if_stored=False).operator(size)


def tangent(forms: Sequence[Form], weights: Array) -> Tangent:
    """Σ weightᵢ·(formᵢ − form₀), over i from 1."""
    others, terms = [list(form.others) for form in forms], [list(form.terms) for form in forms]
    steady, by_row = _changes_of_blocks(others, weights)
    by_row += _changes_of_values(terms, weights)
    steady_terms: list[Term] = []
    changing: list[Operator] = []
    for first, points in _followed(terms, lambda one, other: one.has_columns(other.selectors)):
        # A core that happens to be diagonal at some point is levelwise there.
        is_full = not all(term.levelwise for point in points for term in point)
        cores = [sum(term.full_core() if is_full else term.core for term in point) for point in points]
        change = first.with_core(_difference(cores, weights))
        if change.core.any() and all(points[1:]):
            steady_terms.append(change)
        elif change.core.any():
            changing.append(change.operator(symmetric=True))
    for operand, found in _followed(others, lambda one, other: unscaled(one)[1]._equals(unscaled(other)[1])):
        multiples = [sum(unscaled(other)[0] for other in point) for point in found]
        if slope := float(_difference(multiples, weights)):
            (steady if all(multiples[1:]) else changing).append(slope * unscaled(operand)[1])
    is_steady = all(np.array_equal(form.diagonal, forms[0].diagonal) for form in forms[1:])
    diagonal = 0.0 if is_steady else _difference([form.diagonal for form in forms], weights)
    return Tangent(Form(diagonal, steady, steady_terms), changing, by_row)


def _followed(points: list[list[Any]], is_same: Callable[[Any, Any], bool]) -> Iterator[tuple[Any, list[list[Any]]]]:
    """Each distinct part, with the parts at each point that are the same as it."""
    numbered = [(i, part) for i, parts in enumerate(points) for part in parts]
    for group in grouped(numbered, lambda one, other: is_same(one[1], other[1])):
        yield group[0][1], [[part for at, part in group if at == i] for i in range(len(points))]


def _changes_of_blocks(others: list[Any], weights: Array) -> tuple[list[Operator], list[tuple[Array, Operator]]]:
    """Those of D and of a shared A, in each c·D·A·D. In `others`, both then keep their first value."""
    steady, by_row = [], []
    for j in range(len(others[0]) if len(set(map(len, others))) == 1 else 0):
        multiples, scales, blocks = zip(*(without_row_scales(row[j]) for row in others), strict=True)
        D, A = scales[0], blocks[0]
        is_same = all(map(A._equals, blocks))
        is_shared = all(isinstance(B, SharedBlocks) and B.patterns.equals(A.patterns) for B in blocks)  # A is first
        if not (is_same or is_shared) or any(scales) != all(scales) or (D and not D._entries.all()):
            continue
        outer = D or Identity(A.shape[0])
        if not is_same:
            change = SharedBlocks(A.patterns, _difference([B.matrix for B in blocks], weights))
            steady.append(multiples[0] * congruent(outer, change))
        first = congruent(outer, A)
        if not all(map(outer._equals, filter(None, scales))):
            by_row.append((multiples[0] * _difference([E._entries for E in scales], weights) / D._entries, first))
        for row, multiple in zip(others, multiples, strict=True):
            row[j] = multiple * first
    return steady, by_row


def _changes_of_values(terms: list[Any], weights: Array) -> list[tuple[Array, Operator]]:
    """Those of U's values in each U·C·U′. In `terms`, they then keep their first value."""
    by_row = []
    for j, first in enumerate(terms[0] if len(set(map(len, terms))) == 1 else ()):
        line, U = [row[j] for row in terms], first.selector
        if all(U._equals(term.selector) for term in line):
            continue
        are_alike = all(term.levelwise and term.width == first.width for term in line)
        if not (are_alike and all(term.partition.equals(U._partition) for term in line)):
            continue
        # An eigenvector may change its sign at any of the points, and then only the whole term has a difference.
        values = [term.selector._values for term in line]
        if max(np.abs(V - values[0]).max() for V in values[1:]) * weights[0] > 100 * np.abs(values[0]).max():
            continue
        loaded = np.einsum("ra,rab->br", values[0], first.level_cores()[U.codes])
        for change, column in zip(_difference(values, weights).T, loaded, strict=True):
            by_row.append((change, Selector._of(U._partition) @ Selector._of(U._partition, column[:, None]).T))
        for row in terms:
            row[j] = Term(first.selectors, row[j].core)
    return by_row


def _difference(values: Sequence[Array | float], weights: Array) -> Array:
    """Σ weightᵢ·(valueᵢ − value₀), summed in place."""
    first, *others = np.broadcast_arrays(*values)
    return np.asarray(reduce(iadd, ((value - first) * weight for value, weight in zip(others, weights, strict=True))))
