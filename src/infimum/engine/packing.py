"""A pytree as one vector of 32-bit words, on the host or in a program."""

from typing import Any

import jax
import numpy as np

from infimum.engine.tracing import Shapes


def _stored(dtype: Any) -> Any:
    """A narrower type goes as float32, which holds it."""
    return jax.dtypes.canonicalize_dtype(dtype if dtype.itemsize >= 4 else np.float32)


def pack(tree: Any, xp: Any) -> Any:
    """The bits of its leaves in turn, by NumPy or ``jax.numpy``."""
    leaves = map(xp.asarray, jax.tree.leaves(tree))
    return xp.concatenate([a.astype(_stored(a.dtype)).ravel().view(np.uint32) for a in leaves])


def unpack(shapes: Shapes, words: Any) -> Any:
    """The inverse, which leaves any further words alone."""
    leaves, last = [], 0
    for t in shapes.types:
        stored = _stored(t.dtype)
        first, last = last, last + t.size * stored.itemsize // 4
        leaves.append(words[first:last].view(stored).astype(t.dtype).reshape(t.shape))
    return shapes.structure.unflatten(leaves)
