"""The one way to trace a function."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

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


def warn(message: str) -> None:
    """Warn while tracing. A loaded program would not do so again, so ``WARNED`` keeps this one out of the store."""
    WARNED.append(message)
    warnings.warn(message, stacklevel=3)
