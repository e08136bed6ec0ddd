"""Expressions that are built in a loop: thousands deep, or with the same parts used again and again."""

from contextlib import suppress
from typing import Any

from ecops._numerics import Array, SizeError, StructureError, thresholds, tolerances
from ecops.operators._core import Identity, Operator, Product, Scaled, Sum, Transposed, product, rules, total, unscaled
from ecops.operators._kinds import Dense, Formed, Sparse, magnitude
from ecops.operators._rules._normal_form import rewritten
from ecops.operators._rules._terms import TermSum, sparse_budget

_MULTIPLY, _COPY, _SWAP, _ADD = range(4)
_Step = tuple[int, Any]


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
        if isinstance(form, TermSum) and sum(term.norm() for term in form.terms) > tolerances.GROWTH * magnitude(form):
            form = None
        if form is not None and form._depth_and_size()[0] <= thresholds.DEPTH // 2 and form._depth_and_size()[1] < size:
            return form
    if max(operator.shape) <= thresholds.LINKED_ROWS:
        return Dense(operator.to_dense())
    matrix = operator._sparse(sparse_budget(max(operator.shape)))
    return Sequenced(operator) if matrix is None else Sparse(matrix)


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
        period = next(
            p
            for p in range(1, len(factors) + 1)
            if len(factors) % p == 0 and factors[p:] == factors[: len(factors) - p]
        )
        times = len(factors) // period
        return scale * product(factors[:period]) ** times if times > thresholds.LOW_POWER else operator
    multiples: dict[int, float] = {}
    parts, waiting = {}, [(1.0, operator)]
    while waiting:
        outer, part = waiting.pop()
        inner_scale, part = unscaled(part)
        if isinstance(part, Sum):
            waiting += [(outer * inner_scale, summand) for summand in reversed(part.summands)]
        else:
            key = 0 if isinstance(part, Identity) else id(part)
            parts[key], multiples[key] = part, multiples.get(key, 0.0) + outer * inner_scale
    return total([multiples[key] * part for key, part in parts.items()])


class Sequenced(Operator):
    """Sums and products of any depth, as a list of steps on a stack of arrays.

    It has products; and a diagonal and a trace, while the expression is shallow enough to keep.
    """

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.shape, operator.symmetric)
        self._steps = [_steps(operator, transpose) for transpose in (False, True)]
        hidden = [part._depth for part in _distinct(operator) if isinstance(part, Sequenced)]
        self._depth: int = operator._depth_and_size()[0] + max(hidden, default=0)
        self._source = operator if self._depth <= 4 * thresholds.DEPTH else None

    def _expansion(self) -> Operator | None:
        return self._source

    def _diagonal(self) -> Array:
        return super()._diagonal() if self._source is None else self._source._diagonal()

    def _trace(self) -> float:
        return super()._trace() if self._source is None else self._source._trace()

    def _apply(self, X: Array) -> Array:
        return _run(self._steps[0], X)

    def _apply_transpose(self, X: Array) -> Array:
        return _run(self._steps[1], X)

    def _label(self) -> str:
        return f"Sums and products in {len(self._steps[0]):,} steps,"


def _steps(operator: Operator, transpose: bool) -> list[_Step]:
    steps: list[_Step]
    if isinstance(operator, Sequenced):
        return operator._steps[transpose]
    if isinstance(operator, Transposed):
        return _steps(operator.inner, not transpose)
    if isinstance(operator, Scaled):
        size = operator.shape[transpose]
        return [*_steps(operator.inner, transpose), (_MULTIPLY, (operator.factor * Identity(size))._apply)]
    if isinstance(operator, Product):
        steps = [step for factor in operator.factors[:: 1 if transpose else -1] for step in _steps(factor, transpose)]
    elif isinstance(operator, Sum):
        first, *others = (_steps(summand, transpose) for summand in operator.summands)
        steps = [(_COPY, None)] * len(others) + first
        steps += [step for other in others for step in ((_SWAP, None), *other, (_ADD, None))]
    else:
        return [(_MULTIPLY, operator._apply_transpose if transpose else operator._apply)]
    if len(steps) > thresholds.MOST_FACTORS:
        raise SizeError(
            f"one product with this expression would take {len(steps):,} steps, as it uses its parts again and again. "
            "Write it with powers, or make it dense with as_operator(A.to_dense()) as you go"
        )
    return steps


def _run(steps: list[_Step], X: Array) -> Array:
    stack = [X]
    for kind, multiply in steps:
        if kind == _MULTIPLY:
            stack.append(multiply(stack.pop()))
        elif kind == _COPY:
            stack.append(stack[-1])
        elif kind == _SWAP:
            stack[-2:] = stack[-1], stack[-2]
        else:
            stack.append(stack.pop() + stack.pop())
    return stack[0]


rules.simplified = simplified
