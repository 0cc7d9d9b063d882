"""What can be learnt of a traced function by reading it: its cost, and whether it may be batched."""

import math
from collections.abc import Iterator
from typing import Any

import jax

# The turns assumed of a loop whose length is not known.
_OPEN_TURNS = 16
_FACTORISATIONS = "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve"
LAPACK = {*_FACTORISATIONS.split(), "tridiagonal", "tridiagonal_solve"}
_CALLBACKS = {"pure_callback", "ffi_call"}
_BATCHED_CALLBACKS = {"broadcast_all", "expand_dims", "legacy_vectorized"}
_STATEFUL = {"addupdate", "empty_ref", "get", "mutable_array", "new_ref", "ref", "rng_bit_generator", "swap"}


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
    return [array for jaxpr in (traced, *bodies) for array in getattr(jaxpr, "consts", ())]
