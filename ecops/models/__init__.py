"""A formula and a data frame in, a labelled `Fit` out; specification tests."""

from ecops.models._dynamic import dynamic_gmm
from ecops.models._instruments import hausman_taylor
from ecops.models._least_squares import between, first_difference, pooled, within
from ecops.models._random_effects import mixed, mundlak, random_coefficients, random_effects
from ecops.models._systems import multivariate, parks_kmenta, sur
from ecops.models._tests_of_one_model import breusch_pagan, dependence_test, effects_f, honda, poolability, serial_test
from ecops.models._tests_of_two_fits import hausman, likelihood_ratio
