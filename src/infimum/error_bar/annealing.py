"""An evolution strategy whose steps shrink on a fixed schedule. It needs only the order of values.

Long steps average over ripples. And as no failure shortens them, they slide along an edge of NaN.
"""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import real
from infimum.base.draws import Draws
from infimum.problem.domain import Domain

# The standard deviation of the first steps, as a share of the domain's width: wide, but within one large basin.
_FIRST_SPREAD = 0.1
# And of the last, after which a descent does better.
_LAST_SPREAD = 1e-3
# A value is ranked among at least this many, so blocks that are smaller are joined by the ones before.
_FEWEST_RANKED = 8
# The weight of the best point, times the number ranked. At twice this, ripples shake the centre out of their middle.
_RATE = 2.0


def no_values(size: int) -> Array:
    """The earlier values that a block of this size is ranked with, before there are any."""
    return real(jnp.full(max(_FEWEST_RANKED - size, 0), jnp.inf))


def scattered(domain: Domain, centre: Array, size: int, progress: Array, random: Draws) -> Array:
    """A block of points, uniform in a box about the centre that shrinks as ``progress`` goes from 0 to 1."""
    width = 12**0.5 * _FIRST_SPREAD * (_LAST_SPREAD / _FIRST_SPREAD) ** progress * domain.extent(centre)
    return centre + width * (random.uniform(size * domain.dim).reshape(size, -1) - 0.5)


def recombined(centre: Array, points: Array, values: Array, earlier: Array) -> tuple[Array, Array]:
    """The centre's move, toward the better points and away from the worse; and the values to keep."""
    ranked = jnp.concatenate([values, earlier]) if len(earlier) else values
    wins = real(ranked[:, None] > values) - real(ranked[:, None] < values)
    weights = _RATE / len(ranked) ** 2 * jnp.sum(wins, axis=0)
    return jnp.sum(weights[:, None] * (points - centre), axis=0), ranked[: len(earlier)]
