"""The derivative of a minimum: d/da min f(x, a) is the partial derivative of f at the minimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from infimum.core.checks import is_traced
from infimum.core.domain import Domain
from infimum.core.problem import HostFunction, Problem
from infimum.core.search import Search


def differentiable(solve: Callable[..., Any], search: Search, *inputs: Any) -> Any:
    """``solve(search, *inputs)``, whose ``fun`` can be differentiated by the envelope theorem."""
    result = solve(*jax.tree.map(_frozen, (search, *inputs)))
    problem, point = search.problem, result.state.run.best
    is_on_host = isinstance(problem.fun, HostFunction)
    # Whatever the objective or the constraints close over counts as an argument too.
    value, captured = (_value, []) if is_on_host else jax.closure_convert(_value, problem, point)
    _, fenced = jax.closure_convert(_fence, problem.domain, point)
    if not is_traced(result.fun, problem, captured, fenced):
        return result

    @jax.custom_vjp
    def attach(args: Any, captured: Any, domain: Any, fenced: Any, point: Array, x: Any, fun: Array) -> Any:
        return x, fun

    def forward(*primals: Any) -> Any:
        if any(leaf.perturbed for leaf in jax.tree.leaves(primals[2:4])):
            raise TypeError(
                "The minimum cannot be differentiated with respect to the domain, whose constraints' multipliers "
                "are not known. Apply jax.lax.stop_gradient to the bounds, or move the dependence into args."
            )
        args, captured, domain, _, point, x, fun = jax.tree.map(lambda leaf: leaf.value, primals)
        return (x, fun), (args, captured, domain, point)

    def backward(saved: Any, cotangents: Any) -> Any:
        args, captured, domain, point = saved
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(cotangents[0])):
            raise TypeError(
                "Only the returned fun can be differentiated, not x, which a random search does not move smoothly. "
                "Differentiate result.fun, or apply jax.lax.stop_gradient to result.x."
            )
        if problem.noisy or is_on_host:
            raise TypeError("The minimum of a noisy or on_host objective cannot be differentiated.")
        weight = cotangents[1]
        if isinstance(weight, SymbolicZero):
            return (None,) * 7
        _, pull = jax.vjp(lambda a, c: value(problem.replace(args=a, domain=domain), point, *c), args, captured)
        pulled = jax.tree.map(lambda g: None if g.dtype == jax.dtypes.float0 else g, pull(weight))
        return *pulled, *(None,) * 5

    attach.defvjp(forward, backward, symbolic_zeros=True)
    x, fun = attach(problem.args, captured, problem.domain, fenced, point, result.x, result.fun)
    return result.replace(x=x, fun=fun)


def _value(problem: Problem, point: Array) -> Array:
    return problem.value(point, jax.random.key(0))


def _fence(domain: Domain, point: Array) -> tuple[Array, Array]:
    return domain.contains(point), domain.coordinates(point)


def _frozen(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf
