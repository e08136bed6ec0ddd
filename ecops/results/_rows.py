"""The results that are as long as the data: residuals, fitted values, predictions and Ω.

They are worked out only when they are asked for.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import Array, Integers, check_dense, if_picklable
from ecops.covariance import system_covariance
from ecops.data import Alignment, Design, Sample, aligned, frames, naming
from ecops.estimators import Regression
from ecops.operators import Diagonal, Identity, Operator, Selector
from ecops.panel import Panel
from ecops.results._effects import FixedEffects, PredictedEffects

_NO_DESIGN = "it does not know its regressors; give Fit.from_estimates a design"
_WHY_UNDEFINED = {
    "resid": "it was made from estimates alone; give Fit.from_estimates a design or resid",
    "fitted": _NO_DESIGN,
    "predict": _NO_DESIGN,
    "effects": "its model estimates none; within and random_effects do",
    "effects_se": "its model predicts no random effects; random_effects and mixed do",
    "omega": "its model does not estimate the covariance of the errors; random_effects does",
    "panel": "its rows are not labelled by unit",
}


def undefined(result: str) -> ValueError:
    # An AttributeError would read as a misspelt name.
    return ValueError(f"this fit has no `{result}`: {_WHY_UNDEFINED[result]}")


class FittedEquation(NamedTuple):
    """y = Xβ + u on a sample.

    Attributes:
        kept: The columns of X that are in the model.
        beta: A coefficient for every column of X.
        response: The column of [X, Y] that is y.
    """

    sample: Sample
    kept: Integers
    beta: Array
    response: int = -1

    @classmethod
    def of(cls, sample: Sample, fit: Regression) -> Self:
        return cls(sample, fit.columns.kept, -fit.combination[:-1])

    @classmethod
    def with_params(cls, sample: Sample, kept: Integers, params: Array, response: int = -1) -> Self:
        return cls(sample, kept, np.bincount(kept, params, len(sample.names)).astype(float), response)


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


class Given(NamedTuple):
    """Results that an estimator has worked out itself.

    Attributes:
        labels: The index of `resid` and `fitted`.
        has_effects: Whether its Ω or weight links the rows, in a way that `predict` cannot follow.
    """

    resid: Array | None = None
    fitted: Array | None = None
    labels: pd.Index | None = None
    omega: Operator | None = None
    has_effects: bool = False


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
        given: Results that need not be worked out.
    """

    equations: Sequence[FittedEquation] = ()
    variance: float | None = None
    weights: Hashable = None
    effects: FixedEffects | PredictedEffects | None = None
    system: System | None = None
    given: Given = Given()  # noqa: RUF009 (it is immutable)

    def __getstate__(self) -> dict[str, Any]:
        # A user's Ω may hold a lambda. The cached one is made again on demand.
        state = {name: value for name, value in vars(self).items() if name != "omega"}
        return state | {"given": self.given._replace(omega=if_picklable(self.given.omega))}

    @property
    def sample(self) -> Sample | None:
        """The sample of a single equation."""
        return self.equations[0].sample if self.equations and self.system is None else None

    @property
    def intercept(self) -> float | None:
        return self.effects.intercept if isinstance(self.effects, FixedEffects) else None

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        return self._by_row("resid", self._resid)

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        return self._by_row("fitted", self._fitted)

    def _fitted(self, equation: FittedEquation, part: Design) -> Array:
        fitted = part.X @ equation.beta
        if isinstance(self.effects, FixedEffects):
            fitted += self.effects.by_row(part)
        return fitted

    def _resid(self, equation: FittedEquation, part: Design) -> Array:
        fitted = self._fitted(equation, part)
        return np.subtract(part._H[:, equation.response], fitted, out=fitted)

    def _by_row(self, name: str, compute: Callable[[FittedEquation, Design], Array]) -> pd.Series | pd.DataFrame:
        if (values := getattr(self.given, name)) is not None:
            return pd.Series(values, self.given.labels, name=name, copy=False)
        if self.system is not None:
            columns = [compute(equation, equation.sample.whole(name)) for equation in self.equations]
            return _side_by_side(self.system.names, columns, self.system.alignment)
        if self.sample is None:
            raise undefined(name)
        return self.sample.by_row(partial(compute, self.equations[0]), name)

    @cached_property
    def omega(self) -> Operator:
        """In a system it runs down each equation in turn."""
        if self.system is not None:
            return system_covariance(self.system.sigma, self.system.alignment.rows >= 0)
        if self.variance is not None:
            return self.scaled_omega(self.variance)
        if self.given.omega is None:
            raise undefined("omega")
        return self.given.omega

    def scaled_omega(self, variance: float) -> Operator:
        """The multiple of Ω that has this idiosyncratic variance."""
        design = self.equations[0].sample.whole("fit.omega")
        if isinstance(self.effects, PredictedEffects):
            return self.effects.omega(design, variance)
        if self.weights is None:
            return variance * Identity(len(design.index))
        return Diagonal(variance / design._numbers[self.weights])

    @property
    def panel(self) -> Panel:
        if self.sample is None or (panel := self.sample.whole("fit.panel").panel) is None:
            raise undefined("panel")
        return panel

    @property
    def dropped_rows(self) -> pd.Index:
        source = self.system or self.sample
        return pd.Index([]) if source is None else source.dropped_rows

    @property
    def n_dropped(self) -> int:
        """The length of `dropped_rows`, found without reading a Dask frame."""
        return len(self.dropped_rows) if self.sample is None else self.sample.n_dropped

    def predict(self, new_data: Any, effects: bool) -> pd.Series | pd.DataFrame:
        if self.system is not None:
            return self._predict_system(self.system, new_data)
        if self.sample is None:
            raise undefined("predict")
        if effects and self.given.has_effects:
            raise ValueError(
                "this estimator's Ω or weight links its rows, as effects do, and predict does not know those effects; "
                "pass effects=False for Xβ̂ alone"
            )
        # Without the effects, the new data need not hold the variables of their slopes.
        skips_slopes = not effects and self.effects is not None and self.effects.model.slopes
        evaluate = self.sample.recipe.without_extra().evaluate if skips_slopes else self.sample.regressors
        X, extra, index, frame = evaluate(new_data)
        added = self.effects.of_new_rows(frame, extra) if effects and self.effects is not None else 0.0
        return pd.Series(X @ self.equations[0].beta + ((self.intercept or 0.0) + added), index=index, name="predicted")

    def _predict_system(self, system: System, new_data: Any) -> pd.DataFrame:
        """On one frame for all the equations, or on a frame for each of some, by name."""
        equations = dict(zip(system.names, self.equations, strict=True))

        def predicted(name: Hashable, frame: pd.DataFrame) -> Array:
            with naming(name):
                return equations[name].sample.regressors(frame)[0] @ equations[name].beta

        entries = list(new_data.values()) if isinstance(new_data, Mapping) else []
        if not entries or not all(hasattr(entry, "columns") for entry in entries):
            frame = frames.as_frame(new_data)
            values = np.column_stack([predicted(name, frame) for name in equations])
            return pd.DataFrame(values, index=frame.index, columns=equation_index(equations))
        if unknown := [name for name in new_data if name not in equations]:
            raise ValueError(f"there is no equation {unknown[0]!r}; there are {', '.join(map(repr, equations))}")
        by_name, time = {name: frames.as_frame(data) for name, data in new_data.items()}, system.time
        periods = {
            name: frame.index if time is None else pd.Index(frames.column(frame, time), name=time)
            for name, frame in by_name.items()
        }
        columns = [predicted(name, frame) for name, frame in by_name.items()]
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


def equation_index(names: Iterable[Hashable]) -> pd.Index:
    return pd.Index(list(names), name="equation", tupleize_cols=False)


def _side_by_side(names: Iterable[Hashable], columns: Sequence[Array], alignment: Alignment) -> pd.DataFrame:
    """A column for each equation, with NaN in the periods that it lacks."""
    padded = [np.append(column, np.nan)[rows] for column, rows in zip(columns, alignment.rows, strict=True)]
    return pd.DataFrame(np.column_stack(padded), index=alignment.index, columns=equation_index(names))
