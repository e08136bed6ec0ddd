"""Covariances that depend on parameters, and the checks on what they give."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import finite_array
from ecops._numerics import Array, StructureError, generic_vectors, tolerances
from ecops.covariance._components import require_panel, summed
from ecops.covariance._parameters import Parameter, Real, Space, Variance, variance
from ecops.covariance._processes import AR, AR1, MA1, Process, SeasonalAR, path_through
from ecops.operators import Operator, as_operator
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
        self._panel, self._selectors = panel, {name: panel._selector(name) for name in effect_names(effects)}
        self._space = Space.of(dict.fromkeys(["idiosyncratic", *self._selectors], Variance()))

    def __call__(self, theta: ArrayLike) -> Operator:
        names, values = self._space.labels, finite_array("theta", theta, [1])
        if len(values) != len(names):
            raise ValueError(f"theta has {len(values)} entries, but the variances are {', '.join(names)}")
        scale, *others = map(variance, names, values)
        effects = zip(self._selectors.values(), np.reshape(others, (-1, 1, 1)), strict=True)
        return summed(self._panel, scale, effects, None)


class ProcessFamily(NamedTuple):
    """The processes that a model's `errors` names, on coordinates in which each is stationary and invertible.

    Attributes:
        process: Gives the process at some coordinates; `parameters` gives its values by name.
        grid: For each coordinate, the values that the search scans.
        lag: The shortest distance at which two rows are correlated. With `is_only_lag`, they are at no other.
    """

    process: Callable[[Array], Process]
    parameters: Callable[[Any], dict[str, float]]
    grid: tuple[Array, ...]
    lag: int = 1
    is_only_lag: bool = False

    @property
    def coordinates(self) -> Parameter:
        return Real(0.0, -7.0, 7.0, size=len(self.grid))  # tanh(7) is 1 − 2e-6

    def is_identified(self, panel: Panel) -> bool:
        """Whether some unit has two rows that the process links."""
        gaps = path_through(panel, self.lag)[1]
        return bool(len(gaps) and (gaps[0] <= 1 or not self.is_only_lag))


def _ar2(x: Array) -> Process:
    first, second = np.tanh(x)  # the partial autocorrelations
    return AR([first * (1 - second), second])


def _ma1(x: Array) -> Process:
    """The likelihood is symmetric about θ = ±1, where it often has a maximum; a sine passes through there smoothly."""
    return MA1((1 - 8 * tolerances.HALF_DIGITS) * np.sin(x[0]))


_RHO, _ANGLE = (np.linspace(-1.5, 2.5, 13),), (np.linspace(-np.pi / 2, np.pi / 2, 13),)
_PARTIALS = np.linspace(-1.5, 2.5, 6), np.linspace(-1.0, 1.0, 6)
PROCESS_FAMILIES = {
    "ar1": ProcessFamily(lambda x: AR1(np.tanh(x[0])), lambda ar: {"rho": ar.rho}, _RHO),
    "ar2": ProcessFamily(_ar2, lambda ar: {"phi[0]": ar.phi[0], "phi[1]": ar.phi[1]}, _PARTIALS),
    "ma1": ProcessFamily(_ma1, lambda ma: {"theta": ma.theta}, _ANGLE, is_only_lag=True),
    "seasonal": ProcessFamily(lambda x: SeasonalAR(np.tanh(x[0])), lambda ar: {"rho": ar.rho}, _RHO, SeasonalAR.period),
}


def checked_covariance(name: str, value: Any, n_obs: int) -> Operator:
    """`value` as an n × n operator. Raises `LinAlgError` if it can be seen not to be positive definite."""
    omega = checked_symmetric(name, value, n_obs)
    try:
        try:
            omega.whitener()
        except StructureError:
            with suppress(StructureError):
                if negatives := omega._count_negatives():
                    raise LinAlgError(f"it has {negatives:,} negative eigenvalues") from None
    except LinAlgError as error:
        raise LinAlgError(f"{name} must be positive definite, but {error}") from None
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
