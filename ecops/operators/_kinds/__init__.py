"""One module for each kind of operator."""

from ecops.operators._kinds._block_diagonal import BlockDiagonal, OperatorBlocks
from ecops.operators._kinds._blocks import Dense, SmallBlocks, block_diagonal
from ecops.operators._kinds._convert import Foreign, as_operator, operator_or_array
from ecops.operators._kinds._diagonal import Diagonal, diagonal_operator
from ecops.operators._kinds._factored import FactorInverse, whitening_core
from ecops.operators._kinds._householder import Householder
from ecops.operators._kinds._kronecker import Kronecker, KroneckerSum
from ecops.operators._kinds._low_rank import LowRank, Woodbury
from ecops.operators._kinds._power import (
    KnownInverse,
    PowerOf,
    WholePower,
    WrittenPower,
    magnitude,
    rational_power,
    shifts_and_weights,
)
from ecops.operators._kinds._selector import Permutation, Selector
from ecops.operators._kinds._sparse import Sparse, SparseInverse
from ecops.operators._kinds._stack import HStack, VStack, side_by_side
from ecops.operators._kinds._state_space import Path, StateSpace
