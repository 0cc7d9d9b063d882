"""Pure random search (Zhigljavsky and Zilinskas, sections 2.1.1 and 2.2.2)."""

from typing import Any

import numpy as np
from scipy import integrate, special

from infimum.theory._arguments import elementwise, fraction, nonnegative, positive, probability, whole


def hit_probability(p: Any, n: Any) -> Any:
    """1 - (1 - p)**n: the chance that n points hit a set of probability p (2.18). The mean wait is 1 / p.

    >>> round(float(im.theory.hit_probability(1e-12, 1e12)), 5)
    0.63212
    """
    return -np.expm1(special.xlog1py(nonnegative(n=n), -probability(p=p)))


def points_to_hit(p: Any, miss: Any) -> Any:
    """The fewest points that miss a set of probability p with chance at most ``miss`` (2.19); also N_beta.

    >>> float(im.theory.points_to_hit(0.01, 0.05))
    299.0
    """
    with np.errstate(divide="ignore"):
        count = np.log(fraction(miss=miss)) / np.log1p(-probability(p=p))
    return np.maximum(np.ceil(count * (1 - 4e-16)), 1)


def _log_ball_share(dim: Any, radius: Any, volume: Any) -> Any:
    dim, (radius, volume) = whole(dim=dim), positive(radius=radius, volume=volume)
    return np.minimum(dim * np.log(np.sqrt(np.pi) * radius) - special.gammaln(dim / 2 + 1) - np.log(volume), 0)


def points_to_hit_ball(dim: Any, radius: Any, miss: Any, volume: Any = 1.0, *, log: bool = False) -> Any:
    """n_* (2.22): ``points_to_hit`` for a ball inside a domain of this volume, or with ``log`` its logarithm.

    >>> float(im.theory.points_to_hit_ball(5, 0.2, 0.05))
    1778.0
    """
    share = _log_ball_share(dim, radius, volume)
    with np.errstate(over="ignore"):
        count = points_to_hit(np.exp(share), miss)
    return np.where(share < -40, np.log(-np.log(miss)) - share, np.log(count))[()] if log else count


def log_points_stirling(dim: Any, radius: Any, miss: Any, volume: Any = 1.0) -> Any:
    """Stirling's form of ln n_*, after (2.22).

    >>> round(float(im.theory.log_points_stirling(10, 0.1, 0.1)), 2)
    22.91
    """
    dim, (radius, volume) = whole(dim=dim), positive(radius=radius, volume=volume)
    constant = np.log(-np.sqrt(np.pi) * volume * np.log(fraction(miss=miss)))
    return (dim + 1) / 2 * np.log(dim) - dim * np.log(np.sqrt(2 * np.pi * np.e) * radius) + constant


def mixture_hit_bound(p: Any, alphas: Any) -> Any:
    """1 - prod(1 - alpha_j p): the least chance of a hit when point j is uniform with probability alpha_j (2.28).

    >>> round(float(im.theory.mixture_hit_bound(0.01, 1 / np.arange(1, 1001))), 4)
    0.0722
    """
    return -np.expm1(np.sum(special.log1p(-probability(p=p)[..., None] * probability(alphas=alphas)), axis=-1))


def mixture_points_to_hit(p: Any, miss: Any, alphas: Any) -> Any:
    """n(gamma), after (2.28): the least n with alpha_1 + ... + alpha_n >= -ln(miss) / p.

    So many points miss a set of probability p with chance at most ``miss``; fewer may do, too.
    ``alphas`` is one number for every point, or a list. If the list ends too soon, n is inf.

    >>> float(im.theory.mixture_points_to_hit(0.1, 0.05, np.arange(1, 1001) ** -0.5))
    247.0
    """
    alphas = probability(alphas=alphas)
    if alphas.ndim > 1:
        raise ValueError(f"alphas must be one number or one list, not shape {alphas.shape}.")
    with np.errstate(divide="ignore"):
        needed = -np.log(fraction(miss=miss)) / probability(p=p)
        if not alphas.ndim:
            return np.ceil(needed / alphas)
    count = np.searchsorted(np.cumsum(alphas), needed) + 1.0
    return np.where(count <= len(alphas), count, np.inf)[()]


def spacing_constant(dim: Any) -> Any:
    """beta_d (2.26), by which empty balls are smaller than empty cubes.

    >>> round(float(im.theory.spacing_constant(3)), 4)
    0.0777
    """
    dim = whole(dim=dim)
    return special.gammaln(dim + 1) - (dim - 1) * np.log(np.sqrt(np.pi) * special.poch((dim + 1) / 2, 0.5))


def maximal_spacing_cdf(volume: Any, n: Any, dim: Any, *, ball: bool = False) -> Any:
    """Janson's limit law (2.25)-(2.26) of the largest cube or ball that n uniform points leave empty in volume 1.

    >>> round(float(im.theory.maximal_spacing_cdf(np.log(1000) / 1000, 1000, 1)), 3)
    0.368
    """
    n, dim = whole(2, n=n), whole(dim=dim)
    u = n * probability(volume=volume) - np.log(n) - (dim - 1) * np.log(np.log(n)) + ball * spacing_constant(dim)
    return np.exp(-np.exp(np.minimum(-u, 700)))


def f_kl_level_volume(delta: Any, k: Any, l: Any) -> Any:
    """The length of the set where ``problems.f_kl`` is at most ``delta`` (section 2.1.1).

    >>> round(float(im.theory.f_kl_level_volume(0.5, 3, 3)), 6)
    0.111111
    """
    (k, l), delta = whole(2, k=k, l=l), np.asarray(delta, np.float64)
    share = (l - 1) / (k * l)
    deep, shallow = (2 / np.pi * np.arcsin(np.sqrt(np.clip(t, 0, 1))) for t in (delta, 2 * delta - 1))
    return share * deep + (1 - share) * shallow


def g_level_volume(delta: Any) -> Any:
    """The area of the set where ``problems.g`` is at most ``delta``, by quadrature.

    >>> round(float(im.theory.g_level_volume(3)), 6)
    1.0
    """

    def area(delta: float) -> float:
        def width(u: float) -> Any:
            # f_(3,3) is sin(pi u / 2)**2 in its deep well, and half of 1 more than that elsewhere.
            deep = np.sin(np.pi * u / 2) ** 2
            return f_kl_level_volume((1 + delta) / (1 + np.array([deep, (1 + deep) / 2])) - 1, 5, 5) @ [2 / 9, 7 / 9]

        levels = (1 + delta) / np.array([1, 1.5, 2]) - 1
        kinks = 2 / np.pi * np.arcsin(np.sqrt(np.clip(np.append(levels, 2 * levels - 1), 0, 1)))
        return float(integrate.quad(width, 0, 1, points=kinks, limit=200)[0])

    return elementwise(area, delta)
