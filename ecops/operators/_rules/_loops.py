"""Expressions that are built in a loop: thousands deep, with the same parts used again and again, or large powers."""

from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import matrix_power

from ecops._numerics import Array, SizeError, StructureError, no_rule, thresholds, tolerances
from ecops.operators._core import Identity, Operator, Product, Scaled, Sum, Transposed, product, rules, total, unscaled
from ecops.operators._kinds import Dense, Formed, PowerOf, Sparse
from ecops.operators._rules._normal_form import rewritten
from ecops.operators._rules._terms import Multiple, Term, TermSum, summands

# An operator to multiply by, or a sign of a sum: "(", "+" or ")".
_Step = Operator | str


def simplified(operator: Operator) -> Operator:
    """The same matrix as an expression that is shallow, and visits no part very often."""
    operator = _gathered(operator)
    (depth, size), parts = operator._depth_and_size(), _distinct(operator)
    is_chain = isinstance(unscaled(operator)[1], Product) and size <= thresholds.MOST_FACTORS // 256
    if depth <= thresholds.DEPTH // 2 and (is_chain or size <= 8 * len(parts)):
        return operator
    if any(isinstance(part, Sequenced) for part in parts):
        return Sequenced(operator)
    with suppress(StructureError):
        form = rewritten(operator)
        form = Dense(form.to_dense()) if isinstance(form, Formed) else form
        form = Sparse(form.matrix) if isinstance(form, Sparse) else form
        # Terms that nearly cancel would grow from step to step, and their rounding with them.
        if isinstance(form, TermSum) and sum(map(Term.norm, form.terms)) > tolerances.GROWTH * form._magnitude():
            form = None
        if form is not None and form._depth_and_size()[0] <= thresholds.DEPTH // 2 and form._depth_and_size()[1] < size:
            return form
    if max(operator.shape) <= thresholds.LINKED_ROWS:
        return Dense(operator.to_dense())
    return Sparse.of(operator) or Sequenced(operator)


def _distinct(operator: Operator) -> list[Operator]:
    seen, waiting = {id(operator): operator}, [operator]
    while waiting:
        new = {id(child): child for child in waiting.pop()._children() if id(child) not in seen}
        seen |= new
        waiting += new.values()
    return list(seen.values())


def _gathered(operator: Operator) -> Operator:
    """One flat sum, with one multiple of each distinct part; or a product that repeats itself as a power."""
    scale, inner = unscaled(operator)
    if isinstance(inner, Product):
        factors = inner.factors
        periods = (p for p in range(1, len(factors) + 1) if len(factors) % p == 0)
        period = next(p for p in periods if factors[p:] == factors[: len(factors) - p])
        times = len(factors) // period
        return scale * product(factors[:period]) ** times if times > thresholds.LOW_POWER else operator
    gathered: dict[int, Multiple] = {}
    for multiple, part in summands(operator):
        key = 0 if isinstance(part, Identity) else id(part)
        gathered[key] = (multiple + gathered.get(key, (0.0, part))[0], part)
    return total([multiple * part for multiple, part in gathered.values()])


class Sequenced(Operator):
    """Sums and products of any depth, as a flat list of steps.

    It has products; and a diagonal and a trace, while the expression is shallow enough to keep.
    """

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.shape, operator.symmetric)
        self._steps = _steps(operator)
        hidden = [part._depth for part in _distinct(operator) if isinstance(part, Sequenced)]
        self._depth: int = operator._depth_and_size()[0] + max(hidden, default=0)
        self._source = operator if self._depth <= 4 * thresholds.DEPTH else None

    def _expansion(self) -> Operator | None:
        return self._source

    def _apply(self, X: Array) -> Array:
        return _run(self._steps, X)

    def _apply_transpose(self, X: Array) -> Array:
        return _run(_transposed(self._steps), X)

    def _label(self) -> str:
        return f"Sums and products in {len(self._steps):,} steps,"


def _steps(operator: Operator) -> list[_Step]:
    if isinstance(operator, Sequenced):
        return operator._steps
    if isinstance(operator, Transposed):
        return _transposed(_steps(operator.inner))
    if isinstance(operator, Scaled):
        return [*_steps(operator.inner), operator.factor * Identity(operator.shape[0])]
    if isinstance(operator, Product):
        steps = [step for factor in reversed(operator.factors) for step in _steps(factor)]
    elif isinstance(operator, Sum):
        steps = ["(", *[step for summand in operator.summands for step in ("+", *_steps(summand))][1:], ")"]
    else:
        return [operator]
    if len(steps) > thresholds.MOST_FACTORS:
        raise SizeError(
            f"one product with this expression would take {len(steps):,} steps, as it uses its parts again and again. "
            "Write it with powers, or make it dense with as_operator(A.to_dense()) as you go"
        )
    return steps


def _transposed(steps: list[_Step]) -> list[_Step]:
    return [{"(": ")", ")": "("}.get(step, step) if isinstance(step, str) else step.T for step in reversed(steps)]


def _run(steps: list[_Step], X: Array) -> Array:
    sums: list[tuple[Array, Array | float]] = []  # for each open sum: what it multiplies, and its value so far
    for step in steps:
        if isinstance(step, Operator):
            X = step._apply(X)
        elif step == "(":
            sums.append((X, 0.0))
        elif step == "+":
            start, value = sums[-1]
            sums[-1], X = (start, value + X), start
        else:
            X = sums.pop()[1] + X
    return X


def whole_power(A: Operator, times: int) -> Operator:
    """A large power: by repeated squaring if the squares take no more room than A, and otherwise by products."""
    if A._is_dense() or isinstance(unscaled(A)[1]._rewritten(), Formed):
        return Dense(np.linalg.matrix_power(A.to_dense(), times))
    if (matrix := A._if_sparse()) is not None:
        if np.diff(matrix.indptr).max() <= 1:
            return Sparse(matrix_power(matrix, times).tocsr())
        if blocks := Sparse(matrix.copy())._as_small_blocks():
            return blocks._map(lambda stack: np.linalg.matrix_power(stack, times))
    return _Repeated(A, times)


class _Repeated(PowerOf):
    """A^m, by m products."""

    def _apply(self, X: Array) -> Array:
        for _ in range(int(self._gamma)):
            X, last = self._original._apply(X), X
            if np.array_equal(X, last):  # zero, or the limit of a Markov chain
                break
        return X

    def _apply_transpose(self, X: Array) -> Array:
        return _Repeated(self._original.T, self._gamma)._apply(X)

    def _power(self, gamma: float) -> Operator:
        if gamma != round(gamma) and self._gamma % 2 == 0 and not self._original._is_definite():
            raise no_rule(f"the power {gamma}", self, "its base is not known to be positive definite")
        return super()._power(gamma)


rules.simplified = simplified
rules.whole_power = whole_power
