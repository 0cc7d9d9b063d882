"""The NumPy arrays that a function can reach without being passed them."""

import contextlib
import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# Enough for a wrapper, an object, its method, a dict and an array.
_DEPTH = 6
# A container with more entries than this is a table of numbers, and not a collection of arrays.
_ENTRIES = 100


def reachable_arrays(function: Any) -> list[Any]:
    """Those in its closure, defaults and globals, and in the functions, containers and objects found there."""
    seen, level = {id(function): function}, [function]
    for _ in range(_DEPTH):
        fresh = {id(part): part for value in level for part in _parts(value) if id(part) not in seen}
        seen, level = seen | fresh, list(fresh.values())
    return [value for value in seen.values() if isinstance(value, np.ndarray)]


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, types.FunctionType):
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # It may be empty.
                yield cell.cell_contents
        yield from value.__defaults__ or ()
        yield from (value.__globals__.get(name) for name in value.__code__.co_names)
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, dict | list | tuple):
        if len(value) <= _ENTRIES:
            yield from value.values() if isinstance(value, dict) else value
    elif not isinstance(value, type | types.ModuleType):
        yield from getattr(value, "__dict__", {}).values()


def originals(function: Any, cut: list[Any]) -> list[Any]:
    """The arrays within a function's reach of which ``cut`` holds a copy."""
    copies = [np.asarray(array) for array in cut if not isinstance(array, jax.Array)]
    with np.errstate(all="ignore"):
        return [
            array
            for array in (reachable_arrays(function) if copies else ())
            if array.dtype.kind in "iuf"
            and any(c.shape == array.shape and np.array_equal(c, array.astype(c.dtype), True) for c in copies)
        ]
