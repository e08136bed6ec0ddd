"""Tables as text, HTML and LaTeX, and the result of a test."""

from ecops.reports._tables import Numeral, Report, Row, Table, count, decimals, number, probability, some_of
from ecops.reports._test_result import TestResult, chi2_test, f_test, normal_test
