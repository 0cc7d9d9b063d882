"""A user's ``args``: arrays are traced, and everything else is passed as it was given."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from infimum.base.checks import warn
from infimum.base.data import as_array, is_exact_as_array, is_numeric, pandas_axes, with_nan_under_masks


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
            return array if is_numeric(array) and is_exact_as_array(leaf, array) else Static(with_nan_under_masks(leaf))
        return Static(leaf)

    return tuple(jax.tree.map(convert, args if isinstance(args, tuple) else (args,)))


def traceable_function(function: Any) -> Any:
    """A callable pytree is traced like ``args``, unless it has a leaf that JAX cannot hold, as Equinox's often do."""
    is_whole = all(
        isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex) for leaf in jax.tree.leaves(function)
    )
    return function if is_whole or jax.tree_util.all_leaves([function]) else functools.partial(function)


def keep_args(node: Any, args: Any, is_for_host: bool = False) -> None:
    """Set a node's ``args``, and remember what they were made from, since a frame may be edited later."""
    given = jax.tree.map(lambda leaf: leaf, args if isinstance(args, tuple) else (args,))
    node._set(args=traceable_args(given, is_for_host))
    node._set(_source=(node.args, given))
    if units := {str(leaf.unit) for leaf in jax.tree.leaves(given) if _has_unit(leaf)}:
        warn(
            f"args holds quantities in {', '.join(sorted(units))}, but the function gets their bare numbers, so no "
            "unit is converted, not even degrees. Pass each as q.to_value(unit), in the unit that the function expects."
        )
    warn_of_misaligned(itertools.combinations(pandas_axes(given) * (not is_for_host), 2))


def warn_of_misaligned(pairs: Iterable[tuple[Any, Any]]) -> None:
    """For pairs of a pandas axis and other labels, which JAX will pair by position."""
    for a, b in pairs:
        if len(a) == len(b) and not a.equals(b) and a.isin(b).any():
            first, second = next(((i, j) for i, j in zip(a, b, strict=True) if i != j), (a[0], b[0]))
            return warn(
                f"Two inputs share labels, but where one has {first} the other has {second}, and JAX "
                "pairs entries by position. Align them first, as with y.reindex(t.index), or pass y.to_numpy()."
            )


def _has_unit(array: Any) -> bool:
    return isinstance(array, np.ndarray) and hasattr(array, "to_value") and bool(str(getattr(array, "unit", "")))


def given_args(node: Any) -> Any:
    """What a node's ``args`` were made from, unless they have been replaced since."""
    made, given = vars(node).get("_source", (None, None))
    return given if made is node.args else node.args


def as_given(args: Any) -> Any:
    """The inverse of ``traceable_args``."""
    return jax.tree.map(lambda leaf: leaf.value if is_static(leaf) else leaf, args, is_leaf=is_static)


def host_arguments(args: Any) -> Any:
    """``args`` for a host function, with NumPy copies of the arrays."""
    return as_given(jax.tree.map(lambda leaf: np.array(leaf)[()], args))
