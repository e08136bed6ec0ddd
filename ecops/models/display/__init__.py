"""Tables and plots."""

from ecops.models.display._names import term_label, term_positions, unknown_term
from ecops.models.display._plots import plot_coefficients, plot_effects
from ecops.models.display._summary import component_rows, fit_statistics, process_text, sample_facts, summarise
from ecops.models.display._tables import Numeral, Report, Row, Table, count, number, probability, some_of
