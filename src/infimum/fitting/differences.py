"""Derivatives from feasible points alone, with steps that are found from the function.

The size of x says little about a step: an offset of 1e-4 may be added to 100. Every function here takes a ``basis``
from ``open_directions``, and gives derivatives that hold along it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import dot, epsilon, integer, real
from infimum.base.linear_algebra import inverse
from infimum.fitting import evaluations
from infimum.fitting.evaluations import length
from infimum.problem.domain import Domain
from infimum.problem.problem import Problem

# A step changes by at most this factor in a turn.
_FACTOR = 16.0
# So many turns span 48 decades.
_TURNS = 40
# The second point lies this share of a step back. Were it 1, an odd function would look straight.
_BACK = 0.618
# If the way back is closed, it lies this share ahead.
_AHEAD = 0.382
# Residuals that bend by more than this share of their change over a step have no slope to speak of.
_ROUGH = 0.1
# A likelihood bends by at least the first of these over a step, a rough one by the second, and one that is noisier than
# that by the third, which is the rise at a standard error.
_BENDS = 1e-4, 2e-2, 0.5
# A bend is smooth if the power of its growth is this near 2, and at a kink, where it is about 1, beyond the next.
_SMOOTH, _KINKED = 0.005, 0.25


class Stencil(NamedTuple):
    """Two feasible points for each direction. Along it, ``near`` is ``ratio`` times as far from ``point``."""

    point: Array
    far: Array
    near: Array
    is_live: Array

    @classmethod
    def about(cls, domain: Domain, point: Array, basis: Array, steps: Array, back: float = _BACK) -> "Stencil":
        moves = basis * jnp.maximum(steps, _least_steps(point))[:, None]
        ends = _feasible(domain, point, jnp.concatenate([moves, -moves])).reshape(2, *moves.shape)
        ahead, behind = (jnp.abs(jnp.diag(end - point)) for end in ends)
        far = jnp.where((ahead >= 0.99 * behind)[:, None], ends[0], ends[1])
        share = jnp.where(jnp.minimum(ahead, behind) > 0.9 * jnp.maximum(ahead, behind), -back, _AHEAD)
        return cls(point, far, _feasible(domain, point, share[:, None] * (far - point)), jnp.diag(far - point) != 0)

    @property
    def block(self) -> Array:
        return jnp.concatenate([self.point[None], self.far, self.near])

    @property
    def spans(self) -> Array:
        return jnp.where(self.is_live, jnp.diag(self.far - self.point), 1)

    def parabolas(self, changes: Array) -> tuple[Array, Array]:
        """The linear and the quadratic part of the change at ``far``, from the changes over ``block[1:]``."""
        ratio = jnp.where(self.is_live, jnp.diag(self.near - self.point) / self.spans, -1)[:, None]
        far, near = jnp.split(changes, 2)
        bend = (near - ratio * far) / (ratio * ratio - ratio)
        return jnp.where(self.is_live[:, None], far - bend, 0), jnp.where(self.is_live[:, None], bend, 0)

    def slopes(self, domain: Domain, changes: Array) -> Array:
        """The slopes of a vector, a row for each variable."""
        rises = self.parabolas(changes)[0]
        if domain.bounds is None:  # The boundary may have turned a point aside.
            moves = self.parabolas(self.block[1:] - self.point)[0] * self.is_live / self.spans
            rises = jnp.linalg.solve(moves + jnp.diag(~self.is_live), rises)
        return rises / self.spans[:, None]


def _feasible(domain: Domain, point: Array, moves: Array) -> Array:
    return jax.vmap(domain.retract, (0, None))(point + moves, point)


def _least_steps(point: Array) -> Array:
    return 8 * epsilon() * jnp.abs(point) + float(np.finfo(point.dtype).tiny) / epsilon()


def _first_steps(domain: Domain, point: Array) -> tuple[Array, Array]:
    """A guess, and the longest steps."""
    extent = domain.extent(point)
    sizes = jnp.where(point == 0, 1e-3 * extent, jnp.minimum(jnp.abs(point), extent))
    return epsilon() ** (1 / 3) * (sizes if domain.has_users_origin else extent), extent / 4


def steps_for_residuals(problem: Problem, point: Array, basis: Array) -> tuple[Array, Array]:
    """The longest steps over which the residuals are nearly straight, and the relative error of their slopes.

    Rounding makes a short step look bent, and curvature a long one. So a step grows while that helps or does no harm,
    and otherwise shrinks while that helps.
    """
    domain, enough = problem.domain, epsilon() ** (1 / 3)
    first, longest = _first_steps(domain, point)

    def roughness(steps: Array) -> tuple[Array, Array]:
        stencil = Stencil.about(domain, point, basis, steps)
        if evaluations.loss_of(problem) == "linear":
            found = evaluations.weighed_residuals(problem, stencil.block, True)[0]
        else:  # The loss bends them too, even in a linear model.
            found = evaluations.residuals(problem, stencil.block, True)
        rise, bend = map(length, stencil.parabolas(found[1:]))
        return jnp.nan_to_num(bend / rise, nan=jnp.inf, posinf=jnp.inf), (rise == 0) & (bend == 0)

    def turn(carry: Any) -> Any:
        number, steps, best, was_flat, factor = carry
        trial = jnp.clip(steps * jnp.where(number == 0, 1, factor), _least_steps(point), longest)
        rough, is_flat = roughness(trial)
        grows = was_flat | (rough <= jnp.maximum(best / 2, enough)) & (rough < jnp.inf)
        shrinks = ~is_flat & ((rough < best) | (best > _ROUGH))
        is_taken = (number == 0) | (trial != steps) & jnp.where(factor > 1, grows, shrinks & (factor < 1))
        steps, best = jnp.where(is_taken, trial, steps), jnp.where(is_taken, rough, best)
        was_flat = jnp.where(is_taken, is_flat, was_flat)
        # Rounding may by chance look straighter than the next step does, or like a jump. So growth goes on trying.
        retries = jnp.where(best > _ROUGH, rough < jnp.inf, (factor == _FACTOR) & (rough <= _ROUGH)) & (trial < longest)
        failed = jnp.where(factor > 1, jnp.where(retries, factor * _FACTOR, 1 / _FACTOR), 1)
        factor = jnp.where(is_taken, jnp.minimum(factor, _FACTOR), failed)
        return number + 1, steps, best, was_flat, jnp.where((factor < 1) & (was_flat | (best <= enough)), 1, factor)

    factor = jnp.where(jnp.diag(basis) == 0, 1, real(_FACTOR))
    start = integer(0), first, jnp.zeros_like(point), jnp.ones(len(point), bool), factor
    _, steps, best, is_flat, _ = lax.while_loop(lambda c: (c[0] < _TURNS) & jnp.any(c[4] != 1), turn, start)
    error = jnp.max(jnp.where(is_flat | (best <= enough), enough**2, best))
    return steps, jnp.where(error <= _ROUGH, error, jnp.nan)


def steps_for_likelihood(problem: Problem, point: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Steps over which a likelihood bends well above its rounding, and the relative error of its Hessian.

    A bend grows as the square of the step. If short steps do not show that, longer ones are taken, which average
    over noise and over a table's corners. The third result marks the directions in which they do not either: kinks.
    """

    def attempt(carry: Any) -> Any:
        number, (steps, *_) = carry
        return number + 1, _steps_for_bend(problem, point, basis, steps, real(_BENDS)[number])

    def is_unsettled(carry: Any) -> Array:
        number, (_, _, is_off, misfit, is_dip) = carry
        return (number == 0) | ((number == 1) & jnp.any(is_off | (misfit > _SMOOTH))) | ((number == 2) & is_dip)

    blank = _first_steps(problem.domain, point)[0], real(0), jnp.ones(len(point), bool), jnp.zeros_like(point)
    number, (steps, wanted, is_off, misfit, _) = lax.while_loop(is_unsettled, attempt, (integer(0), (*blank, False)))
    is_lost = jnp.any(jnp.where(misfit > _KINKED, number == len(_BENDS), is_off))
    return steps, jnp.where(is_lost, jnp.nan, wanted / 16), misfit > _KINKED


