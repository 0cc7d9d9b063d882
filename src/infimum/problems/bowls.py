"""Problems with round or elliptical level sets, on which the papers' laws are exact."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import dot, norm
from infimum.base.draws import Draws, as_key_pair
from infimum.base.linear_algebra import checked_matrix
from infimum.domains.ball import Ball, draw_in_unit_ball
from infimum.domains.ellipsoid import Ellipsoid
from infimum.problems.classic import cube
from infimum.problems.known import KnownProblem


def _sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def sphere(dim: int) -> KnownProblem:
    """sum(x**2) on [-1, 1]**dim.

    >>> im.problems.sphere(10).tail_index
    5.0
    """
    return KnownProblem(_sphere, cube(dim, -1, 1), minimizers=np.zeros(dim), tail_index=dim / 2)


def _cone(x: Array) -> Array:
    return 10 * norm(x - 5)


def cone(dim: int) -> KnownProblem:
    """10 |x - 5| on [0, 10]**dim: program (Q.1) of Zabinsky and Smith, who start at (5, ..., 5, 10).

    >>> im.problems.cone(3).tail_index
    3.0
    """
    return KnownProblem(_cone, cube(dim, 0, 10), minimizers=np.full(dim, 5), tail_index=dim)


def _draw_in_ball(key: Array, level: Array, x: Array) -> Array:
    return jnp.minimum(level, 1) * draw_in_unit_ball(Draws(as_key_pair(key), 0), len(x))


def spherical_program(dim: int) -> KnownProblem:
    """|x| on the unit ball (Zabinsky et al., section 3), so that a target is the ratio r/q.

    >>> im.problems.spherical_program(10).domain.dim
    10
    """
    zero = np.zeros(checks.size("dim", dim))
    return KnownProblem(norm, Ball(zero, 1), minimizers=zero, tail_index=dim, level_sampler=_draw_in_ball)


def _elliptical(x: Array, root: Array) -> Array:
    return norm(dot(root, x))


def elliptical_program(hessian: Any) -> KnownProblem:
    """sqrt(x' H x) on the ellipsoid where that is at most 1 (Zabinsky et al., Theorem 3.1).

    >>> im.problems.elliptical_program([[1, 0], [0, 100]]).hessian.tolist()
    [[1.0, 0.0], [0.0, 100.0]]
    """
    hessian = checked_matrix("hessian", hessian)
    zero, args = np.zeros(len(hessian)), (np.linalg.cholesky(hessian).T,)
    return KnownProblem(
        _elliptical, Ellipsoid(zero, hessian), args, minimizers=zero, tail_index=len(zero), hessian=hessian
    )


def _perturbed(x: Array, amplitude: Array, frequency: Array) -> Array:
    return jnp.sum(x**2 + amplitude * jnp.sin(math.pi * frequency * x) ** 2)


def perturbed_quadratic(dim: int, amplitude: float = 0.02, frequency: float = 8.0) -> KnownProblem:
    """sum(x**2 + amplitude sin(pi frequency x)**2) on [-1, 1]**dim: Zabinsky and Smith's bowl with ripples.

    >>> im.problems.perturbed_quadratic(3).minimum
    0.0
    """
    checks.nonnegative("amplitude", amplitude)
    args = float(amplitude), float(frequency)
    return KnownProblem(_perturbed, cube(dim, -1, 1), args, minimizers=np.zeros(dim), tail_index=dim / 2)


def _p_reading(x: Array, key: Array, scale: Array) -> Array:
    return jnp.where(Draws(as_key_pair(key), 0).uniform() < jnp.mean(x**2), 1.0, 0.0)


def _s_reading(x: Array, key: Array, scale: Array) -> Array:
    mean = jnp.mean(x**2)
    return mean + jnp.minimum(mean, 1 - mean) * (2 * Draws(as_key_pair(key), 0).uniform() - 1)


def _q_reading(x: Array, key: Array, scale: Array) -> Array:
    random = Draws(as_key_pair(key), 0)
    return jnp.mean(x**2) + scale * jax.lax.sub(random.exponential(), random.exponential())


def noisy_sphere(dim: int, model: str = "Q", scale: float = 1.0) -> KnownProblem:
    """Readings whose mean is mean(x**2) on [-1, 1]**dim, in one of Devroye's three environments.

    A "P" reading is 0 or 1, an "S" reading is uniform within [0, 1], and a "Q" reading has
    Laplace noise of the given ``scale``.

    >>> im.problems.noisy_sphere(1, "P").noisy
    True
    """
    checks.one_of("model", model, "P", "S", "Q")
    checks.nonnegative("scale", scale)
    reading = {"P": _p_reading, "S": _s_reading, "Q": _q_reading}[model]
    return KnownProblem(reading, cube(dim, -1, 1), (float(scale),), True, minimizers=np.zeros(dim), tail_index=dim / 2)
