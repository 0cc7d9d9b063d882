"""The examples of Zhigljavsky and Zilinskas, section 2.1.1."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.problems.classic import cube
from infimum.problems.known import KnownProblem


def _wells(x: Array, k: Any, l: Any) -> Array:
    x, first, second = jnp.sum(x), (k - 1) * (l - 1) / (k * l), (l - 1) / l
    rate = jnp.where(x <= first, 1 / first, jnp.where(x <= second, k / second, l))
    depth = jnp.where((x > first) & (x <= second), 1, 0.5)
    return 1 - depth + depth * jnp.cos(math.pi * rate * x) ** 2


def f_kl(k: int, l: int) -> KnownProblem:
    """f_(k,l) on [0, 1] (2.2): three wells, the deepest (l - 1) / (k l) wide.

    ``theory.f_kl_level_volume`` gives the volumes of its level sets.

    >>> im.problems.f_kl(3, 3).minimizers.round(4).tolist()
    [[0.5556]]
    """
    args = float(checks.size("k", k, 2)), float(checks.size("l", l, 2))
    return KnownProblem(_wells, cube(1, 0, 1), args, minimizers=[(2 * k - 1) * (l - 1) / (2 * k * l)], tail_index=0.5)


def _g(x: Array) -> Array:
    a, b = _wells(x[0], 3, 3), _wells(x[1], 5, 5)
    return a + b + a * b


def g() -> KnownProblem:
    """f_(3,3)(x) + f_(5,5)(y) + their product, on the unit square (2.1); see ``theory.g_level_volume``.

    >>> im.problems.g().minimizers.round(2).tolist()
    [[0.56, 0.72]]
    """
    return KnownProblem(_g, cube(2, 0, 1), minimizers=[5 / 9, 18 / 25])
