"""Damped Newton steps on a fit's deviance, which is its sum of squares or twice its negative log likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import dot, epsilon, finite_or_zero, integer, larger, real, select, zeros_like_result
from infimum.base.linear_algebra import constrained_step
from infimum.base.pytree import Node, static
from infimum.domains.box import Box
from infimum.fitting import differences, evaluations
from infimum.fitting.curvature import exact_terms
from infimum.fitting.directions import constraints_at, convex_inverse, is_movable, open_directions
from infimum.problem.domain import Linearised
from infimum.problem.problem import Problem
from infimum.search.measuring import jacobian

# A descent from afar begins with this damping, and a rejected step raises the damping to at least the next.
_FIRST_DAMPING = 1e-2
_RAISED_DAMPING = 1e-4
# A variable's greatest past curvature damps it (More 1978), but fades by this factor at each step.
_FADING = 0.25
# A descent needs only to get below the threshold, so it is cut short after this many steps.
_DESCENT_STEPS = 30
# A descent is over once it can gain no more than this share of the threshold.
_GAIN = 1e-4


class LocalModel(NamedTuple):
    """The deviance at ``point + scale * s`` is about value + 2 gradient.s + s.hessian.s. A box has no ``near``."""

    point: Array
    value: Array
    gradient: Array
    hessian: Array
    near: Linearised | None

    @property
    def is_usable(self) -> Array:
        return jnp.isfinite(self.value + jnp.sum(self.gradient) + jnp.sum(self.hessian))

    def change(self, step: Array) -> Array:
        return jnp.sum(step * (2 * self.gradient + dot(self.hessian, step)))


class Damping(NamedTuple):
    """``level * curvatures`` is added to the Hessian's diagonal."""

    level: Array
    curvatures: Array

    def after(self, model: LocalModel, is_accepted: Array) -> "Damping":
        own = jnp.abs(jnp.diag(model.hessian))
        eased = Damping(self.level / 8, jnp.where(own > 0, larger(own, _FADING * self.curvatures), self.curvatures))
        return select(is_accepted, eased, self._replace(level=larger(8 * self.level, _RAISED_DAMPING)))


