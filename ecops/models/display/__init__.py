"""Tables and plots."""

from ecops.models.display._names import term_key, term_label, term_positions, unknown_term, unspaced, with_any_spacing
from ecops.models.display._plots import plot_coefficients, plot_effects
from ecops.models.display._summary import (
    component_rows,
    fit_statistics,
    instrument_tests,
    process_text,
    sample_facts,
    summarise,
    variance_rows,
)
from ecops.reports import Numeral, Report, Row, Table, count, decimals, number, probability, some_of
