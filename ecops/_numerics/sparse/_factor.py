"""The factor of a sparse symmetric matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import _thresholds as thresholds
from ecops._numerics import _tolerances as tolerances
from ecops._numerics._jit import kernel
from ecops._numerics._limits import check_dense
from ecops._numerics._memo import Memo, once
from ecops._numerics._products import generic_vectors
from ecops._numerics._types import Array, Indices, Integers, Mask, OutIndices
from ecops._numerics.sparse import _supernodal as supernodal
from ecops._numerics.sparse._pattern import Pattern, product_entries


class SparseFactor(Memo):
    """S = L·D·L′ in the order of the pattern's analysis, with no pivoting. Arguments and results are in S's own order.

    With `sizes`, the squared lengths of the columns whose Gram matrix S is, a column that depends on earlier ones is
    dropped: its pivot is 0, and solves are zero there.
    """

    def __init__(self, pattern: Pattern, values: Any, sizes: Array | None = None) -> None:
        self.pattern, self._analysis = pattern, (analysis := pattern.analysis())
        check_dense(analysis.entries * values.itemsize / 8, "the sparse factor")
        self._values, pivots = np.zeros(analysis.entries, dtype=values.dtype), np.empty(pattern.size, values.dtype)
        self._panels, self._positions = analysis.layout
        self._values[self._positions] = values
        floors, probes = np.zeros(pattern.size), np.zeros((pattern.size, 0))
        if sizes is not None:
            # The rounding in a pivot grows with the length of the whole null vector, which the probes estimate.
            floors = tolerances.NULL_PIVOT * sizes[analysis.order]
            probes = generic_vectors(pattern.size, 4) * np.sqrt(tolerances.NULL_VECTOR * sizes[analysis.order, None])
        blas = supernodal.routines(values.dtype)
        supernodal.factorise(self._values, pivots, floors, probes, blas, analysis.workspace, *self._panels)
        self.pivots: Any = pivots[analysis.place]
        self._given = values

    @classmethod
    def of(cls, matrix: Any) -> SparseFactor:
        """That of a CSR array, on its own pattern."""
        pattern = Pattern.of(matrix)
        return cls(pattern, pattern.values(matrix))

    @property
    def weights(self) -> Any:
        """D⁻¹, with 0 for a dropped column."""
        return np.divide(1.0, self.pivots, out=np.zeros_like(self.pivots), where=self.pivots != 0)

    def substituted(self, X: Array, transpose: bool = False) -> Array:
        """L⁻¹X, or L′⁻¹X."""
        result = np.ascontiguousarray(X.take(self._analysis.order, axis=0))
        if result.size:
            blas = supernodal.routines(result.dtype)
            supernodal.substitute(self._values, result.reshape(-1), transpose, blas, *self._panels)
        return result.take(self._analysis.place, axis=0)

    def solve(self, X: Array) -> Array:
        return self.substituted(self.weights[:, None] * self.substituted(X), transpose=True)

    def selected_inverse(self, without: Mask | None = None) -> Any:
        """S⁻¹ = Σⱼ vⱼvⱼ′/Dⱼ on the pattern, where vⱼ is a column of L′⁻¹; `without` leaves some terms out."""
        analysis, values = self._analysis, self._values.copy()
        weights = (self.weights if without is None else self.weights * ~without)[analysis.order]
        supernodal.invert(values, weights, supernodal.routines(values.dtype), analysis.workspace, *self._panels)
        return values[self._positions]

    @once
    def selected(self) -> Any:
        return self.selected_inverse()

    def forms(self, transposed: Any, right: Any, middle: Any = None) -> Array | None:
        """The diagonal of X·S⁻¹·Y′, or of X·S⁻¹·`middle`·S⁻¹·Y′ for a symmetric `middle`, from CSR arrays X′ and Y.

        The second is a derivative of the first. Entries off the pattern take a factor on a wider one, and the result is
        None if that would be far from sparse.
        """
        if middle is None and not np.isnan(forms := self.pattern.forms(transposed, self.selected(), right)).any():
            return forms
        most = max(self._analysis.entries, thresholds.SPARSE_ROW * self.pattern.size)
        if product_entries(transposed, right, most) > most:
            return None
        transposed, right = (A.multiply(A != 0).tocsr() for A in (transposed, right))  # a stored zero needs no entry
        pattern = self.pattern.including(abs(transposed.sign()) @ abs(right.sign()))
        if middle is not None:
            pattern = pattern.including(middle)
        change = None if middle is None else pattern.values(middle)
        last = self._memo.get("other")
        if last is None or last[0] is not pattern or not np.array_equal(last[1], change):  # type: ignore[arg-type]
            last = self._memo["other"] = (pattern, change, self._selected_on(pattern, change))
        return pattern.forms(transposed, last[2], right)

    def _selected_on(self, pattern: Pattern, change: Array | None) -> Array:
        """S⁻¹, or S⁻¹·`change`·S⁻¹, with the same columns dropped."""
        values: Any = pattern.values(self.pattern.matrix(self._given))
        is_kept = (self.pivots != 0)[pattern.rows()] & (self.pivots != 0)[pattern.columns]
        if change is None:
            return SparseFactor(pattern, values * is_kept).selected_inverse()
        roots = np.sqrt(np.abs(self.weights))
        step = tolerances.COMPLEX_STEP / (np.abs(change * roots[pattern.rows()] * roots[pattern.columns]).max() or 1.0)
        return SparseFactor(pattern, (values - 1j * step * change) * is_kept).selected_inverse().imag / step

    def directions(self, columns: Integers) -> Any:
        """Some columns vⱼ of L′⁻¹, as a CSR array. Each lies in its subtree, so one solve finds all at one depth."""
        analysis, size = self._analysis, self.pattern.size
        number, depths = np.full(size + 1, -1, dtype=np.int32), np.zeros(size + 1, dtype=np.int32)
        number[analysis.place[columns]] = np.arange(len(columns))
        _depths(analysis.parent, number, depths)
        check_dense(3 * size * float(depths.max()), "the directions in which these effects are collinear")
        owners, units = np.full((size + 1, depths.max()), -1, dtype=np.int32), np.zeros((size, depths.max()))
        _owners(analysis.parent, number, depths, owners.reshape(-1))
        units[columns, depths[analysis.place[columns]] - 1] = 1.0
        rows, depth = np.nonzero(packed := self.substituted(units, transpose=True))
        entries = (packed[rows, depth], (rows, owners[analysis.place[rows], depth]))
        return scipy.sparse.csr_array(entries, shape=(size, len(columns)))

    def lower(self) -> Any:
        """L, as a CSR array."""
        (first, row_starts, _, rows, _), order = self._panels, self._analysis.order
        widths, starts = (np.repeat(part, np.diff(row_starts)) for part in (np.diff(first), first[:-1]))
        kept = np.flatnonzero(self._values)
        row = np.repeat(np.arange(len(rows)), widths)[kept]
        columns = kept - (np.cumsum(widths) - widths - starts)[row]
        return scipy.sparse.csr_array((self._values[kept], (order[rows[row]], order[columns])), (len(order),) * 2)

    def plus(self, other: SparseFactor) -> SparseFactor:
        """The factor whose Cholesky root L·√D is the sum of this one's and another's on the same pattern."""
        both, roots, panels = self._twin(), np.sqrt([self.pivots, other.pivots]), self._panels
        parts = [self._values.copy(), other._values.copy()]
        for values, share in zip(parts, roots / roots.sum(axis=0), strict=True):
            supernodal.scale_columns(values, share[self._analysis.order], panels.first, panels.offsets)
        both._values, both.pivots = np.add(parts[0], parts[1], out=parts[0]), roots.sum(axis=0) ** 2
        both._memo.clear()
        return both


@kernel
def _depths(parent: Indices, number: Indices, depths: OutIndices) -> None:
    """How many numbered columns lie on the path from each to its root."""
    for j in range(len(parent) - 1, -1, -1):
        depths[j] = depths[parent[j]] + (number[j] >= 0)


@kernel
def _owners(parent: Indices, number: Indices, depths: Indices, owners: OutIndices) -> None:
    """Their numbers, from the root down. The last row is that of the roots' parent."""
    width = len(owners) // len(number)
    for j in range(len(parent) - 1, -1, -1):
        for depth in range(depths[parent[j]]):
            owners[j * width + depth] = owners[parent[j] * width + depth]
        if number[j] >= 0:
            owners[j * width + depths[j] - 1] = number[j]