def _steps_for_bend(problem: Problem, point: Array, basis: Array, first: Array, least: Array) -> tuple[Array, ...]:
    """The steps, the bend sought, which steps missed it, how far each bend's power is from 2, and if any is noise."""
    longest = _first_steps(problem.domain, point)[1]

    def bends(steps: Array) -> tuple[Array, Array, Array]:
        stencil = Stencil.about(problem.domain, point, basis, steps, 1)
        found = evaluations.values(problem, stencil.block, True)
        wanted = jnp.maximum(4 * jnp.sqrt(epsilon() * jnp.maximum(jnp.abs(found[0]), 1)), least)
        return jnp.abs(stencil.parabolas(found[1:, None])[1][:, 0]), wanted, jnp.abs(stencil.spans)

    def turn(carry: Any) -> Any:
        number, steps, _, _ = carry
        bend, wanted, _ = found = bends(steps)
        factor = jnp.clip(jnp.nan_to_num(jnp.sqrt(wanted / bend), nan=0), 1 / _FACTOR, _FACTOR)
        trial = jnp.clip(steps * factor, _least_steps(point), longest)
        is_off = (jnp.diag(basis) != 0) & ((trial > 1.5 * steps) | (steps > 1.5 * trial))
        return number + 1, jnp.where(is_off, trial, steps), found, is_off

    start = integer(0), first, (first, real(0), first), jnp.ones(len(point), bool)
    _, steps, (bend, wanted, spans), is_off = lax.while_loop(lambda c: (c[0] < _TURNS) & jnp.any(c[3]), turn, start)
    shorter, _, parts = bends(spans / 3)
    longer, _, wholes = bends(jnp.minimum(_FACTOR**2 * spans, longest))
    # A search ends in a dip of any noise. That bends over the shortest steps, and no more over far longer ones.
    is_dip = (wholes > _FACTOR**1.5 * spans) & (longer < _FACTOR * bend)
    power = jnp.where(is_dip, 0, jnp.log(shorter / bend) / jnp.log(parts / spans))
    return steps, wanted, is_off, jnp.where((bend > wanted / 4) | is_dip, jnp.abs(power - 2), 0), jnp.any(is_dip)


