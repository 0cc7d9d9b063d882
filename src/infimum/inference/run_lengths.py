"""Hitting times and their summaries, with runs that missed treated as censored."""

import math
from typing import Any, NamedTuple

import numpy as np

from infimum.base import checks
from infimum.search.display import Table


class Measurement(NamedTuple):
    """A ``value`` with its standard error and a 95% interval.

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
        return f"{self.value:.6g} ± {self.stderr:.2g}" if np.isfinite(self.stderr) else f"at least {self.lower:.6g}"


_Z = 1.959963984540054


def measured(value: Any, stderr: Any) -> Measurement:
    """A measurement whose error is normal."""
    return Measurement(value=value, stderr=stderr, lower=value - _Z * stderr, upper=value + _Z * stderr)


def mean(values: Any) -> Measurement:
    """The mean over the first axis, with its standard error.

    >>> im.inference.mean([True, False, True, True])
    0.75 ± 0.25
    """
    values = np.asarray(values, np.float64)
    if values.ndim == 0 or len(values) < 2:
        raise ValueError("A standard error needs at least two values.")
    return measured(values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(len(values)))


class RunLengths(Table):
    """How long each run took (``evals``), and whether it had ``hit`` its target by then.

    A run that missed says only that its time is longer. No summary drops it or counts it as a hit.

    >>> times = im.inference.RunLengths([10, 20, 30, 50], [True, True, True, False])
    >>> times.mean()
    at least 10.7636
    >>> float(times.quantile(0.5).value), round(float(times.expected_running_time().value), 1)
    (20.0, 36.7)
    """

    def __init__(self, evals: Any, hit: Any = True) -> None:
        self.evals = np.asarray(evals, np.float64)
        if self.evals.ndim != 1 or len(self.evals) < 2 or np.shape(hit) not in ((), self.evals.shape):
            raise ValueError("evals must list at least two runs, and hit must have one entry for each.")
        checks.nonnegative("evals", self.evals)
        self.hit = np.broadcast_to(np.asarray(hit, bool), self.evals.shape)

    def _rows(self) -> dict[str, str]:
        hits = f"{self.hit.sum():,} of {len(self.hit):,}"
        return {"hits": hits, "mean": repr(self.mean()), "median": repr(self.quantile(0.5))}

    def mean(self) -> Measurement:
        """The mean time. If any run missed, only a ``lower`` bound is known, and ``value`` is NaN."""
        found = mean(self.evals)
        return (
            found if self.hit.all() else Measurement(value=math.nan, stderr=math.nan, lower=found.lower, upper=math.inf)
        )

    def quantile(self, probability: float) -> Measurement:
        """The time by which that share of all runs had hit, with a distribution-free interval.

        A run that missed ranks after every hit; if the share is never reached, ``value`` is inf.
        """
        checks.fraction("probability", probability)
        n = len(self.evals)
        from scipy import stats  # Slow to import.

        low, high = stats.binom.ppf([0.025, 0.975], n, probability).astype(int)
        times = np.concatenate([[0], np.sort(np.where(self.hit, self.evals, np.inf)), [np.inf]])
        value, upper = times[math.ceil(n * probability - 1e-9)], times[high + 1]
        lower = times[low] if times[low] < np.inf else np.sort(self.evals)[low - 1]
        return Measurement(value=value, stderr=(upper - lower) / (2 * _Z), lower=lower, upper=upper)

    def certain_by(self, alpha: float) -> Measurement:
        """K(alpha, m) of Zabinsky and Smith: the count that suffices with certainty 1 - alpha.

        The m-fold improvement is the one that the target stands for.
        """
        checks.fraction("alpha", alpha)
        return self.quantile(1 - alpha)

    def expected_running_time(self) -> Measurement:
        """All evaluations over all hits: the mean cost of restarting until a run hits."""
        if not self.hit.any():  # No hit in n runs puts the chance below 3/n.
            return Measurement(value=math.inf, stderr=math.inf, lower=self.evals.sum() / 3, upper=math.inf)
        ratio = self.evals.sum() / self.hit.sum()
        return measured(ratio, mean(self.evals - ratio * self.hit).stderr / self.hit.mean())

    def distribution(self, evals: Any) -> Measurement:
        """The share of all runs that had hit by each count, with Wilson's interval."""
        n = len(self.evals)
        share = np.searchsorted(np.sort(self.evals[self.hit]), evals, side="right") / n
        centre = (share + _Z**2 / (2 * n)) / (1 + _Z**2 / n)
        half = _Z * np.sqrt(share * (1 - share) / n + (_Z / (2 * n)) ** 2) / (1 + _Z**2 / n)
        return Measurement(
            value=share, stderr=np.sqrt(share * (1 - share) / n), lower=centre - half, upper=centre + half
        )
