"""A user's nonlinear constraints over a base: their values, their slopes, and the way back inside."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import (
    AnyFunction,
    as_divisor,
    dot,
    epsilon,
    finite_or_zero,
    larger,
    norm,
    real,
    real_zeros,
    smaller,
)
from infimum.base.linear_algebra import nearest_point
from infimum.base.pytree import Node
from infimum.engine.tracing import call_users
from infimum.problem.arguments import as_given
from infimum.problem.domain import START_ROOM, Domain, Linearised

# A difference spans a share of this many times |x|, if that is less than the width, but of no less than the next.
_MAGNITUDES, _LEAST_SHARE = 50, 1e-4


class Constraints(Node):
    """``inequalities(x, *args) <= 0`` and ``|equalities(x, *args)| <= tolerance``; either may be None."""

    base: Domain
    inequalities: Any
    equalities: Any
    args: tuple[Any, ...]
    tolerance: Any
    probed = ("inequalities", "equalities", "args")

    def probe(self) -> tuple[Array, Array]:
        """One call of the functions, for the key of a stored program."""
        return self.at(self.base.coordinates(self.base.anchor))

    def at(self, coordinates: Array) -> tuple[Array, Array]:
        """The values of both functions at the user's coordinates. NaN reads as +inf."""
        x, args = self.base.layout.unflatten(self.base.clipped(coordinates)), as_given(self.args)
        return _vector("constraints", self.inequalities, x, args), _vector("equalities", self.equalities, x, args)

    def excesses(self, coordinates: Array) -> Array:
        """One number for each constraint, at most 0 if it is met."""
        g, h = self.at(coordinates)
        return jnp.concatenate([g, jnp.abs(h) - real(self.tolerance)]) if len(h) else g

    def violations(self, coordinates: Array) -> Array:
        """Which constraints are broken by more than the rounding of x accounts for."""
        nudge = epsilon() ** 0.5
        moves = jnp.where(self.base.clipped(coordinates * (1 - nudge)) == coordinates * (1 - nudge), -nudge, nudge)
        moves *= not self.base.has_integers  # The constraints may be called at whole numbers alone.
        excesses = jax.vmap(self.excesses)(coordinates * (1 + jnp.vstack([0 * moves, jnp.diag(moves)])))
        changes = jnp.abs(excesses[1:] - excesses[0])
        return excesses[0] > START_ROOM / nudge * jnp.sum(jnp.where(changes < jnp.inf, changes, 0), axis=0)

    def excess(self, point: Array) -> Array:
        """The greatest of them, at a point in the base's own coordinates."""
        return jnp.max(self.excesses(self.base.coordinates(point)))

    def units(self, point: Array) -> Array:
        """The lengths over which the constraints are taken to change."""
        extent = self.base.extent(point)
        units = jnp.clip(_MAGNITUDES * jnp.abs(point), _LEAST_SHARE * extent, extent)
        return as_divisor(units)

    def linearised(self, point: Array) -> Linearised:
        """By differences, which serve functions that JAX cannot differentiate; over a whole unit of an integer."""

        def rows(point: Array) -> Array:
            g, h = self.at(self.base.coordinates(point))
            return jnp.concatenate([g, h, -h]) if len(h) else g

        size = larger(epsilon() ** 0.5 * self.units(point), 8 * epsilon() * jnp.abs(point))
        size = larger(size, self.base.integer_spacing(point))
        moves = self.base.inward(point, size)
        centre = self.base.with_room(point, moves)
        firsts = point[None] if centre is point else jnp.stack([point, centre])
        values = jax.vmap(rows)(jnp.concatenate([firsts, centre + jnp.diag(moves)]))
        normals = (values[len(firsts) :] - values[len(firsts) - 1]).T / ((centre + moves) - centre)
        count = jax.eval_shape(lambda: self.at(self.base.coordinates(point))[0]).shape[0]
        own = Linearised(
            excess=values[0],
            normals=finite_or_zero(normals),
            is_equality=jnp.arange(len(normals)) >= count,
        )
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), own, self.base.linearised(point))

    def pulled_back(self, point: Array, anchor: Array, turns: int) -> tuple[Array, Array]:
        """Newton steps on all the constraints at once, each the shortest that meets them; and the excess left."""

        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            turn, z, _ = carry
            near, extent = self.linearised(z), self.base.extent(z)
            # Overshoot, by more each turn, since Newton's method nears a convex set from outside.
            rounding = epsilon() * dot(jnp.abs(near.normals), jnp.abs(z) + _LEAST_SHARE * extent) * 1.5**turn
            margin = jnp.where(near.is_equality, 0, larger(near.excess, 0) * turn**2 / 200 + rounding)
            move = nearest_point(jnp.zeros_like(z), near.normals * extent, -near.excess - margin)[0]
            z = self.base.retract(self._whole_steps(z, move / larger(norm(move), 1) * extent), anchor)
            return turn + 1, z, self.excess(z)

        first = real(0), point, self.excess(point)
        return lax.while_loop(lambda c: (c[0] < turns) & (c[2] > 0) & (c[2] < jnp.inf), newton, first)[1:]

    def _whole_steps(self, point: Array, move: Array) -> Array:
        """If rounding would undo the whole move, the integer that is nearest to changing does."""
        if not self.base.has_integers:
            return point + move
        integer_spacing, moved = self.base.integer_spacing(point), point + move
        is_lost = jnp.all((integer_spacing == 0) | (self.base.canonical(moved) == self.base.canonical(point)))
        pull = jnp.where(
            integer_spacing > 0, jnp.abs(moved - self.base.canonical(point)) / integer_spacing * (move != 0), 0
        )
        is_needed = is_lost & (pull == jnp.max(pull)) & (self.excess(moved) > self.excess(point) / 2)
        return jnp.where(is_needed, point + jnp.sign(move) * integer_spacing, moved)


def _vector(name: str, function: AnyFunction | None, x: Any, args: tuple[Any, ...]) -> Array:
    if function is None:
        return real_zeros(0)
    values = jax.tree.leaves(call_users(function, x, *args))
    if not values or any(jnp.result_type(value) == jnp.bool_ for value in values):
        raise TypeError(f"{name} must return numbers, to be compared with 0: write g(x), not g(x) <= 0 or g(x) == 0.")
    flat = [real(value).reshape(-1) for value in values]
    return smaller(flat[0] if len(flat) == 1 else jnp.concatenate(flat), jnp.inf)
