"""Attaches derivatives to a result, with respect to whatever the problem holds or closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from infimum.base.checks import is_traced
from infimum.base.settings import lenient
from infimum.problem.problem import Problem
from infimum.search.search import Search
from infimum.search.state import State
from infimum.solver.result import Result, result_of
from infimum.solver.sensitivity import Optimum


def differentiable(solve: Callable[..., State], search: Search, *inputs: Any) -> Result:
    """The result of ``solve(search, *inputs)``, whose ``x`` and ``fun`` have the derivatives of a true minimum."""
    state = _frozen(solve, search, *inputs)
    result, problem, point = result_of(search, state), search.problem, state.run.best
    if problem.noisy or not problem.is_traceable:
        x, fun = _refusing((problem.args, problem.domain), (result.x, result.fun))
        return result.replace(x=x, fun=fun)
    value, of_objective = _hoisted(lambda point: problem.value(point), point)
    limits, of_domain = _hoisted(lambda point: _limits(problem, point), point)
    if not of_objective[0] and not of_domain[0]:
        return result
    domain = jax.tree.map(_stopped, problem.domain)
    near, of_near = _hoisted(lambda z: (domain.retract(z, point), *_scales(domain, point)), point, is_inexact=False)

    @jax.custom_jvp
    def attach(objective: list[Array], region: list[Array], fixed: Any, point: Array, fun: Array) -> Any:
        return point, fun

    @lenient
    def tangents(primals: Any, tangents: Any) -> Any:
        # Taken from ``attach`` again, the point carries its own derivative into second ones.
        (objective, region, fixed, _, _), (point, fun) = primals, attach(*primals)
        moving = [[not isinstance(t, SymbolicZero) for t in group] for group in tangents[:2]]

        def merged(group: int, changed: list[Array]) -> list[Array]:
            fresh = iter(changed)
            return [next(fresh) if moves else old for moves, old in zip(moving[group], primals[group], strict=True)]

        def chosen(values: Any) -> Any:
            return tuple([v for v, moves in zip(values[g], moving[g], strict=True) if moves] for g in (0, 1))

        optimum = Optimum(
            value=lambda z, theta: value(z, merged(0, theta[0]), fixed[0]),
            limits=lambda z, theta: limits(z, merged(1, theta[1]), fixed[1]),
            near=lambda z: near(lax.stop_gradient(z), [], fixed[2]),
            point=point,
            theta=chosen((objective, region)),
        )
        return (point, fun), optimum.changes(chosen(tangents), domain.is_continuous and domain.dim > 0)

    attach.defjvp(tangents, symbolic_zeros=True)
    moved, fun = attach(of_objective[0], of_domain[0], (of_objective[1], of_domain[1], of_near[1]), point, result.fun)
    if not domain.is_continuous:
        return result.replace(fun=fun)
    return result.replace(x=_with_slope_of(result.x, problem.domain.decode(moved)), fun=fun)


def _limits(problem: Problem, point: Array) -> tuple[Array, Array]:
    return problem.domain.inequalities(point), problem.domain.equalities_at(point)


def _scales(domain: Any, point: Array) -> tuple[Array, Array]:
    return (domain.extent(point), domain.grain(point)) if domain.is_continuous else (point, point)


def _stopped(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


def _hoisted(function: Callable[[Array], Any], point: Array, is_inexact: bool = True) -> tuple[Any, Any]:
    """``function`` with what it closes over as two more arguments: the traced floats, and the rest."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(point)
    is_moving = [is_inexact and is_traced(c) and jnp.issubdtype(c.dtype, jnp.inexact) for c in traced.consts]
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def call(point: Array, moving: list[Array], rest: list[Any]) -> Any:
        sources = iter(rest), iter(moving)
        consts = [next(sources[flag]) for flag in is_moving]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, consts, point))

    groups = [[c for c, flag in zip(traced.consts, is_moving, strict=True) if flag == kind] for kind in (True, False)]
    return call, (groups[0], [_stopped(c) for c in groups[1]])


def _frozen(solve: Callable[..., State], *inputs: Any) -> State:
    """``solve(*inputs)``, which no derivative enters, even through a closure."""
    traced, shapes = jax.make_jaxpr(lambda: solve(*inputs), return_shape=True)()
    leaves = jax.core.eval_jaxpr(traced.jaxpr, [_stopped(c) for c in traced.consts])
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


@jax.custom_jvp
def _with_slope_of(value: Any, other: Any) -> Any:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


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
