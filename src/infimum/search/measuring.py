"""Turns a call of the objective into the trial that a method is told."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import dot, smaller
from infimum.problem.problem import Problem
from infimum.search.run import Trial


def measure(problem: Problem, uses_gradient: bool, uses_residuals: bool, point: Array, key: Array | None) -> Trial:
    """The objective at a point, with whatever else is asked for."""
    if uses_residuals:
        residuals = problem.residuals(point, key)
        slopes = jacobian(lambda point: problem.residuals(point, key), point) if uses_gradient else None
        gradient = None if slopes is None else 2 * dot(residuals, slopes)
        return Trial(point=point, value=jnp.sum(residuals**2), gradient=gradient, residuals=residuals, jacobian=slopes)
    if uses_gradient:
        return Trial(point, *jax.value_and_grad(problem.value)(point, key))
    return Trial(point, problem.value(point, key))


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """By forward mode, which suits many residuals and few variables, if the function allows it."""
    try:
        return jax.jacfwd(function)(point)
    except TypeError:  # A custom_vjp, as in an ODE solver, has reverse mode only.
        return jax.jacrev(function)(point)


def cleaned(trial: Trial, counted: Array | None) -> Trial:
    """A trial as methods see it: NaN, and any point that is not counted, has value inf."""
    trial = lax.stop_gradient(trial.replace(point=None)).replace(point=trial.point)
    value = smaller(trial.value, jnp.inf)
    return trial.replace(value=value if counted is None else jnp.where(counted, value, jnp.inf), counted=counted)
