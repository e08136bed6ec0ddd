"""What sums and products share: they find their rules in their normal form."""

from collections.abc import Sequence

from ecops._numerics import Array, no_rule, once
from ecops.operators._core._eigen import Eigen
from ecops.operators._core._late import rules
from ecops.operators._core._operator import Operator


class Compound(Operator):
    """An expression that is rewritten, on first need, as one operator with rules of its own."""

    @once
    def _rewritten(self) -> Operator | None:
        return rules.rewrite(self)

    def _rewritten_for(self, operation: str) -> Operator:
        rewritten = self._rewritten()
        if rewritten is None:
            raise no_rule(operation, self)
        return rewritten

    def _eigen(self) -> Eigen | None:
        rewritten = self._rewritten()
        return None if rewritten is None else rewritten._eigen()

    def _inverse(self) -> Operator:
        # The hook, not `inv`: an inverse refers to its operator, and a cycle would keep their arrays alive.
        return rules.as_operator(self._rewritten_for("the inverse")._inverse())

    def _pinv(self) -> Operator:
        return self._rewritten_for("the pseudo-inverse")._pinv()

    def _power(self, gamma: float) -> Operator:
        return self._rewritten_for(f"the power {gamma}")._power(gamma)

    def _logdet(self) -> float:
        return self._rewritten_for("the log-determinant")._logdet()

    def _whitener(self) -> Operator:
        return self._rewritten_for("a whitener")._whitener()

    def _root(self) -> Operator:
        return self._rewritten_for("a sample")._root()

    def _shifted(self, shift: Array | float) -> Operator | None:
        rewritten = self._rewritten()
        return rewritten and rewritten._shifted(shift)

    def _bounds(self) -> tuple[float, float]:
        rewritten = self._rewritten()
        return super()._bounds() if rewritten is None else rewritten._bounds()

    def _count_negatives(self) -> int | None:
        rewritten = self._rewritten()
        return None if rewritten is None else rewritten._count_negatives()

    def _high_power(self, times: int) -> Operator | None:
        rewritten = self._rewritten()
        return rewritten and rewritten._high_power(times)

    def _explain_inverse(self) -> str:
        return self._rewritten_for("the inverse")._explain_inverse()


def listed(heading: str, noun: str, parts: Sequence[Operator]) -> str:
    """An explanation, with those of some parts indented under it."""
    texts = list(dict.fromkeys(f"{noun} of order {part.shape[0]:,}: {part._explain_inverse()}" for part in parts))
    return "\n".join([heading, *texts]).replace("\n", "\n  ")
