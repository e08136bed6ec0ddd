"""A log-density with its gradients, as a JAX function and as a PyTensor `Op`. Each package is imported on first use."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ecops._checks import import_extra
from ecops._numerics import Array

LogDensity = Callable[[Any, Any], tuple[float, Array, Array]]

# In single precision, the log-density of more rows than this is rounded by enough to mislead a sampler.
_MOST_ROWS_IN_SINGLE = 100_000


def jax_function(logpdf: LogDensity, n_obs: int) -> Callable[[Any, Any], Any]:
    import_extra("jax", "jax", "to_jax")
    return partial(_in_jax, logpdf, n_obs)  # which can be pickled, as a closure cannot


def _in_jax(logpdf: LogDensity, n_obs: int, beta: Any, theta: Any) -> Any:
    import jax
    import jax.numpy as jnp

    dtype = jnp.result_type(float)
    if dtype != np.float64 and n_obs > _MOST_ROWS_IN_SINGLE:
        raise ValueError(
            f"JAX is in single precision, which cannot resolve the log-density of {n_obs:,} rows; "
            'first call jax.config.update("jax_enable_x64", True)'
        )
    beta, theta = (jnp.atleast_1d(jnp.asarray(() if x is None else x, dtype)) for x in (beta, theta))
    logpdf(np.full(beta.shape, np.nan), np.full(theta.shape, np.nan))  # a wrong shape is refused before compiling
    results = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), beta.shape, theta.shape)]

    def on_host(beta: Any, theta: Any) -> list[Any]:
        with np.errstate(over="ignore"):
            return [np.asarray(part, dtype) for part in logpdf(np.asarray(beta), np.asarray(theta))]

    def value_and_change(point: Sequence[Any], changes: Sequence[Any]) -> tuple[Any, Any]:
        value, in_beta, in_theta = evaluate(*point)
        return value, in_beta @ changes[0] + in_theta @ changes[1]

    evaluate = partial(jax.pure_callback, on_host, results, vmap_method="sequential")
    density = jax.custom_jvp(lambda beta, theta: evaluate(beta, theta)[0])
    density.defjvp(value_and_change)
    return density(beta, theta)


def pytensor_op(logpdf: LogDensity) -> Any:
    import_extra("pytensor", "pymc", "to_pytensor")
    return _op_class()(logpdf)


@cache
def _op_class() -> Any:
    import pytensor.tensor as pt
    from pytensor.gradient import DisconnectedType
    from pytensor.graph import Apply, Op

    class LogDensityOp(Op):
        """The gradients are further outputs, so that a value and its gradient share one evaluation."""

        default_output = 0

        def __init__(self, logpdf: LogDensity) -> None:
            self.logpdf = logpdf

        def __reduce__(self) -> Any:
            return pytensor_op, (self.logpdf,)

        def make_node(self, beta: Any, theta: Any) -> Any:
            given = (pt.as_tensor_variable(np.zeros(0) if x is None else x) for x in (beta, theta))
            inputs = [pt.atleast_1d(x).astype("float64") for x in given]
            return Apply(self, inputs, [pt.dscalar(), *(x.type() for x in inputs)])

        def perform(self, node: Any, inputs: Sequence[Array], outputs: Sequence[list[Any]]) -> None:
            for output, part in zip(outputs, self.logpdf(*inputs), strict=True):
                output[0] = np.asarray(part)

        def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
            if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
                raise NotImplementedError("this log-density has no second derivatives")
            return [cotangents[0] * gradient for gradient in outputs[1:]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        LogDensityOp.L_op = LogDensityOp.pullback
    return LogDensityOp
