"""The hooks by which an operator says what it knows of itself, and what follows when it says nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._numerics import (
    Array,
    Integers,
    Memo,
    Partition,
    SizeError,
    SparseFactor,
    StructureError,
    generic_vectors,
    lengths_of,
    no_rule,
    once,
    thresholds,
    tolerances,
)
from ecops.operators._core._eigen import Eigen
from ecops.operators._core._late import rules
from ecops.operators._core._scipy_contract import SciPyContract

if TYPE_CHECKING:
    from ecops.operators._core._operator import Operator


def unit_columns(width: int, height: int) -> Iterator[tuple[slice, Array]]:
    """The columns of the identity of order `width`, in batches whose images of `height` rows stay small."""
    step = max(1, 2 * thresholds.BATCH_ENTRIES // max(width, height, 1))
    for start in range(0, width, step):
        stop = min(start + step, width)
        yield slice(start, stop), np.eye(width, stop - start, -start)


class Hooks(Memo, SciPyContract):
    """A subclass overrides the hooks that it has an identity for. The defaults derive one from another."""

    symmetric: bool
    _orthogonal = False
    _is_diagonal = False

    def _apply_transpose(self, X: Array) -> Array:
        return self._apply(X) if self.symmetric else super()._apply_transpose(X)

    def _transpose(self) -> Operator:
        raise NotImplementedError

    @once
    def _as_small_blocks(self) -> Operator | None:
        """The entries as dense blocks, if `_row_groups` shows that those are small. They have every operation."""
        groups = self._row_partition() if self.shape[0] == self.shape[1] else None
        is_small = groups is not None and 0 < groups.counts.max(initial=0) <= thresholds.LINKED_ROWS
        return rules.SmallBlocks.probed(cast("Operator", self), groups) if groups and is_small else None

    def _eigen(self) -> Eigen | None:
        """The eigenvalues in closed form, if there is one."""
        blocks = self._as_small_blocks()
        return None if blocks is None else blocks._eigen()

    def _eigen_for(self, operation: str) -> Eigen:
        eigen = self._eigen()
        if eigen is None:
            raise no_rule(operation, self, "" if self.symmetric else "it is not known to be symmetric")
        return eigen

    def _inverse(self) -> Operator:
        if self._orthogonal:
            return self._transpose()
        try:
            return self._power(-1.0)
        except SizeError:
            raise
        except StructureError:
            return self._blocks_for("the inverse").inv()

    def _blocks_for(self, operation: str) -> Operator:
        if (blocks := self._as_small_blocks()) is None:
            raise no_rule(operation, self)
        return blocks

    def _explain_inverse(self) -> str:
        """How `_inverse` goes, from the structure alone. It raises what `_inverse` would, if that is known."""
        if self._is_diagonal or self._orthogonal:
            return "diagonal, by reciprocals." if self._is_diagonal else "orthogonal, by its transpose."
        if any(getattr(type(self), hook) is not getattr(Hooks, hook) for hook in ("_inverse", "_power")):
            return f"by the rule of {self._label()}."
        return f"its row groups are formed as {self._blocks_for('the inverse')._explain_inverse()}"

    def _pinv(self) -> Operator:
        eigen = self._eigen()
        if eigen is not None:
            return eigen.pinv()
        if self.shape[0] == self.shape[1]:
            with suppress(StructureError, np.linalg.LinAlgError):
                return cast("Operator", self).inv()
        return self._blocks_for("the pseudo-inverse").pinv()

    def _power(self, gamma: float) -> Operator:
        return self._eigen_for(f"the power {gamma}").power(gamma)

    def _logdet(self) -> float:
        if self._orthogonal:
            return 0.0
        eigen = self._eigen()
        return self._blocks_for("the log-determinant").logdet() if eigen is None else eigen.logdet()

    def _high_power(self, times: int) -> Operator | None:
        """A whole power by repeated squaring, where the squares take no more room than the operator."""
        blocks = self._as_small_blocks()
        return blocks and blocks._high_power(times)

    def _whitener(self) -> Operator:
        return cast("Operator", self) ** -0.5

    def _root(self) -> Operator:
        """An operator R, of any width, with R·R′ equal to this one."""
        return cast("Operator", self) ** 0.5

    def _diagonal(self) -> Array:
        """The entries Aᵢᵢ."""
        return self._blocks_for("the diagonal")._diagonal()

    def _trace(self) -> float:
        return float(self._diagonal().sum())

    def _trace_with(self, other: Operator) -> float | None:
        """tr(A·`other`), where the factors of A hold it already."""
        return None

    def _gram(self, X: Array, Y: Array) -> Array:
        return X.T @ self._apply(Y)

    def _thin_gram(self, X: Operator, Y: Operator) -> Array | None:
        """X′AY for two thin operators, where there is a way that takes no product for each column."""
        return None

    def _on_whole_levels(self, levels: Partition) -> Callable[[slice, Array], Array] | None:
        """The product of a diagonal block, for rows that are whole `levels`, which are sorted and are not linked."""
        return None

    def _sparse_factor(self) -> SparseFactor | None:
        """The factor of the sparse matrix whose inverse this is."""
        return None

    def _equations(self) -> Any:
        """The `MixedEquations` of the covariance whose inverse this is, if they are sparse."""
        return None

    def _row_groups(self) -> ArrayLike | None:
        """An integer for each row, such that the operator links no two rows whose integers differ."""
        return None

    def _row_partition(self) -> Partition | None:
        """`_row_groups`, checked."""
        groups = self._row_groups()
        if groups is None:
            return None
        codes = np.asarray(groups)
        if codes.shape != self.shape[:1] or codes.dtype.kind not in "iu":
            raise TypeError(
                f"{type(self).__name__}._row_groups() must give an integer for each of the {self.shape[0]} rows, "
                f"but it gives {codes.dtype} of shape {codes.shape}"
            )
        return Partition.of_keys(codes.astype(np.int64))

    def _row_links(self) -> Partition:
        """The groups of rows that the operator may link."""
        size = self.shape[0]
        return Partition(np.arange(size), size) if self._is_diagonal else self._row_partition() or Partition.whole(size)

    def _entry_columns(self) -> Integers | None:
        """If each row has one entry, its column."""
        return np.arange(self.shape[0]) if self._is_diagonal else None

    def _is_definite(self) -> bool:
        """Whether the operator is known to be positive definite."""
        if self._is_diagonal:
            return bool((self._diagonal() > 0).all())
        try:
            return self.symmetric and cast("Operator", self).whitener() is not None
        except SizeError:
            raise
        except (LinAlgError, StructureError):
            return False

    def _is_dense(self) -> bool:
        """Whether forming the matrix takes no more memory than it holds already, or than one of its products would."""
        return False

    def _fused_product(self, other: Operator) -> Operator | None:
        """The product with `other` as one operator, where an identity gives it."""
        return None

    def _complement_projector(self) -> Operator | None:
        """I less this operator, if it is a projector."""
        return None

    def _dense(self) -> Array:
        """By products with the unit vectors of the shorter side."""
        rows, columns = self.shape
        dense, longest = np.empty(self.shape), self._longest_side()
        if rows < columns:
            with suppress(NotImplementedError):
                for where, batch in unit_columns(rows, longest):
                    dense[where] = self._rmatmat(batch).T
                return dense
        for where, batch in unit_columns(columns, longest):
            dense[:, where] = self._matmat(batch)
        return dense

    @once
    def _longest_side(self) -> int:
        """The most rows that an array has on its way through the expression."""
        return max([*self.shape, *(child._longest_side() for child in self._children())])

    def _sparse(self, budget: float) -> Any:
        """A SciPy CSR array of at most about `budget` entries, or None where the structure gives none."""
        groups = self._row_partition()
        blocks = self._as_small_blocks() if groups and groups.pairs() <= budget else None
        return blocks and blocks._sparse(budget)

    def _expansion(self) -> Operator | None:
        """The same matrix as sums and products of simpler operators, for the rules that look inside."""
        return None

    def _shifted(self, shift: Array | float) -> Operator | None:
        """This operator plus a diagonal, where that is an operator of the same kind."""
        blocks = self._as_small_blocks()
        return blocks and blocks._shifted(shift)

    def _principal_part(self, rows: Integers) -> Operator | None:
        """The part that belongs to some distinct rows and the same columns, where that is of the same kind."""
        return None

    def _count_negatives(self) -> int | None:
        """The number of negative eigenvalues, if it is known."""
        eigen = self._eigen()
        return None if eigen is None else int(eigen.multiplicities[eigen.values < 0].sum())

    def _is_even(self) -> bool:
        """Whether, if it is positive definite, its smallest eigenvalue is known to be like many others."""
        return self._is_diagonal and bool((entries := self._diagonal()).min() >= tolerances.EVEN * entries.mean())

    @once
    def _depth_and_size(self) -> tuple[int, int]:
        """The depth of the expression, and the number of operators that one product visits."""
        extents = [child._depth_and_size() for child in self._children()]
        return 1 + max((depth for depth, _ in extents), default=0), 1 + sum(size for _, size in extents)

    def _bounds(self) -> tuple[float, float]:
        """Bounds on the eigenvalues. Raises `LinAlgError` unless they are all positive."""
        eigen = self._eigen()
        if eigen is not None and eigen.present.min() > 0:
            return float(eigen.present.min()), float(eigen.present.max())
        self._whitener()
        # A standard normal vector has a component below 1/100 along a given direction once in a hundred times.
        probes = generic_vectors(self.shape[0], 6)
        low, high = (100 * float(lengths_of(A._apply(probes)).max()) for A in (self._inverse(), self))
        return 1 / low, high

    def _parts(self) -> tuple[Any, ...] | None:
        """What defines the matrix, so that two operators can be seen to be equal; `repr` shows the operators."""
        return None

    def _label(self) -> str:
        return type(self).__name__.lstrip("_")

    def _equals(self, other: Hooks) -> bool:
        if self is other:
            return True
        if type(self) is not type(other) or self.shape != other.shape:
            return False
        mine, theirs = self._parts(), other._parts()
        if mine is None or theirs is None or len(mine) != len(theirs):
            return False
        return all(
            a is b or (a._equals(b) if isinstance(a, Hooks) else np.array_equal(a, b))
            for a, b in zip(mine, theirs, strict=True)
        )

    def _mirrors(self, other: Operator) -> bool:
        """Whether `other` can be seen to be this operator's transpose."""
        return self._transpose()._equals(other)

    def _children(self) -> list[Operator]:
        return [cast("Operator", part) for part in self._parts() or () if isinstance(part, Hooks)]
