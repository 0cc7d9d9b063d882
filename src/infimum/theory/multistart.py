"""How many minima does multistart find? (Zhigljavsky and Zilinskas, section 2.6.2)."""

from typing import Any

import numpy as np
from scipy import stats

from infimum.theory._arguments import elementwise, fraction, positive, whole
from infimum.theory.pure_random import points_to_hit


def minima_found_pmf(found: Any, basins: Any, starts: Any) -> Any:
    """Pr{W = w}, the chance that multistart finds exactly ``found`` distinct minima: the law before (2.97).

    It sums n! prod(theta_i**n_i / n_i!) over the counts n_i of which exactly w are positive.
    ``basins`` is as in ``all_found_probability``; any share that they leave leads to no minimum.

    >>> im.theory.minima_found_pmf([1, 2], [0.5, 0.5], 3).round(6).tolist()
    [0.25, 0.75]
    """
    shares, found, starts = _shares(basins), whole(0, found=found), whole(0, starts=starts)
    laws = {n: _found_law(shares, int(n)) for n in np.unique(starts)}
    return elementwise(lambda w, n: laws[n][int(w)] if w <= len(shares) else 0.0, found, starts)


def _found_law(shares: Any, starts: int) -> Any:
    """Poisson counts are independent, and given their sum they are multinomial. No term is negative."""
    counts = np.arange(starts + 1)
    joint = np.zeros((len(shares) + 1, starts + 1))  # Of the basins hit and the starts used.
    joint[0] = stats.poisson.pmf(counts, starts * max(1 - shares.sum(), 0))
    for share in shares:
        mass = stats.poisson.pmf(counts, starts * share)
        hits = np.where(counts > 0, mass, 0)[: np.flatnonzero(mass)[-1] + 1]
        joint, before = mass[0] * joint, joint
        for w in np.flatnonzero(before[:-1].any(axis=1)):
            joint[w + 1] += np.convolve(before[w], hits)[: starts + 1]
    return joint[:, -1] / joint[:, -1].sum()


def all_found_probability(basins: Any, starts: Any) -> Any:
    """The chance that multistart has found every minimum (2.97).

    ``basins`` lists their shares of the domain, or counts equal ones.

    >>> round(float(im.theory.all_found_probability([0.9, 0.05, 0.05], 9)), 3)
    0.127
    """
    return elementwise(lambda n: _all_found(_shares(basins), int(n)), whole(0, starts=starts))


def _shares(basins: Any) -> Any:
    shares = positive(basins=basins) if np.ndim(basins) else np.full(int(whole(basins=basins)), 1 / basins)
    if shares.sum() > 1 + 1e-9:
        raise ValueError(f"basins are shares of the domain, so they cannot sum to {shares.sum()}.")
    return shares


def _all_found(shares: Any, starts: int) -> float:
    """With Poisson counts the basins are independent; a Fourier coefficient then fixes their sum.

    Unlike inclusion and exclusion, this keeps its digits for many basins.
    """
    if starts < len(shares):
        return 0.0
    half = min(np.pi, 12 / np.sqrt(starts))
    angles = half * (np.arange(512) + 0.5 - 256) / 256
    z, (sizes, repeats) = starts * np.exp(1j * angles), np.unique(shares, return_counts=True)
    whole_law = np.exp(z - starts - 1j * starts * angles)
    found = np.prod((-np.expm1(-np.outer(sizes, z))) ** repeats[:, None], axis=0)
    return float(np.clip((np.sum(whole_law * found) / np.sum(whole_law)).real, 0, 1))


def starts_needed(basins: Any, confidence: Any, *, approximate: bool = False) -> Any:
    """The fewest starts that find every minimum with this confidence; ``basins`` as in ``all_found_probability``.

    With ``approximate``, l ln l - l ln(-ln confidence) for l = 1 / the least share: (2.98), corrected.

    >>> float(im.theory.starts_needed(10, 0.9)), float(im.theory.starts_needed([0.9, 0.05, 0.05], 0.9))
    (44.0, 58.0)
    """
    shares, confidence = _shares(basins), fraction(confidence=confidence)
    if approximate:
        return -np.log(-shares.min() * np.log(confidence)) / shares.min()

    def fewest(confidence: float) -> float:
        low, high = 0, int(points_to_hit(shares.min(), (1 - confidence) / len(shares)))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if _all_found(shares, middle) >= confidence else (middle, high)
        return high

    return elementwise(fewest, confidence)
