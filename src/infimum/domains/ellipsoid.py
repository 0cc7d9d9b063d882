"""An ellipsoid, searched as the unit ball that it is an image of."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import Span, norm, real
from infimum.base.checks import is_traced
from infimum.base.draws import Draws
from infimum.base.linear_algebra import checked_matrix
from infimum.base.settings import lenient
from infimum.domains.affine import AffineDomain
from infimum.domains.ball import draw_in_unit_ball, flat_center, unit_ball_chord
from infimum.problem.domain import START_ROOM


class Ellipsoid(AffineDomain):
    """The points with ``(x - center)' matrix (x - center) <= 1``, for a positive definite matrix.

    >>> points = im.sample(im.Ellipsoid([0, 0], [[1, 0], [0, 100]]), 0, 1000)
    >>> bool(jnp.abs(points[:, 1]).max() <= 0.1)
    True
    """

    matrix: Any
    derived = ("_basis", "_inverse", "_noise")

    @lenient
    def __init__(self, center: Any, matrix: Any) -> None:
        layout, origin = flat_center(center)
        matrix = checked_matrix("matrix", matrix, layout.size)
        xp: Any = jnp if is_traced(origin, matrix) else np
        inverse = xp.linalg.cholesky((matrix + matrix.T) / 2).T
        basis = xp.linalg.inv(inverse)
        noise = 4 + xp.linalg.norm(xp.abs(inverse) @ (xp.abs(origin) + xp.linalg.norm(basis, axis=1)))
        self._set(layout=layout, _origin=origin, _basis=basis, _inverse=inverse, _noise=noise, matrix=matrix)

    def __repr__(self) -> str:
        return f"Ellipsoid({self.center}, {self.matrix})"

    @property
    def center(self) -> Any:
        """The centre, in the shape of x."""
        return self.layout.unflatten(self._origin)

    def is_valid(self) -> Array:
        return jnp.isfinite(real(self._noise))

    def violations(self, coordinates: Array) -> Array:
        return ~(norm(self.locate(coordinates)) <= 1 + self._margin() + START_ROOM)[None]

    def name_violation(self, index: int, coordinates: Any) -> str:
        offset = coordinates - self._origin
        return f"(x - center)' matrix (x - center) is {offset @ self.matrix @ offset}, which is above 1"

    def contains(self, point: Array) -> Array:
        return norm(point) <= 1 - self._margin()

    def inequalities(self, point: Array) -> Array:
        return (jnp.sum(point**2)[None] - (1 - self._margin()) ** 2) / 2

    def retract(self, point: Array, anchor: Array) -> Array:
        length, limit = norm(point), 1 - self._margin()
        return jnp.where(length <= limit, point, jnp.where(length < jnp.inf, point * (limit / length), anchor))

    def draw(self, random: Draws) -> Array:
        return draw_in_unit_ball(random, self.dim)

    def extent(self, point: Array) -> Array:
        return real(jnp.full(self.dim, 2))

    def chord(self, point: Array, direction: Array) -> Span:
        return unit_ball_chord(point, direction)
