"""Figures. Each function draws on ``ax``, or on new axes, and returns them. They need matplotlib."""

from infimum.plot.benchmarks import ecdf
from infimum.plot.extremes import intervals, tail
from infimum.plot.failures import failure_curve
from infimum.plot.fits import fit
from infimum.plot.paths import path
from infimum.plot.studies import convergence, run_lengths, scaling

__all__ = ["convergence", "ecdf", "failure_curve", "fit", "intervals", "path", "run_lengths", "scaling", "tail"]
