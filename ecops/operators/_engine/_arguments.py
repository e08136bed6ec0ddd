"""Checks of what the cross-products and their factors are given. The kernels behind them check nothing."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array, real_array
from ecops._numerics import Array
from ecops.operators._core import Operator
from ecops.operators._kinds import Selector


def checked_data(H: ArrayLike, n_rows: int | None = None, n_columns: int | None = None) -> Array:
    data = real_array("H", H)
    if data.ndim != 2:
        raise ValueError(f"H must be a matrix, such as numpy.column_stack([X, y]), but its shape is {data.shape}")
    if n_rows not in (None, len(data)) or n_columns not in (None, data.shape[1]):
        raise ValueError(f"H has shape {data.shape}, which is not that of the data that were summed")
    return data


def checked_selectors(selectors: Iterable[Selector], n_rows: int) -> list[Selector]:
    if isinstance(selectors, Operator):
        raise TypeError("selectors must be a list, with a Selector for each effect")
    checked = list(selectors)
    for j, selector in enumerate(checked):
        if not isinstance(selector, Selector):
            raise TypeError(f"selectors[{j}] must be a Selector, not {type(selector).__name__}")
        if selector.shape[0] != n_rows or 0 in selector.shape:
            raise ValueError(f"selectors[{j}] has shape {selector.shape}, but it needs a column, and H's {n_rows} rows")
    return checked


def checked_precision(precision: Operator | None, n_rows: int) -> Operator | None:
    if precision is not None and not isinstance(precision, Operator):
        raise TypeError(f"precision must be an operator, such as Diagonal(weights), not {type(precision).__name__}")
    if precision is not None and (precision.shape != (n_rows, n_rows) or not precision._is_definite()):
        raise ValueError(f"precision must be {n_rows} × {n_rows}, and known to be positive definite:\n{precision!r}")
    return precision


def checked_weights(weights: ArrayLike, n_columns: int) -> Array:
    vector = finite_array("weights", weights, [1])
    if len(vector) != n_columns:
        raise ValueError(f"weights has {len(vector)} entries, but H has {n_columns} columns")
    return vector


def unshared(selectors: Sequence[Selector], shared: Iterable[int], random: bool) -> list[int]:
    if not isinstance(shared, Iterable):
        raise TypeError(f"shared must be a list of positions, such as [1], not {shared!r}")
    positions, every = {count("each of shared", j) for j in shared}, set(range(len(selectors)))
    if positions - every or len(apart := list(every - positions)) > 1:
        raise ValueError(f"shared must list the positions of all {len(every)} selectors, or of all but one")
    if random and apart and selectors[apart[0]]._q > 1:
        raise ValueError(
            "with slopes, the sums of the effect that is not shared grow with its levels; pass random=False"
        )
    return apart


def checked_roots(roots: Sequence[ArrayLike], sizes: Sequence[int]) -> tuple[list[Array], bool]:
    if not np.iterable(roots):
        raise TypeError(f"roots must be a list, with a root for each effect, not {roots!r}")
    arrays = [finite_array("each root", root, [0, 2, 3]) for root in roots]
    batch = arrays[0].shape[:-2] if arrays else ()
    if [array.shape or (1, 1) for array in arrays] != [(*batch, q, q) for q in sizes]:
        raise ValueError(
            f"the roots have shapes {[a.shape for a in arrays]}, but the effects need {[(q, q) for q in sizes]}"
        )
    return [array.reshape(-1, q, q) for array, q in zip(arrays, sizes, strict=True)], bool(batch)
