"""The quadratic picture of a fit at one point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import as_divisor, dot, epsilon, integer, norm, real
from infimum.base.linear_algebra import conjugated, inverse
from infimum.fitting import differences, evaluations
from infimum.fitting.directions import (
    NOT_DIFFERENTIABLE,
    constraint_values,
    constraints_at,
    held,
    open_directions,
)
from infimum.fitting.evaluations import Scatter, is_likelihood, length
from infimum.fitting.kinks import least_change, rises_both_ways
from infimum.fitting.staircases import has_staircase
from infimum.problem.domain import START_ROUNDINGS, Domain
from infimum.problem.problem import Problem
from infimum.search.measuring import jacobian

# A point is on a boundary that lies within this share of a standard error.
_TOUCHING = 1e-3
# A direction is flat if its slope is within this many errors of 0, for each variable.
_FLAT = 4
# Rounding that reaches this share of the rise at one standard error can stop a search short of the minimum,
_COARSE = 0.02
# and has done so if that lies this many standard errors away.
FAR = 0.3
# With a greater error than this, a direction that seems flat may only be hidden, as between most correlated parameters.
_ROUGH = 0.01
# Residuals within this many roundings of x are as small as a search can make them.
_EXACT = 1000


class Derivatives(NamedTuple):
    """The Jacobian's columns, or a likelihood's Hessian, for moves along the rows of ``axes``.

    ``error`` is their relative error, and ``steps`` those of the differences. The ``gradient`` is that of a
    likelihood, or of half a sum of squares. ``idle`` residuals are 0 whatever x, and an axis ``is_kink`` if the
    differences show that.
    """

    axes: Array
    matrix: Array
    gradient: Array
    value: Array
    scatter: Scatter
    error: Any
    steps: Array
    idle: Any = 0.0
    is_kink: Any = False


class Notes(NamedTuple):
    """What a user is told of a fit, beside its errors.

    ``freedom`` is the degrees of freedom, of which ``idle`` residuals take part. A coordinate ``is_kink`` if the
    objective has a corner or a jump there. The fit ``is_spoiled`` if rounding has kept x from the minimum, and
    ``is_rough`` if the objective is too noisy for differences to give its curvature. It ``is_constrained`` if x
    touches an inequality other than a box's bound.
    """

    freedom: Array
    idle: Array
    is_kink: Array
    is_spoiled: Array
    is_rough: Array
    is_constrained: Array


class Curvature(NamedTuple):
    """The covariance of x is ``factor @ factor.T``, but for the parameters whose ``flags`` are inf or NaN.

    ``deviations`` and ``scale`` are the errors of the domain's own variables, with the others free and held.
    The columns of ``flat`` are the moves of x that the data do not notice. The minimum lies ``distance`` standard
    errors away, and an axis ``is_sloped`` if the derivatives promise a fall along it. The residuals of an
    ``is_exact_fit`` are only rounding. So many parameters are ``free``. ``has_failed`` says that a finite ``value``
    had no finite derivatives.
    """

    factor: Array
    flags: Array
    deviations: Array
    scale: Array
    flat: Array
    distance: Array
    is_kink: Array
    is_sloped: Array
    least_change: Array
    is_exact_fit: Array
    free: Array
    value: Array
    notes: Notes
    scatter: Scatter
    steps: Array
    has_failed: Array


def located(domain: Domain, x: Array) -> tuple[Array, Array]:
    """The point for the user's coordinates, and whether they are in the domain. If not, it is the anchor."""
    is_inside = domain.is_valid() & jnp.all(jnp.isfinite(x)) & ~jnp.any(domain.violations(lax.stop_gradient(x)))
    point = jnp.where(is_inside, domain.locate(x), domain.anchor)
    still, fixed = lax.stop_gradient((domain, point))
    return still.retract(fixed, still.anchor) + (point - fixed), is_inside


