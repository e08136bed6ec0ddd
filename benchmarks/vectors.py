"""Whether the vector intrinsics pay: each kernel that uses them, against the same kernel without."""

from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np

import ecops
from benchmarks.harness import against
from benchmarks.instruments import dynamic
from benchmarks.mixed import TWO_WAY, fit
from benchmarks.models import two_way_ml
from benchmarks.workloads import dynamic_panel, slopes_panel
from ecops._numerics import kalman, kernels
from ecops._numerics._compile import compile_kernel


def largest_calls(job):
    """By kernel, the largest arguments that the job gives it."""
    found = {}

    def spy(kernel, *arguments):
        if (size := sum(np.size(own) for own in arguments)) > found.get(kernel, (0,))[0]:
            found[kernel] = size, arguments
        kernel(*arguments)

    with ExitStack() as stack, ecops.limits.override(threads=1):
        for module in (kernels, kalman):
            for name, kernel in vars(module).items():
                if hasattr(kernel, "__wrapped__") and {"load", "square"} & set(kernel.__wrapped__.__code__.co_names):
                    stack.enter_context(mock.patch.object(module, name, partial(spy, kernel)))
        job()
    return {kernel.__wrapped__: arguments for kernel, (_, arguments) in found.items()}


def vectors():
    frame = slopes_panel(12_500)
    jobs = [two_way_ml(frame, errors="ar2", cov="cluster"), fit(TWO_WAY, frame), dynamic(dynamic_panel(20_000))]
    for function, arguments in largest_calls(lambda: [job() for job in jobs]).items():
        order = len(arguments[0]) if isinstance(arguments[0], tuple) else 0
        vector, plain = (partial(compile_kernel(function, order, plain), *arguments) for plain in (False, True))
        yield against(function.__name__, vector, "without intrinsics", plain, 1)