class Deviance(Node):
    """A fit whose variables are in units of ``scale``, and whose ``count`` residuals are in units of ``unit``.

    Unless ``is_exact``, its derivatives are differences over ``steps``. A likelihood has no curvature at a
    kink, so it is lent the ``stiffness`` of a parabola as wide. Methods are jitted so that each is traced once.
    """

    problem: Problem
    scale: Array
    unit: Array
    count: Array
    steps: Array
    stiffness: Array
    is_exact: bool = static()

    @jax.jit
    def at(self, point: Array, wanted: Any) -> LocalModel:
        """The model at a point. The host is called only if it is ``wanted``."""
        domain, is_free = self.problem.domain, is_movable(self.problem.domain, point)
        read = self._of_likelihood if evaluations.is_likelihood(self.problem) else self._of_residuals
        value, gradient, hessian = read(point, wanted)
        gradient, hessian = jnp.where(is_free, gradient, 0), jnp.where(is_free & is_free[:, None], hessian, 0)
        return LocalModel(
            point, value, gradient, hessian, None if isinstance(domain, Box) else constraints_at(domain, point)
        )

    def blank(self, point: Array) -> LocalModel:
        """A model that any other improves on."""
        return zeros_like_result(lambda: self.at(point, jnp.asarray(True)))._replace(point=point, value=real(jnp.inf))

    def _of_likelihood(self, point: Array, wanted: Any) -> tuple[Array, Array, Array]:
        if self.is_exact:
            value, gradient, hessian = exact_terms(self.problem, point, self.scale)
            return 2 * value, gradient, hessian + jnp.diag(self.stiffness)
        basis, units = open_directions(self.problem.domain, point), self.scale / self.steps
        value, gradient, hessian = differences.quadratic(self.problem, point, basis, self.steps, wanted)
        return 2 * value, gradient * units, hessian * units * units[:, None]

    def _of_residuals(self, point: Array, wanted: Any) -> tuple[Array, Array, Array]:
        domain = self.problem.domain
        if self.is_exact:
            residuals, columns = self.problem.residuals(point), jacobian(self.problem.residuals, point).T
        else:
            stencil = differences.Stencil.about(domain, point, open_directions(domain, point), self.steps)
            found = evaluations.residuals(self.problem, stencil.block, wanted)
            residuals, columns = found[0], stencil.slopes(domain, found[1:])
        residuals, columns = residuals * (1 / self.unit), columns * (self.scale / self.unit)[:, None]
        return jnp.sum(residuals**2), jnp.sum(columns * residuals, axis=1), dot(columns, columns.T)

    def blur(self, model: LocalModel) -> Array:
        """The length of the change in the residuals that rounding the point makes."""
        return epsilon() * jnp.sum(jnp.sqrt(jnp.abs(jnp.diag(model.hessian))) * jnp.abs(model.point / self.scale))

    def noise(self, model: LocalModel) -> Array:
        """About the rounding error of the deviance."""
        blur, size = self.blur(model), jnp.abs(model.value)
        return 4 * epsilon() * size + blur * (blur + 2 * jnp.sqrt(size / self.count))

    @jax.jit
    def moved(self, model: LocalModel, step: Array) -> Array:
        """The feasible point that a step leads to."""
        return self.problem.domain.retract(model.point + finite_or_zero(step) * self.scale, model.point)

    @jax.jit
    def step(self, model: LocalModel, damping: Damping, normal: Array, shift: Any) -> Array:
        """The feasible step that lowers the damped model most, among those with ``normal @ step == shift``.

        In a box, ``normal`` is along an axis. If it is 0 it asks for nothing.
        """
        domain, own = self.problem.domain, jnp.abs(jnp.diag(model.hessian))
        is_free = is_movable(domain, model.point)
        # The last term holds back a variable that hardly matters, without slowing the others.
        added = damping.level * damping.curvatures + 4 * epsilon() * own
        added += jnp.where(is_free, jnp.abs(model.gradient) * self.scale / domain.extent(model.point), 0)
        sizes = jnp.where(own + added > 0, lax.rsqrt(own + added), 1)
        matrix = (model.hessian + jnp.diag(added)) * sizes * sizes[:, None] + jnp.diag(own + added == 0)
        gradient, normal, units = model.gradient * sizes, normal * sizes, self.scale * sizes
        if model.near is not None:
            near = model.near.replace(normals=model.near.normals * units)
            return sizes * _step_in_region(matrix, gradient, is_free, near, normal, shift)
        assert domain.bounds is not None
        low, high = ((bound - model.point) / units for bound in domain.bounds)
        return sizes * _step_in_box(matrix, gradient, is_free, low, high, normal, shift)

    def descended(self, start: Array, threshold: Array, wanted: Array) -> LocalModel:
        """Where Levenberg and Marquardt's method leads from ``start``."""

        def turn(carry: Any) -> Any:
            number, here, damping, trial, is_going = carry
            new = self.at(trial, is_going)
            is_lower = new.is_usable & (new.value < here.value)
            here, damping = select(is_lower, new, here), damping.after(new, is_lower)
            step = self.step(here, damping, jnp.zeros_like(start), real(0))
            is_over = jnp.abs(here.change(step)) <= _GAIN * threshold
            return number + 1, here, damping, self.moved(here, step), ~is_over & (number < _DESCENT_STEPS)

        damping = Damping(real(8 * _FIRST_DAMPING), jnp.ones_like(start))
        return lax.while_loop(lambda c: c[4], turn, (integer(0), self.blank(start), damping, start, wanted))[1]


def _inverse_among(matrix: Array, is_free: Array) -> Array:
    is_pair = is_free & is_free[:, None]
    return jnp.where(is_pair, convex_inverse(jnp.where(is_pair, matrix, jnp.eye(len(matrix)))), 0)


def _step_in_box(
    matrix: Array, gradient: Array, is_free: Array, low: Array, high: Array, normal: Array, shift: Any
) -> Array:
    """A variable that would cross a bound is put on it, and the others are found again."""

    def solved(is_free: Array, fixed: Array) -> Array:
        return fixed - dot(_inverse_among(matrix, is_free), gradient + dot(matrix, fixed))

    is_free &= (normal == 0) & ~(((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)))
    first = solved(is_free, jnp.where(normal == 0, 0, shift / normal))
    is_free &= (low <= first) & (first <= high)
    return jnp.clip(solved(is_free, jnp.where(is_free, 0, jnp.clip(first, low, high))), low, high)


def _step_in_region(
    matrix: Array, gradient: Array, is_free: Array, near: Linearised, normal: Array, shift: Any
) -> Array:
    # Curvature across what is held changes no step, and makes up for any that the Hessian lacks there.
    across = jnp.concatenate([near.normals * near.is_equality[:, None], normal[None]])
    across /= larger(evaluations.length(across), jnp.finfo(across.dtype).tiny)[:, None]
    metric = _inverse_among(matrix + dot(across.T, across), is_free) + jnp.diag(~is_free)
    rows = jnp.concatenate([near.normals, normal[None], -normal[None]])
    limits = jnp.append(near.slack, jnp.stack([shift, -shift]))
    sizes = larger(evaluations.length(rows), jnp.finfo(rows.dtype).tiny)  # Their squares might underflow.
    return constrained_step(gradient, metric, is_free, rows / sizes[:, None], limits / sizes)[0]
