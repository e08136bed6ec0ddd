"""Hypothesis strategies for panels, processes, covariances and operators. They need the "testing" extra.

Every example is small enough for dense algebra. The entries of random matrices are multiples of a half, so a matrix is
either singular or clearly not, and both are common.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from ecops import operators as ops
from ecops._checks import choice, count, import_extra
from ecops._numerics import Array, Integers
from ecops.covariance import AR, AR1, MA1, Blocks, Process, SeasonalAR, Unstructured, error_components
from ecops.operators import Operator
from ecops.panel import Panel
from ecops.testing import dense

if TYPE_CHECKING:
    from hypothesis import strategies as st
else:
    st = import_extra("hypothesis.strategies", "testing", "ecops.testing.strategies")

__all__ = ["covariances", "operators", "panels", "processes"]
Pair = tuple[ops.Operator, Array]
# An operand is inverted only up to this condition number, so that its dense twin stays accurate.
_WELL_CONDITIONED = 100


@st.composite
def panels(
    draw: st.DrawFn,
    *,
    min_units: int = 1,
    max_units: int = 6,
    min_periods: int = 1,
    max_periods: int = 5,
    complete: bool = False,
) -> Panel:
    """Panels with whole-number labels, in unit-major, time-major or shuffled order.

    Unless `complete`, they may lack cells, fall into disconnected parts and have units with one row. Any of them may
    skip a period that no unit has. The numbers of units and periods are within the bounds.

    Examples:
        >>> from hypothesis import given
        >>> from ecops.testing.strategies import panels
        >>> import numpy as np
        >>> @given(panels())
        ... def test_each_row_has_one_unit(panel):
        ...     assert (panel.unit_selector @ np.ones(panel.n_units) == 1).all()
        >>> test_each_row_has_one_unit()
    """
    N = draw(st.integers(count("min_units", min_units, 1), count("max_units", max_units, min_units)))
    T = draw(st.integers(count("min_periods", min_periods, 1), count("max_periods", max_periods, min_periods)))
    rng = draw(_generators())
    shape = "complete" if complete else draw(st.sampled_from(["complete", "holes", "thin", "disconnected"]))
    present = rng.random((N, T)) < {"complete": 1.0, "holes": 0.75, "thin": 0.25, "disconnected": 0.9}[shape]
    if shape == "disconnected":
        present &= np.equal.outer(np.arange(N) < N // 2, np.arange(T) < T // 2)
    present[np.arange(N), rng.integers(T, size=N)] |= ~present.any(axis=1)
    present[rng.integers(N, size=T), np.arange(T)] |= ~present.any(axis=0)
    units, periods = np.nonzero(present)
    orders = [np.arange(len(units)), np.argsort(periods, kind="stable"), rng.permutation(len(units))]
    order = orders[draw(st.integers(0, 2))]
    years = 2000 + np.cumsum(rng.integers(1, draw(st.sampled_from([2, 2, 4])), T))
    return Panel(units[order], years[periods[order]])


@dataclass(frozen=True)
class RationalQuadratic(Process):
    """A process that is known by its autocovariance alone, as a user's is."""

    length: float

    def autocovariance(self, lags: Integers) -> Array:
        return 1 / (1 + (lags / self.length) ** 2)


def _hundredths(low: float, high: float) -> st.SearchStrategy[float]:
    return st.integers(round(100 * low), round(100 * high)).map(lambda value: value / 100)


def _autoregression(partial_correlations: list[float]) -> AR:
    """The Durbin–Levinson recursion, which gives stationary coefficients."""
    phi = np.zeros(0)
    for correlation in partial_correlations:
        phi = np.append(phi - correlation * phi[::-1], correlation)
    return AR(phi)


def processes(panel: Panel | None = None) -> st.SearchStrategy[Process]:
    """`AR1`, `AR`, `MA1`, `SeasonalAR` and a user's process; for a given `panel`, `Unstructured` and `Blocks` too.

    Negative ρ, ρ = 0.999 and θ = ±1 are among the cases.
    """
    correlations = _hundredths(-0.95, 0.95) | st.sampled_from([0.0, 0.999, -0.999])
    kinds: list[st.SearchStrategy[Process]] = [
        st.builds(AR1, correlations),
        st.builds(_autoregression, st.lists(_hundredths(-0.9, 0.9), min_size=1, max_size=3)),
        st.builds(MA1, _hundredths(-1.5, 1.5) | st.sampled_from([1.0, -1.0])),
        st.builds(SeasonalAR, correlations, st.integers(1, 4)),
        st.builds(RationalQuadratic, _hundredths(0.5, 1.5)),
    ]
    if panel is not None:
        periods, lengths = panel.n_periods, np.bincount(panel.unit_codes)
        kinds.append(_generators().map(lambda rng: Unstructured(_definite(rng, periods))))
        kinds.append(_generators().map(lambda rng: Blocks([_definite(rng, length) for length in lengths])))
    return st.one_of(kinds)


