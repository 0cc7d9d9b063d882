"""A value with its error, and the intervals of a mean and of a share."""

import math
from typing import Any, NamedTuple

import numpy as np

# The chance of a miss at each end of an interval, and the normal quantile that has it.
TAIL = 0.025
Z = 1.959963984540054
# So many values of one sign are rarer than TAIL, 2**-6, under a symmetric law whose mean has the other sign.
_SIGNED = 6


class Measurement(NamedTuple):
    """A ``value`` with its standard error and a 95% interval from ``lower`` to ``upper``.

    With few runs or rare events the interval is lopsided, and holds where two standard errors do not.

    >>> im.inference.mean([1.0, 2.0, 3.0])
    2 ± 0.58
    """

    value: Any
    stderr: Any
    lower: Any
    upper: Any

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"{self.value} ± {self.stderr}"
        is_unsure = np.isfinite(self.value) and not np.isfinite(self.stderr)
        if is_unsure or (self.stderr == 0 and self.lower < self.upper):  # To see no scatter is not certainty.
            return f"{self.value:.6g} in [{self.lower:.6g}, {self.upper:.6g}]"
        if not np.isfinite(self.stderr):
            return f"at least {self.lower:.6g}"
        # Beside a large offset, six digits would not reach the error's.
        digits = int(math.log10(abs(self.value) / self.stderr)) + 2 if 0 < 1e-14 * abs(self.value) < self.stderr else 0
        return f"{self.value:.{max(digits, 6)}g} ± {self.stderr:.2g}"


def student(freedom: float) -> float:
    """The standard errors to each end of an interval, if they were estimated with so many degrees of freedom."""
    from scipy import special

    return float(special.stdtrit(freedom, 1 - TAIL))


def measured(value: Any, stderr: Any, freedom: float | None = None) -> Measurement:
    """A measurement whose error is normal, or Student's with ``freedom`` degrees."""
    half = (Z if freedom is None else student(freedom)) * stderr
    return Measurement(value=value, stderr=stderr, lower=value - half, upper=value + half)


def share(count: Any, n: int) -> Measurement:
    """``count`` events in ``n`` trials, with the interval of Clopper and Pearson (1934), which holds at any chance."""
    from scipy import special

    count = np.asarray(count, np.float64)
    lower = np.where(count > 0, special.betaincinv(np.maximum(count, 1), n - count + 1, TAIL), 0)
    upper = np.where(count < n, special.betaincinv(count + 1, np.maximum(n - count, 1), 1 - TAIL), 1)
    value = count / n
    return Measurement(value=value, stderr=np.sqrt(value * (1 - value) / n), lower=lower[()], upper=upper[()])


def _skewed_mean(values: Any) -> Measurement:
    """Each end is Student's or, if that is further out, the one that Willink (2005) corrects for skewness."""
    n, centre, deviation = len(values), values.mean(axis=0), values.std(axis=0, ddof=1)
    scaled = (values - centre) / np.where(deviation > 0, deviation, 1)
    skewness = np.sum(scaled * scaled * scaled, axis=0) * n / ((n - 1) * max(n - 2, 1))
    a, t, stderr = skewness / (6 * math.sqrt(n)), student(n - 1), deviation / math.sqrt(n)

    def reach(a: Any) -> Any:
        root = np.cbrt(1 + 6 * a * (t - a))
        return stderr * np.maximum(t, 3 * (t - a) / (root * root + root + 1))  # (root - 1) / 2a, safe at a = 0.

    return Measurement(value=centre, stderr=stderr, lower=centre - reach(a), upper=centre + reach(-a))


def mean(values: Any) -> Measurement:
    """The mean over the first axis, with its standard error and an interval.

    Booleans, or zeros and ones, give a share, whose interval is Clopper and Pearson's. That of other values is
    Student's, lengthened on the side of their skew (Willink 2005). Six or more of one sign keep it to that side of 0.

    >>> im.inference.mean([True, False, True, True])
    0.75 ± 0.25
    >>> im.inference.mean([False] * 1000)
    0 in [0, 0.00368208]
    """
    values = np.asarray(values, np.float64)
    if values.ndim == 0 or len(values) < 2:
        raise ValueError("A standard error needs at least two values.")
    found, is_enough = _skewed_mean(values), len(values) >= _SIGNED
    lower = np.where(is_enough & (values.min(axis=0) >= 0), np.maximum(found.lower, 0), found.lower)
    upper = np.where(is_enough & (values.max(axis=0) <= 0), np.minimum(found.upper, 0), found.upper)
    if np.any(is_share := np.all((values == 0) | (values == 1), axis=0)):
        exact = share(np.sum(values == 1, axis=0), len(values))
        lower, upper = np.where(is_share, exact.lower, lower), np.where(is_share, exact.upper, upper)
    return found._replace(lower=lower[()], upper=upper[()])


def mean_length(lengths: Any) -> Measurement:
    """The mean of two or more lengths. Their spread grows with their size, so the ends are set on a log scale."""
    found = _skewed_mean(lengths)
    if found.value == 0:
        return found
    below, above = 1 - found.lower / found.value, student(len(lengths) - 1) * found.stderr / found.value
    return found._replace(lower=found.value * np.exp(-below), upper=max(found.upper, found.value * np.exp(above)))
