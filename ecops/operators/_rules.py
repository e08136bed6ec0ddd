"""What `Operator` takes from the operators that derive from it."""

from ecops.operators._core import Identity, Operator, Transposed, product, scaled, total
from ecops.operators._effects import Structured
from ecops.operators._kinds import Selector, as_operator, diagonal_operator
from ecops.operators._rewrite import TermSum, gram, product_diagonal, product_trace, rewritten

__all__ = [
    "Identity",
    "Selector",
    "Transposed",
    "as_operator",
    "diagonal_operator",
    "gram",
    "product",
    "product_diagonal",
    "product_trace",
    "rewrite",
    "scaled",
    "total",
]


def rewrite(operator: Operator) -> Operator | None:
    """The same matrix as one operator with rules of its own, if there is one. A sum of terms goes to the engine."""
    form = rewritten(operator)
    return Structured(form.base, form.terms) if isinstance(form, TermSum) else form
