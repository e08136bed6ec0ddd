"""From an expression to a base plus terms U·C·U′; Gram matrices; traces."""

from ecops.operators._rewrite._accuracy import AccuracyError, Formed, inaccurate, is_accurate, is_same
from ecops.operators._rewrite._columns import as_selectors, levelwise_core, sparse_budget, stored
from ecops.operators._rewrite._depth import Sequenced, simplified
from ecops.operators._rewrite._gram import cross_product, gram
from ecops.operators._rewrite._images import lies_off
from ecops.operators._rewrite._normal_form import Form, normal_form, rewritten, summands
from ecops.operators._rewrite._principal import picked_rows
from ecops.operators._rewrite._terms import Term, TermSum, diagonal_term, joined, merged, repeated, thin
from ecops.operators._rewrite._traces import product_diagonal, product_trace
