"""What the trace of a fit's model shows: whether it can work in 64 bits, and whether its data is misaligned."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from infimum.base.checks import is_traced, warn
from infimum.base.per_run import first_row
from infimum.engine import jaxprs, programs
from infimum.engine.tracing import trace
from infimum.problem.objectives import is_fit
from infimum.problem.problem import Problem
from infimum.problem.watching import NarrowModelError

# A model that applies one of these to a square array means to have it, as a Gaussian process does.
_OF_MATRICES = {*jaxprs.LAPACK, "dot_general", "transpose"}


class UnderTraceError(TypeError):
    """The model closes over a tracer, so the call follows JAX's precision after all."""


class _Findings(NamedTuple):
    closes_over_tracers: bool
    narrowing: str | None
    crossed: int | None


def inspect(problem: Any, is_strict: bool) -> None:
    """Warn of a fit's misaligned data. If ``is_strict``, raise a ``TypeError`` unless it can work in 64 bits."""
    try:
        problem = first_row(problem).plain()
    except Exception:  # The entry point has the better message, or a status for that run.
        return
    if not (is_fit(problem.fun) and problem.is_traceable):
        return
    try:
        found = programs.derived(_findings, problem)
    except Exception as error:
        if is_strict:
            raise NarrowModelError(f"in 64 its model raised {error!r:.200}") from error
        return
    if is_strict and found.closes_over_tracers:
        raise UnderTraceError
    if is_strict and found.narrowing:
        raise NarrowModelError(found.narrowing)
    warn_of_crossed(found.crossed)


def _findings(problem: Problem) -> _Findings:
    key = jax.random.key(0, impl="threefry2x32") if problem.noisy else None
    point = jax.eval_shape(lambda domain: domain.anchor, problem.domain)
    traced = trace(lambda point, problem: problem.value(point, key), point, problem).jaxpr
    inputs = [np.shape(leaf) for leaf in jax.tree.leaves(problem.args) + jaxprs.constants(traced)]
    equations = list(jaxprs.equations(traced))
    made = {getattr(var.aval, "shape", ()) for eqn in equations for var in eqn.outvars}
    meant = [var.aval.shape for eqn in equations if eqn.primitive.name in _OF_MATRICES for var in eqn.invars]
    is_moved = [True] + [False] * len(jax.tree.leaves(problem))
    narrowing = _narrowing(traced, is_moved)[0]
    if not problem.noisy and any(eqn.params.get("bit_width") == 64 for eqn in equations):
        narrowing = "its model draws random numbers, which would be others in 64"
    return _Findings(is_traced(traced.consts), narrowing, crossed(inputs, made - set(meant)))


def _narrowing(jaxpr: Any, is_moved: list[bool]) -> tuple[str | None, list[bool]]:
    """How the model loses the digits of a number that depends on x, if it does; and which results depend on x."""
    found = []

    def apply(eqn: Any, moved: list[bool]) -> list[bool]:
        name = eqn.primitive.name
        if name in jaxprs.CALLS:
            inner, results = _narrowing(jaxprs.callee(eqn), moved)
            found.append(inner)
            return results
        if any(moved):  # In a loop or a branch, everything is taken to depend on x.
            found.extend(map(_loses_digits, [eqn, *(e for body in jaxprs.inner(eqn) for e in jaxprs.equations(body))]))
        return [any(moved)] * len(eqn.outvars)

    results = jaxprs.walk(jaxpr, is_moved, lambda *_: False, apply)
    return next(filter(None, found), None), results


def _loses_digits(eqn: Any) -> str | None:
    if not any(
        getattr(v.aval, "dtype", None) in (np.float64, np.complex128) and not v.aval.weak_type for v in eqn.invars
    ):
        return None
    if eqn.primitive.name in ("pure_callback", "io_callback"):
        return "its model has a callback, which JAX would give float32 (on_host has no such limit)"
    wanted = eqn.params.get("new_dtype") if eqn.primitive.name == "convert_element_type" else None
    is_narrow = wanted is not None and jax.dtypes.issubdtype(wanted, np.inexact) and jax.dtypes.finfo(wanted).bits < 64
    return f"its model converts to {wanted}" if is_narrow else None


def crossed(inputs: list[tuple[int, ...]], made: set[tuple[int, ...]]) -> int | None:
    """The length n of a column that has been broadcast against a row, to one of the ``made`` shapes."""
    columns = (shape[0] for shape in inputs if shape[1:] == (1,) and shape[0] > 2)
    largest = max(map(math.prod, inputs), default=0)
    return next((n for n in columns if largest < n * n and (n, n) in made), None)


def warn_of_crossed(n: int | None) -> None:
    """For what ``crossed`` found."""
    if n is not None:
        warn(
            f"Data of shape ({n}, 1), as df[['y']] is, meets an array of shape ({n},), and so the fit has "
            f"{n} x {n} terms, one for each pair. Pass y.ravel() or df['y']. If you mean all pairs, pass that, "
            "and write y[:, None]."
        )
