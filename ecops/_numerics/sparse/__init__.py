"""Sparse symmetric matrices: their pattern, its ordering and analysis, the factor, and conjugate gradients."""

from ecops._numerics.sparse._factor import SparseFactor
from ecops._numerics.sparse._laplacian import Laplacian
from ecops._numerics.sparse._pattern import Pattern, product_entries
