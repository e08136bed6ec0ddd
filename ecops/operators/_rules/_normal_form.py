"""The rules that bring an expression to its normal form, a base plus terms U·C·U′."""

from __future__ import annotations

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, Codes, Partition, StructureError, check_width, small, spans, thresholds, tolerances
from ecops.operators._core import Alias, Identity, Operator, Product, Scaled, Sum, congruent, rules, total, unscaled
from ecops.operators._kinds import (
    Dense,
    Diagonal,
    Formed,
    HStack,
    Kronecker,
    OperatorBlocks,
    PowerOf,
    Selector,
    Sparse,
    StateSpace,
    diagonal_operator,
)
from ecops.operators._rules._terms import Term, TermSum, as_selectors, levelwise_core, merged, summands, thin


class Form(NamedTuple):
    """diag(`diagonal`) + Σ `others` + Σ `terms`, where `others` are what no rule takes apart."""

    diagonal: Array | float = 0.0
    others: Sequence[Operator] = ()
    terms: Sequence[Term] = ()

    def times(self, factor: float) -> Form:
        if factor in (0, 1):
            return self if factor else Form()
        terms = [Term(term.selectors, factor * term.core) for term in self.terms]
        return Form(factor * self.diagonal, [factor * other for other in self.others], terms)

    @property
    def has_diagonal(self) -> bool:
        if not isinstance(entries := self.diagonal, np.ndarray):
            return entries != 0
        return bool(entries.size and (entries.flat[0] or entries.any()))  # the first entry mostly spares a pass


def rewritten(operator: Operator, kind: type[TermSum] = TermSum) -> Operator | None:
    """The same matrix as one operator with rules of its own, or as this `kind` of sum; None if no rule applies."""
    if operator.shape[0] != operator.shape[1]:
        return Formed(operator) if operator._is_dense() or _is_small_product(operator) else None
    if isinstance(operator, Sum) and (found := operator._uncancelled()):
        return found
    form = normal_form(operator)
    if any(other._is_dense() for other in form.others):
        return Formed(operator)
    if (base := _base(form, operator)) is None:
        return Formed(operator) if any(map(_is_small_product, form.others)) else None
    return kind(base, terms) if (terms := merged(form.terms)) else base


def _is_small_product(operator: Operator) -> bool:
    """Whether it has few rows and columns, and fewer than its factors, as X′Ω⁻¹X has."""
    inner, size = unscaled(operator)[1], max(operator.shape)
    return isinstance(inner, Product) and size <= thresholds.THIN and size < max(A.shape[1] for A in inner.factors)


def _base(form: Form, whole: Operator) -> Operator | None:
    size = whole.shape[0]
    if not form.others:
        return diagonal_operator(form.diagonal, size)
    multiples, operators = zip(*map(unscaled, form.others), strict=True)
    first = operators[0]
    if all(operator._equals(first) for operator in operators) and first is not whole:
        factor = _net(multiples)
        if not (form.has_diagonal and factor):
            return factor * first if factor else diagonal_operator(form.diagonal, size)
        # These three would be shifted by this very function.
        if not isinstance(first, Product | Kronecker | HStack) and (shifted := first._shifted(form.diagonal / factor)):
            return factor * shifted
    if first is not whole and (rotated := _under_one_rotation(form, size)):
        return rotated
    source = total([diagonal_operator(form.diagonal, size), *form.others])
    if any(isinstance(A, Kronecker) and A._left._is_dense() and A._right._is_dense() for A in operators):
        return None
    return Sparse.of(source, source if first is not whole else whole._twin())


def _under_one_rotation(form: Form, size: int) -> Operator | None:
    """c·I + Σ V·Aᵢ·V′ as V(c·I + Σ Aᵢ)V′, if V is orthogonal and the sum inside has a rule."""
    V, inside = None, []
    for multiple, other in map(unscaled, form.others):
        parts = other._congruence()
        if parts is None or not (V := V or parts[0])._orthogonal or not V._equals(parts[0]):
            return None
        inside.append(multiple * parts[1])
    inner = total([diagonal_operator(form.diagonal, size), *inside])
    return congruent(V, inner) if V and np.ndim(form.diagonal) == 0 and rewritten(inner) else None


def normal_form(operator: Operator) -> Form:
    """By the rule for the operator's type, or else by that for its expansion."""
    if (form := _rule(operator)) is not None:
        return form
    expansion = operator._expansion()
    return Form(others=[operator]) if expansion is None else normal_form(expansion)


