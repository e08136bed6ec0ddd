"""The evaluator of any function from θ to Ω. It looks at the parts of Ω, and takes the cheapest factor that suits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, StructureError, constant, generic_vectors, memo_of, part_of_job, recall, thresholds
from ecops.covariance import checked_symmetric
from ecops.estimators._regression import regress
from ecops.estimators.likelihood._by_blocks import BlockEvaluator
from ecops.estimators.likelihood._by_sums import LinearEvaluator, SumsFactor, linear_slopes
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, Root, RowsFactor, concatenated
from ecops.estimators.likelihood._narrow_effects import NarrowEvaluator, Unsuited
from ecops.estimators.likelihood._pattern_leaves import PatternEvaluator, SystemEvaluator, pattern_evaluator
from ecops.operators import Form, Layout, Operator, Sums, Tangent, parts_of, scaled_blocks, tangent

# Terms may appear as their variances leave zero. A function that keeps bringing new ones has no structure to reuse.
_MOST_LAYOUTS = 8
_NUDGE = 1e-3


class FunctionEvaluator(Evaluator):
    """Where Ω is σ²B plus terms on the same columns, the rows are read once for each B: I, or a process."""

    def __init__(self, function: Callable[[Array], Any], H: Array | Operator) -> None:
        self._function, self.H = function, constant(H) if isinstance(H, np.ndarray) else H
        self._size, self.layout = H.shape[0], Layout(self.H)
        self.omega = partial(_checked, function, self._size)
        self._layouts_left = _MOST_LAYOUTS * isinstance(H, np.ndarray)
        self._is_surveyed = isinstance(H, Operator) and H.shape[1] > thresholds.PATTERN_EFFECTS  # too wide to form
        self._by_units: NarrowEvaluator | None = None
        self._last: RowsFactor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(FunctionEvaluator(self._function, self.H))

    def through(self, change: Callable[[Callable[[Array], Any], Array], Any]) -> FunctionEvaluator:
        """The evaluator of `change(function, theta)`, in which terms cancel and so leave more rounding."""
        evaluator = FunctionEvaluator(partial(change, self._function), self.H)
        evaluator.is_rough = True
        return evaluator

    def subsample(self) -> tuple[FunctionEvaluator, int, int] | None:
        """Evenly spaced units, if they are a small share of all. It takes no Ω that needs a factor on the rows."""
        patterns = self._by_units if isinstance(self._by_units, PatternEvaluator) else None
        units = patterns.units if patterns else self.layout.units
        if units is None or self.layout.rows is not None:
            return None
        every = max(min(self._size // thresholds.SUBSAMPLE_ROWS, units.n_levels // thresholds.SUBSAMPLE_UNITS), 1)
        rows = np.flatnonzero((np.arange(units.n_levels) % every == 0)[units.codes])
        if every < 3 or len(rows) - units.n_levels // every < thresholds.SUBSAMPLE_UNITS:
            return None
        H = self.H[rows] @ np.eye(self.H.shape[1])
        few = FunctionEvaluator(self._function, H := regress(H).columns.of(H))  # a rare dummy may be zero there
        few.omega, few._size, few.is_differenced = self.omega, self._size, self.is_differenced
        few.layout = Layout(few.H, self.layout.terms, self.layout.links, rows)
        few._is_surveyed, few._by_units = True, patterns and patterns.at_rows(rows, H)
        return few, len(H), H.shape[1] - 1

    def as_linear(self, theta: Array, directions: Array) -> Evaluator:
        """The slopes of σ² and the cores come from a step in each direction, and must explain their values too.

        A core must not move with the process: where its variance is zero, nothing would show that it had.
        """
        self._survey(theta)
        of_process = np.zeros(len(theta), dtype=bool) if self.is_differenced is None else self.is_differenced
        moves_process = of_process @ (directions != 0)
        steps, shift = directions[:, ~moves_process].T / 2, directions @ moves_process / 2
        if self._by_units or not self._layouts_left or not len(steps):
            return self
        inside = theta + np.abs(np.sin(generic_vectors(len(steps), 1)[:, 0])) @ steps
        try:
            form = parts_of(self.omega(inside))
            forms = [form, form._replace(terms=parts_of(self.omega(inside + shift)).terms)]
            for step in steps:
                forms.append(parts_of(self.omega(inside + step)))
                if (layout := self.layout.including(forms)) is None:
                    return self
        except (ValueError, ArithmeticError):
            return self
        assert layout is not None
        scales, cores = layout.leaves(forms)
        slopes: list[Any] = [linear_slopes(leaf, inside, steps) for leaf in (scales, *cores)]
        is_linear = all(slope is not None for slope in slopes)
        return _Linear(self, inside, slopes) if is_linear and self._adopt(layout) else self

    def forget(self) -> None:
        if self._by_units:
            self._by_units.forget()
        self.layout.forget()
        self._last = None
        memo_of(self.H)._memo.clear()

    def at(self, thetas: Array) -> Evaluation:
        if found := self._ask_units("at", thetas):
            return found
        omegas = [self.omega(theta) for theta in thetas]
        forms = [parts_of(omega) for omega in omegas]
        with suppress(LinAlgError):  # a sum with a negative term may still be a covariance
            if factor := self._on_sums(forms):
                return factor.evaluation
        if len(thetas) > 1:
            return concatenated(self.at(theta[None]) for theta in thetas)
        return self._on_rows(omegas[0], forms[0]).evaluation

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        return concatenated(
            self._ask_units("slopes", theta[None], differences, root, with_moves)
            or self._slopes(theta, differences, root, with_moves)
            for theta in thetas
        )

    def square_traces(self, theta: Array, differences: Differences, k: int) -> Array:
        if (found := self._ask_units("square_traces", theta, differences, k)) is not None:
            return found
        omega, form, tangents = self.linearised(theta, differences)
        return self._on_rows(omega, form).square_traces(tangents, k)

    def curvature(self, theta: Array, differences: Differences, root: Root) -> tuple[Evaluation, Array, Array] | None:
        return self._ask_units("curvature", theta, differences, root)

    def linearised(self, theta: Array, differences: Differences) -> tuple[Operator, Form, list[Tangent]]:
        """Ω, its parts, and Ω̇ in each direction from differences of those."""
        form = parts_of(omega := self.omega(theta))
        lines = ([form, *(parts_of(self.omega(other)) for other in line)] for line in differences.around(theta))
        return omega, form, [tangent(forms, differences.weights).by_entries() for forms in lines]

    def _ask_units(self, method: str, theta: Array, *arguments: Any) -> Any:
        """The answer of the evaluator by units, for one θ or a stack. None if there is none that suits."""
        self._survey(np.atleast_2d(theta)[0])
        self.has_curvature = False
        with suppress(Unsuited, StructureError), part_of_job(self._size, 0):
            if self._by_units is not None:
                found = getattr(self._by_units, method)(theta, *arguments)
                self.cost, self.has_curvature = self._by_units.cost, self._by_units.has_curvature
                return found
        return None

    def _survey(self, theta: Array) -> None:
        """Find, once, which factor suits Ω. A start such as S = I hides its structure, so this looks beside it too.

        A process of few parameters goes through its filter, in O(n). Any other is read as the blocks that it gives.
        """
        if self._is_surveyed:
            return
        omega = self.omega(theta)
        moves = _NUDGE * (np.abs(theta) + _NUDGE) * (1 + np.abs(generic_vectors(len(theta), 1)[:, 0]))

        def beside(point: Array, move: Array) -> tuple[Array, Operator]:
            for moved in (point + move, point - move):
                with suppress(ValueError, ArithmeticError):
                    return moved, self.omega(moved)
            return point, self.omega(point)

        (typical, other), self._is_surveyed = beside(theta, moves), True
        with suppress(Unsuited):
            self._by_units = SystemEvaluator(self.omega, self.H, other)
            return
        here, there = parts_of(omega), parts_of(other)
        if self._layouts_left and (series := Layout.series_of(there)):
            nudged = (parts_of(beside(typical, move)[1]) for move in np.diag(moves))
            moving = np.array([not Layout.share_base(there, form) for form in nudged])
            if moving.sum() <= thresholds.DIFFERENCED_PARAMETERS:
                self.layout, self.is_differenced = Layout(self.H, links=series), moving
                return
        self._by_units = pattern_evaluator(self.omega, self.H, here, there)
        if self._by_units is None and there.others:
            units = min((scaled_blocks(part)[2]._row_links() for part in there.others), key=lambda it: it.n_levels)
            if units.n_levels > 1 and units.counts.max() <= thresholds.PATTERN_PERIODS:
                with suppress(Unsuited):
                    self._by_units = BlockEvaluator(self.omega, self.H, units, other)

    def _slopes(self, theta: Array, differences: Differences, root: Root, with_moves: bool) -> Evaluation:
        omega, form, tangents = self.linearised(theta, differences)
        changes = [change.parts for change in tangents]
        if not any(change.changing or change.by_row for change in tangents):
            with suppress(LinAlgError):
                if sums := self._on_sums([form], changes):
                    return sums.slopes(*self.layout.leaves(changes), root, with_moves)
        elif self.is_differenced is None:
            self._layouts_left = 0
        factor = self._on_rows(omega, form)
        traces = [factor.trace(change) for change in tangents]
        for j, line in enumerate(differences.around(theta)):
            if traces[j] is None:
                self.is_rough |= self.is_differenced is None
                traces[j] = float(differences.weights @ [self.omega(other).logdet() - factor.logdet for other in line])
        return factor.slopes(tangents, np.array(traces), root, with_moves)

    def _on_sums(self, forms: list[Form], changes: Sequence[Form] = ()) -> SumsFactor | None:
        """The factor of these forms, if one reading of the rows serves them all, and their `changes`."""
        if not self._layouts_left or not self._adopt(self.layout.including(forms, changes)):
            return None
        sums = self.layout.sums(forms[0], self.passes + 1)  # a fit returns to θ after its Hessian
        self.cost = thresholds.CALL_COST + sums.cost
        return SumsFactor(sums, *self.layout.leaves(forms), self.layout.counts)

    def _adopt(self, layout: Layout | None) -> bool:
        """Whether the rows can be read for it."""
        if layout and layout is not self.layout:
            self.layout, self._layouts_left = layout, self._layouts_left - 1
        return bool(layout and layout.reading)

    def _on_rows(self, omega: Operator, form: Form) -> RowsFactor:
        if self.layout.rows is not None:
            raise StructureError("a subsample has no factor on the rows")
        self.cost = 4 * thresholds.CALL_COST + 100.0 * self._size * self.H.shape[1]
        if (last := self._last) is None or not last.omega._equals(omega):
            self._last = last = None  # its memory is free before the next one takes any
            self._last = last = RowsFactor(omega, form, self.H)
        return last

    def explain(self, theta: Array) -> str:
        if found := self._ask_units("explain", theta):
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


class _Linear(LinearEvaluator):
    """A function's σ² and cores as θ times their `slopes`. The function is called only for a new process."""

    def __init__(self, source: FunctionEvaluator, inside: Array, slopes: list[Array]) -> None:
        self._source, self._inside, self._slopes = source, inside, slopes
        self._layout, self.counts, self.is_differenced = source.layout, source.layout.counts, source.is_differenced
        self._sums: list[tuple[Array, Sums]] = []

    def sums_at(self, theta: Array) -> Sums:
        theta = self._inside if self.is_differenced is None else np.where(self.is_differenced, theta, self._inside)

        def read() -> Sums:  # θ is the key, so that no process stays alive
            return self._layout.sums(parts_of(self._source.omega(theta)), 1)

        sums = recall(self._sums, theta, np.array_equal, read, self.passes)
        self.cost = sums.cost
        return sums

    def changes(self, directions: Array) -> tuple[Array, list[Array]]:
        scales, *cores = (np.tensordot(directions, slope, 1) for slope in self._slopes)
        return scales, cores

    def as_written(self) -> Evaluator:
        return self._source

    def subsample(self) -> tuple[Evaluator, int, int] | None:
        few = self._source.subsample()
        if few is None or not few[0].layout.reading:
            return None
        return _Linear(few[0], self._inside, self._slopes), *few[1:]


def _checked(function: Callable[[Array], Any], size: int, theta: Array) -> Operator:
    return checked_symmetric("covariance(theta)", function(theta.copy()), size)
