"""`Operator`, and the expressions that its arithmetic builds: multiples, sums, products and transposes."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, overload

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import count
from ecops._numerics import (
    Array,
    Integers,
    Memo,
    Partition,
    SizeError,
    StructureError,
    accumulate,
    check_dense,
    generic_vectors,
    lengths_of,
    limits,
    no_rule,
    once,
    product_entries,
    refusing,
    tall_product,
    thresholds,
)
from ecops.operators._eigen import Eigen, Eigenspace
from ecops.operators._scipy import SCIPY_FIELDS, SciPyContract, is_linear_operator

_SHOWN_CHILDREN, _SHOWN_DEPTH = 6, 10


class DoubtfulSign(StructureError, LinAlgError):
    """A part of the operator is not positive definite, and no rule shows that the rest makes up for it."""


class Rules:
    """What an operator needs of the layers above. Each is registered beside its definition, as `rules.name = name`."""

    as_operator: Callable[[Any], Operator]
    diagonal_operator: Callable[[Array | float, int], Operator]
    small_blocks: Callable[[Operator, Partition], Operator]
    whole_power: Callable[[Operator, int], Operator]
    part_at: Callable[[Operator, Any], Operator]
    gram: Callable[[Operator, Any, Any], Array]
    simplified: Callable[[Operator], Operator]
    rewrite: Callable[[Operator], Operator | None]
    summed_kroneckers: Callable[[Sequence[tuple[Operator, Operator]], Array | float], Operator | None]
    uncancelled: Callable[[Sum], Operator | None]
    product_diagonal: Callable[[Product], Array]
    product_trace: Callable[[Product], float]


rules = Rules()


class Operator(Memo, SciPyContract):
    """A real matrix that is never formed, and that keeps its structure under `+`, `@`, `*`, `.T`, `inv` and `**`.

    It is a `scipy.sparse.linalg.LinearOperator`: float64, immutable, picklable and safe to share between threads.
    Every operation is exact to rounding, or raises `StructureError`.

    A subclass calls `super().__init__(shape, symmetric=...)` and writes `_apply(X)` and, unless it is symmetric,
    `_apply_transpose(X)`, for 2-D float64 arrays that it must not change. It may add `_inverse()`, `_logdet()`,
    `_power(gamma)`, `_diagonal()` and `_row_groups()`.

    Examples:
        >>> from ecops.operators import Identity, Selector
        >>> D = Selector([0, 0, 1], 2)
        >>> omega = Identity(3) + 0.5 * D @ D.T
        >>> omega.inv().to_dense().round(3)
        array([[ 0.75 , -0.25 ,  0.   ],
               [-0.25 ,  0.75 ,  0.   ],
               [ 0.   ,  0.   ,  0.667]])
    """

    _orthogonal = False
    _is_diagonal = False
    _extent: tuple[int, int] | None = None

    def __init__(self, shape: tuple[int, int], symmetric: bool = False) -> None:
        if len(shape) != 2:
            raise ValueError(f"an operator's shape has two entries, not {shape}")
        rows, columns = shape
        if not (type(rows) is type(columns) is int and min(shape) >= 0):
            rows, columns = count("the number of rows", rows), count("the number of columns", columns)
        vars(self).update(SCIPY_FIELDS)
        self.shape, self.symmetric = (rows, columns), bool(symmetric)
        if symmetric and rows != columns:
            self._require_square("symmetry")

    @refusing
    @once
    def inv(self) -> Operator:
        """A⁻¹, factorised once. Raises `numpy.linalg.LinAlgError` if A is singular.

        For an error covariance with n rows and a Schur complement of width w, this costs O(n·w + w³), and each
        product O(n + w²).
        """
        self._require_square("an inverse")
        return rules.as_operator(self._inverse())

    def solve(self, b: Any) -> Any:
        """A⁻¹b, the same as `A.inv() @ b`."""
        return self.inv() @ b

    @refusing
    def pinv(self) -> Operator:
        """The Moore–Penrose inverse A⁺."""
        return self._pinv()

    @refusing
    def logdet(self) -> float:
        """log|det A|, from the same factors as `inv`; −inf if A is singular."""
        self._require_square("a determinant")
        return float(self._logdet())

    @refusing
    def trace(self) -> float:
        """tr A, exactly, also of products such as `omega.inv() @ D @ D.T`."""
        self._require_square("a trace")
        return float(self._trace())

    @refusing
    def diagonal(self) -> Array:
        """The entries Aᵢᵢ, exactly."""
        check_dense(min(self.shape), "the diagonal of this operator")
        if self.shape[0] != self.shape[1]:
            return self[: min(self.shape), : min(self.shape)].diagonal()
        return np.array(self._diagonal(), dtype=np.float64)

    @refusing
    def gram(self, X: Any, Y: Any = None) -> Array:
        """X′AY as a small array; Y defaults to X. Each is a vector, a matrix or a thin operator.

        For the inverse of an error covariance this is a sum of squares, so it stays accurate at any variance ratio.
        """
        return rules.gram(self, X, Y)

    @refusing
    @once
    def whitener(self) -> Operator:
        """An operator W with W·A·W′ = I, for a positive definite A. It need not be symmetric."""
        self._require_square("a whitener")
        return self._whitener()

    @refusing
    def sample(self, rng: np.random.Generator | int | None, size: int | None = None) -> Array:
        """Draws from N(0, A), of shape (n,) or (n, size). `rng` is a NumPy generator or a seed."""
        self._require_square("a sample")
        draws = () if size is None else (count("size", size),)
        check_dense(self.shape[0] * sum(draws or [1]), "these draws")
        root = self._remember_last("root", None, self._root)
        return root @ np.random.default_rng(rng).standard_normal((root.shape[1], *draws))

    @refusing
    def spectrum(self) -> list[Eigenspace]:
        """The eigenspaces as `(value, multiplicity, projector)`, ascending, where a closed form exists."""
        self._require_square("a spectrum")
        eigen = self._eigen_for("the spectrum")
        groups = eigen.spaces()
        # Very many projectors are made only when they are used.
        is_few = len(groups) <= thresholds.EIGENSPACES
        make = eigen.projector if is_few else partial(_LazyProjector, self.shape[0], eigen)
        return [Eigenspace(float(eigen.values[at[0]]), int(eigen.multiplicities[at].sum()), make(at)) for at in groups]

    @refusing
    def explain(self) -> str:
        """How `inv` would be done, with sizes, operations and memory, or why it cannot be. It factorises nothing.

        Examples:
            >>> from ecops.operators import Identity, Selector
            >>> D = Selector([0, 0, 1], 2)
            >>> print((Identity(3) + D @ D.T).explain())
            The inverse of this 3 x 3 operator: a base plus 1 term U*C*U', by the Woodbury identity.
              base: diagonal, by reciprocals.
              first, level by level: 2 levels of 1 column.
              cost: about 4 operations, and 72 bytes.
        """
        size = f"{self.shape[0]:,} x {self.shape[1]:,}"
        try:
            self._require_square("an inverse")
            return f"The inverse of this {size} operator: {self._explain_inverse()}"
        except (ValueError, LinAlgError) as error:
            return f"The inverse of this {size} operator is refused: {error}"

    @refusing
    def to_dense(self) -> Array:
        """The matrix as an array. Refused above `ecops.limits.dense_bytes`."""
        check_dense(self.shape[0] * self.shape[1], f"a dense {self.shape[0]:,} × {self.shape[1]:,} matrix")
        return np.require(self._dense(), requirements="W")

    @refusing
    def to_sparse(self) -> Any:
        """The matrix as a pydata `sparse.COO` array."""
        import sparse

        matrix = self._sparse(max(thresholds.SPARSE_ENTRIES, limits.dense_bytes / 24))
        entries = scipy.sparse.coo_array(self.to_dense() if matrix is None else matrix, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        return sparse.COO(np.array(entries.coords, dtype=np.intp), entries.data, shape=self.shape, has_duplicates=False)

    @refusing
    def __pow__(self, gamma: float) -> Operator:
        """The symmetric power A^γ for any real γ. Whole powers need no symmetry."""
        self._require_square("a power")
        power = _scalar(gamma)
        if power is None:
            raise TypeError(f"a power must be a real number, not {gamma!r}")
        if abs(power) == 1:
            return self if power > 0 else self.inv()
        return self._remember_last("power", power, lambda: self._any_power(power))

    def _any_power(self, gamma: float) -> Operator:
        if gamma in (0, 1):
            return self if gamma else Identity(self.shape[0])
        if gamma == -1:
            return rules.as_operator(self._inverse())
        try:
            return rules.as_operator(self._power(gamma))
        except StructureError as error:
            if gamma != round(gamma) or isinstance(error, SizeError):
                raise
        factor, times = self._any_power(np.sign(gamma)), round(abs(gamma))
        return product([factor] * times) if times <= thresholds.LOW_POWER else rules.whole_power(factor, times)

    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: np.ndarray[Any, Any]) -> Array: ...
    @overload
    def __matmul__(self, other: Any) -> Any: ...
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return _composed(product, self, other)
        if is_linear_operator(other):
            return self @ rules.as_operator(other)
        return self._multiply(other, transpose=False, axis=-2)

    def __rmatmul__(self, other: Any) -> Any:
        if is_linear_operator(other):
            return rules.as_operator(other) @ self
        return self._multiply(other, transpose=True, axis=-1)

    @overload
    def __mul__(self, other: float) -> Operator: ...
    @overload
    def __mul__(self, other: Any) -> Any: ...
    def __mul__(self, other: Any) -> Any:
        factor = _scalar(other)
        return self @ other if factor is None else scaled(factor, self)

    @overload
    def __rmul__(self, other: float) -> Operator: ...
    @overload
    def __rmul__(self, other: Any) -> Any: ...
    def __rmul__(self, other: Any) -> Any:
        factor = _scalar(other)
        return self.__rmatmul__(other) if factor is None else scaled(factor, self)

    dot = __mul__
    rdot = __rmul__
    __array_ufunc__ = None

    def __truediv__(self, other: float) -> Operator:
        divisor = _scalar(other)
        if divisor is None:
            raise TypeError("an operator can be divided by a number only; for A⁻¹B, write A.inv() @ B")
        return self * (1 / divisor)

    def __neg__(self) -> Operator:
        return self * -1.0

    def __add__(self, other: Any) -> Operator:
        if isinstance(other, int) and other == 0:  # the start of Python's sum()
            return self
        return _composed(total, self, other if isinstance(other, Operator) else _summand(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Operator:
        return self + -_summand(other)

    def __rsub__(self, other: Any) -> Operator:
        return _summand(other) + -self

    @refusing
    def __getitem__(self, key: Any) -> Operator:
        """`A[rows]`, `A[:, columns]` or `A[np.ix_(rows, columns)]`, by slices, masks or arrays of positions.

        A principal part of a covariance, such as `omega[np.ix_(rows, rows)]`, keeps its operations. It costs O(n).
        """
        return rules.part_at(self, key)

    __iter__ = None  # or Python would iterate by `__getitem__`

    @property
    def T(self) -> Operator:
        """The transpose A′."""
        return self._transpose()

    def __repr__(self) -> str:
        return self._tree(_SHOWN_DEPTH)

    # The hooks that a user's subclass may write. Their defaults turn to `_rewritten`, then to the eigenvalues, and
    # then to small dense blocks.

    def _inverse(self) -> Operator:
        if self._orthogonal:
            return self._transpose()
        if rewritten := self._rewritten():
            # The hook, not `inv`: an inverse refers to its operator, and a cycle would keep their arrays alive.
            return rules.as_operator(rewritten._inverse())
        try:
            return self._power(-1.0)
        except SizeError:
            raise
        except StructureError:
            return self._blocks_for("the inverse").inv()

    def _logdet(self) -> float:
        if self._orthogonal:
            return 0.0
        if rewritten := self._rewritten():
            return rewritten._logdet()
        return (self._eigen() or self._blocks_for("the log-determinant")).logdet()

    def _power(self, gamma: float) -> Operator:
        if rewritten := self._rewritten():
            return rewritten._power(gamma)
        return self._eigen_for(f"the power {gamma}").power(gamma)

    def _diagonal(self) -> Array:
        """The entries Aᵢᵢ."""
        if other := self._expansion() or self._as_small_blocks():
            return other._diagonal()
        if (matrix := self._sparse(np.inf)) is None:
            raise no_rule("the diagonal", self)
        return matrix.diagonal()

    def _row_groups(self) -> ArrayLike | None:
        """An integer for each row, such that the operator links no two rows whose integers differ."""
        return None

    # The other operations. A built-in kind overrides those for which it has an identity.

    def _transpose(self) -> Operator:
        return self if self.symmetric else Transposed(self)

    def _adjoint(self) -> Operator:
        return self._transpose()

    def _eigen(self) -> Eigen | None:
        """The eigenvalues in closed form, if there is one."""
        other = self._rewritten() or self._as_small_blocks()
        return None if other is None else other._eigen()

    def _pinv(self) -> Operator:
        if rewritten := self._rewritten():
            return rewritten._pinv()
        if eigen := self._eigen():
            return eigen.pinv()
        if self.shape[0] == self.shape[1]:
            with suppress(StructureError, LinAlgError):
                return self.inv()
        return self._blocks_for("the pseudo-inverse").pinv()

    def _whitener(self) -> Operator:
        rewritten = self._rewritten()
        return rewritten._whitener() if rewritten else self**-0.5

    def _root(self) -> Operator:
        """An operator R, of any width, with R·R′ equal to this one."""
        rewritten = self._rewritten()
        return rewritten._root() if rewritten else self**0.5

    def _shifted(self, shift: Array | float) -> Operator | None:
        """This operator plus a diagonal, where that is an operator of the same kind."""
        blocks = self._as_small_blocks()
        return blocks and blocks._shifted(shift)

    def _bounds(self) -> tuple[float, float]:
        """Bounds on the eigenvalues. Raises `LinAlgError` unless they are all positive."""
        if rewritten := self._rewritten():
            return rewritten._bounds()
        eigen = self._eigen()
        if eigen is not None and eigen.present.min() > 0:
            return float(eigen.present.min()), float(eigen.present.max())
        self._whitener()
        # A standard normal vector has a component below 1/100 along a given direction once in a hundred times.
        probes = generic_vectors(self.shape[0], 6)
        low, high = (100 * float(lengths_of(A._apply(probes)).max()) for A in (self._inverse(), self))
        return 1 / low, high

    def _explain_inverse(self) -> str:
        """How `_inverse` goes, from the structure alone. It raises what `_inverse` would, if that is known."""
        if self._is_diagonal or self._orthogonal:
            return "diagonal, by reciprocals." if self._is_diagonal else "orthogonal, by its transpose."
        if any(getattr(type(self), hook) is not getattr(Operator, hook) for hook in ("_inverse", "_power")):
            return f"by the rule of {self._label()}."
        return f"its row groups are formed as {self._blocks_for('the inverse')._explain_inverse()}"

    def _trace(self) -> float:
        return expansion._trace() if (expansion := self._expansion()) else float(self._diagonal().sum())

    def _gram(self, X: Array, Y: Array) -> Array:
        return X.T @ self._apply(Y)

    def _thin_gram(self, X: Operator, Y: Operator) -> Array | None:
        """X′AY for two thin operators, where there is a way that takes no product for each column."""
        return None

    def _fused_product(self, other: Operator) -> Operator | None:
        """The product with `other` as one operator, where an identity gives it."""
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

    def _sparse(self, budget: float) -> Any:
        """A SciPy CSR array of at most about `budget` entries, or None where the structure gives none."""
        groups = self._row_partition()
        blocks = self._as_small_blocks() if groups and groups.pairs() <= budget else None
        return blocks and blocks._sparse(budget)

    # Questions about structure.

    def _rewritten(self) -> Operator | None:
        """The same matrix as an operator that has rules of its own, if this one is an expression."""
        return None

    def _expansion(self) -> Operator | None:
        """The same matrix as sums and products of simpler operators, for the rules that look inside."""
        return None

    def _congruence(self) -> tuple[Operator, Operator] | None:
        """(F, A), if this is written as F·A·F′."""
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

    def _entry_columns(self) -> Integers | None:
        """If each row has one entry, its column."""
        return np.arange(self.shape[0]) if self._is_diagonal else None

    def _is_definite(self) -> bool:
        """Whether the operator is known to be positive definite."""
        if self._is_diagonal:
            return bool((self._diagonal() > 0).all())
        try:
            return self.symmetric and self.whitener() is not None
        except SizeError:
            raise
        except (LinAlgError, StructureError):
            return False

    def _is_dense(self) -> bool:
        """Whether forming the matrix takes no more memory than it holds already, or than one of its products would."""
        return False

    def _parts(self) -> tuple[Any, ...] | None:
        """What defines the matrix, so that two operators can be seen to be equal; `repr` shows the operators."""
        return None

    def _label(self) -> str:
        return type(self).__name__.lstrip("_")

    def _mirrors(self, other: Operator) -> bool:
        """Whether `other` can be seen to be this operator's transpose."""
        return (isinstance(other, Transposed) and other.inner is self) or self._transpose()._equals(other)

    def _children(self) -> list[Operator]:
        return [part for part in self._parts() or () if isinstance(part, Operator)]

    # What follows from those answers.

    @once
    def _as_small_blocks(self) -> Operator | None:
        """The entries as dense blocks, if `_row_groups` shows that those are small. They have every operation."""
        # Not `self._row_partition`: a built-in kind that knows its groups has cheaper rules of its own.
        groups = Operator._row_partition(self) if self.shape[0] == self.shape[1] else None
        is_small = groups is not None and 0 < groups.counts.max(initial=0) <= thresholds.LINKED_ROWS
        return rules.small_blocks(self, groups) if groups and is_small else None

    def _sparse_by_parts(self, budget: float, join: Callable[[list[Any]], Any]) -> Any:
        """`_sparse`, as `join` makes it from that of each part."""
        matrices = [part._sparse(budget) for part in self._children()]
        return None if any(matrix is None for matrix in matrices) else join(matrices).tocsr()

    def _if_sparse(self) -> Any:
        """The entries as a CSR array, or None unless they are few for its order."""
        return self._sparse(thresholds.sparse_budget(max(self.shape)))

    def _magnitude(self) -> float:
        """About ‖A‖, by a few steps of the power method."""
        x, value = generic_vectors(self.shape[1], 2), 0.0
        for _ in range(3):
            x = self._apply(x / max(lengths_of(x).max(), np.finfo(float).tiny))
            value = max(value, float(lengths_of(x).max()))
        return value

    def _blocks_for(self, operation: str) -> Operator:
        if (blocks := self._as_small_blocks()) is None:
            raise no_rule(operation, self)
        return blocks

    def _eigen_for(self, operation: str) -> Eigen:
        eigen = self._eigen()
        if eigen is None:
            raise no_rule(operation, self, "" if self.symmetric else "it is not known to be symmetric")
        return eigen

    def _row_links(self) -> Partition:
        """The groups of rows that the operator may link."""
        size = self.shape[0]
        return Partition(np.arange(size), size) if self._is_diagonal else self._row_partition() or Partition.whole(size)

    def _equals(self, other: Operator) -> bool:
        if self is other:
            return True
        if type(self) is not type(other) or self.shape != other.shape:
            return False
        mine, theirs = self._parts(), other._parts()
        if mine is None or theirs is None or len(mine) != len(theirs):
            return False
        return all(
            a is b or (a._equals(b) if isinstance(a, Operator) else np.array_equal(a, b))
            for a, b in zip(mine, theirs, strict=True)
        )

    @once
    def _longest_side(self) -> int:
        """The most rows that an array has on its way through the expression."""
        return max([*self.shape, *(child._longest_side() for child in self._children())])

    def _depth_and_size(self) -> tuple[int, int]:
        """The depth of the expression, and the number of operators that one product visits."""
        if self._extent is None:
            depth = size = 0
            for part in self._parts() or ():
                if isinstance(part, Operator):
                    part_depth, part_size = part._extent or part._depth_and_size()
                    depth, size = max(depth, part_depth), size + part_size
            self._extent = depth + 1, size + 1
        return self._extent

    def _require_square(self, what: str) -> None:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"only a square operator has {what}, and this one has shape {self.shape}")

    def _tree(self, depth: int) -> str:
        """The expression in ASCII, which any output can print."""
        children = self._children()
        trees = [child._tree(depth - 1) for child in children[: _SHOWN_CHILDREN * (depth > 0)]]
        if len(children) > len(trees):
            trees.append(f"... {len(children) - len(trees):,} more")
        lines = [f"{self._label()} {self.shape[0]} x {self.shape[1]}"]
        for position, tree in enumerate(trees, start=1):
            branch, indent = ("`- ", "   ") if position == len(trees) else ("|- ", "|  ")
            lines.append(branch + tree.replace("\n", "\n" + indent))
        return "\n".join(lines)


