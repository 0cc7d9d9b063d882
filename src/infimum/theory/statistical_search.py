"""Which of Devroye's (1976) theorems cover power-law schedules."""

import math
from fractions import Fraction

from infimum.base import checks


def devroye_theorems(alpha: float, epsilon: float | None, samples: float, noise: int | str = 2) -> tuple[str, ...]:
    """The guarantees for alpha_j = j**-alpha, epsilon_j = j**-epsilon and lambda_j = j**samples.

    Each says that Q at the base point tends to its essential infimum. An empty answer means
    that the theorems are silent, not that the search fails.

    Args:
        epsilon: None stands for a threshold of 0.
        noise: "none" (H6), "bounded" (H10), or the even order of a moment that is bounded (H7).

    >>> im.theory.devroye_theorems(0.5, 0.25, 1.6)  # The defaults of StatisticalSearch.
    ('Theorem 2, almost surely', 'Theorem 2, in probability')
    """
    if noise not in ("none", "bounded") and not (isinstance(noise, int) and noise >= 2 and noise % 2 == 0):
        raise ValueError(f'noise must be "none", "bounded" or an even order of moment such as 2, not {noise!r}.')
    checks.require("The exponents", (alpha, epsilon, samples), lambda v: abs(v) < math.inf, "finite numbers")
    # The conditions are strict, so a case on the border must not be decided by rounding.
    a, e, l = (Fraction(float(value or 0)).limit_denominator(10**9) for value in (alpha, epsilon, samples))
    is_summable = epsilon is None or e > 1
    if noise == "none":
        verdicts = is_summable, *[epsilon is None or e > 0] * 2
    elif isinstance(noise, int):
        verdicts = is_summable and l > 2, e > 0 and l > 2 * e + Fraction(2, noise), e > 0 and l > 2 * e + 2 * a / noise
    else:
        verdicts = is_summable and l > 2, *[e > 0 and l > 2 * e] * 2
    names = "Theorem 1, almost surely", "Theorem 2, almost surely", "Theorem 2, in probability"
    return tuple(name for name, holds in zip(names, verdicts, strict=True) if holds and 0 <= a <= 1 and l >= 0)
