"""`Operator`, with its sum, product, scaling and transpose, and SciPy's protocol."""

from ecops.operators._core._alias import Alias, LazyAlias, LazyProjector, diagonalised
from ecops.operators._core._compound import Compound, listed
from ecops.operators._core._eigen import Eigen, Eigenspace
from ecops.operators._core._hooks import unit_columns
from ecops.operators._core._identity import Identity
from ecops.operators._core._operator import Operator
from ecops.operators._core._product import Product, congruent, product, sparse_product
from ecops.operators._core._scaled import Scaled, scaled, unscaled
from ecops.operators._core._scipy_contract import is_linear_operator, is_pydata_sparse
from ecops.operators._core._sum import Sum, total
from ecops.operators._core._transposed import Transposed
