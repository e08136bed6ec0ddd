"""The result of a hypothesis test, and its p-value under each reference distribution."""

import math
from dataclasses import dataclass

import scipy

from ecops.reports._tables import Report, Table, count, number, probability


@dataclass(frozen=True, repr=False)
class TestResult:
    """A test statistic with its p-value.

    Attributes:
        statistic: The value of the statistic.
        df: Its degrees of freedom: a number for χ², a pair for F, and None for N(0, 1).
        pvalue: The probability, under the null hypothesis, of a statistic at least as large.
        null: The null hypothesis, in words.
        name: The name of the test.
        two_sided: Whether a test against N(0, 1) counts both tails, or the upper one alone.
        reference: The distribution that the p-value comes from, in words, where `df` does not say it.

    Examples:
        >>> import ecops
        >>> ecops.TestResult(statistic=6.2, df=2, pvalue=0.045, null="a = b = 0", name="Wald test")
        Wald test
        ===========================
        Null hypothesis   a = b = 0
        Statistic         6.200
        Distribution      chi2(2)
        p-value           0.0450
        ===========================
    """

    __test__ = False  # pytest would collect the class, by its name

    statistic: float
    df: float | tuple[float, float] | None
    pvalue: float
    null: str
    name: str = "Test"
    two_sided: bool = False
    reference: str = ""

    @property
    def _distribution(self) -> str:
        if self.reference:
            return self.reference
        if isinstance(self.df, tuple):
            return f"F({', '.join(count(df, grouped=False) for df in self.df)})"
        if self.df is None:
            return f"N(0, 1), {'both tails' if self.two_sided else 'upper tail'}"
        return f"chi2({count(self.df, grouped=False)})"

    def _report(self) -> Report:
        rows = [
            ["Null hypothesis", self.null],
            ["Statistic", number(self.statistic)],
            ["Distribution", self._distribution],
            ["p-value", probability(self.pvalue, floor=1e-300)],
        ]
        return Report(self.name, [Table("ll", [rows])])

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().to_html()


# Each tail is computed directly: 1 − cdf is zero below 1e-16. Rounding may leave a statistic just under zero.


def chi2_test(name: str, null: str, statistic: float, df: float) -> TestResult:
    """The test of `statistic` against χ²(df)."""
    statistic = max(_defined(name, statistic), 0.0)
    return TestResult(statistic, _plain(df), float(scipy.special.chdtrc(df, statistic)), null, name)


def f_test(name: str, null: str, statistic: float, df1: float, df2: float) -> TestResult:
    """The test of `statistic` against F(df1, df2)."""
    statistic = max(_defined(name, statistic), 0.0)
    # Unlike fdtrc, betainc gives the same far tails on every SciPy version.
    pvalue = float(scipy.special.betainc(df2 / 2, df1 / 2, df2 / (df2 + df1 * statistic)))
    return TestResult(statistic, (_plain(df1), _plain(df2)), pvalue, null, name)


def normal_test(name: str, null: str, statistic: float, two_sided: bool = False) -> TestResult:
    """The test of `statistic` against the upper tail of N(0, 1), or both."""
    pvalue = 2 * scipy.special.ndtr(-abs(statistic)) if two_sided else scipy.special.ndtr(-statistic)
    return TestResult(_defined(name, statistic), None, float(pvalue), null, name, two_sided)


def _defined(name: str, statistic: float) -> float:
    if math.isnan(statistic):
        raise ValueError(f"{name}: the statistic is undefined, as it is when the model fits the data exactly")
    return float(statistic)


def _plain(df: float) -> float:
    """Degrees of freedom as a Python number, whole if they are."""
    if not df > 0:
        raise ValueError(f"the test has {df} degrees of freedom; it needs more rows, or something to test")
    return int(df) if float(df).is_integer() else float(df)
