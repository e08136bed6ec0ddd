"""`Operator`: the public operations, and their checks."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import cache
from typing import Any, overload

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ecops._checks import count
from ecops._numerics import Array, Integers, SizeError, StructureError, check_dense, limits, once, refusing, thresholds
from ecops._text import printable
from ecops.operators._core._eigen import Eigenspace
from ecops.operators._core._hooks import Hooks
from ecops.operators._core._indexing import picked_positions
from ecops.operators._core._late import rules
from ecops.operators._core._scipy_contract import is_linear_operator

_SHOWN_CHILDREN, _SHOWN_DEPTH = 6, 10


class Operator(Hooks):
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

    def __init__(self, shape: tuple[int, int], symmetric: bool = False) -> None:
        if len(shape) != 2:
            raise ValueError(f"an operator's shape has two entries, not {shape}")
        vars(self).update(_scipy_fields())
        self.shape = count("the number of rows", shape[0]), count("the number of columns", shape[1])
        if symmetric:
            self._require_square("symmetry")
        self.symmetric = bool(symmetric)

    @refusing
    def inv(self) -> Operator:
        """A⁻¹, factorised once. Raises `numpy.linalg.LinAlgError` if A is singular.

        For an error covariance with n rows and a Schur complement of width w, this costs O(n·w + w³), and each
        product O(n + w²).
        """
        self._require_square("an inverse")
        if "inverse" not in self._memo:
            self._memo["inverse"] = rules.as_operator(self._inverse())
        return self._memo["inverse"]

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
            rows = min(self.shape)
            left, right = (rules.Selector(np.arange(rows), size) for size in self.shape)
            return (left @ self @ right.T).diagonal()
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
        shape = (root.shape[1], *draws)
        return root @ np.random.default_rng(rng).standard_normal(shape)

    @refusing
    def spectrum(self) -> list[Eigenspace]:
        """The eigenspaces as `(value, multiplicity, projector)`, ascending, where a closed form exists."""
        self._require_square("a spectrum")
        return self._eigen_for("the spectrum").spectrum()

    @refusing
    def explain(self) -> str:
        """How `inv` would be done, with sizes, operations and memory, or why it cannot be. It factorises nothing.

        Examples:
            >>> from ecops.operators import Identity, Selector
            >>> D = Selector([0, 0, 1], 2)
            >>> print((Identity(3) + D @ D.T).explain())
            The inverse of this 3 × 3 operator: a base plus 1 term U·C·U′, by the Woodbury identity.
              base: diagonal, by reciprocals.
              first, level by level: 2 levels of 1 column.
              cost: about 4 operations, and 72 bytes.
        """
        size = f"{self.shape[0]:,} × {self.shape[1]:,}"
        try:
            self._require_square("an inverse")
            return printable(f"The inverse of this {size} operator: {self._explain_inverse()}")
        except (ValueError, np.linalg.LinAlgError) as error:
            return printable(f"The inverse of this {size} operator is refused: {error}")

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
            return self if gamma else rules.Identity(self.shape[0])
        if gamma == -1:
            return rules.as_operator(self._inverse())
        try:
            return rules.as_operator(self._power(gamma))
        except StructureError as error:
            if gamma != round(gamma) or isinstance(error, SizeError):
                raise
        factor, times = self._any_power(np.sign(gamma)), round(abs(gamma))
        if times <= thresholds.LOW_POWER:
            return rules.product([factor] * times)
        return factor._high_power(times) or rules.WholePower(factor, times)

    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: np.ndarray[Any, Any]) -> Array: ...
    @overload
    def __matmul__(self, other: Any) -> Any: ...
    def __matmul__(self, other: Any) -> Any:
        if is_linear_operator(other):
            return _composed(rules.product, self, rules.as_operator(other))
        return self._multiply(_no_scalar(other), transpose=False, axis=-2)

    def __rmatmul__(self, other: Any) -> Any:
        if is_linear_operator(other):
            return rules.as_operator(other) @ self
        return self._multiply(_no_scalar(other), transpose=True, axis=-1)

    @overload
    def __mul__(self, other: float) -> Operator: ...
    @overload
    def __mul__(self, other: Any) -> Any: ...
    def __mul__(self, other: Any) -> Any:
        factor = _scalar(other)
        return self @ other if factor is None else rules.scaled(factor, self)

    @overload
    def __rmul__(self, other: float) -> Operator: ...
    @overload
    def __rmul__(self, other: Any) -> Any: ...
    def __rmul__(self, other: Any) -> Any:
        factor = _scalar(other)
        return self.__rmatmul__(other) if factor is None else rules.scaled(factor, self)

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
        return _composed(rules.total, self, _summand(other))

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
        rows, columns = picked_positions(key, self.shape)
        picked = self if rows is None else self._pick_rows(rows)
        return picked if columns is None else picked @ rules.Selector(columns, self.shape[1]).T

    def _pick_rows(self, rows: Integers) -> Operator:
        return rules.Selector(rows, self.shape[0]) @ self

    __iter__ = None  # or Python would iterate by `__getitem__`

    @property
    def T(self) -> Operator:
        """The transpose A′."""
        return self._transpose()

    def _transpose(self) -> Operator:
        return self if self.symmetric else rules.Transposed(self)

    def _adjoint(self) -> Operator:
        return self._transpose()

    def _require_square(self, what: str) -> None:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"only a square operator has {what}, and this one has shape {self.shape}")

    def __repr__(self) -> str:
        return printable(self._tree(_SHOWN_DEPTH))

    def _tree(self, depth: int) -> str:
        children = self._children()
        trees = [child._tree(depth - 1) for child in children[: _SHOWN_CHILDREN * (depth > 0)]]
        if len(children) > len(trees):
            trees.append(f"… {len(children) - len(trees):,} more")
        lines = [f"{self._label()} {self.shape[0]} × {self.shape[1]}"]
        for position, tree in enumerate(trees, start=1):
            branch, indent = ("└─ ", "   ") if position == len(trees) else ("├─ ", "│  ")
            lines.append(branch + tree.replace("\n", "\n" + indent))
        return "\n".join(lines)


@cache
def _scipy_fields() -> dict[str, Any]:
    """What SciPy's constructor sets. Its checks take longer than all else in making an operator."""
    blank = object.__new__(Operator)
    LinearOperator.__init__(blank, np.float64, (1, 1))
    return vars(blank)


@refusing
def _composed(combine: Callable[[list[Operator]], Operator], left: Operator, right: Operator) -> Operator:
    """A user's sum or product, kept shallow however often the result is used again."""
    result = combine([left, right])
    (depth, size), before = (
        result._depth_and_size(),
        max(left._depth_and_size()[1], right._depth_and_size()[1], thresholds.EXPRESSION_SIZE),
    )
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


def _no_scalar(x: Any) -> Any:
    if _scalar(x) is not None:
        raise ValueError("@ takes arrays and operators; to scale an operator, use *")
    return x


def _summand(x: Any) -> Operator:
    if _scalar(x) is not None:
        raise TypeError(f"a number cannot be added to an operator; write {x} * Identity(n)")
    return rules.as_operator(x)
