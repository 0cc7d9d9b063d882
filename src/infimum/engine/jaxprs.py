"""The one way to walk a jaxpr, and what reading one shows: its cost, and whether it may be batched."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from infimum.base.arrays import T

CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
# The turns assumed of a loop whose length is not known.
_OPEN_TURNS = 16
_FACTORISATIONS = "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve"
LAPACK = {*_FACTORISATIONS.split(), "tridiagonal", "tridiagonal_solve"}
_CALLBACKS = {"pure_callback", "ffi_call"}
_BATCHED_CALLBACKS = {"broadcast_all", "expand_dims", "legacy_vectorized"}
_STATEFUL = {"addupdate", "empty_ref", "get", "mutable_array", "new_ref", "ref", "rng_bit_generator", "swap"}
# The place of the input that a value is a copy of, or else the places of all that it depends on.
Source = int | frozenset[int]


def walk(
    closed: Any,
    inputs: Sequence[T],
    constant: Callable[[Any, Any], T],
    apply: Callable[[Any, list[T]], Sequence[T]],
    literal: Callable[[Any, Any], T] | None = None,
) -> list[T]:
    """Carry values of any kind through a jaxpr: ``apply(eqn, inputs)`` gives an equation's outputs.

    ``constant(array, aval)`` gives the value of a constant, and by default of a literal too.
    """
    jaxpr, literal = getattr(closed, "jaxpr", closed), literal or constant
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, array in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[var] = constant(array, var.aval)

    def read(variables: Any) -> list[T]:
        return [literal(var.val, var.aval) if isinstance(var, Literal) else values[var] for var in variables]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def bind(eqn: Any, arrays: Sequence[Any]) -> list[Any]:
    """The equation's operation on other arrays."""
    found = eqn.primitive.get_bind_params(eqn.params)
    functions, params = found if isinstance(found, tuple) else ((), found)
    outputs = eqn.primitive.bind(*functions, *arrays, **params)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def callee(eqn: Any) -> Any:
    """The jaxpr of one of the ``CALLS``."""
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def loop_inputs(eqn: Any, inputs: list[T]) -> tuple[list[T], list[T], list[T]]:
    """Of a scan: its constants, its carry and its rows. Of a while: the test's constants, the body's, and the carry."""
    params = eqn.params
    if "ft_in" in params:  # Later versions of JAX keep a scan's groups as trees.
        first, second, _ = map(len, params["ft_in"].unpack())
    else:
        names = ("num_consts", "num_carry") if eqn.primitive.name == "scan" else ("cond_nconsts", "body_nconsts")
        first, second = map(params.get, names)
    return inputs[:first], inputs[first : first + second], inputs[first + second :]


def live(steps: Any, results: Any) -> list[Any]:
    """Those of the steps, each with ``inputs`` and ``outputs``, that the results need."""
    needed, kept = set(results), []
    for step in reversed(steps):
        if needed.intersection(step.outputs):
            needed.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def merged(sources: Sequence[Source]) -> frozenset[int]:
    """The inputs that any of them depends on."""
    return frozenset().union(*({source} if isinstance(source, int) else source for source in sources))


def sources(jaxpr: Any, inputs: Sequence[Source] | None = None) -> list[Source]:
    """Where each result comes from."""

    def chosen(index: Source, cases: Sequence[Source]) -> Source:
        return cases[0] if isinstance(cases[0], int) and len(set(cases)) == 1 else merged([index, *cases])

    def apply(eqn: Any, given: list[Source]) -> Sequence[Source]:
        name = eqn.primitive.name
        if name in CALLS:
            return sources(callee(eqn), given)
        if name == "cond":
            branches = (sources(branch, given[1:]) for branch in eqn.params["branches"])
            return [chosen(given[0], cases) for cases in zip(*branches, strict=True)]
        return [chosen(given[0], given[1:]) if name == "select_n" else merged(given)] * len(eqn.outvars)

    return walk(jaxpr, range(len(jaxpr.in_avals)) if inputs is None else inputs, lambda *_: frozenset(), apply)


def inner(eqn: Any) -> Iterator[Any]:
    """The jaxprs of a loop, a branch or a call."""
    for value in eqn.params.values():
        yield from (item for item in (value if isinstance(value, tuple) else (value,)) if hasattr(item, "eqns"))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those in loops, branches and calls included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for body in inner(eqn):
            yield from equations(body)


def has_open_loop(jaxpr: Any) -> bool:
    """Whether some loop's length depends on the data."""
    return any(eqn.primitive.name == "while" for eqn in equations(jaxpr))


def _shapes(eqn: Any) -> list[tuple[int, ...]]:
    return [getattr(var.aval, "shape", ()) for var in (*eqn.invars, *eqn.outvars)]


def work(jaxpr: Any, only_matrices: bool = False) -> int:
    """Roughly the number of arithmetic operations, or of those in products and factorisations."""
    total = 0
    for eqn in jaxpr.eqns:
        name, shapes = eqn.primitive.name, _shapes(eqn)
        if bodies := list(inner(eqn)):
            turns = {"scan": eqn.params.get("length"), "while": _OPEN_TURNS}.get(name, 1)
            total += turns * sum(work(body, only_matrices) for body in bodies)
        elif name == "dot_general":
            total += math.prod(shapes[-1]) * math.prod(shapes[0][a] for a in eqn.params["dimension_numbers"][0][0])
        elif name in LAPACK:
            total += math.prod(shapes[0]) * min(shapes[0][-2:])
        elif shapes and not only_matrices:
            total += math.prod(shapes[0 if name.startswith("reduce") else -1])
    return total


def largest_array(jaxpr: Any) -> int:
    """The size of the largest array that is computed."""
    return max((math.prod(getattr(v.aval, "shape", ())) for eqn in equations(jaxpr) for v in eqn.outvars), default=0)


def is_serial(jaxpr: Any) -> bool:
    """Whether a batch would change what the function does or returns, so that it must run a point at a time."""
    return any(map(_is_serial, equations(jaxpr)))


def _is_serial(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name in _CALLBACKS:
        return eqn.params.get("vmap_method") not in _BATCHED_CALLBACKS
    if name.startswith("random_"):  # Batched, any other generator gives all points the first one's stream.
        dtypes = (var.aval.dtype for var in (*eqn.invars, *eqn.outvars))
        return any(jax.dtypes.issubdtype(d, jax.dtypes.prng_key) and str(d) != "key<fry>" for d in dtypes)
    return name in _STATEFUL or (bool(eqn.effects) and not any(inner(eqn)))


def constants(traced: Any) -> list[Any]:
    """The arrays that a function closes over, in its calls, loops and branches too."""
    bodies = (body for eqn in equations(traced) for body in inner(eqn))
    literals = [v.val for eqn in equations(traced) for v in eqn.invars if isinstance(v, Literal) and np.ndim(v.val)]
    return [array for jaxpr in (traced, *bodies) for array in getattr(jaxpr, "consts", ())] + literals
