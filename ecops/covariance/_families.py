"""Covariances that depend on parameters, and the checks on what they give."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._numerics import Array, StructureError, generic_vectors, tolerances
from ecops.covariance._components import require_panel, with_effects
from ecops.covariance._parameters import Parameter, Space, Variance
from ecops.operators import Identity, Operator, as_operator
from ecops.panel import Panel, effect_names


class Family:
    """A covariance Ω(θ). `family` makes one from a function, and a subclass writes `__call__`.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity
        >>> class Spherical(ecops.Family):
        ...     def __call__(self, theta):
        ...         return theta[0] * Identity(3)
        >>> ecops.maximum_likelihood([1.0, 2.0, 6.0], [1.0, 1.0, 1.0], Spherical(), [1.0]).theta.round(4)
        array([4.6667])
    """

    def __call__(self, theta: Array) -> Operator:
        """Ω(θ)."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(theta)")


def family(**parameters: Parameter) -> Callable[[Callable[..., Any]], Family]:
    """A decorator that makes a `Family` of a function from named parameters to Ω.

    Each keyword names an argument of the function, and gives its kind: `Variance`, `Correlation`, `CovarianceMatrix` or
    `Real`. `maximum_likelihood` then needs no start and no bounds, and labels its results. The family can be called by
    name, or with the flat θ, which lists the parameters in this order.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity, Selector
        >>> D = Selector([0, 0, 1], 2)
        >>> @ecops.family(noise=ecops.Variance(), firm=ecops.Variance())
        ... def omega(noise, firm):
        ...     return noise * Identity(3) + firm * D @ D.T
        >>> omega(noise=1.0, firm=0.5).diagonal(), omega([2.0, 0.5]).diagonal()
        (array([1.5, 1.5, 1.5]), array([2.5, 2.5, 2.5]))
    """
    if not parameters:
        raise ValueError("family needs a parameter, as in family(noise=ecops.Variance()); for a known Ω, use gls")
    for name, kind in parameters.items():
        if not isinstance(kind, Parameter):
            raise TypeError(
                f"{name} must be Variance(), Correlation(), CovarianceMatrix(q) or Real(start), not {kind!r}"
            )
    return lambda function: NamedFamily(function, Space.of(parameters))


class NamedFamily(Family):
    _space: Space

    def __init__(self, function: Callable[..., Any], space: Space) -> None:
        try:
            inspect.signature(function).bind(**space.places)
        except TypeError as error:
            raise TypeError(f"the function must take the parameters {', '.join(space.places)}, but: {error}") from None
        functools.update_wrapper(self, function, updated=())
        self._function, self._space = function, space

    def __call__(self, theta: Any = None, /, **parameters: Any) -> Operator:
        if theta is not None and parameters:
            raise TypeError("give either the flat theta or the parameters by name, not both")
        if set(parameters) == {"theta"} and "theta" not in self._space.places:
            theta = parameters["theta"]
        return as_operator(self.unchecked(self._space.checked("theta", parameters if theta is None else theta)))

    def unchecked(self, theta: Array) -> Any:
        return self._function(**self._space.by_name(theta))

    def __reduce__(self) -> Any:
        """As a decorator, it has taken the function's name, under which pickle would look for that."""
        name = getattr(self, "__qualname__", "")
        is_global = getattr(inspect.unwrap(self._function), "__globals__", {}).get(name) is self
        return name if is_global else (NamedFamily, (self._function, self._space))

    def __repr__(self) -> str:
        return f"family({', '.join(f'{name}={kind!r}' for name, kind in (self._space.kinds or {}).items())})"


class ErrorComponentsFamily(Family):
    """Ω(θ) = σ²I + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′, where θ lists σ² and then the variance of each of the `effects`.

    Its likelihood reads the rows once. Each θ then costs O(d·(T + k)² + T³) for d distinct unit lengths, whatever n is.

    Args:
        panel: The layout of the rows.
        effects: "unit", "time" or "both".

    Examples:
        >>> import ecops
        >>> ecops.ErrorComponentsFamily(ecops.Panel.balanced(1, 2), "unit")([1.0, 0.5]).to_dense()
        array([[1.5, 0.5],
               [0.5, 1.5]])
    """

    def __init__(self, panel: Panel, effects: str = "unit") -> None:
        require_panel(panel)
        names = effect_names(effects)
        self._selectors = [panel._selector(name) for name in names]
        self._space = Space.of(dict.fromkeys(["idiosyncratic", *names], Variance()))

    def __call__(self, theta: ArrayLike) -> Operator:
        variances = self._space.checked("theta", theta)
        effects = zip(self._selectors, variances[1:].reshape(-1, 1, 1), strict=True)
        return with_effects(variances[0] * Identity(self._selectors[0].shape[0]), effects)


def checked_covariance(name: str, value: Any, n_obs: int) -> Operator:
    """`value` as an n × n operator. Raises `LinAlgError` if it can be seen not to be positive definite."""
    omega = checked_symmetric(name, value, n_obs)
    try:
        omega.whitener()
    except LinAlgError as error:
        raise LinAlgError(f"{name} must be positive definite, but {error}") from None
    except StructureError:
        pass
    return omega


def checked_symmetric(name: str, value: Any, n_obs: int) -> Operator:
    """`value` as an n × n operator. Symmetry that its structure does not show is tried on two vectors."""
    if value is None:
        raise TypeError(f"{name} must be an operator, but it is None")
    A = as_operator(value)
    if A.shape != (n_obs, n_obs):
        raise ValueError(f"{name} has shape {A.shape}, but the data have {n_obs} rows")
    if not A.symmetric:
        V = generic_vectors(n_obs, 2)
        AV = A @ V
        if abs(V[:, 0] @ AV[:, 1] - V[:, 1] @ AV[:, 0]) > 8 * tolerances.HALF_DIGITS * np.linalg.norm(AV):
            raise ValueError(f"{name} must be symmetric, and it is not")
    return A
