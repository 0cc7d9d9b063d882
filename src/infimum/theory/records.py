"""Records, and pure adaptive search, whose values are records (Zhigljavsky and Zilinskas, section 2.3.3)."""

from typing import Any

import numpy as np
from scipy import special, stats

from infimum.base import checks
from infimum.theory._arguments import elementwise, ordered, probability, whole
from infimum.theory.order_statistics import generator


def record_count_mean(n: Any, k: Any = 1) -> Any:
    """The mean number of k-th records among n values: the sum of k / j from j = k (2.60).

    >>> round(float(im.theory.record_count_mean(1e9)), 1)
    21.3
    """
    n, k = whole(n=n, k=k)
    ordered(k=k, n=n)
    return k * (special.digamma(n + 1) - special.digamma(k))


def record_count_deviation(n: Any, k: Any = 1) -> Any:
    """The standard deviation of that number (Table 2.2).

    >>> round(float(im.theory.record_count_deviation(1e4)), 2)
    2.85
    """
    mean, (n, k) = record_count_mean(n, k), whole(n=n, k=k)
    return np.sqrt(np.maximum(mean - k**2 * (special.polygamma(1, k) - special.polygamma(1, n + 1)), 0))


def _count_law(count: float, n: float) -> float:
    """A coefficient of the generating function Gamma(n + z) / (Gamma(z) n!), by Cauchy's integral."""
    if not min(n, 1) <= count <= n:
        return 0.0
    if n <= 2000:
        law = np.eye(int(count) + 1)[0]
        for j in range(1, int(n) + 1):
            law = law * (1 - 1 / j) + np.append(0, law[:-1]) / j
        return float(law[-1])
    radii = np.geomspace(1e-3, n, 400)
    radius = radii[np.argmin(np.abs(radii * (special.digamma(n + radii) - special.digamma(radii)) - count))]
    z = radius * np.exp(2j * np.pi * (np.arange(2048) + 0.5) / 2048)
    if n > 1e5 * max(radius, 1) ** 1.5:  # Subtracting two huge log-gammas would lose the digits.
        ratio = (z - 1) * np.log(n) + z * (z - 1) / (2 * n) - z * (z - 1) * (2 * z - 1) / (12 * n * n)
    else:
        ratio = special.loggamma(n + z) - special.gammaln(n + 1)
    return float(max(np.mean(np.exp(ratio - special.loggamma(z) - count * np.log(z))).real, 0))


def record_count_pmf(count: Any, n: Any) -> Any:
    """The chance of exactly ``count`` records among n values: a Stirling number over n! (2.60).

    >>> round(float(im.theory.record_count_pmf(1, 10)), 6)
    0.1
    """
    return elementwise(_count_law, *whole(0, count=count, n=n))


def record_time_pmf(time: Any, record: Any) -> Any:
    """The chance that record number ``record`` comes at value number ``time``: (2.57) and (2.58).

    >>> round(float(im.theory.record_time_pmf(5, 3)), 4)
    0.0917
    """
    time, record = whole(time=time, record=record)
    return record_count_pmf(record - 1, time - 1) / time


def record_value_cdf(p: Any, record: Any, k: Any = 1) -> Any:
    """The chance that k-th record number ``record`` is at most F^-1(p); the book prints the complement.

    For k = 1 it is p times the sum of (-ln p)**j / j! over j < record.

    >>> round(float(im.theory.record_value_cdf(0.1, 3)), 4)
    0.5954
    """
    (record, k), p = whole(record=record, k=k), probability(p=p)
    with np.errstate(divide="ignore"):
        return special.gammaincc(record, -k * np.log(p))


def record_wait_mean(record: Any, k: Any) -> Any:
    """The mean wait for k-th record number ``record``: k at first, then (k / (k - 1))**(record - 1) (2.64).

    It is infinite for k = 1 (2.63).

    >>> float(im.theory.record_wait_mean(3, 2))
    4.0
    """
    record, k = whole(record=record, k=k)
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(record == 1, k, (k / (k - 1)) ** (record - 1))[()]


def exceedance_pmf(count: Any, k: Any, n: Any, future: Any) -> Any:
    """The chance that ``count`` of ``future`` new values fall below the k-th least of n.

    The mean count is future k / (n + 1).

    >>> round(float(im.theory.exceedance_pmf(0, 3, 10, 7)), 4)
    0.1765
    """
    k, n = whole(k=k, n=n)
    ordered(k=k, n=n)
    return stats.betabinom.pmf(count, whole(0, future=future), k, n - k + 1)


def sample_records(key: Any, count: int, runs: int, k: int = 1) -> tuple[Any, Any]:
    """The times and values of the first ``count`` k-th records of uniform numbers, skipping all the others.

    Each value is the last times a uniform's k-th root, and each wait is geometric in the last value.

    >>> times, values = im.theory.sample_records(0, 50, runs=10)
    >>> times[:, 0].tolist() == [1] * 10, bool(values[:, -1].max() < 1e-9)
    (True, True)
    """
    shape, k = (2, checks.size("runs", runs), checks.size("count", count)), checks.size("k", k)
    falls, waits = generator(key).exponential(size=shape)
    values = np.exp(-np.cumsum(falls, axis=1) / k)
    with np.errstate(divide="ignore", over="ignore"):
        waits[:, 1:] = np.ceil(waits[:, 1:] / -np.log1p(-values[:, :-1]))
    waits[:, 0] = k
    return np.cumsum(waits, axis=1), values


def adaptive_search_mean(share: Any = None, *, log_share: Any = None) -> Any:
    """1 - ln(share): the mean number of points that pure adaptive search needs to enter that share of the volume.

    On a spherical program the share is (r / q)**n; pass ``log_share`` where that underflows.

    >>> round(float(im.theory.adaptive_search_mean(0.1**10)), 2)
    24.03
    """
    if (share is None) == (log_share is None):
        raise TypeError("Pass share or log_share, and not both.")
    checks.require("log_share", log_share, lambda v: v <= 0, "at most 0")
    with np.errstate(divide="ignore"):
        return 1 - (np.asarray(log_share, np.float64) if share is None else np.log(probability(share=share)))


def adaptive_search_pmf(points: Any, share: Any = None, *, log_share: Any = None) -> Any:
    """The law of that number, which is 1 more than a Poisson variable (Zabinsky et al., Theorem 3.5).

    >>> round(float(im.theory.adaptive_search_pmf(1, 0.25)), 6)
    0.25
    """
    return stats.poisson.pmf(np.asarray(points) - 1, adaptive_search_mean(share, log_share=log_share) - 1)
