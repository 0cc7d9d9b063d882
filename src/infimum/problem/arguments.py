"""A user's ``args``: arrays are traced, and everything else is passed as it was given."""

from typing import Any

import jax
import numpy as np
from jax import Array

from infimum.base.data import as_array


@jax.tree_util.register_static
class Static:
    """A leaf that is no array. It is compiled in, by value if it has a hash and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._identity = type(value), hash(value), value
        except TypeError:
            self._identity = type(value), id(value), None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity[:2])

    def __repr__(self) -> str:
        return repr(self.value)


def is_static(node: Any) -> bool:
    """Whether this node of a pytree is a ``Static``."""
    return isinstance(node, Static)


def traceable_args(args: Any, is_for_host: bool = False) -> tuple[Any, ...]:
    """``args`` as a tuple of pytrees of arrays. For JAX, what converts to a numeric array is one."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Array | int | float | complex):
            return leaf
        if isinstance(leaf, np.ndarray | np.generic) or not (is_for_host or callable(leaf)):
            array = as_array("args", leaf)
            return array if array.dtype.kind in "biufc" else Static(leaf)
        return Static(leaf)

    return tuple(jax.tree.map(convert, args if isinstance(args, tuple) else (args,)))


def as_given(args: Any) -> Any:
    """The inverse of ``traceable_args``."""
    return jax.tree.map(lambda leaf: leaf.value if is_static(leaf) else leaf, args, is_leaf=is_static)


def host_arguments(args: Any) -> Any:
    """``args`` for a host function, with NumPy copies of the arrays."""
    return as_given(jax.tree.map(lambda leaf: np.array(leaf)[()], args))
