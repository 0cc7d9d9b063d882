"""Finds a first point of a region, the share of its base that it fills, and its equalities' scale."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import as_divisor, dot, epsilon, integer, norm, real, select
from infimum.base.draws import Draws, as_key_pair
from infimum.base.pytree import Node
from infimum.domains.constraints import Constraints
from infimum.domains.nested import pilot_points
from infimum.engine import programs
from infimum.engine.loops import on_each_shard, when
from infimum.engine.xla import Tuning
from infimum.problem.domain import Domain

# Newton's method is tried from this many pilot points, for this many steps.
_STARTS, _TURNS = 32, 40
# By default an equality holds to this many roundings of its terms.
_ROUNDINGS = 16
# Unit normals whose sum is shorter than this are opposite.
_OPPOSITE = 1e-3


class Survey(Node):
    """``is_pinched`` says that two inequalities face each other at the anchor, and leave no room between."""

    anchor: Array
    share: Array
    tolerance: Array
    is_found: Array
    is_pinched: Array


def survey(constraints: Constraints, given: Array | None) -> Survey:
    """Rejection from pilot points, then Newton's method from the nearest, then a random descent."""
    return programs.run(_on_each_shard, constraints, given, tuning=Tuning.ONCE)


def _on_each_shard(constraints: Constraints, given: Array | None) -> Survey:
    return on_each_shard(lambda: _survey(constraints, given))


def _survey(constraints: Constraints, given: Array | None) -> Survey:
    base, wanted = constraints.base, constraints.tolerance
    exact = constraints.replace(tolerance=0.0) if wanted is None else constraints
    points = pilot_points(base)
    excesses = jax.vmap(lambda point: exact.excesses(base.coordinates(point)))(points)
    share = real(jnp.mean(jnp.all(excesses <= 0, axis=1))) * (constraints.equalities is None)
    # Each constraint has its own units, so each counts against its own typical size.
    typical = jnp.mean(jnp.where(jnp.isfinite(excesses), jnp.abs(excesses), 0), axis=0)
    distance = jnp.sum(jnp.maximum(excesses, 0) / as_divisor(typical), axis=1)
    starts = points[lax.top_k(-distance, _STARTS)[1]]
    if given is not None:
        starts = starts.at[0].set(base.retract(base.locate(given), base.anchor))
    if base.dim:
        is_needed = (exact.excess(starts[0]) > 0) | (constraints.equalities is not None)
        starts = when(is_needed, jax.vmap(lambda start: exact.pulled_back(start, start, _TURNS)[0]), starts)
    if wanted is None:
        exact = constraints.replace(tolerance=_working_tolerance(exact, starts))
    anchor = starts[jnp.argmin(jnp.maximum(jax.vmap(exact.excess)(starts), 0))]
    if base.dim:
        anchor = _descended(base, exact, anchor)
    found = Survey(
        anchor=anchor,
        share=share,
        tolerance=real(exact.tolerance),
        is_found=exact.excess(anchor) <= 0,
        is_pinched=(share == 0) & _is_pinched(exact, anchor),
    )
    return lax.stop_gradient(found)


def _working_tolerance(constraints: Constraints, points: Array) -> Array:
    """For each equality, how much the rounding of x changes it, at typical points where it holds."""

    def measure(point: Array) -> tuple[Array, Array]:
        x, nudge = constraints.base.coordinates(point), epsilon() ** 0.5
        h, nudged = constraints.at(x)[1], jax.vmap(lambda move: constraints.at(x - move)[1])(jnp.diag(nudge * x))
        return jnp.abs(h), _ROUNDINGS * nudge * jnp.sum(jnp.abs(nudged - h), axis=0)

    if constraints.equalities is None:
        return real(0)
    misses, tolerances = jax.vmap(measure)(points)
    is_near = jnp.all(misses <= tolerances / epsilon() ** 0.5, axis=1, keepdims=True)
    typical = jnp.nanmedian(jnp.where(is_near, tolerances, jnp.nan), axis=0)
    # A large constant inside an equality shows only in how near Newton's method comes.
    reached = jnp.nanquantile(jnp.where(is_near, misses, jnp.nan), 0.25, axis=0, method="lower")
    is_rounding = reached <= typical / epsilon() ** 0.25
    return jnp.nan_to_num(jnp.maximum(typical, jnp.where(is_rounding, 4 * reached, 0)))


def _descended(base: Domain, constraints: Constraints, point: Array) -> Array:
    """A random descent on the excess, for constraints whose slopes mislead."""

    def descend(carry: Any) -> Any:
        turn, point, least, size = carry
        random = Draws(as_key_pair(1), turn)
        move = size * base.extent(point) * random.normal(base.dim)
        trial = base.retract(base.mutated(point + move, point, random), point)
        value = constraints.excess(trial)
        point, least, size = select(value < least, (trial, value, size * 1.5), (point, least, size * 0.92))
        return turn + 1, point, least, jnp.where(size < epsilon(), 0.3, size)

    first = integer(0), point, constraints.excess(point), real(0.1)
    return lax.while_loop(lambda c: (c[2] > 0) & (c[0] < 5000 + 500 * base.dim), descend, first)[1]


def _is_pinched(constraints: Constraints, point: Array) -> Array:
    count = len(constraints.at(constraints.base.coordinates(point))[0])
    if count < 2 or not constraints.base.dim or constraints.base.has_integers:
        return jnp.asarray(False)
    near, units = constraints.linearised(point), constraints.units(point)
    lengths = norm(near.normals[:count] * units)
    normals, gaps = near.normals[:count] * units / lengths[:, None], near.excess[:count] / lengths
    is_touching = jnp.abs(gaps) <= _ROUNDINGS * epsilon() * norm(point / units)
    return jnp.any((dot(normals, normals.T) < _OPPOSITE - 1) & is_touching & is_touching[:, None])
