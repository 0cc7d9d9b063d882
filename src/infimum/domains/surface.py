"""A parametrised surface, uniform by area (Zhigljavsky and Zilinskas, section 2.6.3)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import dot, finite_or_zero, norm, real, repeat
from infimum.base.checks import is_traced
from infimum.base.draws import Draws, by_rejection
from infimum.base.layout import Layout, as_arrays
from infimum.domains.nested import NestedDomain, from_base, pilot_points, require_base
from infimum.engine import programs
from infimum.engine.edits import entry_point
from infimum.problem.domain import Domain

# A start may miss the surface by this share of its size: the root of float32's rounding.
_START_MISS = 2**-11.5


class Surface(NestedDomain):
    """The points ``chart(u)`` for ``u`` in ``base``; the chart must be differentiable and one-to-one.

    Methods move in u, and the objective sees ``chart(u)``. Uniform points come by rejection
    on the area element sqrt(det J'J), against 1.5 times its largest value at 4,096 pilot
    points. Where it is higher still, as at a singular edge, the surface is sampled too thinly.

    >>> parabola = im.Surface(lambda u: jnp.array([u[0], u[0] ** 2]), im.Box([0], [1]))
    >>> parabola.dim, im.sample(parabola, 0, 5).shape
    (1, (5, 2))
    """

    chart: Any
    _ceiling: Any
    derived, _measured = ("_ceiling",), ("chart", "base")

    bounds = from_base()
    cell = from_base()
    contains = from_base()
    retract = from_base()
    project = from_base()
    draw_on_chord = from_base()

    def __init__(self, chart: Callable[[Any], Any], base: Domain) -> None:
        require_base(base)
        if not callable(chart):
            raise TypeError("Surface takes a function chart(u) and then the domain of u.")
        if base.has_integers:
            raise ValueError("A Surface needs a differentiable chart, so its base can have no integer variable.")
        self._set(layout=None, base=base, chart=chart, _ceiling=None)
        self._measure()

    @entry_point
    def _measure(self) -> None:
        shapes = jax.eval_shape(lambda u: as_arrays("chart(u)", self.chart(self.base.decode(u))), self.base.anchor)
        layout = Layout.of(shapes)
        ceiling = programs.run(_ceiling, self.replace(layout=layout, _ceiling=None))
        if not is_traced(ceiling) and not 0 < ceiling < jnp.inf:
            raise ValueError("The chart has no area: it must be finite and one-to-one, with a Jacobian of full rank.")
        self._set(layout=layout, _ceiling=ceiling)

    def __repr__(self) -> str:
        return f"Surface({self.chart}, {self.base})"

    def coordinates(self, point: Array) -> Array:
        return real(self.layout.flatten(self.chart(self.base.decode(point))))

    def area_element(self, point: Array) -> Array:
        """sqrt(det J'J) at a point in the base's own coordinates; 0 where it is not finite."""
        jacobian = self.jacobian(point)
        area = real(1)
        for i in range(self.dim):  # Gram-Schmidt: the volume is the product of the heights.
            height = norm(jacobian[:, i])
            axis = jacobian[:, i] / height
            area, jacobian = area * height, jacobian - jnp.outer(axis, dot(axis, jacobian))
        return finite_or_zero(area)

    def locate(self, coordinates: Array) -> Array:
        """Gauss-Newton from the nearest pilot points, several since a chart may have seams."""

        def distance(point: Array) -> Array:
            return jnp.nan_to_num(norm(self.coordinates(point) - coordinates), nan=jnp.inf)

        def improve(turn: Array, point: Array) -> Array:
            step = jnp.linalg.lstsq(self.jacobian(point), coordinates - self.coordinates(point))[0]
            moved = self.base.retract(point + step / 2 ** (turn % 3), point)
            return jnp.where(distance(moved) < distance(point), moved, point)

        if not self.dim:
            return self.anchor
        points = pilot_points(self.base)
        ends = jax.vmap(lambda p: repeat(60, improve, p))(points[lax.top_k(-jax.vmap(distance)(points), 8)[1]])
        return ends[jnp.argmin(jax.vmap(distance)(ends))]

    def violations(self, coordinates: Array) -> Array:
        size = norm(coordinates) + norm(self.coordinates(self.anchor) - coordinates)
        return ~(norm(self.coordinates(self.locate(coordinates)) - coordinates) <= _START_MISS * size)[None]

    def name_violation(self, index: int, coordinates: Any) -> str:
        return f"the nearest point of the surface is {self.coordinates(self.locate(real(coordinates)))}"

    def displacement(self, move: Array, step_size: Any, start: Array) -> Array:
        if step_size is None:
            return self.base.displacement(move, None, start)
        stretch = norm(self.jacobian(start).T / self._step_sizes(step_size))
        return move * jnp.fmin(1 / stretch, self.extent(start))

    def draw(self, random: Draws) -> Array:
        def attempt(random: Draws) -> tuple[Array, Array]:
            point = self.base.draw(random)
            return point, random.uniform() * self._ceiling < self.area_element(point)

        return by_rejection(attempt, random, 200_000, self.anchor)[0]

    def draw_start(self, random: Draws, centre: Array | None = None) -> Array:
        return lax.cond(self.is_bounded(), lambda: self.draw(random), lambda: self.base.draw_start(random, centre))

    @property
    def is_flat(self) -> bool:
        return False

    def keeps_uniform(self, point: Array, proposal: Array, random: Draws) -> Array:
        return random.uniform() * self.area_element(point) <= self.area_element(proposal)


def _ceiling(surface: Surface) -> Array:
    return lax.stop_gradient(1.5 * jnp.max(jax.vmap(surface.area_element)(pilot_points(surface.base))))
