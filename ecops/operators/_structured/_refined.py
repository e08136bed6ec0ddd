"""An inverse that has lost some digits, refined on its residual until it has them all."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, once, tolerances
from ecops.operators._core import Alias, Identity, Operator, congruent
from ecops.operators._kinds import PowerOf, magnitude
from ecops.operators._rewrite import inaccurate, is_accurate


class Refined(Alias):
    """A sum whose elimination has failed its probe. `size` is its norm if nothing cancelled.

    Newton's steps P ← P + P(I − AP) and W ← (3I − WAW′)W/2 square the error. The determinant cannot be refined. It
    stands if the term has rank one, as nothing is then subtracted, or if the error is within n times the bound.
    """

    def __init__(self, whole: Operator, found: Any, size: float, is_rank_one: bool) -> None:
        super().__init__(whole)
        self._found, self._size, self._is_rank_one = found, size, is_rank_one
        self._rough, identity = found.inverse(whole), Identity(whole.shape[0])
        self._precision = self._iterated(self._rough, lambda P: P + P @ (identity - whole @ P), self._is_inverse)

    def _is_inverse(self, P: Operator, slack: float = 1.0) -> bool:
        try:
            return is_accurate(self._expression, P, slack * self._size)
        except LinAlgError:
            return False

    @once
    def _is_close(self) -> bool:
        return self._is_inverse(self._rough, slack=self.shape[0])

    def _iterated(
        self, start: Operator, step: Callable[[Operator], Operator], is_done: Callable[[Operator], bool]
    ) -> Operator:
        for _ in range(2):
            if is_done(start := step(start)):
                return start
        raise inaccurate(self._expression)

    def _inverse(self) -> Operator:
        return _Inverse(self._twin(), -1.0)

    def _logdet(self) -> float:
        if not (self._is_rank_one or self._is_close()):
            raise inaccurate(self._expression)
        return self._found.logdet()

    def _whitener(self) -> Operator:
        A, rough = self._expression, self._found.whitener()
        if is_accurate(A, self._precision, self._size, rough):
            return rough
        return self._iterated(
            rough,
            lambda W: (1.5 * Identity(A.shape[0]) - 0.5 * congruent(W, A)) @ W,
            lambda W: is_accurate(A, self._precision, self._size, W),
        )


class _Inverse(PowerOf):
    """It hides its expression, since multiplied out that would cancel."""

    _original: Refined

    def _apply(self, X: Array) -> Array:
        return self._original._precision._apply(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self._original._precision._apply_transpose(X)

    def _equations(self) -> Any:
        """Traces, like the determinant, are those of the unrefined one."""
        equations = self._original._rough._equations()
        return equations if equations and self._original._is_close() else None

    def _diagonal(self) -> Array:
        """The unrefined one, if its error is spread too thinly to show in the entries that are tried."""
        diagonal, size = self._original._rough._diagonal(), self.shape[0]
        rows = np.unique([diagonal.argmin(), diagonal.argmax(), *np.linspace(0, size - 1, 6).astype(int)])
        errors = self._apply(1.0 * (np.arange(size)[:, None] == rows))[rows].diagonal() - diagonal[rows]
        if np.abs(errors).max() > tolerances.GROWTH * tolerances.EPS * self._original._size * magnitude(self) ** 2:
            raise inaccurate(self._original)
        return diagonal
