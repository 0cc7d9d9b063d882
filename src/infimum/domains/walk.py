"""One step of hit-and-run (Smith 1984), which keeps the uniform law of any continuous domain."""

import jax.numpy as jnp
from jax import Array

from infimum.core.arrays import real
from infimum.core.domain import Domain
from infimum.core.draws import Draws


def hit_and_run(domain: Domain, point: Array, random: Draws, directions: str = "sphere") -> Array:
    """A uniform point of the chord along a random direction."""
    on_axis = directions == "coordinate"
    move = real(jnp.arange(domain.dim) == random.integer(domain.dim)) if on_axis else random.normal(domain.dim)
    direction, low, high = domain.open_chord(point, move * domain.extent(domain.anchor))
    proposal = point + domain.draw_on_chord(point, direction, low, high, random) * direction
    return jnp.where(domain.contains(proposal) & domain.keeps_uniform(point, proposal, random), proposal, point)
