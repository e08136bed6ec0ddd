"""Two or more wide effects, by a sparse factor or by conjugate gradients: workers in firms, and pupils in schools."""

import tracemalloc
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse

import ecops
from benchmarks.harness import Row, Skipped, against, require_same, seconds
from benchmarks.models import against_ols, call, two_way_ml
from benchmarks.peers import in_python, in_r, pyfixest_within, versus
from benchmarks.workloads import FORMULA, linked_panel, nested_panel, one_ols
from ecops._numerics import Pattern, SparseFactor
from examples.leave_out_decomposition import decompose

LEVELS = ["room", "school", "district"]
EFFECTS = "unit + time + firm"


def within(frame, groups, **options):
    return call(ecops.within, frame, effects="both", groups=groups, **options)


def firm_matrix(frame):
    """What is left of I + Z′Z, for workers and firms, once the workers are eliminated."""
    codes = [pd.factorize(frame[name], sort=True)[0] for name in ("unit", "firm")]
    links = scipy.sparse.csr_array((np.ones(len(frame)), codes))
    shares = scipy.sparse.diags_array(1 / (1 + links.sum(axis=1)))
    return (scipy.sparse.diags_array(1 + links.sum(axis=0)) - links.T @ shares @ links).tocsr()


def against_cholmod(S):
    job = "one numerical factorisation"
    try:
        from cvxopt import cholmod, matrix, spmatrix
    except ImportError:
        return Skipped(f"{job}: CHOLMOD", "not installed")
    lower, pattern = scipy.sparse.tril(S, format="coo"), Pattern.of(S)
    A = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    theirs, values, x = cholmod.symbolic(A), pattern.values(S), np.sin(np.arange(S.shape[0]))[:, None]
    row = against(job, partial(SparseFactor, pattern, values), "CHOLMOD", partial(cholmod.numeric, A, theirs), 1.5)
    cholmod.solve(theirs, solved := matrix(x))
    require_same("CHOLMOD", np.array(solved), SparseFactor(pattern, values).solve(x), 1e-9)
    return row


def wide_effects():
    linked, nested = linked_panel(), nested_panel()
    yield against_ols("workers in firms, within", within(linked, ["firm"]), 15)
    theirs = partial(in_r, "fixest", linked, FORMULA, EFFECTS)
    yield versus("workers in firms, within", within(linked, ["firm"]), "fixest", theirs, 1e-5, 0.5)
    yield against_ols("workers in firms, ML", two_way_ml(linked, groups=["firm"]), 200)
    yield against_ols("pupils in rooms, within", within(nested, LEVELS[:1]), None)
    yield against_ols("pupils in all three groups, within", within(nested, LEVELS), 4)
    yield against_ols("pupils in all three groups, ML", two_way_ml(nested, groups=LEVELS), 20)
    leave_out = partial(decompose, linked["y"], linked["unit"], linked["firm"])
    yield against("workers in firms, leave-out variances", leave_out, "one_ols", partial(one_ols, linked), 100)
    yield against_cholmod(firm_matrix(linked))


def _clustered(n_millions, move, target):
    """Against one regression, and against the peers if it has a target. It returns the fit and its time."""
    frame = linked_panel(125_000 * n_millions, 25_000 * n_millions, move=move, n_markets=50 * n_millions)
    job, fit = f"{n_millions} million rows, {move:.0%} move", within(frame, ["firm"], cov="cluster")
    yield (row := against_ols(job, fit, target))
    peers = {
        "fixest": partial(in_r, "fixest", frame, FORMULA, EFFECTS),
        "pyfixest": partial(in_python, "pyfixest", partial(pyfixest_within, effects=EFFECTS), frame, frame[:20_000]),
    }
    for package, theirs in peers.items() if target else ():
        yield versus(job, fit, package, theirs, 1e-5, our_cost=row.cost)
    return fit, row.cost


def mobility():
    """`within` by worker, firm and year, clustered. The fewest movers go by the factor, and the rest by iteration."""
    for move, target in ((0.02, None), (0.1, None), (0.3, 12), (1.0, 12)):
        yield from _clustered(1, move, target)


def growth():
    """The same with a tenth moving, as workers, firms and markets grow with the rows."""
    _, base = yield from _clustered(1, 0.1, None)
    for n_millions, target in ((3, None), (10, 15)):
        fit, cost = yield from _clustered(n_millions, 0.1, target)
        yield Row(f"{n_millions} million rows", cost, "1 million rows", base)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Row("its peak extra memory", peak, "the frame", fit.args[1].memory_usage().sum(), 4, unit="bytes")


def refusals():
    """Three effects of 150,000 levels, crossed at random."""
    rng = np.random.default_rng(0)
    for n_rows, budget in ((8_000_000, 15.0), (3_000_000, 10.0)):
        frame = pd.DataFrame({name: rng.integers(150_000, size=n_rows) for name in ("unit", "b", "c")})
        frame = frame.assign(time=frame.groupby("unit").cumcount(), y=rng.normal(size=n_rows))
        fit = partial(ecops.random_effects, "y ~ 1", frame, unit="unit", time="time", groups=["b", "c"], method="ml")
        yield Row(f"refusing {n_rows:,} rows", seconds(partial(_refused, fit)), f"{budget:.0f} s", budget, 1)


def _refused(fit):
    with suppress(ecops.StructureError):
        fit()
        raise AssertionError("it was not refused")
