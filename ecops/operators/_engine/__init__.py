"""The engine: one plan of elimination, its cross-products and their factors."""

from ecops.operators._engine._between import beside, block_diagonal_csr
from ecops.operators._engine._condensed_rows import Condensed
from ecops.operators._engine._cross_products import CrossProducts, EffectsFactor, FixedFactor, RandomFactor
from ecops.operators._engine._layout import Layout
from ecops.operators._engine._plan import Order, Plan, first_effect, predicted_pattern
from ecops.operators._engine._projection import Projection
from ecops.operators._engine._schur import Cores, Roots
from ecops.operators._engine._sums import Sums
from ecops.operators._engine._varying_cores import CoreFactor
