"""A problem near a point, to second order: the Lagrangian L = f + weights . c over the active constraints."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import as_divisor, dot, epsilon, indexed, norm, real
from infimum.base.pytree import Node
from infimum.problem.domain import Domain
from infimum.solver.hoisting import Hoisted

# Stands for an infinite bound, so that no arithmetic on it gives NaN.
_FAR = 1e30


class Expansion(Node):
    """L; its derivatives by the point; ``direct``, that by theta; and ``mixed``, that by both, the point's axis last.

    ``span`` is how far from the point they were read: 0 unless by differences.
    """

    value: Array
    gradient: Array
    hessian: Array
    direct: Any
    mixed: Any
    span: Array


class KktModel(Node):
    """What Newton's method and the implicit function theorem need at a point, in the domain's own coordinates.

    ``rows`` are the constraints and ``normals`` their gradients. The move ``-inverse @ c`` takes c off the active
    rows, and ``-solver @ g`` takes g off the gradient without changing them. ``scale`` makes the Hessian's diagonal
    about 1, and ``curvature`` is then its least eigenvalue along the active rows. ``noise`` is the rounding of the
    gradient, and ``spacing`` that of the point.
    """

    point: Array
    is_active: Array
    rows: Array
    normals: Array
    weights: Array
    terms: Expansion
    inverse: Array
    solver: Array
    scale: Array
    curvature: Array
    noise: Array
    spacing: Array

    @property
    def rounding(self) -> Array:
        """How far the working precision leaves each coordinate of a stationary point in doubt."""
        return self.spacing + dot(jnp.abs(self.solver), self.noise)

    @property
    def step(self) -> Array:
        """Newton's step."""
        return self.move(self.terms.gradient, self.rows)

    def move(self, gradient: Array, rows: Array) -> Array:
        """The move that undoes these changes of the Lagrangian's gradient and of the constraints."""
        across = -dot(self.inverse, jnp.where(self.is_active, rows, 0))
        return across - dot(self.solver, gradient + dot(self.terms.hessian, across))


