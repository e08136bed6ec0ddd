"""What the summary of a fit says."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecops.covariance import Unstructured
from ecops.data import term_label
from ecops.reports import Report, Row, Table, TestResult, count, decimals, number, probability, some_of
from ecops.results._satterthwaite import EstimatedDof

if TYPE_CHECKING:
    from ecops.covariance import Process
    from ecops.results import Fit

# A covariance matrix with more rows than this would not fit across a terminal.
_WIDEST_MATRIX = 6


def summarise(fit: Fit, level: float) -> Report:
    """The summary, from the fit's small records alone, so that it never reads the rows."""
    pairs = zip_longest(sample_facts(fit).items(), fit_statistics(fit).items(), fillvalue=("", ""))
    facts = [[*left, *right] for left, right in pairs]
    tables = [Table("lrlr", [facts])] if facts else []
    if len(fit._params):
        tables.append(_coefficients(fit, level))
    if tests := instrument_tests(fit):
        tables.append(_tests(tests))
    disturbances = fit._disturbances
    if disturbances.components:
        tables.append(_variances("Component", variance_rows(fit)))
    elif disturbances.variances is not None:
        tables.append(_parameters(fit.variance_table(level), level))
    if disturbances.sigma is not None and len(disturbances.sigma) <= _WIDEST_MATRIX:
        tables.append(_variances("Errors", component_rows({"": fit.sigma})))
    return Report(fit._title(), tables or [Table("l", [[["No coefficients"]]])], _notes(fit))


def sample_facts(fit: Fit) -> dict[str, str]:
    """The sizes that the fit defines, by their labels."""
    shape = {name[:1].upper() + name[1:]: size for name, size in fit._shape.items()}
    sizes = {"Observations": fit.nobs, **shape, "Instruments": fit.n_instruments, "Residual df": fit.df_resid}
    return {label: count(size) for label, size in sizes.items() if size is not None}


def fit_statistics(fit: Fit) -> dict[str, str]:
    """The measures of fit that the model defines, by their labels."""
    measures = [
        ("R-squared", fit.rsquared, 4),
        ("Log-likelihood", fit.loglik, 2),
        ("AIC", fit.aic, 2),
        ("BIC", fit.bic, 2),
    ]
    return {label: decimals(value, places) for label, value, places in measures if value is not None}


def instrument_tests(fit: Fit) -> dict[str, TestResult]:
    """The first-stage, overidentification and serial-correlation tests that the fit has, by their labels."""
    _, overidentification, first_stage, serial_tests = fit._instruments
    tests = {f"First-stage F: {term}": test for term, test in (first_stage or {}).items()}
    tests |= {} if overidentification is None else {overidentification.name: overidentification}
    return tests | {f"AR({order}) test": test for order, test in (serial_tests or {}).items() if test is not None}


def _tests(tests: dict[str, TestResult]) -> Table:
    rows = [
        [name, number(test.statistic), test._distribution, probability(test.pvalue)] for name, test in tests.items()
    ]
    return Table("ldrd", [rows], ["Test", "Statistic", "Distribution", "p-value"])


def component_rows(components: Mapping[str, Any]) -> list[tuple[str, float, list[float]]]:
    """For each variance, its label, its value, and its correlations with the earlier terms of the same matrix."""
    rows: list[tuple[str, float, list[float]]] = []
    for name, value in components.items():
        if not isinstance(value, pd.DataFrame):
            rows.append((name, float(value), []))
            continue
        matrix = value.to_numpy(dtype=float)
        deviations = np.sqrt(np.abs(np.diagonal(matrix)))
        scale = np.outer(deviations, deviations)
        # A covariance of exactly zero is one that the model leaves out.
        correlations = matrix / np.where((scale > 0) & (matrix != 0), scale, np.nan)
        for j, term in enumerate(value.index):
            rows.append((f"{name}: {term}" if name else str(term), matrix[j, j], correlations[j, :j].tolist()))
    return rows


def variance_rows(fit: Fit) -> list[tuple[str, float, list[float]]]:
    """The `component_rows` of a fit. Under a serial process, the innovations and the disturbances each have one."""
    rows = component_rows(fit._disturbances.components or {})
    if fit.errors is None or isinstance(fit.errors, Unstructured) or not rows:
        return rows
    variance, ratio = rows[0][1], np.asarray(fit.errors.autocovariance(np.zeros(1, dtype=int))).item()
    return [
        ("idiosyncratic innovations", variance, []),
        ("idiosyncratic disturbances", variance * ratio, []),
        *rows[1:],
    ]


