"""Terms U·C·U′, alone or added to a base."""

from typing import Any

from ecops.operators._core import Alias, Identity, Operator, congruent
from ecops.operators._kinds._convert import as_operator


class LowRank(Alias):
    """U·core·U′, where each is an array or an operator, and the core defaults to I.

    A product costs one with U′, the core and U.

    Examples:
        >>> LowRank([[1.0], [2.0]], [[3.0]]).to_dense()
        array([[ 3.,  6.],
               [ 6., 12.]])
    """

    def __init__(self, U: Any, core: Any = None) -> None:
        self._U = as_operator(U)
        width = self._U.shape[1]
        self._core = Identity(width) if core is None else as_operator(core)
        if self._core.shape != (width, width):
            raise ValueError(f"U has shape {self._U.shape}, so core must have {(width, width)}, not {self._core.shape}")
        super().__init__(congruent(self._U, self._core), self._core.symmetric)

    def _parts(self) -> tuple[Any, ...]:
        return (self._U, self._core)


class Woodbury(Alias):
    """A + U·core·U′, the same as `A + LowRank(U, core)`.

    Its inverse is A⁻¹ − A⁻¹U(I + core·U′A⁻¹U)⁻¹·core·U′A⁻¹, so the core may be singular or zero. For U of width w, that
    costs w products with A⁻¹ and O(w³); a selector costs one pass.

    Examples:
        >>> from ecops.operators import Identity
        >>> Woodbury(Identity(2), [[1.0], [1.0]]).solve([3.0, 3.0])
        array([1., 1.])
    """

    def __init__(self, A: Any, U: Any, core: Any = None) -> None:
        super().__init__(as_operator(A) + LowRank(U, core))

    def _children(self) -> list[Operator]:
        return self._expression._children()
