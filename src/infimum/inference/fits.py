"""Straight-line and power-law fits of measurements against dimension."""

from typing import Any, NamedTuple

import numpy as np

from infimum.base import checks
from infimum.inference.measurement import Measurement, measured

# A line is rejected if chance would give so large a chi-squared less often than this.
_MISFIT = 0.01
# Values are taken to be known no better than this share of the largest, so that rounding rejects no line.
_ROUNDING = 1e-12


class LinearFit(NamedTuple):
    """y = slope x + intercept."""

    slope: Measurement
    intercept: Measurement


class PowerFit(NamedTuple):
    """y = factor x**exponent."""

    exponent: Measurement
    factor: Measurement


def linear_fit(x: Any, y: Any, stderr: Any = None, *, check: bool = True) -> LinearFit:
    """The least-squares line, with all points weighted alike as in the papers.

    With ``stderr``, the errors of y are carried through; without, they come from the scatter.
    If the points lie further from any line than ``stderr`` allows, by a chi-squared test at 1%, it warns
    and adds the scatter to their errors. With ``check=False`` it does not: the errors are then those of the
    least-squares line through the true values at these x, straight or not.

    >>> im.inference.linear_fit([1, 2, 3], [3, 5, 7], stderr=[0.1, 0.1, 0.1]).slope
    2 ± 0.071
    """
    return _fit(np.asarray(x, np.float64), np.asarray(y, np.float64), stderr, "line", check)


def _fit(x: Any, y: Any, stderr: Any, shape: str, check: bool) -> LinearFit:
    if x.ndim != 1 or x.shape != y.shape or len(set(x)) < 2 or len(x) < (3 if stderr is None else 2):
        raise ValueError("A fit needs x and y of one length: two distinct x with stderr, or three points without.")
    if not np.all(np.isfinite(x) & np.isfinite(y)):
        raise ValueError("A fit needs finite values. A mean is NaN when runs were censored: raise max_evals.")
    design = np.stack([x, np.ones_like(x)], axis=1)
    solve = np.linalg.pinv(design)
    coefficients = solve @ y
    freedom = len(x) - 2
    scatter = np.sqrt(np.sum((y - design @ coefficients) ** 2) / max(freedom, 1))
    stated = np.broadcast_to(np.asarray(0 if stderr is None else stderr, np.float64), y.shape)
    is_scattered = stderr is None or (check and _lacks_fit(design, y, stated, shape))
    errors = np.sqrt(np.sum((solve * np.hypot(stated, scatter * is_scattered)) ** 2, axis=1))
    return LinearFit(
        *(measured(*pair, freedom if is_scattered else None) for pair in zip(coefficients, errors, strict=True))
    )


def _lacks_fit(design: Any, y: Any, stderr: Any, shape: str) -> bool:
    """Whether even the weighted fit leaves more than the errors explain; if so, with a warning."""
    from scipy import special

    freedom = len(y) - 2
    if not (freedom and np.isfinite(stderr).all() and y.any()):
        return False
    stderr = np.maximum(np.abs(stderr), _ROUNDING * np.abs(y).max())
    basis, scaled = np.linalg.qr(design / stderr[:, None])[0], y / stderr
    chi_squared = np.sum((scaled - basis @ (basis.T @ scaled)) ** 2)
    if special.chdtrc(freedom, chi_squared) >= _MISFIT:
        return False
    checks.warn(
        f"Lack of fit: no {shape} passes through the points within their errors (chi-squared {chi_squared:.3g} on "
        f"{freedom} degrees of freedom). The fit's errors now include the scatter, and it holds only over this range."
    )
    return True


def power_fit(x: Any, y: Any, stderr: Any = None, *, check: bool = True) -> PowerFit:
    """The least-squares line through (ln x, ln y), with the errors and the warning of ``linear_fit``.

    >>> round(float(im.inference.power_fit([1, 4, 9], [2, 16, 54]).exponent.value), 6)
    1.5
    """
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    checks.require("x and y", (x, y), lambda v: ~(v <= 0), "positive")
    exponent, log = _fit(np.log(x), np.log(y), None if stderr is None else np.asarray(stderr) / y, "power law", check)
    factor = np.exp(log.value)
    return PowerFit(
        exponent,
        Measurement(value=factor, stderr=factor * log.stderr, lower=np.exp(log.lower), upper=np.exp(log.upper)),
    )