def process_text(process: Process) -> str:
    """The repr of a process, with shorter numbers. Six digits still tell a ρ at the edge of the search from 1."""
    return re.sub(r"\d+\.\d+", lambda found: f"{float(found[0]):.6g}", repr(process))


def _coefficients(fit: Fit, level: float) -> Table:
    df_test, tidy = fit._covariance.df_test, fit.tidy(level)
    letter, shows_df = "z" if df_test is None else "t", isinstance(df_test, EstimatedDof)
    header = ["", "Estimate", "Std. error", *["df"] * shows_df, letter, f"P>|{letter}|", *_interval_headings(level)]
    sections: dict[Any, list[Row]] = {}
    for row, dof in zip(tidy.itertuples(), fit._dof(), strict=True):
        # A coefficient that a restriction or an exact fit fixes has no test.
        test = ["", ""] if row.std_error == 0 else [decimals(row.statistic, 2), probability(row.p_value)]
        test = [decimals(dof, 1 if dof < 1000 else 0)] * shows_df + test
        cells = [number(row.estimate), number(row.std_error), *test, number(row.conf_low), number(row.conf_high)]
        if "equation" in tidy:
            sections.setdefault(row.equation, [[str(row.equation)]]).append([f"  {row.term}", *cells])
        else:
            sections.setdefault(None, []).append([str(row.term), *cells])
    return Table("l" + "d" * (len(header) - 1), list(sections.values()), header)


def _interval_headings(level: float) -> list[str]:
    return [f"{100 * level:g}% low", f"{100 * level:g}% high"]


def _parameters(table: pd.DataFrame, level: float) -> Table:
    header = ["Parameter", "Estimate", "Std. error", *_interval_headings(level)]
    rows = [[label, *("" if np.isnan(value) else number(value) for value in row)] for label, *row in table.itertuples()]
    return Table("ldddd", [rows], header)


def _variances(heading: str, variances: list[tuple[str, float, list[float]]]) -> Table:
    rows = [
        [label, number(variance), number(np.sqrt(variance) if variance >= 0 else np.nan)]
        + [decimals(value, 3) if np.isfinite(value) else "" for value in correlations]
        for label, variance, correlations in variances
    ]
    for row in rows:
        while row[-1] == "":
            row.pop()
    width = max(map(len, rows))
    return Table("l" + "d" * (width - 1), [rows], [heading, "Variance", "Std. dev.", "Corr."][:width])


def _notes(fit: Fit) -> list[str]:
    df_test, rho = fit._covariance.df_test, fit._disturbances.rho
    df = df_test.name if isinstance(df_test, EstimatedDof) else df_test and count(df_test)
    tests = "normal tests" if df is None else f"t tests with {df} df"
    notes = [f"Standard errors: {fit._covariance.cov_name}; {tests}."]
    if fit.intercept is not None:
        notes.append(f"The effects sum to zero around an intercept of {number(fit.intercept)}.")
    if not isinstance(fit.errors, Unstructured | None):
        notes.append(f"Serial process: {process_text(fit.errors)}.")
    if rho is not None:
        low, high = number(float(np.min(rho))), number(float(np.max(rho)))
        notes.append(f"AR(1) coefficient: {low}." if low == high else f"AR(1) coefficients: from {low} to {high}.")
    if n_dropped := fit._rows.n_dropped:
        notes.append(f"Rows dropped for missing values, lags or weights: {count(n_dropped)}.")
    listed = {
        "Columns dropped as collinear or absorbed": fit.dropped_columns,
        "Variance estimated at the boundary": fit.at_boundary,
        "No standard error, as the estimated variance is negative or undefined": fit._index()[np.isnan(fit._bse)],
        "Standard error of zero, from an exact fit or a restriction": fit._index()[fit._bse == 0],
    }
    notes += [
        f"{what}: {some_of([term_label(name) for name in names])}." for what, names in listed.items() if len(names)
    ]
    notes += dict.fromkeys([*fit._covariance.notes, *fit._model.notes])
    if not fit.converged:
        notes.append("NOT CONVERGED: the estimates are those of the last iteration.")
    return notes
