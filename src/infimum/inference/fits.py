"""Straight-line and power-law fits of measurements against dimension."""

from typing import Any, NamedTuple

import numpy as np

from infimum.base import checks
from infimum.inference.run_lengths import Measurement, measured


class LinearFit(NamedTuple):
    """y = slope x + intercept."""

    slope: Measurement
    intercept: Measurement


class PowerFit(NamedTuple):
    """y = factor x**exponent."""

    exponent: Measurement
    factor: Measurement


def linear_fit(x: Any, y: Any, stderr: Any = None) -> LinearFit:
    """The least-squares line, with all points weighted alike as in the papers.

    With ``stderr``, the errors of y are carried through; without, they come from the scatter.

    >>> im.inference.linear_fit([1, 2, 3], [3, 5, 7], stderr=[0.1, 0.1, 0.1]).slope
    2 ± 0.071
    """
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    if x.ndim != 1 or x.shape != y.shape or len(set(x)) < 2 or len(x) < (3 if stderr is None else 2):
        raise ValueError("A fit needs x and y of one length: two distinct x with stderr, or three points without.")
    if not np.all(np.isfinite(x) & np.isfinite(y)):
        raise ValueError("A fit needs finite values. A mean is NaN when runs were censored: raise max_evals.")
    design = np.stack([x, np.ones_like(x)], axis=1)
    solve = np.linalg.pinv(design)
    coefficients = solve @ y
    if stderr is None:
        stderr = np.sqrt(np.sum((y - design @ coefficients) ** 2) / (len(x) - 2))
    errors = np.sqrt(np.sum((solve * np.asarray(stderr, np.float64)) ** 2, axis=1))
    return LinearFit(*map(measured, coefficients, errors))


def power_fit(x: Any, y: Any, stderr: Any = None) -> PowerFit:
    """The least-squares line through (ln x, ln y).

    >>> round(float(im.inference.power_fit([1, 4, 9], [2, 16, 54]).exponent.value), 6)
    1.5
    """
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    checks.require("x and y", (x, y), lambda v: ~(v <= 0), "positive")
    exponent, log = linear_fit(np.log(x), np.log(y), None if stderr is None else np.asarray(stderr) / y)
    factor = np.exp(log.value)
    return PowerFit(
        exponent,
        Measurement(value=factor, stderr=factor * log.stderr, lower=np.exp(log.lower), upper=np.exp(log.upper)),
    )
