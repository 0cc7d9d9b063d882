"""The rates of adaptive mixing (Zabinsky and Smith 1990) and of Gaviano's search (Solis and Wets 1981)."""

from typing import Any

import numpy as np
from scipy import integrate, special

from infimum.base import checks
from infimum.theory._arguments import elementwise, fraction, positive, whole


def _mixing_gain(dim: float) -> float:
    """1 - mu, as a mean over the angle between the line and the radius."""
    if dim == 1:
        return 0.5

    def gain(angle: float) -> float:
        c, s = np.sin(angle), np.cos(angle)
        return float((1 - s * s * np.arcsinh(c / s) / c) / 2 * s ** (dim - 2))

    total = integrate.quad(gain, 0, min(np.pi / 2, 12 / np.sqrt(dim)), epsabs=1e-19, epsrel=1e-12, full_output=True)[0]
    return float(2 * total / special.beta((dim - 1) / 2, 0.5))


def mixing_ratio(dim: Any) -> Any:
    """mu(n) = 3F2(-1/2, 1/2, 1; n/2, 3/2; 1): the mean factor on the cone's value in a step of adaptive mixing.

    The paper only estimates it (Table 1). 1 / ln(1 / mu) is about 3 n - 2.3.

    >>> im.theory.mixing_ratio([1, 2, 10]).round(4).tolist()
    [0.5, 0.7854, 0.9646]
    """
    return 1 - elementwise(_mixing_gain, whole(dim=dim))


def mixing_ratio_deviation(dim: Any) -> Any:
    """The standard deviation of that factor, whose mean square is 1 - 2 / (3 n).

    >>> round(float(im.theory.mixing_ratio_deviation(1)), 4)
    0.2887
    """
    gain = elementwise(_mixing_gain, whole(dim=dim))
    return np.sqrt(2 * gain - gain**2 - 2 / (3 * whole(dim=dim)))


def mixing_iterations_bound(dim: Any, fold: Any, alpha: Any, *, ratio: Any = None, markov: bool = False) -> Any:
    """Theorem 3.1's bound on K(alpha, m) for m = ``fold``: 2 ln(m (1 + alpha**-0.5)) / ln(1 / mu), rounded up.

    ``ratio`` replaces the exact mu. With ``markov``, the smaller ln(m / alpha) / ln(1 / mu),
    which Markov's inequality gives.

    >>> float(im.theory.mixing_iterations_bound(10, 1e6, 0.01))
    901.0
    """
    fold, alpha = positive(fold=fold), fraction(alpha=alpha)
    checks.require("fold", fold, lambda v: v >= 1, "at least 1")
    rate = -np.log(mixing_ratio(dim) if ratio is None else fraction(ratio=ratio))
    return np.ceil((np.log(fold / alpha) if markov else 2 * np.log(fold * (1 + alpha**-0.5))) / rate)


def gaviano_ratio(dim: Any) -> Any:
    """r_n = Gamma(n/2)**2 / (Gamma((n-1)/2) Gamma((n+1)/2)): the mean factor on the distance in an exact line search.

    >>> round(float(im.theory.gaviano_ratio(2)), 4)
    0.6366
    """
    dim = whole(dim=dim)
    return (dim - 1) / 2 / special.poch(dim / 2, 0.5) ** 2


def gaviano_searches(dim: Any, reduction: Any) -> Any:
    """ln(reduction) / ln(r_n): the line searches after which the mean distance has shrunk so far.

    >>> round(float(im.theory.gaviano_searches(100, 1e-3)))
    1368
    """
    return np.log(fraction(reduction=reduction)) / np.log(gaviano_ratio(whole(2, dim=dim)))
