"""Sparse symmetric matrices: their pattern, its ordering and analysis, and the factor with its selected inverse."""

from ecops._numerics.sparse._factor import SparseFactor
from ecops._numerics.sparse._pattern import Pattern, product_entries, structural_product