@singledispatch
def _rule(operator: Operator) -> Form | None:
    """To make a new way of writing Ω fast, register a rule for its type. A rule returns None if it does not apply."""
    return None


@_rule.register
def _identity(operator: Identity) -> Form:
    return Form(1.0)


@_rule.register
def _diagonal(operator: Diagonal | Sparse) -> Form | None:
    return Form(operator._diagonal()) if operator._is_diagonal or plain(operator)._is_diagonal else None


def plain(factor: Operator) -> Operator:
    """A stored matrix with nothing off its diagonal as a diagonal operator, and any other operator as it is."""
    scale, inner = unscaled(factor)
    if isinstance(inner, Dense | Sparse) and inner.shape[0] == inner.shape[1]:
        stored = np.count_nonzero(inner.matrix) if isinstance(inner, Dense) else inner.matrix.count_nonzero()
        if stored == np.count_nonzero(inner._diagonal()):
            return diagonal_operator(scale * inner._diagonal(), inner.shape[0])
    return diagonal_operator(factor._diagonal(), factor.shape[0]) if factor._is_diagonal else factor


@_rule.register
def _scaled(operator: Scaled) -> Form:
    return normal_form(operator.inner).times(operator.factor)


@_rule.register
def _sum(operator: Sum) -> Form:
    parts = summands(operator)
    forms = [normal_form(inner).times(scale) for scale, inner in parts]
    # Kronecker products that could each be a base are taken together, if one of them has no other form.
    pairs, rest, is_needed = [], [], False
    for (scale, inner), form in zip(parts, forms, strict=True):
        if isinstance(inner, Kronecker) and (form.others or any(term.width >= inner.shape[0] for term in form.terms)):
            pairs.append((scale * inner._left, inner._right))
            is_needed |= bool(form.others)
        else:
            rest.append(form)
    if is_needed:
        others = added(rest)
        if len(pairs) + others.has_diagonal > 1 and (both := rules.summed_kroneckers(pairs, others.diagonal)):
            return Form(others=[both, *others.others], terms=others.terms)
    return added(forms)


def added(forms: Sequence[Form]) -> Form:
    diagonals = [form.diagonal for form in forms if form.has_diagonal] or [0.0]
    others = [other for form in forms for other in form.others]
    terms = [term for form in forms for term in form.terms]
    if len(diagonals) == 1:
        return Form(diagonals[0], others, terms)
    # Multiples of I go first: those that cancel, as in v·I − v·W, must not take a diagonal's digits with them.
    numbers = [part for part in diagonals if not isinstance(part, np.ndarray)]
    arrays = [part for part in diagonals if isinstance(part, np.ndarray)]
    return Form(_net([_net(numbers), *arrays]), others, terms)


def _net(parts: Sequence[Any]) -> Any:
    """Their sum, with exact zeros where they cancel."""
    exact = small.snapped(np.asarray(sum(parts, 0.0)), sum(map(abs, parts)))
    return exact if exact.ndim else float(exact)


@_rule.register
def _product(operator: Product) -> Form | None:
    parts = None if operator._is_dense() else operator._congruence()
    return parts and _conjugated(*parts)


def _conjugated(outer: Operator, middle: Operator) -> Form | None:
    """The form of F·A·F′."""
    rows, columns = outer.shape
    if columns == 0:
        return Form()
    if isinstance(outer, Diagonal):
        return _at_rows(outer, normal_form(middle), None, outer._entries)
    if isinstance(outer, HStack) and (cores := _cores_by_block(middle, outer._columns)):
        return added([normal_form(congruent(U, core)) for U, core in zip(outer._members, cores, strict=True)])
    if not isinstance(outer, Selector) and rows <= thresholds.NARROW and columns > 4 * rows:
        return None  # a small product of tall factors
    selectors = as_selectors(outer)
    if selectors is None:
        return _transformed(outer, normal_form(middle))
    first = selectors[0]
    if len(selectors) == 1:
        scale = None if first.values is None else first._values[:, 0]
        if first._q == 1 and columns >= rows and first._partition.counts.max(initial=0) <= 1:
            return _at_rows(first, normal_form(middle), first.codes, scale)
        if first._q <= max(rows, thresholds.SMALL_FACTOR) and (core := levelwise_core(middle, first)) is not None:
            return Form(terms=[Term(selectors, core)])
        if first._q == 1 and not (inner := normal_form(middle)).others:
            of_diagonal = Term(selectors, np.reshape(inner.diagonal, (-1, 1, 1)))
            return Form(terms=[of_diagonal, *(term.at_rows(first.codes, scale) for term in inner.terms)])
    if columns > max(rows, thresholds.NARROW) and not middle._is_dense():
        return _transformed(outer, normal_form(middle))
    check_width(columns)
    return Form(terms=[Term(selectors, middle.to_dense())])


