"""Finds the functions whose derivatives by JAX cannot be trusted, since x reaches them through many small steps.

A bisection or a lookup in a fine table is smooth on the scale of a standard error, but JAX sees only one flat step.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from infimum.base.arrays import AnyFunction
from infimum.engine import jaxprs
from infimum.engine.tracing import trace
from infimum.problem import tables
from infimum.problem.objectives import SumOfSquares
from infimum.problem.problem import Problem

_TESTS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign"}
_ROUNDINGS = {"floor", "ceil", "round", "argmin", "argmax"}
# With this many tests in a row, each on the outcome of the last, a function has hundreds of pieces.
_MANY = 8
# In place of a count of tests, for a value that does not depend on x.
_CONSTANT = -1
# A test of at least this many entries, which are then summed, is one against a grid.
_GRID = 64
_SUMS = {"conv_general_dilated", "cumsum", "dot_general", "fft", "reduce_max", "reduce_min", "reduce_sum"}
# How a value depends on x: smoothly, through a test against a grid, or through a sum of such tests.
_SMOOTH, _TESTED, _SUMMED = range(3)


def is_staircase(function: AnyFunction, x: Any, sums_data: bool = False) -> bool:
    """Whether ``function(x)`` rounds something that depends on x, tests it again and again, or sums tests of it.

    A likelihood ``sums_data``, which cannot be told from a sum over a grid.
    """
    jaxpr = trace(lambda x: function(x), x).jaxpr
    inputs = [0] * len(jaxpr.in_avals)
    return max(_tests(jaxpr, inputs), default=0) >= _MANY or (not sums_data and _SUMMED in _grids(jaxpr, inputs))


def has_staircase(problem: Problem) -> bool:
    """The same of a fit's model."""
    fun, domain = problem.fun, problem.domain
    model = dataclasses.replace(fun, where=None).raw if isinstance(fun, SumOfSquares) else fun
    x = jax.eval_shape(domain.decode, domain.anchor)
    return is_staircase(
        lambda x: tables.called(functools.partial(model, x), problem.args, problem._headers), x, model is fun
    )


def _grids(jaxpr: Any, kinds: list[int]) -> list[int]:
    """For each result, how it depends on x."""

    def apply(eqn: Any, kinds: list[int]) -> list[int]:
        name, most = eqn.primitive.name, max(kinds, default=_CONSTANT)
        if name in jaxprs.CALLS and not _is_continuous(eqn):
            return _grids(jaxprs.callee(eqn), kinds)
        if most == _SMOOTH and name in _TESTS and eqn.outvars[0].aval.size >= _GRID:
            most = _TESTED
        return [_SUMMED if most == _TESTED and name in _SUMS else most] * len(eqn.outvars)

    return jaxprs.walk(jaxpr, kinds, lambda *_: _CONSTANT, apply)


def _is_continuous(eqn: Any) -> bool:
    """These have derivatives of their own, or are continuous whichever piece they choose."""
    return bool(eqn.primitive.name.startswith("custom_") or eqn.params.get("name") == "_interp")


def _tests(jaxpr: Any, counts: list[int]) -> list[int]:
    """For each result, the most tests on one path from x. A rounding, or a test in a loop, counts as many."""

    def apply(eqn: Any, counts: list[int]) -> list[int]:
        name, most = eqn.primitive.name, max(counts, default=_CONSTANT)
        if most == _CONSTANT or _is_continuous(eqn):
            return [most] * len(eqn.outvars)
        if name in jaxprs.CALLS:
            return _tests(jaxprs.callee(eqn), counts)
        if name in ("scan", "while"):
            return _in_loop(eqn, counts)
        is_cast = name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind in "iu"
        rounds = name in _ROUNDINGS or (is_cast and np.issubdtype(eqn.invars[0].aval.dtype, np.floating))
        return [most + _MANY * rounds + (name in _TESTS)] * len(eqn.outvars)

    return jaxprs.walk(jaxpr, counts, lambda *_: _CONSTANT, apply)


def _in_loop(eqn: Any, counts: list[int]) -> list[int]:
    first, second, third = jaxprs.loop_inputs(eqn, counts)
    is_scan = eqn.primitive.name == "scan"
    fixed, carry, rows = (first, second, third) if is_scan else (second, third, [])
    for _ in range(len(carry) + _MANY):
        found = _tests(eqn.params["jaxpr" if is_scan else "body_jaxpr"], fixed + carry + rows)
        if carry == (carry := list(map(max, carry, found))):
            break
    return carry + found[len(carry) :]
