"""The labelled result of every model."""

import re
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from ecops._checks import choice, count, flag
from ecops._numerics import Array
from ecops._warnings import InferenceWarning, warn
from ecops.data import Design, term_label, unspaced, with_any_spacing
from ecops.operators import Operator
from ecops.panel import Panel
from ecops.reports import Report, TestResult, chi2_test, f_test, hyphenated
from ecops.results._effects import Predictors
from ecops.results._plots import plot_coefficients, plot_effects
from ecops.results._records import Coefficients, Covariance, Disturbances, Instruments, Model, Statistics, records_of
from ecops.results._rows import NO_FORECAST, RowResults, undefined
from ecops.results._satterthwaite import BellMcCaffrey, EstimatedDof
from ecops.results._summary import summarise
from ecops.results._variances import variance_table
from ecops.results._wald import as_text, linearised, restrictions, wald_statistic

# With more units than this, a diagonal `sigma` has sparse columns.
_DENSE_UNITS = 2000


class Fit:
    """Estimates with their labels, standard errors, tests and tables.

    The models return one, and `Fit.from_estimates` makes one for your own estimator. The constructor is private.
    A number that the model does not define is None. Whatever is as large as the data is worked out when it is first
    asked for, and raises `ValueError` if the model does not define it. Each pandas object is your own copy.

    Attributes:
        name: The name of the estimator.
        nobs: The number of rows used.
        df_resid: The residual degrees of freedom.
        ssr: The sum of squared residuals, on the data as the estimator transforms it.
        rsquared: The centred R², on the same data.
        loglik: The log-likelihood; the restricted one for REML.
        converged: False if an optimiser or an iteration stopped short.
        intercept: For `within`, the level around which the effects sum to zero.
        errors: The fitted serial process.
        at_boundary: The components that are estimated as zero; `"errors"` if a matrix of errors is on a boundary.
        dropped_columns: The regressors left out, as collinear or absorbed.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> fit = ecops.Fit.from_estimates(pd.Series({"a": 1.0, "b": 0.2}), np.diag([0.04, 0.01]))
        >>> fit.tvalues.round(2).to_dict()
        {'a': 5.0, 'b': 2.0}
    """

    def __init__(
        self,
        name: str,
        coefficients: Coefficients,
        covariance: Covariance,
        statistics: Statistics | None = None,
        rows: RowResults | None = None,
        model: Model | None = None,
        disturbances: Disturbances | None = None,
        instruments: Instruments | None = None,
    ) -> None:
        terms, self._params, dropped, self._aliases = coefficients
        self._terms, self._covariance, self._rows = terms, covariance, rows or RowResults()
        statistics, self._disturbances = statistics or Statistics(), disturbances or Disturbances()
        self._model, self._instruments = model or Model(name), instruments or Instruments()
        self._shape = {**(statistics.shape or {}), **(covariance.clusters or {})}
        self._n_parameters = len(self._params) + statistics.n_covariance_params
        self._response = None if self._rows.sample is None else self._rows.sample.response

        self.name, self.dropped_columns = name, list(dropped)
        self.intercept: float | None = getattr(self._rows.effects, "intercept", None)
        self.nobs, self.df_resid, self.converged = statistics.nobs, statistics.df_resid, bool(statistics.converged)
        self.ssr, self.rsquared, self.loglik = map(_optional, (statistics.ssr, statistics.rsquared, statistics.loglik))
        self.errors, self.at_boundary = self._disturbances.errors, list(self._disturbances.at_boundary)
        if self._rows.sample is not None:
            self._rows.sample.release()  # the model has made its last pass over the rows

        variances = np.diagonal(covariance.cov)
        usable = variances >= 0
        self._bse = np.sqrt(np.where(usable, variances, np.nan))
        if not usable.all():
            names = ", ".join(repr(term_label(terms[j])) for j in np.flatnonzero(~usable).tolist())
            warn(
                f"the estimated variance of {names} is negative or undefined, so standard errors, tests and intervals "
                "are NaN there. That happens with too few clusters, above all in several ways, and with a dummy for a "
                "cluster; choose another cov",
                InferenceWarning,
            )

    @classmethod
    def from_estimates(
        cls,
        params: Any,
        cov: Any = None,
        design: Design | None = None,
        resid: Any = None,
        df_resid: float | None = None,
        name: str | None = None,
        dof: str | None = None,
    ) -> Self:
        """Give your own estimates labels, standard errors, a summary and tests.

        Args:
            params: The k coefficients. They are named by the index of a Series, else by `design`, else x0, x1, ….
                With a design, a Series may hold any of its columns, in any order. Or a whole `Estimate`, which brings
                its `cov`; that of `gls` also brings `omega`, that of `maximum_likelihood` `loglik` and `variance_table`
                too, and that of `gmm` its `overidentification`.
            cov: Their k × k covariance. A labelled DataFrame is aligned with their names.
            design: What `ecops.design` returned. It brings `resid`, `fitted`, `panel`, `nobs`, `ssr`, `rsquared`,
                `dropped_rows` and `predict`. Each term of Ω on one of its `selectors` is then an effect, under that
                selector's names, for `effects`, `effects_se`, `predict` and `forecast`. `ssr` and `rsquared` are those
                of the raw residuals, whatever Ω is; a built-in model's are those of the data as it transforms them.
            resid: The residuals, in the order of the design's rows; y − Xβ by default.
            df_resid: The degrees of freedom of t and F tests. Without it, tests are normal and χ².
            name: The title of the summary.
            dof: After `maximum_likelihood`: `"normal"` (the default), `"satterthwaite"` or `"kenward-roger"`.

        Examples:
            >>> import numpy as np, ecops
            >>> fit = ecops.Fit.from_estimates([1.0, 0.2], np.diag([0.04, 0.01]), df_resid=30)
            >>> fit.pvalues.round(4).to_dict()
            {'x0': 0.0, 'x1': 0.0546}
        """
        return cls(name or "Estimates", *records_of(params, cov, design, resid, df_resid, name or "", dof))

    @property
    def params(self) -> pd.Series:
        """The coefficients β̂, by term; in a system, by equation and term."""
        return self._labelled(self._params, "params")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return pd.DataFrame(self._covariance.cov, index=self._index(), columns=self._index(), copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN, with a warning from the fit, where a variance is negative or only rounding."""
        return self._labelled(self._bse, "bse")

    @property
    def tvalues(self) -> pd.Series:
        """β̂ / `bse`. With a standard error of zero that is ±inf, or 0 if β̂ is zero too."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratios = np.where((self._params == 0) & (self._bse == 0), 0.0, self._params / self._bse)
        return self._labelled(ratios, "tvalues")

    @property
    def dof(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test and interval; infinite where the test is normal.

        Satterthwaite's are 2v²/Var(v) for the estimated variance v, with Var(v) from the observed information.
        Kenward and Roger's take it from the expected one, and Bell and McCaffrey's from the leverages of the clusters.
        """
        return self._labelled(self._dof(), "dof")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for β = 0, from t with `dof` degrees of freedom."""
        below, dof = -np.abs(self.tvalues.to_numpy()), self._dof()
        tail = np.where(dof == np.inf, scipy.special.ndtr(below), scipy.special.stdtr(dof, below))
        return self._labelled(2 * tail, "pvalues")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals β̂ ± quantile · `bse`, in the columns `lower` and `upper`."""
        _check_level(level)
        margin = self._bse * _quantile(level, self._dof())
        return pd.DataFrame({"lower": self._params - margin, "upper": self._params + margin}, index=self._index())

    @property
    def aic(self) -> float | None:
        """−2·`loglik` + 2p, where p counts the coefficients and the parameters of Ω."""
        return None if self.loglik is None else -2 * self.loglik + 2 * self._n_parameters

    @property
    def bic(self) -> float | None:
        """−2·`loglik` + p·log(`nobs`), with p as in `aic`."""
        if self.loglik is None or self.nobs is None:
            return None
        return -2 * self.loglik + self._n_parameters * float(np.log(self.nobs))

    @property
    def components(self) -> dict[str, Any] | None:
        """The variances in the model, as `error_components` names them; with slopes, labelled covariance matrices."""
        components = self._disturbances.components
        return None if components is None else {name: copy(value) for name, value in components.items()}

    def variance_table(self, level: float = 0.95, intervals: str = "wald") -> pd.DataFrame:
        """The parameters of Ω after ML or REML: `estimate`, `std_error`, `conf_low` and `conf_high`.

        Standard errors come from the observed information, and are NaN on a boundary. A built-in model reads its rows
        once more for this.

        Args:
            level: The level of the intervals.
            intervals: `"wald"` is symmetric in the log of a variance, in Fisher's z of a correlation, and in any other
                parameter itself. `"profile"` holds the values at which 2(ℓ̂ − ℓ) is below the quantile of χ²₁, with the
                other parameters at their best. It takes about a dozen searches a row, and is valid on a boundary too.

        Examples:
            >>> import pandas as pd, ecops
            >>> data = pd.DataFrame({"firm": [1, 1, 2, 2, 3, 3], "y": [0, 2, 6, 8, 3, 4]})
            >>> ecops.random_effects("y ~ 1", data, unit="firm", method="reml").variance_table().round(2)
                           estimate  std_error  conf_low  conf_high
            idiosyncratic      1.50       1.22      0.30       7.43
            unit               8.33       9.10      0.98      70.91
        """
        _check_level(level)
        choice("intervals", intervals, ["wald", "profile"])
        if self._disturbances.variances is None:
            raise ValueError(
                'this fit has no `variance_table`, which needs a likelihood over Ω: use method="ml" or "reml", or give '
                "Fit.from_estimates the result of maximum_likelihood"
            )
        return variance_table(self._disturbances.variances, level, intervals == "profile")

    @property
    def n_instruments(self) -> int | None:
        """The rank of the instruments, with the exogenous regressors among them."""
        return self._instruments.rank

    @property
    def overidentification(self) -> TestResult | None:
        """Sargan's test of the instruments; under a sandwich or after `dynamic_gmm`, Hansen's. None without one."""
        return self._instruments.overidentification

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """For each endogenous term, the F test that the excluded instruments do not identify it, under the fit's `cov`.

        The columns are `statistic`, `df` (a pair) and `p_value`. With p endogenous terms and L excluded instruments it
        is Sanderson and Windmeijer's conditional F, on L − p + 1 degrees of freedom: it is small unless the instruments
        move this term apart from the others. After `random_effects` with classical errors it is clustered by unit.
        """
        if (tests := self._instruments.first_stage) is None:
            return None
        rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
        return pd.DataFrame(rows, index=list(tests), columns=["statistic", "df", "p_value"])

    @property
    def serial_tests(self) -> dict[int, TestResult | None] | None:
        """After `dynamic_gmm`, Arellano and Bond's tests of the differenced residuals, by order: 1 and 2.

        The first should reject, and the second should not. One that the periods are too few for is None.
        """
        return None if (tests := self._instruments.serial_tests) is None else dict(tests)

    @property
    def sigma(self) -> pd.DataFrame | None:
        """The covariance of the errors between equations, or, for `parks_kmenta`, between units."""
        sigma = self._disturbances.sigma
        if not isinstance(sigma, pd.Series):
            return copy(sigma)
        variances, units = sigma.to_numpy(), sigma.index.copy()
        if len(units) <= _DENSE_UNITS:
            return pd.DataFrame(np.diag(variances), index=units, columns=units)
        # From pandas 3 on, the entries that a sparse matrix leaves out are read as missing.
        return pd.DataFrame.sparse.from_spmatrix(scipy.sparse.diags_array(variances), units, units).fillna(0.0)

    @property
    def rho(self) -> pd.Series | None:
        """For `parks_kmenta`, each unit's AR(1) coefficient."""
        return copy(self._disturbances.rho)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """y − `fitted`, as a Series under the index of the data and in its order; for `between`, by group.

        A system gives a frame with a column for each equation. A fit to a Dask frame gives a lazy Dask Series.
        """
        return self._rows.by_row("resid")

    def residuals(self, kind: str = "marginal") -> pd.Series | pd.DataFrame:
        """`resid`; with `"conditional"`, less the predicted effects, as lme4's; with `"whitened"`, Ω̂^−½ times it.

        Examples:
            >>> import pandas as pd, ecops
            >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]})
            >>> ecops.mixed("y ~ 1 + (1 | firm)", data).residuals("conditional").round(3).tolist()
            [-1.167, 0.833, -0.833, 1.167]
        """
        choice("kind", kind, ["marginal", "conditional", "whitened"])
        if kind != "whitened":
            return self.resid if kind == "marginal" else self._rows.conditional_residuals()
        if self._rows.system is not None:
            raise ValueError("a system has no whitened residuals by row; apply fit.omega ** -0.5 to the stacked ones")
        return pd.Series(self.omega**-0.5 @ (resid := self.resid).to_numpy(), resid.index, name="resid")

    def simulate(self, rng: np.random.Generator | int | None, size: int = 1) -> pd.DataFrame:
        """New responses, a column for each: `fitted` plus draws from N(0, Ω̂), with new random effects.

        Args:
            rng: A NumPy generator, or a seed.
            size: The number of responses.

        Examples:
            >>> import pandas as pd, ecops
            >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]})
            >>> ecops.mixed("y ~ 1 + (1 | firm)", data).simulate(0, size=3).shape
            (4, 3)
        """
        if self._rows.system is not None:
            raise ValueError("a system has no `simulate`; fit.omega.sample draws its errors, equation by equation")
        self._rows.require_plain_response("simulate")
        draws, fitted = self.omega.sample(rng, count("size", size, 1)), self.fitted
        return pd.DataFrame(fitted.to_numpy()[:, None] + draws, index=fitted.index)

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """Xβ̂ plus any fixed effects, but no random ones, in the same form as `resid`."""
        return self._rows.by_row("fitted")

    @property
    def effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        """The effects by label: BLUPs, or fixed effects that sum to zero. With slopes, a column for each term.

        In a fit to a Dask frame, the unit effects are a lazy Dask Series.
        """
        if self._rows.effects is None or not self._rows.effects.values:
            raise undefined("effects", "it has none; within, random_effects and an Ω on design.selectors estimate them")
        return {name: values.copy() for name, values in self._rows.effects.values.items()}

    @property
    def effects_se(self) -> dict[str, pd.Series | pd.DataFrame]:
        """The standard deviations of the random effects given the data, β̂ and the variances, shaped like `effects`.

        They are the roots of the diagonal of G − GU′Ω⁻¹UG, for the effects' covariance G. This reads the rows once.

        Examples:
            >>> import pandas as pd, ecops
            >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]})
            >>> ecops.mixed("y ~ 1 + (1 | firm)", data).effects_se["firm"].round(4).to_dict()
            {1: 0.9718, 2: 0.9718}
        """
        if not isinstance(self._rows.effects, Predictors) or not self._rows.effects.values:
            raise undefined("effects_se", "its model predicts no random effects; random_effects and mixed do")
        return {name: values.copy() for name, values in self._rows.effects.standard_errors.items()}

    @property
    def omega(self) -> Operator:
        """The fitted covariance of the errors, over the rows used."""
        return self._rows.omega

    @property
    def panel(self) -> Panel:
        """The panel of the rows used."""
        if (sample := self._rows.sample) is None or (panel := sample.whole("fit.panel").panel) is None:
            raise undefined("panel", "its rows are not labelled by unit")
        return panel

    @property
    def dropped_rows(self) -> pd.Index:
        """The index labels of the rows left out for missing values; in a fit to a Dask frame, a lazy Dask Index."""
        source = self._rows.system or self._rows.sample
        return pd.Index([]) if source is None else copy(source.dropped_rows)

    def predict(self, new_data: Any, effects: bool = True) -> pd.Series | pd.DataFrame:
        """Xβ̂ for the rows of `new_data`, plus their estimated effects unless `effects` is false.

        A unit or period that the fit has not seen has a random effect of zero, and a fixed effect of NaN, with a
        warning. A row whose sum of fixed effects is not identified, as for a worker and a firm that no chain of moves
        connects, gets NaN too, with a warning. `new_data` must be in memory. The result is a Series under its index,
        or for a system a frame with a column for each equation.

        Examples:
            >>> import pandas as pd, ecops
            >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "x": [0, 1, 0, 1], "y": [0, 2, 7, 11]})
            >>> fit = ecops.within("y ~ x", data, unit="firm")
            >>> fit.predict(pd.DataFrame({"firm": [1, 2], "x": [2, 2]})).round(9).tolist()
            [5.5, 13.5]
        """
        return self._rows.predict(new_data, flag("effects", effects))

    def forecast(self, new_data: Any, *, kind: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """The best linear forecast of each row of `new_data`: `estimate`, `std_error`, `conf_low` and `conf_high`.

        It is X_fβ̂ + CΩ⁻¹r, where C is the covariance of the new errors with the sample's. Its error counts that of β̂
        and of the effects, at the estimated variances; a level that the fit has not seen adds its whole variance.
        It costs about as much as solving with Ω for k + 1 columns; a process adds one for each period ahead.

        Args:
            new_data: The regressors and the labels, in memory; for an observation, also any weights.
            kind: `"mean"` is Xβ plus the effects. `"observation"` adds the disturbance, which a serial process links
                to the unit's other periods.
            level: The level of the intervals. They use t where the fit's tests share their degrees of freedom, with
                the fewest after CR2, and are otherwise normal.

        Examples:
            >>> import pandas as pd, ecops
            >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]})
            >>> ecops.mixed("y ~ 1 + (1 | firm)", data).forecast(pd.DataFrame({"firm": [1, 3]})).round(2)
               estimate  std_error  conf_low  conf_high
            0      1.17       1.72     -2.21       4.55
            1      4.00       5.29     -6.37      14.37
        """
        _check_level(level)
        choice("kind", kind, ["observation", "mean"])
        if self._model.kind == "fixed" or self._model.estimator.startswith("Between"):
            raise undefined("forecast", NO_FORECAST)
        cov, _, df, scale, *_ = self._covariance
        if scale and self._rows.variance:  # a method of moments has two estimates of σ², and Ω̂ holds only one
            cov = cov * (self._rows.variance / scale)
        table = self._rows.forecast(new_data, cov, self.errors, kind == "mean")
        df = self._dof().min(initial=np.inf) if isinstance(df, Real | BellMcCaffrey) else np.inf
        margin = table["std_error"].to_numpy() * _quantile(level, df)
        return table.assign(conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin)

    def wald(self, R: Any, r: Any = None) -> TestResult:
        """Test Rβ = r by W = (Rβ̂ − r)′(R·`cov`·R′)⁻¹(Rβ̂ − r).

        For q restrictions, the statistic is W/q against F where the fit has t tests, and otherwise W against χ²(q).
        With Satterthwaite's degrees of freedom, those of F are Fai and Cornelius's, as in lmerTest. Kenward and
        Roger's also scale the statistic, as does CR2, whose test is Pustejovsky and Tipton's approximate Hotelling T².
        A restriction that follows from the others is not counted. Contradictory ones raise `ValueError`, as does a
        singular R·`cov`·R′.

        Args:
            R: A q × k matrix, or linear equations such as `"a = b = 0, 2 * log(c) + d = 1"`, also as a list. An
                expression alone is set to zero. Terms are named as in `params`, with or without backticks, and the
                longest name that fits is taken. A name such as `C(year)` stands for each of its columns. In a system,
                write `equation:term`, `equation.term` or `[equation]term`.
            r: The q values for a matrix; zero by default.

        Examples:
            >>> import numpy as np, pandas as pd, ecops
            >>> fit = ecops.Fit.from_estimates(pd.Series({"a": 1.0, "b": 0.5}), np.diag([0.04, 0.01]))
            >>> test = fit.wald("a = b")
            >>> round(test.statistic, 6), test.df
            (5.0, 1)
        """
        null = as_text(R) or "R @ params = r"
        R, r = restrictions(R, self._terms, r, {":".join(term): at for term, at in self._formula_terms().items()})
        statistic, q = wald_statistic(R, r, self._params, self._covariance.cov), len(r)
        df = self._covariance.df_test
        if isinstance(df, EstimatedDof):
            factor, df = df.of_all(R)
            if not (df > 0 and factor > 0):
                raise ValueError(f"the sample leaves no degrees of freedom for {q} restrictions at once; test fewer")
            statistic *= factor
        if df is None or df == np.inf:
            return chi2_test("Wald test", null, statistic, q)
        return f_test("Wald test", null, statistic / q, q, df)

    def anova(self) -> pd.DataFrame:
        """`wald` for all the columns of each term that no interaction contains, other than the intercept.

        The columns are `statistic`, `df`, `df_resid` and `p_value`. The statistic is F; where the fit's tests are
        normal it is χ², and `df_resid` is infinite. A term that cannot be tested gets NaN, with a warning.

        Examples:
            >>> import pandas as pd, ecops
            >>> data = pd.DataFrame({"g": list("aabbcc"), "y": [0, 2, 6, 8, 3, 5]})
            >>> ecops.pooled("y ~ g", data).anova().round(4)
               statistic  df  df_resid  p_value
            g        9.0   2       3.0    0.054
        """
        terms, rows = self._formula_terms(), {}
        for term, at in terms.items():
            if term[-1] in ("1", "Intercept") or any(set(term) < set(other) for other in terms):
                continue
            try:
                test = self.wald(np.eye(len(self._params))[at])
                df_resid = float(test.df[1]) if isinstance(test.df, tuple) else np.inf
                rows[":".join(term)] = test.statistic, len(at), df_resid, test.pvalue
            except ValueError as error:
                warn(f"{':'.join(term)!r} has no test: {error}", InferenceWarning)
                rows[":".join(term)] = np.nan, len(at), np.nan, np.nan
        return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "df_resid", "p_value"])

    def delta(self, function: Callable[[pd.Series], Any], level: float = 0.95) -> pd.DataFrame:
        """The delta method: f(β̂), with the covariance J·`cov`·J′ for its Jacobian J, as a frame like `tidy()`.

        J comes from 4k calls of the function.

        Args:
            function: From a Series like `params` to a number or a vector; or to a dict or Series, which names the rows.
            level: The level of the intervals.

        Examples:
            >>> import numpy as np, pandas as pd, ecops
            >>> fit = ecops.Fit.from_estimates(pd.Series({"lag(y)": 0.5, "x": 1.0}), np.diag([0.01, 0.04]))
            >>> fit.delta(lambda b: {"long run": b["x"] / (1 - b["lag(y)"])}).iloc[:, :3].round(4)
                   term  estimate  std_error
            0  long run       2.0     0.5657
        """
        if not callable(function):
            raise TypeError(f'delta takes a function, such as lambda b: b["x"] / b["z"], not {function!r:.60}')
        names, values, J = linearised(lambda beta: function(self._labelled(beta, "params")), self._params, self._bse)
        is_lost, df = np.isnan(self._bse), self._covariance.df_test
        cov = J @ np.where(is_lost[:, None] | is_lost, 0.0, self._covariance.cov) @ J.T
        cov[J[:, is_lost].any(axis=1)] = np.nan
        df = replace(df, change=J @ df.change) if isinstance(df, EstimatedDof) else df
        return Fit(self.name, Coefficients(names, values), Covariance(cov, df_test=df)).tidy(level)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient.

        The columns are `term`, `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`, after
        `equation` in a system.
        """
        index = self._index()
        table = index.to_frame(index=False, name=["equation", "term"] if index.nlevels == 2 else "term")
        low, high = self.conf_int(level).to_numpy().T
        table = table.assign(estimate=self._params, std_error=self._bse, statistic=self.tvalues.to_numpy())
        return table.assign(p_value=self.pvalues.to_numpy(), conf_low=low, conf_high=high).copy()

    def summary(self, level: float = 0.95) -> Report:
        """The fit as a table, which prints in a terminal, shows in a notebook, and has `to_html()` and `to_latex()`."""
        return summarise(self, level)

    def plot(
        self, terms: Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None, label: str | None = None
    ) -> Any:
        """Draw the coefficients with their intervals, and return the matplotlib axes.

        Args:
            terms: The terms to draw, in this order; a name such as `"C(year)"` stands for all its columns. By default
                all are drawn, but an intercept that dwarfs the slopes is given in figures.
            level: The level of the intervals.
            ax: The axes to draw on; a new figure by default. Fits on the same axes are aligned by term.
            label: The fit's name in the title, or in the legend that several fits get; `name` by default.
        """
        return plot_coefficients(self, terms, level, ax, label)

    def plot_effects(
        self, effect: str | None = None, term: str | None = None, *, level: float | None = 0.95, ax: Any = None
    ) -> Any:
        """Draw one set of effects, periods in order of time and others by size, and return the matplotlib axes.

        Random effects have intervals from `effects_se`, which makes a caterpillar plot.

        Args:
            effect: A key of `effects`; the first by default.
            term: With slopes, the column to draw; the first by default.
            level: The level of the intervals; None draws none.
            ax: The axes to draw on; a new figure by default.
        """
        if level is not None:
            _check_level(level)
        return plot_effects(self, effect, term, level, ax)

    def __repr__(self) -> str:
        rows = "" if self.nobs is None else f", nobs={self.nobs}"
        return f"<Fit {hyphenated(self.name)!r}: {len(self._params)} coefficient(s){rows}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _title(self) -> str:
        return self.name if self._response is None else f"{self.name}: {self._response}"

    def _index(self) -> pd.Index:
        """A new one, as the name of an index can be changed in place."""
        return self._terms.copy() if isinstance(self._terms, pd.Index) else pd.Index(self._terms)

    def _formula_terms(self) -> dict[tuple[str, ...], list[int]]:
        """The positions of the coefficients, by the factors of their term. Without a formula, their names show it."""
        products = {} if self._rows.sample is None else self._rows.sample.recipe.products
        found: dict[tuple[str, ...], list[int]] = {}
        for j, name in enumerate(self._terms):
            factors = products.get(name) or re.split(r":(?![^()]*\))", re.sub(r"\[[^][]*\]", "", term_label(name)))
            found.setdefault(tuple(factors), []).append(j)
        return found

    def _columns_of(self, name: str) -> list[int]:
        """The positions of the coefficients of a term, such as `C(year)`; none if the formula has no such term."""
        return {unspaced(":".join(term)): at for term, at in self._formula_terms().items()}.get(unspaced(name), [])

    def _labelled(self, values: Array, name: str) -> pd.Series:
        return with_any_spacing(pd.Series(values, index=self._index(), name=name, copy=True))

    def _dof(self) -> Array:
        df, k = self._covariance.df_test, len(self._params)
        return df.of_each(np.eye(k)) if isinstance(df, EstimatedDof) else np.full(k, df or np.inf, float)


def _check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}")


def _quantile(level: float, dof: Any) -> Array:
    tail = (1 - level) / 2
    return -np.where(dof == np.inf, scipy.special.ndtri(tail), scipy.special.stdtrit(dof, tail))


def _optional(value: float | None) -> float | None:
    return None if value is None else float(value)
