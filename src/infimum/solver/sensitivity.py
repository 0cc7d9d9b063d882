"""How a minimum moves with the problem's parameters theta.

With the Lagrangian L = f + lambda . c over the active constraints, the minimum changes by dL/dtheta (the
envelope theorem), and the minimiser so that grad L = 0 and c = 0 still hold (the implicit function
theorem; Fiacco 1983). Where the conditions of either fail, the answer is NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import real
from infimum.solver.hoisting import Hoisted
from infimum.solver.lagrangian import ParametricProblem, contracted
from infimum.solver.regularity import polished, verdict


def change_at_fixed_point(parametric: ParametricProblem, point: Array, change: Any) -> Array:
    """The change of the minimum where the minimiser cannot move."""
    return contracted(jax.grad(parametric.value, 1)(point, parametric.theta), change)


@jax.jit
def changes(
    parametric: ParametricProblem, decoded: Hoisted, own: Any, found: Array, change: Any
) -> tuple[Array, Any, Array]:
    """The changes of the minimiser, of its ``decoded`` x and of the minimum.

    They are linear in ``change``, which is that of the program's theta and then of ``own``, the theta of ``decoded``.
    """
    if not len(found):
        still = jnp.zeros_like(found)
        x = jax.jvp(decoded, (found, own), (still, change[2]))[1]
        return still, x, change_at_fixed_point(parametric, found, change[:2])
    fixed, start = lax.stop_gradient((parametric, found))
    exact, is_active = polished(fixed, start)
    point = exact + (found - start)
    model = parametric.model(point, is_active)
    # A factor of 1 or NaN, in which jax_debug_nans finds no NaN unless there is cause.
    if_minimum, if_regular = (real(flag) / real(flag) for flag in verdict(fixed, lax.stop_gradient(model), start))

    pushed = jax.jvp(lambda theta: parametric.rows(point, theta), (parametric.theta,), (change[:2],))[1]
    moved = model.move(contracted(model.terms.mixed, change[:2]), pushed) * if_regular
    # The multipliers, which only the constraints' theta feels, need not be unique at an irregular minimum.
    fun = contracted(model.terms.direct[0], change[0]) * if_minimum
    if change[1]:
        fun += contracted(model.terms.direct[1], change[1]) * if_regular
    return moved, jax.jvp(decoded, (point, own), (moved, change[2]))[1], fun
