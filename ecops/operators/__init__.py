"""Structured linear algebra: exact, composable `scipy.sparse.linalg.LinearOperator` objects."""

from ecops._numerics import StructureError
from ecops.operators._core import (
    Alias,
    Eigenspace,
    Identity,
    Operator,
    Product,
    Scaled,
    Sum,
    congruent,
    is_pydata_sparse,
    total,
    unit_columns,
    unscaled,
)
from ecops.operators._effects import (
    Condensed,
    CoreFactor,
    CrossProducts,
    Factor,
    FixedFactor,
    Projection,
    RandomFactor,
    Sums,
)
from ecops.operators._kinds import (
    BlockDiagonal,
    Diagonal,
    Householder,
    HStack,
    Kronecker,
    KroneckerSum,
    LowRank,
    Path,
    Permutation,
    Selector,
    SmallBlocks,
    StateSpace,
    VStack,
    Woodbury,
    as_operator,
    magnitude,
    operator_or_array,
    shifts_and_weights,
    side_by_side,
)
from ecops.operators._picture import plot_operator
from ecops.operators._rewrite import Form, stored
from ecops.operators._structured import Layout, Tangent, parts_of, tangent

__all__ = [
    "BlockDiagonal",
    "Condensed",
    "CrossProducts",
    "Diagonal",
    "Eigenspace",
    "FixedFactor",
    "HStack",
    "Identity",
    "Kronecker",
    "KroneckerSum",
    "LowRank",
    "Operator",
    "Permutation",
    "Projection",
    "RandomFactor",
    "Selector",
    "StructureError",
    "VStack",
    "Woodbury",
    "as_operator",
]