def _cores_by_block(core: Operator, places: list[slice]) -> list[Operator] | None:
    """The diagonal blocks of a core that links no two of the places."""
    form, size = normal_form(core), core.shape[0]
    if form.terms or len(form.others) + form.has_diagonal > 1:
        return None
    if not form.others:
        entries = np.broadcast_to(form.diagonal, size)
        return [diagonal_operator(entries[at], at.stop - at.start) for at in places]
    factor, other = unscaled(form.others[0])
    fits = isinstance(other, OperatorBlocks) and other.rows == other.columns == places
    return [factor * block for block in other._children()] if fits else None


def _at_rows(outer: Operator, inner: Form, rows: Codes | None, scale: Array | None) -> Form | None:
    """The form of F·A·F′, where F picks distinct rows and scales them."""
    others = []
    for multiple, other in map(unscaled, inner.others):
        if isinstance(other, StateSpace) and rows is not None and scale is None:
            others.append(multiple * other.principal_part(rows))
        elif len(inner.others) > 1 or inner.has_diagonal or inner.terms:
            others.append(multiple * congruent(outer, other))
        else:
            return None  # A is one operand, which stays as it is
    diagonal = inner.diagonal[rows] if rows is not None and isinstance(inner.diagonal, np.ndarray) else inner.diagonal
    terms = [term.at_rows(rows, scale) for term in inner.terms]
    return Form(diagonal if scale is None else diagonal * scale**2, others, terms)


def _transformed(outer: Operator, inner: Form) -> Form | None:
    """F(B + U·C·U′)F′ = F·B·F′ + (FU)·C·(FU)′."""
    images = [_image(outer, term) for term in inner.terms]
    if not images or None in images:
        return None
    bases = [diagonal_operator(inner.diagonal, outer.shape[1])] * inner.has_diagonal + list(inner.others)
    terms = Form(terms=[term for found in images for term in found or ()])
    return added([terms, normal_form(congruent(outer, total(bases)))]) if bases else terms


def without_removed(whole: Product) -> Operator | None:
    """F·A·F′ without the terms of A that F removes, whose rounding would swamp the rest. None if there are none."""
    parts = whole._congruence()
    if parts is None or parts[0]._entry_columns() is not None:
        return None
    (F, middle), inner = parts, unscaled(parts[1])[1]
    if not isinstance(inner, Sum | Alias) or isinstance(inner, PowerOf):
        return None
    try:
        form = normal_form(middle)
    except StructureError:
        return None
    kept = [term for term in form.terms if not all(U._is_removed_by(F) for U in term.selectors)]
    if len(kept) == len(form.terms):
        return None
    rest = [diagonal_operator(form.diagonal, F.shape[1]), *form.others, *(term.operator() for term in kept)]
    return congruent(F, total(rest))


@_rule.register
def _kronecker(operator: Kronecker) -> Form | None:
    """(Σ Aᵢ)⊗(Σ Bⱼ) is Σ Aᵢ⊗Bⱼ, and the Kronecker product of two terms is a term."""
    if not operator._has_square_factors():
        return None
    forms = [_factor_form(factor) for factor in operator._children()]
    if all(form.others for form in forms):
        return None
    left, right = map(_spread, forms)
    m, n = operator._left.shape[0], operator._right.shape[0]
    if left.others or right.others:
        local = right if left.others else left
        return None if local.terms or local.others else Form(others=[operator])
    if isinstance(left.diagonal, np.ndarray) or isinstance(right.diagonal, np.ndarray):
        diagonal: Array | float = np.kron(np.broadcast_to(left.diagonal, m), np.broadcast_to(right.diagonal, n))
    else:
        diagonal = left.diagonal * right.diagonal
    pairs = [(a, b) for a in left.terms for b in right.terms]
    pairs += [(Term.of_diagonal(left.diagonal, m), b) for b in right.terms if left.has_diagonal]
    pairs += [(a, Term.of_diagonal(right.diagonal, n)) for a in left.terms if right.has_diagonal]
    return Form(diagonal, terms=[a.kron(b) for a, b in pairs])


def _factor_form(factor: Operator) -> Form:
    form = normal_form(factor)
    return _dense_form(factor.to_dense()) if any(other._is_dense() for other in form.others) else form


