"""What a user's functions can reach without being passed it."""

import contextlib
import gc
import hashlib
import os
import pickle
import re
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from infimum.engine import library

# A larger array would take too long to read at every call.
_MOST_BYTES = 2**28
_INSTALLED = re.compile(f"-packages|{re.escape(sysconfig.get_path('stdlib'))}|{re.escape(str(library.ROOT))}")
# Pickle would not show what these hold.
_WRAPPERS = property, staticmethod, classmethod, types.MethodType, types.CellType, types.MappingProxyType


def runs_on_host(value: Any) -> bool:
    """Whether it is a function that is never traced."""
    return getattr(type(value), "runs_on_host", False)


def is_users(module: str) -> bool:
    """Whether a module is the user's own. A part of a compiled module has no file, so its package counts too."""
    files = [getattr(sys.modules.get(name), "__file__", None) or "" for name in (module, module.split(".")[0])]
    return not (_INSTALLED.search("".join(files)) or module in sys.builtin_module_names)


def _names(code: Any) -> list[str]:
    return sum(map(_names, code.co_consts), list(code.co_names)) if isinstance(code, types.CodeType) else []


def _named(value: Any, names: list[str]) -> Any:
    """Of a module, its data and what a function mentions. Its other functions count by their code alone."""
    if not (isinstance(value, types.ModuleType) and is_users(value.__name__)):
        return value
    return [
        _named(part, [other for other in names if other != name]) if name in names else getattr(part, "__code__", part)
        for name, part in vars(value).items()
        if name in names or not (name.startswith("__") or isinstance(part, types.ModuleType))
    ]


def _state(value: Any) -> Any:
    """What a value holds. It raises for one that can be known only by its identity."""
    if isinstance(value, types.FunctionType):
        module = str(value.__globals__.get("__name__"))
        names = [] if module.startswith("jax.") else _names(value.__code__)
        read = [_named(value.__globals__.get(name, sys.modules.get(name)), names) for name in names]
        if not is_users(module):  # A package's other globals are its caches and registries.
            read = [part for part in read if isinstance(part, np.ndarray | types.FunctionType)]
        return read, value.__code__, value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)
    if isinstance(value, type | types.ModuleType):
        bases = getattr(value, "__mro__", [value])
        spaces = [vars(base) for base in bases if is_users(getattr(base, "__module__", base.__name__))]
        return id(value), [(k, v) for space in spaces for k, v in space.items() if callable(v) or k[:2] != "__"]
    is_large = isinstance(value, np.ndarray) and value.nbytes > _MOST_BYTES
    if is_large or isinstance(value, jax.Array | Iterator | np.memmap) or runs_on_host(value):
        raise TypeError
    # A user's own hooks for pickle may leave things out, or change the object.
    if isinstance(value, _WRAPPERS) or is_users(type(value).__module__):
        number = isinstance(value, np.ndarray | int | float | str) and np.asarray(value)
        return hasattr(value, "__dict__"), gc.get_referents(value), number  # Asking makes its dict, if it has none yet.
    with contextlib.suppress(Exception):
        if "__wrapped__" not in getattr(value, "__dict__", ()):  # A jitted or cached function pickles as its name.
            return [list(part) if isinstance(part, Iterator) else part for part in value.__reduce_ex__(5)]
    return vars(value)


class Reading(pickle.Pickler):
    """A digest of all that ``holder`` holds, but for the functions and classes, which are read on their own."""

    def __init__(self, holder: Any) -> None:
        digest = hashlib.sha256()
        super().__init__(
            types.SimpleNamespace(write=digest.update), 5, buffer_callback=lambda b: digest.update(b.raw())
        )
        # What the digest knows by its id is kept, so that no other object can get that id.
        self.kept = [holder]
        self.holder = holder
        self.holders: list[Any] = []
        self.arrays: list[Any] = []
        try:
            self.dump(holder)
        except Exception:  # It is too deep, or another thread is changing it. So it counts as changed.
            digest.update(os.urandom(16))
        self.digest = digest.digest()

    def reducer_override(self, value: Any) -> Any:
        """Nothing is ever loaded, so any object may be written as a ``str`` with a state."""
        if value is str:
            return NotImplemented
        with contextlib.suppress(Exception):
            if isinstance(value, np.ndarray):
                self.arrays.append(value)
            if value is self.holder or not callable(value) or type(value).__hash__ is not object.__hash__:
                return str, (), _state(value)
            self.holders.append(value)  # JAX may keep a trace under its identity.
        self.kept.append(value)
        return str, (id(value),)


def readings(roots: Iterable[Any]) -> list[Reading]:
    """One for each root, and for each function or class within their reach."""
    found, waiting = {}, list(roots)
    while waiting:
        if id(holder := waiting.pop()) not in found:
            found[id(holder)] = reading = Reading(holder)
            waiting += reading.holders
    return list(found.values())


def reachable_arrays(function: Any) -> list[Any]:
    """Those in a function's closure, defaults and globals, and in the functions, containers and objects found there."""
    return [array for reading in readings([function]) for array in reading.arrays]


def is_copy(copy: Any, array: Any) -> bool:
    """Whether it has the array's numbers, in its own type."""
    with np.errstate(all="ignore"):
        return copy.shape == array.shape and np.array_equal(copy, array.astype(copy.dtype), True)


def originals(function: Any, cut: list[Any]) -> list[Any]:
    """The arrays within a function's reach of which ``cut`` holds a copy."""
    copies = [np.asarray(array) for array in cut if isinstance(array, np.ndarray)]
    arrays = reachable_arrays(function) if copies else ()
    return [array for array in arrays if array.dtype.kind in "iuf" and any(is_copy(copy, array) for copy in copies)]
