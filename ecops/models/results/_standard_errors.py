"""The `cov` options of the models."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ecops._checks import choice, count, flag
from ecops._numerics import Array, tolerances
from ecops._warnings import InferenceWarning, warn
from ecops.estimators import SANDWICHES, Regression, default_lags, is_indefinite, meat, warn_indefinite
from ecops.models.data import Design, Effects, Sample
from ecops.models.results._satterthwaite import Satterthwaite

_ROLES = ("unit", "time")
Clusters = Hashable | list[Any]


class Covariance(NamedTuple):
    """The coefficients' covariance, what a summary calls it, and the degrees of freedom of its tests."""

    cov: Array
    cov_name: str
    df_test: float | Satterthwaite | None


class StandardErrors:
    """The arguments `cov`, `cluster`, `small_sample` and `lags`, checked, and what they need of the data.

    In a model that needs no panel, `columns` names those that "unit" and "time" stand for, or has None.
    """

    def __init__(
        self,
        cov: str = "classical",
        cluster: Clusters = None,
        small_sample: bool = False,
        lags: int | None = None,
        columns: Mapping[Hashable, Hashable] | None = None,
    ) -> None:
        choice("cov", cov, ["classical", *SANDWICHES])
        given = {
            "cluster": cluster is not None,
            "small_sample": flag("small_sample", small_sample),
            "lags": lags is not None,
        }
        for name, owner in (("cluster", "cluster"), ("small_sample", "cluster"), ("lags", "driscoll-kraay")):
            if given[name] and cov != owner:
                raise ValueError(
                    f"{name} applies to cov={owner!r} only, not to cov={cov!r}; "
                    f"the choices of cov are {', '.join(map(repr, ['classical', *SANDWICHES]))}"
                )
        self._given = "unit" if cluster is None else cluster
        ways = self._given if isinstance(self._given, list) else [self._given]
        if not ways or not all(isinstance(way, Hashable) and way is not None for way in ways):
            raise TypeError(
                f'cluster must be "unit", "time", "both", the name of a column or a list of names, not {cluster!r:.60}'
            )
        self._ways = list(dict.fromkeys(own for way in ways for own in (_ROLES if way == "both" else [way])))
        self._roles = _ROLES if columns is None else ()
        if columns is not None:
            if cov == "cluster" and cluster is None and columns["unit"] is None:
                raise ValueError('cov="cluster" needs cluster= the name of a column, or unit=')
            named = (way if columns.get(way) is None else columns[way] for way in self._ways)
            self._ways = list(dict.fromkeys(named)) if cov == "cluster" else []
        self.kind, self._small_sample = cov, small_sample
        self._lags = None if lags is None else count("lags", lags)

    @property
    def labels(self) -> list[Hashable]:
        return [way for way in self._ways if way not in self._roles]

    @property
    def needs(self) -> set[str]:
        if self.kind == "cluster":
            return set(self._roles) if "time" in self._ways else {"unit"} & set(self._ways) & set(self._roles)
        return set() if self.kind in ("classical", "robust") else set(_ROLES)

    def in_memory(self, unit: Hashable) -> list[str]:
        """The argument, if there is one, that keeps these standard errors from being summed over parts."""
        if self.kind == "cluster":
            return [] if self._ways in (["unit"], [unit]) else [f"cluster={self._given!r}"]
        return [] if self.kind == "classical" else [f"cov={self.kind!r}"]

    def covariance(
        self,
        sample: Sample,
        fit: Regression,
        scale: float,
        df_test: float | None,
        transformed: Callable[[Design], tuple[Array, Array]],
        fixed: Effects | None = None,
    ) -> Covariance:
        """`transformed` gives a part's regressors and residuals, whose products are the scores."""
        if self.kind == "classical":
            return Covariance(scale * fit.covariance(fit.bread), self.kind, df_test)
        name, factor = self.kind, 1.0
        if self.kind == "cluster":
            name = f"clustered by {' and '.join(map(str, self._ways))}"
            factor, df_test = self.adjustment(sample, len(fit.params), df_test, fixed)
        elif self.kind != "robust":
            n_periods = sample.shape["periods"]
            if n_periods < 2:
                raise ValueError(f'cov={self.kind!r} needs several periods, and the data have one; use cov="robust"')
            name = self.kind.title().replace("-", "–")
            if self.kind == "driscoll-kraay":
                lags = default_lags(n_periods) if self._lags is None else self._lags
                name += f" ({lags} lag{'s' * (lags != 1)})"
        middle = sample.total(lambda part: self.meat(part, *transformed(part)))
        cov = factor * fit.covariance(fit.bread @ middle @ fit.bread)
        # Scores sum to zero, so that with two clusters, or a dummy for each, only rounding is left.
        is_lost = np.abs(cov.diagonal()) < tolerances.NO_SANDWICH * scale * fit.covariance(fit.bread).diagonal()
        if (cov.diagonal()[~is_lost] >= 0).all() and is_indefinite(cov[~is_lost][:, ~is_lost]):
            warn_indefinite()  # of a negative variance, the fit warns
        return Covariance(np.where(is_lost[:, None] | is_lost, np.nan, cov), name, df_test)

    def meat(self, part: Design, X: Array, resid: Array) -> Array:
        return meat(X, resid, part.panel, self.kind, self._partitions(part), self._lags)

    def adjustment(self, sample: Sample, k: int, df_test: Any, fixed: Effects | None) -> tuple[float, Any]:
        """The factor on the sandwich of k coefficients, and the degrees of freedom of its tests."""
        n_clusters = self._n_clusters(sample) if self.kind == "cluster" else 0
        if not self._small_sample:
            return 1.0, df_test
        used = k + (0 if fixed is None else 1 + self._unnested_levels(sample, fixed))
        if used >= sample.n_obs:
            raise ValueError(
                f"small_sample divides by n − K, but there are {sample.n_obs} rows, and K is {used} with the "
                "levels of the effects; leave small_sample out"
            )
        return n_clusters / (n_clusters - 1) * (sample.n_obs - 1) / (sample.n_obs - used), n_clusters - 1

    def warn_if_effects_are_ignored(self, random: Effects) -> None:
        if self.kind == "robust":
            warn(
                f"cov='robust' ignores the {random.description} effect of this model, which mixes the rows' variances, "
                'so its standard errors may be too small; use cov="cluster", or cov="classical"',
                InferenceWarning,
            )

    def holds_effects(self, sample: Sample, model: Effects, serial: bool) -> bool:
        """Whether the model correlates no two rows of different clusters."""
        columns = [*model.columns.values(), *[sample.recipe.unit] * serial]
        return self.kind == "cluster" and len(self._ways) == 1 and all(self._covers(sample, own) for own in columns)

    def _columns(self, sample: Sample) -> list[Hashable]:
        """The label columns of the clusters."""
        return [sample.recipe.label_name(str(way)) if way in self._roles else way for way in self._ways]

    def _n_clusters(self, sample: Sample) -> int:
        unit = sample.recipe.unit
        found = min(sample.n_units if own == unit else len(sample.levels(own)) for own in self._columns(sample))
        if found < 2:
            raise ValueError(f'cluster={self._given!r} gives one cluster, and a sandwich needs more; use cov="robust"')
        return found

    def _partitions(self, part: Design) -> list[Any]:
        return [way if way in self._roles else part._partition(way) for way in self._ways]

    def _covers(self, sample: Sample, column: Hashable) -> bool:
        """Whether each level of `column` lies in one cluster."""
        ways = self._columns(sample)
        if column in ways or sample.is_split:
            return column in ways
        design = sample.whole("nesting")
        return any(design._partition(column).refines(design._partition(way)) for way in ways)

    def _unnested_levels(self, sample: Sample, fixed: Effects) -> int:
        """As fixest counts them: slopes are never nested."""
        total = 0
        for name, column in fixed.columns.items():
            has_level = fixed.constant(name) is not None
            n_slopes = len(fixed.slopes[name].names) - has_level if name in fixed.slopes else 0
            total += n_slopes and n_slopes * len(sample.levels(column))
            total += len(sample.levels(column)) - 1 if has_level and not self._covers(sample, column) else 0
        return total