def quadratic(problem: Problem, point: Array, basis: Array, steps: Array, wanted: Any) -> tuple[Array, Array, Array]:
    """A likelihood's value, and its gradient and Hessian in units of ``steps``, fitted to n^2 + n points around."""
    domain, dim = problem.domain, len(point)
    stencil, (first, second) = Stencil.about(domain, point, basis, steps, 1), np.triu_indices(dim, 1)
    pairs = [(side - point)[first] + (side - point)[second] for side in (stencil.far, stencil.near)]
    block = jnp.concatenate([stencil.block, _feasible(domain, point, jnp.concatenate(pairs))])
    found, moves = evaluations.values(problem, block, wanted), (block[1:] - point) * stencil.is_live / stencil.spans
    design = jnp.concatenate([moves, moves**2 / 2, moves[:, first] * moves[:, second]], axis=1)
    normal = dot(design.T, design)
    solver = inverse(normal + jnp.diag(jnp.where(jnp.diag(normal) == 0, 1, 4 * epsilon() * jnp.diag(normal))))
    terms = dot(solver, dot(found[1:], design))
    terms += dot(solver, dot(found[1:] - dot(design, terms), design))  # This regains what the normal matrix lost.
    places = np.diag(dim + np.arange(dim))
    places[first, second] = places[second, first] = 2 * dim + np.arange(len(first))
    units = jnp.where(stencil.is_live, steps / stencil.spans, 0)
    return found[0], terms[:dim] * units, terms[places] * units * units[:, None]
