"""Arrays and other libraries' operators as operators."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ecops._checks import finite_array, real_array, require_finite
from ecops._numerics import Array
from ecops.operators._core import Operator, is_pydata_sparse
from ecops.operators._kinds._blocks import Dense
from ecops.operators._kinds._sparse import Sparse


def as_operator(x: Any) -> Operator:
    """An array, a SciPy or pydata sparse array, or a `LinearOperator`, as an `Operator`.

    Arrays are copied, and a vector becomes a column. A dense matrix has every operation, at dense cost; a sparse one
    has `inv` and `logdet` by sparse LU; another library's operator has products only.

    Examples:
        >>> as_operator([[2.0, 0.0], [1.0, 1.0]]).solve([2.0, 3.0])
        array([1., 2.])
    """
    if isinstance(x, Operator):
        return x
    if isinstance(x, LinearOperator):
        return Foreign(x)
    if is_pydata_sparse(x):
        if x.ndim != 2:
            raise ValueError(f"a matrix must have 2 dimensions, but its shape is {x.shape}")
        x = x.asformat("coo").to_scipy_sparse() if x.fill_value == 0 else x.todense()
    if scipy.sparse.issparse(x):
        if np.iscomplexobj(x):
            raise TypeError("the matrix must be real, but it has complex numbers")
        matrix = scipy.sparse.csr_array(x.reshape(-1, 1) if x.ndim == 1 else x, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        require_finite("the sparse matrix's data", matrix.data)
        return Sparse(matrix)
    array = finite_array("the matrix", x, [1, 2])
    return Dense(array[:, None] if array.ndim == 1 else array)


class Foreign(Operator):
    """A `LinearOperator` of which only the products are known."""

    def __init__(self, inner: LinearOperator) -> None:
        if inner.dtype is not None and np.dtype(inner.dtype).kind == "c":
            raise TypeError(f"operators are real, but this LinearOperator has dtype {inner.dtype}")
        super().__init__(inner.shape)
        self._inner = inner

    def _apply(self, X: Array) -> Array:
        return np.asarray(self._inner.matmat(X), dtype=np.float64)

    def _apply_transpose(self, X: Array) -> Array:
        return np.asarray(self._inner.rmatmat(X), dtype=np.float64)

    def _label(self) -> str:
        return "LinearOperator"


def operator_or_array(name: str, value: Any) -> Any:
    """An operator for what is one or is sparse; for anything else a float64 array, which is not copied."""
    is_operator = isinstance(value, LinearOperator) or scipy.sparse.issparse(value) or is_pydata_sparse(value)
    return as_operator(value) if is_operator else real_array(name, value)
