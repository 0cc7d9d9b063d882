"""64-bit results for a caller whose JAX has 32 bits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base.checks import is_traced


class WideArray(np.ndarray):
    """A NumPy array that can stand where a JAX array did.

    Without x64, JAX warns at arithmetic on a float64 array of its own, but takes one of NumPy's and rounds it quietly.
    """

    def __getattr__(self, name: str) -> Any:
        """What only JAX's arrays have, such as ``at``."""
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(f"An array has no attribute {name!r}.")
        return getattr(jnp.asarray(np.array(self)), name)

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(np.array(self))[index] if is_traced(index) else super().__getitem__(index)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits) if digits is None else np.round(self, digits)

    def block_until_ready(self) -> "WideArray":
        return self

    def _not_in_place(self, other: Any) -> Any:
        """So ``x += 1`` makes a new array, and leaves the result alone."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = __ipow__ = _not_in_place


def is_wide(leaf: Any) -> bool:
    """Whether this is a JAX array or tracer of a type that needs x64."""
    return isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.complex128, np.int64, np.uint64)


def narrowed(array: Any) -> Any:
    """In 32 bits, as JAX takes an array without x64."""
    return array.astype(f"{array.dtype.kind}{array.dtype.itemsize // 2}") if is_wide(array) else array


def for_caller(tree: Any, keeps_state: bool = False) -> Any:
    """``tree`` with no JAX array that is wider than the caller's setting allows. A tracer loses its digits.

    With ``keeps_state`` the inside of a search's state stays in JAX's arrays, which a caller's ``scan`` does not cut.
    """

    def is_kept(node: Any) -> bool:
        return keeps_state and hasattr(node, "awaits_value")

    def convert(leaf: Any) -> Any:
        if is_kept(leaf):
            with jax.enable_x64(True):
                leaf = jax.tree.map(jnp.asarray, leaf)
            return leaf.replace(x=for_caller(leaf.x))
        return np.array(leaf).view(WideArray) if is_wide(leaf) and not is_traced(leaf) else narrowed(leaf)

    is_needed = not jax.config.jax_enable_x64 and any(map(is_wide, jax.tree.leaves(tree)))  # type: ignore[attr-defined]
    return jax.tree.map(convert, tree, is_leaf=is_kept) if is_needed else tree