@st.composite
def covariances(
    draw: st.DrawFn,
    panel: Panel | st.SearchStrategy[Panel] | None = None,
    *,
    serial: bool | None = None,
    with_z: bool | None = None,
) -> tuple[Operator, Array]:
    """Pairs of a positive definite Ω from `error_components` and its dense twin.

    An effect's variance may be zero, its covariance singular, and its Z short of full rank.

    Args:
        panel: A panel, or a strategy for one. By default, `panels()`.
        serial: Whether there is a serial process. By default, either.
        with_z: Whether there is a `z_unit` or a `z_time`. By default, either.
    """
    layout = panel if isinstance(panel, Panel) else draw(panels() if panel is None else panel)
    rng = draw(_generators())
    sides: list[list[str]] = [[]] * (3 * (not with_z)) + [["unit"], ["time"], ["unit", "time"]] * (with_z is not False)
    varying = draw(st.sampled_from(sides))
    arguments: dict[str, Any] = {"idiosyncratic": draw(st.sampled_from([1.0, 0.3, 2.5]))}
    for effect, name, height in (("unit", "z_time", layout.n_periods), ("time", "z_unit", layout.n_units)):
        if effect in varying:
            width = draw(st.integers(1, 3))
            arguments[name], arguments[effect] = _halves(rng, height, width), _semidefinite(rng, width)
        else:
            arguments[effect] = draw(st.sampled_from([0.5, 0.0, 0.07, 1.0, 30.0]))
    if draw(st.booleans()) if serial is None else serial:
        arguments["errors"] = draw(processes(layout))
    return error_components(layout, **arguments), dense.error_components(layout, **arguments)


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
        self.draw, self.rng = draw, draw(_generators())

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
        values = _halves(self.rng, rows, q) if q > 1 or self.draw(st.booleans()) else None
        return ops.Selector(codes, levels, values), dense.selector(codes, levels, values)

    def permutation(self, size: int) -> Pair:
        order = self.rng.permutation(size)
        return ops.Permutation(order), np.eye(size)[order]

    def diagonal(self, size: int, positive: bool) -> Pair:
        entries = np.abs(_halves(self.rng, size)) + 0.5 if positive else _halves(self.rng, size)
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

        options = [lambda: self.stored(_halves(self.rng, rows, columns)), lambda: self.selector(rows, columns)]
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
            lambda: self.stored(_definite(self.rng, size) - (not positive) * self.number(False) * np.eye(size)),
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


def _paired(
    on_operators: Callable[..., Operator], on_matrices: Callable[..., Any] | None = None
) -> Callable[..., Pair]:
    """An operation on pairs. By default, the matrices take the same expression as the operators."""
    twin = on_matrices or on_operators
    return lambda *pairs: (on_operators(*(op for op, _ in pairs)), np.asarray(twin(*(matrix for _, matrix in pairs))))


_sum = _paired(lambda A, B: A + B)
_product = _paired(lambda A, B: A @ B)
_transposed = _paired(lambda A: A.T)
_congruent = _paired(lambda U, C: U @ C @ U.T)
_woodbury = _paired(ops.Woodbury, lambda B, U, C: B + U @ C @ U.T)
_kronecker = _paired(ops.Kronecker, np.kron)
_kronecker_sum = _paired(ops.KroneckerSum, lambda A, B: np.kron(A, np.eye(len(B))) + np.kron(np.eye(len(A)), B))
_stacked = _paired(lambda *parts: ops.HStack(parts), lambda *parts: np.hstack(parts))
_blocks = _paired(lambda *parts: ops.BlockDiagonal(parts), scipy.linalg.block_diag)


def _scaled(factor: float, a: Pair) -> Pair:
    return factor * a[0], factor * a[1]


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


def _generators() -> st.SearchStrategy[np.random.Generator]:
    return st.integers(0, 2**32 - 1).map(np.random.default_rng)


def _halves(rng: np.random.Generator, *shape: int) -> Array:
    """Entries from −2 to 2."""
    return rng.integers(-4, 5, shape) / 2


def _semidefinite(rng: np.random.Generator, size: int) -> Array:
    """A covariance matrix of any rank, zero included."""
    factor = _halves(rng, size, int(rng.integers(size + 2)))
    return factor @ factor.T / 2


def _definite(rng: np.random.Generator, size: int) -> Array:
    return _semidefinite(rng, size) + np.diag(rng.integers(1, 5, size) / 2)
