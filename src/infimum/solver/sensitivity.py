"""How a minimum moves with the problem's parameters theta.

With the Lagrangian L = f + lambda . c over the active constraints, the minimum changes by dL/dtheta (the
envelope theorem), and the minimiser so that grad L = 0 and c = 0 still hold (the implicit function
theorem; Fiacco 1983). Where the conditions of either fail, the answer is NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base.arrays import dot, epsilon, norm, real
from infimum.base.linear_algebra import nearest_point

# Smoothness is tested over this share of each variable's scale, and a constraint this near may be active.
_NEAR = 1e-3
# A search has found the minimiser if Newton's method would move it by no more than this share.
_FOUND = 0.02
# The Hessian may differ by this share from differences of the gradient, and from itself after a Newton step.
_STEADY = 0.2
# Over four times the distance, a smooth slope changes four times as much, and one with a jump hardly more.
_JUMP_RATIO, _JUMP_SIZE = 0.6, 0.01


@dataclasses.dataclass(frozen=True)
class Optimum:
    """``value`` and ``limits`` take a point and theta. ``near`` gives a feasible point, the widths and the grain."""

    value: Callable[[Array, Any], Array]
    limits: Callable[[Array, Any], tuple[Array, Array]]
    near: Callable[[Array], tuple[Array, Array, Array]]
    point: Array
    theta: Any

    def changes(self, change: Any, is_continuous: bool) -> tuple[Any, Array]:
        """The changes of the minimiser and of the minimum, linear in a change of theta."""
        if not is_continuous:
            is_float = jnp.issubdtype(self.point.dtype, jnp.inexact)
            still = jnp.zeros_like(self.point) if is_float else np.zeros(self.point.shape, jax.dtypes.float0)
            return still, _contracted(jax.grad(self.value, 1)(self.point, self.theta), change)
        _, extent, grain = self.near(self.point)
        # Wide bounds say nothing of the scale.
        size = lax.stop_gradient(jnp.max(jnp.abs(self.point)))
        scale = jnp.where(extent > 0, jnp.where((extent > 1e3 * size) & (extent > 1e3), 10 * size + 1, extent), 1)
        gradient = jax.grad(self.value)(self.point, self.theta) * scale * (grain == 0)
        normals = _jacobian(lambda z: self._rows(z, self.theta), self.point, scale) * scale * (grain == 0)
        lengths = jnp.where(norm(normals) > 0, norm(lax.stop_gradient(normals)), 1)
        normals, gaps = normals / lengths[:, None], -self._rows(self.point, self.theta) / lengths
        is_near = lax.stop_gradient((gaps < _NEAR) & (norm(normals) > 0))
        # Constraints further off take up the gradient only if a short step would cross them.
        downhill = lax.stop_gradient(-_NEAR * gradient / jnp.maximum(jnp.max(jnp.abs(gradient)), 1e-37))
        pull = lax.stop_gradient(
            jnp.max(jnp.abs(self._slope(self._nearby(_NEAR * scale * _generic(scale))) * scale - gradient))
        )
        downhill *= jnp.minimum(lax.stop_gradient(jnp.max(jnp.abs(gradient))) / jnp.maximum(pull, 1e-37), 1)
        room = lax.stop_gradient(jnp.where(is_near, jnp.maximum(gaps, 0), jnp.inf))
        is_active = nearest_point(downhill, lax.stop_gradient(normals), room)[1] if len(gaps) else is_near
        count = len(self.limits(self.point, self.theta)[1])
        is_active = jnp.where(jnp.arange(len(gaps)) < 2 * count, jnp.arange(len(gaps)) < count, is_active)
        active = jnp.where(is_active[:, None], normals, 0)
        inverse = jnp.linalg.pinv(active, rtol=epsilon() ** 0.5)
        weights = jnp.where(is_active, -dot(gradient, inverse) / lengths, 0)
        free = jnp.diag(real(grain == 0)) - dot(inverse, active)

        def slopes(point: Array) -> Any:
            def lagrangian(point: Array, theta: Any) -> Array:
                return self.value(point, theta) + jnp.sum(weights * jnp.where(is_active, self._rows(point, theta), 0))

            return jax.grad(lagrangian, (0, 1))(point, self.theta)

        (residual, direct), (hessian, mixed) = slopes(self.point), _jacobian(slopes, self.point, scale)
        hessian = hessian * scale * scale[:, None]
        reduced = dot(free, dot(hessian, free))
        sizes = jnp.sqrt(jnp.abs(jnp.diag(reduced)) + epsilon() * jnp.max(jnp.abs(hessian)))
        sizes = lax.stop_gradient(jnp.where(sizes > 0, sizes, 1))
        system = reduced + (jnp.eye(len(free)) - free) * lax.stop_gradient(jnp.max(sizes)) ** 2
        solver = dot(free, dot(jnp.linalg.inv(system), free))
        newton = lax.stop_gradient(-dot(solver, residual * scale))

        is_stationary = (jnp.max(jnp.abs(newton)) < _FOUND) | (norm(dot(free, gradient)) <= _NEAR * norm(gradient))
        is_weak = jnp.any(is_near & ~is_active & (gaps < 4 * epsilon()) & (norm(dot(normals, free)) > _NEAR))
        own = jnp.sqrt(jnp.abs(jnp.diag(system)))
        is_convex = jnp.linalg.eigvalsh(lax.stop_gradient(system / own / own[:, None]))[0] > 16 * epsilon()
        is_smooth = self._is_smooth(lambda z: dot(solver, slopes(z)[0] * scale), free, newton, scale)
        is_regular = (jnp.max(jnp.abs(newton)) < _FOUND) & is_convex & is_smooth & ~is_weak

        pushed = (
            jax.jvp(lambda theta: self._rows(self.point, theta), (self.theta,), (change,))[1] if change[1] else 0 * gaps
        )
        across = -dot(inverse, jnp.where(is_active, pushed / lengths, 0))
        along = -dot(solver, _contracted(mixed, change) * scale + dot(hessian, across))
        moved = (across + along) * scale * jnp.where(is_regular, 1, jnp.nan)
        direct = self._without_jumps(lambda z: slopes(z)[1], direct, scale * (grain == 0))
        # Multipliers mean something only at a stationary point.
        of_domain = _contracted(direct[1], change[1]) * jnp.where(
            is_stationary & is_smooth | (norm(free.ravel()) < _NEAR), 1, jnp.nan
        )
        return moved, _contracted(direct[0], change[0]) + (of_domain if change[1] else 0)

    def _rows(self, point: Array, theta: Any) -> Array:
        """All the constraints as inequalities, the equalities first. An infinite bound is a constant far away."""
        g, h = self.limits(point, theta)
        return jnp.concatenate([h, -h, jnp.where(g > -jnp.inf, g, -1e30)])

    def _slope(self, point: Array) -> Array:
        return jax.grad(self.value)(point, self.theta)

    def _nearby(self, move: Array) -> Array:
        return self.near(self.point + move)[0]

    def _is_smooth(self, newton_of: Callable[[Array], Array], free: Array, newton: Array, scale: Array) -> Array:
        """Whether the Hessian foretells the gradient nearby, as at a kink or a quartic floor it does not."""
        move = dot(free, _generic(scale)) * jnp.maximum(_NEAR, 4 * jnp.max(jnp.abs(newton)))
        ahead, behind = (self._nearby(side * move * scale) for side in (1, -1))
        errors = [newton_of(z) + newton - dot(free, (z - self.point) / scale) for z in (ahead, behind)]
        return lax.stop_gradient(jnp.maximum(*map(norm, errors)) <= _STEADY * norm(move) + epsilon())

    def _without_jumps(self, direct_at: Callable[[Array], Any], direct: Any, scale: Array) -> Any:
        """dL/dtheta, with NaN where it jumps at the minimiser: there theta moves a kink."""
        around = jax.vmap(lambda t: direct_at(self._nearby(t * _NEAR * scale * _generic(scale))))(real([1, -1, 4, -4]))

        def checked(centre: Array, others: Array) -> Array:
            close, far = jnp.abs(others[0] - others[1]), jnp.abs(others[2] - others[3])
            jumps = (close > _JUMP_RATIO * far) & (close > _JUMP_SIZE * jnp.max(jnp.abs(others), initial=0))
            return jnp.where(jumps, jnp.nan, centre)

        return jax.tree.map(checked, direct, lax.stop_gradient(around))


def _generic(like: Array) -> Array:
    """A fixed direction that no problem's symmetry is likely to single out."""
    turns = np.arange(1, len(like) + 1)
    return real((0.5 + 0.5 * (turns * 0.618034 % 1)) * np.where(turns * 0.414214 % 1 < 0.5, 1, -1))


def _contracted(slopes: Any, change: Any) -> Array:
    """The sum over theta of slopes times change. The slopes may have one more axis, at the end."""
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(change), strict=True)
    return real(sum(jnp.tensordot(b, a, b.ndim, precision=lax.Precision.HIGHEST).real for a, b in pairs))


def _jacobian(function: Callable[[Array], Any], point: Array, scale: Array) -> Any:
    """By forward mode or, where a custom rule allows only one reverse pass, by central differences."""
    try:
        return jax.jacfwd(function)(point)
    except (TypeError, ValueError, RuntimeError):
        sizes = epsilon() ** (1 / 3) * scale / 10
        ahead, behind = (jax.vmap(function, out_axes=-1)(point + side * jnp.diag(sizes)) for side in (1, -1))
        return jax.tree.map(lambda a, b: (a - b) / (2 * sizes), ahead, behind)
