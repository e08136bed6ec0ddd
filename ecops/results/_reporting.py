"""From a regression on a sample to its `Fit`: what the single-equation models share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ecops._numerics import Array, tolerances
from ecops._warnings import DataWarning, warn
from ecops.data import Pick, Sample
from ecops.estimators import Columns, Regression, regress
from ecops.reports import some_of
from ecops.results._fit import Fit
from ecops.results._row_results import RowResults
from ecops.results._standard_errors import Covariance


def dropped_columns(sample: Sample, columns: Columns, cause: str = "collinear with earlier ones") -> list[str]:
    """The formula's regressors that were left out, but for the constant.

    There is a warning, unless one is the dummy of a named reference, or a main effect that the effects absorb.
    """
    products, kept = sample.recipe.products, {sample.names[j] for j in columns.kept}
    dropped = [name for name in sample.names if name in products and name not in kept and name != "Intercept"]
    absorbed = {sample.names[own.argmax()] for own in columns.removed.T != 0 if own.sum() == 1}
    interactions = {frozenset(products[name]) for name in kept if len(products.get(name, ())) > 1}

    def is_expected(name: str) -> bool:
        is_main_effect = name in absorbed and any(
            own > {it for it in products[name] if it in name} for own in interactions
        )
        return is_main_effect or name in sample.recipe.references

    if shown := [repr(name) for name in dropped if not is_expected(name)]:
        warn(f"dropped the regressors {some_of(shown, 8)} as {cause}; they are listed in dropped_columns", DataWarning)
    return dropped


def require_df(df_resid: int, n_obs: int, uses: str, way_out: str = "use fewer regressors") -> None:
    if df_resid <= 0:
        raise ValueError(f"no degrees of freedom are left: {uses} use up all {n_obs:,} rows; {way_out}")


def with_constant(H: Array) -> Array:
    return np.column_stack([np.ones(len(H)), H])


def centred_squares(sample: Sample, fit: Regression, gram_of: Callable[[Pick], Array]) -> float:
    """The sum of squares of y about its best constant, in the metric in which `gram_of` reads columns."""
    if sample.intercept is not None:
        return fit.total_squares(centred=True)
    return regress(lambda c: gram_of(lambda H: c.of(with_constant(H[:, -1:]))), Columns.all(1)).ssr


def labelled_fit(
    name: str, sample: Sample, fit: Regression, covariance: Covariance, rows: RowResults, total: float, **fields: Any
) -> Fit:
    """`total` is the sum of squares that R² compares the residuals' with. A constant y has no R²."""
    sample.release()
    fields["notes"] = list(dict.fromkeys([*covariance.notes, *fields.get("notes", ())]))
    varies = total > tolerances.CANCELLED**2 * fit.total_squares(centred=False) and total > 0
    return Fit(
        name=name,
        terms=[sample.names[j] for j in fit.columns.kept],
        params=fit.params,
        rows=rows,
        response=sample.response,
        ssr=fit.ssr,
        rsquared=1 - fit.ssr / total if varies else None,
        **{"nobs": sample.n_obs, "shape": sample.shape, **covariance._asdict(), **fields},
    )


def require_residuals(ssr: float) -> None:
    if ssr == 0:
        raise ValueError("the model fits the data exactly, so there are no residuals to test with")


def require_same_data(first: Fit, second: Fit) -> None:
    for what, one, other in (
        ("numbers of rows", first.nobs, second.nobs),
        ("responses", first._response, second._response),
    ):
        if None not in (one, other) and one != other:
            raise ValueError(f"the two fits have different {what}, {one!r} and {other!r}; fit both to the same data")
    mine, theirs = first._rows.fingerprint(), second._rows.fingerprint()
    if mine is None or theirs is None:
        return
    # Beside a regressor that both have, the response must lie in the same rows.
    places = {term: j for j, term in enumerate(second._index())}
    pairs = [
        (own, theirs.regressors[places[term]])
        for term, own in zip(first._index(), mine.regressors, strict=True)
        if term in places
    ]
    if not agree(mine.response, theirs.response) or any(agree(a[0], b[0]) and not agree(a, b) for a, b in pairs):
        raise ValueError("the two fits have different values of the response or a regressor; fit both to the same data")


def have_same_weights(first: Fit, second: Fit) -> bool:
    """As far as the fits know their rows."""
    weights = [own.weights for fit in (first, second) if (own := fit._rows.fingerprint()) is not None]
    return len(weights) < 2 or agree(*(0.0 if own is None else own for own in weights))


def agree(one: Any, other: Any) -> bool:
    return bool(np.allclose(one, other, rtol=tolerances.HALF_DIGITS, atol=0))
