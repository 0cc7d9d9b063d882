"""Order statistics and their Weibull limits (Zhigljavsky and Zilinskas, sections 2.3.1 and 2.3.2).

Finite-sample laws take the probability p = F(t) in place of the value t.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from infimum.base import checks
from infimum.base.draws import key_data
from infimum.theory._arguments import elementwise, nonnegative, ordered, positive, probability, whole


def order_statistic_cdf(p: Any, k: Any, n: Any) -> Any:
    """The chance that the k-th least of n values is at most F^-1(p) (2.33).

    The Markov laws (2.37) and (2.38) are its cases k = n and k = 1.

    >>> round(float(im.theory.order_statistic_cdf(0.004, 5, 1000)), 4)
    0.3712
    """
    k, n = whole(k=k, n=n)
    ordered(k=k, n=n)
    return special.betainc(k, n - k + 1, probability(p=p))


def order_statistics_joint_cdf(p: Any, q: Any, i: Any, j: Any, n: Any) -> Any:
    """The chance that the i-th least is at most F^-1(p) and the j-th at most F^-1(q): (2.34), corrected.

    >>> round(float(im.theory.order_statistics_joint_cdf(0.2, 0.5, 2, 5, 10)), 4)
    0.4683
    """
    (p, q), (i, j, n) = probability(p=p, q=q), whole(i=i, j=j, n=n)
    ordered(i=i, j=j, n=n)

    def joint(p: float, q: float, i: float, j: float, n: float) -> float:
        below = np.arange(i, j)
        enough_between = stats.binom.sf(j - below - 1, n - below, (q - p) / (1 - p) if p < 1 else 0)
        return float(stats.binom.sf(j - 1, n, p) + stats.binom.pmf(below, n, p) @ enough_between)

    return elementwise(joint, np.minimum(p, q), q, i, j, n)


def weibull_cdf(t: Any, tail_index: Any, k: Any = 1) -> Any:
    """The limit law of (y_k - m) / (kappa_n - m), where F(kappa_n) = 1 / n: (2.40) and (2.47).

    >>> round(float(im.theory.weibull_cdf(1.3, 2.5, k=3)), 4)
    0.3035
    """
    with np.errstate(over="ignore"):
        return special.gammainc(whole(k=k), np.maximum(np.asarray(t, np.float64), 0) ** positive(tail_index=tail_index))


def weibull_density(t: Any, tail_index: Any, k: Any = 1) -> Any:
    """The density of that law: (2.41) and (2.48).

    >>> round(float(im.theory.weibull_density(1, 2)), 4)
    0.7358
    """
    return stats.gengamma.pdf(t, whole(k=k), positive(tail_index=tail_index))


def weibull_moment(tail_index: Any, k: Any = 1, power: Any = 1) -> Any:
    """Gamma(k + power / alpha) / Gamma(k), a moment of that law (2.53); ``inference.moment_matrix`` has the joint ones.

    >>> round(float(im.theory.weibull_moment(2.5, k=5)), 4)
    1.8583
    """
    return special.poch(whole(k=k), nonnegative(power=power) / positive(tail_index=tail_index))


def pivot_cdf(u: Any, tail_index: Any, k: Any) -> Any:
    """The limit law of (y_1 - m) / (y_k - y_1), on which the interval rests: (2.52), corrected.

    >>> round(float(im.theory.pivot_cdf(1.5, 2.5, 5)), 4)
    0.7295
    """
    u = nonnegative(u=u)
    return -np.expm1((whole(2, k=k) - 1) * special.log1p(-((u / (1 + u)) ** positive(tail_index=tail_index))))


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator for an integer or a JAX key."""
    return np.random.default_rng(np.asarray(key_data(key)))


def sample_smallest(key: Any, n: Any, k: int, runs: int) -> Any:
    """The k least of n uniform numbers in each run, without drawing the n: Renyi's (2.35), corrected.

    Apply a quantile function for any other law (2.36).

    >>> im.theory.sample_smallest(0, 1e30, 5, runs=100).shape
    (100, 5)
    """
    n, k = whole(n=n), checks.size("k", k)
    ordered(k=k, n=n)
    return -np.expm1(
        -np.cumsum(generator(key).exponential(size=(checks.size("runs", runs), k)) / (n - np.arange(k)), axis=1)
    )
