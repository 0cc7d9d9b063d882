"""A Euclidean ball."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import Span, as_divisor, epsilon, larger, norm, real, real_dtype, stored, unit
from infimum.base.draws import Draws
from infimum.base.layout import Layout, as_arrays
from infimum.base.settings import lenient
from infimum.problem.domain import START_ROOM, Domain


class Ball(Domain):
    """The points with ``|x - center| <= radius``; ``center`` is an array, a list or a pytree.

    >>> points = im.sample(im.Ball(jnp.zeros(20), 1.0), 0, 10_000)
    >>> round(float(jnp.mean(jnp.sum(points**2, axis=1))), 2)  # 20/22
    0.91
    """

    _center: Any
    radius: Any

    @lenient
    def __init__(self, center: Any, radius: Any) -> None:
        layout, flat = flat_center(center)
        checks.positive("radius", radius)
        if np.ndim(radius) or radius is None:
            raise ValueError("radius must be one number. For a radius along each axis, use Ellipsoid.")
        self._set(layout=layout, _center=flat, radius=stored(radius))

    def __repr__(self) -> str:
        return f"Ball({self.center}, {self.radius})"

    @property
    def center(self) -> Any:
        """The centre, in the shape of x."""
        return self.layout.unflatten(self._center)

    @property
    def dim(self) -> int:
        return self.layout.size

    @property
    def anchor(self) -> Array:
        return real(self._center)

    @property
    def has_users_origin(self) -> bool:
        return True

    def is_valid(self) -> Array:
        return jnp.all(jnp.isfinite(self._center)) & (self.radius > 0) & (self.radius < jnp.inf)

    def require_precision(self) -> None:
        if not checks.is_traced(self) and self.radius < 100 * epsilon() * np.linalg.norm(self._center):
            checks.warn(
                f"{real_dtype()} holds few distinct points of a ball so small and so far from 0. "
                "Enable x64 (JAX_ENABLE_X64=1), or shift the variables toward 0."
            )

    def _standard(self, point: Array) -> Array:
        return (point - self.anchor) * (1 / real(self.radius))

    def inset(self) -> Array:
        """How far rounding can move a point, in radii."""
        return epsilon() * (4 + norm(self.anchor / real(self.radius)))

    def violations(self, coordinates: Array) -> Array:
        return ~(norm(self._standard(coordinates)) <= 1 + self.inset() + START_ROOM)[None]

    def name_violation(self, index: int, coordinates: Any) -> str:
        return f"it is {np.linalg.norm(coordinates - self._center)} from the center, and the radius is {self.radius}"

    def contains(self, point: Array) -> Array:
        return norm(self._standard(point)) <= 1

    def inequalities(self, point: Array) -> Array:
        return (jnp.sum(self._standard(point) ** 2)[None] - 1) / 2

    def retract(self, point: Array, anchor: Array) -> Array:
        length, limit = norm(self._standard(point)), larger(1 - self.inset(), 0)
        pulled = self.anchor + (point - self.anchor) * (limit / length)
        return jnp.where(length <= limit, point, jnp.where(length < jnp.inf, pulled, anchor))

    def draw(self, random: Draws) -> Array:
        return self.anchor + real(self.radius) * draw_in_unit_ball(random, self.dim)

    def extent(self, point: Array) -> Array:
        return jnp.full(self.dim, 2 * real(self.radius))

    def chord(self, point: Array, direction: Array) -> Span:
        return unit_ball_chord(self._standard(point), direction * (1 / real(self.radius)))


def flat_center(center: Any) -> tuple[Layout, Any]:
    """The layout and coordinates of a finite centre."""
    center = as_arrays("center", center)
    layout = Layout.of(center)
    if layout.size == 0:
        raise ValueError("center is empty: it needs at least one coordinate.")
    flat = layout.flatten(center)
    if not checks.is_traced(flat):
        for i in np.flatnonzero(~np.isfinite(flat)):
            raise ValueError(f"center must be finite, but {layout.name(i)} is {flat[i]}.")
    return layout, flat


def draw_in_unit_ball(random: Draws, dim: int) -> Array:
    """A uniform direction, at a radius whose ``dim``-th power is uniform."""
    return unit(random.precise_normal(dim)) * jnp.exp(jnp.log(random.uniform()) / dim)


def unit_ball_chord(point: Array, direction: Array) -> Span:
    """The roots of ``|point + t * direction| = 1``."""
    a, b = jnp.sum(direction * direction), jnp.sum(point * direction)
    half_width = jnp.sqrt(b * b + a * larger(1 - jnp.sum(point * point), 0))
    inverse = 1 / as_divisor(a)
    return (-b - half_width) * inverse, (half_width - b) * inverse
