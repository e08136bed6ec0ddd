"""The results that are as long as the data: residuals, fitted values, predictions and Ω.

They are worked out only when they are asked for.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import Array, Integers, check_dense, if_picklable
from ecops.covariance import Process, system_covariance
from ecops.data import Alignment, Design, Sample, aligned, frames, naming
from ecops.estimators import best_linear
from ecops.operators import Diagonal, Identity, Operator, Selector
from ecops.results._effects import FixedEffects, PredictedEffects, Predictors
from ecops.results._forecast import OwnEffects, given_errors, serial_regression

_NO_DESIGN = "it does not know its regressors; give Fit.from_estimates a design"
NO_FORECAST = "its model removes effects, or has several equations; use random_effects, or pooled with dummies"


def undefined(result: str, why: str) -> ValueError:
    # An AttributeError would read as a misspelt name.
    return ValueError(f"this fit has no `{result}`: {why}")


class FittedEquation(NamedTuple):
    """y = Xβ + u on a sample.

    Attributes:
        kept: The columns of X that are in the model.
        params: Their coefficients.
        response: The column of [X, Y] that is y.
    """

    sample: Sample
    kept: Integers
    params: Array
    response: int = -1

    @property
    def terms(self) -> list[str]:
        return [self.sample.names[j] for j in self.kept]

    @property
    def beta(self) -> Array:
        """A coefficient for every column of X."""
        return np.bincount(self.kept, self.params, len(self.sample.names)).astype(float)


class System(NamedTuple):
    """How the equations of a system fit together.

    Attributes:
        alignment: Each equation's row in each period.
        sigma: The covariance of the equations' errors within a period.
        time: The column by which rows are matched; with None, their index is.
    """

    names: Sequence[Hashable]
    alignment: Alignment
    sigma: Array
    dropped_rows: pd.Index
    time: Hashable = None


class Specification(NamedTuple):
    """The model y = Xβ + `fixed` effects + `random` effects + disturbances, whose precisions are `weights`.

    Each random selector has coefficients with a free covariance matrix. `random` is None for any other form of Ω.
    """

    y: Array
    X: Array
    index: pd.Index
    fixed: Sequence[Selector] = ()
    random: Sequence[Selector] | None = None
    weights: Array | None = None

    @property
    def effects(self) -> list[Selector]:
        return [*self.fixed, *(self.random or ())]


@dataclass(eq=False)
class RowResults:
    """The results by row of every fit. One that the fields do not determine is a `ValueError` that says why.

    Attributes:
        equations: One, or several in a `system`, or none for estimates that came without a design.
        variance: The idiosyncratic variance. With `weights` and `effects` it gives Ω.
        weights: The column that holds the rows' precisions.
        effects: The effects that were estimated beside β.
        given: `resid` and `fitted` by name, where an estimator has worked them out itself.
        given_omega: Ω, likewise.
        links_rows: Whether a user's Ω or weight does, as effects do.
        is_transformed: Whether the model is that of A·y.
    """

    equations: Sequence[FittedEquation] = ()
    variance: float | None = None
    weights: Hashable = None
    effects: FixedEffects | Predictors | None = None
    system: System | None = None
    given: Mapping[str, pd.Series] = field(default_factory=dict)
    given_omega: Operator | None = None
    links_rows: bool = False
    is_transformed: bool = False

    def __getstate__(self) -> dict[str, Any]:
        # A user's Ω may hold a lambda. The cached one is made again on demand.
        state = {name: value for name, value in vars(self).items() if name != "omega"}
        effects = if_picklable(self.effects) if isinstance(self.effects, OwnEffects) else self.effects
        return state | {"given_omega": if_picklable(self.given_omega), "effects": effects}

    @property
    def sample(self) -> Sample | None:
        """The sample of a single equation."""
        return self.equations[0].sample if self.equations and self.system is None else None

    def by_row(self, name: str) -> pd.Series | pd.DataFrame:
        """A copy of `"resid"` or of `"fitted"`."""
        if name in self.given:
            return self.given[name].rename(name).copy()
        if self.system is not None:
            columns = [self._on(name, equation, equation.sample.whole(name)) for equation in self.equations]
            return _side_by_side(self.system.names, columns, self.system.alignment).copy()
        if self.sample is None:
            raise undefined(name, _NO_DESIGN)
        return self.sample.by_row(partial(self._on, name, self.equations[0]), name)

    def _on(self, name: str, equation: FittedEquation, part: Design) -> Array:
        fitted = part.X @ equation.beta
        if isinstance(self.effects, FixedEffects):
            fitted += self.effects.by_row(part)
        return fitted if name == "fitted" else np.subtract(part._H[:, equation.response], fitted, out=fitted)

    @cached_property
    def omega(self) -> Operator:
        """In a system it runs down each equation in turn."""
        if self.system is not None:
            return system_covariance(self.system.sigma, self.system.alignment.rows >= 0)
        if self.given_omega is not None:
            return self.given_omega
        if self.variance is None:
            raise undefined("omega", "its model does not estimate the covariance of the errors; random_effects does")
        design = self.equations[0].sample.whole("fit.omega")
        if isinstance(self.effects, PredictedEffects):
            return self.effects.omega(design, self.variance)
        if self.weights is None:
            return self.variance * Identity(len(design.index))
        return Diagonal(self.variance / design._numbers[self.weights])

    def predict(self, new_data: Any, effects: bool) -> pd.Series | pd.DataFrame:
        if self.system is not None:
            return self._predict_system(self.system, new_data)
        if self.sample is None:
            raise undefined("predict", _NO_DESIGN)
        if effects:
            self._require_known_effects("predict", "pass effects=False for Xβ̂ alone")
        # Without the effects, the new data need not hold the variables of their slopes.
        has_slopes = isinstance(self.effects, FixedEffects | PredictedEffects) and self.effects.model.slopes
        unused = self.sample.recipe.extra if has_slopes and not effects else ["variance"]
        X, extra, index, frame = self.sample.regressors(new_data, unused)
        added = self.effects.of_new_rows(frame, extra) if effects and self.effects is not None else 0.0
        intercept = getattr(self.effects, "intercept", None) or 0.0
        return pd.Series(X @ self.equations[0].beta + (intercept + added), index=index, name="predicted")

    def require_plain_response(self, what: str) -> None:
        if self.is_transformed:
            raise ValueError(f"after a transform, Xβ̂ is the mean of A·y and not of y, so {what} does not apply")

    def _require_known_effects(self, what: str, way_out: str) -> None:
        self.require_plain_response(what)
        if self.links_rows and not (isinstance(self.effects, OwnEffects) and self.effects.is_complete):
            raise ValueError(
                f"this estimator's Ω or weight links its rows, as effects do, and {what} does not know those effects, "
                f"which are not terms on the design's selectors; {way_out}"
            )

    def conditional_residuals(self) -> pd.Series | pd.DataFrame:
        self._require_known_effects("residuals", 'use kind="marginal" or "whitened"')
        if not isinstance(effects := self.effects, Predictors):
            return self.by_row("resid")
        equation = self.equations[0]
        return equation.sample.by_row(lambda part: self._on("resid", equation, part) - effects.by_row(part), "resid")

    def forecast(self, new_data: Any, cov: Array, process: Process | None, is_mean: bool) -> pd.DataFrame:
        """The `estimate` and the `std_error` of each new row, where `cov` is that of β̂."""
        if (sample := self.sample) is None or isinstance(self.effects, FixedEffects):
            raise undefined("forecast", NO_FORECAST if self.equations else _NO_DESIGN)
        self._require_known_effects("forecast", "give its covariances to the `forecast` of the estimate")
        X, extra, index, frame = sample.regressors(new_data, ["variance"] * is_mean)
        kept, params = self.equations[0].kept, self.equations[0].params
        deviations = None if is_mean else self._deviations(partial(_weights_of, frame), extra, len(X))
        carried, errors = np.zeros((len(X), len(kept) + 1)), np.zeros(len(X)) if deviations is None else deviations**2
        if len(X) and self.effects is not None:
            design, A = sample.whole("forecast"), None
            resid = self.effects.resid if isinstance(self.effects, OwnEffects) else self.by_row("resid")
            (base, terms), H = self.effects.parts(design), np.column_stack([design.X[:, kept], resid])
            if process is not None and deviations is not None:
                A, left = serial_regression(design, frame, process)
                scale = self._deviations(design._numbers.__getitem__, design.extra, sample.n_obs)
                A = scipy.sparse.diags_array(np.nan_to_num(deviations)) @ A @ scipy.sparse.diags_array(1 / scale)
                carried, errors = A @ H, errors * left
            if terms:
                rows, unseen = zip(*(term.at(sample, frame, extra) for term in terms), strict=True)
                pairs = zip(terms, rows, strict=True)
                loadings = rows if A is None else [V - A @ term.U._sparse(np.inf) for term, V in pairs]
                means, variances = given_errors(base, terms, loadings, H)
                carried, errors = carried + means, errors + variances + sum(unseen)
        estimates, of_params = best_linear(params, cov, X[:, kept], carried)
        estimates[np.isnan(errors) | np.isnan(X).any(axis=1)] = np.nan
        errors = np.where(np.isnan(estimates), np.nan, np.sqrt(np.maximum(errors + of_params, 0.0)))
        return pd.DataFrame({"estimate": estimates, "std_error": errors}, index=index)

    def _deviations(self, column: Callable[[Hashable], Array], extra: Mapping[str, Array], size: int) -> Array:
        """The diagonal of D, for old rows or new ones, where the disturbances have the covariance DΣD.

        Σ is that of the process, or I. The rows have the further columns `extra`, and `column` reads their weights.
        """
        source = self.effects if isinstance(self.effects, OwnEffects) else self
        if source.variance is None:
            raise ValueError(
                'this fit does not say how a new disturbance is distributed; use kind="mean", or give its covariances '
                "to the `forecast` of the estimate"
            )
        deviations = np.sqrt(source.variance / (np.ones(size) if source.weights is None else column(source.weights)))
        errors = self.effects.errors if isinstance(self.effects, PredictedEffects) else None
        return deviations * errors.deviations(extra["variance"]) if errors and len(errors.gamma) else deviations

    def _predict_system(self, system: System, new_data: Any) -> pd.DataFrame:
        """On one frame for all the equations, or on a frame for each of some, by name."""
        equations, time = dict(zip(system.names, self.equations, strict=True)), system.time
        if isinstance(new_data, Mapping) and new_data and all(hasattr(data, "columns") for data in new_data.values()):
            by_name = {name: frames.as_frame(data) for name, data in new_data.items()}
        else:
            by_name, time = dict.fromkeys(equations, frames.as_frame(new_data)), None
        columns, periods = [], {}
        for name, frame in by_name.items():
            if name not in equations:
                raise ValueError(f"there is no equation {name!r}; there are {', '.join(map(repr, equations))}")
            periods[name] = frame.index if time is None else pd.Index(frames.column(frame, time), name=time)
            with naming(name):
                columns.append(equations[name].sample.regressors(frame)[0] @ equations[name].beta)
        return _side_by_side(by_name, columns, aligned(periods, time))

    def specification(self) -> Specification | None:
        """The model as arrays, for the specification tests. It is None unless the rows are in memory."""
        if self.system is not None:
            designs = [(equation, equation.sample.whole("specification")) for equation in self.equations]
            blocks = [design.X[:, equation.kept] for equation, design in designs]
            y = np.concatenate([design._H[:, equation.response] for equation, design in designs])
            check_dense(len(y) * sum(block.shape[1] for block in blocks), "the stacked regressors")
            return Specification(y, scipy.linalg.block_diag(*blocks), pd.RangeIndex(len(y)))
        if self.sample is None or self.sample.is_split:
            return None
        design = self.sample.whole("specification")
        fixed = self.effects.model.unweighted(design) if isinstance(self.effects, FixedEffects) else []
        random = self.effects.independent_selectors(design) if isinstance(self.effects, PredictedEffects) else []
        X, weights = design.X[:, self.equations[0].kept], design._numbers.get(self.weights)
        return Specification(design.y, X, design.index, fixed, None if self.variance is None else random, weights)


def _weights_of(frame: pd.DataFrame, name: Hashable) -> Array:
    """Those of new rows. As in a fit, a zero counts as missing."""
    weights = frames.column(frame, name).to_numpy(float, na_value=np.nan)
    if (weights < 0).any():
        raise ValueError(f"the weights in {name!r} must not be negative, but the new data have {np.nanmin(weights)}")
    return np.where(weights > 0, weights, np.nan)


def equation_index(names: Iterable[Hashable]) -> pd.Index:
    return pd.Index(list(names), name="equation", tupleize_cols=False)


def _side_by_side(names: Iterable[Hashable], columns: Sequence[Array], alignment: Alignment) -> pd.DataFrame:
    """A column for each equation, with NaN in the periods that it lacks."""
    padded = [np.append(column, np.nan)[rows] for column, rows in zip(columns, alignment.rows, strict=True)]
    return pd.DataFrame(np.column_stack(padded), index=alignment.index, columns=equation_index(names))
