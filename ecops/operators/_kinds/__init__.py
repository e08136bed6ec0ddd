"""The kinds of operator, with a module for each family of them."""

from ecops.operators._kinds._blocks import (
    BlockDiagonal,
    HStack,
    Kronecker,
    KroneckerSum,
    OperatorBlocks,
    VStack,
    side_by_side,
)
from ecops.operators._kinds._convert import Foreign, as_operator, operator_or_array
from ecops.operators._kinds._dense import Dense, Formed, SmallBlocks, block_diagonal, eigenvectors
from ecops.operators._kinds._diagonal import Diagonal, diagonal_operator, diagonalised
from ecops.operators._kinds._low_rank import Householder, LowRank, Woodbury
from ecops.operators._kinds._power import PowerOf, rational_power, shifts_and_weights
from ecops.operators._kinds._selector import Permutation, Selector, as_csr, picked_rows, principal_part
from ecops.operators._kinds._shared_blocks import Patterns, SharedBlocks, pattern_batches, solve_patterns
from ecops.operators._kinds._sparse import FactorInverse, Sparse, SparseInverse
from ecops.operators._kinds._state_space import Path, Precision, StateSpace