class Identity(Operator):
    """I of order n. It stores nothing.

    Examples:
        >>> round((2 * Identity(3)).logdet(), 4)
        2.0794
    """

    _orthogonal = _is_diagonal = True
    _extent = (1, 1)

    def __init__(self, n: int) -> None:
        super().__init__((count("n", n), n), symmetric=True)

    def _apply(self, X: Array) -> Array:
        return X

    def _eigen(self) -> Eigen:
        return Eigen(np.ones(1), np.array(self.shape[:1]), lambda values: float(values[0]) * self)

    def _inverse(self) -> Operator:
        return Identity(self.shape[0])

    def _diagonal(self) -> Array:
        return np.ones(self.shape[0])

    def _trace(self) -> float:
        return self.shape[0]

    def _gram(self, X: Array, Y: Array) -> Array:
        return tall_product(X, Y)

    def _is_definite(self) -> bool:
        return True

    def _sparse(self, budget: float) -> Any:
        return scipy.sparse.eye_array(self.shape[0], format="csr")

    def _shifted(self, shift: Array | float) -> Operator:
        return rules.diagonal_operator(1 + shift, self.shape[0])

    def _parts(self) -> tuple[Any, ...]:
        return ()


class Scaled(Operator):
    """c·A."""

    def __init__(self, factor: float, inner: Operator) -> None:
        super().__init__(inner.shape, inner.symmetric)
        self.factor, self.inner, self._is_diagonal = factor, inner, inner._is_diagonal

    def _apply(self, X: Array) -> Array:
        return self.factor * self.inner._apply(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self.factor * self.inner._apply_transpose(X)

    def _transpose(self) -> Operator:
        return self if self.symmetric else scaled(self.factor, self.inner.T)

    def _eigen(self) -> Eigen | None:
        if self.factor == 0:
            eigen = Identity(self.shape[0])._eigen() if self.shape[0] == self.shape[1] else None
        else:
            eigen = self.inner._eigen()
        return eigen and eigen._replace(values=self.factor * eigen.values)

    def _inverse(self) -> Operator:
        if self.factor == 0:
            raise LinAlgError("the operator is singular: it is zero")
        return self.inner.inv() / self.factor

    def _pinv(self) -> Operator:
        return self.T if self.factor == 0 else self.inner.pinv() / self.factor

    def _power(self, gamma: float) -> Operator:
        if abs(gamma) > thresholds.LOW_POWER and gamma == round(gamma):
            return super()._power(gamma)  # c and A may overflow and vanish, where cA does neither
        if self.factor > 0 or (self.factor < 0 and gamma == round(gamma)):
            return self.factor**gamma * self.inner**gamma
        return super()._power(gamma)

    def _logdet(self) -> float:
        return -np.inf if self.factor == 0 else self.shape[0] * np.log(abs(self.factor)) + self.inner.logdet()

    def _whitener(self) -> Operator:
        if self.factor < 0 and self._eigen() is None:
            raise DoubtfulSign(f"the operator is a negative multiple of another:\n{self!r}")
        return self.inner.whitener() / np.sqrt(self.factor) if self.factor > 0 else super()._whitener()

    def _root(self) -> Operator:
        return scaled(np.sqrt(self.factor), self.inner._root()) if self.factor > 0 else super()._root()

    def _diagonal(self) -> Array:
        return self.factor * self.inner._diagonal()

    def _trace(self) -> float:
        return self.factor * self.inner._trace()

    def _gram(self, X: Array, Y: Array) -> Array:
        return self.factor * self.inner._gram(X, Y)

    def _row_partition(self) -> Partition | None:
        return self.inner._row_partition()

    def _is_definite(self) -> bool:
        return self.inner._is_definite() if self.factor > 0 else super()._is_definite()

    def _is_dense(self) -> bool:
        return self.inner._is_dense()

    def _explain_inverse(self) -> str:
        if self.factor == 0:
            raise LinAlgError("the operator is singular: it is zero")
        return self.inner._explain_inverse()

    def _sparse(self, budget: float) -> Any:
        matrix = self.inner._sparse(budget)
        return None if matrix is None else self.factor * matrix

    def _shifted(self, shift: Array | float) -> Operator | None:
        if isinstance(self.inner, Identity) or self.factor == 0:
            return rules.diagonal_operator(self.factor + shift, self.shape[0])
        shifted = self.inner._shifted(shift / self.factor)
        return shifted and scaled(self.factor, shifted)

    def _bounds(self) -> tuple[float, float]:
        if self.factor <= 0:
            return super()._bounds()
        low, high = self.inner._bounds()
        return self.factor * low, self.factor * high

    def _parts(self) -> tuple[Any, ...]:
        return (self.factor, self.inner)

    def _label(self) -> str:
        return f"Scaled({self.factor:.6g})"


class Transposed(Operator):
    """A′, which shares A's factors."""

    def __init__(self, inner: Operator) -> None:
        super().__init__((inner.shape[1], inner.shape[0]))
        self.inner = inner
        self._orthogonal = inner._orthogonal

    def _apply(self, X: Array) -> Array:
        return self.inner._apply_transpose(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self.inner._apply(X)

    def _transpose(self) -> Operator:
        return self.inner

    def _inverse(self) -> Operator:
        return self.inner.inv().T

    def _pinv(self) -> Operator:
        return self.inner.pinv().T

    def _power(self, gamma: float) -> Operator:
        return (self.inner**gamma).T

    def _logdet(self) -> float:
        return self.inner.logdet()

    def _diagonal(self) -> Array:
        return self.inner._diagonal()

    def _explain_inverse(self) -> str:
        return self.inner._explain_inverse()

    def _dense(self) -> Array:
        return self.inner._dense().T if self._is_dense() else super()._dense()

    def _is_dense(self) -> bool:
        return self.inner._is_dense()

    def _sparse(self, budget: float) -> Any:
        matrix = self.inner._sparse(budget)
        return None if matrix is None else matrix.T.tocsr()

    def _expansion(self) -> Operator | None:
        expansion = self.inner._expansion()
        return None if expansion is None else expansion.T

    def _parts(self) -> tuple[Any, ...]:
        return (self.inner,)


class Compound(Operator):
    """An expression that is rewritten, on first need, as one operator with rules of its own."""

    @once
    def _rewritten(self) -> Operator | None:
        return rules.rewrite(self)

    def _shifted(self, shift: Array | float) -> Operator | None:
        return rules.rewrite(total([self._twin(), rules.diagonal_operator(shift, self.shape[0])]))

    def _explain_inverse(self) -> str:
        if (rewritten := self._rewritten()) is None:
            raise no_rule("the inverse", self)
        return rewritten._explain_inverse()


class Sum(Compound):
    """A₁ + … + Aₘ."""

    def __init__(self, summands: Sequence[Operator]) -> None:
        super().__init__(summands[0].shape, all(map(attrgetter("symmetric"), summands)))
        self.summands = tuple(summands)

    @once
    def _uncancelled(self) -> Operator | None:
        """The same matrix in a form that loses no digits, if this is a difference that would."""
        return rules.uncancelled(self) if len(self.summands) == 2 else None

    def _addends(self) -> Sequence[Operator]:
        """What the arithmetic adds up: the summands, unless they would cancel."""
        other = self._uncancelled()
        return self.summands if other is None else [other]

    def _apply(self, X: Array) -> Array:
        return accumulate(part._apply(X) for part in self._addends())

    def _apply_transpose(self, X: Array) -> Array:
        return accumulate(part._apply_transpose(X) for part in self._addends())

    def _diagonal(self) -> Array:
        return accumulate(part._diagonal() for part in self._addends())

    def _trace(self) -> float:
        return sum(part._trace() for part in self._addends())

    def _gram(self, X: Array, Y: Array) -> Array:
        return accumulate(part._gram(X, Y) for part in self._addends())

    def _sparse(self, budget: float) -> Any:
        return self._sparse_by_parts(budget, lambda matrices: sum(matrices[1:], matrices[0]))

    def _parts(self) -> tuple[Any, ...]:
        return self.summands


class Product(Compound):
    """A₁·A₂ ⋯ Aₘ."""

    def __init__(self, factors: Sequence[Operator]) -> None:
        self.factors = tuple(factors)
        half, odd = divmod(len(factors), 2)
        symmetric = not odd or factors[half].symmetric
        for j in range(half):
            symmetric = symmetric and factors[j]._mirrors(factors[-1 - j])
        super().__init__((factors[0].shape[0], factors[-1].shape[1]), symmetric)
        self._orthogonal = factors[0]._orthogonal and all(factor._orthogonal for factor in factors)

    def _congruence(self) -> tuple[Operator, Operator] | None:
        """F is the first factor."""
        first, *middle, last = self.factors
        if not (self.symmetric or first._mirrors(last)):
            return None
        return first, product(middle) if middle else Identity(first.shape[1])

    def _has_square_factors(self) -> bool:
        return all(factor.shape == self.shape for factor in self.factors)

    def _is_rank_deficient(self) -> bool:
        return any(factor.shape[1] < self.shape[0] for factor in self.factors)

    def _apply(self, X: Array) -> Array:
        for factor in reversed(self.factors):
            X = factor._apply(X)
        return X

    def _apply_transpose(self, X: Array) -> Array:
        for factor in self.factors:
            X = factor._apply_transpose(X)
        return X

    def _transpose(self) -> Operator:
        return self if self.symmetric else Product([factor.T for factor in reversed(self.factors)])

    def _eigen(self) -> Eigen | None:
        parts = self._congruence()
        if parts and parts[0]._orthogonal and (eigen := parts[1]._eigen()):
            return eigen._replace(rebuild=partial(_rotated, parts[0], eigen))
        return super()._eigen()

    def _inverse(self) -> Operator:
        if self._is_rank_deficient():
            raise LinAlgError("the operator is singular: a factor is narrower than it. pinv() may have a rule")
        if self._has_square_factors():
            if self.symmetric and (parts := self._congruence()):
                return congruent(parts[0].inv().T, parts[1].inv())
            return product([factor.inv() for factor in reversed(self.factors)])
        return super()._inverse()

    def _pinv(self) -> Operator:
        if (parts := self._congruence()) and parts[0]._orthogonal:
            return congruent(parts[0], parts[1].pinv())
        if self._has_square_factors():
            with suppress(LinAlgError):
                return self.inv()
        return super()._pinv()

    def _logdet(self) -> float:
        if self._is_rank_deficient():
            return -np.inf
        return sum(factor.logdet() for factor in self.factors) if self._has_square_factors() else super()._logdet()

    def _explain_inverse(self) -> str:
        if self._is_rank_deficient():
            raise LinAlgError("the operator is singular: a factor is narrower than it")
        if self._has_square_factors():
            return listed("a product, factor by factor.", "factor", self.factors)
        return super()._explain_inverse()

    def _row_partition(self) -> Partition | None:
        """That of A in F·A·F′, if F only scales or picks rows."""
        parts = self._congruence()
        rows = parts and parts[0]._entry_columns()
        groups = None if parts is None or rows is None else parts[1]._row_partition()
        return None if groups is None else Partition(groups.codes[rows], groups.n_levels)

    def _power(self, gamma: float) -> Operator:
        if (parts := self._congruence()) and parts[0]._orthogonal:
            return congruent(parts[0], parts[1] ** gamma)
        return super()._power(gamma)

    def _whitener(self) -> Operator:
        if self._is_rank_deficient():
            raise LinAlgError("the operator is not positive definite: a factor is narrower than it")
        if (parts := self._congruence()) and parts[0].shape == self.shape:
            return parts[1].whitener() @ parts[0].inv()
        return super()._whitener()

    def _root(self) -> Operator:
        if parts := self._congruence():
            with suppress(LinAlgError, StructureError):
                return parts[0] @ parts[1]._root()
        return super()._root()

    def _diagonal(self) -> Array:
        return rules.product_diagonal(self)

    def _is_dense(self) -> bool:
        entries = self.shape[0] * self.shape[1]
        for factor in self.factors:
            rows, columns = factor.shape
            if columns >= entries or (rows * columns >= entries and factor._is_dense()):
                return True
        return False

    def _trace(self) -> float:
        if (parts := self._congruence()) and parts[0]._orthogonal:
            return parts[1]._trace()
        try:
            return rules.product_trace(self)
        except StructureError:
            return super()._trace()

    def _gram(self, X: Array, Y: Array) -> Array:
        if parts := self._congruence():
            left = parts[0]._apply_transpose(X)
            return parts[1]._gram(left, left if Y is X else parts[0]._apply_transpose(Y))
        return super()._gram(X, Y)

    def _dense(self) -> Array:
        parts = self._congruence()
        return parts[1].gram(parts[0].T) if parts and parts[0].shape[1] > self.shape[0] else super()._dense()

    def _sparse(self, budget: float) -> Any:
        """Taken from the left; None if any step could have more than `budget` entries."""
        result = self.factors[0]._sparse(budget)
        for factor in self.factors[1:]:
            right = None if result is None else factor._sparse(budget)
            if right is None:
                return None
            spreads = (lengths := np.diff(right.indptr)).max(initial=0) > 1
            entries = float(lengths[result.indices].sum(dtype=np.int64) if spreads else result.nnz)
            # Many of the multiplications may fall on one entry.
            if entries > (min(budget, thresholds.SPARSE_CORE) if spreads else budget):
                entries = product_entries(result, right, budget)
            if entries > budget:
                return None
            check_dense(1.5 * entries, "the sparse entries of this product")
            result = (result @ right).tocsr()
        return result

    def _parts(self) -> tuple[Any, ...]:
        return self.factors


class Alias(Compound):
    """A name for an expression. Every rule is the expression's, but for those that a subclass knows better."""

    def __init__(self, expression: Operator, symmetric: bool | None = None) -> None:
        super().__init__(expression.shape, expression.symmetric if symmetric is None else symmetric)
        self._expression = expression

    def _rewritten(self) -> Operator | None:
        return self._expression

    def _apply(self, X: Array) -> Array:
        return self._expression._apply(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self._apply(X) if self.symmetric else self._expression._apply_transpose(X)

    def _gram(self, X: Array, Y: Array) -> Array:
        return self._expression._gram(X, Y)

    def _is_dense(self) -> bool:
        return self._expression._is_dense()

    def _row_partition(self) -> Partition | None:
        return self._expression._row_partition()

    def _sparse(self, budget: float) -> Any:
        return self._expression._sparse(budget)

    def _shifted(self, shift: Array | float) -> Operator | None:
        return self._expression._shifted(shift)

    def _expansion(self) -> Operator | None:
        return self._expression

    def _parts(self) -> tuple[Any, ...]:
        return (self._expression,)


class LazyAlias(Alias):
    """An alias whose expression is written out on first need."""

    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        Operator.__init__(self, shape, symmetric)

    def _write_out(self) -> Operator:
        raise NotImplementedError

    @cached_property
    def _expression(self) -> Operator:  # type: ignore[override]
        return self._write_out()

    def _is_dense(self) -> bool:
        return False  # the question must not write the expression out


class _LazyProjector(Alias):
    """The projector on some entries of an `Eigen`."""

    def __init__(self, size: int, eigen: Eigen, members: Integers) -> None:
        Operator.__init__(self, (size, size), symmetric=True)
        self._known, self._members = eigen, members

    @property
    def _expression(self) -> Operator:  # type: ignore[override]
        return self._known.projector(self._members)  # not kept: all of them together would take n² entries


def scaled(factor: float, operator: Operator) -> Operator:
    """c·A, with the numbers in front gathered into one."""
    if isinstance(operator, Scaled):
        factor, operator = factor * operator.factor, operator.inner
    return operator if factor == 1 else Scaled(factor, operator)


def unscaled(operator: Operator) -> tuple[float, Operator]:
    """(c, A) for c·A."""
    return (operator.factor, operator.inner) if isinstance(operator, Scaled) else (1.0, operator)


def total(operators: Sequence[Operator]) -> Operator:
    """The sum of operators of one shape, flat."""
    summands: list[Operator] = []
    for operator in operators:
        if operator.shape != operators[0].shape:
            raise ValueError(f"shapes {operators[0].shape} and {operator.shape} do not match in a sum")
        summands += operator.summands if isinstance(operator, Sum) else [operator]
    return summands[0] if len(summands) == 1 else Sum(summands)


def product(operators: Sequence[Operator]) -> Operator:
    """The product, flat, with its scalars in front, so that `0.5 * D @ D.T` is seen to be symmetric."""
    for left, right in pairwise(operators):
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"shapes {left.shape} and {right.shape} do not match in a product")
    scale = 1.0
    factors: list[Operator] = []
    for operator in operators:
        if isinstance(operator, Scaled):
            scale, operator = scale * operator.factor, operator.inner
        for factor in operator.factors if isinstance(operator, Product) else [operator]:
            if factors and (mixed := factors[-1]._fused_product(factor)):
                factors[-1] = mixed
            elif not isinstance(factor, Identity):
                factors.append(factor)
    if not factors:
        return scaled(scale, Identity(operators[0].shape[0]))
    return scaled(scale, factors[0] if len(factors) == 1 else Product(factors))


def congruent(outer: Operator, middle: Operator) -> Operator:
    """F·A·F′."""
    return product([outer, middle, outer.T])


def _rotated(rotation: Operator, eigen: Eigen, values: Array) -> Operator:
    return congruent(rotation, eigen.rebuild(values))


def unit_columns(width: int, height: int) -> Iterator[tuple[slice, Array]]:
    """The columns of the identity of order `width`, in batches whose images of `height` rows stay small."""
    step = max(1, 2 * thresholds.BATCH_ENTRIES // max(width, height, 1))
    for start in range(0, width, step):
        stop = min(start + step, width)
        yield slice(start, stop), np.eye(width, stop - start, -start)


def listed(heading: str, noun: str, parts: Sequence[Operator]) -> str:
    """An explanation, with those of some parts indented under it."""
    texts = list(dict.fromkeys(f"{noun} of order {part.shape[0]:,}: {part._explain_inverse()}" for part in parts))
    return "\n".join([heading, *texts]).replace("\n", "\n  ")


@refusing
def _composed(combine: Callable[[list[Operator]], Operator], left: Operator, right: Operator) -> Operator:
    """A user's sum or product. It is simplified when it gets deep, and each time that its size doubles."""
    result = combine([left, right])
    depth, size = result._depth_and_size()
    if depth <= thresholds.DEPTH and size <= thresholds.EXPRESSION_SIZE:
        return result
    before = max(left._depth_and_size()[1], right._depth_and_size()[1], thresholds.EXPRESSION_SIZE)
    return rules.simplified(result) if depth > thresholds.DEPTH or size.bit_length() > before.bit_length() else result


def _scalar(x: Any) -> float | None:
    """`x` as a float if it is a number, a NumPy scalar or a 0-d array."""
    if type(x) is float and x - x == 0:
        return x
    if isinstance(x, Operator):
        return None
    if not (isinstance(x, numbers.Number | np.generic) or (isinstance(x, np.ndarray) and x.ndim == 0)):
        return None
    value: Any = x
    if np.iscomplexobj(value):
        raise TypeError(f"operators are real, so they cannot take the complex number {x}")
    if not np.isfinite(float(value)):
        raise ValueError(f"a number that scales an operator, or its power, must be finite, not {x}")
    return float(value)


def _summand(x: Any) -> Operator:
    if _scalar(x) is not None:
        raise TypeError(f"a number cannot be added to an operator; write {x} * Identity(n)")
    return rules.as_operator(x)
