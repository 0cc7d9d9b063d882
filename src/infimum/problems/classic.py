"""The usual test functions. Dixon and Szego's constants are as in Solis and Wets (1981), corrected."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.domains.box import Box
from infimum.problems.known import KnownProblem

_SHEKEL_CENTRES = np.array(
    [
        [4, 1, 8, 6, 3, 2, 5, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6],
        [4, 1, 8, 6, 3, 2, 3, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6],
    ]
).T
_SHEKEL_WIDTHS = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])
_SHEKEL_MINIMA = {
    5: (-10.153199679058227, [4.00003715282, 4.00013327659, 4.00003715282, 4.00013327659]),
    7: (-10.402940566818662, [4.00057291619, 4.00068936619, 3.99948970886, 3.99960615886]),
    10: (-10.536409816692043, [4.00074653159, 4.00059293414, 3.99966339804, 3.99950980059]),
}
_HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_RATES: dict[int, Any] = {
    3: [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    6: [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
}
_HARTMANN_CENTRES = {
    3: [[0.3689, 0.117, 0.2673], [0.4699, 0.4387, 0.747], [0.1091, 0.8732, 0.5547], [0.03815, 0.5743, 0.8828]],
    6: [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ],
}
_HARTMANN_MINIMA = {
    3: (-3.862782147820756, [0.114614338590, 0.555648849972, 0.852546953521]),
    6: (
        -3.322368011415515,
        [0.201689511007, 0.150010691823, 0.476873974222, 0.275332430494, 0.311651616600, 0.657300534066],
    ),
}


def cube(dim: int, lower: float, upper: float) -> Box:
    """The box with the same bounds on every axis."""
    return Box(np.full(checks.size("dim", dim), lower), upper)


def _shekel(x: Array, centres: Array, widths: Array) -> Array:
    return -jnp.sum(1 / (jnp.sum((x - centres) ** 2, axis=-1) + widths))


def shekel(wells: int) -> KnownProblem:
    """-sum(1 / (|x - a_i|**2 + c_i)) on [0, 10]**4, with 5, 7 or 10 narrow wells.

    >>> round(im.problems.shekel(5).minimum, 4)
    -10.1532
    """
    if wells not in _SHEKEL_MINIMA:
        raise ValueError(f"shekel has 5, 7 or 10 wells, not {wells}.")
    args = _SHEKEL_CENTRES[:wells], _SHEKEL_WIDTHS[:wells]
    return KnownProblem(_shekel, cube(4, 0, 10), args, False, *_SHEKEL_MINIMA[wells], tail_index=2.0)


def _hartmann(x: Array, rates: Array, centres: Array) -> Array:
    return -jnp.sum(jnp.exp(-jnp.sum(rates * (x - centres) ** 2, axis=-1)) * _HARTMANN_DEPTHS)


def hartmann(dim: int) -> KnownProblem:
    """-sum(c_i exp(-sum(a_ij (x_j - p_ij)**2))) on the unit cube in 3 or 6 dimensions.

    >>> round(im.problems.hartmann(6).minimum, 4)
    -3.3224
    """
    if dim not in _HARTMANN_MINIMA:
        raise ValueError(f"hartmann has dimension 3 or 6, not {dim}.")
    args = np.array(_HARTMANN_RATES[dim]), np.array(_HARTMANN_CENTRES[dim])
    return KnownProblem(_hartmann, cube(dim, 0, 1), args, False, *_HARTMANN_MINIMA[dim], tail_index=dim / 2)


def _camel(x: Array) -> Array:
    a, b = x[0], x[1]
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def six_hump_camel() -> KnownProblem:
    """4a**2 - 2.1a**4 + a**6/3 + ab - 4b**2 + 4b**4 on [-3, 3] x [-1.5, 1.5].

    >>> im.problems.six_hump_camel().minimizers.shape
    (2, 2)
    """
    best = np.array([0.089842013100, -0.712656403021])
    return KnownProblem(_camel, Box([-3, -1.5], [3, 1.5]), minimum=-1.0316284534898774, minimizers=[best, -best])


def _branin(x: Array) -> Array:
    a, b = x[0], x[1]
    valley = b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * jnp.cos(a) + 10


def branin() -> KnownProblem:
    """Branin's function on [-5, 10] x [0, 15], with three global minimisers.

    >>> round(im.problems.branin().minimum, 4)
    0.3979
    """
    minimizers = [[-math.pi, 12.275], [math.pi, 2.275], [3 * math.pi, 2.475]]
    return KnownProblem(_branin, Box([-5, 0], [10, 15]), minimum=5 / (4 * math.pi), minimizers=minimizers)


def _rastrigin(x: Array) -> Array:
    # 20 sin(pi x)**2 is 10 - 10 cos(2 pi x) without the cancellation near the minimum.
    return jnp.sum(x**2 + 20 * jnp.sin(math.pi * x) ** 2)


def rastrigin(dim: int) -> KnownProblem:
    """sum(x**2 + 10 - 10 cos(2 pi x)) on [-5.12, 5.12]**dim, with 11**dim local minima.

    >>> im.problems.rastrigin(4).tail_index
    2.0
    """
    return KnownProblem(_rastrigin, cube(dim, -5.12, 5.12), minimizers=np.zeros(dim), tail_index=dim / 2)


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock(dim: int) -> KnownProblem:
    """sum(100 (x_(i+1) - x_i**2)**2 + (1 - x_i)**2) on [-2.048, 2.048]**dim, a curved valley.

    >>> im.problems.rosenbrock(2).minimizers.tolist()
    [[1.0, 1.0]]
    """
    domain = cube(checks.size("dim", dim, 2), -2.048, 2.048)
    return KnownProblem(_rosenbrock, domain, minimizers=np.ones(dim), tail_index=dim / 2)
