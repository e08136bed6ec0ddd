"""The summary of a fit, and the labelled figures that a comparison shares with it. It never reads the rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecops.covariance import Process, Unstructured
from ecops.data import term_label
from ecops.reports import Report, Row, Table, TestResult, count, decimals, number, probability, some_of
from ecops.results._satterthwaite import EstimatedDof

if TYPE_CHECKING:
    from ecops.results import Fit

# A covariance matrix with more rows than this would not fit across a terminal.
_WIDEST_MATRIX = 6
# The labels of some attributes of a fit.
COUNTS = {"nobs": "Observations", "n_instruments": "Instruments", "df_resid": "Residual df"}
LIKELIHOODS = {"loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
# A variance's label and value, and its correlations with the earlier terms of its matrix, by their labels.
VarianceRows = list[tuple[str, float, dict[str, float]]]


def summarise(fit: Fit, level: float) -> Report:
    pairs = zip_longest(sizes(fit).items(), measures(fit).items(), fillvalue=("", ""))
    facts = [[*left, *right] for left, right in pairs]
    tables = [Table("lrlr", [facts])] if facts else []
    interval, disturbances = [f"{100 * level:g}% low", f"{100 * level:g}% high"], fit._disturbances
    if len(fit._params):
        tables.append(_coefficient_table(fit, level, interval))
    if tests := instrument_tests(fit).items():
        rows = [[name, number(test.statistic), test._distribution, probability(test.pvalue)] for name, test in tests]
        tables.append(Table("ldrd", [rows], ["Test", "Statistic", "Distribution", "p-value"]))
    if disturbances.components:
        tables.append(_variance_table("Component", variance_rows(disturbances.components, fit.errors)))
    elif disturbances.variances is not None:
        parameters = fit.variance_table(level).itertuples()
        rows = [[label, *("" if np.isnan(value) else number(value) for value in row)] for label, *row in parameters]
        tables.append(Table("ldddd", [rows], ["Parameter", "Estimate", "Std. error", *interval]))
    if disturbances.sigma is not None and len(disturbances.sigma) <= _WIDEST_MATRIX:
        tables.append(_variance_table("Errors", variance_rows({"": fit.sigma})))
    return Report(fit._title(), tables or [Table("l", [[["No coefficients"]]])], _summary_notes(fit))


def sizes(fit: Fit) -> dict[str, str]:
    """Those that the fit defines, by their labels."""
    nobs, *others = ((label, getattr(fit, name)) for name, label in COUNTS.items())
    shape = [(name[:1].upper() + name[1:], size) for name, size in fit._shape.items()]
    return {label: count(size) for label, size in [nobs, *shape, *others] if size is not None}


def measures(fit: Fit, mark: str = "") -> dict[str, str]:
    """The measures of fit that the model defines, by their labels. Those of the likelihood end in `mark`."""
    likelihoods = {label + mark: getattr(fit, name) for name, label in LIKELIHOODS.items()}
    cells: dict[str, str] = {} if fit.rsquared is None else {"R-squared": decimals(fit.rsquared, 4)}
    return cells | {label: decimals(value, 2) for label, value in likelihoods.items() if value is not None}


def instrument_tests(fit: Fit) -> dict[str, TestResult]:
    """The first-stage, overidentification and serial-correlation tests that the fit has, by their labels."""
    _, overidentification, first_stage, serial_tests = fit._instruments
    tests = {f"First-stage F: {term}": test for term, test in (first_stage or {}).items()}
    tests |= {} if overidentification is None else {overidentification.name: overidentification}
    return tests | {f"AR({order}) test": test for order, test in (serial_tests or {}).items() if test is not None}


def variance_rows(components: Mapping[str, Any], process: Process | None = None) -> VarianceRows:
    """Under a serial process, the innovations and the disturbances each have one."""
    rows: VarianceRows = []
    for name, value in components.items():
        if isinstance(value, pd.DataFrame):
            matrix, terms = value.to_numpy(dtype=float), value.index
            deviations = np.sqrt(np.abs(matrix.diagonal()))
            scale = np.outer(deviations, deviations)
            # A covariance of exactly zero is one that the model leaves out.
            correlations = matrix / np.where((scale > 0) & (matrix != 0), scale, np.nan)
            for j, term in enumerate(terms):
                earlier = {f"Corr({name}: {terms[i]}, {term})": correlations[j, i] for i in range(j)}
                rows.append((f"{name}: {term}" if name else str(term), matrix[j, j], earlier))
        elif name == "idiosyncratic" and process is not None and not isinstance(process, Unstructured):
            ratio = np.asarray(process.autocovariance(np.zeros(1, dtype=int))).item()
            rows += [(f"{name} innovations", value, {}), (f"{name} disturbances", value * ratio, {})]
        else:
            rows.append((name, value, {}))
    return rows


def _variance_table(heading: str, variances: VarianceRows) -> Table:
    rows = []
    for label, variance, correlations in variances:
        row = [label, number(variance), number(np.sqrt(variance) if variance >= 0 else np.nan)]
        row += [decimals(value, 3) if np.isfinite(value) else "" for value in correlations.values()]
        while row[-1] == "":
            row.pop()
        rows.append(row)
    width = max(map(len, rows))
    return Table("l" + "d" * (width - 1), [rows], [heading, "Variance", "Std. dev.", "Corr."][:width])


def process_text(process: Process) -> str:
    """The repr of a process, with shorter numbers. Six digits still tell a ρ at the edge of the search from 1."""
    return re.sub(r"\d+\.\d+", lambda found: f"{float(found[0]):.6g}", repr(process))


def _coefficient_table(fit: Fit, level: float, interval: list[str]) -> Table:
    """In a system, each equation has a section."""
    df_test, tidy = fit._covariance.df_test, fit.tidy(level)
    letter, shows_df = "z" if df_test is None else "t", isinstance(df_test, EstimatedDof)
    header = ["", "Estimate", "Std. error", *["df"] * shows_df, letter, f"P>|{letter}|", *interval]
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


def _summary_notes(fit: Fit) -> list[str]:
    df_test, rho, sample = fit._covariance.df_test, fit._disturbances.rho, fit._rows.sample
    df = df_test.name if isinstance(df_test, EstimatedDof) else df_test and count(df_test)
    tests = "normal tests" if df is None else f"t tests with {df} df"
    notes = [f"Standard errors: {fit._covariance.cov_name}; {tests}."]
    if fit.intercept is not None:
        notes.append(f"The effects sum to zero around an intercept of {number(fit.intercept)}.")
    if not isinstance(fit.errors, Unstructured | None):
        notes.append(f"Serial process: {process_text(fit.errors)}.")
    if rho is not None:
        low, high = number(rho.min()), number(rho.max())
        notes.append(f"AR(1) coefficient: {low}." if low == high else f"AR(1) coefficients: from {low} to {high}.")
    if n_dropped := len(fit.dropped_rows) if sample is None else sample.n_dropped:  # a Dask frame is not read
        notes.append(f"Rows dropped for missing values, lags or weights: {count(n_dropped)}.")
    listed = {
        "Columns dropped as collinear or absorbed": fit.dropped_columns,
        "Variance estimated at the boundary": fit.at_boundary,
        "No standard error, as the estimated variance is negative or undefined": fit._index()[np.isnan(fit._bse)],
        "Standard error of zero, from an exact fit or a restriction": fit._index()[fit._bse == 0],
    }
    notes += [f"{what}: {some_of(list(map(term_label, names)))}." for what, names in listed.items() if len(names)]
    notes += dict.fromkeys([*fit._covariance.notes, *fit._model.notes])
    if not fit.converged:
        notes.append("NOT CONVERGED: the estimates are those of the last iteration.")
    return notes