class ParametricProblem(Node):
    """The objective and the constraints as functions of a point and of their own part of ``theta``."""

    objective: Hoisted
    limits: Hoisted
    domain: Domain
    theta: Any

    def value(self, point: Array, theta: Any) -> Array:
        """The objective."""
        return self.objective(point, theta[0])

    def rows(self, point: Array, theta: Any) -> Array:
        """The equalities, and then the inequalities."""
        return jnp.concatenate([jnp.where(c == -jnp.inf, -_FAR, c) for c in self.limits(point, theta[1])])

    def kinds(self, point: Array, rows: Array, normals: Array) -> tuple[Array, Array]:
        """Which rows are equalities, and which can be ignored. Of two equal bounds, one is each."""
        count = jax.eval_shape(self.limits, point, self.theta[1])[0].size
        is_fixed = jnp.all((normals == 0) | (self.domain.extent(point) == 0), axis=1)
        is_pin = is_fixed & (rows == 0) & jnp.any(normals > 0, axis=1)
        return (jnp.arange(len(rows)) < count) | is_pin, is_fixed & ~is_pin

    def units(self, point: Array) -> Array:
        """A rough length for each coordinate, of which wide bounds say nothing; 0 for a whole number."""
        point = lax.stop_gradient(point)
        extent = self.domain.extent(point)
        units = jnp.minimum(jnp.where(extent > 0, extent, jnp.inf), jnp.maximum(jnp.abs(point), 1))
        return jnp.where(self.domain.integer_spacing(point) == 0, units, 0)

    def clipped(self, point: Array) -> Array:
        """The point within the bounds, outside which nothing may be called."""
        domain: Any = self.domain
        while domain.bounds is None and hasattr(domain, "base"):
            domain = domain.base
        return point if domain.bounds is None else jnp.clip(point, *domain.bounds)

    @jax.jit
    def first_order(self, point: Array) -> tuple[Array, Array, Array]:
        """The objective's gradient, the rows and their normals."""
        gradient, is_free = jax.grad(self.value)(point, self.theta), self.units(point) > 0
        normals, rows, _ = self._jacobian(lambda z: (self.rows(z, self.theta),) * 2, point)
        normals = jnp.where(is_free & jnp.isfinite(normals), normals, 0)
        return jnp.where(is_free, gradient, 0), rows, normals

    @jax.jit
    def expansion(self, point: Array, weights: Array, step_factor: float = 1) -> Expansion:
        """The Lagrangian with these multipliers. ``step_factor`` lengthens differences, if any are needed."""

        def borne(point: Array, theta: Any) -> Array:
            return jnp.sum(weights * jnp.where(weights != 0, self.rows(point, theta), 0))

        def slopes(point: Array) -> Any:
            own, added = (jax.value_and_grad(f, (0, 1))(point, self.theta) for f in (self.value, borne))
            # A constraint that bears nothing may have no slope here, as a norm has none at its centre.
            total = jax.tree.map(lambda a, b: a + jnp.where(jnp.any(weights != 0), b, 0), own, added)
            return total[1], total

        (hessian, mixed), (value, (gradient, direct)), span = self._jacobian(slopes, point, step_factor)
        is_free = self.units(point) > 0
        return Expansion(
            value=value,
            gradient=jnp.where(is_free, gradient, 0),
            hessian=jnp.where(is_free & is_free[:, None], (hessian + hessian.T) / 2, 0),
            direct=direct,
            mixed=jax.tree.map(lambda leaf: jnp.where(is_free, leaf, 0), mixed),
            span=span,
        )

    @jax.jit
    def model(self, point: Array, is_active: Array) -> KktModel:
        """The model in which these rows hold with equality."""
        (gradient, rows, normals), units = self.first_order(point), self.units(point)
        active = jnp.where(is_active[:, None], normals, 0)
        weights = jnp.where(is_active, -dot(gradient, _inverse(active, units)), 0)
        terms = self.expansion(point, weights)
        # The gradient gives a size to a variable that has no curvature, and to a Hessian whose parts cancel.
        sizes = lax.stop_gradient(jnp.abs(jnp.diag(terms.hessian)) * units**2 + jnp.abs(gradient) * units)
        sizes = jnp.where(sizes > 0, sizes, as_divisor(jnp.max(sizes)))
        scale, inverse = units / jnp.sqrt(sizes), _inverse(active, units / jnp.sqrt(sizes))
        free = jnp.diag(real(units > 0)) - dot(inverse / jnp.where(units > 0, scale, 1)[:, None], active * scale)
        identity = jnp.eye(len(point), dtype=point.dtype)
        system = dot(free, dot(terms.hessian * scale * scale[:, None], free)) + identity - free
        # Where there is no minimum, the shift still gives a step that leads down to a constraint.
        curvature = jnp.linalg.eigvalsh(lax.stop_gradient(system))[0]
        system += jnp.where(curvature > 4 * epsilon(), 0, 8 * epsilon() - 2 * curvature) * identity
        solver = dot(free, dot(jnp.linalg.inv(system), free)) * scale * scale[:, None]
        noise, spacing = _rounding(*lax.stop_gradient((self.theta, point, gradient, terms, units)))
        return KktModel(
            point=point,
            is_active=is_active,
            rows=rows,
            normals=normals,
            weights=weights,
            terms=terms,
            inverse=inverse,
            solver=solver,
            scale=scale,
            curvature=curvature,
            noise=noise,
            spacing=spacing,
        )

    def _jacobian(
        self, function: Callable[[Array], Any], point: Array, step_factor: float = 1
    ) -> tuple[Any, Any, Array]:
        """The Jacobian of the first of two results, the second result, and the span of any differences.

        Differences serve where a custom rule allows only one reverse pass.
        """
        try:
            slopes, second = jax.jacfwd(function, has_aux=True)(point)
            return slopes, second, jnp.zeros_like(point)
        except (TypeError, ValueError, RuntimeError):
            span, dim = step_factor * epsilon() ** (1 / 3) * self.units(point) / 10, len(point)
            ahead, behind = (lax.stop_gradient(self.clipped(point + side * span) - point) for side in (1, -1))
            moves = jnp.concatenate([jnp.diag(ahead), jnp.diag(behind), jnp.zeros_like(point)[None]])
            first, second = jax.vmap(function, out_axes=-1)(point + moves)
            widths = jnp.where(ahead > behind, ahead - behind, 1)
            slopes = jax.tree.map(lambda leaf: (leaf[..., :dim] - leaf[..., dim:-1]) / widths, first)
            return slopes, indexed(second, (..., -1)), span


def _inverse(normals: Array, scale: Array) -> Array:
    """The pseudo-inverse that gives the shortest move in units of ``scale``."""
    lengths = norm(lax.stop_gradient(normals * scale))
    lengths = as_divisor(lengths)
    return jnp.linalg.pinv(normals * scale / lengths[:, None], rtol=epsilon() ** 0.5) * scale[:, None] / lengths


def _rounding(theta: Any, point: Array, gradient: Array, terms: Expansion, units: Array) -> tuple[Array, Array]:
    """That of the gradient, if the point, theta and a sum of squares' terms were each off by one; and the point's."""
    sizes = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), jnp.abs(leaf), 0), theta)
    lengths, hessian = jnp.where(units > 0, jnp.abs(point) + epsilon() * units, 0), jnp.abs(terms.hessian)
    pull = jnp.abs(gradient) + dot(hessian, lengths) + jnp.sqrt(jnp.abs(terms.value)) * jnp.sqrt(jnp.diag(hessian))
    return epsilon() * (pull + contracted(jax.tree.map(jnp.abs, terms.mixed), sizes)), epsilon() * lengths


def contracted(slopes: Any, change: Any) -> Array:
    """The sum over theta of slopes times change. The slopes may have one more axis, at the end."""
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(change), strict=True)
    return real(sum(jnp.tensordot(b, a, jnp.ndim(b), precision=lax.Precision.HIGHEST).real for a, b in pairs))
