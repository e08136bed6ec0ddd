"""Structured linear algebra: exact, composable `scipy.sparse.linalg.LinearOperator` objects."""

from ecops._numerics import StructureError
from ecops.operators import _factor  # it registers its rules with the core
from ecops.operators._core import (
    Alias,
    Identity,
    Operator,
    Product,
    Scaled,
    Sum,
    congruent,
    total,
    unit_columns,
    unscaled,
)
from ecops.operators._eigen import Eigenspace
from ecops.operators._engine import (
    Condensed,
    CoreFactor,
    CrossProducts,
    EffectsFactor,
    FixedFactor,
    Layout,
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
    Patterns,
    Permutation,
    Selector,
    SharedBlocks,
    SmallBlocks,
    StateSpace,
    VStack,
    Woodbury,
    as_operator,
    operator_or_array,
    pattern_batches,
    shifts_and_weights,
    side_by_side,
    solve_patterns,
)
from ecops.operators._rules import (
    Form,
    Tangent,
    Term,
    merged,
    parts_of,
    scaled_blocks,
    stored,
    summands,
    tangent,
    without_row_scales,
)
from ecops.operators._scipy import is_pydata_sparse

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
