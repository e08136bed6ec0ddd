"""The engine: one plan of elimination, its cross-products and their factors."""

from ecops.operators._effects._condensed import Condensed
from ecops.operators._effects._cross_products import CrossProducts
from ecops.operators._effects._factors import Factor, FixedFactor, RandomFactor
from ecops.operators._effects._plan import Plan, first_effect
from ecops.operators._effects._projection import Projection
from ecops.operators._effects._sums import Sums