def exact_terms(problem: Problem, point: Array, units: Array) -> tuple[Array, Array, Array]:
    """A likelihood's value, and its gradient and Hessian by JAX in these units."""

    def slope(move: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(lambda move: problem.value(point + move * units))(move)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(jnp.zeros_like(point))
    return value, gradient, hessian


def is_differentiable(problem: Problem) -> bool:
    """Whether JAX has the derivatives that are needed."""
    if problem.host is not None:
        return False
    point = problem.domain.anchor
    try:
        if is_likelihood(problem):
            jax.eval_shape(lambda: exact_terms(problem, point, point))
        else:
            jax.eval_shape(lambda: jacobian(problem.residuals, point))
    except NOT_DIFFERENTIABLE:
        return False
    return not has_staircase(problem)


def _of_residuals(problem: Problem, point: Array, basis: Array, is_exact: bool) -> Derivatives:
    is_robust = evaluations.loss_of(problem) != "linear"
    if is_exact:
        raw, mask = problem.raw_residuals(point)
        weights, scatter = evaluations.weighed(problem, raw, mask)
        slopes = jacobian(lambda point: problem.raw_residuals(point)[0], point).T
        columns, idle = slopes * weights, evaluations.idle(jnp, jnp.concatenate([raw[None], slopes]), scatter)
        terms, slopes = (problem.residuals(point), jacobian(problem.residuals, point).T) if is_robust else (raw, slopes)
        steps, error = jnp.zeros_like(point), real(epsilon())
    else:
        steps, error = differences.steps_for_residuals(problem, point, basis)
        stencil = differences.Stencil.about(problem.domain, point, basis, steps)
        found, scatter, idle = evaluations.weighed_residuals(problem, stencil.block, True)
        columns = stencil.slopes(problem.domain, found[1:])
        found = evaluations.residuals(problem, stencil.block, True) if is_robust else found
        terms, slopes = found[0], stencil.slopes(problem.domain, found[1:])
    is_moved = jnp.any(basis != 0, axis=0)[:, None]
    columns, slopes = (jnp.where(is_moved, rows, 0) for rows in (columns, slopes))
    columns, slopes = (rows if problem.domain.has_volume else dot(basis, rows) for rows in (columns, slopes))
    sizes = length(columns)[:, None]
    sizes = jnp.where(sizes == 0, 1, sizes)
    gradient, error = jnp.sum(slopes / sizes * terms, axis=1), (_FLAT * len(point) * error) ** 2
    return Derivatives(basis / sizes, columns / sizes, gradient, jnp.sum(terms**2), scatter, error, steps, idle)


def _of_likelihood(problem: Problem, point: Array, basis: Array, is_exact: bool) -> Derivatives:
    domain, is_kink = problem.domain, jnp.asarray(False)
    if is_exact:
        # In the units of x, a Hessian may overflow where the errors would not.
        steps, error = (
            jnp.minimum(jnp.where(point == 0, 1, jnp.abs(point)), domain.extent(point)),
            real(_FLAT * epsilon()),
        )
        steps = jnp.maximum(steps, epsilon() * jnp.minimum(domain.extent(point), 1))
        steps = lax.stop_gradient(as_divisor(steps))
        value, gradient, hessian = exact_terms(problem, point, steps)
    else:
        steps, error, is_kink = differences.steps_for_likelihood(problem, point, basis)
        steps = as_divisor(steps)
        value, gradient, hessian = differences.quadratic(problem, point, basis, steps, True)
    is_moved, axes = jnp.any(basis != 0, axis=0), basis * steps[:, None] / steps
    gradient, hessian = jnp.where(is_moved, gradient, 0), jnp.where(is_moved & is_moved[:, None], hessian, 0)
    if is_exact and not domain.has_volume:  # Differences follow the equalities' bends by themselves.
        near = constraints_at(domain, point)
        hessian += _bend(domain, point, jnp.diag(steps * is_moved), gradient, near.is_equality)
    hessian = dot(axes, dot(hessian, axes.T))
    sizes = jnp.sqrt(jnp.where(jnp.diag(hessian) == 0, 1, jnp.abs(jnp.diag(hessian))))
    scatter = Scatter(jnp.abs(value), real(jnp.inf), real(1), real(0))
    axes, gradient = axes / sizes[:, None], dot(axes, gradient) / sizes
    hessian, error = hessian / sizes / sizes[:, None], error * len(point)
    return Derivatives(axes * steps, hessian, gradient, value, scatter, error, steps, is_kink=is_kink)


def _bend(domain: Domain, point: Array, axes: Array, gradient: Array, is_held: Array) -> Array:
    """What the bend of the held constraints adds to the Hessian of the Lagrangian, for moves along ``axes``."""

    def values(move: Array) -> Array:
        return jnp.where(is_held, constraint_values(domain, point + dot(move, axes)), 0)

    still = jnp.zeros_like(point)
    normals = jnp.nan_to_num(jax.jacfwd(values)(still))
    sizes = as_divisor(length(normals))
    normals /= sizes[:, None]
    solver = inverse(dot(normals.T, normals) + epsilon() ** 0.5 * jnp.eye(len(point)))
    weights = -dot(normals, dot(solver, gradient)) / sizes
    return jax.jacfwd(jax.jacfwd(lambda move: jnp.sum(weights * values(move))))(still)


def _along_boundary(problem: Problem, point: Array, found: Derivatives, sizes: Array) -> tuple[Array, Array]:
    """The combinations of the axes that stay on any boundary that the point touches, and the matrix there.

    A standard error along each axis is ``sizes`` times as long as it.
    """
    domain, near = problem.domain, constraints_at(problem.domain, point)
    normals = dot(near.normals, found.axes.T)
    rounding = START_ROUNDINGS * epsilon() * jnp.abs(point) + 4 * domain.inset() * domain.extent(point)
    room = _TOUCHING * length(normals * sizes) + dot(jnp.abs(near.normals), rounding)
    is_touched, live = (-near.excess <= room) & ~near.is_equality, jnp.diag(real(jnp.diag(found.axes) != 0))
    if domain.bounds is not None:
        # A bound that nothing presses on holds nothing: a level valley may only happen to end there.
        is_pressed = ~(jnp.abs(found.gradient) < _TOUCHING * sizes)
        return live * ~(is_pressed & jnp.any(is_touched[:, None] & (normals != 0), axis=0)), found.matrix
    matrix = found.matrix
    if is_likelihood(problem):
        try:
            matrix += _bend(domain, point, found.axes, found.gradient, is_touched)
        except NOT_DIFFERENTIABLE:
            matrix = jnp.where(jnp.any(is_touched), jnp.nan, matrix)
    return held(live, normals * is_touched[:, None]), matrix


def _deviation(problem: Problem, scatter: Scatter, freedom: Array, is_absolute: Any) -> Array:
    if is_likelihood(problem):
        return real(1)
    huber = 1 + (1 - freedom / scatter.count) * scatter.spread  # His factor K for few data.
    estimate = scatter.size * jnp.sqrt(huber * scatter.surplus / as_divisor(freedom))
    return jnp.where(is_absolute, 1, estimate)


def _kinks(problem: Problem, point: Array, basis: Array, found: Derivatives, is_sloped: Array, least: Array) -> Array:
    """JAX's derivatives miss a kink. It is sought where they show no curvature, or promise a likelihood a fall."""
    is_likely = (
        (jnp.diag(found.matrix) == 0) | is_sloped if is_likelihood(problem) else jnp.all(found.matrix == 0, axis=1)
    )
    return rises_both_ways(*lax.stop_gradient((problem, point, basis)), is_likely & (jnp.diag(basis) != 0), least)


def _blur(point: Array, found: Derivatives) -> Array:
    """The length of the change in the residuals, or the standard errors of a likelihood, that rounding x makes."""
    return epsilon() * jnp.sum(jnp.where(jnp.diag(found.axes) == 0, 0, jnp.abs(point / jnp.diag(found.axes))))


def curvature_at(problem: Problem, point: Array, is_absolute: Any, is_exact: bool) -> Curvature:
    """By JAX's derivatives if ``is_exact``, and otherwise by differences."""
    domain, is_root = problem.domain, not is_likelihood(problem)
    basis, extent = open_directions(domain, point), domain.extent(point)
    found = (_of_residuals if is_root else _of_likelihood)(problem, point, basis, is_exact)
    deviation = functools.partial(_deviation, problem, found.scatter, is_absolute=is_absolute)
    spans, live = jnp.abs(jnp.diag(found.axes)), jnp.sum(jnp.diag(basis) != 0)
    sizes = jnp.fmin(deviation(found.scatter.count - live), extent / as_divisor(spans))
    sizes = jnp.where(jnp.any(found.matrix != 0, axis=1), sizes, 0)
    kept, matrix = _along_boundary(problem, point, found, sizes)
    # A step along a curved boundary would rise either way, so no kink is sought there.
    is_open = (jnp.diag(kept) != 0) & (domain.bounds is not None or domain.has_volume & (jnp.trace(kept) == live))
    is_constrained = (jnp.trace(kept) < live - 0.5) & (domain.bounds is None and domain.has_volume)
    blur = _blur(point, found)
    least = least_change(found.value, deviation(found.scatter.count - live), blur)
    is_sloped = is_open & (found.gradient**2 > 16 * least)
    is_kink = (
        _kinks(problem, point, basis * is_open[:, None], found, is_sloped, least)
        if is_exact
        else is_open & found.is_kink
    )
    kept = kept * ~is_kink[:, None]
    images = jnp.where(jnp.diag(kept)[:, None] != 0, matrix, 0) if domain.bounds is not None else dot(kept, matrix)
    directions, curvatures = conjugated(kept, images, is_root, found.error)

    is_known = curvatures > 0
    free = jnp.sum(is_known) + (live - jnp.sum(jnp.diag(kept) != 0))
    freedom = found.scatter.count - free
    roots = jnp.where(is_known, lax.rsqrt(jnp.where(is_known, curvatures, 1)), 0)
    slopes = dot(domain.jacobian(point), found.axes.T)
    effects = dot(slopes, directions.T)
    # A flat direction touches the parameters whose error it would set even if it had the least curvature that shows.
    unseen = 2 * jnp.sqrt(found.error) * length(effects * roots)[:, None] * norm(directions)
    flat = jnp.where(~is_known & (jnp.abs(effects) > unseen), effects, 0)
    is_unknown = jnp.any(flat != 0, axis=1) | ((length(slopes) > 0) & (freedom <= 0) & ~jnp.asarray(is_absolute))
    is_held = length(dot(slopes, kept.T)) < epsilon() ** 0.5 * length(slopes)
    is_whole = is_integer(domain, point)
    has_value, has_slopes = jnp.isfinite(found.scatter.size), jnp.all(jnp.isfinite(images)) & (found.error >= 0)
    is_rough = has_value & ~(found.error <= _ROUGH) & (~has_slopes | jnp.any(flat != 0))
    is_sound = has_value & has_slopes & jnp.all(curvatures >= 0) & ~is_rough
    distance = length(dot(directions, jnp.where(jnp.any(kept != 0, axis=0), found.gradient, 0)) * roots)
    distance /= as_divisor(deviation(freedom))
    # An estimated deviation takes in the rounding of x by itself.
    is_estimated = is_root & ~jnp.asarray(is_absolute)
    rounding = epsilon() * jnp.abs(found.value) + jnp.where(is_estimated, 0, blur**2)
    is_spoiled = is_sound & (distance > FAR) & (rounding > _COARSE * deviation(freedom) ** 2)
    at_kink = jnp.any((slopes != 0) & is_kink, axis=1)
    scale = jnp.max(jnp.abs(found.axes) * sizes[:, None], axis=0)
    return Curvature(
        factor=deviation(freedom) * effects * roots,
        flags=jnp.where(
            is_held | is_whole | at_kink | is_spoiled | ~is_sound, jnp.nan, jnp.where(is_unknown, jnp.inf, real(0))
        ),
        deviations=deviation(freedom) * length(dot(found.axes.T, directions.T) * roots),
        scale=jnp.where(scale > 0, scale, as_divisor(extent)),
        flat=flat,
        distance=jnp.where(is_sound, distance, jnp.nan),
        is_kink=is_kink,
        is_sloped=is_sloped & ~is_kink,
        is_exact_fit=is_root & (found.scatter.size <= _EXACT * blur),
        least_change=least,
        free=free,
        value=found.value,
        notes=Notes(freedom, integer(found.idle), at_kink, is_spoiled, is_rough, is_constrained),
        scatter=found.scatter,
        steps=found.steps,
        has_failed=has_value & ~has_slopes,
    )


def is_integer(domain: Domain, point: Array) -> Array:
    """Which of the user's coordinates a step of the integer variables changes."""
    if not domain.has_integers:
        return jnp.asarray(False)
    x, integer_spacing = domain.coordinates(point), domain.integer_spacing(point)
    return (domain.coordinates(point + integer_spacing) != x) | (domain.coordinates(point - integer_spacing) != x)
