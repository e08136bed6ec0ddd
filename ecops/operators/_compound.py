"""What sums and products share: they find their rules in their normal form."""

from ecops import operators as algebra
from ecops._types import Array
from ecops.operators._base import Operator
from ecops.operators._eigen import Eigen
from ecops.operators._limits import no_rule
from ecops.operators._memo import once


class Compound(Operator):
    """An expression that is rewritten, on first need, as one operator with rules of its own."""

    @once
    def _rewritten(self) -> Operator | None:
        return algebra._normal_form.rewrite(self)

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
        return algebra.as_operator(self._rewritten_for("the inverse")._inverse())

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