def _dense_form(matrix: Array) -> Form:
    """A matrix as c·I plus a thin term, where it is one."""
    size = len(matrix)
    off_diagonal = matrix[0, -1] if size > 1 else 0.0
    rest = matrix - off_diagonal
    # Every symmetric matrix of order 2 is a diagonal plus c·J, so there that form shows no structure.
    is_telling = size != 2 or off_diagonal == 0 or (off_diagonal > 0 and rest[0, 0] == rest[1, 1] >= 0)
    if is_telling and np.count_nonzero(rest) == np.count_nonzero(rest.diagonal()):
        ones = Term((Selector._of(Partition.whole(size)),), np.full((1, 1, 1), off_diagonal))
        diagonal = diagonal_operator(small.snapped(rest.diagonal(), abs(off_diagonal)), size)
        return Form(normal_form(diagonal).diagonal, terms=merged([ones]))
    if small.is_symmetric(matrix):
        values, vectors = small.eigh(matrix)
        shift = 0.0 if 2 * np.count_nonzero(values) <= size else float(np.median(values))
        excess = small.snapped(values - shift, np.abs(values).max() * np.sqrt(size))
        if 2 * np.count_nonzero(excess) >= size:
            shift, excess = 0.0, values
        if not (kept := excess != 0).all():
            return Form(shift, terms=merged([Term((thin(vectors[:, kept]),), np.diag(excess[kept])[None])]))
    return Form(others=[Dense(matrix)])


def _spread(form: Form) -> Form:
    """A small factor with no structure, as a term over one level."""
    if not form.others or form.others[0].shape[0] > thresholds.SMALL_FACTOR:
        return form
    matrix = total(form.others).to_dense()
    return Form(form.diagonal, terms=[*form.terms, Term((thin(np.eye(len(matrix))),), matrix[None])])


@_rule.register
def _diagonal_blocks(operator: OperatorBlocks) -> Form | None:
    if operator.rows != operator.columns:
        return None
    forms = [normal_form(block) for block in operator.blocks]
    if any(form.others or form.terms for form in forms):
        return None
    sizes = (block.shape[0] for block in operator.blocks)
    return Form(np.concatenate([np.broadcast_to(form.diagonal, size) for form, size in zip(forms, sizes, strict=True)]))


def _image(F: Operator, term: Term) -> list[Term] | None:
    """The term (FU)·C·(FU)′, or none if F removes it. None if FU is wide, and no sum of a few selectors."""
    parts = [_as_sum(F, U) for U in term.selectors]
    known = [part for part in parts if part is not None]
    if len(known) == len(parts):
        selectors = tuple(selector for part in known for selector in part)
        if not selectors or (term.levelwise and len(selectors) == 1):
            return [Term(selectors, term.core)] if selectors else []
        if len(selectors) < term.width and sum(U.shape[1] for U in selectors) <= thresholds.THIN:
            places = zip(spans(U.shape[1] for U in term.selectors), known, strict=True)
            columns = np.concatenate([np.arange(at.start, at.stop) for at, part in places for _ in part])
            return [Term(selectors, term.full_core()[np.ix_(columns, columns)])]
    if term.width > thresholds.THIN:
        return None
    return [Term((thin((F @ term.U).to_dense()),), term.full_core()[None])]


def _as_sum(F: Operator, U: Selector) -> list[Selector] | None:
    """Selectors whose sum is F·U: as many as the most levels that one of its rows lies in."""
    if U._is_removed_by(F):
        return []
    if U.n_levels == 1:
        return [thin(F @ U._values)]
    if (left := F._if_sparse()) is None:
        return None
    right = U._sparse(np.inf)
    entries = left @ right
    entries = entries.multiply(abs(entries) > tolerances.ROUNDING * (abs(left) @ abs(right))).tocsr().tocoo()
    rows, (levels, places) = entries.coords[0], np.divmod(entries.coords[1], U._q)
    cells = Partition.of_keys(rows.astype(np.int64) * U.n_levels + levels)
    row_of_cell = np.empty(cells.n_levels, dtype=np.intp)
    row_of_cell[cells.codes] = rows
    slots = Partition(row_of_cell, F.shape[0]).ranks()[cells.codes]
    if (count := slots.max(initial=-1) + 1) > thresholds.LEVELS_IN_ROW:
        return None
    codes, values = np.zeros((count, F.shape[0]), dtype=np.int32), np.zeros((count, F.shape[0], U._q))
    codes[slots, rows], values[slots, rows, places] = levels, entries.data
    return [Selector._of(Partition(slot, U.n_levels), part) for slot, part in zip(codes, values, strict=True)]
