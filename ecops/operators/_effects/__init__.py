"""The engine: one plan of elimination, its cross-products and their factors; closed-form spectra."""

from ecops.operators._effects._cross_products import Evaluation, Moments
from ecops.operators._effects._plan import Geometry, absent
from ecops.operators._effects._projection import Projection
from ecops.operators._effects._structured import Structured
