"""Moves that keep a point uniform in a level set, shaped by other points that are uniform in it."""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer
from infimum.base.draws import Draws
from infimum.problem.domain import Domain

# Shares of the moves: along one axis, whose direction owes nothing to the live points, and
# by a whole difference, which can carry a point from one basin to another.
_AXIS, _JUMP = 0.25, 0.08


def walk_line(domain: Domain, point: Array, live: Array, parent: Array, random: Draws) -> tuple[Array, Array, Array]:
    """A direction, and a window of its chord that is placed at random around the point.

    The direction is the difference of two live points other than ``parent``, from which the
    walker was copied, so it has the level set's size and shape. A jump has the window [1, 1].
    """
    others, dim = len(live) - 1, domain.dim
    u = random.uniform(6)
    first = integer(u[0] * others)
    second = (first + 1 + integer(u[1] * (others - 1))) % others
    difference = live[first + (first >= parent)] - live[second + (second >= parent)]
    on_axis = u[2] < _AXIS
    direction = jnp.where(on_axis & (jnp.arange(dim) != integer(u[3] * dim)), 0, difference)
    # A chord of a round set is about 2.5 / sqrt(dim) differences long; corners want shorter windows.
    width = jnp.where(on_axis, 6, 8 / dim**0.5) * (0.2 + 0.8 * u[4])
    low, high = domain.chord(point, direction)
    jumps = (u[2] > 1 - _JUMP) & (high >= 1)
    low, high = jnp.maximum(low, -u[5] * width), jnp.minimum(high, (1 - u[5]) * width)
    # A jump that would leave the domain stays put: any other move in its place would not be reversible.
    stays = (u[2] > 1 - _JUMP) & ~jumps
    return jnp.where(stays, 0, direction), jnp.where(jumps, 1, low), jnp.where(jumps, 1, high)


def draw_on_line(domain: Domain, point: Array, line: tuple[Array, Array, Array], random: Draws) -> tuple[Array, Array]:
    """A uniform t of the window, and the point there; the old point if that is infeasible.

    No line stays on a nonlinear equality, so there the point is left to be pulled back.
    """
    t = domain.draw_on_chord(point, *line, random)
    proposal = point + t * line[0]
    return t, jnp.where(domain.contains(proposal), proposal, point) if domain.has_volume else proposal
