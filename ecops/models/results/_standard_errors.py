"""The `cov` options of the models."""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

from ecops._checks import choice, count, flag
from ecops._numerics import Array, Partition
from ecops._warnings import InferenceWarning, warn
from ecops.estimators import SANDWICHES, Regression, default_lags, meat
from ecops.models.data import Design, Effects, Sample

_WAYS = ("unit", "time", "both")


class Covariance(NamedTuple):
    """The coefficients' covariance, what a summary calls it, and the degrees of freedom of its tests."""

    cov: Array
    cov_name: str
    df_test: float | None


class StandardErrors:
    """The arguments `cov`, `cluster`, `small_sample` and `lags`, checked, and what they need of the data."""

    def __init__(
        self, cov: str = "classical", cluster: Hashable = None, small_sample: bool = False, lags: int | None = None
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
        if not isinstance(cluster, Hashable):
            raise TypeError(f'cluster must be "unit", "time", "both" or the name of one column, not {cluster!r:.60}')
        self.kind, self._small_sample = cov, small_sample
        self._cluster = "unit" if cluster is None else cluster
        self._lags = None if lags is None else count("lags", lags)

    @property
    def labels(self) -> list[Hashable]:
        return [] if self._cluster in _WAYS else [self._cluster]

    @property
    def needs(self) -> set[str]:
        if self.kind in ("classical", "robust") or self.labels:
            return set()
        return {"unit"} if self.kind == "cluster" and self._cluster == "unit" else {"unit", "time"}

    def in_memory(self, unit: Hashable) -> list[str]:
        """The argument, if there is one, that keeps these standard errors from being summed over parts."""
        if self.kind == "cluster":
            return [] if self._cluster in ("unit", unit) else [f"cluster={self._cluster!r}"]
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
            n_clusters = self._n_clusters(sample)
            name = f"clustered by {'unit and time' if self._cluster == 'both' else self._cluster}"
            if self._small_sample:
                used = len(fit.params) + (0 if fixed is None else 1 + self._unnested_levels(sample, fixed))
                if used >= sample.n_obs:
                    raise ValueError(
                        f"small_sample divides by n − K, but there are {sample.n_obs} rows, and K is {used} with the "
                        "levels of the effects; leave small_sample out"
                    )
                factor, df_test = (
                    n_clusters / (n_clusters - 1) * (sample.n_obs - 1) / (sample.n_obs - used),
                    n_clusters - 1,
                )
        elif self.kind != "robust":
            n_periods = sample.shape["periods"]
            if n_periods < 2:
                raise ValueError(f'cov={self.kind!r} needs several periods, and the data have one; use cov="robust"')
            name = self.kind.title().replace("-", "–")
            if self.kind == "driscoll-kraay":
                lags = default_lags(n_periods) if self._lags is None else self._lags
                name += f" ({lags} lag{'s' * (lags != 1)})"
        middle = sample.total(lambda part: meat(*transformed(part), part.panel, self.kind, self._way(part), self._lags))
        return Covariance(factor * fit.covariance(fit.bread @ middle @ fit.bread), name, df_test)

    def warn_of_ignored(self, sample: Sample, model: Effects, serial: bool) -> None:
        """A sandwich takes some rows to be uncorrelated; say so if the model itself correlates them."""
        if self.kind == "classical":
            return
        ignored = [f"the {name} effect" for name in model.columns if not self._covers(sample, model.columns[name])]
        if serial and not self._covers(sample, sample.recipe.unit):
            ignored.append("the serial correlation")
        if ignored:
            warn(
                f"cov={self.kind!r} ignores {' and '.join(ignored)} of this model, so its standard errors may be too "
                'small; use cov="cluster" with clusters that hold every random effect, or cov="classical"',
                InferenceWarning,
            )

    def _by_unit(self, sample: Sample) -> bool:
        return self.kind == "cluster" and self._cluster in ("unit", sample.recipe.unit)

    def _way(self, part: Design) -> str | Partition:
        return self._cluster if self._cluster in _WAYS else part._partition(self._cluster)

    def _columns(self, sample: Sample) -> Iterable[Hashable]:
        """The label columns within whose levels the rows may be correlated."""
        if self.kind != "cluster":
            return [] if self.kind == "robust" else [sample.recipe.time]
        own: dict[Hashable, list[Hashable]] = {"unit": [sample.recipe.unit], "time": [sample.recipe.time]}
        return {**own, "both": own["unit"] + own["time"]}.get(self._cluster, [self._cluster])

    def _n_clusters(self, sample: Sample) -> int:
        found = sample.n_units if self._by_unit(sample) else min(len(sample.levels(c)) for c in self._columns(sample))
        if found < 2:
            raise ValueError(
                f'cluster={self._cluster!r} gives one cluster, and a sandwich needs more; use cov="robust"'
            )
        return found

    def _covers(self, sample: Sample, column: Hashable) -> bool:
        """Whether each level of `column` lies in one cluster."""
        ways = list(self._columns(sample))
        if column in ways or sample.is_split:
            return column in ways
        design = sample.whole("nesting")
        return any(design._partition(column).refines(design._partition(way)) for way in ways)

    def _unnested_levels(self, sample: Sample, fixed: Effects) -> int:
        return sum(
            len(sample.levels(column)) * (len(fixed.slopes[name].names) if name in fixed.slopes else 1) - 1
            for name, column in fixed.columns.items()
            if not self._covers(sample, column)
        )
