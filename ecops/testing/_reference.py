"""A dense matrix as the judge of an operator: what it says must exist, and how closely results must agree."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ecops._numerics import Array
from ecops.operators import Operator
from ecops.testing._judge import Judge

# A singular value this many times above rounding is surely not zero. Below that, either verdict is accepted.
_CLEAR = 1e5


class Reference(Judge):
    def __init__(self, op: LinearOperator, matrix: Array, rtol: float, rng: np.random.Generator) -> None:
        self.matrix, self.singular_values = matrix, np.linalg.svd(matrix, compute_uv=False)
        super().__init__(op, float(self.singular_values.max(initial=0.0)), rtol, rng)
        self.clear = _CLEAR * self.noise
        self.smallest = float(self.singular_values.min(initial=np.inf))
        self.is_regular = self.smallest > self.clear
        # Where the parts nearly cancel, what is left cannot tell its own rounding errors from small values.
        self.is_singular = self.smallest <= self.noise / 16 and self.size <= 8 * self.norm
        asymmetry = np.abs(matrix - matrix.T).max(initial=0.0) if len(matrix) == matrix.shape[1] else np.inf
        self.is_symmetric = bool(asymmetry <= self.noise)
        lowest = np.linalg.eigvalsh(matrix).min(initial=np.inf) if asymmetry <= self.clear else -np.inf
        self.is_semidefinite = self.is_symmetric and bool(
            lowest > self.clear or (self.is_singular and lowest >= -self.noise / 16)
        )
        self.is_no_covariance = bool(lowest < -self.clear)

    def relative(self, smallest: float) -> float:
        """The relative error allowed in a result that divides by a singular value this small."""
        return self.rtol + self.noise / smallest

    def compare_operator(self, what: str, found: Operator, expected: Any, tolerance: float) -> None:
        """The entries, and the products with a vector from either side, which may each take their own route."""
        self.compare(what, found.to_dense(), expected, tolerance)
        x, y = self.probe(expected.shape[1]), self.probe(len(expected))
        self.compare(f"{what} @ x", found @ x, expected @ x, tolerance)
        self.compare(f"the transpose of {what}", y @ found, y @ expected, tolerance)
