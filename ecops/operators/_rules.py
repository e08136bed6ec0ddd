"""What `Operator` takes from the operators that derive from it."""

from ecops.operators._core import Identity, LazyProjector, Operator, Transposed, product, scaled, total
from ecops.operators._kinds import Selector, SmallBlocks, WholePower, as_operator, diagonal_operator
from ecops.operators._rewrite import TermSum, gram, product_diagonal, product_trace, rewritten, simplified
from ecops.operators._structured import Structured, conditional, sparse_sum

__all__ = [
    "Identity",
    "LazyProjector",
    "Selector",
    "SmallBlocks",
    "Transposed",
    "WholePower",
    "as_operator",
    "conditional",
    "diagonal_operator",
    "gram",
    "product",
    "product_diagonal",
    "product_trace",
    "rewrite",
    "scaled",
    "simplified",
    "total",
]


def rewrite(operator: Operator) -> Operator | None:
    """The same matrix as one operator with rules of its own, if there is one. A sum of terms goes to the engine."""
    form = sparse_sum(operator) or rewritten(operator)
    return Structured(form.base, form.terms) if type(form) is TermSum else form
