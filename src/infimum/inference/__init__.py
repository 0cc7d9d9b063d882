"""Estimators and tests for a minimum, its tail index and the number of minima, and summaries of studies."""

from infimum.inference.fits import linear_fit, power_fit
from infimum.inference.importance import importance_objective
from infimum.inference.intervals import interval_coverage, interval_factor, minimum_p_value
from infimum.inference.linear import efficiency, least_squared_error, linear_weights, moment_matrix
from infimum.inference.measurement import Measurement, mean
from infimum.inference.multistart import minima_posterior
from infimum.inference.run_lengths import RunLengths
from infimum.inference.tail_index import hall, hill, index_free_pivot, pickands, tail_index_of

__all__ = [
    "Measurement",
    "RunLengths",
    "efficiency",
    "hall",
    "hill",
    "importance_objective",
    "index_free_pivot",
    "interval_coverage",
    "interval_factor",
    "least_squared_error",
    "linear_fit",
    "linear_weights",
    "mean",
    "minima_posterior",
    "minimum_p_value",
    "moment_matrix",
    "pickands",
    "power_fit",
    "tail_index_of",
]
