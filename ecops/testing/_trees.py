"""Random expression trees, each built twice: from operators, and from arrays."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from ecops import operators as ops
from ecops._checks import choice, count
from ecops._numerics import Array
from ecops.testing import dense
from ecops.testing._arrays import definite, generators, halves

Pair = tuple[ops.Operator, Array]
# An operand is inverted only up to this condition number, so that its dense twin stays accurate.
_WELL_CONDITIONED = 100


@st.composite
def operators(
    draw: st.DrawFn, *, kind: str = "any", shape: tuple[int, int] | None = None, max_size: int = 8, max_depth: int = 3
) -> Pair:
    """Pairs of a random expression in the public constructors and operations, and its dense twin.

    Args:
        kind: "any", "symmetric" or "definite" (positive definite). The first two may be singular.
        shape: The shape. By default it is drawn, and is mostly square.
        max_size: The most rows and columns of a drawn shape.
        max_depth: The most operations between the whole and a leaf.

    Examples:
        >>> from hypothesis import given, settings
        >>> from ecops.testing.strategies import operators
        >>> import numpy as np
        >>> @settings(max_examples=10, deadline=None)
        ... @given(operators())
        ... def test_transpose(pair):
        ...     op, matrix = pair
        ...     assert np.allclose(op.T.to_dense(), matrix.T)
        >>> test_transpose()
    """
    choice("kind", kind, ["any", "symmetric", "definite"])
    if shape is None:
        sizes = st.integers(1, count("max_size", max_size, 1))
        rows = draw(sizes)
        shape = rows, draw(sizes) if kind == "any" and draw(st.integers(0, 3)) == 3 else rows
    rows, columns = (count("each entry of shape", size, 1) for size in shape)
    if kind != "any" and rows != columns:
        raise ValueError(f"a {kind} operator is square, so it cannot have shape {shape}")
    builder, depth = _Builder(draw), count("max_depth", max_depth)
    return (
        builder.general(rows, columns, depth) if kind == "any" else builder.symmetric(rows, depth, kind == "definite")
    )


class _Builder:
    def __init__(self, draw: st.DrawFn) -> None:
        self.draw, self.rng = draw, draw(generators())

    def one_of(self, options: list[Callable[[], Pair]]) -> Pair:
        return options[self.draw(st.integers(0, len(options) - 1))]()

    def width(self, most: int = 4) -> int:
        return self.draw(st.integers(1, most))

    def factors(self, size: int) -> tuple[int, int]:
        first = self.draw(st.sampled_from([d for d in range(2, size) if size % d == 0] or [1, size]))
        return first, size // first

    def parts(self, size: int) -> tuple[int, int]:
        first = self.width(size - 1)
        return first, size - first

    def number(self, positive: bool) -> float:
        return self.draw(st.sampled_from([2.0, 0.5] if positive else [2.0, 0.5, -1.0, -0.5, 0.0]))

    def stored(self, matrix: Array) -> Pair:
        wrap = self.draw(st.sampled_from([np.asarray, np.asarray, scipy.sparse.csr_array, aslinearoperator]))
        return ops.as_operator(wrap(matrix)), matrix

    def selector(self, rows: int, columns: int) -> Pair:
        levels, q = self.factors(columns) if self.draw(st.booleans()) else (columns, 1)
        codes = self.rng.integers(levels, size=rows)
        values = halves(self.rng, rows, q) if q > 1 or self.draw(st.booleans()) else None
        return ops.Selector(codes, levels, values), dense.selector(codes, levels, values)

    def permutation(self, size: int) -> Pair:
        order = self.rng.permutation(size)
        return ops.Permutation(order), np.eye(size)[order]

    def diagonal(self, size: int, positive: bool) -> Pair:
        entries = np.abs(halves(self.rng, size)) + 0.5 if positive else halves(self.rng, size)
        return ops.Diagonal(entries), np.diag(entries)

    def projection(self, size: int) -> Pair:
        (first, A), (second, B) = self.selector(size, self.width()), self.selector(size, self.width())
        Z, matrix = [(A, A), (first, A), (ops.HStack([first, second]), np.hstack([A, B]))][self.width(3) - 1]
        K, P = ops.Projection(Z), dense.projector(matrix)
        operator, twin = (K.complement(), np.eye(size) - P) if self.draw(st.booleans()) else (K, P)
        # A projector on nothing is zero, and its twin must not be the rounding that stands in for that.
        return operator, twin * (twin.trace() > 0.5)

    def general(self, rows: int, columns: int, depth: int) -> Pair:
        def part(height: int = rows, width: int = columns) -> Pair:
            return self.general(height, width, depth - 1)

        options = [lambda: self.stored(halves(self.rng, rows, columns)), lambda: self.selector(rows, columns)]
        if rows == columns:
            options += [lambda: self.permutation(rows), lambda: self.symmetric(rows, depth, False)]
        if depth == 0:
            return self.one_of(options)
        inner = self.draw(st.sampled_from([rows, columns, 1, 2, 5]))
        options += [
            lambda: _sum(part(), part()),
            lambda: _product(part(rows, inner), part(inner, columns)),
            lambda: _scaled(self.number(False), part()),
            lambda: _transposed(part(columns, rows)),
            lambda: _kronecker(*map(part, self.factors(rows), self.factors(columns))),
        ]
        if columns > 1:
            options.append(lambda: _stacked(*(part(rows, width) for width in self.parts(columns))))
        if min(rows, columns) > 1:
            options.append(lambda: _blocks(*map(part, self.parts(rows), self.parts(columns))))
        if rows == columns:
            options += [
                lambda: _power(part(), self.draw(st.sampled_from([-1, 2]))),
                lambda: _woodbury(part(), part(rows, inner), part(inner, inner)),
                lambda: _kronecker_sum(*(part(size, size) for size in self.factors(rows))),
            ]
        return self.one_of(options)

    def symmetric(self, size: int, depth: int, positive: bool) -> Pair:
        def part(order: int = size) -> Pair:
            return self.symmetric(order, depth - 1, positive)

        options = [
            lambda: (ops.Identity(size), np.eye(size)),
            lambda: self.diagonal(size, positive),
            lambda: self.stored(definite(self.rng, size) - (not positive) * self.number(False) * np.eye(size)),
        ]
        if not positive:
            options.append(lambda: self.projection(size))
        if depth == 0:
            return self.one_of(options)
        width = self.width()
        options += [
            lambda: _sum(part(), part()),
            lambda: _woodbury(part(), self.general(size, width, depth - 1), part(width)),
            lambda: _sum(part(), _congruent(self.selector(size, width), part(width))),
            lambda: _scaled(self.number(positive), part()),
            lambda: _congruent(self.permutation(size), part()),
            lambda: _congruent(self.diagonal(size, positive), part()),
            lambda: _kronecker(*map(part, self.factors(size))),
            lambda: _kronecker_sum(*map(part, self.factors(size))),
            lambda: _power(part(), self.draw(st.sampled_from([-1, 0.5, -0.5, 2]))),
        ]
        if size > 1:
            options.append(lambda: _blocks(*map(part, self.parts(size))))
        if not positive:
            options.append(lambda: _congruent(self.general(size, width, depth - 1), part(width)))
        return self.one_of(options)


def _sum(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


def _product(a: Pair, b: Pair) -> Pair:
    return a[0] @ b[0], a[1] @ b[1]


def _scaled(factor: float, a: Pair) -> Pair:
    return factor * a[0], factor * a[1]


def _transposed(a: Pair) -> Pair:
    return a[0].T, a[1].T


def _congruent(outer: Pair, middle: Pair) -> Pair:
    return _product(_product(outer, middle), _transposed(outer))


def _woodbury(base: Pair, U: Pair, core: Pair) -> Pair:
    return ops.Woodbury(base[0], U[0], core[0]), base[1] + U[1] @ core[1] @ U[1].T


def _kronecker(a: Pair, b: Pair) -> Pair:
    return ops.Kronecker(a[0], b[0]), np.asarray(np.kron(a[1], b[1]))


def _kronecker_sum(a: Pair, b: Pair) -> Pair:
    return ops.KroneckerSum(a[0], b[0]), np.kron(a[1], np.eye(len(b[1]))) + np.kron(np.eye(len(a[1])), b[1])


def _stacked(*pairs: Pair) -> Pair:
    return ops.HStack(op for op, _ in pairs), np.hstack([matrix for _, matrix in pairs])


def _blocks(*pairs: Pair) -> Pair:
    return ops.BlockDiagonal(op for op, _ in pairs), scipy.linalg.block_diag(*(matrix for _, matrix in pairs))


def _power(a: Pair, gamma: float) -> Pair:
    """A^γ where it is well conditioned and has a rule; otherwise A."""
    op, matrix = a
    values = np.linalg.svd(matrix, compute_uv=False)
    if values[-1] * _WELL_CONDITIONED > max(values[0], 1.0):
        with suppress(ops.StructureError):
            if gamma == round(gamma):
                return op**gamma, np.linalg.matrix_power(matrix, int(gamma))
            if np.linalg.eigvalsh(matrix)[0] > 0:
                return op**gamma, dense.power(matrix, gamma)
    return a
