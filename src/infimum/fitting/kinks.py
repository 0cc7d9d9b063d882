"""Finds the variables at which a fit has a corner or a jump, so that its curvature says nothing of their errors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import epsilon, real, real_zeros
from infimum.fitting import evaluations
from infimum.problem.problem import Problem

# Each step is this many times as far as the last.
_GROWTH = 4


def least_change(value: Array, deviation: Array, blur: Array) -> Array:
    """A lesser change in the objective is its rounding, the ``blur`` of x, or a hundredth of a standard error."""
    return 16 * epsilon() * jnp.abs(value) + blur * (blur + 2 * deviation) + (deviation / 100) ** 2


def first_changes(problem: Problem, point: Array, basis: Array, is_wanted: Array, least: Any) -> Array:
    """How far each way along the wanted rows of ``basis`` the objective first changes by over ``least``.

    A distance is a share of the domain's width. It is negative for a fall, and 0 if there is no such change.
    """
    domain, is_wanted = problem.domain, jnp.tile(is_wanted, 2)
    moves = jnp.concatenate([basis, -basis]) * jnp.tile(domain.extent(point), 2)[:, None]

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share, found = carry
        ends = jax.vmap(domain.retract, (0, None))(point + share * moves, point)
        changes = evaluations.values(problem, jnp.concatenate([point[None], ends]), True)[1:]
        is_first = is_wanted & (found == 0) & (jnp.abs(changes) > least)
        return share * _GROWTH, jnp.where(is_first, share * jnp.sign(changes), found)

    first = real(epsilon()), real_zeros(len(moves))
    return lax.while_loop(lambda c: jnp.any(is_wanted & (c[1] == 0)) & (c[0] < 1), probe, first)[1].reshape(2, -1)


def rises_both_ways(problem: Problem, point: Array, basis: Array, is_suspect: Array, least: Array) -> Array:
    """The suspect rows of ``basis`` along which the first change is a rise, either way."""
    return jnp.all(first_changes(problem, point, basis, is_suspect, least) > 0, axis=0)
