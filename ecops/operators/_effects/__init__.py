"""The engine: one plan of elimination, its cross-products and their factors; closed-form spectra."""

from ecops.operators._effects._condensed import Condensed
from ecops.operators._effects._cross_products import CrossProducts
from ecops.operators._effects._factors import Factor, FixedFactor, RandomFactor
from ecops.operators._effects._projection import Projection
from ecops.operators._effects._structured import Structured
