"""Finds the exact minimum beside a search's answer, and judges whether it is regular.

Newton's method leaves the minimiser in doubt by its last step and by rounding. Only that neighbourhood matters,
so the width of the bounds does not.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import as_divisor, dot, epsilon, max_norm, norm
from infimum.base.linear_algebra import nearest_point
from infimum.solver.lagrangian import Expansion, KktModel, ParametricProblem
from infimum.solver.switches import REACH, has_switch_near

# A constraint is first taken as active if a move downhill by this share of the units would cross it.
_GUESS = 1e-3
# From a point that a search has found, Newton's method needs fewer steps than this to reach rounding.
_STEPS = 8
# A minimum further off than this share of the domain is not the one that the search found.
_FOUND = 0.02
# Nor is one whose model misjudges the way to the search's answer by more than this share.
_FORETOLD = 0.5
# The estimate of rounding counts one operation, and a function has many.
_ROUNDINGS = 8
# With less curvature than this many epsilons, rounding would spoil a derivative's second digit.
_LEAST_CURVATURE = 100
# Second derivatives may differ by this share within the neighbourhood; at a quartic floor they differ many times over.
_STEADY = 0.02


def polished(parametric: ParametricProblem, found: Array) -> tuple[Array, Array]:
    """The nearby stationary point and its active rows, by Newton steps that take up and release constraints."""
    (gradient, rows, normals), units = parametric.first_order(found), parametric.units(found)
    is_equality, is_moot = parametric.kinds(found, rows, normals)
    downhill = -_GUESS * gradient * units / jnp.maximum(max_norm(gradient * units), jnp.finfo(found.dtype).tiny)
    room = jnp.where(is_equality | is_moot, jnp.inf, jnp.maximum(-rows, 0))
    is_active = is_equality | (nearest_point(downhill, normals * units, room)[1] if len(rows) else False)

    def turn(state: Any) -> Any:
        point, is_active, steps, turns = state
        model = parametric.model(point, is_active)
        step, (slack, least) = model.step, _tolerances(model, 0 * point)
        weights = model.weights - dot(model.terms.gradient + dot(model.terms.hessian, step), model.inverse)
        is_released = is_active & ~is_equality & (weights < -least)
        rise = dot(model.normals, step)
        is_crossed = ~is_active & ~is_moot & (model.rows + rise > slack)
        shares = jnp.where(is_crossed, jnp.maximum(-model.rows, 0) / as_divisor(rise), 1)
        share = jnp.min(shares, initial=1)
        following = jnp.where(
            jnp.any(is_released), is_active & ~is_released, is_active | is_crossed & (shares == share)
        )
        point = parametric.clipped(point + jnp.where(jnp.any(is_released), 0, share) * step)
        is_done = ~jnp.any(jnp.abs(step) > model.rounding)
        steps = jnp.where(jnp.any(following != is_active), steps, jnp.where(is_done, _STEPS, steps + 1))
        return point, following, steps, turns + 1

    first = found, is_active, jnp.int32(0), jnp.int32(0)
    return lax.while_loop(lambda state: (state[2] < _STEPS) & (state[3] < _STEPS + 2 * len(found)), turn, first)[:2]


def verdict(parametric: ParametricProblem, model: KktModel, found: Array) -> tuple[Array, Array]:
    """Whether the model is that of a smooth, isolated minimum; and whether its active rows will stay so, too."""
    units, (is_equality, is_moot) = parametric.units(found), parametric.kinds(model.point, model.rows, model.normals)
    radius = _ROUNDINGS * model.rounding + 2 * jnp.abs(model.step)
    slack, least = _tolerances(model, 2 * model.step)
    is_smooth, has_own_switch = _smoothness(parametric, model, found, radius)
    is_minimum = (
        jnp.isfinite(model.terms.value)
        & (model.curvature > _LEAST_CURVATURE * epsilon())
        & jnp.all(jnp.abs(model.step) <= _ROUNDINGS * model.rounding + epsilon() ** 0.5 * units)
        & jnp.all(jnp.abs(found - model.point) <= _FOUND * parametric.domain.extent(found) + radius)
        & jnp.all(jnp.where(model.is_active, jnp.abs(model.rows), model.rows) <= slack)
        & jnp.all(is_equality | (model.weights >= -least))
        & is_smooth
    )
    is_firm = jnp.where(model.is_active, is_equality | (model.weights > least), is_moot | (model.rows < -slack))
    if parametric.theta[1]:  # A constraint that moves may uncover the far side of a switch, which was not examined.
        is_firm &= ~(has_own_switch & model.is_active)
    rank = jnp.sum(model.inverse.T * model.normals)
    return is_minimum, is_minimum & jnp.all(is_firm) & (rank > jnp.sum(model.is_active & ~is_moot) - 0.5)


def _tolerances(model: KktModel, step: Array) -> tuple[Array, Array]:
    """The values of the rows, and the multipliers, that cannot be told from 0 with this step still to go."""
    hessian, noise = model.terms.hessian, _ROUNDINGS * model.noise
    slack = dot(jnp.abs(model.normals), _ROUNDINGS * model.spacing + jnp.abs(step))
    slack += dot(jnp.abs(dot(model.normals, model.solver)), noise)
    pull = noise + dot(jnp.abs(dot(hessian, model.solver)), noise) + jnp.abs(dot(hessian, step))
    return slack, dot(pull, jnp.abs(model.inverse))


def _smoothness(parametric: ParametricProblem, model: KktModel, found: Array, radius: Array) -> tuple[Array, Array]:
    """Whether the model holds at the search's answer, around the minimiser, and on each side of any switch there.

    A switch need not be a kink: a branch may be unused, and softplus is written with abs. The second result
    says that there is a switch, and not one of the domain's coordinates.
    """
    centre = model.point

    def functions(point: Array) -> Any:
        return parametric.value(point, parametric.theta), parametric.rows(point, parametric.theta)

    # The doubt is long along a narrow valley and short across it, where the Hessian changes fast.
    doubts = (model.solver * model.noise).T + jnp.diag(model.spacing)
    axes = jnp.concatenate([_ROUNDINGS * doubts + jnp.diag(model.terms.span), model.step[None]])
    axes = _inward(model, jnp.concatenate([axes, -axes]))
    others = jnp.concatenate([found[None], parametric.clipped(centre + axes)])
    is_near, is_mapped = (
        lax.map(functools.partial(has_switch_near, function, centre), others)
        for function in (functions, parametric.domain.coordinates)
    )
    has_switch = jnp.any(is_near[1:])
    beyond = 2 * (model.step + jnp.where(model.step < 0, -model.spacing, model.spacing))
    moves = jnp.concatenate([jnp.stack([beyond, -beyond]), 2 * REACH * axes])
    neighbours = jnp.concatenate([found[None], parametric.clipped(centre + moves)])

    def examine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, move = state[0], neighbours[state[0]] - centre
        # Differences of another length show whether they can be trusted.
        there = parametric.expansion(neighbours[index], model.weights, 0.5)
        excess, doubt = _value_error(model, there, move, radius)
        error = dot(model.solver, there.gradient - model.terms.gradient - dot(model.terms.hessian, move))
        is_foretold = _length(model, error) <= _FORETOLD * _length(model, move) + _length(model, radius)
        is_found = is_foretold & (~is_near[0] | (excess >= -doubt))
        is_seamless = (jnp.abs(excess) <= doubt) & _has_no_kink(model, there, move, radius)
        return index + 1, jnp.where(index == 0, is_found, _is_steady(model, there) & (~has_switch | is_seamless))

    count = jnp.where(has_switch, len(neighbours), 3)
    last = lax.while_loop(lambda state: state[1] & (state[0] < count), examine, (jnp.int32(0), jnp.asarray(True)))
    return last[1], has_switch & ~jnp.any(is_mapped[1:])


def _inward(model: KktModel, moves: Array) -> Array:
    """The moves, reflected in the active rows that they would cross."""
    return moves - 2 * dot(jnp.maximum(dot(moves, model.normals.T), 0), model.inverse.T)


def _length(model: KktModel, move: Array) -> Array:
    return norm(move / as_divisor(model.scale))


def _value_error(model: KktModel, there: Expansion, move: Array, radius: Array) -> tuple[Array, Array]:
    """By how much the value exceeds the model's, and how much of that rounding and third order may explain."""
    here = model.terms
    rise = dot(move, dot(here.hessian, move)) / 2
    blur = dot(radius, dot(jnp.abs(here.hessian), radius))
    doubt = _ROUNDINGS * epsilon() * jnp.abs(here.value) + jnp.sqrt(jnp.abs(here.value) * blur) + blur
    doubt += dot(jnp.abs(model.weights), dot(jnp.abs(model.normals), radius)) + jnp.abs(rise)
    return there.value - here.value - dot(here.gradient, move) - rise, doubt


