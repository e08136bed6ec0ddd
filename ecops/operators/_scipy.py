"""SciPy's `LinearOperator` protocol, reduced to products with 2-D float64 arrays."""

from __future__ import annotations

import sys
from collections.abc import Callable
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from ecops._checks import real_array
from ecops._numerics import Array, check_dense, refusing

if TYPE_CHECKING:
    # SciPy ships no types, and a class with an untyped base passes for a float: 2.0 * A would be typed as one.
    class LinearOperator:
        dtype: np.dtype[np.float64]
        ndim: int
        H: Any

        def __init__(self, dtype: Any, shape: tuple[int, int]) -> None: ...
        def matvec(self, x: Any) -> Any: ...
        def rmatvec(self, x: Any) -> Any: ...
        def matmat(self, X: Any) -> Any: ...
        def rmatmat(self, X: Any) -> Any: ...
        def transpose(self) -> Any: ...
        def adjoint(self) -> Any: ...
else:
    from scipy.sparse.linalg import LinearOperator


_DESCRIBING = (np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj, np.result_type, np.common_type, np.can_cast)


def is_pydata_sparse(x: Any) -> bool:
    """Whether `x` is an array of the `sparse` package, which is too slow to import for the question."""
    return hasattr(type(x), "asformat") and hasattr(x, "fill_value")


def is_linear_operator(x: Any) -> bool:
    """Whether `x` is SciPy's kind of operator, or has `shape` and `matvec` as those of PyLops do."""
    return isinstance(x, LinearOperator) or (hasattr(x, "matvec") and hasattr(x, "shape"))


class SciPyContract(LinearOperator):
    """Vectors, batches, complex and sparse arguments, handled once for every operator."""

    shape: tuple[int, int]
    symmetric: bool

    def _apply(self, X: Array) -> Array:
        """A·X for a 2-D float64 X. It leaves X unchanged, and may return X itself."""
        raise NotImplementedError(f"{type(self).__name__} must define _apply(X)")

    def _apply_transpose(self, X: Array) -> Array:
        """A′·X, on the same terms as `_apply`."""
        if self.symmetric:
            return self._apply(X)
        raise NotImplementedError(f"{type(self).__name__} must define _apply_transpose(X), or be symmetric")

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """`numpy.dot` multiplies, and a few functions describe. The others would see one number, and are refused."""
        if function is np.dot and len(args) == 2 and not kwargs:
            return args[0] * args[1] if np.isscalar(args[0]) or np.isscalar(args[1]) else args[0] @ args[1]
        if function in _DESCRIBING and not kwargs:
            return function(*(np.broadcast_to(0.0, self.shape) if arg is self else arg for arg in args))
        if function is np.transpose and len(args) == 1 and not kwargs:
            return self.transpose()
        way_out = "ecops.operators.Kronecker" if function is np.kron else "the operator's own method"
        raise TypeError(f"{function.__module__}.{function.__name__} takes arrays; use {way_out}, or to_dense()")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """To NumPy an operator is one object, which an array may hold. It is never an array of numbers."""
        # pandas turns the other operand of @ into an array, never lets it answer, and fails with a bare IndexError.
        caller = sys._getframe(1)
        if caller.f_code.co_name == "dot" and caller.f_globals["__name__"].startswith("pandas."):
            raise TypeError("pandas cannot multiply by an operator on its right; write x.to_numpy() @ A, or A.T @ x")
        if dtype is not None and np.dtype(dtype) != object:
            raise TypeError("an operator is no array; to_dense() gives its entries")
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    @refusing
    def _multiply(self, x: Any, *, transpose: bool, axis: int) -> Any:
        """The product along one axis of `x`; every other axis is folded into columns."""
        rows, columns = self.shape[::-1] if transpose else self.shape
        if is_sparse := scipy.sparse.issparse(x) or is_pydata_sparse(x):
            check_dense(prod(x.shape), "this sparse array, made dense (as_operator keeps it sparse),")
            x = x.todense()
        array = np.asarray(x) if np.iscomplexobj(x) else real_array("the operand", x)
        if array.ndim == 0:
            raise ValueError("@ takes arrays and operators; to scale an operator, use *")
        axis = 0 if array.ndim == 1 else axis
        if array.shape[axis] != columns:
            shapes = (array.shape, self.shape) if transpose else (self.shape, array.shape)
            raise ValueError(f"shapes {shapes[0]} and {shapes[1]} do not match in a product")
        moved = array.swapaxes(axis, 0)
        width = prod(moved.shape[1:])
        if rows > 10 * columns or is_sparse:
            check_dense(rows * width, "this product, as an array (as_operator on the other factor keeps it lazy),")
        apply = self._apply_transpose if transpose else self._apply
        result = self._columnwise(apply, moved.reshape(columns, width), rows)
        return result.reshape(rows, *moved.shape[1:]).swapaxes(0, axis)

    def _columnwise(self, apply: Callable[[Array], Array], X: Any, rows: int) -> Any:
        if np.iscomplexobj(X):
            real, imaginary = (self._columnwise(apply, part.astype(np.float64), rows) for part in (X.real, X.imag))
            return real + 1j * imaginary
        if X.size == 0 or rows == 0:
            return np.zeros((rows, X.shape[1]))
        result = np.asarray(apply(X), dtype=np.float64)
        if result.shape != (rows, X.shape[1]):
            raise ValueError(
                f"{type(self).__name__} turned an array of shape {X.shape} into one of shape {result.shape}, "
                f"but the product has shape {(rows, X.shape[1])}"
            )
        return result.copy() if np.may_share_memory(result, X) or not result.flags.writeable else result

    def _vectors(self, x: Any, *, transpose: bool) -> Any:
        # SciPy passes (n,), (n, 1), or from 1.18 a batch (..., n).
        is_column = np.shape(x) == (self.shape[0 if transpose else 1], 1)
        return self._multiply(x, transpose=transpose, axis=0 if is_column else -1)

    def _matvec(self, x: Any) -> Any:
        return self._vectors(x, transpose=False)

    def _rmatvec(self, x: Any) -> Any:
        return self._vectors(x, transpose=True)

    def _matmat(self, X: Any) -> Any:
        return self._multiply(X, transpose=False, axis=-2)

    def _rmatmat(self, X: Any) -> Any:
        return self._multiply(X, transpose=True, axis=-2)


# What SciPy's constructor sets. Its checks would take longer than all else in making an operator.
_blank = object.__new__(SciPyContract)
LinearOperator.__init__(_blank, np.float64, (1, 1))
SCIPY_FIELDS = vars(_blank)
