"""The likelihood of any function from θ to an operator."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, constant, memo_of, thresholds
from ecops.covariance import checked_symmetric
from ecops.estimators.likelihood._differences import Differences
from ecops.estimators.likelihood._reader import Reader, Root, ScaledFactor, Slopes
from ecops.estimators.likelihood._rows import OnRows
from ecops.operators import Form, Layout, Operator, Sums, Tangent, parts_of, tangent

# Terms may appear as their variances leave zero. A function that keeps bringing new ones has no structure to reuse.
_MOST_LAYOUTS = 8


class FunctionReader(Reader):
    """Where Ω is σ²I plus terms on the same columns, the rows are read once. Any other Ω is used as an operator."""

    def __init__(self, function: Callable[[Array], Any], H: Array | Operator) -> None:
        self._function, self._H = function, constant(H) if isinstance(H, np.ndarray) else H
        self._layout, self._layouts_left = Layout(), _MOST_LAYOUTS * isinstance(H, np.ndarray)
        self._read: tuple[Layout, Sums | None] = self._layout, None
        self._last: OnRows | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(FunctionReader(self._function, self._H))

    def through(self, change: Callable[[Callable[[Array], Any], Array], Any]) -> FunctionReader:
        """The reader of `change(function, point)`, in which terms cancel and so leave more rounding."""
        reader = FunctionReader(partial(change, self._function), self._H)
        reader.is_rough = True
        return reader

    def forget(self) -> None:
        self._last = None
        memo_of(self._H)._memo.clear()

    def _omega(self, point: Array) -> Operator:
        return checked_symmetric("covariance(theta)", self._function(point.copy()), self._H.shape[0])

    def _tangents(self, point: Array, centre: Form, differences: Differences) -> Iterator[Tangent]:
        for line in differences.around(point):
            yield tangent([centre, *(parts_of(self._omega(other)) for other in line)], differences.weights)

    def _shared(self, forms: list[Form]) -> tuple[Layout, Sums] | None:
        """The one reading that serves all these, if there is one."""
        layout: Layout | None = self._layout
        for form in forms:
            if layout is None or not self._layouts_left or (layout := layout.including(form)) is None:
                return None
        assert layout is not None
        if (read := self._read)[0] is not layout:
            assert isinstance(self._H, np.ndarray)
            self._layout, self._layouts_left = layout, self._layouts_left - 1
            self._read = read = layout, layout.read(self._H)
        return None if read[1] is None else (layout, read[1])

    def _factor(self, forms: list[Form], layout: Layout, sums: Sums) -> ScaledFactor:
        cores = [np.array(own) for own in zip(*map(layout.cores, forms), strict=True)]
        factor = ScaledFactor(sums, np.array([np.ravel(form.diagonal)[0] for form in forms]), cores, layout.counts)
        self.cost = thresholds.CALL_COST + sums.cost
        return factor

    def _on_rows(self, omega: Operator) -> OnRows:
        self.cost = 4 * thresholds.CALL_COST + 100.0 * self._H.shape[0] * self._H.shape[1]
        if (last := self._last) is None or not last.omega._equals(omega):
            self._last = last = None  # its memory is free before the next one takes any
            self._last = last = OnRows(omega, self._H)
        return last

    def at(self, points: Array) -> tuple[Array, Array]:
        omegas = [self._omega(point) for point in points]
        forms = [parts_of(omega) for omega in omegas] if self._layouts_left else []
        if forms and (shared := self._shared(forms)):
            with suppress(LinAlgError):  # a sum with a negative term may still be a covariance
                factor = self._factor(forms, *shared)
                return factor.gram, factor.logdet
        if len(points) > 1:
            grams, logdets = zip(*(self.at(point[None]) for point in points), strict=True)
            return np.concatenate(grams), np.concatenate(logdets)
        own = self._on_rows(omegas[0])
        return own.gram[None], np.array([own.logdet])

    def slopes(self, points: Array, differences: Differences, root: Root, with_moves: bool = False) -> Slopes:
        found = [self._slopes(point, differences, root, with_moves) for point in points]
        gram, logdet, gradient = (np.concatenate(field) for field in list(zip(*found, strict=True))[:3])
        return Slopes(gram, logdet, gradient, found[0].moves)

    def _slopes(self, point: Array, differences: Differences, root: Root, with_moves: bool) -> Slopes:
        form = parts_of(omega := self._omega(point))
        tangents = list(self._tangents(point, form, differences))
        changes = [own.parts for own in tangents]
        if any(own.changing for own in tangents):
            self._layouts_left = 0
        if shared := self._shared([form, *changes]):
            with suppress(LinAlgError):
                cores = [np.array(own)[None] for own in zip(*map(shared[0].cores, changes), strict=True)]
                scales = np.array([[np.ravel(change.diagonal)[0] for change in changes]])
                return self._factor([form], *shared).slopes(scales, cores, root, with_moves)
        own = self._on_rows(omega)
        traces = [own.trace(change) for change in tangents]
        for j, line in enumerate(differences.around(point)):
            if traces[j] is None:
                self.is_rough = True
                traces[j] = float(differences.weights @ [self._omega(other).logdet() - own.logdet for other in line])
        return own.slopes(tangents, np.array(traces), root, with_moves)

    def square_traces(self, point: Array, differences: Differences, k: int) -> Array:
        form = parts_of(omega := self._omega(point))
        return self._on_rows(omega).square_traces(list(self._tangents(point, form, differences)), k)
