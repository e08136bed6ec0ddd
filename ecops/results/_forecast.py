"""Best linear predictors of effects and of new rows, with their errors, for Ω = B + Σⱼ UⱼGⱼUⱼ′.

A new row's error is Σ Vⱼbⱼ + v. Its disturbance v is A times those of the sample, plus an innovation. So the error is
A·u + Σ (Vⱼ − AUⱼ)bⱼ plus that innovation, and of these the data leave only the effects b and the innovation uncertain.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement
from operator import add, matmul
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import Array, Integers, Mask, Partition, check_dense, small, thresholds, tolerances
from ecops.covariance import Process, error_components
from ecops.data import Design, Sample
from ecops.operators import Diagonal, Identity, Operator, Projection, Selector, Term, as_operator, parts_of, unscaled
from ecops.panel import Labels, Panel, factorize, in_time_order


class RandomTerm(NamedTuple):
    """The term U·G·U′ of the labels in `column`, where G = L·`precision`⁻¹·L′ for a sparse L.

    Attributes:
        unseen: The covariance of the coefficients of a new level, if all levels share one and are independent.
        slopes: What gives the values of U for new rows.
    """

    column: Hashable
    U: Selector
    L: Any
    precision: Operator
    unseen: Array | None = None
    slopes: Any = None

    @classmethod
    def of(cls, column: Hashable, U: Selector, core: Array, slopes: Any = None) -> RandomTerm:
        """From the diagonal blocks of G, or one that they all equal."""
        size, count = core.shape[1], U.shape[1] // core.shape[1]
        roots = np.broadcast_to(small.transposed(small.root(core).factor), (count, size, size))
        L = scipy.sparse.bsr_array((roots.copy(), np.arange(count), np.arange(count + 1))).tocsr()
        is_shared = count == U.n_levels and (core == core[0]).all()
        return cls(column, U, L, Identity(U.shape[1]), core[0] if is_shared else None, slopes)

    def at(self, sample: Sample, frame: pd.DataFrame, extra: dict[str, Array]) -> tuple[Any, Array]:
        """V, the sparse rows of U for new data; and the variance of the effects whose levels the fit has not seen."""
        codes = sample.recipe.codes(frame, self.column, sample.levels(self.column))
        Z = np.ones((len(frame), 1)) if self.slopes is None else self.slopes.of(extra) @ self.slopes.change
        Z, is_new = np.nan_to_num(Z), codes < 0  # an incomplete row is NaN through its regressors
        if is_new.any() and self.unseen is None:
            raise ValueError(
                f"the new data have a {self.column!r} that the fit has not seen, and its Ω does not say how that level "
                "is distributed; give its covariances to the `forecast` of the estimate"
            )
        V = Selector(np.maximum(codes, 0), self.U.n_levels, Z * ~is_new[:, None])._sparse(np.inf)
        return V, is_new * (0.0 if self.unseen is None else (Z @ self.unseen * Z).sum(axis=1))


def given_errors(base: Operator, terms: Sequence[RandomTerm], loadings: Sequence[Any], H: Array) -> tuple[Array, Array]:
    """The means of Σ Fⱼbⱼ if the errors were each column of H, and its variances, for sparse `loadings` Fⱼ.

    They come from Henderson's mixed-model equations: G·U′Ω⁻¹H would lose its digits where the effects are large.
    """
    order = np.argsort([-term.U.shape[1] for term in terms])
    F = scipy.sparse.hstack([loadings[j] @ terms[j].L for j in order], format="csr")
    terms, precision = [terms[j] for j in order], base.inv()
    solved, blocks = precision @ H, np.empty((len(terms),) * 2, dtype=object)
    sums, means, variances = np.vstack([term.L.T @ (term.U.T @ solved) for term in terms]), 0.0, 0.0
    for (i, one), (j, other) in combinations_with_replacement(enumerate(terms), 2):
        block = one.L.T.tocsr() @ _cross_product(precision, one.U, other.U) @ other.L
        blocks[j, i], blocks[i, j] = block.T.tocsr(), block + one.precision._sparse(np.inf) if i == j else block
    first, width = blocks[0, 0].tobsr((terms[0].U._q,) * 2), terms[0].U.shape[1]
    if len(first.data) > terms[0].U.n_levels:
        equations = scipy.sparse.block_array(blocks)
    else:  # the widest effect's levels are not linked, and eliminating them one by one halves the time
        K = scipy.sparse.bsr_array((small.inverse_and_logdet(first.data)[0], first.indices, first.indptr)).tocsr()
        FK = F[:, :width] @ K
        means, variances = FK @ sums[:width], FK.multiply(F[:, :width]).sum(axis=1)
        if len(terms) == 1:
            return np.asarray(means), np.asarray(variances)
        table = scipy.sparse.hstack(blocks[0, 1:], format="csr")
        check_dense(3 * np.diff(table.indptr)[FK.indices].sum(), "the errors of so many forecasts at once")
        equations = scipy.sparse.block_array(blocks[1:, 1:]) - table.T.tocsr() @ (K @ table)
        F, sums = F[:, width:] - FK @ table, sums[width:] - table.T @ (K @ sums[:width])
    inverse, F = as_operator((equations + equations.T) / 2).inv(), as_operator(F)
    effects = inverse @ sums
    effects += inverse @ (sums - equations @ effects)  # effects that share a constant are ill-conditioned
    return means + F @ effects, variances + (F @ inverse @ F.T).diagonal()


def _cross_product(precision: Operator, U: Selector, V: Selector) -> Any:
    """U′B⁻¹V as a sparse matrix."""
    links = None if precision._is_diagonal else precision._row_partition()
    if precision._is_diagonal or (links is not None and links.refines(U._partition)):
        return scipy.sparse.csr_array(Selector._of(U._partition, precision @ U._values)._cross(V))
    if U.shape[1] > thresholds.THIN and (entries := precision._sparse(thresholds.SPARSE_ENTRIES)) is not None:
        return (U._sparse(np.inf).T @ entries @ V._sparse(np.inf)).tocsr()
    return scipy.sparse.csr_array(precision.gram(U, V))


class OwnEffects:
    """The best linear unbiased predictors of those terms of a user's Ω whose U is one of the design's selectors.

    Attributes:
        is_complete: Whether there are such terms, and no others.
        variance: σ², if the rest of Ω is that over the design's `weights`, or is σ²I; otherwise None.
    """

    def __init__(self, sample: Sample, omega: Operator, resid: Array, vanished: Sequence[Term] = ()) -> None:
        """`vanished` are terms that Ω may have, but lacks where a variance is estimated as zero."""
        self._sample, self._omega, self.resid = sample, omega, resid
        design, form = sample.whole("effects"), parts_of(omega)
        self._terms: list[RandomTerm] = []
        terms = [*form.terms, *(term.with_core(0 * term.core) for term in vanished)]
        for column in design._labels:
            # One effect may be spread over several terms, as in σ²·within + σ₁²·between.
            if on_column := [term for term in terms if term.has_columns([design.selectors[column]])]:
                is_levelwise = all(term.levelwise for term in on_column)
                core = np.array(sum(term.core if is_levelwise else term.full_core() for term in on_column), ndmin=3)
                if small.is_semidefinite(core):
                    self._terms.append(RandomTerm.of(column, on_column[0].selector, core))
                    terms = [term for term in terms if term not in on_column]
        terms = [term for term in terms if term.core.any()]
        others = [other for other in form.others if not self._takes_precision(design, other)]
        has_projection = any(isinstance(unscaled(other)[1], Projection) for other in others)
        if has_projection or not all(term.is_semidefinite for term in terms):
            self._terms = []  # the rest takes away from them, and may be no covariance
        diagonal = [Diagonal(form.diagonal * np.ones(len(resid)))] * bool(form.has_diagonal or not others)
        self._base = reduce(add, [*diagonal, *others, *(term.operator(symmetric=True) for term in terms)])
        self.is_complete = bool(self._terms) and not terms
        self.variance: float | None = None
        self.weights: Hashable = None
        precisions: dict[Hashable, Any] = {} if terms or others else {**design._numbers, None: 1.0}
        for name, weights in precisions.items():
            if np.ptp(variances := form.diagonal * weights) <= tolerances.EQUAL * np.max(variances):
                self.variance, self.weights = float(np.mean(variances)), name

    def _takes_precision(self, design: Design, operand: Operator) -> bool:
        """Whether it is U·Q⁻¹·U′, as for a pedigree."""
        scale, inner = unscaled(operand)
        parts = inner._congruence() if scale > 0 else None
        for column in design._labels:
            if parts and parts[0]._equals(U := design.selectors[column]):
                L = np.sqrt(scale) * scipy.sparse.eye_array(U.shape[1], format="csr")
                self._terms.append(RandomTerm(column, U, L, parts[1].inv()))
                return True
        return False

    def parts(self, design: Design) -> tuple[Operator, list[RandomTerm]]:
        return self._base, self._terms

    @cached_property
    def _predicted(self) -> list[Array]:
        """G·U′Ω⁻¹r for each term."""
        return [it.L @ it.precision.solve(it.L.T @ (it.U.T @ self._omega.solve(self.resid))) for it in self._terms]

    def _by_name(self, of_sum: Callable[[list[Any]], Array]) -> dict[Any, pd.Series]:
        """For each selector that has terms, a function of the Fⱼ with which its effect is Σ Fⱼbⱼ over all the terms."""
        design, found = self._sample.whole("effects"), {}
        for name, column in design._effects().items():
            if any(term.column == column for term in self._terms):
                eye = partial(scipy.sparse.eye_array, len(design.levels[name]), format="csr")
                loadings = [(term.column == column) * eye(term.U.shape[1]) for term in self._terms]
                found[name] = pd.Series(of_sum(loadings), design.levels[name], name=name)
        return found

    @cached_property
    def values(self) -> dict[Any, pd.Series]:
        return self._by_name(lambda loadings: sum(map(matmul, loadings, self._predicted)))

    @cached_property
    def standard_errors(self) -> dict[Any, pd.Series]:
        return self._by_name(lambda F: np.sqrt(given_errors(self._base, self._terms, F, self.resid[:, None])[1]))

    def by_row(self, part: Design) -> Array | float:
        return sum(term.U @ values for term, values in zip(self._terms, self._predicted, strict=True))

    def of_new_rows(self, frame: pd.DataFrame, extra: dict[str, Array]) -> Array | float:
        pairs = zip(self._terms, self._predicted, strict=True)
        return sum(term.at(self._sample, frame, extra)[0] @ values for term, values in pairs)


def serial_regression(design: Design, frame: pd.DataFrame, process: Process) -> tuple[Any, Array]:
    """The sparse regression A of new rows' disturbances on the sample's, and the variance left, in units of σ².

    Units are independent, so one solve serves one new row of each. A row without its labels has the variance NaN.
    """
    panel, is_labelled, cells = _joint_panel(design, frame)
    assert design.panel is not None
    n_obs, (distinct, places) = design.panel.n_obs, np.unique(cells, return_inverse=True)
    units = Partition(panel.unit_codes[distinct], panel.n_units)
    ranks, width = units.ranks(), int(units.counts.max())
    check_dense(3 * panel.n_obs * width, "the links of so many new rows in one unit")
    probes = np.zeros((panel.n_obs, width + 1))
    probes[distinct, ranks], probes[:n_obs, -1] = 1.0, 1.0
    columns, fitted = error_components(panel, errors=process) @ probes, error_components(design.panel, errors=process)
    solved = fitted.solve(columns[:n_obs])
    if not np.allclose(solved[:, -1], 1.0, rtol=0, atol=tolerances.NEAR_ZERO):
        raise ValueError(
            f"the new periods in {design._recipe.time!r} are not whole steps from those of the fit, so its process "
            "does not reach them; fit it with a shorter time_step"
        )
    members = panel.unit_selector[:n_obs]._sparse(np.inf).T.tocsr()
    A, ranks = members[units.codes[places]], ranks[places]
    products, entries = A.copy(), (A.indices, np.repeat(ranks, np.diff(A.indptr)))
    A.data, products.data = solved[entries], solved[entries] * columns[entries]
    left = np.full(len(frame), np.nan)
    left[is_labelled] = columns[cells, ranks] - products.sum(axis=1)
    return scipy.sparse.eye_array(len(frame), format="csr")[:, is_labelled] @ A, left


def _joint_panel(design: Design, frame: pd.DataFrame) -> tuple[Panel, Mask, Integers]:
    """The sample's cells and then the new ones; which rows of `frame` have their labels; and the cells of those."""
    old, recipe, joint = design.panel, design._recipe, []
    assert old is not None
    for name in (recipe.unit, recipe.time):
        known, new = design._labels[name], recipe.labels_in(frame, name)
        levels = known.levels
        if (is_new := (recipe.codes(frame, name, levels) < 0) & (new.codes >= 0)).any():
            levels = in_time_order(factorize(levels.append(new.on(is_new).levels), name)).levels
        joint.append((known.among(levels).codes, new.among(levels).codes, levels))
    (old_units, new_units, units), (old_times, new_times, periods) = joint
    is_labelled, T = (new_units >= 0) & (new_times >= 0), np.int64(len(periods))
    cells, keys = pd.factorize(np.concatenate([old_units * T + old_times, (new_units * T + new_times)[is_labelled]]))
    panel = Panel._of(Labels(keys // T, units), Labels(keys % T, periods), recipe.step)
    if not old._has_waves:  # a third period must not change the step that two have left at 1
        panel._serial_step = 1
    return panel, is_labelled, cells[old.n_obs :]
