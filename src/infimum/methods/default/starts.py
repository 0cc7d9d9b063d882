"""Blocks of points among which a descent looks for its start."""

import math

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import larger, real
from infimum.base.pytree import Node
from infimum.methods.parts.gradients import scale_at
from infimum.problem.domain import Domain
from infimum.search.run import Run, Trial

_DECADES = 2.0  # Bounds are taken to be too wide by up to this many decades, and with a heavy tail by more.
_LONGEST_MOVE = 0.3  # Of a sweep's moves near the best point, as a share of the scale. Longer ones go anywhere.
_SHORTEST_MOVE = 0.01  # Descents see to shorter ones.


def shrunk(domain: Domain, points: Array, shared: Array, own: Array) -> Array:
    """Points drawn toward 0 by log-uniform factors, half from two ``shared`` uniform numbers and half their ``own``."""
    if not domain.has_users_origin:
        return points
    origin = jnp.clip(0, *domain.enclosure)
    decades = _DECADES / (1 - shared[0]) * (shared[1] + own) / 2
    return origin + (points - origin) * jnp.exp(-math.log(10) * decades)


class Sweep(Node):
    """Moves of one variable each from the best point, ``count`` blocks so far. ``merged`` joins the last gains."""

    count: Array
    merged: Array

    def points(self, domain: Domain, best: Array, u: Array) -> Array:
        """In turn they go anywhere on their axis, by golden steps that leave no gap, and a log-uniform way."""
        (size, dim), extent, golden = u.shape, domain.extent(best), (math.sqrt(5) - 1) / 2
        rounds = self.count // dim if size == 1 else self.count
        steps = real(rounds >> 1)
        share = golden * steps + golden**2 * jnp.arange(dim) + u[0] / (steps + 1) / 4
        lower = jnp.where(jnp.isfinite(domain.enclosure[0]), domain.enclosure[0], best - extent / 2)
        length = _LONGEST_MOVE * jnp.exp(jnp.log(_SHORTEST_MOVE / _LONGEST_MOVE) * jnp.abs(2 * u[0] - 1))
        near = best + jnp.where(u[0] < 0.5, -1, 1) * larger(
            length * scale_at(domain, best), domain.integer_spacing(best)
        )
        moved = jnp.where(rounds & 1 == 0, lower + (share - jnp.floor(share)) * extent, near)
        if size == 1:
            return jnp.where(jnp.arange(dim) == self.count % dim, moved, best)[None]
        first = jnp.where(jnp.all(self.merged == best), moved, self.merged)
        return jnp.where(jnp.arange(size)[:, None] == 0, first, jnp.where(jnp.eye(size, dim, -1, bool), moved, best))

    def told(self, run: Run, trials: Trial) -> "Sweep":
        """``run`` holds the point that the block moved from."""
        changes, (size, dim) = trials.value - run.fun, trials.point.shape
        if size == 1:
            return self.replace(count=self.count + 1)
        moved = jnp.sum(jnp.where(jnp.eye(dim, dtype=bool), trials.point[1:], 0), axis=0)
        merged = jnp.where(changes[1:] < 0, moved, jnp.where(changes[0] < 0, trials.point[0], run.best))
        return Sweep(self.count + 1, merged)
