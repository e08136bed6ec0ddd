"""The engine: one plan of elimination, its cross-products and their factors."""

from ecops.operators._effects._condensed import Condensed
from ecops.operators._effects._core_factor import CoreFactor
from ecops.operators._effects._cross_products import CrossProducts
from ecops.operators._effects._factors import Factor, FixedFactor, RandomFactor
from ecops.operators._effects._layout import as_csr
from ecops.operators._effects._plan import Plan, first_effect, predicted_pattern
from ecops.operators._effects._projection import Projection
from ecops.operators._effects._roots import Roots, block_diagonal_csr
from ecops.operators._effects._schur import Cores
from ecops.operators._effects._sums import Sums
