"""The part of a domain that meets nonlinear constraints."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.core.arrays import epsilon, integer, norm, real, repeat, select, smaller, unit, when
from infimum.core.checks import is_traced
from infimum.core.domain import Domain
from infimum.core.draws import Draws, key_words
from infimum.core.problem import traceable_args
from infimum.domains.nested import NestedDomain, pilot_points, require_base

# Draws on the whole chord before it starts to shrink, and in all.
_REJECTIONS, _TRIES = 16, 100


class Region(NestedDomain):
    """The part of ``base`` where every entry of ``constraints(x, *args)`` is at most 0.

    It need not be convex or connected, but it must have volume: put equalities in a ``Polytope``
    or ``Surface``. Uniform points come by rejection. If the region is under about 1/4000 of the
    base they come by hit-and-run, which may miss distant pieces.

    Args:
        args: Traced, so new values do not recompile.
        feasible: A point of the region, needed only if the search for one fails.

    >>> ring = im.Region(im.Ball([0, 0], 1), lambda x: 0.25 - x @ x)
    >>> bool(jnp.linalg.norm(im.sample(ring, 0, 100), axis=1).min() >= 0.5)
    True
    """

    constraints: Any
    args: tuple[Any, ...]
    _anchor: Any
    _share: Any
    derived = ("_anchor", "_share")

    def __init__(self, base: Domain, constraints: Callable[..., Any], *, args: Any = (), feasible: Any = None) -> None:
        require_base(base)
        if not callable(constraints):
            raise TypeError("constraints must be one function of x that returns an array, as lambda x: x @ x - 1.")
        self._set(layout=base.layout, base=base, constraints=constraints, args=traceable_args(args))
        self._set(_anchor=None, _share=None)
        anchor, share, is_found = _survey(self, None if feasible is None else real(self.checked(feasible, "feasible")))
        if not is_traced(is_found) and not is_found:
            raise ValueError(
                "The region seems empty: no point with constraints(x) <= 0 was found. Check the signs, or pass "
                "feasible=x. An equality leaves no volume: use Polytope or Surface for it."
            )
        self._set(_anchor=anchor, _share=share)

    def __repr__(self) -> str:
        return f"Region({self.base}, {self.constraints})"

    @property
    def anchor(self) -> Array:
        return jnp.asarray(self._anchor)

    def is_valid(self) -> Array:
        return self.base.is_valid() & self.contains(self.anchor)

    def coordinates(self, point: Array) -> Array:
        return self.base.coordinates(point)

    def locate(self, coordinates: Array) -> Array:
        return self.base.locate(coordinates)

    def displacement(self, move: Array, step_size: Any, start: Array) -> Array:
        return self.base.displacement(move, step_size, start)

    def _values(self, coordinates: Array) -> Array:
        values = jax.tree.leaves(self.constraints(self.layout.unflatten(coordinates), *self.args))
        if not values or any(jnp.result_type(value) == jnp.bool_ for value in values):
            raise TypeError("constraints must return numbers that are <= 0 inside: write g(x), not g(x) <= 0.")
        flat = [real(value).reshape(-1) for value in values]
        return smaller(flat[0] if len(flat) == 1 else jnp.concatenate(flat), jnp.inf)

    def _excess(self, point: Array) -> Array:
        return jnp.max(self._values(self.coordinates(point)))

    def violations(self, coordinates: Array) -> Array:
        return jnp.concatenate([self._values(coordinates) > 0, self.base.violations(coordinates)])

    def name_violation(self, index: int, coordinates: Any) -> str:
        values = self._values(real(coordinates))
        if index < len(values):
            return f"constraint {index} is {values[index]}, which is above 0"
        return self.base.name_violation(index - len(values), coordinates)

    def contains(self, point: Array) -> Array:
        return self.base.contains(point) & (self._excess(point) <= 0)

    def retract(self, point: Array, anchor: Array) -> Array:
        """Newton steps on the worst constraint, which let a search slide along the boundary."""

        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            turn, z, excess = carry
            extent = self.extent(z)
            steps = epsilon() ** 0.5 * extent * jnp.where(z > self.base.anchor, -1, 1)
            slopes = (jax.vmap(self._excess)(z + jnp.diag(steps)) - excess) / steps * extent
            # Overshoot, by more each turn, since Newton's method nears a convex set from outside.
            length = excess / norm(slopes) * (1 + turn**2 / 200) + epsilon() * (1 + norm(z / extent)) * 1.5**turn
            z = self.base.retract(z - length * unit(slopes) * extent, anchor)
            return turn + 1, z, self._excess(z)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = self.base.retract((ends[0] + ends[1]) / 2, anchor)
            return select(self._excess(middle) <= 0, (middle, ends[1]), (ends[0], middle))

        point = self.base.retract(point, anchor)
        first = real(0), point, self._excess(point)
        _, pulled, excess = lax.while_loop(lambda c: (c[0] < 12) & (c[2] > 0) & (c[2] < jnp.inf), newton, first)
        return when(excess > 0, lambda _: repeat(20, halve, (anchor, point))[0], pulled)

    def _by_rejection(self, draw: Callable[[Draws], Array], random: Draws) -> tuple[Array, Array]:
        stream, tries = random.stream(), jnp.where(self._share > 0, 30 / self._share, 0)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point = self.base.retract(draw(stream(carry[0])), self.anchor)
            is_inside = self._excess(point) <= 0
            return carry[0] + 1, jnp.where(is_inside, point, self.anchor), is_inside

        return lax.while_loop(lambda c: ~c[2] & (c[0] < tries), attempt, (integer(0), self.anchor, jnp.asarray(False)))[
            1:
        ]

    def _walk(self, point: Array, random: Draws) -> Array:
        stream = random.stream()
        return repeat(50 + 10 * self.dim**2, lambda turn, point: self.hit_and_run(point, stream(turn)), point)

    def draw(self, random: Draws) -> Array:
        point, is_found = self._by_rejection(self.base.draw, random)
        return when(~is_found, lambda point: self._walk(point, random), point)

    def draw_start(self, random: Draws) -> Array:
        point, is_found = self._by_rejection(self.base.draw_start, random)
        return when(~is_found & self.is_bounded(), lambda point: self._walk(point, random), point)

    def draw_on_chord(self, point: Array, direction: Array, low: Array, high: Array, random: Draws) -> Array:
        """Rejection and then, as in slice sampling, shrinkage; both keep the uniform law."""
        stream = random.stream()

        def attempt(carry: Any) -> Any:
            turn, _, _, low, high = carry
            t = self.base.draw_on_chord(point, direction, low, high, stream(turn))
            shrinks = turn >= _REJECTIONS
            low, high = jnp.where(shrinks & (t < 0), t, low), jnp.where(shrinks & (t > 0), t, high)
            return turn + 1, self._excess(point + t * direction) <= 0, t, low, high

        first = integer(0), jnp.asarray(False), real(0), real(low), real(high)
        _, is_found, t, _, _ = lax.while_loop(lambda c: ~c[1] & (c[0] < _TRIES), attempt, first)
        return jnp.where(is_found, t, 0)

    def keeps_uniform(self, point: Array, proposal: Array, random: Draws) -> Array:
        return self.base.keeps_uniform(point, proposal, random)


@jax.jit
def _survey(region: Region, given: Array | None) -> tuple[Array, Array, Array]:
    """A point of the region, the share of the base that it fills, and whether a point was found."""
    base, points = region.base, pilot_points(region.base)
    excess = jax.vmap(region._excess)(points)

    def descend(carry: Any) -> Any:
        turn, point, least, size = carry
        move = size * base.extent(point) * Draws(key_words(1), turn).normal(base.dim)
        trial = base.retract(point + move, point)
        value = region._excess(trial)
        point, least, size = select(value < least, (trial, value, size * 1.5), (point, least, size * 0.92))
        return turn + 1, point, least, jnp.where(size < epsilon(), 0.3, size)

    point = points[jnp.argmin(excess)] if given is None else base.retract(base.locate(given), base.anchor)
    first = integer(0), point, region._excess(point), real(0.1)
    _, point, least, _ = lax.while_loop(lambda c: (c[2] > 0) & (c[0] < 5000 + 500 * base.dim), descend, first)
    return lax.stop_gradient((point, real(jnp.mean(excess <= 0)), least <= 0))
