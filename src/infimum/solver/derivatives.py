"""Attaches derivatives to a result, with respect to whatever the problem holds or closes over."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from infimum.base.checks import is_traced
from infimum.base.settings import lenient
from infimum.engine.tracing import trace
from infimum.problem.domain import Domain
from infimum.problem.problem import Problem
from infimum.search.search import Search
from infimum.search.state import State
from infimum.solver.hoisting import Hoisted, hoisted
from infimum.solver.lagrangian import ParametricProblem
from infimum.solver.result import Result, result_of
from infimum.solver.sensitivity import change_at_fixed_point, changes


def differentiable(solve: Callable[..., State], search: Search, *inputs: Any) -> Result:
    """The result of ``solve(search, *inputs)``, whose ``x`` and ``fun`` have the derivatives of a true minimum."""
    state = _frozen(solve, search, *inputs)
    result, problem, point = result_of(search, state), search.problem, state.run.best
    if problem.noisy or not problem.is_traceable:
        x, fun = _refusing((problem.args, problem.domain), (result.x, result.fun))
        return result.replace(x=x, fun=fun)
    domain = problem.domain
    functions = hoisted(_value, problem, point), hoisted(_limits, domain, point), hoisted(_decoded, domain, point)
    if not is_traced(functions):
        return result
    _, x, fun = _attached(functions, jax.tree.map(_stopped, domain), point, result.x, result.fun)
    return result.replace(x=x if domain.is_continuous else result.x, fun=fun)


def _value(problem: Problem, point: Array) -> Array:
    return problem.value(point)


def _limits(domain: Domain, point: Array) -> tuple[Array, Array]:
    return domain.equalities_at(point), domain.inequalities(point)


def _decoded(domain: Domain, point: Array) -> Any:
    return domain.decode(point)


@jax.custom_jvp
def _attached(functions: tuple[Hoisted, ...], domain: Domain, point: Array, x: Any, fun: Array) -> Any:
    return point, x, fun


@lenient
def _tangents(primals: Any, tangents: Any) -> Any:
    # Taken from ``_attached`` again, the point carries its own derivative into second ones.
    functions, domain, outputs = primals[0], primals[1], _attached(*primals)
    marks = [[_is_moving(t) for t in function.inputs] for function in tangents[0]]

    def moving(functions: Any) -> list[list[Array]]:
        return [list(itertools.compress(f.inputs, flags)) for f, flags in zip(functions, marks, strict=True)]

    value, limits, decoded = (f.without(flags) for f, flags in zip(functions, marks, strict=True))
    parametric = ParametricProblem(objective=value, limits=limits, domain=domain, theta=moving(functions)[:2])
    if not domain.is_continuous:
        still = jax.tree.map(_zero_tangent, outputs[:2])
        return outputs, (*still, change_at_fixed_point(parametric, outputs[0], moving(tangents[0])[:2]))
    return outputs, changes(parametric, decoded, moving(functions)[2], outputs[0], moving(tangents[0]))


_attached.defjvp(_tangents, symbolic_zeros=True)


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)


def _zero_tangent(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else np.zeros(leaf.shape, jax.dtypes.float0)


def _stopped(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


def _frozen(solve: Callable[..., State], *inputs: Any) -> State:
    """``solve(*inputs)``, which no derivative enters, even through a closure."""
    traced = trace(lambda: solve(*inputs))
    return traced.given([_stopped(c) for c in traced.consts])


@jax.custom_jvp
def _refusing(inputs: Any, outputs: Any) -> Any:
    return outputs


@_refusing.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    """The minimum of a noisy or host objective has no derivative that we know, so it is NaN."""
    total = sum(jnp.sum(t).real for t in jax.tree.leaves(tangents[0]) if jnp.issubdtype(t.dtype, jnp.inexact))
    return primals[1], jax.tree.map(
        lambda t: t if t.dtype == jax.dtypes.float0 else jnp.full_like(t, jnp.nan) * jnp.asarray(total, t.dtype),
        tangents[1],
    )
