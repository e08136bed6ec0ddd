"""Maximum likelihood over any covariance."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ecops._numerics import Array
from ecops._progress import progress
from ecops.estimators._estimate import Estimate, links_rows
from ecops.estimators._likelihood import Bounds, Likelihood


@progress("maximum likelihood")
def maximum_likelihood(
    y: ArrayLike,
    X: Any,
    covariance: Callable[[Array], Any],
    start: ArrayLike | Mapping[str, Any] | None = None,
    bounds: Bounds = None,
    reml: bool = False,
) -> Estimate:
    """Maximise ℓ(β, θ), where −2ℓ = n·log 2π + log|Ω(θ)| + r′Ω(θ)⁻¹r; REML has n − k for n, and adds log|X′Ω⁻¹X|.

    With `start`, it climbs from there to the nearest maximum; without, it seeks the highest. A step takes one
    factorisation of the `Likelihood`, and about ten steps are usual. A parameter may end exactly on its boundary, and
    `at_boundary` then names it. Parameters that are not identified bring an `InferenceWarning`.

    Args:
        y: The response.
        X: The regressors: an array or an operator, of full column rank.
        covariance: A `family`, or a function from the array θ to the operator Ω(θ). A θ at which it raises
            `ValueError`, or gives an Ω that is not positive definite, is avoided.
        start: The first θ, which a plain function needs. For a `family`, also a dict of some of its parameters; the
            others then start at their best for these.
        bounds: A (low, high) pair for each entry of θ; None is no bound. In a plain function, give a variance
            (0, None), or it may end below zero, where `covariance` allows that.
        reml: Whether to maximise the restricted likelihood.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity
        >>> omega = ecops.family(noise=ecops.Variance())(lambda noise: noise * Identity(3))
        >>> fit = ecops.maximum_likelihood([1.0, 2.0, 6.0], [1.0, 1.0, 1.0], omega)
        >>> fit.params.round(4), round(fit.parameters["noise"], 4)
        (array([3.]), 4.6667)
    """
    likelihood = Likelihood(y, X, covariance, reml)
    fit, data = likelihood._maximum(start, bounds), likelihood._data
    assert data is not None
    maximum, reading = fit.reading.maximum, fit.reading
    theta = maximum.theta
    omega = likelihood._omega(theta)
    return Estimate(
        fit.params,
        fit.covariance(fit.bread),
        data.resid(fit.params),
        data.n_obs - data.k,
        -float(likelihood._deviance.value(reading.gram, reading.logdet)) / 2,
        theta,
        maximum.theta_cov,
        bool(maximum.converged),
        maximum.chart.space.by_name(theta) or None,
        omega,
        maximum.at_boundary,
        maximum,
        fit.regressors,
        _has_effects=links_rows(omega),
    )
