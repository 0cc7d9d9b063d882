"""Hitting times and their summaries, with runs that missed treated as censored."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from infimum.base import checks
from infimum.inference.measurement import TAIL, Measurement, Z, mean, mean_length, measured, share
from infimum.search.display import Table

__all__ = ["Measurement", "Restart", "RunLengths", "mean", "measured"]


class Restart(NamedTuple):
    """Restarting after ``evals`` evaluations, and the expected ``cost`` of reaching the target that way."""

    evals: int
    cost: Measurement


class RunLengths(Table):
    """How long each run took (``evals``), and whether it had ``hit`` its target by then.

    A run that missed says only that its time is longer. No summary drops it or counts it as a hit.
    ``budget`` is what a miss may cost; a study gives its ``max_evals``.

    >>> times = im.inference.RunLengths([10, 20, 30, 50], [True, True, True, False])
    >>> times.mean()
    at least 10.2368
    >>> float(times.quantile(0.5).value), round(float(times.expected_running_time().value), 1)
    (20.0, 36.7)
    """

    def __init__(self, evals: Any, hit: Any = True, budget: float | None = None) -> None:
        self.evals = np.asarray(evals, np.float64)
        if self.evals.ndim != 1 or len(self.evals) < 2 or np.shape(hit) not in ((), self.evals.shape):
            raise ValueError("evals must list at least two runs, and hit must have one entry for each.")
        checks.nonnegative("evals", self.evals)
        checks.nonnegative("budget", budget)
        self.budget = budget
        self.hit = np.broadcast_to(np.asarray(hit, bool), self.evals.shape)

    def to_pandas(self) -> Any:
        """A row for each run, with ``evals`` and ``hit``."""
        return checks.plotting_library("pandas").DataFrame({"evals": self.evals, "hit": self.hit}).rename_axis("run")

    def _rows(self) -> dict[str, str]:
        hits = f"{self.hit.sum():,} of {len(self.hit):,}"
        return {"hits": hits, "mean": repr(self.mean()), "median": repr(self.quantile(0.5))}

    def mean(self) -> Measurement:
        """The mean time. If any run missed, only a ``lower`` bound is known, and ``value`` is NaN."""
        found = mean_length(self.evals)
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

        low, high = stats.binom.ppf([TAIL, 1 - TAIL], n, probability).astype(int)
        times = np.concatenate([[0], np.sort(np.where(self.hit, self.evals, np.inf)), [np.inf]])
        value, upper = times[math.ceil(n * probability - 1e-9)], times[high + 1]
        lower = times[low] if times[low] < np.inf else np.sort(self.evals)[low - 1]
        return Measurement(value=value, stderr=(upper - lower) / (2 * Z), lower=lower, upper=upper)

    def certain_by(self, alpha: float) -> Measurement:
        """K(alpha, m) of Zabinsky and Smith: the count that suffices with certainty 1 - alpha.

        The m-fold improvement is the one that the target stands for.
        """
        checks.fraction("alpha", alpha)
        return self.quantile(1 - alpha)

    def expected_running_time(self) -> Measurement:
        """All evaluations over all hits: the mean cost of restarting until a run hits.

        That is a hit's mean time, plus a miss's times the odds of a miss. The interval joins those of the three
        (Zou and Donner 2008). If no run missed, ``upper`` still allows for rare misses that cost the ``budget``, or
        else the longest time. So with few runs and a vast budget it is vast too, and ``mean`` says more.
        """
        hits, misses, longest = self.evals[self.hit], self.evals[~self.hit], self.evals.max()
        chance = share(len(hits), len(self.evals))
        if not len(hits):
            least = misses.mean() * (1 / chance.upper - 1)
            return Measurement(value=math.inf, stderr=math.inf, lower=least, upper=math.inf)
        ratio, hit = self.evals.sum() / len(hits), _mean_within(hits, longest)
        if len(misses):
            less, more = _waste_errors(chance, _mean_within(misses, longest))
        else:
            less, more = 0.0, (1 / chance.lower - 1) * max(longest, self.budget or 0)
        return Measurement(
            value=ratio,
            stderr=np.std(self.evals - ratio * self.hit, ddof=1) / math.sqrt(len(self.evals)) / chance.value,
            lower=ratio - math.hypot(hit.value - hit.lower, less),
            upper=ratio + math.hypot(hit.upper - hit.value, more),
        )

    def best_restart(self) -> Restart:
        """After how many ``evals`` to restart, and the expected ``cost`` of a hit then.

        Restarting after T costs E min(time, T) / P(hit by T), and no varying schedule beats the best T (Luby, Sinclair
        and Zuckerman 1993). The least of many estimates is too low, so half the runs choose T, and the others measure
        its cost. If restarts do not pay, T is about the longest time.

        >>> times = im.inference.RunLengths([10, 10, 1000, 1000] * 100, [True, True, False, False] * 100)
        >>> restart = times.best_restart()
        >>> restart.evals, bool(restart.cost.lower < 20 < restart.cost.upper)
        (10, True)
        """
        if len(self.evals) < 4:
            raise ValueError(
                "best_restart needs at least four runs: two to choose a time, and two to measure its cost."
            )
        # The runs' own digest shuffles them, so the answer repeats, and does not depend on their order.
        order = np.lexsort((self.hit, self.evals))
        shuffled = np.random.default_rng(zlib.crc32(self.evals[order].tobytes())).permutation(order)
        choosing, measuring = np.array_split(shuffled, 2)
        limit = math.ceil(_cheapest_limit(self.evals[choosing], self.hit[choosing]))
        evals, hit = self.evals[measuring], self.hit[measuring]
        return Restart(
            limit, RunLengths(np.minimum(evals, limit), hit & (evals <= limit), limit).expected_running_time()
        )

    def distribution(self, evals: Any) -> Measurement:
        """The share of all runs that had hit by each count, with Clopper and Pearson's interval."""
        return share(np.searchsorted(np.sort(self.evals[self.hit]), evals, side="right"), len(self.evals))


def _mean_within(lengths: Any, longest: float) -> Measurement:
    """The mean length of the hits, or of the misses. A single one says only that it is no more than the longest."""
    if len(lengths) == 1:
        return Measurement(value=lengths[0], stderr=math.nan, lower=TAIL * lengths[0], upper=longest)
    return mean_length(lengths)


def _waste_errors(chance: Measurement, miss: Measurement) -> tuple[float, float]:
    """How much less and more the misses before a hit may cost. In a product, the logarithms' errors join."""
    if miss.value == 0:
        return 0.0, 0.0
    odds = 1 / np.array([chance.value, chance.upper, chance.lower]) - 1
    logs = np.hypot(np.log(odds[1:] / odds[0]), np.log(np.array([miss.lower, miss.upper]) / miss.value))
    waste = odds[0] * miss.value
    return -waste * math.expm1(-logs[0]), waste * math.expm1(logs[1])


def _cheapest_limit(evals: Any, hit: Any) -> float:
    """The hitting time whose cost plus two standard errors is least, lest a few early hits should win."""
    if not hit.any():
        return float(evals.max())
    limits, counts = np.unique(evals[hit], return_counts=True)
    ordered, hits = np.sort(evals), np.cumsum(counts)
    ended = np.searchsorted(ordered, limits, side="right")
    costs = (np.cumsum(ordered)[ended - 1] + limits * (len(evals) - ended)) / hits
    return float(limits[np.argmin(costs * np.exp(Z * np.sqrt(1 / hits - 1 / (len(evals) + 1))))])
