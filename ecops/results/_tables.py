"""The tables of fits: the summary of one, and several side by side. They never read the rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecops import _checks as checks
from ecops.covariance import Process, Unstructured
from ecops.data import term_label, term_positions
from ecops.reports import Numeral, Report, Row, Table, TestResult, count, decimals, number, probability, some_of
from ecops.results._satterthwaite import EstimatedDof

if TYPE_CHECKING:
    from ecops.results import Fit

# A covariance matrix with more rows than this would not fit across a terminal.
_WIDEST_MATRIX = 6
_STAR_LEVELS = (0.1, 0.05, 0.01)
# How the labels of each of `compare`'s statistics begin.
_STATISTICS: dict[str, str | tuple[str, ...]] = {
    "nobs": "Observations",
    "units": "Units",
    "periods": "Periods",
    "levels": "Levels of",
    "clusters": "Clusters",
    "df_resid": "Residual df",
    "rsquared": "R-squared",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "n_instruments": "Instruments",
    "first_stage": "First-stage F",
    "overidentification": ("Sargan", "Hansen"),
    "serial_tests": "AR(",
}
Format = Callable[[float], Numeral]
# A variance's label and value, and its correlations with the earlier terms of its matrix, by their labels.
Variances = list[tuple[str, float, dict[str, float]]]


def summarise(fit: Fit, level: float) -> Report:
    pairs = zip_longest(_sizes(fit).items(), _measures(fit).items(), fillvalue=("", ""))
    facts = [[*left, *right] for left, right in pairs]
    tables = [Table("lrlr", [facts])] if facts else []
    interval, disturbances = [f"{100 * level:g}% low", f"{100 * level:g}% high"], fit._disturbances
    if len(fit._params):
        tables.append(_coefficient_table(fit, level, interval))
    if tests := _instrument_tests(fit).items():
        rows = [[name, number(test.statistic), test._distribution, probability(test.pvalue)] for name, test in tests]
        tables.append(Table("ldrd", [rows], ["Test", "Statistic", "Distribution", "p-value"]))
    if disturbances.components:
        tables.append(_variance_table("Component", _variances(disturbances.components, fit.errors)))
    elif disturbances.variances is not None:
        parameters = fit.variance_table(level).itertuples()
        rows = [[label, *("" if np.isnan(value) else number(value) for value in row)] for label, *row in parameters]
        tables.append(Table("ldddd", [rows], ["Parameter", "Estimate", "Std. error", *interval]))
    if disturbances.sigma is not None and len(disturbances.sigma) <= _WIDEST_MATRIX:
        tables.append(_variance_table("Errors", _variances({"": fit.sigma})))
    return Report(fit._title(), tables or [Table("l", [[["No coefficients"]]])], _summary_notes(fit))


def _sizes(fit: Fit) -> dict[str, str]:
    """Those that the fit defines, by their labels."""
    shape = {name[:1].upper() + name[1:]: size for name, size in fit._shape.items()}
    sizes = {"Observations": fit.nobs, **shape, "Instruments": fit.n_instruments, "Residual df": fit.df_resid}
    return {label: count(size) for label, size in sizes.items() if size is not None}


def _measures(fit: Fit, mark: str = "") -> dict[str, str]:
    """The measures of fit that the model defines, by their labels. Those of the likelihood end in `mark`."""
    likelihoods = {"Log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic}
    cells: dict[str, str] = {} if fit.rsquared is None else {"R-squared": decimals(fit.rsquared, 4)}
    return cells | {label + mark: decimals(value, 2) for label, value in likelihoods.items() if value is not None}


def _instrument_tests(fit: Fit) -> dict[str, TestResult]:
    """The first-stage, overidentification and serial-correlation tests that the fit has, by their labels."""
    _, overidentification, first_stage, serial_tests = fit._instruments
    tests = {f"First-stage F: {term}": test for term, test in (first_stage or {}).items()}
    tests |= {} if overidentification is None else {overidentification.name: overidentification}
    return tests | {f"AR({order}) test": test for order, test in (serial_tests or {}).items() if test is not None}


def _variances(components: Mapping[str, Any], process: Process | None = None) -> Variances:
    """Under a serial process, the innovations and the disturbances each have one."""
    rows: Variances = []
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


def _variance_table(heading: str, variances: Variances) -> Table:
    rows = []
    for label, variance, correlations in variances:
        row = [label, number(variance), number(np.sqrt(variance) if variance >= 0 else np.nan)]
        row += [decimals(value, 3) if np.isfinite(value) else "" for value in correlations.values()]
        while row[-1] == "":
            row.pop()
        rows.append(row)
    width = max(map(len, rows))
    return Table("l" + "d" * (width - 1), [rows], [heading, "Variance", "Std. dev.", "Corr."][:width])


def _process_text(process: Process) -> str:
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
    df_test, rho = fit._covariance.df_test, fit._disturbances.rho
    df = df_test.name if isinstance(df_test, EstimatedDof) else df_test and count(df_test)
    tests = "normal tests" if df is None else f"t tests with {df} df"
    notes = [f"Standard errors: {fit._covariance.cov_name}; {tests}."]
    if fit.intercept is not None:
        notes.append(f"The effects sum to zero around an intercept of {number(fit.intercept)}.")
    if not isinstance(fit.errors, Unstructured | None):
        notes.append(f"Serial process: {_process_text(fit.errors)}.")
    if rho is not None:
        low, high = number(rho.min()), number(rho.max())
        notes.append(f"AR(1) coefficient: {low}." if low == high else f"AR(1) coefficients: from {low} to {high}.")
    if n_dropped := fit._rows.n_dropped:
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


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    *,
    stars: bool = True,
    keep: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    digits: int | None = None,
    statistics: Sequence[str] | None = None,
) -> Report:
    """Set fits side by side, with standard errors in brackets under the coefficients.

    Args:
        fits: The fits, under their columns' headings. Those of a list are numbered.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01.
        keep: The terms to show, in this order. A factor's name, such as `"C(year)"`, stands for all its dummies.
        drop: The terms to leave out, named likewise.
        rename: Labels for some terms.
        digits: The decimal places of estimates, standard errors and variances. By default, four significant digits.
        statistics: The rows under the coefficients, of `"components"`, `"nobs"`, `"units"`, `"periods"`, `"levels"`,
            `"clusters"`, `"df_resid"`, `"rsquared"`, `"loglik"`, `"aic"`, `"bic"`, `"n_instruments"`, `"first_stage"`,
            `"overidentification"` and `"serial_tests"`. By default, all. The components include the θ of your own
            `maximum_likelihood`.

    Returns:
        A table that prints as text, shows in a notebook, and has `to_html()` and `to_latex()`.

    Examples:
        >>> import ecops
        >>> short = ecops.Fit.from_estimates([1.5], [[0.04]])
        >>> long = ecops.Fit.from_estimates([1.2, -0.25], [[0.09, 0.0], [0.0, 0.04]])
        >>> print(ecops.compare({"Short": short, "Long": long}, stars=False))
        ========================
              Short       Long
        ------------------------
        x0    1.500      1.200
             (0.2000)   (0.3000)
        x1              -0.2500
                        (0.2000)
        ========================
        Standard errors in brackets: as given.
    """
    from ecops.results import Fit  # which imports this module, for its summary

    stars = checks.flag("stars", stars)
    if isinstance(fits, list | tuple):
        fits = {f"({position})": fit for position, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping):
        raise TypeError(f'compare takes fits by name, as in {{"FE": fit1, "RE": fit2}}, not {type(fits).__name__}')
    if not fits:
        raise ValueError("compare needs at least one fit")
    for heading, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"compare takes fits, but {heading!r} is a {type(fit).__name__}")
    if not isinstance(rename, Mapping | None):
        raise TypeError(f'rename must map terms to labels, as in {{"log(wage)": "Wage"}}, not {rename!r:.60}')

    columns, rename = list(fits.values()), rename or {}
    numeral: Format = number if digits is None else partial(decimals, places=checks.count("digits", digits))
    terms = list(dict.fromkeys(term_label(term) for fit in columns for term in fit._terms))
    new_names = {terms[at]: str(name) for at, name in zip(term_positions(rename, terms), rename.values(), strict=True)}
    kept = terms if keep is None else _named("keep", keep, columns, terms)
    dropped = [] if drop is None else _named("drop", drop, columns, terms)
    labels = {term: new_names.get(term, term) for term in kept if term not in dropped}
    of_omega, figures = _statistic_rows(columns, statistics, numeral)
    sections = [_merged(map(_description, columns)), _estimate_rows(columns, labels, stars, numeral), of_omega, figures]
    return Report("", [Table("l" + "d" * len(fits), sections, ["", *map(str, fits)])], _notes(fits, figures, stars))


def _merged(cells_by_fit: Iterable[Mapping[str, str]]) -> list[Row]:
    """A row for each label that any fit has, in order of first appearance."""
    columns = list(cells_by_fit)
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[label, *(column.get(label, "") for column in columns)] for label in labels]


def _description(fit: Fit) -> dict[str, str]:
    facts = {"Response": fit._response, "Estimator": fit._model.estimator, "Effects": fit._model.effects}
    facts["Weights"] = None if fit._rows.weights is None else str(fit._rows.weights)
    return {label: text for label, text in facts.items() if text}


def _texts(argument: str, given: Any) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a list of names, not {given!r:.60}")
    return names


def _named(argument: str, given: Any, fits: list[Fit], terms: list[str]) -> list[str]:
    """The terms that an argument names. A factor stands for its dummies."""
    found = []
    for name in _texts(argument, given):
        dummies = [term_label(fit._terms[j]) for fit in fits for j in fit._columns_of(name)]
        found += dummies or [terms[term_positions([name], terms)[0]]]
    return found


def _estimate_rows(fits: list[Fit], labels: dict[str, str], stars: bool, numeral: Format) -> list[Row]:
    """Two rows for each label: the estimates, and their standard errors. Terms that are renamed alike share them."""
    cells = {label: [["", ""] for _ in fits] for label in labels.values()}
    for column, fit in enumerate(fits):
        pvalues = fit.pvalues.where(fit._bse > 0)  # a coefficient that is fixed has no test
        for term, b, error, p in zip(map(term_label, fit._terms), fit._params, fit._bse, pvalues, strict=True):
            if term in labels:
                if cells[labels[term]][column][0]:
                    raise ValueError(f"two terms of one fit have the label {labels[term]!r}; rename one")
                marks = "*" * sum(stars and p < level for level in _STAR_LEVELS)
                cells[labels[term]][column] = [Numeral(numeral(b) + marks), Numeral(f"({numeral(error)})")]
    return [[label * (not j), *(cell[j] for cell in pairs)] for label, pairs in cells.items() for j in (0, 1)]


def _statistic_rows(fits: list[Fit], wanted: Any, numeral: Format) -> tuple[list[Row], list[Row]]:
    """The parameters of Ω; and the sizes, the tests and the measures of fit."""
    variances, correlations = [], []
    for fit in fits:
        rows = _variances(fit._disturbances.components or {}, fit.errors)
        values = fit._disturbances.theta or {f"Var({name})": variance for name, variance, _ in rows}
        variances.append({label: numeral(value) for label, value in values.items()})
        pairs = (pair for _, _, earlier in rows for pair in earlier.items())
        correlations.append({label: numeral(value) for label, value in pairs if np.isfinite(value)})
    parameters = _merged(variances) + _merged(correlations)
    measures = (_measures(fit, " (REML)" * fit._model.is_reml) for fit in fits)
    figures = _merged(map(_sizes, fits)) + _merged(map(_test_cells, fits)) + _merged(measures)
    if wanted is None:
        return parameters, figures
    names = _texts("statistics", wanted)
    for name in names:
        checks.choice("statistics", name, [*_STATISTICS, "components"])
    chosen = [row for name in names for row in figures if row[0].startswith(_STATISTICS.get(name, ()))]
    return parameters * ("components" in names), chosen


def _test_cells(fit: Fit) -> dict[str, str]:
    cells: dict[str, str] = {}
    for label, test in _instrument_tests(fit).items():
        cells[label] = decimals(test.statistic, 2)
        if not isinstance(test.df, tuple):
            cells[f"{label}, p-value"] = probability(test.pvalue)
    return cells


def _notes(fits: Mapping[Any, Fit], figures: list[Row], stars: bool) -> list[str]:
    headings: dict[str, list[str]] = {}
    for heading, fit in fits.items():
        headings.setdefault(fit._covariance.cov_name, []).append(str(heading))
    kinds = [kind if len(headings) == 1 else f"{kind} for {', '.join(names)}" for kind, names in headings.items()]
    notes = [f"Standard errors in brackets: {'; '.join(kinds)}."]
    if processes := [f"{_process_text(fit.errors)} for {name}" for name, fit in fits.items() if fit.errors is not None]:
        notes.append(f"Serial process: {'; '.join(processes)}.")
    if stars:
        notes.append(", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(_STAR_LEVELS, 1)) + ".")
    if stopped := [str(heading) for heading, fit in fits.items() if not fit.converged]:
        notes.append(f"NOT CONVERGED: {', '.join(stopped)}.")
    families = {frozenset(it._terms) if it._model.is_reml else None for it in fits.values() if it.loglik is not None}
    if len(families) > 1 and any(row[0].startswith(("Log-likelihood", "AIC", "BIC")) for row in figures):
        notes.append("REML likelihoods do not compare with ML ones, nor between fits with different regressors.")
    return notes
