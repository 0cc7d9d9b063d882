"""Gradients from a block of finite-difference points, and steps from gradients, on any continuous domain.

Within bounds, each such point moves one coordinate and a step is clipped. Elsewhere both follow the linearised
constraints, since the objective may not be called outside. Everything is in units of ``scale``.
"""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import as_divisor, dot, epsilon, larger, max_norm, norm, real, zeros_like_result
from infimum.base.linear_algebra import constrained_step, inverse, nearest_point
from infimum.base.pytree import Node
from infimum.problem.domain import Domain, Linearised

# A variable's scale is its width, unless that is more than this many times its value.
_MAGNITUDES = 50.0
# An offset that is tilted into the domain is at most this many times longer for it.
_MOST_LEAN = 30.0


def scale_at(domain: Domain, point: Array, magnitudes: float | Array = _MAGNITUDES) -> Array:
    """The lengths over which f is taken to change. Wide bounds often mean no bound, and then x itself says more."""
    extent = domain.extent(point)
    extent = as_divisor(extent)
    if not domain.has_users_origin:
        return extent
    own = magnitudes * jnp.abs(point)
    return jnp.where(
        (own > epsilon() ** 2 * jnp.max(own)) & (own < extent) & (domain.integer_spacing(point) == 0), own, extent
    )


def is_pressed(domain: Domain, point: Array, gradient: Array) -> Array:
    """Which variables only press on a bound."""
    if domain.bounds is None:
        return jnp.zeros(len(point), bool)
    lower, upper = domain.bounds
    return ((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0))


def free_gradient(domain: Domain, point: Array, gradient: Array) -> Array:
    """The gradient without their entries."""
    return jnp.where(is_pressed(domain, point, gradient), 0, gradient)


class Site(Node):
    """A point, and unless the domain is a box the constraints there, with normals in units of ``scale``."""

    point: Array
    near: Linearised | None

    @classmethod
    def blank(cls, domain: Domain, point: Array) -> "Site":
        """A site whose constraints are yet to be read."""
        return cls(point, None if domain.bounds is not None else zeros_like_result(domain.linearised, point))

    def moved(self, domain: Domain, step: Array, scale: Array) -> "Site":
        """The feasible site that a step leads to."""
        point = jnp.where(jnp.all(step == 0), self.point, domain.retract(self.point + step * scale, self.point))
        if self.near is None:
            return Site(point, None)
        near = domain.linearised(point)
        return Site(point, near.replace(normals=near.normals * scale))

    def stencil(self, domain: Domain, offsets: Array, scale: Array) -> Array:
        """A point for each axis, about ``offsets`` along it; toward the inside where the boundary is that near."""
        if domain.has_integers:  # A neighbour gives no slope, but may be better.
            integer_spacing = domain.integer_spacing(self.point)
            offsets = jnp.where(integer_spacing > 0, jnp.sign(offsets) * integer_spacing / scale, offsets)
        if (bounds := domain.bounds) is not None:
            lower, upper = bounds
            ahead = self.point + offsets * scale
            moves = jnp.diag(jnp.where((ahead < lower) | (ahead > upper), -2 * offsets, offsets))
        else:
            moves = self._leaning(offsets, domain.integer_spacing(self.point) == 0) * jnp.abs(offsets)
        return self.point + moves * scale

    def _leaning(self, offsets: Array, is_real: Array) -> Array:
        """At a corner neither way along an axis is feasible, but an offset that also leans inward is."""
        assert self.near is not None
        rows = self.near.normals * jnp.abs(offsets) * is_real
        needed = jnp.where(self.near.is_equality, 0, -self.near.excess - 1.25 * jnp.max(jnp.abs(rows), axis=1))
        lean = nearest_point(jnp.zeros_like(offsets), rows, needed)[0]
        lean /= larger(norm(lean) / _MOST_LEAN, 1)
        # With these signs the offsets are linearly independent, whatever the lean.
        return jnp.diag(jnp.sign(jnp.where(lean == 0, offsets, lean))) + lean * is_real[:, None]

    def derivatives(self, domain: Domain, stencil: Array, rises: Array, scale: Array) -> tuple[Array, Array]:
        """The derivatives of ``rises``, which has a row for each point; and each offset, or NaN if it is of no use."""
        moves, is_real = (stencil - self.point) / scale, domain.integer_spacing(self.point) == 0
        is_usable = jnp.all(jnp.isfinite(rises), axis=1) & is_real
        offsets = jnp.sum(moves * jnp.eye(len(moves)), axis=0)
        if self.near is None:
            is_usable &= offsets != 0
            return jnp.where(is_usable[:, None], rises / offsets[:, None], 0), jnp.where(is_usable, offsets, jnp.nan)
        # Least squares with a ridge, since points that were pulled onto an equality span too few directions.
        moves = jnp.where(is_usable[:, None] & is_real, moves, 0)
        sizes = larger(jnp.max(jnp.abs(moves), axis=0), epsilon() ** 0.25 * max_norm(moves))
        moves = moves / as_divisor(sizes)
        normal = dot(moves.T, moves) + epsilon() ** 0.5 * jnp.eye(len(moves))
        fitted = dot(inverse(normal), dot(moves.T, jnp.where(is_usable[:, None], rises, 0)))
        return fitted / as_divisor(sizes)[:, None], jnp.where(is_usable, offsets, jnp.nan)

    def is_free(self, domain: Domain, gradient: Array) -> Array:
        """Which variables a step may move: no integer, and none that only presses on a bound."""
        return (domain.integer_spacing(self.point) == 0) & ~is_pressed(domain, self.point, gradient)

    def newton_step(self, gradient: Array, metric: Array, is_free: Array) -> tuple[Array, Array]:
        """The feasible minimum of the model with inverse Hessian ``metric``, and the constraints that hold it."""
        if self.near is None:
            return jnp.where(is_free, -dot(metric, jnp.where(is_free, gradient, 0)), 0), ~is_free
        return constrained_step(gradient, metric, is_free, self.near.normals, self.near.slack)

    def along(self, gradient: Array, is_active: Array) -> Array:
        """The gradient without the part that the active constraints bear."""
        if self.near is None:
            return jnp.where(is_active, 0, gradient)
        lengths = norm(self.near.normals)
        rows = jnp.where((is_active & (lengths > 0))[:, None], self.near.normals / lengths[:, None], 0)
        ridge = epsilon() ** 0.5
        keep = ridge * inverse(dot(rows.T, rows) + ridge * real(jnp.eye(len(gradient))))
        return dot(keep, dot(keep, gradient))

    def no_constraints(self) -> Array:
        """An empty active set."""
        return jnp.zeros(len(self.point if self.near is None else self.near.excess), bool)
