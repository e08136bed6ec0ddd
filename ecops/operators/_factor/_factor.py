"""The factor of a form, and the one loop that chooses it and checks its accuracy.

A form is an operator such as a base plus terms. It lists its strategies in order of preference. Each strategy makes a
plan, which is a `Factor` that has not been computed. `factorise` computes these in turn, until one keeps its digits.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Memo, SizeError, StructureError, generic_vectors, no_rule, once, tolerances
from ecops.operators._core import Alias, Identity, LazyAlias, Operator, congruent
from ecops.operators._kinds import PowerOf


class Factor(Memo):
    """One way to invert a form. Making it decides the plan, and `compute` begins the arithmetic.

    Attributes:
        precision: An expression for the inverse, once it is computed.
        is_stable: Whether its formulas cannot lose digits, so that it needs no probe.
        is_covariance: Whether it shows that the form is positive definite. The whitener is then probed too.
        has_exact_logdet: Whether the determinant keeps its digits even if the inverse does not.
    """

    precision: Operator
    is_stable = is_covariance = has_exact_logdet = False

    def explain(self) -> str:
        """The plan, in words."""
        raise NotImplementedError

    def compute(self) -> None:
        """Raises `LinAlgError` if the form is singular, and `StructureError` if a part of it lacks a rule."""

    def inverse(self, form: Operator) -> Operator:
        """The inverse, which knows that its own inverse is `form`."""
        return WrittenInverse(form, self)

    def logdet(self) -> float:
        raise NotImplementedError

    def whitener(self) -> Operator:
        raise NotImplementedError

    def trace_with(self, other: Operator) -> float | None:
        """tr(Ω⁻¹·`other`), if the factor holds it already."""
        return None

    def equations(self) -> Any:
        """The `MixedEquations`, if they are sparse. They give traces that no product would."""
        return None


class Inverse(PowerOf):
    """The inverse of a form, by its factor."""

    def __init__(self, form: Operator, factor: Factor) -> None:
        super().__init__(form, -1.0)
        self.factor = factor


class WrittenInverse(Inverse, LazyAlias):
    """An inverse whose expression the rules may multiply out."""

    def _write_out(self) -> Operator:
        return self.factor.precision


# A strategy is given the form, and the reason why those before it have failed. It returns None if it does not apply.
Strategy = Callable[[Any, Exception | None], Factor | None]


class Factorised(Alias):
    """A form: an expression whose inverse, determinant and whitener are those of its factor."""

    _strategies: Sequence[Strategy]

    def _is_regular(self) -> bool:
        """Whether it is positive definite by its very form."""
        return False

    def _norm(self) -> float:
        """About the norm that it would have if nothing in it cancelled, which is what rounding is relative to."""
        return self._magnitude()

    @once
    def _factor(self) -> Factor:
        return factorise(self)

    def _rewritten(self) -> None:
        """It has rules of its own."""

    def _inverse(self) -> Operator:
        return self._factor().inverse(self._twin())

    def _pinv(self) -> Operator:
        return self._inverse()

    def _logdet(self) -> float:
        try:
            return self._factor().logdet()
        except LinAlgError:
            if self._is_regular():  # a factor that breaks down must not pass for a determinant of zero
                raise inaccurate(self) from None
            return -np.inf

    def _whitener(self) -> Operator:
        return self._factor().whitener()

    def _explain_inverse(self) -> str:
        plans = (strategy(self, None) for strategy in self._strategies)
        return next(plan for plan in plans if plan is not None).explain()


def factorise(form: Factorised) -> Factor:
    """The first factor that is stable, or passes the probe.

    If there is none, it raises `LinAlgError` for a singular form, and `StructureError` for any other.
    """
    is_covariance = False
    failure: Exception | None = None
    with np.errstate(all="ignore"):  # a plan that breaks down fails its probe
        for strategy in form._strategies:
            try:
                if (factor := strategy(form, failure)) is None:
                    continue
                is_covariance |= factor.is_covariance
                factor.compute()
                if factor.is_stable:
                    return factor
                whitener = factor.whitener() if is_covariance else None
                # The steps for an asymmetric form can lose far more digits than its condition would explain.
                may_be_singular = form.symmetric and not (is_covariance or form._is_regular())
                if is_accurate(form, factor.inverse(form), form._norm(), whitener, may_be_singular):
                    return factor
                failure = inaccurate(form)
            except SizeError:
                raise
            except (LinAlgError, StructureError) as error:
                # That a later strategy lacks a rule says less about the form than the first failure did.
                if failure is None or not isinstance(error, StructureError):
                    failure = error
    try:
        raise failure or inaccurate(form)
    finally:
        del failure  # its traceback holds this frame, and that cycle would keep the form alive


class AccuracyError(StructureError):
    """A strategy applies, but it has failed its probe."""


def inaccurate(operator: Operator) -> AccuracyError:
    reason = "the formulas for its structure lose too many digits on these numbers"
    return AccuracyError(*no_rule("an accurate inverse", operator, reason).args)


def has_lost_digits(form: Factorised, failure: Exception | None) -> bool:
    """Whether rounding is to blame for the failure, as it is if a positive definite form has seemed singular."""
    return isinstance(failure, AccuracyError) or (isinstance(failure, LinAlgError) and form._is_regular())


def refined(strategy: Strategy) -> Strategy:
    """The strategy that refines the factor of another on its residual, once digits have been lost."""

    def refine(form: Factorised, failure: Exception | None) -> Factor | None:
        with suppress(LinAlgError, StructureError):
            if has_lost_digits(form, failure) and (rough := strategy(form, failure)):
                rough.compute()
                return _Refined(form._twin(), rough)
        return None

    return refine


class _Refined(Factor):
    """A factor that has failed its probe, after Newton's steps P ← P + P(I − AP) and W ← (3I − WAW′)W/2.

    Each step squares the error. The determinant and the traces cannot be refined, so they stand only if the error of
    the rough factor is within n times the bound.
    """

    is_stable = True  # every step is probed here

    def __init__(self, form: Factorised, rough: Factor) -> None:
        self.rough, self.rough_inverse = rough, rough.inverse(form)
        self.form, self.norm = form, form._norm()
        A, identity = form._expression, Identity(form.shape[0])
        self.precision = self._iterated(self.rough_inverse, lambda P: P + P @ (identity - A @ P), self._passes)

    def _passes(self, P: Operator, W: Operator | None = None, slack: float = 1.0) -> bool:
        return is_accurate(self.form, P, slack * self.norm, W, may_be_singular=False)

    @once
    def _is_close(self) -> bool:
        return self._passes(self.rough_inverse, slack=self.form.shape[0])

    def _iterated(self, X: Operator, step: Callable[[Operator], Operator], is_done: Callable[..., bool]) -> Operator:
        for _ in range(2):
            if is_done(X := step(X)):
                return X
        raise inaccurate(self.form)

    def inverse(self, form: Operator) -> Operator:
        return _RefinedInverse(form, self)

    def logdet(self) -> float:
        if not (self.rough.has_exact_logdet or self._is_close()):
            raise inaccurate(self.form)
        return self.rough.logdet()

    def whitener(self) -> Operator:
        is_whitener = partial(self._passes, self.precision)
        if is_whitener(rough := self.rough.whitener()):
            return rough
        A, identity = self.form._expression, Identity(self.form.shape[0])
        return self._iterated(rough, lambda W: (1.5 * identity - 0.5 * congruent(W, A)) @ W, is_whitener)

    def equations(self) -> Any:
        equations = self.rough.equations()
        return equations if equations and self._is_close() else None


class _RefinedInverse(Inverse):
    """It hides its expression, since multiplied out that would cancel."""

    factor: _Refined

    def _apply(self, X: Array) -> Array:
        return self.factor.precision._apply(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self.factor.precision._apply_transpose(X)

    def _diagonal(self) -> Array:
        """The unrefined one, if its error is spread too thinly to show in the entries that are tried."""
        diagonal, size = self.factor.rough_inverse._diagonal(), self.shape[0]
        rows = np.unique([diagonal.argmin(), diagonal.argmax(), *np.linspace(0, size - 1, 6).astype(int)])
        errors = self._apply(1.0 * (np.arange(size)[:, None] == rows))[rows].diagonal() - diagonal[rows]
        if np.abs(errors).max() > tolerances.GROWTH * tolerances.EPS * self.factor.norm * self._magnitude() ** 2:
            raise inaccurate(self._original)
        return diagonal


def is_accurate(
    A: Operator, inverse: Operator, size: float, whitener: Operator | None = None, may_be_singular: bool = True
) -> bool:
    """Whether the error on two probes is a modest multiple of ε times the condition number, ‖A⁻¹‖·`size`.

    A `whitener` is judged too. If A `may_be_singular`, and is so to rounding, `LinAlgError` is raised.
    """
    x = generic_vectors(A.shape[0], 2)
    with np.errstate(all="ignore"):
        y = inverse._apply(x)
        residual = A._apply(y) - x
        again, error = np.hsplit(inverse._apply(np.hstack([y, residual])), 2)
        top_x, top_y, top_error = _top(x), _top(y), _top(error)
        condition = size * max(top_y / top_x, _top(again) / top_y)
        allowed = tolerances.GROWTH * tolerances.EPS * condition
        if whitener is None and allowed > 1 and top_error > tolerances.EVEN * top_y:
            if may_be_singular:
                raise LinAlgError("the operator is singular to rounding; pinv() gives its pseudo-inverse")
            return False
        if not top_error <= allowed * top_y:
            return False
        if top_error * np.sqrt(len(x)) > allowed * top_y:
            # An error in one direction shows √n times more clearly on that direction than on a random one.
            worst = error / top_error
            solved = inverse._apply(worst)
            if not _top(inverse._apply(A._apply(solved) - worst)) <= 10 * allowed * top_y / top_x:
                return False
        # An inverse that has lost a direction altogether does not see its own error, but these do.
        if whitener is None:
            return bool(_top(residual) <= allowed * np.sqrt(condition) * top_x)
        whitened = whitener._apply(A._apply(whitener._apply_transpose(x))) - x
        squared = whitener._apply_transpose(whitener._apply(x)) - y
        return bool(_top(whitened) <= allowed * top_x and _top(squared) <= allowed * top_y)


def is_same(A: Operator, B: Operator, size: float) -> bool:
    """Whether two operators agree on two probes, but for rounding in numbers of this size."""
    x = generic_vectors(A.shape[1], 2)
    return bool(_top(A._apply(x) - B._apply(x)) <= tolerances.GROWTH * tolerances.EPS * size * _top(x))


def _top(X: Array) -> np.float64:
    return np.abs(X).max()
