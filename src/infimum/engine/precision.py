"""Runs part of a call in another precision than its caller's."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from infimum.base.arrays import real_dtype
from infimum.engine import edits

WIDE, NARROW = np.dtype(np.float64), np.dtype(np.float32)


@contextlib.contextmanager
def switched(dtype: Any, *inputs: Any) -> Iterator[None]:
    """Compute in ``dtype``, on this thread and those that the engine starts from it.

    JAX keeps its copy of a NumPy array by that array's identity, and hands it out in either precision. So the
    copies of all arrays within reach of the ``inputs`` are dropped before, for our sake, and after, for the caller's.
    """
    if dtype == real_dtype():
        yield
        return
    arrays = edits.arrays_in_reach(inputs)
    try:
        with jax.enable_x64(bool(dtype == WIDE)):
            edits.drop_copies(arrays)
            yield
    finally:
        edits.drop_copies(arrays)
