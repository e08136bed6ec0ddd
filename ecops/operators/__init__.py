"""Structured linear algebra: exact, composable `scipy.sparse.linalg.LinearOperator` objects."""

# `Operator` reaches these through the package when it is used, since they derive from it.
from ecops.operators import _gram, _kronecker, _normal_form, _product, _scaled, _structured, _sum, _traces, _transposed  # noqa: F401
from ecops.operators._base import Operator
from ecops.operators._block_diagonal import BlockDiagonal
from ecops.operators._convert import as_operator
from ecops.operators._diagonal import Diagonal, Identity
from ecops.operators._eigen import Eigenspace
from ecops.operators._kronecker import Kronecker, KroneckerSum
from ecops.operators._limits import StructureError
from ecops.operators._low_rank import LowRank, Woodbury
from ecops.operators._projection import Projection
from ecops.operators._selector import Permutation, Selector
from ecops.operators._stack import HStack

__all__ = [
    "BlockDiagonal",
    "Diagonal",
    "Eigenspace",
    "HStack",
    "Identity",
    "Kronecker",
    "KroneckerSum",
    "LowRank",
    "Operator",
    "Permutation",
    "Projection",
    "Selector",
    "StructureError",
    "Woodbury",
    "as_operator",
]
