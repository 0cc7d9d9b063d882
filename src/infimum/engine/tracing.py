"""The one way to trace a function."""

import contextvars
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import jax

from infimum.base import checks
from infimum.base.arrays import AnyFunction

WARNED: list[str] = []


class Traced(NamedTuple):
    """A function as a closed jaxpr, and the structure of its result."""

    jaxpr: Any
    structure: Any

    @property
    def consts(self) -> list[Any]:
        """What it closes over."""
        return list(self.jaxpr.consts)

    def __call__(self, *args: Any) -> Any:
        return self.given(self.consts, *args)

    def given(self, consts: Sequence[Any], *args: Any) -> Any:
        """Its result with other values in place of those that it closes over."""
        leaves = jax.core.eval_jaxpr(self.jaxpr.jaxpr, consts, *jax.tree.leaves(args))
        return self.structure.unflatten(map(jax.numpy.asarray, leaves))  # A node takes a Python bool for structure.


def trace(function: AnyFunction, *args: Any) -> Traced:
    """``function`` at the shapes of ``args``."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return Traced(jaxpr, jax.tree.structure(shapes))


class Shapes(NamedTuple):
    """A pytree without its numbers, as a key to a cache."""

    structure: Any
    types: tuple[Any, ...]

    @classmethod
    def of(cls, tree: Any) -> "Shapes":
        return flatten(tree)[1]

    @property
    def tree(self) -> Any:
        """The pytree, with a type for each leaf."""
        return self.structure.unflatten(self.types)


def flatten(tree: Any) -> tuple[list[Any], Shapes]:
    """Its leaves and its shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return leaves, Shapes(structure, tuple(map(jax.typeof, leaves)))


class SharedTraces:
    """The traces of a user's functions from which a stored program's key was made. The program must use those.

    A function may draw from NumPy's generator, say, and so compute something else at each trace.
    """

    def __init__(self) -> None:
        self.found: dict[Any, tuple[Traced, Any]] = {}
        # Whether the key is still being made; and whether the program has since used only these traces.
        self.is_open = self.is_whole = True


SHARED_TRACES: contextvars.ContextVar[SharedTraces | None] = contextvars.ContextVar("shared_traces", default=None)


def call_users(function: AnyFunction, *args: Any) -> Any:
    """``function(*args)``, from its shared trace if it has one."""
    if (shared := SHARED_TRACES.get()) is None:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    inputs = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    # A type would also name the devices, which the key's trace does not have.
    types = ((a.shape, a.dtype, a.weak_type) if i in inputs else id(a) for i, a in enumerate(leaves))
    key = id(function), structure, *types
    if key not in shared.found:
        if not shared.is_open:
            found, shared.is_whole = function(*args), False
            return found
        traced = trace(
            lambda inputs: function(*jax.tree.unflatten(structure, map(inputs.get, count(), leaves))), inputs
        )
        shared.found[key] = traced, (function, leaves)  # They keep their ids.
    return shared.found[key][0](inputs)


def warn(message: str) -> None:
    """Warn while tracing. A loaded program would not do so again, so ``WARNED`` keeps this one out of the store."""
    WARNED.append(message)
    checks.warn(message)
