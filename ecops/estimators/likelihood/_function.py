"""The evaluator of any function from θ to Ω. It looks at the parts of Ω, and takes the cheapest factor that suits."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import is_
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import (
    Array,
    Integers,
    StructureError,
    constant,
    generic_vectors,
    memo_of,
    part_of_job,
    thresholds,
    tolerances,
)
from ecops.covariance import checked_symmetric
from ecops.estimators._regression import regress
from ecops.estimators.likelihood._by_pattern import Unsuited
from ecops.estimators.likelihood._evaluation import (
    Differences,
    Evaluation,
    Evaluator,
    LinearEvaluator,
    Root,
    RowsFactor,
    SumsFactor,
    concatenated,
    passes,
    recall,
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

    def __init__(self, function: Callable[[Array], Any], H: Array | Operator) -> None:
        self._function, self._H = function, constant(H) if isinstance(H, np.ndarray) else H
        self._size = H.shape[0]
        self._rows: Integers | None = None  # those of Ω that H has, in a subsample
        self._layouts_left = _MOST_LAYOUTS * isinstance(H, np.ndarray)
        self._is_surveyed = isinstance(H, Operator) and H.shape[1] > thresholds.PATTERN_EFFECTS  # too wide to form
        self._layout = Layout()
        self._readings: list[tuple[Layout, Any]] = []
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

    def subsample(self) -> tuple[FunctionEvaluator, int, int] | None:
        """Evenly spaced units, if they are a small share of all. It takes no Ω that needs a factor on the rows."""
        units = self._by_pattern.units if self._by_pattern else self._layout.links
        if units is None or self._rows is not None:
            return None
        every = max(min(self._size // thresholds.SUBSAMPLE_ROWS, units.n_levels // thresholds.SUBSAMPLE_UNITS), 1)
        rows = np.flatnonzero((np.arange(units.n_levels) % every == 0)[units.codes])
        if every < 3 or len(rows) - units.n_levels // every < thresholds.SUBSAMPLE_UNITS:
            return None
        H = self._H[rows] @ np.eye(self._H.shape[1])
        few = FunctionEvaluator(self._function, H := regress(H).columns.of(H))  # a rare dummy may be zero there
        few._size, few._rows, few._layout, few.is_differenced = self._size, rows, self._layout, self.is_differenced
        few._is_surveyed, few._by_pattern = True, self._by_pattern and self._by_pattern.at_rows(rows, H)
        return few, len(H), H.shape[1] - 1

    def as_linear(self, theta: Array, directions: Array) -> Evaluator:
        """The slopes of σ² and the cores come from a step in each direction, and must explain their values too."""
        self._survey(theta)
        of_process = np.zeros(len(theta), dtype=bool) if self.is_differenced is None else self.is_differenced
        steps = directions[:, ~(of_process @ (directions != 0))].T / 2
        if self._by_pattern or not self._layouts_left or not len(steps):
            return self
        inside = theta + np.abs(np.sin(generic_vectors(len(steps), 1)[:, 0])) @ steps
        try:
            forms = [parts_of(self._omega(inside))]
            for step in steps:
                forms.append(parts_of(self._omega(inside + step)))
                if (layout := self._wider(forms)) is None:
                    return self
        except (ValueError, ArithmeticError):
            return self
        assert layout is not None
        is_moved, slopes = steps.any(axis=0), []
        scales, cores = self._leaves(layout, forms)
        for leaf in (scales, *cores):
            values, slope = leaf.reshape(len(leaf), -1), np.zeros((len(theta), leaf[0].size))
            slope[is_moved] = np.linalg.solve(steps[:, is_moved], values[1:] - values[0])
            noise = 1e3 * tolerances.SHORT_SUM * np.abs(values).max(axis=0)
            slope[np.abs(slope * inside[:, None]) < noise] = 0.0
            if (np.abs(inside @ slope - values[0]) > noise).any():
                return self
            slopes.append(slope.reshape(-1, *leaf.shape[1:]))
        return _Linear(self, inside, slopes) if self._adopt(layout) else self

    def forget(self) -> None:
        if self._by_pattern:
            self._by_pattern.forget()
        if self._layout.links:
            self._readings, self._sums = [], []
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
        """Find, once, whether the units share a matrix, and which parameters move a process.

        A process of many parameters is read as the matrix that it gives, whose gradient takes one sweep.
        """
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
        form = Form() if self._by_pattern or not self._layouts_left else parts_of(omega_at(theta))
        if len(form.others) == 1 and isinstance(process := without_row_scales(form.others[0])[2], StateSpace):
            base = _scale_and_base(form, size)[1]
            bases = (_scale_and_base(parts_of(omega_at(beside(move))), size)[1] for move in np.diag(moves))
            moving = np.array([not _is_same(base, other) for other in bases])
            if moving.sum() <= thresholds.DIFFERENCED_PARAMETERS:
                self._layout, self.is_differenced = Layout(links=process.path.series), moving
            elif process.as_shared:
                self._by_pattern = PatternEvaluator(omega_at, self._H, process.as_shared().patterns)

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
                    return sums.slopes(*self._leaves(self._layout, changes), root, with_moves)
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
        if not self._layouts_left or not self._adopt(self._wider(forms, changes)):
            return None
        sums = self._sums_under(_scale_and_base(forms[0], self._size)[1], passes(self.is_differenced))
        return SumsFactor(sums, *self._leaves(self._layout, forms), self._layout.counts)

    def _wider(self, forms: list[Form], changes: list[Form] | None = None) -> Layout | None:
        """The layout that holds their terms too. There is none unless they share a B that the layout allows."""
        layout: Layout | None = self._layout
        base, links = _scale_and_base(forms[0], self._size)[1], self._layout.links
        if base and not (links and base._row_links().refines(links)):
            return None
        for form in [*forms, *(changes or ())]:
            is_still = form is not forms[0] and changes and not (form.others or form.has_diagonal)
            if not (layout and (is_still or _is_same(base, _scale_and_base(form, self._size)[1]))):
                return None
            layout = layout.including(form)
        return layout

    def _adopt(self, layout: Layout | None) -> bool:
        """Whether the rows can be read for it."""
        if layout and layout is not self._layout:
            self._layout, self._sums, self._layouts_left = layout, [], self._layouts_left - 1
        return bool(layout and self._reading())

    def _reading(self) -> Any:
        assert isinstance(self._H, np.ndarray)
        return recall(self._readings, self._layout, is_, partial(self._layout.read, self._H, self._rows), 1)

    def _sums_under(self, base: Operator | None, most: int) -> Sums:
        """The `most` recent are kept, without what is as long as the rows."""

        def read() -> Sums:
            sums = self._layout.sums(self._reading(), self._at_rows(base))
            return replace(sums, plan=None, data=None, parts_logdet=sums.base_logdet) if base else sums

        sums = recall(self._sums, base, _is_same, read, most)
        self.cost = thresholds.CALL_COST + sums.cost
        return sums

    def _at_rows(self, base: Operator | None) -> Operator | None:
        if base is None or self._rows is None:
            return base
        _, D, process = without_row_scales(base)
        if not isinstance(process, StateSpace):
            raise StructureError("a subsample needs a process")
        part = process.principal_part(self._rows)
        return part if D is None else congruent(Diagonal(D._entries[self._rows]), part)

    def _leaves(self, layout: Layout, forms: list[Form]) -> tuple[Array, list[Array]]:
        cores = [np.array(stack) for stack in zip(*map(layout.cores, forms), strict=True)]
        return np.array([_scale_and_base(form, self._size)[0] for form in forms]), cores

    def _on_rows(self, omega: Operator, form: Form) -> RowsFactor:
        if self._rows is not None:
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


class _Linear(LinearEvaluator):
    """A function's σ² and cores as θ times their `slopes`. The function is called only for a new process."""

    def __init__(self, source: FunctionEvaluator, inside: Array, slopes: list[Array]) -> None:
        self._source, self._inside, self._slopes = source, inside, slopes
        self.is_differenced, self.counts = source.is_differenced, source._layout.counts
        self._sums: list[tuple[Array, Sums]] = []

    def sums_at(self, theta: Array) -> Sums:
        source, of_process = self._source, self.is_differenced
        theta = self._inside if of_process is None else np.where(of_process, theta, self._inside)

        def read() -> Sums:
            return source._sums_under(_scale_and_base(parts_of(source._omega(theta)), source._size)[1], 1)

        sums = recall(self._sums, theta, np.array_equal, read, passes(of_process))
        self.cost = sums.cost
        return sums

    def changes(self, directions: Array) -> tuple[Array, list[Array]]:
        scales, *cores = (np.tensordot(directions, slope, 1) for slope in self._slopes)
        return scales, cores

    def as_written(self) -> Evaluator:
        return self._source

    def subsample(self) -> tuple[Evaluator, int, int] | None:
        few = self._source.subsample()
        if few is None or not few[0]._reading():
            return None
        return _Linear(few[0], self._inside, self._slopes), *few[1:]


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
