"""Whether one fitted model is a special case of another.

A random member of the smaller model stands for all of it: if that lies in the larger one, so does every other.
"""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from ecops._numerics import Array, Integers, lengths_of, tolerances
from ecops.covariance import AR, AR1
from ecops.data import term_key
from ecops.estimators import regress_rows
from ecops.operators import CrossProducts, Identity, Kronecker, Selector
from ecops.results import Fit, Specification


def require_nested(small: Fit, large: Fit) -> bool:
    """Refuse fits that are not nested. True if the smaller one lies on the boundary of the larger one's variances."""
    inner, outer = small._rows.specification(), large._rows.specification()
    if inner is None or outer is None:
        return _require_nested_by_names(small, large)
    rows, rng = _matching_rows(inner, outer), np.random.default_rng(0)
    if not _holds_mean(inner, outer, rows, rng):
        raise _not_nested("regressors and fixed effects")
    if inner.random is None or outer.random is None:
        return False
    processes = type(small.errors), type(large.errors)
    if small.errors is not None and processes[0] is not processes[1] and processes != (AR1, AR):
        raise _not_nested("serial process")
    lowest = _lowest_variance(inner, outer, rows, rng)
    if not lowest > -tolerances.WHOLE:
        raise _not_nested("random effects")
    return lowest < tolerances.WHOLE


def _not_nested(what: str) -> ValueError:
    return ValueError(
        f"the two fits are not nested: the second lacks the {what} of the first, or has its rows in another order. "
        "Models that are not nested can be compared by aic or bic"
    )


def _require_nested_by_names(small: Fit, large: Fit) -> bool:
    """For fits to Dask frames. Estimates that came without a design have no names to go by."""
    if small._response is None or large._response is None:
        return False
    terms = [set(map(term_key, fit._index())) for fit in (small, large)]
    effects = [{(fit._model.kind, own) for own in fit.effects} if fit._model.kind else set() for fit in (small, large)]
    constant = {term_key("Intercept")} if large._model.kind == "fixed" else set()
    if not (terms[0] <= terms[1] | constant and effects[0] <= effects[1]):
        raise ValueError(
            "the two fits are not nested by the names of their terms and effects, which is all that is known of a "
            "fit to a Dask frame; write the larger model as the smaller one plus further terms"
        )
    return large._model.kind == "random" and effects[0] < effects[1]


def _matching_rows(inner: Specification, outer: Specification) -> Integers:
    """For each row of the larger model, the same row of the smaller one."""
    rows = np.arange(len(outer.y))
    if not np.array_equal(inner.y, outer.y):
        mine, theirs = (np.lexsort([pd.util.hash_pandas_object(own.index), own.y]) for own in (inner, outer))
        rows[theirs] = mine
    return rows


def _holds_mean(inner: Specification, outer: Specification, rows: Integers, rng: np.random.Generator) -> bool:
    mean = inner.X @ (rng.uniform(1, 2, inner.X.shape[1]) / lengths_of(inner.X))
    for U in inner.fixed:
        mean = mean + U @ rng.standard_normal(U.shape[1]) / np.sqrt(len(mean))
    H = np.column_stack([outer.X, mean[rows]])
    if outer.fixed:
        H = CrossProducts.of(outer.fixed, H, random=False).fixed().residuals(H)
    return bool(regress_rows(H, outer.X.shape[1]).ssr <= tolerances.WHOLE**2 * (mean @ mean))


def _lowest_variance(inner: Specification, outer: Specification, rows: Integers, rng: np.random.Generator) -> float:
    """The least eigenvalue of the covariances with which the larger model gives an Ω of the smaller; NaN if none do."""
    assert inner.random is not None and outer.random is not None
    probe = rng.standard_normal((len(rows), 2))

    def times_probe(U: Selector, core: Array, probe: Array) -> Array:
        return U @ (Kronecker(Identity(U._partition.n_levels), core) @ (U.T @ probe))

    target, reordered = np.zeros(probe.shape), probe[np.argsort(rows)]
    for U in inner.random:
        root = rng.standard_normal((q := U._values.shape[1], 3 * q))
        target += times_probe(U, root @ root.T / (3 * q), reordered)[rows]
    # One symmetric core for each variance and covariance of the larger model.
    cores = [
        (j, np.outer(a, b) + np.outer(b, a))
        for j, U in enumerate(outer.random)
        for a, b in combinations_with_replacement(np.eye(U._values.shape[1]), 2)
    ]
    noise = probe if outer.weights is None else probe / outer.weights[:, None]
    columns = [*(times_probe(outer.random[j], core, probe) for j, core in cores), noise, target]
    fit = regress_rows(np.column_stack([column.ravel() for column in columns]), len(cores) + 1)
    if fit.ssr > tolerances.WHOLE**2 * np.vdot(target, target):
        return np.nan
    covariances = [np.zeros((U._values.shape[1],) * 2) for U in outer.random]
    for (j, core), weight in zip(cores, -fit.combination, strict=False):
        covariances[j] += weight * core
    return min((float(np.linalg.eigvalsh(own)[0]) for own in covariances), default=np.inf)
