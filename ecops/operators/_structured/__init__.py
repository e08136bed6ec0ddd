"""A base plus terms as an operator: closed-form spectra, the engine's factors, and the choice among them."""

from ecops.operators._structured._conditional import conditional
from ecops.operators._structured._route import Structured
from ecops.operators._structured._shared import Layout
from ecops.operators._structured._sparse_sum import sparse_sum
from ecops.operators._structured._tangents import Tangent, parts_of, tangent
