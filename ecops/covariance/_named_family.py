"""A covariance whose parameters have names and kinds."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

from ecops._numerics import Array
from ecops.covariance._family import Family
from ecops.covariance._parameters import Parameter, Space
from ecops.operators import Operator, as_operator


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
        is_global = getattr(sys.modules.get(self.__module__), name, None) is self
        return name if is_global else (NamedFamily, (self._function, self._space))

    def __repr__(self) -> str:
        return f"family({', '.join(f'{name}={kind!r}' for name, kind in (self._space.kinds or {}).items())})"
