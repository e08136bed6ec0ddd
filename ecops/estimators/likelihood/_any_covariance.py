"""The maximum for a covariance of which nothing is known but its values.

Around the search, this finds out by trial what a model would declare: which parameters scale Ω, which are absorbed by
X, which are nearly collinear, and which must not be negative.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ecops._numerics import Array, Mask, generic_vectors, tolerances
from ecops.covariance import Space
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._inference import Maximum
from ecops.estimators.likelihood._optimiser import LocalMaximum, expand, off_plateau, optimise, optimise_holding
from ecops.estimators.likelihood._parametrisation import Centring, Point
from ecops.estimators.likelihood._search import Search, at_best_scale
from ecops.operators import Operator, StateSpace, parts_of, without_row_scales

# Up to this many parameters are tried one at a time.
_FEW = 6


def maximise(
    deviance: Deviance, space: Space, theta: Array, given: Mask, is_unbounded: Callable[[Array], bool]
) -> Maximum:
    """The nearest maximum to θ, once its entries that are not `given` have their best values.

    Where the likelihood `is_unbounded`, only rounding has ended the optimisation, and nothing higher is sought.
    """
    deviance = replace(deviance, recent=[])
    may_be_collinear = space.is_free.any() and not space.is_variance.all()
    if (differenced := deviance.evaluator.is_differenced) is not None:
        may_be_collinear &= differenced.sum() > 1
    local = expand(deviance, Point.at(space, theta), by_average=True) if may_be_collinear else None
    scalars = np.ix_(*[space.is_free & ~space.in_matrix] * 2)
    is_weak = local and (np.linalg.eigvalsh(local.hessian[scalars]) < tolerances.WEAKLY_IDENTIFIED).any()
    if not (local and is_weak) or (centring := Centring.at(deviance, local.point)) is None:
        return maximum_as_written(deviance, space, theta, given, is_unbounded)
    centred, centred_space = centring.centred(deviance)
    maximum = maximum_as_written(centred, centred_space, theta, given, lambda phi: is_unbounded(centring(phi)))
    centred.evaluator.forget()
    if not maximum.converged:  # a bound that centring has made slanted may be in the way
        bounded = maximum_as_written(deviance, space, theta, given, is_unbounded)
        if bounded.point.on_boundary[centring.follows].any():
            return bounded
    return replace(maximum, centring=centring)


def maximum_as_written(
    deviance: Deviance, space: Space, theta: Array, given: Mask, is_unbounded: Callable[[Array], bool] | None = None
) -> Maximum:
    """`maximise`, but with no centring."""
    if (is_absorbed := _absorbed(deviance, space, theta)).any():
        without = np.where(is_absorbed & space.is_variance, np.clip(0.0, space.low, space.high), theta)
        theta = without if deviance.value(without) < np.inf else theta
        space = space.holding(is_absorbed, theta)
    maximum = Maximum.at(deviance, _onto_bounds(deviance, _local_maximum(deviance, space, theta, given)))
    for _ in range(3):
        if not maximum.is_flat.any() or (is_unbounded and is_unbounded(maximum.point.theta)):
            break
        if (higher := off_plateau(deviance, maximum.found, maximum.has_no_error)) is None:
            break
        maximum = Maximum.at(deviance, _onto_bounds(deviance, higher))
    return replace(maximum, is_flat=maximum.is_flat | is_absorbed)


def fits_rounding(omega: Operator, y: Array) -> bool:
    """Whether errors as small as the rounding of y would count in r′Ω⁻¹r. Then the likelihood is unbounded."""
    form, least = parts_of(omega), tolerances.NEAR_ZERO
    if len(y) * (tolerances.EPS * np.abs(y).max()) ** 2 < least * np.min(form.diagonal):
        return False
    roots = generic_vectors(int(len(y) ** 0.5) + 1, 2)  # their products are far cheaper than a draw for each row
    errors = tolerances.EPS * y * np.outer(*roots.T).ravel()[: len(y)]
    # Effects only make it smaller, and a process alone is cheap to ask.
    processes = [part for part in form.others if isinstance(without_row_scales(part)[2], StateSpace)]
    return all(errors @ (A.inv() @ errors) > least for A in [*processes, omega])


def _local_maximum(deviance: Deviance, space: Space, theta: Array, given: Mask) -> LocalMaximum:
    scaling = _scaling(deviance, space, theta)
    space, signed = _with_signs(replace(space, scaling=scaling), theta)
    linear = deviance.as_linear(theta, Point.at(signed, theta).directions)
    profiled = linear.profiled(bool(scaling.any()))
    if given.all():
        found = Search(profiled, signed).nearest(theta)
    elif not given.any():
        found = Search(profiled, signed).highest(theta)
    else:
        partial = linear if (given & scaling).any() else profiled
        theta = at_best_scale(partial, Search(partial, signed.holding(given, theta)).highest(theta).point).theta
        found = optimise(profiled, Point.at(signed, theta))
    point = at_best_scale(profiled, found.point)
    # A bound other than zero does not scale with Ω, so it may have held the profiled search where it should not.
    is_bound = any(((end <= space.low) & (end != 0))[scaling].any() for end in (found.theta, point.theta))
    # That Ω scales, or is linear, was seen only near the start.
    is_assumed = scaling.any() or linear.evaluator is not deviance.evaluator
    if is_assumed and (is_bound or not abs(deviance.value(point.theta) - found.deviance) <= tolerances.SAME_DEVIANCE):
        found = optimise(deviance, point if deviance.value(point.theta) < np.inf else Point.at(signed, theta))
    else:
        found = found._replace(point=point)
    found = _beyond_signs(deviance, found, space)
    if space.kinds is not None:
        return found
    space = found.point.space  # at zero, any plain parameter has passed for a variance
    return found.on(replace(space, is_variance=space.is_variance & ((theta > 0) | (space.low >= 0))))


def _absorbed(deviance: Deviance, space: Space, theta: Array) -> Mask:
    """The parameters that change Ω only within the span of X, as a year's variance beside year dummies.

    REML does not depend on them, and their derivatives are rounding that would pass for a slope.
    """
    found = np.zeros(len(theta), dtype=bool)
    if not deviance.reml:
        return found
    gram, logdet = deviance.gram_and_logdet(theta)
    scale = deviance.best_scale(gram)  # so that neither part of the deviance drowns the other
    is_suspect = ~space.in_matrix & space.is_free
    if (of_process := deviance.evaluator.is_differenced) is not None:
        is_suspect &= ~of_process
    if is_suspect.sum() > _FEW and (local := expand(deviance.profiled(), Point.at(space, theta), by_average=True)):
        is_suspect &= local.hessian.diagonal() < tolerances.WEAKLY_IDENTIFIED
    scalars = np.flatnonzero(is_suspect).tolist()
    for at in [*space.matrices, *(slice(j, j + 1) for j in scalars)]:
        for factor in (0.5, 1e6, 1e12):
            moved = theta.copy()
            moved[at] += factor * (theta[at] if theta[at].any() else space.start[at] + (not space.start[at].any()))
            with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                other, other_logdet = deviance.gram_and_logdet(moved.clip(space.low, space.high))
                change = abs(deviance.of(other / scale, other_logdet) - deviance.of(gram / scale, logdet))
                if change > 100 * deviance.noise or abs(other_logdet - logdet) > 0.1:
                    found[at] = change <= 100 * deviance.noise
                    break
    return found


def _scaling(deviance: Deviance, space: Space, theta: Array) -> Mask:
    """The parameters that, times c, give c·Ω. If there are such, the search can profile the scale out."""
    unbounded, positions = (space.high == np.inf) & space.is_free, np.arange(len(theta))

    def candidates() -> Iterator[Mask]:
        yield space.is_variance & unbounded
        if space.kinds is None and unbounded.any():
            yield unbounded
            if (local := expand(deviance, Point.at(space, theta), by_average=True)) is not None:
                # By Euler's theorem Ω = Σ θⱼΩ̇ⱼ over those parameters, so regress Ω·a on the Ω̇ⱼa.
                found = deviance.average(theta, directions := local.point.directions)
                assert found.squares is not None
                weights = directions @ np.linalg.lstsq(found.hessian, found.squares, tolerances.FLAT)[0]
                yield unbounded & (np.abs(weights - theta) <= tolerances.NEAR_ZERO * np.abs(theta))
            if len(theta) <= _FEW:  # beside the variances, one other positive number, such as a range
                yield from unbounded & (positions[:, None] != positions)
        for at in space.places.values():
            if space.is_variance[at].all() and unbounded[at].all():
                yield np.isin(positions, positions[at])

    gram, logdet = deviance.gram_and_logdet(theta)
    tried = set()
    for scaling in candidates():
        if theta[scaling].any() and scaling.tobytes() not in tried:
            tried.add(scaling.tobytes())
            with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                other, other_logdet = deviance.gram_and_logdet(np.where(scaling, 4 * theta, theta))
                scales_logdet = abs(other_logdet - logdet - deviance.n_obs * np.log(4)) < 100 * deviance.noise
                if scales_logdet and np.allclose(4 * other.diagonal(), gram.diagonal(), tolerances.NULL_PIVOT, 0):
                    return scaling
    return np.zeros(len(theta), dtype=bool)


def _with_signs(space: Space, theta: Array) -> tuple[Space, Space]:
    """The space, and one in which plain parameters keep their signs: a variance below zero may lead to a pole."""
    if space.kinds is not None:
        return space, space
    may_be_variance = (space.high == np.inf) & (not space.is_variance.any())  # unless the bounds have named them
    is_kept = (theta >= 0) & (space.low < 0) & (space.scaling if space.scaling.any() else may_be_variance)
    is_variance = space.scaling & (theta >= 0) if space.scaling.any() else space.is_variance
    space = replace(space, is_variance=is_variance)
    return space, replace(space, low=np.where(is_kept, 0.0, space.low))


def _beyond_signs(deviance: Deviance, found: LocalMaximum, space: Space) -> LocalMaximum:
    """Let the parameters change their signs. One that the covariance refuses just below zero has its bound there."""
    point, low = found.point, space.low.copy()
    kept = np.flatnonzero((point.theta == 0) & (point.space.low > low))
    for j in kept:
        if deviance.value(point.theta - tolerances.NEAR_ZERO * point.axes[:, j]) == np.inf:
            low[j] = 0.0
    is_done = not low[kept].any() and (found.converged or (point.space.low == space.low).all())
    found = found.on(replace(space, low=low))
    return found if is_done else optimise(deviance, found.point)


def _onto_bounds(deviance: Deviance, found: LocalMaximum) -> LocalMaximum:
    """Towards ρ = ±1 the likelihood may rise along a curved ridge, whose end the optimiser does not reach."""
    space = found.point.space
    is_near = space.is_correlation & (np.abs(found.theta) > 1 - tolerances.NEAR_ZERO) & ~found.point.on_boundary
    if not is_near.any():
        return found
    theta = np.where(is_near, np.where(found.theta > 0, space.high, space.low), found.theta)
    held = optimise_holding(deviance, space, is_near, theta)
    return held.on(space) if held.deviance < found.deviance + deviance.noise else found
