"""Arrays and other libraries' operators as operators."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from ecops._checks import finite_array, real_array, require_finite
from ecops._numerics import Array, check_dense
from ecops.operators._core import Operator, rules
from ecops.operators._kinds._dense import Dense
from ecops.operators._kinds._sparse import Sparse
from ecops.operators._scipy import is_linear_operator, is_pydata_sparse


def as_operator(x: Any) -> Operator:
    """An array, a SciPy or pydata sparse array, or anything with `shape` and `matvec`, as an `Operator`.

    Arrays are copied, and a vector becomes a column. A dense matrix has every operation, at dense cost; a sparse one
    has `inv` and `logdet` by sparse LU, and a whitener and powers if it is positive definite;
    another library's operator has products only.

    Examples:
        >>> as_operator([[2.0, 0.0], [1.0, 1.0]]).solve([2.0, 3.0])
        array([1., 2.])
    """
    if isinstance(x, Operator):
        return x
    if is_linear_operator(x):
        return Foreign(x)
    if is_pydata_sparse(x):
        if x.ndim != 2:
            raise ValueError(f"a matrix must have 2 dimensions, but its shape is {x.shape}")
        if x.fill_value != 0:
            check_dense(x.size, f"a sparse array whose fill_value is {x.fill_value}, and so is dense,")
        x = x.asformat("coo").to_scipy_sparse() if x.fill_value == 0 else x.todense()
    if scipy.sparse.issparse(x):
        if np.iscomplexobj(x):
            raise TypeError("the matrix must be real, but it has complex numbers")
        matrix = scipy.sparse.csr_array(x.reshape(-1, 1) if x.ndim == 1 else x, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        require_finite("the sparse matrix's data", matrix.data)
        return Dense(np.zeros((0, 0))) if matrix.shape == (0, 0) else Sparse(matrix)
    array = finite_array("the matrix", x, [1, 2])
    return Dense(array[:, None] if array.ndim == 1 else array)


class Foreign(Operator):
    """Another library's operator, of which only the products are known."""

    def __init__(self, inner: Any) -> None:
        dtype = getattr(inner, "dtype", None)
        if dtype is not None and np.dtype(dtype).kind == "c":
            raise TypeError(f"operators are real, but this LinearOperator has dtype {dtype}")
        super().__init__(tuple(inner.shape))
        self._inner = inner

    def _product(self, prefix: str, X: Array) -> Array:
        if (on_matrix := getattr(self._inner, prefix + "matmat", None)) is not None:
            return real_array("the other library's product", on_matrix(X))
        on_vector = getattr(self._inner, prefix + "matvec")
        return real_array("the other library's product", np.column_stack([np.ravel(on_vector(x.copy())) for x in X.T]))

    def _apply(self, X: Array) -> Array:
        return self._product("", X)

    def _apply_transpose(self, X: Array) -> Array:
        try:
            return self._product("r", X)
        except (AttributeError, NotImplementedError, TypeError) as error:
            # SciPy's own `rmatmat` fails in several ways where there is no `rmatvec`.
            with suppress(NotImplementedError):
                if callable(rmatvec := getattr(self._inner, "rmatvec", None)):
                    rmatvec(np.zeros(self.shape[0]))
                    raise
            raise NotImplementedError(
                f"this needs the transpose of a {type(self._inner).__name__}, which has none; give it an rmatvec"
            ) from error

    def _label(self) -> str:
        return "LinearOperator"


def operator_or_array(name: str, value: Any) -> Any:
    """An operator for what is one or is sparse; for anything else a float64 array, which is not copied."""
    is_operator = is_linear_operator(value) or scipy.sparse.issparse(value) or is_pydata_sparse(value)
    return as_operator(value) if is_operator else real_array(name, value)


rules.as_operator = as_operator
