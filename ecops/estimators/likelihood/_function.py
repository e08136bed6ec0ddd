"""The evaluator of any function from θ to Ω. It looks at the parts of Ω, and takes the cheapest factor that suits."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, StructureError, constant, generic_vectors, memo_of, part_of_job, thresholds
from ecops.covariance import checked_symmetric
from ecops.estimators.likelihood._by_pattern import Unsuited
from ecops.estimators.likelihood._evaluation import (
    Differences,
    Evaluation,
    Evaluator,
    Root,
    RowsFactor,
    SumsFactor,
    concatenated,
    passes,
    recall,
    spaced_units,
)
from ecops.estimators.likelihood._pattern_leaves import PatternEvaluator, pattern_evaluator
from ecops.operators import (
    Diagonal,
    Form,
    Layout,
    Operator,
    StateSpace,
    Sums,
    Tangent,
    congruent,
    parts_of,
    tangent,
    unscaled,
    without_row_scales,
)

# Terms may appear as their variances leave zero. A function that keeps bringing new ones has no structure to reuse.
_MOST_LAYOUTS = 8
_NUDGE = 1e-3


class FunctionEvaluator(Evaluator):
    """Where Ω is σ²B plus terms on the same columns, the rows are read once for each B: I, or a process."""

    def __init__(self, function: Callable[[Array], Any], H: Array | Operator, rows: Integers | None = None) -> None:
        """With `rows`, it reads only those, and takes no Ω that needs a factor on the rows."""
        self._function, self._H = function, constant(H) if isinstance(H, np.ndarray) else H
        self._size, self.rows = H.shape[0], rows
        self._layouts_left = _MOST_LAYOUTS * isinstance(H, np.ndarray)
        self._is_surveyed = isinstance(H, Operator) and H.shape[1] > thresholds.PATTERN_EFFECTS  # too wide to form
        self._layout = Layout()
        self._reading: Any = None
        self._sums: list[tuple[Any, Sums]] = []
        self._by_pattern: PatternEvaluator | None = None
        self._last: RowsFactor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(FunctionEvaluator(self._function, self._H))

    def through(self, change: Callable[[Callable[[Array], Any], Array], Any]) -> FunctionEvaluator:
        """The evaluator of `change(function, theta)`, in which terms cancel and so leave more rounding."""
        evaluator = FunctionEvaluator(partial(change, self._function), self._H)
        evaluator.is_rough = True
        return evaluator

    def subsample(self) -> FunctionEvaluator | None:
        """That of evenly spaced units, if the rows are many and are read for each θ."""
        units = self._by_pattern.units if self._by_pattern else self._layout.links
        rows = None if units is None else spaced_units(units)
        return None if rows is None else FunctionEvaluator(self._function, self._H, rows)

    def forget(self) -> None:
        if self._by_pattern:
            self._by_pattern.forget()
        if self._layout.links:
            self._reading, self._sums, self._layouts_left = None, [], _MOST_LAYOUTS
        self._last = None
        memo_of(self._H)._memo.clear()

    def at(self, thetas: Array) -> Evaluation:
        self._survey(thetas[0])
        if found := self._ask_patterns(PatternEvaluator.at, thetas):
            return found
        omegas = [self._omega(theta) for theta in thetas]
        forms = [parts_of(omega) for omega in omegas]
        with suppress(LinAlgError):  # a sum with a negative term may still be a covariance
            if factor := self._on_sums(forms):
                return factor.evaluation
        if len(thetas) > 1:
            return concatenated(self.at(theta[None]) for theta in thetas)
        return self._on_rows(omegas[0], forms[0]).evaluation

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        self._survey(thetas[0])
        return concatenated(
            self._ask_patterns(PatternEvaluator.slopes, theta[None], differences, root, with_moves)
            or self._slopes(theta, differences, root, with_moves)
            for theta in thetas
        )

    def square_traces(self, theta: Array, differences: Differences, k: int) -> Array:
        if (found := self._ask_patterns(PatternEvaluator.square_traces, theta, differences, k)) is not None:
            return found
        form = parts_of(omega := self._omega(theta))
        return self._on_rows(omega, form).square_traces(self.tangents(theta, form, differences), k)

    def curvature(self, theta: Array, differences: Differences, root: Root) -> tuple[Array, Array] | None:
        self._survey(theta)
        return self._ask_patterns(PatternEvaluator.curvature, theta, differences, root)

    def linearised(self, theta: Array, differences: Differences) -> tuple[Array | Operator, Operator, list[Operator]]:
        """H, Ω, and the operator Ω̇ in each direction."""
        tangents = self.tangents(theta, parts_of(omega := self._omega(theta)), differences)
        return self._H, omega, [change.operator(self._size) for change in tangents]

    def _ask_patterns(self, method: Callable[..., Any], *arguments: Any) -> Any:
        self.has_curvature = False
        with suppress(Unsuited), part_of_job(self._size, 0):
            if self._by_pattern is not None:
                found = method(self._by_pattern, *arguments)
                self.cost, self.has_curvature = self._by_pattern.cost, True
                return found
        return None

    def _omega(self, theta: Array) -> Operator:
        return _checked(self._function, self._size, theta)

    def _survey(self, theta: Array) -> None:
        """Find, once, whether the units share a matrix, and which parameters move a process."""
        if self._is_surveyed:
            return
        omega_at, size = partial(_checked, self._function, self._size), self._size
        moves = _NUDGE * (np.abs(theta) + _NUDGE) * (1 + np.abs(generic_vectors(len(theta), 1)[:, 0]))

        def beside(move: Array) -> Array:
            for sign in (1, -1):
                with suppress(ValueError, ArithmeticError):
                    omega_at(theta + sign * move)
                    return theta + sign * move
            return theta

        self._by_pattern, self._is_surveyed = pattern_evaluator(omega_at, self._H, theta, beside(moves)), True
        if self._by_pattern:
            self._by_pattern.rows = self.rows
        form = Form() if self._by_pattern or not self._layouts_left else parts_of(omega_at(theta))
        if len(form.others) == 1 and isinstance(process := without_row_scales(form.others[0])[2], StateSpace):
            base = _scale_and_base(form, size)[1]
            bases = (_scale_and_base(parts_of(omega_at(beside(move))), size)[1] for move in np.diag(moves))
            moving = np.array([not _is_same(base, other) for other in bases])
            if moving.sum() <= thresholds.DIFFERENCED_PARAMETERS:
                self._layout, self.is_differenced = Layout(links=process.path.series), moving

    def tangents(self, theta: Array, form: Form, differences: Differences) -> list[Tangent]:
        """Ω̇ in each direction, from differences of the parts of Ω."""
        return [
            tangent([form, *(parts_of(self._omega(other)) for other in line)], differences.weights)
            for line in differences.around(theta)
        ]

    def _slopes(self, theta: Array, differences: Differences, root: Root, with_moves: bool) -> Evaluation:
        form = parts_of(omega := self._omega(theta))
        tangents = self.tangents(theta, form, differences)
        changes = [change.parts for change in tangents]
        if not any(change.changing or change.by_row for change in tangents):
            with suppress(LinAlgError):
                if sums := self._on_sums([form], changes):
                    return sums.slopes(*self._scales_and_cores(changes), root, with_moves)
        elif self.is_differenced is None:
            self._layouts_left = 0
        factor = self._on_rows(omega, form)
        traces = [factor.trace(change) for change in tangents]
        for j, line in enumerate(differences.around(theta)):
            if traces[j] is None:
                self.is_rough |= self.is_differenced is None
                traces[j] = float(differences.weights @ [self._omega(other).logdet() - factor.logdet for other in line])
        return factor.slopes(tangents, np.array(traces), root, with_moves)

    def _on_sums(self, forms: list[Form], changes: list[Form] | None = None) -> SumsFactor | None:
        """The factor of these forms, if one reading of the rows serves them all, and their `changes`."""
        layout, size = self._layout, self._size
        if not self._layouts_left:
            return None
        base = _scale_and_base(forms[0], size)[1]
        if base and not (layout.links and base._row_links().refines(layout.links)):
            return None
        for form in [*forms, *(changes or ())]:
            is_still = form is not forms[0] and changes and not (form.others or form.has_diagonal)
            wider = layout.including(form) if is_still or _is_same(base, _scale_and_base(form, size)[1]) else None
            if wider is None:
                return None
            layout = wider
        if layout is not self._layout or (layout.links and self._layouts_left == _MOST_LAYOUTS):
            assert isinstance(self._H, np.ndarray)
            self._layout, self._reading, self._sums = layout, layout.read(self._H, self.rows), []
            self._layouts_left -= 1
        if (reading := self._reading) is None:
            return None
        sums = recall(
            self._sums, base, _is_same, lambda: layout.sums(reading, self._at_rows(base)), passes(self.is_differenced)
        )
        self.cost = thresholds.CALL_COST + sums.cost
        return SumsFactor(sums, *self._scales_and_cores(forms), layout.counts)

    def _at_rows(self, base: Operator | None) -> Operator | None:
        if base is None or self.rows is None:
            return base
        _, D, process = without_row_scales(base)
        if not isinstance(process, StateSpace):
            raise StructureError("a subsample needs a process")
        part = process.principal_part(self.rows)
        return part if D is None else congruent(Diagonal(D._entries[self.rows]), part)

    def _scales_and_cores(self, forms: list[Form]) -> tuple[Array, list[Array]]:
        cores = [np.array(stack) for stack in zip(*map(self._layout.cores, forms), strict=True)]
        return np.array([_scale_and_base(form, self._size)[0] for form in forms]), cores

    def _on_rows(self, omega: Operator, form: Form) -> RowsFactor:
        if self.rows is not None:
            raise StructureError("a subsample has no factor on the rows")
        self.cost = 4 * thresholds.CALL_COST + 100.0 * self._size * self._H.shape[1]
        if (last := self._last) is None or not last.omega._equals(omega):
            self._last = last = None  # its memory is free before the next one takes any
            self._last = last = RowsFactor(omega, form, self._H)
        return last

    def explain(self, theta: Array) -> str:
        if found := self._ask_patterns(lambda patterns: patterns.explain(theta)):
            return found
        self._last = None
        differences = Differences(np.diag(np.abs(theta) + _NUDGE), 2.0**-20, 2)
        with suppress(ValueError):  # only the changes show whether the terms keep their columns
            if self.is_differenced is None:
                self._slopes(theta, differences, lambda gram: gram, False)
        text = super().explain(theta)
        if (rows := self._last) is None:
            return text
        return (
            "The rows are read a few times for each theta.\nOne factor gives the score, with differences of the parts "
            f"of Omega{' and of its determinant' * self.is_rough}.\nA step costs about {self.cost:.0e} "
            f"multiplications, and a solve for each parameter. The inverse: {rows.omega._explain_inverse()}"
        )


def _checked(function: Callable[[Array], Any], size: int, theta: Array) -> Operator:
    return checked_symmetric("covariance(theta)", function(theta.copy()), size)


def _scale_and_base(form: Form, size: int) -> tuple[float, Operator | None]:
    """σ² and B, for the part σ²B that is no term. None stands for I."""
    if not form.others and not np.ptp(form.diagonal):
        return float(np.ravel(form.diagonal)[0]), None
    if len(form.others) == 1 and not form.has_diagonal:
        return unscaled(form.others[0])
    return 1.0, Tangent(form._replace(terms=()), [], []).operator(size)


def _is_same(one: Operator | None, other: Operator | None) -> bool:
    return one is other or bool(one and other and one._equals(other))