def _is_steady(model: KktModel, there: Expansion) -> Array:
    """Whether the other Hessian would give the same derivatives."""
    change = dot(model.solver, there.hessian - model.terms.hessian)
    return jnp.abs(jnp.sum(change * change.T)) <= _STEADY**2


def _has_no_kink(model: KktModel, there: Expansion, move: Array, radius: Array) -> Array:
    """Whether the derivatives by the point and by theta have changed as the model says, to within rounding."""
    here = model.terms
    error = there.gradient - here.gradient - dot(here.hessian + there.hessian, move) / 2
    share = jnp.where(jnp.any(here.span > 0), _STEADY, _ROUNDINGS * epsilon())
    allowed = _ROUNDINGS * model.noise + share * dot(jnp.abs(here.hessian), jnp.abs(move))

    def agrees(direct: Array, mixed: Array, other_direct: Array, other_mixed: Array) -> Array:
        drift = dot(jnp.abs(mixed), jnp.abs(move) + radius)
        size = jnp.max(jnp.abs(mixed) * model.scale, initial=0)
        is_level = jnp.all(jnp.abs(other_direct - direct) <= _STEADY * jnp.abs(direct) + 2 * drift)
        return is_level & jnp.all(jnp.abs(other_mixed - mixed) * model.scale <= _STEADY * size)

    each = jax.tree.leaves(jax.tree.map(agrees, here.direct, here.mixed, there.direct, there.mixed))
    return functools.reduce(operator.and_, each, jnp.all(jnp.abs(error) <= allowed))
